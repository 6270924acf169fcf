"""The quantities that a model identifies, at a few of its rows."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import xarray as xr
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Variable, ancestors
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_cloglog._graph.graphs import sources
from pymc_cloglog._graph.records import Trace
from pymc_cloglog.families.protocol import Family, family_of
from pymc_cloglog.forests.handle import ForestHandle, forest_handles, handles_in
from pymc_cloglog.forests.ops import is_forest
from pymc_cloglog.prediction.blockwise import predicts_alike, reduce_in_blocks, some_draws
from pymc_cloglog.prediction.fitted import FittedForest
from pymc_cloglog.prediction.leaves import leaves_of
from pymc_cloglog.prediction.outcomes import predict_outcome
from pymc_cloglog.prediction.predict import predict
from pymc_cloglog.prediction.traces import draws_of, posterior_of

_MOST_PER_ROW = 6  # categories, stages or outputs


class Line(NamedTuple):
    name: str
    quantity: str
    draws: xr.DataArray


def of_model(idata: Trace, model: pm.Model, rows: int) -> Iterator[Line]:
    """The outcomes, the forests and the other parameters."""
    yield from _outcomes(idata, _families(model), rows)
    yield from _forests(idata, model, rows)
    yield from _parameters(posterior_of(idata), model, rows)


def of_forests(idata: Trace, model: pm.Model, rows: int) -> Iterator[Line]:
    """The forests, and the outcomes that depend on them."""
    yield from _forests(idata, model, rows)
    yield from _outcomes(idata, [f for f in _families(model) if handles_in([f.rv])], rows)


def _families(model: pm.Model) -> list[Family]:
    return [family_of(model, rv) for rv in model.observed_RVs]


def _outcomes(idata: Trace, families: list[Family], rows: int) -> Iterator[Line]:
    for family in families:
        if (check := family.check()) and _is_in_trace(idata, family):
            function = partial(predict_outcome, *check, var_name=family.name, model=family.model)
            draws = _at_some_rows(idata, family.model, function, handles_in([family.rv]), rows)
            if check.quantity != "mean" or np.isfinite(draws).all():  # Heavy tails may have none.
                yield Line(family.name, str(draws.name), draws)


def _is_in_trace(idata: Trace, family: Family) -> bool:
    """``var_names`` may have left out a scale, without which the forests can still be checked."""
    needed = set(leaves_of(family.model, family.params)) & set(family.model.free_RVs)
    return family.has_own_distribution or all(rv.name in posterior_of(idata) for rv in needed)


def _forests(idata: Trace, model: pm.Model, rows: int) -> Iterator[Line]:
    def names_in(expressions: list[Variable]) -> set[str]:
        return {forest.name for forest in handles_in(expressions)}

    families = _families(model)
    unidentified = names_in([part for family in families for part in family.unidentified])
    beside_baseline = names_in([family.rv for family in families if family.baseline])
    for name, forest in forest_handles(model).items():
        if name in unidentified:
            continue
        function = partial(predict, name=name, model=model)
        values = _at_some_rows(idata, model, function, [forest], rows)
        if forest.outputs > 1 and _is_in_softmax(model, forest):
            yield Line(name, "contrasts of outputs", values - values.mean("output"))
        elif name not in beside_baseline or _is_a_slope(model, forest):
            yield Line(name, "forest", values)
        elif (values != values.isel(row=0)).any():
            yield Line(name, "centred forest", values - values.mean("row"))


def _is_in_softmax(model: pm.Model, forest: ForestHandle) -> bool:
    """Adding one function to all the outputs then changes nothing, unless a class is fixed."""
    for node in _nodes(model):
        if isinstance(node.op, Softmax | LogSoftmax):
            behind = sources(node.inputs, forest.parts)
            stacks = [v for v in behind if v.owner and isinstance(v.owner.op, Join)]
            if behind >= set(forest.parts) and len(stacks) == 1:
                return True
    return False


def _is_a_slope(model: pm.Model, forest: ForestHandle) -> bool:
    """Whether it multiplies something that varies by row, so that no baseline takes its level."""
    for node in _nodes(model):
        if isinstance(getattr(node.op, "scalar_op", None), ps.Mul):
            factors = [_source(v) for v in node.inputs if not all(v.type.broadcastable)]
            if len(factors) > 1 and not set(forest.parts).isdisjoint(factors):
                return True
    return False


def _nodes(model: pm.Model) -> set[Apply]:
    return {v.owner for v in ancestors([*model.observed_RVs, *model.potentials]) if v.owner}


def _source(variable: Variable) -> Variable:
    while variable.owner and isinstance(variable.owner.op, ViewOp | DimShuffle):
        variable = variable.owner.inputs[0]
    return variable


def _parameters(posterior: xr.Dataset, model: pm.Model, rows: int) -> Iterator[Line]:
    unidentified = []
    for family in _families(model):
        unidentified += family.unidentified
        if handles_in([param for param in family.params if param not in family.baseline]):
            unidentified += family.baseline
    skipped = set(ancestors(unidentified))
    for rv in model.free_RVs:
        if rv.name in posterior and rv not in skipped and not is_forest(rv):
            draws = draws_of(posterior, rv.name)
            draws = draws.reshape(*draws.shape[:2], -1)
            chosen = xr.DataArray(draws[..., _sample(draws.shape[-1], rows)])
            yield Line(rv.name, "parameter", chosen)


def _sample(n: int, most: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(n, min(n, most), replace=False))


def _at_some_rows(
    idata: Trace,
    model: pm.Model,
    function: Callable[..., xr.DataArray],
    forests: list[ForestHandle],
    most: int,
) -> xr.DataArray:
    """Predict at a sample of rows, and only there if the forests are all that varies by row."""
    first = some_draws(idata, 0, 1)
    whole = function(first)
    chosen = _sample(whole.sizes["row"], most)
    few = {dim: _sample(whole.sizes[dim], _MOST_PER_ROW) for dim in whole.dims[3:]}
    fitted = {f.prior.name: FittedForest(first, model, f.parts[0], None) for f in forests}
    data = {
        name: forest.schema.decode(forest.X[chosen])
        for name, forest in fitted.items()
        if len(forest.X) == whole.sizes["row"]
    }
    short, expected = partial(function, data=data), whole.values[:, :, chosen]
    if data and predicts_alike(lambda: short(first), expected):
        return reduce_in_blocks(idata, short, lambda block: block.isel(few), expected.size)
    few["row"] = chosen
    return reduce_in_blocks(idata, function, lambda block: block.isel(few), whole.size)
