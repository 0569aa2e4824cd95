"""The public functions: they check input once, settle the automatic settings and pick the path."""
