"""The kernels for a series of volumes, whose first axis is time.

They are short rather than tuned. A 4-D grid has a closed layer after each axis, so two neighbours
are linked if both are open, and that is all that its link bytes say.
"""
