"""The level of a forest that has no intercept beside it.

Trees would otherwise have to carry a level far from 0, against their prior, and the fit would
depend on the outcome's units. Such a forest gets an intercept of its own, which is the offset in
its table of trees, under a wide Cauchy prior about the constant that fits the data best.
"""

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pymc.initial_point import make_initial_point_expression
from pytensor.graph import Variable, ancestors
from scipy import optimize

from pymc_cloglog._graph.graphs import dist_params, interpret, sources
from pymc_cloglog._graph.linear import REARRANGING
from pymc_cloglog.families.protocol import family_of
from pymc_cloglog.forests.ops import is_forest, is_forest_values
from pymc_cloglog.sampling.analysis import ModelAnalysis, Sampled
from pymc_cloglog.sampling.blocks import ForestBlock, Point, values_key
from pymc_cloglog.sampling.density import Factors
from pymc_cloglog.sampling.graphs import Graphs, value_names
from pymc_cloglog.sampling.moves import Move, Reads, State
from pymc_cloglog.sampling.slice import slice_step

# The scale of the level's prior, in prior deviations of the forest.
_WIDTH = 10.0
# A forest whose sigma the user gave keeps the prior as written, unless the data put its level over
# this many deviations away, by this much in log density.
_FAR, _CLEARLY = 4.0, 10.0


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


def _may_need_level(analysis: ModelAnalysis, trees: Variable) -> bool:
    """Whether the user left the forest's level to the default, and gave it no intercept."""
    children = analysis.children(trees)
    if trees.owner.op.spec.mu_given:
        return False
    observed = [child for child in children if child in analysis.model.observed_RVs]
    if not observed or any(family_of(analysis.model, y).baseline for y in observed):
        return False
    return not _has_intercept(analysis, trees, children)


def _has_intercept(analysis: ModelAnalysis, trees: Variable, children: list[Variable]) -> bool:
    """Whether a free variable or an earlier forest is added to the forest, or scales its exp."""
    clients = defaultdict(list)
    for variable in ancestors(children):
        for source in variable.owner.inputs if variable.owner else ():
            clients[source].append(variable)
    earlier = analysis.forests[: analysis.forests.index(trees)]
    candidates = {rv for rv in analysis.model.free_RVs if rv in earlier or not is_forest(rv)}
    waiting, seen = [(values, False) for values in clients[trees]], set()
    while waiting:
        variable, exponentiated = entry = waiting.pop()
        if entry in seen or variable in analysis.random:
            continue
        seen.add(entry)
        for client in clients[variable]:
            op = getattr(client.owner.op, "scalar_op", None)
            joins = ps.Mul | ps.TrueDiv if exponentiated else ps.Add | ps.Sub
            others = [x for x in client.owner.inputs if x is not variable]
            if isinstance(op, joins) and any(_is_level(x, candidates) for x in others):
                return True
            waiting.append((client, exponentiated or isinstance(op, ps.Exp)))
    return False


def _is_level(term: Variable, candidates: set[Variable]) -> bool:
    """Whether a term is random and the same for all rows, or holds a variable as it stands."""
    if term in candidates:
        return True
    if term.owner is None:
        return False
    if all(term.type.broadcastable):
        return bool(candidates & sources([term], candidates))
    op = term.owner.op
    if isinstance(op, REARRANGING) or is_forest_values(term):
        return _is_level(term.owner.inputs[0], candidates)
    adds = isinstance(getattr(op, "scalar_op", None), ps.Add | ps.Sub | ps.Neg | ps.Cast)
    return adds and any(_is_level(x, candidates) for x in term.owner.inputs)


class _Candidate(NamedTuple):
    name: str
    scale: float
    learns_sigma: bool


def forest_sigmas(model: pm.Model, forests: Sequence[Sampled], point: Point) -> dict[str, float]:
    sigmas = model.replace_rvs_by_values([dist_params(forest.rv)[0] for forest in forests])
    graphs = Graphs({f.name: sigma for f, sigma in zip(forests, sigmas, strict=True)}, None)
    return {name: float(sigma) for name, sigma in graphs(point).items()}


def level_priors(
    analysis: ModelAnalysis, factors: Factors, forests: Sequence[Sampled]
) -> dict[str, LevelPrior]:
    """The prior of the level, for each forest that needs one.

    The other variables are held at the centres of their priors, and not where the chains start,
    since initial values must not change a posterior.
    """
    model, bare = analysis.model, [f for f in forests if _may_need_level(analysis, f.rv)]
    if not bare:
        return {}
    # The chain reports data that do not fit the model, and does so more clearly.
    with np.errstate(all="ignore"), contextlib.suppress(ValueError, IndexError, AssertionError):
        point = _support_point(model, forests)
        scales = forest_sigmas(model, bare, point)
        candidates = [
            _Candidate(f.name, scales[f.name], bool(f.rv.owner.op.spec.header.sigma)) for f in bare
        ]
        return _find_levels(factors, [c for c in candidates if 0 < c.scale < np.inf], point)
    return {}


def _support_point(model: pm.Model, forests: Sequence[Sampled]) -> Point:
    """With the forests' values."""
    starts = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies={},
        return_transformed=True,
    )
    point = dict(zip(value_names(model, model.free_RVs), interpret([], starts)(), strict=True))
    roots = model.replace_rvs_by_values([forest.root for forest in forests])
    values = {values_key(forest.name): root for forest, root in zip(forests, roots, strict=True)}
    return point | Graphs(values, None)(point)


def _find_levels(
    factors: Factors, candidates: Sequence[_Candidate], point: Point
) -> dict[str, LevelPrior]:
    read = {factor for forest in candidates for factor in factors.reading(forest.name)}
    chosen = [factor for factor in factors.logps if factor in read and not is_forest(factor)]
    logp = Graphs({0: factors.total(chosen)}, None)
    found: dict[str, LevelPrior] = {}
    # The best level of a forest for the spread depends on that of a forest for the mean.
    for forest in [*candidates] * min(len(candidates), 2):
        key = values_key(forest.name)

        def logp_at(level: float, key: str = key) -> float:
            value = float(logp(point | {key: np.full_like(point[key], level)})[0])
            return value if value > -1e300 else -1e300

        found.pop(forest.name, None)
        if (level := _best_level(logp_at, forest)) is not None:
            found[forest.name] = LevelPrior(level, _WIDTH * forest.scale)
        point[key] = np.full_like(point[key], level or 0.0)
    return found


def _best_level(logp: Callable[[float], float], forest: _Candidate) -> float | None:
    """None if the level is not needed, or if the data do not bound it on both sides."""
    edge = _FAR * forest.scale
    near = [logp(level) for level in (-edge, 0.0, edge)]
    if not forest.learns_sigma and near[1] > max(near[0], near[2]):
        return None
    level = _maximum(logp, forest.scale)
    if level is None or forest.learns_sigma:
        return level
    return level if abs(level) > edge and logp(level) > max(near) + _CLEARLY else None


def _maximum(logp: Callable[[float], float], scale: float) -> float | None:
    """Bracket the mode by doubling steps, and then refine it."""
    step = scale if logp(scale) > logp(-scale) else -scale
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
