"""Forests and likelihoods as PyMC distributions, one file for each family."""
