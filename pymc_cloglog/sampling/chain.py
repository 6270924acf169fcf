"""One chain of the Gibbs sampler.

`Chain.draw` and `Chain._moves` are the algorithm of docs/maths.md. The rest builds the blocks,
and keeps them in step with the variables that other step methods sample.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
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
from pymc_cloglog.sampling.moves import (
    ONCE_A_DRAW,
    Augmentation,
    ConjugateUpdate,
    Move,
    Reads,
    State,
)
from pymc_cloglog.sampling.moves.free_level import FreeIntercept, start_at_level
from pymc_cloglog.sampling.moves.general import GeneralMove
from pymc_cloglog.sampling.moves.level_shift import LevelShift, added_level
from pymc_cloglog.sampling.moves.ridges import LevelRidge, find_ridges
from pymc_cloglog.sampling.moves.scales import ScaleUpdate
from pymc_cloglog.sampling.moves.slopes import SlopeUpdate
from pymc_cloglog.sampling.moves.stretch import find_stretches
from pymc_cloglog.sampling.plan import BlockPlan, Plan

# Append a function to add a move of your own. It receives the conjugate blocks, forests first, and
# yields a move for each place where its move applies. See docs/extending.md.
MOVE_FACTORIES: list[Callable[[Sequence[Block]], Iterator[Move]]] = []

# A *run* is the sweeps that a forest takes in one round of moves. These are the longest runs:
# for conjugate forests that share no likelihood, which reuse one draw of the latent variables;
_LONE_FOREST_RUN = 5
# on the general path beside other blocks, where a surrogate costs too much to serve one sweep;
_GENERAL_PATH_RUN = 3
# and for an extension's move that sweeps every block, and so leaves little to the other moves.
_EXTENSION_RUN = 9


class Chain:
    """A `Plan`, bound to the data that the model holds at present.

    Everything here can be rebuilt from a point and the data, so a chain is never saved.

    Attributes
    ----------
    fixed : dict of ndarray
        The values that are the same at every draw, under the keys that `Plan` describes.
    likelihoods : dict of BoundTerm
        The conjugate likelihoods, by name.
    blocks : dict of Block
        The variables that this step samples, by name. The forests come first.
    forests : list of ForestBlock
    extensions : list of (Extension, BoundTerm)
        The extensions, each with the likelihood that it belongs to.
    fewest_sweeps : int
        The most that any extension asks for in `Extension.fewest_sweeps`, or 0.
    general : list of GeneralMove
        One move for each forest on the general path.
    moves : list of Move
        All the moves of one round, in order.
    """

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
        self.moves = list(self._moves())
        state = self._load(point, {}, tune=False)
        self._check_shapes(self.fixed | _evaluate(plan.each_draw, state.point))

    def draw(
        self,
        rng: np.random.Generator,
        point: Point,
        sweeps: int,
        tunings: dict[str, Any],
        tune: bool,
    ) -> Point:
        """Return the chain's next point, after ``sweeps`` passes over each forest's trees.

        The sweeps are shared among rounds, and each round runs the `moves` in order. Latent
        variables exist only within this call, so PyMC's other steps see the exact marginal
        likelihood. ``tunings`` and ``tune`` are described in `State`.
        """
        state = self._load(point, tunings, tune)
        self._refresh(state)
        for index, run in enumerate(self._runs(sweeps)):
            state.round, state.run = index, run
            for forest in self.forests:
                forest.run = run
            self._round(rng, state)
        moved = self._store(rng, state)
        return {name: moved[name] for name in point}

    def _moves(self) -> Iterator[Move]:
        """Yield the moves of one round, in the order in which they run.

        The latent variables are drawn in part 3. No earlier move reads them, so those moves are
        free to leave them out of date. A move from an extension or from `MOVE_FACTORIES` joins
        the part that its `Move.reads` names.
        """
        plan, blocks = self.plan, self.blocks
        forests = {forest.name: forest for forest in self.forests}
        conjugate = [block for name, block in blocks.items() if name not in plan.densities]
        extension_moves = list(self._extension_moves())
        from_extensions = _by_density(extension_moves)
        from_factories = _by_density(move for find in MOVE_FACTORIES for move in find(conjugate))

        # 1. Under the model's own log density, shift each level together with the variables of
        # other steps, and sweep the forests that are on the general path.
        for shift in plan.level_shifts:
            level = partial(added_level, plan.each_draw, shift.offsets) if shift.offsets else None
            yield LevelShift([blocks[name] for name in shift.blocks], shift.names, plan.logp, level)
        yield from self.general
        yield from from_extensions[Reads.MODEL] + from_factories[Reads.MODEL]

        # 2. With the latent variables summed out, stretch a forest together with its baseline.
        # A mixture runs its sweeps here, and draws its own latent variables as it goes.
        yield from from_extensions[Reads.PREDICTORS]
        yield from find_stretches(conjugate)
        yield from from_factories[Reads.PREDICTORS]

        # 3. Draw the latent variables, and then each conjugate block that no extension updates. If
        # extensions update them all, skip both. The forests go last, because a baseline can find
        # the predictor's level in one draw. Trees that went first would absorb that level.
        left = [b for b in conjugate if not any(b in move.updates for move in extension_moves)]
        sloped = [b for b in conjugate if isinstance(b, ForestBlock) and b.spec.linear]
        if left or not extension_moves:
            yield Augmentation(list(self.likelihoods.values()))
        elif sloped:
            yield Augmentation(list(self.likelihoods.values()), ONCE_A_DRAW)
        yield from from_extensions[Reads.LATENT]
        yield from map(SlopeUpdate, sloped)  # They go first, so that the trees absorb no trend.
        for block in reversed(left):
            yield ConjugateUpdate(block)
        yield from from_factories[Reads.LATENT]

        # 4. Under the priors alone, update the variables behind each forest's sigma, and move along
        # the ridges on which no predictor changes.
        yield from from_extensions[Reads.PRIOR]
        for name, graphs in plan.sigma_priors.items():
            _, *scaled = graphs.keys
            yield ScaleUpdate(name, [forests[key] for key in scaled], graphs)
        yield from find_ridges(conjugate)
        yield from from_factories[Reads.PRIOR]
        for name, prior in plan.levels.items():
            yield LevelRidge(FreeIntercept(forests[name], prior), forests[name], sign=-1.0)

    def _round(self, rng: np.random.Generator, state: State) -> None:
        """Run each move that is due, on up-to-date offsets and priors."""
        stale = False
        for move in self.moves:
            if state.round % move.period:
                continue
            if stale:
                self._refresh(state)
            move.move(rng, state)
            stale = move.changes_offsets

    def _runs(self, sweeps: int) -> list[int]:
        """Share the sweeps evenly among the fewest rounds: 13 in runs of up to 5 are [4, 4, 5]."""
        rounds = math.ceil(sweeps / self._longest_run(sweeps))
        return [(sweeps + index) // rounds for index in range(rounds)]

    def _longest_run(self, sweeps: int) -> int:
        """Return the most sweeps that a forest may take before the other moves get a turn.

        A variable behind a ``sigma`` always needs a turn after every sweep. So do a second forest
        in a likelihood, and latent variables that mix slowly, except in the cases at the top of
        this module, and under `Extension.longest_run`.
        """
        if self.plan.sigma_priors:
            return 1
        if any(len(move.updates) == len(self.blocks) for move in self.moves):
            return _EXTENSION_RUN
        if self.fewest_sweeps:
            return 1
        if self.general:
            return sweeps if len(self.blocks) == 1 else _GENERAL_PATH_RUN
        links = [link for forest in self.forests for link in forest.links]
        pairs = {(link.likelihood.name, link.block.name) for link in links}
        is_shared = len(pairs) > len({likelihood for likelihood, _ in pairs})
        is_slow = any(link.block.kind in link.likelihood.term.mixes_slowly for link in links)
        if is_shared or is_slow or not links:
            return max((extension.longest_run for extension, _ in self.extensions), default=1)
        return _LONE_FOREST_RUN

    def _load(self, point: Point, tunings: dict[str, Any], tune: bool) -> State:
        """Load the blocks, start new intercepts, and copy ``point`` with the forests' values."""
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
            keys = [("prior", name, 0), ("prior", name, 1)]
            block.set_prior(*(known[key] for key in keys if key in known))
        for name, _, current in self.likelihoods.values():
            for slot, predictor in current.items():
                offset = known.get(("offset", name, slot), predictor.offset)
                # A forest's (rows, stages) values are in Fortran order, so the offset follows suit.
                predictor.offset = np.asarray(offset, order="F")

    def _store(self, rng: np.random.Generator, state: State) -> Point:
        """Write the blocks back to the point, with each forest as its table of trees."""
        point = state.synced()
        for forest in self.forests:
            point[forest.name] = forest.save(rng)
        for extension in self.plan.extensions.values():
            extension.store(rng, point)
        return point

    def watched(self) -> list[np.ndarray]:
        """Return the arrays, by row or by a mixture's unit, on which `Schedule` judges mixing."""
        from_extensions = [
            values
            for extension, likelihood in self.extensions
            for values in extension.watched(likelihood)
        ]
        return from_extensions or [forest.values for forest in self.forests]

    def _likelihood(self, name: str) -> BoundTerm:
        """Give a copy of the likelihood's term its data, and an empty predictor for each slot."""
        term = copy.copy(self.plan.terms[name])
        try:
            term.prepare(**{key: self.fixed["data", name, key] for key in term.data})
        except ValueError as error:
            raise ValueError(f"In the data of {name!r}: {error}") from None
        return BoundTerm(name, term, {slot: SlotSum() for slot in term.slots})

    def _block(self, plan: BlockPlan, point: Point) -> Block:
        """Build a block, and add it to each predictor that uses it."""
        block: Block
        if plan.spec:
            block = ForestBlock(plan.name, plan.kind, plan.spec, self.fixed["X", plan.name])
        else:
            block = LogGammaBlock(plan.name, plan.kind, point[plan.name].shape)
        for name, slot, sign in plan.uses:
            index = self.fixed["index", plan.name, name]
            Placement(block, self.likelihoods[name], slot, sign, index)
        return block

    def _extension_blocks(self) -> Iterator[Block]:
        for (name, slot), names in self.plan.groups.items():
            likelihood = self.likelihoods[name]
            block = self.plan.extensions[name].block(slot, names, likelihood)
            Placement(block, likelihood, slot, 1.0, np.arange(block.shape[0]))
            yield block

    def _extension_moves(self) -> Iterator[Move]:
        for extension, likelihood in self.extensions:
            keys = {slot: ("offset", likelihood.name, slot) for slot in likelihood.current}
            offsets = {slot: self.fixed[key] for slot, key in keys.items() if key in self.fixed}
            yield from extension.moves(likelihood, offsets)

    def _check_shapes(self, known: dict[Any, np.ndarray]) -> None:
        """Raise if an offset in ``known`` does not broadcast to its likelihood's data."""
        for name, term, _ in self.likelihoods.values():
            for slot in term.slots:
                offset = known.get(("offset", name, slot))
                if offset is None:
                    continue
                wanted, broadcastable = term.shape(slot), term.slots[slot].expression.broadcastable
                axes = zip(offset.shape[::-1], wanted[::-1], broadcastable[::-1], strict=False)
                if offset.ndim > len(wanted) or any(n != m and not free for n, m, free in axes):
                    raise ValueError(
                        f"The {slot} of {name!r} has shape {offset.shape}, but its observed data "
                        f"need {wanted}. Give the covariates and the outcome the same rows."
                    )


def _by_density(moves: Iterable[Move]) -> dict[Reads, list[Move]]:
    groups: dict[Reads, list[Move]] = {reads: [] for reads in Reads}
    for move in moves:
        groups[move.reads].append(move)
    return groups


def _evaluate(graphs: Graphs, point: Point) -> dict[Any, np.ndarray]:
    """Evaluate graphs for the first time, when a failure most likely means mismatched data."""
    try:
        return graphs(point)
    except (ValueError, IndexError, AssertionError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"The parts of a predictor do not have the same rows: {reason}") from error
