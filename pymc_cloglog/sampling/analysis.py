"""Reads from a model's graph which variables are conjugate, and how each enters the likelihood.

A *factor* is one term of the model's log density: a random variable or a ``pm.Potential``.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from types import UnionType
from typing import Literal, NamedTuple

import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.elemwise import Elemwise

from pymc_cloglog._pymc.graphs import sources
from pymc_cloglog._pymc.linear import REARRANGING, LinearReader, NotConjugate
from pymc_cloglog.families.protocol import family_of
from pymc_cloglog.families.terms import Kind, Term, conjugate_prior
from pymc_cloglog.forests.handle import handle_of
from pymc_cloglog.forests.ops import TreesRV, is_forest, is_forest_values
from pymc_cloglog.sampling.extensions import Extension, extension_type


class Use(NamedTuple):
    """A variable's place in a likelihood: ``slot = sign * variable.ravel()[index] + offset``."""

    likelihood: Variable
    slot: str
    sign: float
    index: Variable


class Path(NamedTuple):
    """How a forest is sampled. On the general path, ``reason`` says why it is not conjugate."""

    name: Literal["conjugate", "general"]
    reason: str = ""


class Sampled(NamedTuple):
    """A variable that the Gibbs sampler can update, and the places where it is used."""

    rv: Variable
    name: str  # in a point
    root: Variable  # what the predictors read: a forest's values, or else the variable itself
    kind: Kind
    uses: list[Use]  # empty on the general path
    path: Path = Path("conjugate")


class ModelAnalysis:
    """Answers the Gibbs sampler's questions about a model's graph."""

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
        """For each factor, everything that it is computed from, back to the random variables."""
        factors = self.model.basic_RVs + self.model.potentials
        return {factor: sources(self.inputs(factor), self.random) for factor in factors}

    def inputs(self, factor: Variable) -> list[Variable]:
        """Return the inputs of a random variable, or the expression of a potential."""
        return factor.owner.inputs if factor in self.random else [factor]

    def children(self, rv: Variable) -> list[Variable]:
        """Return the factors that depend directly on ``rv``."""
        return [factor for factor, parents in self.parents.items() if rv in parents]

    @cached_property
    def extensions(self) -> dict[Variable, Extension]:
        """The extension of each likelihood that has one."""
        types = {y: extension_type(term) for y, term in self.terms.items()}
        return {y: extension(self, y) for y, extension in types.items() if extension}

    @property
    def indices(self) -> list[Variable]:
        """The `Extension.indices` of all the extensions."""
        return [rv for extension in self.extensions.values() for rv in extension.indices]

    def forest(self, trees: Variable) -> Sampled:
        """Return a forest with its conjugate uses, or on the general path if any use is not."""
        try:
            return self.conjugate(trees)
        except NotConjugate as reason:
            name = self.model.rvs_to_values[trees].name
            return Sampled(trees, name, *self._root(trees), [], Path("general", str(reason)))

    def path(self, trees: Variable) -> Path:
        return self.forest(trees).path

    def slopes(self, *, beside_base: bool) -> set[Variable]:
        """Return the trees of each forest that multiplies something which varies by row.

        Such a forest is a varying slope, like ``gain`` in ``base + gain * dose``. With
        ``beside_base``, the product counts only if it is added to a forest or to a free scalar.
        That leaves out ``f * treated + g * (1 - treated)``, where each forest is an arm's mean.
        """
        slopes = set()
        inputs = [x for factor in self.parents for x in self.inputs(factor)]
        for expression in sources(inputs, self.random):
            terms = list(operands(expression, ps.Add | ps.Sub | ps.Neg))
            if beside_base and not any(map(self._is_base, terms)):
                continue
            for term in terms:
                parts = list(operands(term, ps.Mul))
                if len(parts) > 1 and sum(not all(part.broadcastable) for part in parts) > 1:
                    slopes |= {part.owner.inputs[0] for part in parts if is_forest_values(part)}
        return slopes

    def _is_base(self, term: Variable) -> bool:
        return is_forest_values(term) or (term in self.model.free_RVs and not term.ndim)

    def claims(self, rv: Variable) -> bool:
        """Return whether ``pm.sample`` should assign this variable to the Gibbs sampler."""
        groups = [group for each in self.extensions.values() for group in each.groups.values()]
        if is_forest(rv) or rv in self.indices or any(rv in group for group in groups):
            return True
        try:
            sampled = self.conjugate(rv)
        except NotConjugate:
            return False
        if sampled.kind == "gamma":  # A precision is left to PyMC, unless it is beside a forest.
            return any(self.parents[use.likelihood] & set(self.forests) for use in sampled.uses)
        return bool(sampled.uses)

    def conjugate(self, rv: Variable) -> Sampled:
        """Find every use of a variable. Raise `NotConjugate` if any is not conjugate."""
        root, kind = self._root(rv)
        if kind == "log-gamma" and is_forest(rv) and rv.owner.op.spec.signs is None:
            # Try the mirrored update first, since a slot accepts it only where it mixes faster.
            # A monotone forest, which has `signs`, cannot be mirrored.
            with suppress(NotConjugate):
                mirrored = self._as_kind(rv, root, "mirrored")
                if mirrored.uses:
                    return mirrored
        return self._as_kind(rv, root, kind)

    def _as_kind(self, rv: Variable, root: Variable, kind: Kind) -> Sampled:
        """Find every use of a variable as this kind of block, or raise `NotConjugate`."""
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
        """Return `Sampled.root` and `Sampled.kind` for a variable, or raise `NotConjugate`."""
        op, transform = rv.owner.op, self.model.rvs_to_transforms[rv]
        if isinstance(op, TreesRV):
            return handle_of(self.model, rv).values, op.spec.kind.name
        if (prior := conjugate_prior(rv)) and isinstance(transform, prior.transform):
            return rv, prior.kind
        raise NotConjugate("its prior is not a forest, a LogGamma or a gamma on a precision")

    def _uses(self, reader: LinearReader, kind: Kind, child: Variable) -> list[Use]:
        """Return the use, if any, of the reader's variable in one factor. It must be conjugate."""
        if child in self.model.potentials:
            raise NotConjugate("it is used in a pm.Potential")
        if child in self.model.free_RVs:
            raise NotConjugate("it is used in a prior, or for values that are not observed")
        if child not in self.terms:
            family = getattr(child.owner.op, "name", None) or type(child.owner.op).__name__
            raise NotConjugate(f"the likelihood {family} has no conjugate form as it is written")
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


def operands(variable: Variable, operations: type | UnionType) -> Iterator[Variable]:
    """Yield the operands of a sum or a product, however it is nested, named or indexed.

    For addition, ``a + (f + b * x)[rows]`` gives ``a``, ``f`` and ``b * x``.
    """
    op = variable.owner.op if variable.owner else None
    if isinstance(op, REARRANGING):
        yield from operands(variable.owner.inputs[0], operations)
    elif isinstance(op, Elemwise) and isinstance(op.scalar_op, operations):
        for operand in variable.owner.inputs:
            yield from operands(operand, operations)
    else:
        yield variable
