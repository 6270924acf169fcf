"""The quantities that a model identifies, at a few of its rows."""

from collections.abc import Callable, Iterator, Sequence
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

from pymc_cloglog._pymc.graphs import sources
from pymc_cloglog.families.protocol import Family
from pymc_cloglog.fit.contents import Expression, Fitted, FittedOutcome
from pymc_cloglog.fit.likelihoods import outcomes_of
from pymc_cloglog.fit.needs import needs_of
from pymc_cloglog.fit.traces import draws_of, posterior_of
from pymc_cloglog.forests.handle import ForestHandle, forest_handles, handles_in
from pymc_cloglog.forests.ops import is_forest
from pymc_cloglog.prediction.evaluation import Evaluation
from pymc_cloglog.prediction.lookup import find_likelihood, find_named
from pymc_cloglog.prediction.outcomes import NoMean, Outcome
from pymc_cloglog.prediction.rows.reading import Rows, read_rows

_MOST_PER_ROW = 6  # categories, stages or outputs


class Line(NamedTuple):
    name: str
    quantity: str
    draws: xr.DataArray


def of_model(fitted: Fitted, rows: int) -> Iterator[Line]:
    """The outcomes, the forests and the other parameters."""
    idata, model = fitted.require_source("diagnose")
    yield from _outcomes(fitted, _families(model), rows)
    yield from _forests(fitted, model, rows)
    yield from _parameters(posterior_of(idata), model, rows)


def of_forests(fitted: Fitted, rows: int) -> Iterator[Line]:
    """The forests, and the outcomes that depend on them."""
    _, model = fitted.require_source("diagnose")
    yield from _forests(fitted, model, rows)
    yield from _outcomes(fitted, [f for f in _families(model) if handles_in([f.rv])], rows)


def _families(model: pm.Model) -> list[Family]:
    return list(outcomes_of(model).values()) if model.observed_RVs else []


def _outcomes(fitted: Fitted, families: list[Family], rows: int) -> Iterator[Line]:
    for family in families:
        if (check := family.check()) and _is_in_trace(fitted, family):
            likelihood = find_likelihood(fitted, family.name, check.quantity)
            predict = at_some_rows(fitted, likelihood, rows)
            try:
                draws = predict(*check)
            except NoMean:
                draws = predict("quantiles", np.array([0.5]))
            yield Line(family.name, str(draws.name), _few(draws))


def at_some_rows(
    fitted: Fitted, likelihood: FittedOutcome, rows: int
) -> Callable[..., xr.DataArray]:
    """Takes a quantity and its points, and predicts that at a sample of the training rows."""
    outcome = Outcome(fitted, likelihood, own_rows(fitted, likelihood.parameters))
    return partial(outcome.predict, mean=False, rows=sample_of(outcome.evaluation.n_rows, rows))


def _is_in_trace(fitted: Fitted, family: Family) -> bool:
    """``var_names`` may have left out a scale, without which the forests can still be checked."""
    idata, model = fitted.require_source("diagnose")
    needed = [v.name for v in sources(family.params, model.free_RVs) if v in model.free_RVs]
    return family.primary or all(name in posterior_of(idata) for name in needed)


def _forests(fitted: Fitted, model: pm.Model, rows: int) -> Iterator[Line]:
    def names_in(expressions: list[Variable]) -> set[str]:
        return {forest.name for forest in handles_in(expressions)}

    families = _families(model)
    unidentified = names_in([part for family in families for part in family.unidentified])
    beside_baseline = names_in([family.rv for family in families if family.baseline])
    for name, forest in forest_handles(model).items():
        if name in unidentified:
            continue
        values = _few(forest_values(fitted, name, rows))
        if forest.outputs > 1 and _is_in_softmax(model, forest):
            yield Line(name, "contrasts of outputs", values - values.mean("output"))
        elif name not in beside_baseline or is_a_slope(model, forest):
            yield Line(name, "forest", values)
        elif (values != values.isel(row=0)).any():
            yield Line(name, "centred forest", values - values.mean("row"))


def forest_values(fitted: Fitted, name: str, rows: int) -> xr.DataArray:
    """At a sample of its own rows."""
    forest = find_named(fitted, name)
    evaluation = Evaluation(fitted, [forest.expression], own_rows(fitted, [forest.expression]))
    chosen = sample_of(evaluation.n_rows, rows)
    return evaluation.collect(lambda x: x.values[0], name, dict(forest.dims), False, rows=chosen)


def own_rows(fitted: Fitted, expressions: Sequence[Expression]) -> Rows:
    return read_rows(fitted, needs_of(fitted, expressions), None)


def _few(values: xr.DataArray) -> xr.DataArray:
    return values.isel(
        {dim: sample_of(values.sizes[dim], _MOST_PER_ROW) for dim in values.dims[3:]}
    )


def _is_in_softmax(model: pm.Model, forest: ForestHandle) -> bool:
    """Adding one function to all the outputs then changes nothing, unless a class is fixed."""
    for node in _nodes(model):
        if isinstance(node.op, Softmax | LogSoftmax):
            behind = sources(node.inputs, forest.parts)
            stacks = [v for v in behind if v.owner and isinstance(v.owner.op, Join)]
            if behind >= set(forest.parts) and len(stacks) == 1:
                return True
    return False


def is_a_slope(model: pm.Model, forest: ForestHandle) -> bool:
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
            chosen = xr.DataArray(draws[..., sample_of(draws.shape[-1], rows)])
            yield Line(rv.name, "parameter", chosen)


def sample_of(n: int, most: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(n, min(n, most), replace=False))
