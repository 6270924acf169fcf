"""What the package knows about likelihoods: how to sample them conjugately, and how to predict.

A *family* describes one kind of likelihood to the rest of the package (`protocol`). It gives the
sampler a *term*, which is the likelihood in conjugate form (`terms`), and it gives predictions a
distribution in NumPy (`predictive`). The families of PyMC's likelihoods are in `conjugate` and
`classes`, and `laws` predicts from them. Ours are in `likelihoods`, and in the package `mixture`.
"""

# Importing these modules registers their families, and their hooks into PyMC.
from pymc_cloglog.families import classes, conjugate, settings  # noqa: F401
from pymc_cloglog.families.likelihoods import event_status  # noqa: F401
