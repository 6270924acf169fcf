"""What may be wrong with a fit though its chains agree."""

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
    is_a_slope,
    own_rows,
    sample_of,
)
from pymc_cloglog.fit.contents import Fitted, forest_key
from pymc_cloglog.fit.needs import needs_of
from pymc_cloglog.forests.handle import ForestHandle, forest_handles

# No table is large enough to show that a class is this unlikely.
_ABSURD = 1e-9
_MANY = 0.2  # of the rows
# A sigma is far too large at so many times the spread of the forest's values. It is far too small
# if that spread is so many times sigma, or the noise so many times what sigma can explain.
_TOO_LARGE, _SPREAD, _NOISE = 15, 4, 5
_DRAWS = 10  # of each chain


def cautions(fitted: Fitted, lines: Sequence[Line], rows: int) -> Iterator[str]:
    for name, quantity, draws in lines:
        if quantity == "probability" and (cure := fitted.likelihoods[name].thin_tail):
            yield from _too_sure(name, draws, cure)
    _, model = fitted.require_source("diagnose")
    few = fitted.some_draws(slice(None, None, -(-len(fitted.draws.draw) // _DRAWS)))
    checked = {line.name for line in lines}  # Not a mixture's forests, nor what the trace lacks.
    for name, forest in forest_handles(model).items():
        for function in forest.functions if name in checked else ():
            header = function.prior.header
            is_given = isinstance(function.sigma, Constant) and (header.smooth or not header.sigma)
            # The prior of a varying slope is meant to be narrow, and the slope may be constant.
            if is_given and not is_a_slope(model, forest):
                yield from _wrong_scale(few, function, rows, checked)


def _too_sure(name: str, draws: xr.DataArray, cure: str) -> Iterator[str]:
    least = draws.mean(["chain", "draw"]).min("category").values
    if (n := np.count_nonzero(least < _ABSURD)) > _MANY * least.size:
        yield (
            f"The fit of {name!r} is too sure: {n} of the {least.size} rows checked give some "
            f"class a probability under {_ABSURD:g}. {cure}"
        )


def _wrong_scale(
    fitted: Fitted, forest: ForestHandle, rows: int, checked: set[str]
) -> Iterator[str]:
    sigma, spread = float(forest.sigma.data), _spread(forest_values(fitted, forest.name, rows))
    start = f"sigma={sigma:.3g} is far too {{}} for {{!r}}, whose values vary by {spread:.2g}"
    # A learned scale follows the forest's values, unless the noise has taken the signal first.
    if forest.prior.header.sigma and not 0 < spread < _SPREAD * sigma:
        return
    if 0 < spread < sigma / _TOO_LARGE:
        yield (
            f"{start.format('large', forest.name)}. So wide a prior lets trees chase noise. Take a "
            "sigma nearer to that, and from quantiles if the outcome has outliers."
        )
    elif spread > _SPREAD * sigma:
        yield f"{start.format('small', forest.name)} in spite of it. Raise it to that or more."
    elif spread and (noise := _noise(fitted, forest, rows, checked) * spread) > _NOISE * sigma:
        yield (
            f"{start.format('small', forest.name)}, beside noise of {noise:.2g}. It may hold the "
            "fit flat. Give sigma in the outcome's units, as its standard deviation."
        )


def _noise(fitted: Fitted, forest: ForestHandle, rows: int, checked: set[str]) -> float:
    """The least noise of an outcome of the forest, over the spread of its predictions; or 0."""
    ratios = []
    for y in fitted.likelihoods.values():
        forests = [forest_key(x) for x in needs_of(fitted, y.parameters).leaves if x.op == "forest"]
        if forest.name in forests and y.name in checked:
            if y.discrete or y.outputs or "quantiles" not in y.quantities:
                return 0.0
            found = at_some_rows(fitted, y, rows)("quantiles", special.ndtr(np.array([-1.0, 1.0])))
            noise = float(found.diff("quantile").median()) / 2
            ratios.append(noise / (_spread(found) or np.inf))
    return min(ratios, default=0.0)


def _spread(values: xr.DataArray) -> float:
    """The standard deviation over the rows, under a typical draw."""
    with np.errstate(invalid="ignore"):
        return float(np.median(values.values.std(axis=2), axis=(0, 1)).max())


# What it means for the answers that the chains disagree about an outcome.

# A kind of row is named if it goes with the disagreement by so many standard errors.
_CLEAR = 3.5
_CUTS = np.linspace(0.1, 0.9, 9)


def consequences(fitted: Fitted, line: Line) -> str:
    """Empty unless the line is of an outcome, and the chains are far apart at some of its rows."""
    name, quantity, draws = line
    if name not in fitted.likelihoods or "row" not in draws.dims:
        return ""
    n = draws.sizes["row"]
    if not (apart := (r_hats(draws).reshape(n, -1) > FAR_APART).any(axis=1)).any():
        return ""
    mean = draws.mean("row")
    average = np.nanmax(r_hats(mean), initial=1.0)
    moves = rerun_distance(draws).reshape(n, -1).max(axis=1)
    kind, verdict = _kind(fitted, name, apart), "disagree too" if average > FAR_APART else "agree"
    return (
        f"The chains disagree on {apart.sum()} of the {n} rows checked{kind}. On the average "
        f"{quantity} they {verdict} (R-hat {average:.2f}). In another run, a typical row's "
        f"{quantity} would move by about "
        f"{np.median(moves):.2g}, the worst by {moves.max():.2g}, and the average by "
        f"{rerun_distance(mean).max():.2g}."
    )


def _kind(fitted: Fitted, name: str, apart: np.ndarray) -> str:
    """The one condition on a forest's column that best tells those rows from the rest."""
    parameters, best, found = fitted.likelihoods[name].parameters, _CLEAR, ""
    tables = own_rows(fitted, parameters).tables
    for forest in needs_of(fitted, parameters).row_forests if not apart.all() else ():
        schema, X = tables[forest]
        X = X[sample_of(len(X), len(apart))]
        for column, x in zip(schema.columns, X.T, strict=True) if len(X) == len(apart) else ():
            for condition, holds in _conditions(column, x):
                score = np.corrcoef(holds, apart)[0, 1] * len(x) ** 0.5 if np.ptp(1 * holds) else 0
                if score > best and holds[apart].mean() > 0.5:
                    best, found = score, f", mostly where {column.name!r} is {condition}"
    return found or ("" if apart.all() else ", of no one kind")


def _conditions(column: Column, x: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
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
            yield from ((f"{text} or more", x >= point), (f"{text} or less", x <= point))
