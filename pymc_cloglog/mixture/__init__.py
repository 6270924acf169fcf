"""Density regression by a stick-breaking mixture of normals. See docs/density.md.

The model
    `stick_breaking` has the distribution, and its family and term. `priors` has the components'
    default priors, `regression` the recommended model in one call, and `predictive` the fitted
    distribution in NumPy.
Its kernels
    `kernels` has the compiled code. Start at `kernels.sweep.run_sweeps`, which is the algorithm.
Its moves
    `extension` attaches the mixture to the Gibbs sampler. It gives the sampler the `blocks` that
    hold the components, and the move in `moves` that runs the compiled sweeps. `location` has two
    further moves for the location forest.
"""

from pymc_cloglog.mixture import extension  # noqa: F401 (importing it registers the extension)
