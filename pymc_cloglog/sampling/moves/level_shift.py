"""A move along the ridge between a block's level and the variables that other steps sample.

A block's *level* is what changes when one constant is added to all its values. An intercept, a
cutpoint, the mean of random effects or the slope of an uncentred column changes a predictor's
level just as a forest does. In ``pm.Normal("y", a + f)`` the data fix only ``a + mean(f)``, so NUTS
on ``a`` and Gibbs on ``f`` would each take tiny steps along that ridge.

`LevelShift` moves both at once, in a direction that it learns during tuning. The proposal is
symmetric and preserves volume, so the ratio of joint densities alone decides whether to accept it,
whatever form the predictor has. `ShiftPlanner` chooses the variables that take part.
"""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pymc.step_methods.state import DataClassState
from pytensor.graph import Variable, ancestors

from pymc_cloglog._pymc.graphs import is_pymc_bart
from pymc_cloglog.forests.ops import is_forest
from pymc_cloglog.sampling.analysis import ModelAnalysis, Sampled
from pymc_cloglog.sampling.blocks import Block, Point
from pymc_cloglog.sampling.graphs import Factors, Graphs, value_names
from pymc_cloglog.sampling.moves import ONCE_A_DRAW, Move, Reads, State, running_weight

_TARGET_ACCEPT = 0.4
# The proposals in one draw. Where the blocks' shifts are learned, often no other move changes the
# level, and more proposals cost little beside the sweeps.
_TRIES, _TRIES_WHEN_LEARNED = 3, 6
# Tuning would seldom see a correlation with the level as large as this by chance.
_CLEAR_CORRELATION = 0.3
# If a variable has more entries than this, the small errors in their learned slopes add up, and
# would stop the move. Most of its entries then share one slope.
_MOST_ENTRIES = 50


@dataclass(kw_only=True)
class RidgeTuning(DataClassState):
    """The running moments from which a `LevelShift` learns its direction, and its step size.

    Each array has shape (coordinates,). The last coordinate is the level, and ``covariance`` holds
    each coordinate's covariance with it.
    """

    n: int = 0
    mean: np.ndarray = field(default_factory=lambda: np.zeros(1))
    variance: np.ndarray = field(default_factory=lambda: np.zeros(1))
    covariance: np.ndarray = field(default_factory=lambda: np.zeros(1))
    log_step: float = 0.0

    def observe(self, coordinates: np.ndarray) -> None:
        weight, deviation = running_weight(self.n), coordinates - self.mean
        self.mean = self.mean + weight * deviation
        self.variance = (1 - weight) * (self.variance + weight * deviation**2)
        self.covariance = (1 - weight) * (self.covariance + weight * deviation * deviation[-1])
        self.n += 1

    def adapt(self, accepted: bool) -> None:
        self.log_step += 0.1 * (accepted - _TARGET_ACCEPT)

    def direction(self) -> np.ndarray:
        """Return each coordinate's expected change when the level rises by one step."""
        return np.exp(self.log_step) * self.covariance / np.sqrt(self.variance[-1])

    def correlation(self) -> np.ndarray:
        """Return each coordinate's correlation with the level."""
        return self.covariance / np.sqrt(np.maximum(self.variance * self.variance[-1], 1e-300))

    def residual_correlation(self, entries: np.ndarray) -> np.ndarray:
        """Return the correlation with the level that these entries have beyond their common slope.

        That is the correlation of ``entry - b * level``, where ``b`` is their median slope.
        """
        covariance, level_variance = self.covariance[entries], self.variance[-1]
        residual = covariance - np.median(covariance)
        variances = self.variance[entries] * level_variance - covariance**2 + residual**2
        return residual / np.sqrt(np.maximum(variances, 1e-300))


