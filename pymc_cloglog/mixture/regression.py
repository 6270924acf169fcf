"""The recommended model for a conditional density, in one call."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph import Variable

from pymc_cloglog._pymc.graphs import present_value
from pymc_cloglog._pymc.models import all_or_nothing
from pymc_cloglog.forests.distributions import LogGammaBART, NormalBART
from pymc_cloglog.forests.interaction_constraints import InteractionConstraints
from pymc_cloglog.mixture.predictive import read_bounds
from pymc_cloglog.mixture.priors import outcome_scales
from pymc_cloglog.mixture.stick_breaking import DEFAULT_COMPONENTS, StickBreakingMixture

# This is fewer trees than a forest has by default. A mixture mixes only as fast as its rows change
# component, so the time is better spent on more sweeps than on more trees.
_TREES = 50
# The prior median of a smooth location's sigma, as a share of the outcome's standard deviation.
# A real trend easily outweighs so small a guess. Under a larger one, the location cannot stay flat
# when the outcome has heaps, and the chains drift between blurring the heaps and fitting them.
_MEDIAN_SCALE = 0.15


@all_or_nothing
def DensityRegression(
    name: str,
    X: Any,
    *,
    observed: Any,
    loc: Any = 0.0,
    smooth: bool = True,
    interaction_constraints: InteractionConstraints = None,
    linear: Sequence[str] | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    weights: Any = None,
    dims: Any = None,
) -> Variable:
    """A `StickBreakingMixture` of 20 normals, with its two forests.

    The `NormalBART` ``{name}_location`` moves the whole distribution, and the `LogGammaBART`
    ``{name}_shape`` changes the components' weights. For other priors, make the two forests
    and the mixture yourself.

    Parameters
    ----------
    name : str
        The outcome's name.
    X : DataFrame, dict of columns, array_like or pm.Data
        The covariates of both forests.
    observed : array_like
        The outcome of each row.
    loc : tensor_like
        Added to the location forest, such as a random intercept or a treatment's effect.
    smooth : bool
        Whether the location forest is smooth, as in `NormalBART`. It then learns its scale, and can
        shrink to little.
    interaction_constraints : "additive", "pairs" or list of lists of str, optional
        Which columns may interact in both forests, as in `LogGammaBART`. Each column may still move
        every component's weight in its own way.
    linear : sequence of str, optional
        Columns in which the location gets a slope, as in `NormalBART`.
    bounds : tuple of float or None, optional
        What the outcome lies strictly between, such as ``(0, None)``. See `StickBreakingMixture`.
    weights : array_like of float, optional
        The power to which each row's likelihood is raised.

    Returns
    -------
    TensorVariable
        The random variable, added to the model.

    References
    ----------
    Alam and Linero (2025). A unified Bayesian nonparametric framework for ordinal, survival, and
    density regression using the complementary log-log link. arXiv 2502.00606.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X, cost = {"age": rng.uniform(40, 80, 60)}, rng.lognormal(size=60)
    >>> with pm.Model():
    ...     y = pc.DensityRegression("cost", X, bounds=(0, None), observed=cost)
    """
    limits = read_bounds(bounds)
    on_line = limits.to_line(limits.read(present_value(observed, "observed")))
    scale = float(outcome_scales(np.asarray(on_line))["scale"])
    m, sigma = (_TREES, _MEDIAN_SCALE * scale) if smooth else (2 * _TREES, scale)
    # Neither forest is identified on its own, so their values are not worth storing in the trace.
    both: dict[str, Any] = {"store": False, "interaction_constraints": interaction_constraints}
    location = NormalBART(
        f"{name}_location", X, m=m, sigma=sigma, smooth=smooth, linear=linear, **both
    )
    stages = DEFAULT_COMPONENTS - 1
    shape = LogGammaBART(
        f"{name}_shape", X, m=_TREES, stages=stages, stage_split="geometric", **both
    )
    return StickBreakingMixture(
        name,
        shape,
        loc=location + loc,
        bounds=bounds,
        weights=weights,
        observed=observed,
        dims=dims,
    )
