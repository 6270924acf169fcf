"""Which variables of a model are conjugate, and where each enters the likelihood."""

from contextlib import suppress
from functools import cached_property
from typing import Literal, NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_cloglog._pymc.graphs import sources
from pymc_cloglog._pymc.linear import LinearReader, NotConjugate
from pymc_cloglog.families.protocol import family_of
from pymc_cloglog.families.terms import Kind, Term, conjugate_prior
from pymc_cloglog.forests.handle import handle_of
from pymc_cloglog.forests.ops import TreesRV, is_forest
from pymc_cloglog.sampling.extensions import Extension, extension_type


class Use(NamedTuple):
    """``slot = sign * variable.ravel()[index] + the rest``."""

    likelihood: Variable
    slot: str
    sign: float
    index: Variable


class Path(NamedTuple):
    """How a forest is sampled, and if by the general path, why."""

    name: Literal["conjugate", "general"]
    reason: str = ""


class Sampled(NamedTuple):
    """A variable that the Gibbs sampler can take."""

    rv: Variable
    name: str  # in a point
    root: Variable  # what predictors are built from: for trees, the forest's values
    kind: Kind
    uses: list[Use]  # none on the general path
    path: Path = Path("conjugate")


class ModelAnalysis:
    """A model's graph, read for the Gibbs sampler."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.random = set(model.basic_RVs)
        self.forests = [rv for rv in model.free_RVs if is_forest(rv)]

    @cached_property
    def terms(self) -> dict[Variable, Term]:
        """The conjugate form of each likelihood that has one, and whose data are not random."""
        terms = {rv: family_of(self.model, rv).term() for rv in self.model.observed_RVs}
        free = set(self.model.free_RVs)
        return {
            rv: term
            for rv, term in terms.items()
            if term is not None and not free & sources(list(term.data.values()), self.random)
        }

    @cached_property
    def parents(self) -> dict[Variable, set[Variable]]:
        """For each factor of the model's density, what it is computed from."""
        factors = self.model.basic_RVs + self.model.potentials
        return {factor: sources(self.inputs(factor), self.random) for factor in factors}

    def inputs(self, factor: Variable) -> list[Variable]:
        return factor.owner.inputs if factor in self.random else [factor]

    def children(self, rv: Variable) -> list[Variable]:
        return [factor for factor, parents in self.parents.items() if rv in parents]

    @cached_property
    def extensions(self) -> dict[Variable, Extension]:
        types = {y: extension_type(term) for y, term in self.terms.items()}
        return {y: extension(self, y) for y, extension in types.items() if extension}

    @property
    def indices(self) -> list[Variable]:
        return [rv for extension in self.extensions.values() for rv in extension.indices]

    def forest(self, trees: Variable) -> Sampled:
        """A forest with its conjugate uses, or else on the general path."""
        try:
            return self.conjugate(trees)
        except NotConjugate as reason:
            name = self.model.rvs_to_values[trees].name
            return Sampled(trees, name, *self._root(trees), [], Path("general", str(reason)))

    def path(self, trees: Variable) -> Path:
        return self.forest(trees).path

    def claims(self, rv: Variable) -> bool:
        """Whether the Gibbs sampler should have this variable."""
        groups = [group for each in self.extensions.values() for group in each.groups.values()]
        if is_forest(rv) or rv in self.indices or any(rv in group for group in groups):
            return True
        try:
            found = self.conjugate(rv)
        except NotConjugate:
            return False
        if found.kind == "gamma":  # A precision in a model of PyMC's own is none of our business.
            return any(self.parents[use.likelihood] & set(self.forests) for use in found.uses)
        return bool(found.uses)

    def conjugate(self, rv: Variable) -> Sampled:
        """Find every use of a variable. Raise `NotConjugate` if any is not conjugate."""
        root, kind = self._root(rv)
        if kind == "log-gamma" and is_forest(rv) and rv.owner.op.spec.signs is None:
            with suppress(NotConjugate):  # A slot accepts this kind only where it mixes faster.
                if (found := self._as_kind(rv, root, "mirrored")).uses:
                    return found
        return self._as_kind(rv, root, kind)

    def _as_kind(self, rv: Variable, root: Variable, kind: Kind) -> Sampled:
        index = pt.arange(root.size).reshape(root.shape)
        index = pt.specify_shape(index, root.type.shape) if root.ndim else index
        reader = LinearReader(root, index, kind == "gamma", self.random, self.indices)
        uses = []
        for child in self.children(rv):
            if rv is not root and rv in sources(self.inputs(child), {*self.random, root}):
                raise NotConjugate(f"in {child.name!r}, it is evaluated a second time")
            try:
                uses += self._uses(reader, kind, child)
            except NotConjugate as reason:
                raise NotConjugate(f"in {child.name!r}, {reason}") from None
        return Sampled(rv, self.model.rvs_to_values[rv].name, root, kind, uses)

    def _root(self, rv: Variable) -> tuple[Variable, Kind]:
        """What predictors are built from, and its kind of prior."""
        op, transform = rv.owner.op, self.model.rvs_to_transforms[rv]
        if isinstance(op, TreesRV):
            return handle_of(self.model, rv).values, op.spec.kind.name
        if (prior := conjugate_prior(rv)) and isinstance(transform, prior.transform):
            return rv, prior.kind
        raise NotConjugate("its prior is not a forest, a LogGamma or a gamma on a precision")

    def _uses(self, reader: LinearReader, kind: Kind, child: Variable) -> list[Use]:
        if child in self.model.potentials:
            raise NotConjugate("it is used in a pm.Potential")
        if child in self.model.free_RVs:
            raise NotConjugate("it is used in a prior, or for values that are not observed")
        if child not in self.terms:
            family = getattr(child.owner.op, "name", None) or type(child.owner.op).__name__
            raise NotConjugate(f"the likelihood {family} has no conjugate form")
        term = self.terms[child]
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
