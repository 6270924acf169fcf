"""One chain of the Gibbs sampler: a plan, bound to the model's present data."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_cloglog.sampling.blocks import (
    Block,
    BoundTerm,
    ForestBlock,
    LogGammaBlock,
    Placement,
    Point,
    SlotSum,
)
from pymc_cloglog.sampling.graphs import Graphs
from pymc_cloglog.sampling.moves import Augmentation, ConjugateUpdate, Move, State
from pymc_cloglog.sampling.moves.free_level import FreeLevel, start_at_level
from pymc_cloglog.sampling.moves.general import GeneralMove
from pymc_cloglog.sampling.moves.level_shift import JointShift, LevelShift, LevelShiftPlan
from pymc_cloglog.sampling.moves.ridges import find_ridges
from pymc_cloglog.sampling.moves.scales import ScaleUpdate
from pymc_cloglog.sampling.moves.stretch import find_stretches
from pymc_cloglog.sampling.plan import BlockPlan, Plan

# The sweeps that a forest may take on one draw of the latent variables and the other blocks.
_LONGEST_RUN = 5
# With several forests, a stand-in costs too much to serve only one sweep.
_GENERAL_RUN = 3
# A move that sweeps every block leaves only the ridges to the other moves.
_OWN_RUN = 9
# Each looks through the conjugate blocks, forests first, for the places where its move applies.
MOVE_FACTORIES: list[Callable[[Sequence[Block]], Iterator[Move]]] = [find_stretches, find_ridges]


class Chain:
    """Holds only what can be derived from a point and the data, so it is never saved."""

    def __init__(self, plan: Plan, point: Point) -> None:
        self.plan = plan
        self.fixed = _evaluate(plan.each_chain, point)
        self.likelihoods = {name: self._likelihood(name) for name in plan.terms}
        self.blocks = {block.name: self._block(block, point) for block in plan.blocks}
        self.blocks |= {block.name: block for block in self._extension_blocks()}
        self.forests = [block for block in self.blocks.values() if isinstance(block, ForestBlock)]
        self.extensions = [
            (extension, self.likelihoods[name])
            for name, extension in plan.extensions.items()
            if name in self.likelihoods
        ]
        self.fewest_sweeps = max((each.fewest_sweeps for each, _ in self.extensions), default=0)
        self.general = [
            GeneralMove(forest, plan.densities[forest.name], self.forests, plan.scales[forest.name])
            for forest in self.forests
            if forest.name in plan.densities
        ]
        self.moves = sorted(self._moves(), key=lambda move: move.reads)
        self._check_shapes(
            self.fixed | _evaluate(plan.each_draw, self._load(point, {}, False).point)
        )

    def draw(
        self,
        rng: np.random.Generator,
        point: Point,
        sweeps: int,
        tunings: dict[str, Any],
        tune: bool,
    ) -> Point:
        # Latent variables live only between load and store, so other steps see the exact marginal.
        state = self._load(point, tunings, tune)
        self._refresh(state)
        rounds = math.ceil(sweeps / self._longest_run(sweeps))
        for state.round in range(rounds):
            state.run = (sweeps + state.round) // rounds
            for forest in self.forests:
                forest.run = state.run
            self._round(rng, state)
        moved = self._store(rng, state)
        return {name: moved[name] for name in point}

    def watched(self) -> list[np.ndarray]:
        """Values by row, by which tuning judges the mixing."""
        own = [values for each, y in self.extensions for values in each.watched(y)]
        return own or [forest.values for forest in self.forests]

    def _round(self, rng: np.random.Generator, state: State) -> None:
        stale = False
        for move in self.moves:
            if state.round % move.period:
                continue
            if stale:
                self._refresh(state)
            move.move(rng, state)
            stale = move.changes_offsets

    def _moves(self) -> Iterator[Move]:
        """Among moves that read the same density, this is also their order."""
        plan, blocks = self.plan, self.blocks
        for shift in plan.level_shifts:
            level = partial(self._level, shift)
            yield LevelShift([blocks[shift.block]], shift.names, plan.logp, level)
        for shifted, names in plan.joint_shifts:
            yield JointShift([blocks[name] for name in shifted], names, plan.logp)
        yield from self.general
        conjugate = [block for name, block in blocks.items() if name not in plan.densities]
        own = list(self._extension_moves())
        left = [block for block in conjugate if not any(block in move.updates for move in own)]
        if left or not own:
            yield Augmentation(list(self.likelihoods.values()))
        yield from own
        # Forests go last: a baseline finds the level in one draw, where trees would absorb it.
        yield from map(ConjugateUpdate, reversed(left))
        forests = {forest.name: forest for forest in self.forests}
        for name, graphs in plan.sigma_priors.items():
            yield ScaleUpdate(name, [forests[key] for key in graphs.keys[1:]], graphs)
        yield from (move for factory in MOVE_FACTORIES for move in factory(conjugate))
        yield from (FreeLevel(forests[name], prior) for name, prior in plan.levels.items())

    def _extension_moves(self) -> Iterator[Move]:
        for extension, likelihood in self.extensions:
            keys = {slot: ("offset", likelihood.name, slot) for slot in likelihood.current}
            offsets = {slot: self.fixed[key] for slot, key in keys.items() if key in self.fixed}
            yield from extension.moves(likelihood, offsets)

    def _longest_run(self, sweeps: int) -> int:
        """A second forest, a sampled sigma or slow latent variables need a turn at every sweep."""
        if self.plan.sigma_priors:
            return 1
        if any(len(move.updates) == len(self.blocks) for move in self.moves):
            return _OWN_RUN
        if self.fewest_sweeps:
            return 1
        if self.general:
            return sweeps if len(self.blocks) == 1 else _GENERAL_RUN
        kinds = [forest.kind for forest in self.forests]
        if len(kinds) != 1 or any(kinds[0] in t.mixes_slowly for t in self.plan.terms.values()):
            return 1
        return _LONGEST_RUN

    def _load(self, point: Point, tunings: dict[str, Any], tune: bool) -> State:
        state = State(dict(point), list(self.blocks.values()), tune, tunings)
        for extension in self.plan.extensions.values():
            extension.load(state.point)
        for block in self.blocks.values():
            block.load(state.point)
        for forest in self.forests:
            if forest.name in self.plan.levels and not forest.sampler.header.offset:
                start_at_level(forest, self.plan.levels[forest.name])
            forest.store(state.point)
        return state

    def _refresh(self, state: State) -> None:
        """Compute the blocks' priors and the predictors' offsets from the other variables."""
        for forest in self.forests:
            forest.store(state.point)
        known = self.fixed | self.plan.each_draw(state.point)
        for name, block in self.blocks.items():
            block.set_prior(*(known[key] for i in (0, 1) if (key := ("prior", name, i)) in known))
        for name, _, current in self.likelihoods.values():
            for slot, predictor in current.items():
                offset = known.get(("offset", name, slot), predictor.offset)
                predictor.offset = np.asarray(offset, order="F")  # As a forest's stages lie.

    def _store(self, rng: np.random.Generator, state: State) -> Point:
        point = state.synced()
        for forest in self.forests:
            point[forest.name] = forest.sampler.table(rng)
        for extension in self.plan.extensions.values():
            extension.store(rng, point)
        return point

    def _likelihood(self, name: str) -> BoundTerm:
        term = copy.copy(self.plan.terms[name])
        try:
            term.prepare(**{key: self.fixed["data", name, key] for key in term.data})
        except ValueError as error:
            raise ValueError(f"In the data of {name!r}: {error}") from None
        return BoundTerm(name, term, {slot: SlotSum() for slot in term.slots})

    def _block(self, plan: BlockPlan, point: Point) -> Block:
        block: Block
        if plan.spec:
            block = ForestBlock(plan.name, plan.kind, plan.spec, self.fixed["X", plan.name])
        else:
            block = LogGammaBlock(plan.name, plan.kind, point[plan.name].shape)
        for name, slot, sign in plan.uses:
            Placement(
                block, self.likelihoods[name], slot, sign, self.fixed["index", plan.name, name]
            )
        return block

    def _extension_blocks(self) -> Iterator[Block]:
        for (name, slot), names in self.plan.groups.items():
            likelihood = self.likelihoods[name]
            block = self.plan.extensions[name].block(slot, names, likelihood)
            Placement(block, likelihood, slot, 1.0, np.arange(block.shape[0]))
            yield block

    def _level(self, plan: LevelShiftPlan, point: Point) -> float:
        offsets = self.plan.each_draw(point)
        return sum(sign * _finite_mean(offsets[key]) for key, sign in plan.offsets.items())

    def _check_shapes(self, known: dict[Any, np.ndarray]) -> None:
        for name, term, _ in self.likelihoods.values():
            for slot in term.slots:
                if (offset := known.get(("offset", name, slot))) is None:
                    continue
                wanted, stretches = term.shape(slot), term.slots[slot].expression.broadcastable
                axes = zip(offset.shape[::-1], wanted[::-1], stretches[::-1], strict=False)
                if offset.ndim > len(wanted) or any(n != m and not free for n, m, free in axes):
                    raise ValueError(
                        f"The {slot} of {name!r} has shape {offset.shape}, but its observed data "
                        f"need {wanted}. Give the covariates and the outcome the same rows."
                    )


def _evaluate(graphs: Graphs, point: Point) -> dict[Any, np.ndarray]:
    try:
        return graphs(point)
    except (ValueError, IndexError, AssertionError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"The parts of a predictor do not have the same rows: {reason}") from error


def _finite_mean(offset: np.ndarray) -> float:
    """Rows without exposure have an offset of minus infinity, and say nothing of the level."""
    return float(offset.mean(where=offset != -np.inf))
