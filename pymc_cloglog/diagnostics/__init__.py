"""Checks whether a fit can be trusted: on request in `diagnose`, and after every ``pm.sample``."""

from pymc_cloglog.diagnostics import convergence  # noqa: F401 (importing it adds the check)
