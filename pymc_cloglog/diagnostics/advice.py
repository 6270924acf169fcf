"""The sentences of a diagnosis that need a look at the predictions, beyond R-hat and ESS.

`cautions` says what may be wrong with a fit even if its chains agree. `consequences` says, when
they disagree, at which rows they do so and how much it matters.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph import Constant
from scipy import special

from pymc_cloglog.data import Column
from pymc_cloglog.data.columns import decode_column
from pymc_cloglog.diagnostics.figures import FAR_APART, r_hats, rerun_distance
from pymc_cloglog.diagnostics.quantities import (
    Line,
    at_some_rows,
    forest_values,
    sample_of,
    slope_names,
    training_rows,
)
from pymc_cloglog.fit.contents import Fitted, forest_key
from pymc_cloglog.fit.needs import needs_of
from pymc_cloglog.forests.handle import ForestHandle, forest_handles
from pymc_cloglog.trees.prior.kinds import MOST_OVER_MEDIAN, NORMAL

# No data set is large enough to show that a class has a probability as small as this.
_ABSURD = 1e-9
# A fit is too sure if more than this share of the rows have such a class.
_ABSURD_SHARE = 0.2
# A sigma is far too large if it is over this many times the spread of the forest's values.
_SIGMA_OVER_SPREAD = 15
# It is far too small if that spread, or the outcome's noise, is over this many times sigma.
_SPREAD_OVER_SIGMA, _NOISE_OVER_SIGMA = 4, 5
# The check of sigma uses at most this many draws of each chain.
_DRAWS = 10
# A condition on a column is named if its correlation with the disagreement between the chains is
# over this many standard errors. A numeric column is cut at these quantiles.
_LEAST_Z_SCORE = 3.5
_CUTS = np.linspace(0.1, 0.9, 9)


def cautions(fitted: Fitted, lines: Sequence[Line], rows: int) -> Iterator[str]:
    """Yield a message for each fit that is too sure, and each given ``sigma`` that is far off."""
    for name, quantity, draws in lines:
        if quantity == "probability" and (cure := fitted.likelihoods[name].thin_tail):
            yield from _too_sure(name, draws, cure)
    _, model = fitted.require_source("diagnose")
    thinned = fitted.some_draws(slice(None, None, math.ceil(len(fitted.draws.draw) / _DRAWS)))
    # The lines leave out a mixture's forests, and any outcome that the trace cannot predict.
    checked = {line.name for line in lines}
    slopes = slope_names(model)
    for name, forest in forest_handles(model).items():
        # The prior of a varying slope is meant to be narrow, and the slope may well be constant.
        if name in checked and name not in slopes:
            for function in filter(_has_given_sigma, forest.functions):
                yield from _wrong_scale(thinned, function, rows, checked)


def _too_sure(name: str, probabilities: xr.DataArray, cure: str) -> Iterator[str]:
    least = probabilities.mean(["chain", "draw"]).min("category").values
    n = np.count_nonzero(least < _ABSURD)
    if n > _ABSURD_SHARE * least.size:
        yield (
            f"The fit of {name!r} is too sure: {n} of the {least.size} rows checked give some "
            f"class a probability under {_ABSURD:g}. {cure}"
        )


def _has_given_sigma(forest: ForestHandle) -> bool:
    """Return whether the user gave ``sigma`` as a number. For a normal forest, that is a median."""
    prior = forest.prior
    return isinstance(forest.sigma, Constant) and (prior.kind is NORMAL or not prior.header.sigma)


def _wrong_scale(
    fitted: Fitted, forest: ForestHandle, rows: int, checked: set[str]
) -> Iterator[str]:
    """Yield a message if ``sigma`` is far from the spread of the forest's values, or the noise."""
    sigma = float(forest.sigma.data)
    spread = _spread(forest_values(fitted, forest.name, rows))
    header = forest.prior.header
    if header.smooth and header.sigma and spread >= _SPREAD_OVER_SIGMA * sigma:
        return  # The guess was too small, but the forest has learned a larger sigma.
    # A hard forest can also learn a larger sigma, but only up to its limit.
    largest = MOST_OVER_MEDIAN * sigma if header.sigma and not header.smooth else sigma
    evidence = f"for {forest.name!r}, whose values have a standard deviation of {spread:.2g}"
    if 0 < spread < sigma / _SIGMA_OVER_SPREAD:
        yield (
            f"sigma={sigma:.3g} is far too large {evidence}. Such a wide prior lets the trees fit "
            f"noise. Choose a sigma nearer to {spread:.2g}. If the outcome has outliers, compute "
            "sigma from its quantiles."
        )
    elif spread > _SPREAD_OVER_SIGMA * largest:
        yield f"sigma={sigma:.3g} is far too small {evidence}. Raise sigma to {spread:.2g} or more."
    elif spread:
        noise = _noise_over_signal(fitted, forest, rows, checked) * spread
        if noise > _NOISE_OVER_SIGMA * largest:
            yield (
                f"sigma={sigma:.3g} is far too small {evidence}, while the noise has one of "
                f"{noise:.2g}. Such a narrow prior may keep the fit flat. Give sigma in the "
                "outcome's units, for example as the outcome's standard deviation."
            )


