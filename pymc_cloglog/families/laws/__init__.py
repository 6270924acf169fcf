"""PyMC's distributions, read as functions of NumPy arrays."""
