"""One chain of the Gibbs sampler: a plan, bound to the model's present data."""

import copy
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from pymc_cloglog.families.conjugate import NormalTerm
from pymc_cloglog.mixture.blocks import (
    ComponentBlock,
    LabelSwaps,
    MeansBlock,
    ScalesBlock,
    shuffle,
    unshuffle,
)
from pymc_cloglog.mixture.marginal import MarginalMoves
from pymc_cloglog.mixture.stick_breaking import StickBreakingTerm
from pymc_cloglog.sampling.blocks import (
    Block,
    ForestBlock,
    Likelihood,
    Link,
    LogGammaBlock,
    Point,
    Predictor,
)
from pymc_cloglog.sampling.level_shift import LevelShift, LevelShiftTuning
from pymc_cloglog.sampling.plan import BlockPlan, Graphs, LevelShiftPlan, Plan
from pymc_cloglog.sampling.ridges import find_ridges
from pymc_cloglog.sampling.scales import ScaleUpdate

# The sweeps that a forest may take on one draw of the latent variables and the other blocks.
_LONGEST_RUN = 5
# Ridges, and a mixture's costlier moves, have a turn at one round in this many.
_THOROUGH_EVERY = 2


class Chain:
    """Holds only what can be derived from a point and the data, so it is never saved."""

    def __init__(self, plan: Plan, point: Point) -> None:
        self.plan = plan
        self.fixed = _evaluate(plan.each_chain, point)
        self.likelihoods = {name: self._likelihood(name) for name in plan.terms}
        self.blocks = {block.name: self._block(block, point) for block in plan.blocks}
        self.blocks |= {block.name: block for block in self._components()}
        self.forests = [block for block in self.blocks.values() if isinstance(block, ForestBlock)]
        mixtures = list(self._own_mixtures())
        self.swaps = [LabelSwaps(sticks, normals) for sticks, *normals in mixtures]
        self.marginals = [MarginalMoves(*blocks) for blocks in mixtures]
        self.ridges = list(find_ridges(list(self.blocks.values())))
        self.level_shifts = [self._level_shift(shear) for shear in plan.level_shifts]
        self.scales = [self._scale(name, graphs) for name, graphs in plan.scales.items()]
        self.has_mixture = any(isinstance(t, StickBreakingTerm) for t in plan.terms.values())
        self._run = _LONGEST_RUN if self._only_trees_are_slow() else 1
        self._check_shapes(self.fixed | _evaluate(plan.each_draw, point))

    def draw(
        self,
        rng: np.random.Generator,
        point: Point,
        sweeps: int,
        tunings: list[LevelShiftTuning],
        tune: bool,
    ) -> Point:
        # Latent variables live only between load and store, so other steps see the exact marginal.
        point = dict(point)
        self._load(point)
        rounds = math.ceil(sweeps / self._run)
        for done in range(rounds):
            for forest in self.forests:
                forest.run = (sweeps + done) // rounds
            self._round(rng, point, thorough=done % _THOROUGH_EVERY == 0)
        for shear, tuning in zip(self.level_shifts, tunings, strict=True):
            shear.move(rng, point, tuning, tune)
        self._store(rng, point)
        return point

    def _round(self, rng: np.random.Generator, point: Point, thorough: bool) -> None:
        for moves in self.marginals if thorough else ():
            moves.move(rng)
        for _, term, current in self.likelihoods.values():
            term.augment(rng, current)
        for swaps in self.swaps if thorough else ():
            swaps.move(rng)
        # Forests go last: a baseline finds the level in one draw, where trees would absorb it.
        for block in reversed(self.blocks.values()):
            block.update(rng)
        for scale in self.scales:
            scale.move(rng, point)
        for ridge in self.ridges if thorough else ():
            ridge.move(rng)

    def _only_trees_are_slow(self) -> bool:
        """Mixture components, a second forest and a sampled sigma need a turn at every sweep."""
        if len(self.forests) != 1 or self.scales or self.has_mixture:
            return False
        plain_errors = all(isinstance(term, NormalTerm) for term in self.plan.terms.values())
        return self.forests[0].kind != "normal" or plain_errors

    def _load(self, point: Point) -> None:
        for order, names in self.plan.shuffles.items():
            unshuffle(point, order, names)
        known = self.fixed | self.plan.each_draw(point)
        for name, block in self.blocks.items():
            block.load(point, *(known[key] for i in (0, 1) if (key := ("prior", name, i)) in known))
        for name, _, current in self.likelihoods.values():
            for slot, predictor in current.items():
                offset = known.get(("offset", name, slot), predictor.offset)
                predictor.offset = np.asarray(offset, order="F")  # As a forest's stages lie.

    def _store(self, rng: np.random.Generator, point: Point) -> None:
        for block in self.blocks.values():
            block.store(point)
        for forest in self.forests:
            point[forest.name] = forest.sampler.table(rng)
        for order, names in self.plan.shuffles.items():
            shuffle(rng, point, order, names)

    def _likelihood(self, name: str) -> Likelihood:
        term = copy.copy(self.plan.terms[name])
        try:
            term.prepare(**{key: self.fixed["data", name, key] for key in term.data})
        except ValueError as error:
            raise ValueError(f"In the data of {name!r}: {error}") from None
        return Likelihood(name, term, {slot: Predictor() for slot in term.slots})

    def _block(self, plan: BlockPlan, point: Point) -> Block:
        block: Block
        if plan.spec:
            block = ForestBlock(plan.name, plan.spec, self.fixed["X", plan.name])
        else:
            block = LogGammaBlock(plan.name, plan.kind, point[plan.name].shape)
        for name, slot, sign in plan.uses:
            Link(block, self.likelihoods[name], slot, sign, self.fixed["index", plan.name, name])
        return block

    def _components(self) -> Iterator[ComponentBlock]:
        for (name, slot), (values, hyper) in self.plan.groups.items():
            likelihood = self.likelihoods[name]
            block = (MeansBlock if slot == "mu" else ScalesBlock)(values, hyper, likelihood)
            Link(block, likelihood, slot, 1.0, np.arange(block.shape[0]))
            yield block

    def _own_mixtures(self) -> Iterator[tuple[LogGammaBlock, MeansBlock, ScalesBlock]]:
        """The sticks, means and scales of each mixture in which they are all conjugate blocks."""
        for name, _, current in self.likelihoods.values():
            slots = [current[slot].links for slot in ("gamma", "mu", "sigma") if slot in current]
            if [len(links) for links in slots] != [1, 1, 1]:
                continue
            link, offset = slots[0][0], self.fixed.get(("offset", name, "gamma"), np.ones(1))
            alone = link.block.links == [link] and link.is_whole
            if not alone or link.block.shape != offset.shape or offset.any():
                continue
            match [links[0].block for links in slots]:
                case [LogGammaBlock() as sticks, MeansBlock() as means, ScalesBlock() as scales]:
                    yield sticks, means, scales

    def _level_shift(self, plan: LevelShiftPlan) -> LevelShift:
        return LevelShift(
            self.blocks[plan.block], plan.names, partial(self._level, plan), self._logp
        )

    def _level(self, plan: LevelShiftPlan, point: Point) -> float:
        offsets = self.plan.each_draw(point)
        return sum(sign * _finite_mean(offsets[key]) for key, sign in plan.offsets.items())

    def _logp(self, point: Point) -> float:
        point = dict(point)
        for block in self.blocks.values():
            block.store(point)
        return float(self.plan.logp(point)[0])

    def _scale(self, name: str, graphs: Graphs) -> ScaleUpdate:
        forests = {forest.name: forest for forest in self.forests}
        return ScaleUpdate(
            name, [forests[key] for key in graphs.keys[1:]], lambda p: list(graphs(p).values())
        )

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
