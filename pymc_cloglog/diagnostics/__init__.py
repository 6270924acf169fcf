"""Whether a fit can be trusted."""

from pymc_cloglog.diagnostics import convergence  # noqa: F401 (it registers)
