"""Helpers for PyTensor's graphs and PyMC's models. Nothing here knows what a forest is."""
