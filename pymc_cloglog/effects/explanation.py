"""`explain`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cloglog.data import require_memory
from pymc_cloglog.data.options import require_count
from pymc_cloglog.effects.background import read_background
from pymc_cloglog.effects.direction import larger_means
from pymc_cloglog.effects.hybrids import explain_predictions
from pymc_cloglog.effects.inputs import Inputs
from pymc_cloglog.effects.predictor import Predictor
from pymc_cloglog.fit.fit import Trained, as_fitted
from pymc_cloglog.prediction.extrapolation import warn_of_extrapolation
from pymc_cloglog.prediction.forest_draws import ForestDraws, functions_of, join_outputs
from pymc_cloglog.prediction.lookup import find_forest
from pymc_cloglog.prediction.rows import Rows
from pymc_cloglog.trees.stored.shapley import Shapley


def explain(
    idata: Trained,
    data: Any = None,
    *,
    background: Any = None,
    predict: Callable[..., xr.DataArray] | None = None,
    mean: bool = False,
    samples: int = 256,
    random_seed: int | np.random.Generator | None = 0,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """What each column contributes to each row's prediction, draw by draw.

    These are interventional Shapley values: the columns of a background row are set to the row's
    own one at a time, and each column's step is averaged over the orders and the background. They
    sum to the row's value less the mean over the background. A forest's are exact, and are read
    from its trees.

    Parameters
    ----------
    idata : Fit or xarray.DataTree
        A fit, or the draws of ``pm.sample`` or ``pm.sample_prior_predictive``.
    data : table or dict, optional
        The rows to explain, as in `predict`.
    background : table or dict, optional
        The rows to compare with, each of which counts once. By default the training rows. A loaded
        fit needs it.
    predict : callable, optional
        For the outcome's scale: a function such as `predict_proba`, or
        ``functools.partial(pc.predict_survival, times=365)``. Every per-row input then contributes,
        also outside the forests. It costs about ``samples`` predictions for each row and input.
    mean : bool
        Average over the draws without holding them. The result then has no chain and draw.
    samples : int
        With ``predict``, the number of random orders, each with a background row. The values are
        exact if that takes no more predictions. They always have the exact sum.
    random_seed : int or numpy.random.Generator
        For those samples, which all the rows and draws share.
    var_name : str, optional
        The forest, or with ``predict`` the likelihood, if the model has more than one.
    model : pm.Model, optional
        For a trace. By default the model on the context stack.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, row and column, and then a forest's stage or output, or the prediction's
        own dimensions. With ``predict``, the coordinate ``error`` is the standard error from the
        sampling, as a root mean square over the draws.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     why = pc.explain(idata, {"age": [50, 70], "treated": 1})
    >>> why.dims
    ('chain', 'draw', 'row', 'column')
    """
    require_count("samples", samples, 8)
    if predict is not None:
        predictor = Predictor(idata, model, predict, var_name, data)
        warn_of_extrapolation(predictor.inputs.fitted, predictor.inputs.rows)
        return explain_predictions(predictor, background, mean, samples, random_seed)
    fitted = as_fitted(idata, model)
    name, named = find_forest(fitted, var_name)
    inputs = Inputs(fitted, [named.expression], data)
    forests = [ForestDraws(fitted, function, inputs.rows) for function in functions_of(named)]
    warn_of_extrapolation(fitted, inputs.rows)
    size = forests[0].X.size * max(forests[0].stages, 2 * len(forests) - 1)
    cure = "Pass mean=True, or give fewer rows as data, or thin the draws."
    require_memory(8 * size * (3 if mean else len(fitted.draws)), "This explanation", cure)
    others = read_background(inputs, background)
    ForestDraws(fitted, functions_of(named)[0], others)  # It refuses unseen levels.
    found = join_outputs(name, named, [_from_trees(forest, others, mean) for forest in forests])
    return found.assign_attrs(larger_means=larger_means(fitted, named, data))


def _from_trees(forest: ForestDraws, background: Rows, mean: bool) -> xr.DataArray:
    # The background's schema also knows the new levels of the rows.
    forest.schema, others = background.tables[forest.needs.forests[0]]
    shapley, X = Shapley(others, forest.stages), np.asfortranarray(forest.X)
    values = np.zeros((1 if mean else forest.n_draws, *X.shape, max(forest.stages, 1)))
    for draw, (trees, _) in enumerate(forest.trees()):
        values[0 if mean else draw] += shapley.of_columns(trees, X)
    coords: dict[str, Any] = {
        "row": forest.row_labels(),
        "column": [*forest.schema.names],
        **forest.stage_coords,
    }
    if not mean:
        return forest.label(values, coords, forest.name)
    means = values.reshape([*map(len, coords.values())]) / forest.n_draws
    return xr.DataArray(means, coords, list(coords), forest.name)
