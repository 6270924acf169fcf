"""Moves along the ridge between a block's level and the variables that other steps sample.

An intercept, a cutpoint, the mean of random effects or the slope of an uncentred column raises a
predictor's level just as a forest does, and alternating steps crawl along that ridge. These moves
push both at once, in a direction that they learn during tuning. They keep volume, so the joint
density alone decides, whatever form the predictor has.
"""

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable, ancestors

from pymc_cloglog._pymc.graphs import is_pymc_bart
from pymc_cloglog.forests.ops import is_forest
from pymc_cloglog.sampling.analysis import ModelAnalysis, Sampled
from pymc_cloglog.sampling.blocks import Block, Point
from pymc_cloglog.sampling.graphs import Factors, Graphs, value_names
from pymc_cloglog.sampling.moves import ONCE_A_DRAW, Move, Reads, State
from pymc_cloglog.sampling.moves.tools import RidgeTuning

# Which variables may share a ridge with a block's level. The moves are in `level_shift`.


class LevelShiftPlan(NamedTuple):
    block: str
    names: list[str]
    offsets: dict[Hashable, float]  # the keys of the offsets that make up the level, and their sign


class JointShiftPlan(NamedTuple):
    blocks: list[str]  # the last is the forest that the move is for
    names: list[str]


def can_push(rv: Variable) -> bool:
    """Not the forests of pymc-bart, whose values are only a view of state kept elsewhere."""
    return rv.dtype.startswith("float") and not (is_forest(rv) or is_pymc_bart(rv))


class ShiftPlanner:
    """Plans for a step that samples ``blocks``, and with them all the variables in ``owned``."""

    def __init__(
        self, analysis: ModelAnalysis, factors: Factors, blocks: list[Sampled], owned: set[Variable]
    ) -> None:
        self.analysis, self.factors, self.blocks, self.owned = analysis, factors, blocks, owned
        # Even a remote ancestor can change a block's prior, through the bounds of a transform.
        self.behind = set(ancestors([x for rv in owned for x in rv.owner.inputs]))
        free = [rv for rv in analysis.model.free_RVs if rv not in owned | self.behind]
        self.others = list(filter(can_push, free))

    def logp(self) -> Variable:
        """The density of everything but the step's own variables."""
        return self.factors.total([f for f in self.factors.logps if f not in self.owned])

    def level_shifts(
        self, groups: dict[tuple[str, str], list[str]], moving: Collection[Hashable]
    ) -> Iterator[LevelShiftPlan]:
        """One for each level that a conjugate block shares with other steps' variables."""
        terms = {y.name: term for y, term in self.analysis.terms.items()}
        uses = {b.name: [(u.likelihood.name, u.slot, u.sign) for u in b.uses] for b in self.blocks}
        uses |= {names[0]: [(y, slot, 1.0)] for (y, slot), names in groups.items()}
        seen = set()
        for block, places in uses.items():
            offsets: dict[Hashable, float] = {}
            expressions = []
            for y, used, sign in places:
                for name in terms[y].level_with(used):
                    if ("offset", y, name) in moving:
                        offsets["offset", y, name] = sign / len(places)
                        expressions.append(terms[y].slots[name].expression)
            if (pushed := self._feeding(expressions)) and frozenset(offsets) not in seen:
                seen.add(frozenset(offsets))
                yield LevelShiftPlan(block, pushed, offsets)

    def joint_shifts(self) -> Iterator[JointShiftPlan]:
        """One for each forest whose level may trade against something in no known way."""
        for forest in self.blocks:
            if not is_forest(forest.rv) or forest.rv in self.behind:
                continue
            if forest.path.name == "conjugate":  # Such as the shape of a gamma likelihood.
                terms = [self.analysis.terms[use.likelihood] for use in forest.uses]
                slots = [slot for term in terms for slot in term.slots.values()]
                if names := self._feeding([s.expression for s in slots if not s.accepts]):
                    yield JointShiftPlan([forest.name], names)
                continue
            children = self.analysis.children(forest.rv)
            near = {*children, *(rv for child in children for rv in self.analysis.parents[child])}
            movable = (near - self.behind) - {forest.rv}
            blocks = [b.name for b in self.blocks if b.rv in movable and b.kind != "gamma"]
            names = self._feeding(children)
            if blocks or names:
                yield JointShiftPlan([*blocks, forest.name], names)

    def _feeding(self, expressions: list[Variable]) -> list[str]:
        """With the variables behind their priors: a mean must follow its random effects."""
        data = set(self.analysis.model.observed_RVs) - set(expressions)
        feeding = set(ancestors(expressions, blockers=data))
        return value_names(self.analysis.model, [rv for rv in self.others if rv in feeding])


# Moves along the ridge between a block's level and the variables that other steps sample.

