"""Forests and likelihoods as PyMC distributions, one file for each family."""

from pymc_cloglog.distributions import event_status, stock  # noqa: F401 (they register)
