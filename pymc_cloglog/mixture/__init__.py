"""The stick-breaking family, with its own priors and moves."""

from pymc_cloglog.mixture import extension  # noqa: F401 (it registers)
