"""`explain`: share each row's prediction among its columns, by Shapley values.

A forest's own values are explained exactly, from its trees, in `trees.stored.shapley`. Any other
prediction is explained from predictions at mixed rows, in `hybrid_shapley`. Both compare the rows
with background rows, which are read here.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cloglog.analysis.effects.predictor import FIRST_DRAW, Inputs, Predictor
from pymc_cloglog.analysis.explain.direction import larger_means
from pymc_cloglog.analysis.explain.hybrid_shapley import explain_predictions
from pymc_cloglog.data import require_memory
from pymc_cloglog.data.arguments import require_count
from pymc_cloglog.data.schema import Encoded
from pymc_cloglog.fit.contents import Fitted
from pymc_cloglog.fit.fit import Trained, as_fitted
from pymc_cloglog.prediction.forest_draws import ForestDraws, functions_of, join_outputs
from pymc_cloglog.prediction.lookup import find_forest
from pymc_cloglog.prediction.rows.checks import check_rows, warn_of_extrapolation
from pymc_cloglog.prediction.rows.reading import Rows, read_rows
from pymc_cloglog.trees.lines import add_shapley_of_lines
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
    """Return what each column contributes to each row's prediction, draw by draw.

    These are interventional Shapley values: the columns of a background row are set to the row's
    own one at a time, and each column's step is averaged over the orders and the background. They
    sum to the row's value less the mean over the background. A forest's are exact, and are read
    from its trees.

    Parameters
    ----------
    data : table or dict, optional
        The rows to explain, as in `predict`.
    background : table or dict, optional
        The rows to compare with, each of which counts once. By default the training rows. A loaded
        fit needs it.
    predict : callable, optional
        A function such as `predict_proba`, or ``functools.partial(pc.predict_survival,
        times=365)``, to explain on the outcome's scale. Every per-row input then contributes, also
        outside the forests. It costs about ``samples`` predictions for each row and input.
    samples : int
        With ``predict``, the least number of random orders, each with a background row. The values
        are exact if that takes no more predictions. They always have the exact sum.
    random_seed : int or numpy.random.Generator
        The seed of those samples, which all the rows and draws share.
    var_name : str, optional
        The forest, or with ``predict`` the likelihood, if the model has more than one.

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
        example = predictor(FIRST_DRAW, predictor.inputs.rows)
        _require_rows_can_be_mixed(predictor, example)
        others = _read_background(predictor.inputs, background)
        return explain_predictions(predictor, example, others, mean, samples, random_seed)
    return _explain_forest(as_fitted(idata, model), var_name, data, background, mean)


def _explain_forest(
    fitted: Fitted, var_name: str | None, data: Any, background: Any, mean: bool
) -> xr.DataArray:
    name, named = find_forest(fitted, var_name)
    inputs = Inputs(fitted, [named.expression], data)
    forests = [ForestDraws(fitted, function, inputs.rows) for function in functions_of(named)]
    warn_of_extrapolation(fitted, inputs.rows)
    size = forests[0].X.size * max(forests[0].stages, 2 * len(forests) - 1)
    cure = "Pass mean=True, or give fewer rows as data, or thin the draws."
    require_memory(8 * size * (3 if mean else len(fitted.draws)), "This explanation", cure)
    others = _read_background(inputs, background)
    ForestDraws(fitted, functions_of(named)[0], others)  # This refuses unseen levels in them.
    result = join_outputs(name, named, [_from_trees(forest, others, mean) for forest in forests])
    return result.assign_attrs(larger_means=larger_means(fitted, named, data))


def _from_trees(forest: ForestDraws, background: Rows, mean: bool) -> xr.DataArray:
    """Return the exact Shapley values of one output of a forest."""
    # The background's schema is used for both sets of rows, since it has the new levels of both.
    forest.schema, others = background.tables[forest.needs.forests[0]]
    shapley, X = Shapley(others, forest.stages), np.asfortranarray(forest.X)
    values = np.zeros((1 if mean else forest.n_draws, X.shape[1], max(forest.stages, 1), len(X)))
    for draw, ((trees, _), lines) in enumerate(zip(forest.trees(), forest.lines, strict=True)):
        of_draw = shapley.of_columns(trees, shapley.means(trees), X)
        add_shapley_of_lines(of_draw, lines, X, others)
        values[0 if mean else draw] = values[0] + of_draw if mean else of_draw
    values = np.moveaxis(values, -1, 1)
    coords: dict[str, Any] = {
        "row": forest.row_labels(),
        "column": [*forest.schema.names],
        **forest.stage_coords,
    }
    if not mean:
        return forest.label(values, coords, forest.name)
    means = values.reshape([*map(len, coords.values())]) / forest.n_draws
    return xr.DataArray(means, coords, list(coords), forest.name)


def _require_rows_can_be_mixed(predictor: Predictor, example: xr.DataArray) -> None:
    """Refuse a prediction that would make no sense at a mix of two rows, or is not finite."""
    needs = predictor.inputs.needs
    if not (needs.by_row and needs.separable):
        raise ValueError(
            "predict must give each row's prediction from that row's inputs alone, and this one "
            "combines the rows or reads none. Leave predict out, to explain a forest."
        )
    if predictor.takes_values_by_row:
        raise ValueError(
            "predict must treat all rows alike, so that they can be mixed. Drop per_row, and pass "
            "at most a single time as given=."
        )
    if not np.isfinite(example).all():
        raise ValueError("predict gives infinite or missing values, which cannot be shared out.")


def _read_background(inputs: Inputs, background: Any) -> Rows:
    """Return the rows to compare with, by default the training rows.

    Each level has the same code in them as in the rows of ``inputs``, so that the two can be mixed.
    """
    trained = inputs.training_rows if background is None else None
    if background is None and trained is None:
        raise ValueError(
            "A loaded fit holds no training rows to compare with. Pass background=, such as a "
            "sample of them."
        )
    try:
        rows = trained or read_rows(inputs.fitted, inputs.needs, background)
        n_rows = check_rows(inputs.fitted, inputs.needs, rows, False)
    except (TypeError, ValueError) as error:
        error.args = (f"background, read as data: {error}",)
        raise
    if not n_rows:
        raise ValueError("background has no rows.")
    explained = inputs.rows.tables
    tables = {name: _with_same_codes(x, explained.get(name, x)) for name, x in rows.tables.items()}
    return replace(rows, tables=tables)


def _with_same_codes(table: Encoded, like: Encoded) -> Encoded:
    """Recode the levels of ``table`` that the fit never saw, to agree with those of ``like``.

    Each table numbers its new levels as it meets them. If ``like`` has the new level "p" and
    ``table`` has "q", both get the same code. The result keeps that for "p", and moves "q" up one.
    """
    X, columns = table.X, list(like.schema.columns)
    for j, column in enumerate(table.schema.columns):
        columns[j] = columns[j].with_spare(column.spare)
        codes = [columns[j].all_levels.index(level) for level in column.spare]
        if codes != list(range(len(column.levels), len(column.all_levels))):
            X, is_new = X.copy(order="F"), X[:, j] >= len(column.levels)
            X[is_new, j] = np.take(codes, X[is_new, j].astype(int) - len(column.levels))
    return Encoded(replace(table.schema, columns=tuple(columns)), X)