@dataclass
class LevelShift(Move):
    """Push other steps' variables along a learned direction, and shift some blocks to match.

    A direction has one coordinate for each entry of the variables, and then one for each block's
    level. With a scalar ``a``, a vector ``b`` and a forest ``f``, it is ``[a, b[0], b[1], f]``.
    If `added_level` is given, its value takes the place of the block's level.

    Attributes
    ----------
    blocks : list of Block
        The blocks to shift. Tuning regresses every coordinate on the level of the last.
    names : list of str
        The names in a point of the other steps' variables.
    logp : Graphs
        The model's log density without the blocks' own priors, under the key 0.
    added_level : callable or None
        If the variables are known to be added to a single conjugate block, this returns the mean
        of what they add at a point. The block then falls by exactly as much as that rises. If it
        is None, the blocks' shifts are learned too, which needs no knowledge of the likelihood.
    """

    blocks: list[Block]
    names: list[str]
    logp: Graphs
    added_level: Callable[[Point], float] | None

    reads = Reads.MODEL
    changes_offsets = True
    period = ONCE_A_DRAW

    def move(self, rng: np.random.Generator, state: State) -> None:
        # One forest may have a move of each kind.
        kind = "exact" if self.added_level else "learned"
        tuning = state.tuning(f"{kind} level shift of {self.blocks[-1].name}", RidgeTuning)
        if state.tune:
            tuning.observe(self._coordinates(state.synced()))
        direction = self._direction(tuning, state.point)
        if direction is None:
            return
        logp = float(self.logp(state.synced())[0])
        for _ in range(_TRIES if self.added_level else _TRIES_WHEN_LEARNED):
            new_logp = self._try(rng, state, rng.standard_normal() * direction, logp, tuning)
            logp = logp if new_logp is None else new_logp
            if state.tune:
                tuning.adapt(new_logp is not None)

    def _coordinates(self, point: Point) -> np.ndarray:
        entries = [point[name].ravel() for name in self.names]
        if self.added_level:
            return np.concatenate([*entries, [self.added_level(point)]])
        return np.concatenate([*entries, [np.mean(block.values) for block in self.blocks]])

    def _direction(self, tuning: RidgeTuning, point: Point) -> np.ndarray | None:
        """Return the learned direction with its noise smoothed away, or None if there is none."""
        if not tuning.variance[-1] > 0:
            return None
        direction = tuning.direction()
        # These are the positions in the direction of each variable, and of each block's level.
        sizes = [point[name].size for name in self.names] + [1] * len(self.blocks)
        positions = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        for entries in positions:
            if len(entries) > _MOST_ENTRIES:  # These are often random effects, which move alike.
                alike = entries[abs(tuning.residual_correlation(entries)) < _CLEAR_CORRELATION]
                direction[alike] = direction[alike].sum() / max(len(alike), 1)
        if self.added_level:
            return direction
        # Many of these variables are unrelated to the level. So a variable's entries that have no
        # clear correlation with it move together, and a lone such entry does not move.
        is_unclear = abs(tuning.correlation()) < _CLEAR_CORRELATION
        for entries in positions:
            unclear = entries[is_unclear[entries]]
            direction[unclear] = direction[unclear].mean() if len(unclear) > 1 else 0.0
        return direction if direction[:-1].any() else None

    def _try(
        self,
        rng: np.random.Generator,
        state: State,
        push: np.ndarray,
        logp: float,
        tuning: RidgeTuning,
    ) -> float | None:
        """Propose to move by ``push``. Return the new log density, or None if it is rejected."""
        point = state.synced()
        pushed = _pushed(point, self.names, push)
        if self.added_level:
            shifts = [self.added_level(point) - self.added_level(pushed)]
        else:
            shifts = list(push[-len(self.blocks) :])
        # A rejected shift is undone by subtraction, which a huge or NaN shift would not survive.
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


def _pushed(point: Point, names: list[str], push: np.ndarray) -> Point:
    """Return a copy of ``point``, with the first entries of ``push`` added to these variables."""
    pushed, start = dict(point), 0
    for name in names:
        value = point[name]
        part = push[start : start + value.size].reshape(value.shape)
        pushed[name] = np.asarray(value + part, value.dtype)
        start += value.size
    return pushed


def added_level(offsets: Graphs, weights: Mapping[Hashable, float], point: Point) -> float:
    """Return the weighted sum of the means of some offsets. ``weights`` is keyed like ``offsets``.

    A row without exposure has an offset of minus infinity, and is left out of the mean.
    """
    values = offsets(point)
    return sum(
        weight * float(values[key].mean(where=values[key] != -np.inf))
        for key, weight in weights.items()
    )


class LevelShiftPlan(NamedTuple):
    """The names from which a chain builds a `LevelShift`."""

    blocks: list[str]
    names: list[str]
    offsets: dict[Hashable, float]  # the weights for `added_level`; empty if shifts are learned


