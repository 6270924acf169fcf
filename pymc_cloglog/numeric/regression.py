"""The recommended model for a number, in one call."""

from typing import Any

from pytensor.graph import Variable

from pymc_cloglog._pymc.graphs import present_value
from pymc_cloglog._pymc.models import all_or_nothing
from pymc_cloglog.data import read_table
from pymc_cloglog.forests import defaults
from pymc_cloglog.forests.distributions import LogGammaBART, NormalBART
from pymc_cloglog.forests.handle import handles_in
from pymc_cloglog.numeric.likelihood import Numeric

# The forest for the spread is small, and its scale is fixed. If it learned its scale, it could
# raise the precision of every row without limit, and the location would then fit the noise.
_SPREAD_PRIOR: dict[str, Any] = {"m": 20, "beta": defaults.SHALLOW, "sigma": 0.5}


@all_or_nothing
def NumericRegression(
    name: str,
    X: Any,
    *,
    observed: Any,
    loc: Any = 0.0,
    weights: Any = None,
    dims: Any = None,
    **forest_options: Any,
) -> Variable:
    """A `Numeric` outcome, with a forest for its location and another for its spread.

    It suits prices, costs with many zeros, counts, rounded values and nearly noiseless
    measurements. The `NormalBART` ``{name}_location`` moves the whole distribution, and the
    `LogGammaBART` ``{name}_spread`` is larger where it is narrower.

    Parameters
    ----------
    name : str
        The outcome's name.
    X : DataFrame, dict of columns, array_like or pm.Data
        The covariates of both forests.
    observed : array_like
        The outcome of each row.
    loc : tensor_like
        Added to the location forest, such as a random intercept or a treatment's effect. It is on
        the latent scale, where the outcome has a standard deviation near 1.
    **forest_options
        Options of the location's `NormalBART`, such as ``smooth=False``, which is faster. The
        spread obeys the same ``interaction_constraints``.

    Returns
    -------
    TensorVariable
        The random variable, added to the model.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X, visits = {"age": rng.uniform(40, 80, 60)}, rng.poisson(2, 60)
    >>> with pm.Model():
    ...     y = pc.NumericRegression("visits", X, observed=visits)
    """
    location, spread = add_forests(f"{name}_location", f"{name}_spread", X, forest_options)
    return Numeric(name, location + loc, spread, weights=weights, observed=observed, dims=dims)


def add_forests(
    location: str, spread: str, X: Any, options: dict[str, Any]
) -> tuple[Variable, Variable | float]:
    """Add the two forests under these names, and return them. ``options`` are for the first."""
    usual = {"mu": 0.0, "sigma": 1.0, "smooth": not options.get("monotone"), "store": False}
    options = usual | options
    if options["smooth"]:
        _, rows = read_table(present_value(X, "X"))
        options = {"m": defaults.smooth_trees_for_numbers(rows), "beta": defaults.DEEP} | options
    f = NormalBART(location, X, **options)
    # The spread ignores the columns that the location must ignore. It also ignores the monotone
    # ones, since a changing spread would let the mean or some quantile go the other way.
    [prior] = (forest.prior for forest in handles_in([f]))
    is_free = prior.weights > 0 if prior.signs is None else (prior.weights > 0) & (prior.signs == 0)
    if not is_free[:-1].any():
        return f, 0.0
    shares = defaults.weight_in_small_forest(len(is_free) - 1) * is_free[:-1]
    groups = options.get("interaction_constraints")
    return f, LogGammaBART(
        spread, X, split_prior=shares, interaction_constraints=groups, store=False, **_SPREAD_PRIOR
    )
