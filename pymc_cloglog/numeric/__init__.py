"""A transformation model for a number of any shape. See docs/numbers.md.

The model
    `likelihood` has the distribution and its family, and `regression` the recommended model in one
    call. `transformation` has the formulas, which serve both NumPy and PyTensor, and `errors` those
    of Student's t. `bins` chooses the transformation's bins from the outcome, and `predictive` is
    the fitted distribution.
Its sampler
    `term` is the conjugate form, and `extension` adds the update of the transformation.
"""

from pymc_cloglog.numeric import extension  # noqa: F401 (importing it registers the extension)
