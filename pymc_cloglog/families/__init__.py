"""The likelihoods: the protocol that the rest of the package knows them by, and one file each."""

from pymc_cloglog.families import classes, conjugate, settings  # noqa: F401 (they register)
from pymc_cloglog.families.likelihoods import event_status  # noqa: F401 (it registers)
