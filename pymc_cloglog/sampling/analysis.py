"""Which variables of a model are conjugate, and where each enters the likelihood."""

from functools import cached_property
from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.graph import Variable
from pytensor.tensor.random.basic import GammaRV

from pymc_cloglog._graph.graphs import sources
from pymc_cloglog._graph.linear import LinearReader, NotConjugate
from pymc_cloglog.families.loggamma import LogGammaRV
from pymc_cloglog.families.protocol import (
    family_of,
)
from pymc_cloglog.families.terms import Kind, Term
from pymc_cloglog.forests.handle import handle_of
from pymc_cloglog.forests.ops import TreesRV, is_forest
from pymc_cloglog.mixture import components
from pymc_cloglog.mixture.stick_breaking import StickBreakingTerm

SUPPORTED = """\
A forest must be added once, unscaled, to a predictor: eta = r + anything that does not depend \
on r. Indexing, broadcasting and pm.Deterministic are fine. The observed variable may be:
- for LogGammaBART: Ordinal, Binary, DiscreteSurvival, PiecewiseExponential or \
StickBreakingMixture with this eta; pm.Poisson(mu=exp(eta)), pm.Exponential(lam=exp(eta)), \
pm.Gamma(alpha, beta=exp(eta)), pm.Normal(tau=exp(eta)), each times an exposure; or \
LogGamma(alpha, beta=exp(eta)) or LogGamma(alpha, loc=-eta);
- for NormalBART: pm.Normal(mu=eta), StickBreakingMixture(loc=eta), or LogGamma(alpha, beta, \
loc=eta) with one fixed alpha."""

# The default variables of a mixture that are updated together, by suffix.
COMPONENT_GROUPS = {
    "mu": (components.MU, components.MU_PRECISION),
    "sigma": (components.TAU, components.TAU_RATE),
}


class Use(NamedTuple):
    """``slot = sign * variable.ravel()[index] + the rest``."""

    likelihood: Variable
    slot: str
    sign: float
    index: Variable


class Conjugate(NamedTuple):
    rv: Variable
    root: Variable  # what predictors are built from: for trees, the forest's values
    kind: Kind
    uses: list[Use]


