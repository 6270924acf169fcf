"""The tree kernel, in NumPy and numba alone."""
