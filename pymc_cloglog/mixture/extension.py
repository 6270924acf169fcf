"""Attach a stick-breaking mixture's own blocks and moves to the Gibbs sampler.

The extension also shuffles the components after each draw, for the reason given in `priors`, and
warns if there are too few of them.
"""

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
from pymc_cloglog.mixture import priors
from pymc_cloglog.mixture.blocks import MeansBlock, ScalesBlock
from pymc_cloglog.mixture.location import TwoStarts
from pymc_cloglog.mixture.moves import MixtureSweeps
from pymc_cloglog.mixture.stick_breaking import StickBreakingTerm
from pymc_cloglog.sampling.analysis import ModelAnalysis
from pymc_cloglog.sampling.blocks import Block, BoundTerm, LogGammaBlock, Point
from pymc_cloglog.sampling.extensions import Extension, register_extension
from pymc_cloglog.sampling.graphs import value_names
from pymc_cloglog.sampling.moves import Move

# For each slot, the suffixes of the two default variables that its block updates. Each maps to the
# type of transform that the block expects PyMC to have given it.
_GROUPS = {
    "mu": {priors.MU: type(None), priors.MU_PRECISION: LogTransform},
    "sigma": {priors.TAU: LogTransform, priors.TAU_RATE: LogTransform},
}
# The limits of `crowding`, which explains them.
_LIMIT_WITHOUT_SPARES, _LIMIT_WITH_SPARES = 0.02, 0.25
_SPARE_SIZE, _MANY_SPARES = 0.1, 5


@register_extension(StickBreakingTerm)
class MixtureExtension(Extension):
    """Sample a mixture's default variables, wherever the model still has them as they were built.

    Attributes
    ----------
    shuffled : list of str
        The keys, in a point, of the variables that hold the components in a random order.
    order : str
        The key of ``{name}_order``. It is set only if that is a free variable.
    """

    fewest_sweeps = 18  # See "Why these defaults" in docs/performance.md.

    def __init__(self, analysis: ModelAnalysis, likelihood: Variable) -> None:
        super().__init__(analysis, likelihood)
        self.name, self.shuffled = likelihood.name, []
        defaults = _Defaults(analysis, likelihood)
        if (order := defaults.free(priors.ORDER)) is None:
            return
        self.shuffled = value_names(analysis.model, defaults.shuffled(order))
        self.indices = [order]
        [self.order] = value_names(analysis.model, [order])
        self.groups = {slot: group for slot in _GROUPS if (group := defaults.group(slot))}

    def watched(self, likelihood: BoundTerm) -> list[np.ndarray]:
        """Have tuning judge the density at each unit, since the forests are not identified."""
        assert isinstance(likelihood.term, StickBreakingTerm)
        return [likelihood.term.log_densities(likelihood.current)]

    def fixed_indices(self, point: Point) -> dict[Variable, np.ndarray]:
        return {rv: priors.in_order(len(point[self.order])) for rv in self.indices}

    def prior(self, model: pm.Model, slot: str) -> Sequence[Variable]:
        """Return ``(center, scale)`` for the means, or ``(floor, scale)`` for the scales."""
        scale = model[f"{self.name}_scale"]
        if slot == "mu":
            return model[f"{self.name}_center"] - model[f"{self.name}_loc_level"], scale
        return model[f"{self.name}_floor"], scale

    def block(self, slot: str, names: list[str], likelihood: BoundTerm) -> Block:
        values, hyper = names
        return (MeansBlock if slot == "mu" else ScalesBlock)(values, hyper, likelihood)

    def moves(self, likelihood: BoundTerm, offsets: Mapping[str, np.ndarray]) -> Iterator[Move]:
        """Yield the mixture's moves, if ``gamma`` is one block and ``mu`` and ``sigma`` default."""
        links = [likelihood.current[slot].links for slot in ("gamma", "mu", "sigma")]
        if any(len(in_slot) != 1 for in_slot in links):
            return
        # The moves reorder the sticks, so gamma must be the whole of a block that nothing else
        # uses, with nothing added to it. An offset that can change is absent from `offsets`.
        [link], [mu_link], [sigma_link] = links
        offset = offsets.get("gamma")
        if link.block.links != [link] or not link.is_whole:
            return
        if offset is None or offset.shape != link.block.shape or offset.any():
            return
        match [link.block, mu_link.block, sigma_link.block]:
            case [LogGammaBlock() as sticks, MeansBlock() as means, ScalesBlock() as scales]:
                sweeps = MixtureSweeps(sticks, means, scales)
                yield sweeps
                if sweeps.location and sweeps.shape:
                    yield TwoStarts(sweeps.location, likelihood)

    def concerns(self, likelihood: BoundTerm) -> Iterator[tuple[str, float]]:
        assert isinstance(likelihood.term, StickBreakingTerm)
        n = likelihood.term.stages + 1
        yield (
            f"The last component of {self.name!r} holds more than {_LIMIT_WITHOUT_SPARES:.0%} of "
            f"the rows, so {n} components may be too few. Raise components=, or the stages of its "
            "forest.",
            crowding(np.bincount(likelihood.term.allocation, minlength=n)),
        )

    def load(self, point: Point) -> None:
        """Put the free variables in the order of the components."""
        for name in self.shuffled:
            point[name] = point[name][np.argsort(point[self.order][: len(point[name])])]
        if self.indices:
            point[self.order] = priors.in_order(len(point[self.order]))

    def store(self, rng: np.random.Generator, point: Point) -> None:
        """Draw a new order from its prior, and shuffle the free variables to match."""
        if self.indices:
            point[self.order] = rng.standard_normal(len(point[self.order]))
        for name in self.shuffled:
            ranks = np.argsort(np.argsort(point[self.order][: len(point[name])]))
            point[name] = point[name][ranks]


