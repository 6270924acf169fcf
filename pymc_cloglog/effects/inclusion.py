"""How often a forest splits on each column."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cloglog.expressions.node import Node
from pymc_cloglog.fit.contents import Fitted
from pymc_cloglog.fit.fit import Trained, as_fitted
from pymc_cloglog.prediction.forest_draws import functions_of, join_outputs, trees_of
from pymc_cloglog.prediction.lookup import find_forest
from pymc_cloglog.trees.stored.dependence import splits_by_tree


def variable_inclusion(
    idata: Trained, *, var_name: str | None = None, model: pm.Model | None = None
) -> xr.DataArray:
    """The share of a forest's splits on the columns that each column takes.

    Splits on the stage are not counted; see `nonproportionality`. A share says how often a column
    is used, not how much it matters; for that, see `importance`.

    Parameters
    ----------
    idata : Fit or xarray.DataTree
        A fit, or the draws of ``pm.sample`` or ``pm.sample_prior_predictive``.
    var_name : str, optional
        The forest, if the model has more than one.
    model : pm.Model, optional
        For a trace. By default the model on the context stack.

    Returns
    -------
    xarray.DataArray
        Over chain, draw and column, and output if the forest has outputs. It sums to 1 over the
        columns, or is 0 for a draw with no such split.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     shares = pc.variable_inclusion(idata)
    >>> shares.dims
    ('chain', 'draw', 'column')
    """
    fitted = as_fitted(idata, model)
    name, forest = find_forest(fitted, var_name)
    return join_outputs(name, forest, [_shares(fitted, each) for each in functions_of(forest)])


def _shares(fitted: Fitted, function: Node) -> xr.DataArray:
    names = list(fitted.forests[function.name].schema.names)
    uses = [splits_by_tree(x, len(names)).sum(axis=0)[:-1] for x, _ in trees_of(fitted, function)]
    shares = np.array(uses) / np.sum(uses, axis=1, keepdims=True).clip(min=1)
    return fitted.draws.label(shares, {"column": names}, "inclusion")
