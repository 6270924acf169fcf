"""Chooses the quantities whose convergence is checked, and computes their draws at a few rows.

Only what the model identifies is checked. In ``gamma + r``, for example, two chains may differ in
the baseline and in the forest's level, and still agree on every prediction.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable, ancestors
from pytensor.tensor.basic import Join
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
from pymc_cloglog.sampling.analysis import ModelAnalysis

# At most this many of a row's categories, stages or outputs are checked.
_MOST_PER_ROW = 6


class Line(NamedTuple):
    """The draws behind one line in the table of a diagnosis."""

    name: str  # of an outcome, a forest or a parameter
    quantity: str  # such as "probability", "centred forest" or "parameter"
    draws: xr.DataArray  # (chain, draw, row, ...), or for a parameter (chain, draw, entry)


def of_model(fitted: Fitted, rows: int) -> Iterator[Line]:
    """Yield a line for each outcome, forest and other parameter, at up to ``rows`` rows."""
    idata, model = fitted.require_source("diagnose")
    yield from _outcomes(fitted, _families(model), rows)
    yield from _forests(fitted, model, rows)
    yield from _parameters(posterior_of(idata), model, rows)


def of_forests(fitted: Fitted, rows: int) -> Iterator[Line]:
    """Yield a line for each identified forest, and for each outcome that depends on a forest."""
    _, model = fitted.require_source("diagnose")
    yield from _forests(fitted, model, rows)
    yield from _outcomes(fitted, [f for f in _families(model) if handles_in([f.rv])], rows)


def _families(model: pm.Model) -> list[Family]:
    return list(outcomes_of(model).values()) if model.observed_RVs else []


def _outcomes(fitted: Fitted, families: list[Family], rows: int) -> Iterator[Line]:
    """Yield what each outcome's `Family.check` asks for, or its median if it has no mean."""
    for family in families:
        if (check := family.check()) and _is_in_trace(fitted, family):
            likelihood = find_likelihood(fitted, family.name, check.quantity)
            predict = at_some_rows(fitted, likelihood, rows)
            try:
                draws = predict(*check)
            except NoMean:
                draws = predict("quantiles", np.array([0.5]))
            yield Line(family.name, str(draws.name), _few_per_row(draws))


def at_some_rows(
    fitted: Fitted, likelihood: FittedOutcome, rows: int
) -> Callable[..., xr.DataArray]:
    """Return a function of a quantity and its points, which predicts at some training rows."""
    outcome = Outcome(fitted, likelihood, training_rows(fitted, likelihood.parameters))
    return partial(outcome.predict, mean=False, rows=sample_of(outcome.evaluation.n_rows, rows))


def _is_in_trace(fitted: Fitted, family: Family) -> bool:
    """Return whether to predict an outcome, which needs the draws of all its parameters.

    ``pm.sample(var_names=...)`` may have left out a scale. The outcome is then skipped, unless it
    is `Family.primary`, and the forests are still checked.
    """
    idata, model = fitted.require_source("diagnose")
    needed = [v.name for v in sources(family.params, model.free_RVs) if v in model.free_RVs]
    return family.primary or all(name in posterior_of(idata) for name in needed)


def _forests(fitted: Fitted, model: pm.Model, rows: int) -> Iterator[Line]:
    """Yield the identified part of each forest's values. A mixture's forests have none."""

    def names_in(expressions: list[Variable]) -> set[str]:
        return {forest.name for forest in handles_in(expressions)}

    families = _families(model)
    unidentified = names_in([part for family in families for part in family.unidentified])
    beside_baseline = names_in([family.rv for family in families if family.baseline])
    slopes = slope_names(model)  # No baseline can take over the level of a slope.
    for name, forest in forest_handles(model).items():
        if name in unidentified:
            continue
        values = _few_per_row(forest_values(fitted, name, rows))
        if forest.outputs > 1 and _is_in_softmax(model, forest):
            yield Line(name, "contrasts of outputs", values - values.mean("output"))
        elif name not in beside_baseline or name in slopes:
            yield Line(name, "forest", values)
        elif (values != values.isel(row=0)).any():  # Centring a flat forest would leave nothing.
            yield Line(name, "centred forest", values - values.mean("row"))


def forest_values(fitted: Fitted, name: str, rows: int) -> xr.DataArray:
    """Return a forest's values at a sample of its training rows, as (chain, draw, row, ...)."""
    forest = find_named(fitted, name)
    evaluation = Evaluation(fitted, [forest.expression], training_rows(fitted, [forest.expression]))
    chosen = sample_of(evaluation.n_rows, rows)
    return evaluation.collect(lambda x: x.values[0], name, dict(forest.dims), False, rows=chosen)


def training_rows(fitted: Fitted, expressions: Sequence[Expression]) -> Rows:
    """Return the inputs of ``expressions``, as the model holds them."""
    return read_rows(fitted, needs_of(fitted, expressions), None)


def _few_per_row(values: xr.DataArray) -> xr.DataArray:
    """Keep a few entries of each dimension after (chain, draw, row)."""
    return values.isel(
        {dim: sample_of(values.sizes[dim], _MOST_PER_ROW) for dim in values.dims[3:]}
    )


def _is_in_softmax(model: pm.Model, forest: ForestHandle) -> bool:
    """Return whether a forest's outputs are all the classes of a softmax.

    Adding one function to all the outputs then changes nothing. If the outputs are joined to
    anything else, such as a class that is fixed at 0, there is a second stack, and this is False.
    """
    for variable in ancestors([*model.observed_RVs, *model.potentials]):
        if variable.owner and isinstance(variable.owner.op, Softmax | LogSoftmax):
            behind = sources(variable.owner.inputs, forest.parts)
            stacks = [v for v in behind if v.owner and isinstance(v.owner.op, Join)]
            if behind >= set(forest.parts) and len(stacks) == 1:
                return True
    return False


def slope_names(model: pm.Model) -> set[str]:
    """Return the names of the forests that multiply something which varies by row."""
    return {trees.owner.op.spec.name for trees in ModelAnalysis(model).slopes(beside_base=False)}


def _parameters(posterior: xr.Dataset, model: pm.Model, rows: int) -> Iterator[Line]:
    """Yield the identified free variables other than trees, and the forests' slopes."""
    unidentified = []
    for family in _families(model):
        unidentified += family.unidentified
        if handles_in([param for param in family.params if param not in family.baseline]):
            unidentified += family.baseline
    skipped = set(ancestors(unidentified))
    names = [rv.name for rv in model.free_RVs if rv not in skipped and not is_forest(rv)]
    names += [f"{name}_slope" for name, x in forest_handles(model).items() if x.prior.linear]
    for name in names:
        if name in posterior:
            draws = draws_of(posterior, name)
            draws = draws.reshape(*draws.shape[:2], -1)
            chosen = xr.DataArray(draws[..., sample_of(draws.shape[-1], rows)])
            yield Line(name, "parameter", chosen)


def sample_of(n: int, most: int) -> np.ndarray:
    """Return up to ``most`` sorted positions below ``n``, the same ones on every call."""
    return np.sort(np.random.default_rng(0).choice(n, min(n, most), replace=False))
