"""What may be wrong with a fit though its chains agree."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from pytensor.graph import Constant
from scipy import special

from pymc_cloglog.diagnostics.quantities import Line, at_some_rows, forest_values, is_a_slope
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
