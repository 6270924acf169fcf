"""The level of a forest that has no intercept beside it.

Trees would otherwise have to carry a level far from 0, against their prior, and the fit would
depend on the outcome's units. Such a forest gets an intercept of its own, which is the offset in
its table of trees, under a wide Cauchy prior about the constant that fits the data best.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from types import UnionType
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.graph import Variable
from pytensor.tensor.elemwise import Elemwise
from scipy import optimize

from pymc_cloglog._pymc.graphs import dist_params, sources
from pymc_cloglog._pymc.linear import REARRANGING
from pymc_cloglog.data.messages import warn
from pymc_cloglog.families.protocol import family_of
from pymc_cloglog.forests.ops import is_forest_values
from pymc_cloglog.forests.spec import ForestSpec
from pymc_cloglog.sampling.analysis import ModelAnalysis
from pymc_cloglog.sampling.blocks import ForestBlock, Point, values_key
from pymc_cloglog.sampling.graphs import Factors, Graphs, value_names
from pymc_cloglog.sampling.moves import Move, Reads, State
from pymc_cloglog.sampling.moves.probe import Comparison, Lever, Probe
from pymc_cloglog.sampling.moves.tools import slice_step

# The scale of the level's prior, in prior deviations of the forest.
_WIDTH = 10.0
# A forest whose sigma the user gave keeps the prior as written, unless the data put its level over
# this many deviations away, by this much in log density.
_FAR, _CLEARLY = 4.0, 10.0
# Fixed effects whose mean has this many times the forest's deviation leave it little of the level.
_WIDE = 2.0
# A level that the user's own priors put this many deviations away is worth a warning.
_OUT_OF_REACH = 10.0


class LevelPrior(NamedTuple):
    mean: float
    scale: float


@dataclass
class FreeLevel(Move):
    """Trade the forest's intercept against its leaves."""

    forest: ForestBlock
    prior: LevelPrior

    reads = Reads.PRIOR
    period = 2

    def move(self, rng: np.random.Generator, state: State) -> None:
        leaves, (mean, scale) = self.forest.shift_logp(), self.prior
        distance = self.forest.sampler.header.offset - mean
        shift = slice_step(
            rng, lambda c: leaves(-c) - math.log1p(((distance + c) / scale) ** 2), self.forest.sigma
        )
        self.forest.shift(-shift)
        self.forest.sampler.shift_offset(shift)


def start_at_level(forest: ForestBlock, prior: LevelPrior) -> None:
    """At the start of a chain, give an unsplit forest the constant that fits best."""
    if forest.sampler.n_nodes == forest.spec.header.m:
        forest.sampler.shift_offset(prior.mean - forest.values.mean())


def forest_sigmas(model: pm.Model, forests: Sequence[Variable], point: Point) -> dict[str, float]:
    sigmas = model.replace_rvs_by_values([dist_params(rv)[0] for rv in forests])
    graphs = Graphs(dict(zip(value_names(model, forests), sigmas, strict=True)), None)
    return {name: float(sigma) for name, sigma in graphs(point).items()}


def level_priors(
    analysis: ModelAnalysis, factors: Factors, forests: Sequence[Variable]
) -> dict[str, LevelPrior]:
    """The prior of the level, for each of a step's forests that needs one."""
    model, slopes = analysis.model, set(_slopes(analysis))
    data = {rv: _data_of(analysis, rv) for rv in analysis.forests if rv not in slopes}
    data = {rv: found for rv, found in data.items() if found}
    if data.keys().isdisjoint(forests):
        return {}
    if len(forests) < len(analysis.forests):
        factors = Factors(model, analysis.forests)
    with np.errstate(all="ignore"):
        search = _Search(analysis, factors, data)
        own = [forest for forest in search.forests if forest.name in value_names(model, forests)]
        return {forest.name: prior for forest in own if (prior := search.prior(forest))}


def _data_of(analysis: ModelAnalysis, trees: Variable) -> list[Variable]:
    """The likelihoods and potentials that a forest reaches. None, if one has a baseline."""
    model, reached = analysis.model, {trees}
    for rv in model.free_RVs:
        reached |= {rv} if analysis.parents[rv] & reached else set()
    observed = [y for y in model.observed_RVs if analysis.parents[y] & reached]
    if any(family_of(model, y).baseline for y in observed):
        return []
    return observed + [factor for factor in model.potentials if analysis.parents[factor] & reached]


def _slopes(analysis: ModelAnalysis) -> Iterator[Variable]:
    """Forests such as ``gain`` in ``base + gain * dose``, whose prior is meant to be about 0."""
    inputs = [x for factor in analysis.parents for x in analysis.inputs(factor)]
    for total in sources(inputs, analysis.random):
        terms = list(_operands(total, ps.Add | ps.Sub | ps.Neg))
        if len(terms) > 1 and any(_is_base(analysis, term) for term in terms):
            for parts in (list(_operands(term, ps.Mul)) for term in terms):
                if sum(not all(part.type.broadcastable) for part in parts) > 1:
                    yield from (part.owner.inputs[0] for part in parts if is_forest_values(part))


def _is_base(analysis: ModelAnalysis, term: Variable) -> bool:
    return is_forest_values(term) or (term in analysis.model.free_RVs and not term.ndim)


def _operands(variable: Variable, kinds: type | UnionType) -> Iterator[Variable]:
    """What a sum or a product is made of, however it is nested, named or indexed."""
    op = variable.owner.op if variable.owner else None
    if isinstance(op, REARRANGING):
        yield from _operands(variable.owner.inputs[0], kinds)
    elif isinstance(op, Elemwise) and isinstance(op.scalar_op, kinds):
        yield from (part for x in variable.owner.inputs for part in _operands(x, kinds))
    else:
        yield variable