# A correlation with the level that tuning would seldom see by chance.
_CLEAR_CORRELATION = 0.3
# In a longer variable, the small errors of its entries' slopes add up, and stop the move.
_MOST_ENTRIES = 50


@dataclass
class _RidgeMove(Move):
    blocks: list[Block]  # the last is the one whose level the move is for
    names: list[str]  # of the other steps' variables
    logp: Graphs  # of the model, but for the blocks' own priors

    reads = Reads.MODEL
    changes_offsets = True
    period = ONCE_A_DRAW
    tries = 3

    def move(self, rng: np.random.Generator, state: State) -> None:
        tuning = state.tuning(f"{type(self).__name__} of {self.blocks[-1].name}", RidgeTuning)
        if state.tune:
            entries = [state.point[name].ravel() for name in self.names]
            tuning.observe(np.concatenate([*entries, self._levels(state.synced())]))
        if (direction := self._direction(tuning, state.point)) is None:
            return
        logp = float(self.logp(state.synced())[0])
        for _ in range(self.tries):
            new_logp = self._try(rng, state, rng.standard_normal() * direction, logp, tuning)
            logp = logp if new_logp is None else new_logp
            if state.tune:
                tuning.adapt(new_logp is not None)

    def _try(
        self,
        rng: np.random.Generator,
        state: State,
        push: np.ndarray,
        logp: float,
        tuning: RidgeTuning,
    ) -> float | None:
        """Return the new log density if the push is accepted."""
        point = state.synced()
        pushed = _pushed(point, self.names, push)
        shifts = self._shifts(point, pushed, push)
        if not abs(shifts[-1]) < 1e6 * np.sqrt(tuning.variance[-1]):
            return None
        prior_gain = 0.0
        for block, shift in zip(self.blocks, shifts, strict=True):
            prior = block.shift_logp()
            prior_gain += prior(shift) - prior(0.0)
            block.shift(shift)
            block.store(pushed)
        new_logp = float(self.logp(pushed)[0])
        if rng.standard_exponential() > logp - new_logp - prior_gain:
            point.update(pushed)
            return new_logp
        for block, shift in zip(self.blocks, shifts, strict=True):
            block.shift(-shift)
        return None

    def _levels(self, point: Point) -> Sequence[float]:
        raise NotImplementedError

    def _direction(self, tuning: RidgeTuning, point: Point) -> np.ndarray | None:
        if (direction := tuning.direction) is None:
            return None
        for entries in self._entries(point):
            if len(entries) > _MOST_ENTRIES:  # such as random effects, which mostly move alike
                alike = entries[abs(tuning.correlation_beyond_median(entries)) < _CLEAR_CORRELATION]
                direction[alike] = direction[alike].sum() / max(len(alike), 1)
        return direction

    def _entries(self, point: Point) -> list[np.ndarray]:
        """The places in a direction of each variable, and then of each block's level."""
        sizes = [point[name].size for name in self.names] + [1] * len(self.blocks)
        return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])

    def _shifts(self, point: Point, pushed: Point, push: np.ndarray) -> Sequence[float]:
        raise NotImplementedError


@dataclass
class LevelShift(_RidgeMove):
    """Push variables that are added to a conjugate block, and lower it by as much as they rose."""

    level: Callable[[Point], float]  # that those variables give the predictor

    def _levels(self, point: Point) -> Sequence[float]:
        return [self.level(point)]

    def _shifts(self, point: Point, pushed: Point, push: np.ndarray) -> Sequence[float]:
        return [self.level(point) - self.level(pushed)]


class JointShift(_RidgeMove):
    """Raise a forest, and move variables and other blocks' levels by their regression on its level.

    This needs no knowledge of how they meet in the likelihood.
    """

    tries = 6  # Often no other move changes the level, and these cost little beside the sweeps.

    def _levels(self, point: Point) -> Sequence[float]:
        return [np.mean(block.values) for block in self.blocks]

    def _direction(self, tuning: RidgeTuning, point: Point) -> np.ndarray | None:
        if (direction := super()._direction(tuning, point)) is None:
            return None
        # Many of these are unrelated to the level, so unclear entries move together, or stay.
        unclear = abs(tuning.correlation) < _CLEAR_CORRELATION
        for entries in self._entries(point):
            entries = entries[unclear[entries]]
            direction[entries] = direction[entries].mean() if len(entries) > 1 else 0.0
        return direction if direction[:-1].any() else None

    def _shifts(self, point: Point, pushed: Point, push: np.ndarray) -> Sequence[float]:
        return list(push[-len(self.blocks) :])


def _pushed(point: Point, names: list[str], push: np.ndarray) -> Point:
    pushed, start = dict(point), 0
    for name in names:
        value = point[name]
        part = push[start : start + value.size].reshape(value.shape)
        pushed[name], start = np.asarray(value + part, value.dtype), start + value.size
    return pushed