def _noise_over_signal(fitted: Fitted, forest: ForestHandle, rows: int, checked: set[str]) -> float:
    """Return the least ratio of noise to the spread of predictions, among the forest's outcomes.

    The noise is half the distance between a row's 16th and 84th percentiles, which for a normal is
    its standard deviation. Return 0 if any outcome has no such measure, or constant predictions.
    """
    ratios = []
    for y in fitted.likelihoods.values():
        forests = [forest_key(x) for x in needs_of(fitted, y.parameters).leaves if x.op == "forest"]
        if forest.name in forests and y.name in checked:
            if y.discrete or y.outputs or "quantiles" not in y.quantities:
                return 0.0
            predict = at_some_rows(fitted, y, rows)
            quantiles = predict("quantiles", special.ndtr(np.array([-1.0, 1.0])))
            noise = float(quantiles.diff("quantile").median()) / 2
            ratios.append(noise / (_spread(quantiles) or np.inf))
    return min(ratios, default=0.0)


def _spread(values: xr.DataArray) -> float:
    """Return the standard deviation over the rows in the median draw, from (chain, draw, row, ...).

    If there are further dimensions, return the largest over them.
    """
    with np.errstate(invalid="ignore"):
        return float(np.median(values.values.std(axis=2), axis=(0, 1)).max())


def consequences(fitted: Fitted, line: Line) -> str:
    """Say at which rows the chains disagree about an outcome, and how far its predictions may move.

    Return "" if the line is not of an outcome with rows, or if no row's R-hat is over `FAR_APART`.
    """
    name, quantity, draws = line
    if name not in fitted.likelihoods or "row" not in draws.dims:
        return ""
    n = draws.sizes["row"]
    disagree = (r_hats(draws).reshape(n, -1) > FAR_APART).any(axis=1)
    if not disagree.any():
        return ""
    average = draws.mean("row")
    r_hat = np.nanmax(r_hats(average), initial=1.0)
    verdict = "also disagree" if r_hat > FAR_APART else "agree"
    distances = rerun_distance(draws).reshape(n, -1).max(axis=1)
    return (
        f"The chains disagree on {disagree.sum()} of the {n} rows checked"
        f"{_mostly_where(fitted, name, disagree)}. They {verdict} on the average prediction "
        f"(R-hat {r_hat:.2f}). If you sampled again, the predicted {quantity} would change by "
        f"about {np.median(distances):.2g} for a typical row, {distances.max():.2g} for the worst "
        f"row, and {rerun_distance(average).max():.2g} for the average over the rows."
    )


def _mostly_where(fitted: Fitted, name: str, disagree: np.ndarray) -> str:
    """Return a clause such as ", mostly where 'age' is 62 or more", or "" if none is clearly true.

    ``disagree`` is a mask over the rows checked. The clause has the condition on a forest's column
    that is most correlated with it, among those that hold for most of the masked rows.
    """
    if disagree.all():
        return ""
    parameters = fitted.likelihoods[name].parameters
    tables = training_rows(fitted, parameters).tables
    best, clause = _LEAST_Z_SCORE, ""
    for forest in needs_of(fitted, parameters).row_forests:
        schema, X = tables[forest]
        if len(X) < len(disagree):
            continue
        X = X[sample_of(len(X), len(disagree))]
        for column, x in zip(schema.columns, X.T, strict=True):
            for condition, holds in _conditions(column, x):
                if holds.all() or holds[disagree].mean() <= 0.5:
                    continue
                z_score = np.corrcoef(holds, disagree)[0, 1] * len(x) ** 0.5
                if z_score > best:
                    best, clause = z_score, f", mostly where {column.name!r} is {condition}"
    return clause


def _conditions(column: Column, x: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield conditions on a column's encoded values ``x``, each in words and as a mask of rows."""
    yield "missing", np.isnan(x)
    seen = x[~np.isnan(x)]
    if not column.has_levels and len(seen):
        seen = np.quantile(seen, _CUTS, method="nearest")
    points = np.unique(seen)
    for point, label in zip(points, pd.Series(decode_column(column, points)), strict=True):
        text = f"{label:.3g}" if column.kind == "number" else str(label).removesuffix(" 00:00:00")
        if column.has_levels:
            yield repr(text), x == point
        else:
            yield f"{text} or more", x >= point
            yield f"{text} or less", x <= point
