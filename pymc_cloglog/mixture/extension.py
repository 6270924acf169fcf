"""What a stick-breaking mixture adds to the Gibbs sampler."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pymc.logprob.transforms import LogTransform
from pytensor.compile.ops import ViewOp
from pytensor.graph import Variable
from pytensor.graph.basic import equal_computations
from pytensor.tensor.shape import SpecifyShape

from pymc_cloglog._pymc.graphs import sources
from pymc_cloglog.mixture import components
from pymc_cloglog.mixture.blocks import MeansBlock, ScalesBlock
from pymc_cloglog.mixture.move import MixtureSweeps, TwoStarts
from pymc_cloglog.mixture.stick_breaking import StickBreakingTerm
from pymc_cloglog.sampling.analysis import ModelAnalysis
from pymc_cloglog.sampling.blocks import Block, BoundTerm, LogGammaBlock, Point
from pymc_cloglog.sampling.extensions import Extension, register_extension
from pymc_cloglog.sampling.graphs import value_names
from pymc_cloglog.sampling.moves import Move

# By slot: the suffixes of the default variables that are updated together, and the transforms
# under which their block holds them.
_GROUPS = {
    "mu": {components.MU: type(None), components.MU_PRECISION: LogTransform},
    "sigma": {components.TAU: LogTransform, components.TAU_RATE: LogTransform},
}
# The last component's share of the rows is of concern above the first of these if no component is
# spare, and above the second if a few are. In between, the prior alone sends rows there.
_REAL_WEIGHT, _HEAVY_WEIGHT = 0.02, 0.25
# A spare component has less than this part of an even share. With so many, more would not help.
_SPARE, _MANY_SPARE = 0.1, 5


@register_extension(StickBreakingTerm)
class MixtureExtension(Extension):
    """Samples the default components, where the model still has them as they were built."""

    fewest_sweeps = 9

    def __init__(self, analysis: ModelAnalysis, likelihood: Variable) -> None:
        super().__init__(analysis, likelihood)
        self.name, self.shuffled = likelihood.name, []
        defaults = _Defaults(analysis, likelihood)
        if (order := defaults.free(components.ORDER)) is None:
            return
        self.shuffled = value_names(analysis.model, defaults.shuffled(order))
        self.indices, [self.order] = [order], value_names(analysis.model, [order])
        self.groups = {slot: group for slot in _GROUPS if (group := defaults.group(slot))}

    def watched(self, likelihood: BoundTerm) -> list[np.ndarray]:
        """The forests are not identified, but the density is."""
        assert isinstance(likelihood.term, StickBreakingTerm)
        return [likelihood.term.log_densities(likelihood.current)]

    def fixed_indices(self, point: Point) -> dict[Variable, np.ndarray]:
        return {rv: components.in_order(len(point[self.order])) for rv in self.indices}

    def prior(self, model: pm.Model, slot: str) -> Sequence[Variable]:
        scale = model[f"{self.name}_scale"]
        if slot == "mu":
            return model[f"{self.name}_center"] - model[f"{self.name}_loc_level"], scale
        return model[f"{self.name}_floor"], scale

    def block(self, slot: str, names: list[str], likelihood: BoundTerm) -> Block:
        values, hyper = names
        return (MeansBlock if slot == "mu" else ScalesBlock)(values, hyper, likelihood)

    def moves(self, likelihood: BoundTerm, offsets: Mapping[str, np.ndarray]) -> Iterator[Move]:
        slots = [likelihood.current[slot].links for slot in ("gamma", "mu", "sigma")]
        if [len(links) for links in slots] != [1, 1, 1]:
            return
        # The other moves need the sticks, means and scales to be blocks, with nothing added.
        link, offset = slots[0][0], offsets.get("gamma", np.ones(1))
        alone = link.block.links == [link] and link.is_whole
        if not alone or link.block.shape != offset.shape or offset.any():
            return
        match [links[0].block for links in slots]:
            case [LogGammaBlock() as sticks, MeansBlock() as means, ScalesBlock() as scales]:
                yield (sweeps := MixtureSweeps(sticks, means, scales))
                if sweeps.location and sweeps.shape:
                    yield TwoStarts(sweeps.location, likelihood)

    def concerns(self, likelihood: BoundTerm) -> Iterator[tuple[str, float]]:
        assert isinstance(likelihood.term, StickBreakingTerm)
        n = likelihood.term.stages + 1
        yield (
            f"The last component of {self.name!r} holds more than {_REAL_WEIGHT:.0%} of the rows, "
            f"so {n} components may be too few. Raise components=, or the stages of its forest.",
            crowding(np.bincount(likelihood.term.component, minlength=n)),
        )

    def load(self, point: Point) -> None:
        """Put the free variables in the order of the components."""
        for name in self.shuffled:
            point[name] = point[name][np.argsort(point[self.order][: len(point[name])])]
        if self.indices:
            point[self.order] = components.in_order(len(point[self.order]))

    def store(self, rng: np.random.Generator, point: Point) -> None:
        """Draw a new order from its prior, and shuffle the free variables to match."""
        if self.indices:
            point[self.order] = rng.standard_normal(len(point[self.order]))
        for name in self.shuffled:
            point[name] = point[name][np.argsort(np.argsort(point[self.order][: len(point[name])]))]


@dataclass
class _Defaults:
    """Finds a mixture's default variables by name, and checks each against the graph.

    ``pm.do`` and other transformations of a model keep the names and change the meaning.
    """

    analysis: ModelAnalysis
    mixture: Variable

    def named(self, suffix: str) -> Variable | None:
        return self.analysis.model.named_vars.get(f"{self.mixture.name}_{suffix}")

    def free(self, suffix: str) -> Variable | None:
        rv = self.named(suffix)
        return rv if rv in self.analysis.model.free_RVs else None

    def shuffled(self, order: Variable) -> list[Variable]:
        """The variables that are held in random order. Nothing may rely on that order."""
        found, ordered = [], set()
        for suffix, in_order in components.SHUFFLED.items():
            if (rv := self.named(suffix)) is None:
                continue
            ordered |= {self.named(in_order)} if self._is_intact(suffix, order) else set()
            if self.free(suffix) is None or self._is_read(rv, ordered):
                cure = f"{self.mixture.name}_{in_order}"
                raise ValueError(
                    f"{rv.name!r} is in a random order. Use, or fix, {cure!r} instead."
                )
            found.append(rv)
        if self._is_read(order, ordered) or self.analysis.model.rvs_to_transforms[order]:
            raise ValueError(f"{order.name!r} only shuffles the components. Leave it as it is.")
        return found

    def group(self, slot: str) -> list[Variable]:
        """The variables behind ``mu`` or ``sigma``, if they give the slot and nothing else."""
        analysis, group = self.analysis, []
        for suffix, transform in _GROUPS[slot].items():
            rv = self.free(suffix)
            if rv is None or not isinstance(analysis.model.rvs_to_transforms[rv], transform):
                return []
            group.append(rv)
        (values, hyper), slots = group, analysis.terms[self.mixture].slots
        others = sources(
            [slots[name].expression for name in slots if name != slot], analysis.random
        )
        alone = analysis.children(values) == [self.mixture] and values not in others
        is_slot = _plain(slots[slot].expression) is _plain(self.named(slot))
        return group if alone and is_slot and analysis.children(hyper) == [values] else []

    def _is_intact(self, suffix: str, order: Variable) -> bool:
        """Whether the variable in order is still just the shuffled one, unshuffled."""
        if (ordered := self.named(components.SHUFFLED[suffix])) is None:
            return False
        n, floor = order.type.shape[0], self.named("floor")
        expected = components.unshuffled(suffix, self.named(suffix), order, n, floor)
        return equal_computations([_plain(ordered)], [expected])

    def _is_read(self, rv: Variable, ordered: set[Variable | None]) -> bool:
        """Whether any factor depends on ``rv`` other than through the variables in order."""
        analysis = self.analysis
        inputs = [x for factor in analysis.children(rv) for x in analysis.inputs(factor)]
        return rv in sources(inputs, analysis.random | ordered | set(map(_plain, ordered)))


def _plain(variable: Variable) -> Variable:
    """Without the names, casts and statements of shape around it."""
    while variable.owner and (
        isinstance(variable.owner.op, ViewOp | SpecifyShape)
        or getattr(variable.owner.op, "scalar_op", None) == ps.convert_to_float64
    ):
        variable = variable.owner.inputs[0]
    return variable


def crowding(sizes: np.ndarray) -> float:
    """Above 1 if components of these sizes are too few."""
    spare = np.sum(sizes[:-1] < _SPARE * sizes.mean())
    if spare >= _MANY_SPARE:
        return 0.0
    return float(sizes[-1] / max(sizes.sum(), 1)) / (_HEAVY_WEIGHT if spare else _REAL_WEIGHT)
