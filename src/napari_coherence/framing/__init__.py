"""The specimen's own frame: directions around an axis, and against a surface."""
