"""How often a forest splits on each column."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cloglog._graph.records import Trace
from pymc_cloglog.effects.outputs import join_outputs
from pymc_cloglog.forests.handle import ForestHandle
from pymc_cloglog.prediction.fitted import FittedForest
from pymc_cloglog.prediction.lookup import find_handle, find_model
from pymc_cloglog.trees.dependence import splits_by_tree


def variable_inclusion(
    idata: Trace, *, var_name: str | None = None, model: pm.Model | None = None
) -> xr.DataArray:
    """The share of a forest's splits on the columns that each column takes.

    Splits on the stage are not counted; see `nonproportionality`. A share says how often a column
    is used, not how much it matters; for that, see `project`.

    Parameters
    ----------
    idata : xarray.DataTree
        From ``pm.sample``, or from ``pm.sample_prior_predictive``.
    var_name : str, optional
        The forest, if the model has more than one.
    model : pm.Model, optional
        By default the model on the context stack.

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
    model = find_model(model)
    forest = find_handle(model, var_name)
    return join_outputs(forest, [_shares(idata, model, each) for each in forest.functions])


def _shares(idata: Trace, model: pm.Model, function: ForestHandle) -> xr.DataArray:
    forest = FittedForest(idata, model, function.values, None)
    names = list(forest.schema.names)
    uses = [splits_by_tree(trees, len(names)).sum(axis=0)[:-1] for trees, _ in forest.trees()]
    shares = np.array(uses) / np.sum(uses, axis=1, keepdims=True).clip(min=1)
    return forest.label(shares, {"column": names}, "inclusion")
