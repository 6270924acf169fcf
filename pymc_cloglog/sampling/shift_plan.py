"""Which variables may share a ridge with a block's level. The moves are in `level_shift`."""

from collections.abc import Collection, Hashable, Iterator
from typing import NamedTuple

from pytensor.graph import Variable, ancestors

from pymc_cloglog._graph.graphs import is_pymc_bart
from pymc_cloglog.forests.ops import is_forest
from pymc_cloglog.sampling.analysis import ModelAnalysis, Sampled
from pymc_cloglog.sampling.density import Factors
from pymc_cloglog.sampling.graphs import value_names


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