@dataclass
class _Defaults:
    """Find a mixture's default variables by name, and check each against the graph.

    A name alone is not enough, because ``pm.do`` and other transformations of a model keep the
    names while changing what they mean.
    """

    analysis: ModelAnalysis
    mixture: Variable

    def named(self, suffix: str) -> Variable | None:
        return self.analysis.model.named_vars.get(f"{self.mixture.name}_{suffix}")

    def free(self, suffix: str) -> Variable | None:
        rv = self.named(suffix)
        return rv if rv in self.analysis.model.free_RVs else None

    def shuffled(self, order: Variable) -> list[Variable]:
        """Return the free variables that hold the components in a random order.

        Raise if the user has fixed one of them, if the model reads one of them or ``order``
        directly, or if ``order`` has a transform. Shuffling would then change the model.
        """
        shuffled, ordered = [], set()
        for suffix, in_order in priors.SHUFFLED.items():
            if (rv := self.named(suffix)) is None:
                continue
            if self._is_intact(suffix, order):
                ordered.add(self.named(in_order))
            if self.free(suffix) is None or self._is_read(rv, ordered):
                cure = f"{self.mixture.name}_{in_order}"
                raise ValueError(
                    f"{rv.name!r} holds the components in a random order, so the model must not "
                    f"read it or fix its value. Use {cure!r} instead."
                )
            shuffled.append(rv)
        if self._is_read(order, ordered) or self.analysis.model.rvs_to_transforms[order]:
            raise ValueError(
                f"{order.name!r} only shuffles the components. Do not use it elsewhere in the "
                "model, or give it a transform."
            )
        return shuffled

    def group(self, slot: str) -> list[Variable]:
        """Return the values and the hyperparameter behind the slot ``mu`` or ``sigma``.

        Return an empty list if their block would not draw them correctly. Both must be free, with
        their default transforms. The hyperparameter must affect only the values, and the values
        only this slot.
        """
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
        """Return whether the ordered variable still is the shuffled one, put back in order."""
        if (ordered := self.named(priors.SHUFFLED[suffix])) is None:
            return False
        n, floor = order.type.shape[0], self.named("floor")
        expected = priors.unshuffled(suffix, self.named(suffix), order, n, floor)
        return equal_computations([_plain(ordered)], [expected])

    def _is_read(self, rv: Variable, ordered: set[Variable | None]) -> bool:
        """Return whether the log density depends on ``rv`` other than through the ``ordered``."""
        analysis = self.analysis
        inputs = [x for factor in analysis.children(rv) for x in analysis.inputs(factor)]
        return rv in sources(inputs, analysis.random | ordered | set(map(_plain, ordered)))


def _plain(variable: Variable) -> Variable:
    """Strip the views, casts and shape assertions that PyMC wraps around a variable."""
    while variable.owner and (
        isinstance(variable.owner.op, ViewOp | SpecifyShape)
        or getattr(variable.owner.op, "scalar_op", None) == ps.convert_to_float64
    ):
        variable = variable.owner.inputs[0]
    return variable


def crowding(sizes: np.ndarray) -> float:
    """Return a measure that is above 1 if the mixture has too few components.

    ``sizes`` is the number of units in each. The measure is the last component's share of the
    units, divided by a limit. The limit depends on how many earlier components are *spare*, which
    means that they hold under a tenth of an even share:

    - With none spare, it is 2%. The sizes ``[60, 35, 5]`` are too crowded.
    - With one to four, it is 25%, since the prior alone sends some units to the last component. The
      sizes ``[60, 29, 1, 10]`` are fine.
    - With five or more, further components would not help, so the measure is 0.
    """
    spare = np.sum(sizes[:-1] < _SPARE_SIZE * sizes.mean())
    if spare >= _MANY_SPARES:
        return 0.0
    limit = _LIMIT_WITH_SPARES if spare else _LIMIT_WITHOUT_SPARES
    return float(sizes[-1] / max(sizes.sum(), 1)) / limit