class _Forest(NamedTuple):
    name: str
    spec: ForestSpec
    scale: float
    data: list[Variable]

    @property
    def key(self) -> str:
        return values_key(self.name)

    @property
    def always_gets_level(self) -> bool:
        return bool(self.spec.header.sigma) and not self.spec.header.smooth


class _Search:
    """The constants that fit the data best, and whether the model as written can reach them."""

    def __init__(
        self, analysis: ModelAnalysis, factors: Factors, data: dict[Variable, list[Variable]]
    ) -> None:
        read = list(dict.fromkeys(factor for found in data.values() for factor in found))
        self.probe = probe = Probe(analysis, factors, read)
        scales = forest_sigmas(analysis.model, list(data), probe.centre)
        self.forests = [
            _Forest(name, rv.owner.op.spec, scale, data[rv])
            for rv, (name, scale) in zip(data, scales.items(), strict=True)
            if 0 < scale < np.inf
        ]
        self.nudges: dict[str, float] = {}
        self._fit_levels()
        # The best spread depends on the mean, and how clear the mean is on the spread.
        for _ in range(2 * bool(self.nudges)):
            self._fit_scalars()
            self._fit_levels()

    def prior(self, forest: _Forest) -> LevelPrior | None:
        if (level := self.nudges.get(forest.key)) is None:
            return None
        if not (forest.always_gets_level or self._is_beyond(forest, _FAR * forest.scale)):
            return None
        reach, carried = forest.scale, forest.spec.mu_given
        for factor in forest.data:
            comparison = Comparison(self.probe, factor, self.nudges, forest.key, forest.scale)
            if not np.isfinite(comparison.before).any():
                return None  # The test values are out of range, so an intercept cannot be found.
            levers = [*comparison.levers()]
            others = [self._as_lever(comparison, f) for f in self.forests if f is not forest]
            earlier = others[: self.forests.index(forest)]
            carried |= any(x.is_level for x in earlier) or _can_carry(comparison, levers, level)
            reach = max([reach, *(lever.deviation for lever in levers + others)])
        if not carried:
            return LevelPrior(level, _WIDTH * forest.scale)
        if self._is_beyond(forest, _OUT_OF_REACH * reach):
            warn(_out_of_reach(forest, level, reach))
        return None

    def _as_lever(self, comparison: Comparison, forest: _Forest) -> Lever:
        return comparison.lever(forest.key, np.array(True), forest.scale)

    def _along(self, key: str, prior_of: str | None = None) -> Callable[[float], float]:
        return lambda nudge: self.probe.logp(self.nudges | {key: nudge}, prior_of)

    def _fit_levels(self) -> None:
        """A forest is left out if its prior is near enough, or the data do not bound its level."""
        for forest in self.forests:
            logp, edge = self._along(forest.key), _FAR * forest.scale
            self.nudges.pop(forest.key, None)
            if forest.always_gets_level or logp(0.0) <= max(logp(-edge), logp(edge)):
                level = _maximum(logp, forest.scale)
                self.nudges |= {} if level is None else {forest.key: level}

    def _fit_scalars(self) -> None:
        """Such as the noise, at whose prior centre the data may seem to say nothing."""
        for name in self.probe.variables:
            if name in self.probe.data.dtypes and self.probe.centre[name].size == 1:
                logp = self._along(name, prior_of=name)
                best = _maximum(logp, 1.0)
                if best is not None and logp(best) > logp(self.nudges.get(name, 0.0)):
                    self.nudges[name] = best

    def _is_beyond(self, forest: _Forest, edge: float) -> bool:
        logp, level = self._along(forest.key), self.nudges[forest.key]
        return abs(level) > edge and logp(level) > logp(math.copysign(edge, level)) + _CLEARLY


def _can_carry(comparison: Comparison, levers: list[Lever], level: float) -> bool:
    """Whether there is an intercept, or fixed effects whose prior is wide enough for the level.

    Effects whose scale is learned could carry it only by inflating that scale. Nor is such a scale
    an intercept, though it may move their mean, as in a log-normal frailty.
    """
    levels = [lever for lever in levers if lever.is_level]
    scales: set[str] = set()
    for effects in levels:
        if (n := effects.entries.sum()) > 1:
            scales |= (own := set(comparison.scales_of(effects)))
            needed = max(_WIDE * comparison.scale * math.sqrt(n), abs(level) / _FAR)
            if not own and effects.deviation > needed:
                return True
    return any(lever.entries.sum() == 1 and lever.name not in scales for lever in levels)


def _out_of_reach(forest: _Forest, level: float, reach: float) -> str:
    cure = "Centre the intercept's prior there, widen it, or leave the intercept out."
    if forest.spec.mu_given:
        cure = f"Give it a mu near {forest.spec.header.offset + level:.4g}, or leave mu out."
    return (
        f"The data put the level of {forest.spec.label!r} {level:+.4g} from its prior's centre. "
        f"That is {abs(level) / reach:,.0f} prior deviations, so the fit may be far off. {cure}"
    )


def _maximum(logp: Callable[[float], float], scale: float) -> float | None:
    """Bracket the mode by doubling steps, and then refine it."""
    # Far from the data, a density may underflow on both sides.
    rises = (logp(scale * 2**k) - logp(-scale * 2**k) for k in range(50))
    step = math.copysign(scale, next(filter(None, rises), -1.0))
    before, best, height = -step, 0.0, logp(0.0)
    for _ in range(50):
        beyond = best + step
        if (next_height := logp(beyond)) < height - 1:
            bounds, options = sorted([before, beyond]), {"xatol": 0.01 * scale}
            return optimize.minimize_scalar(lambda x: -logp(x), bounds=bounds, options=options).x
        if next_height > height:
            before, best, height = best, beyond, next_height
        step *= 2
    return None
