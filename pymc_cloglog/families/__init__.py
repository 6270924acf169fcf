"""The likelihoods: the protocol that the rest of the package knows them by, and one file each."""

from pymc_cloglog.families import conjugate, event_status, laplace, rebuilt  # noqa: F401 (they register)
