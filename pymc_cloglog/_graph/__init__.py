"""Helpers for PyTensor graphs and PyMC models that know nothing of forests or families."""