class ModelAnalysis:
    """A model's graph, read for the Gibbs sampler."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.random = set(model.basic_RVs)
        self.forests = [rv for rv in model.free_RVs if is_forest(rv)]

    @cached_property
    def terms(self) -> dict[Variable, Term]:
        terms = {rv: family_of(self.model, rv).term() for rv in self.model.observed_RVs}
        return {rv: term for rv, term in terms.items() if term is not None}

    @cached_property
    def parents(self) -> dict[Variable, set[Variable]]:
        """For each factor of the model's density, what it is computed from."""
        factors = self.model.basic_RVs + self.model.potentials
        return {factor: sources(self._inputs(factor), self.random) for factor in factors}

    def _inputs(self, factor: Variable) -> list[Variable]:
        return factor.owner.inputs if factor in self.random else [factor]

    def children(self, rv: Variable) -> list[Variable]:
        return [factor for factor, parents in self.parents.items() if rv in parents]

    @cached_property
    def mixtures(self) -> list[Variable]:
        return [rv for rv, term in self.terms.items() if isinstance(term, StickBreakingTerm)]

    def default(self, mixture: Variable, suffix: str) -> Variable | None:
        """One of a mixture's default variables, if it is still free."""
        rv = self.model.named_vars.get(f"{mixture.name}_{suffix}")
        return rv if rv in self.model.free_RVs else None

    def component_group(self, mixture: Variable, slot: str) -> list[Variable]:
        """The default variables behind ``mu`` or ``sigma``, if nothing else depends on them."""
        values, hyper = (self.default(mixture, suffix) for suffix in COMPONENT_GROUPS[slot])
        if values is None or hyper is None or self.default(mixture, components.ORDER) is None:
            return []
        slots = self.terms[mixture].slots
        others = sources([slots[name].expression for name in slots if name != slot], self.random)
        alone = self.children(values) == [mixture] and self.children(hyper) == [values]
        return [values, hyper] if alone and values not in others else []

    @cached_property
    def orders(self) -> dict[Variable, Variable]:
        """For each mixture with default variables, the one that holds their order."""
        found = {y: self.default(y, components.ORDER) for y in self.mixtures if self.shuffled(y)}
        return {y: order for y, order in found.items() if order is not None}

    def shuffled(self, mixture: Variable) -> list[Variable]:
        """The variables that a mixture holds in random order. Nothing may rely on that order."""
        found = []
        for suffix, in_order in components.SHUFFLED.items():
            name, cure = f"{mixture.name}_{suffix}", f"{mixture.name}_{in_order}"
            if name not in self.model.named_vars:
                continue
            rv, stops = self.model[name], {*self.random, self.model.named_vars.get(cure)}
            inputs = [x for factor in self.children(rv) for x in self._inputs(factor)]
            if rv not in self.model.free_RVs or rv in sources(inputs, stops):
                raise ValueError(f"{name!r} is in a random order. Use, or fix, {cure!r} instead.")
            found.append(rv)
        return found

    def claims(self, rv: Variable) -> bool:
        """Whether the Gibbs sampler should have this variable. A forest it takes, or refuses."""
        groups = [self.component_group(y, slot) for y in self.mixtures for slot in COMPONENT_GROUPS]
        if is_forest(rv) or rv in self.orders.values() or any(rv in group for group in groups):
            return True
        try:
            found = self.conjugate(rv)
        except NotConjugate:
            return False
        if found.kind == "gamma":  # A precision in a model of PyMC's own is none of our business.
            return any(self.parents[use.likelihood] & set(self.forests) for use in found.uses)
        return bool(found.uses)

    def conjugate(self, rv: Variable) -> Conjugate:
        """Find every use of a variable. Raise `NotConjugate` if any is not conjugate."""
        root, kind = self._root(rv)
        index = pt.arange(root.size).reshape(root.shape)
        index = pt.specify_shape(index, root.type.shape) if root.ndim else index
        reader = LinearReader(root, index, kind == "gamma", self.random, self.orders.values())
        uses = []
        for child in self.children(rv):
            try:
                uses += self._uses(rv, reader, kind, child)
            except NotConjugate as reason:
                raise NotConjugate(f"in {child.name!r}, {reason}") from None
        return Conjugate(rv, root, kind, uses)

    def _root(self, rv: Variable) -> tuple[Variable, Kind]:
        op, transform = rv.owner.op, self.model.rvs_to_transforms[rv]
        if isinstance(op, TreesRV):
            return handle_of(self.model, rv).values, "normal" if op.spec.normal else "log-gamma"
        if isinstance(op, LogGammaRV) and transform is None:
            return rv, "log-gamma"
        if isinstance(op, GammaRV) and isinstance(transform, LogTransform):
            return rv, "gamma"
        raise NotConjugate("its prior is not a forest, a LogGamma or a gamma on a precision")

    def _uses(self, rv: Variable, reader: LinearReader, kind: Kind, child: Variable) -> list[Use]:
        if child in self.model.potentials:
            raise NotConjugate("it is used in a pm.Potential")
        if child in self.model.free_RVs:
            raise NotConjugate("it is used in a prior, or for values that are not observed")
        if child not in self.terms:
            family = getattr(child.owner.op, "name", None) or type(child.owner.op).__name__
            raise NotConjugate(f"the likelihood {family} is not supported")
        term = self.terms[child]
        expressions = [slot.expression for slot in term.slots.values()]
        if rv is not reader.root and rv in sources(expressions, {*self.random, reader.root}):
            raise NotConjugate("its trees are used other than through its values")
        if rv in sources(list(term.data.values()), self.random):
            raise NotConjugate("it is used as data")
        uses = []
        for name, slot in term.slots.items():
            if not reader.reaches(slot.expression):
                continue
            if kind not in slot.accepts:
                raise NotConjugate(f"a {kind} prior is not conjugate for the {name}")
            sign, index = reader.read(slot.expression)
            if sign != 1 and (kind != "normal" or sign != -1):
                raise NotConjugate(f"it enters the {name} multiplied by {sign:g}")
            uses.append(Use(child, name, sign, index))
        if len(uses) > 1:
            raise NotConjugate("it appears in more than one parameter")
        return uses