def can_push(rv: Variable) -> bool:
    """Return whether a move may change this variable by adding to its value in a point.

    It may not for pymc-bart's forests, whose values only reflect trees that are kept elsewhere.
    """
    return rv.dtype.startswith("float") and not (is_forest(rv) or is_pymc_bart(rv))


class ShiftPlanner:
    """Finds the variables of other steps that may share a ridge with a block's level.

    ``owned`` holds all the variables of this step: those of ``blocks``, and of the extensions.
    """

    def __init__(
        self, analysis: ModelAnalysis, factors: Factors, blocks: list[Sampled], owned: set[Variable]
    ) -> None:
        self.analysis, self.factors, self.blocks, self.owned = analysis, factors, blocks, owned
        # The move holds the parameters of the blocks' priors fixed, so it must not push anything
        # behind them. Even a remote ancestor can change a prior, through the bounds of a transform.
        self.behind_priors = set(ancestors([x for rv in owned for x in rv.owner.inputs]))
        free = [rv for rv in analysis.model.free_RVs if rv not in owned | self.behind_priors]
        self.pushable = list(filter(can_push, free))

    def logp(self) -> Variable:
        """Return the model's log density, without the priors of this step's variables."""
        return self.factors.total([f for f in self.factors.logps if f not in self.owned])

    def plans(
        self, groups: dict[tuple[str, str], list[str]], changing: Collection[Hashable]
    ) -> list[LevelShiftPlan]:
        """Plan the moves, given `Plan.groups` and the keys of `Plan.each_draw`."""
        return [*self._exact_shifts(groups, changing), *self._learned_shifts()]

    def _exact_shifts(
        self, groups: dict[tuple[str, str], list[str]], changing: Collection[Hashable]
    ) -> Iterator[LevelShiftPlan]:
        """Yield a plan for each conjugate block to which other steps' variables are added.

        Of several blocks that are added to the same offsets, only the first gets one.
        """
        terms = {y.name: term for y, term in self.analysis.terms.items()}
        uses = {b.name: [(u.likelihood.name, u.slot, u.sign) for u in b.uses] for b in self.blocks}
        uses |= {block: [(y, slot, 1.0)] for (y, slot), (block, *_) in groups.items()}
        seen = set()
        for block, places in uses.items():
            offsets: dict[Hashable, float] = {}
            expressions = []
            for y, used_slot, sign in places:
                for slot in terms[y].level_with(used_slot):
                    if ("offset", y, slot) in changing:
                        offsets["offset", y, slot] = sign / len(places)
                        expressions.append(terms[y].slots[slot].expression)
            names = self._pushable_behind(expressions)
            if names and frozenset(offsets) not in seen:
                seen.add(frozenset(offsets))
                yield LevelShiftPlan([block], names, offsets)

    def _learned_shifts(self) -> Iterator[LevelShiftPlan]:
        """Yield a plan for each forest whose level may trade with a variable in some other way."""
        for forest in self.blocks:
            if not is_forest(forest.rv) or forest.rv in self.behind_priors:
                continue
            if forest.path.name == "conjugate":
                # Only the slots that take no block are left, such as a gamma likelihood's shape.
                terms = [self.analysis.terms[use.likelihood] for use in forest.uses]
                slots = [slot for term in terms for slot in term.slots.values()]
                names = self._pushable_behind([s.expression for s in slots if not s.accepts])
                blocks = []
            else:
                # On the general path, anything in the same factors may trade with the forest.
                children = self.analysis.children(forest.rv)
                parents = {rv for child in children for rv in self.analysis.parents[child]}
                movable = {*children, *parents} - self.behind_priors - {forest.rv}
                blocks = [b.name for b in self.blocks if b.rv in movable and b.kind != "gamma"]
                names = self._pushable_behind(children)
            if blocks or names:
                yield LevelShiftPlan([*blocks, forest.name], names, {})

    def _pushable_behind(self, expressions: list[Variable]) -> list[str]:
        """Return the names of the pushable variables that ``expressions`` depend on.

        The search goes on through priors, because the mean of random effects must move with them.
        It stops at observed variables.
        """
        observed = set(self.analysis.model.observed_RVs) - set(expressions)
        behind = set(ancestors(expressions, blockers=observed))
        return value_names(self.analysis.model, [rv for rv in self.pushable if rv in behind])
