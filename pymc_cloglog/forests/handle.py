"""Find the forests of a model, and describe each with a `ForestHandle`.

No list of forests is kept. A handle is read from the graph, so it also serves a copy of the model.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph import Variable, ancestors, clone_replace
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import DimShuffle

from pymc_cloglog.data import Schema
from pymc_cloglog.forests.ops import ForestValues, forests_in, is_forest, is_forest_values
from pymc_cloglog.forests.spec import ForestSpec


@dataclass(frozen=True)
class ForestHandle:
    """A forest of a model, or one output of it.

    Attributes
    ----------
    parts : tuple of Variable
        The values of each sum of trees. There is one for each output, or just one in all.
    outputs : int
        The length of the axis of outputs, or 0 if its values have none.
    """

    parts: tuple[Variable, ...]
    outputs: int = 0

    @property
    def prior(self) -> ForestSpec:
        """The settings of the first output. The others differ only in their mean and ``sigma``."""
        return self.parts[0].owner.op.spec

    @property
    def name(self) -> str:
        """The name that the user sees: ``"f"``, or ``"f[0]"`` for one output."""
        return self.prior.name if self.outputs else self.prior.label

    @property
    def columns(self) -> Schema:
        return self.prior.schema

    @property
    def X(self) -> Variable:
        """The encoded covariates, of shape ``(rows, columns)``."""
        return self.parts[0].owner.inputs[1]

    @cached_property
    def values(self) -> Variable:
        """The values, of shape ``(rows,)``, ``(rows, stages)`` or ``(rows, outputs)``."""
        return pt.stack(self.parts, axis=1) if self.outputs else self.parts[0]

    @property
    def stages(self) -> int:
        return self.prior.stages

    @property
    def coords(self) -> dict[str, np.ndarray]:
        """The name and labels of the values' second dimension, or ``{}`` if they have none."""
        lengths = {"stage": self.stages, "output": self.outputs}
        return {dim: np.arange(length) for dim, length in lengths.items() if length}

    @property
    def functions(self) -> list["ForestHandle"]:
        """A handle for each output."""
        return [ForestHandle((part,)) for part in self.parts]

    @property
    def trees(self) -> Variable:
        """The random table of trees. With several outputs, ask one of the `functions` for it."""
        (part,) = self.parts
        return part.owner.inputs[0]

    @property
    def sigma(self) -> Variable:
        """The input ``sigma``. If the forest learns its own, this is only the prior's median."""
        return self.trees.owner.inputs[-1]

    @property
    def row_labels(self) -> pd.Index | None:
        """The index of the data frame that the rows came from, if there was one."""
        node = self.functions[0].trees.owner
        return getattr(node.tag, "index", None) if node else None

    def label_rows(self, index: pd.Index | None) -> None:
        """Set the `row_labels`. They are kept in the graph, so that every handle sees them."""
        for function in self.functions:
            function.trees.owner.tag.index = index


def forest_handles(model: pm.Model) -> dict[str, ForestHandle]:
    """Return the model's forests by name, including those with ``store=False``."""
    used = forests_in([*model.basic_RVs, *model.deterministics, *model.potentials])
    by_trees = {values.owner.inputs[0]: values for values in used}
    return _by_name(
        by_trees[rv] if rv in by_trees else _unused_values(model, rv)
        for rv in model.free_RVs
        if is_forest(rv)
    )


def handle_of(model: pm.Model, trees: Variable) -> ForestHandle:
    """Return the handle of the forest, or of the one output, whose table is ``trees``."""
    forest = forest_handles(model)[trees.owner.op.spec.name]
    return next(function for function in forest.functions if function.trees is trees)


def handles_in(expressions: Sequence[Variable]) -> list[ForestHandle]:
    """Return the forests that ``expressions`` are computed from."""
    return list(_by_name(forests_in(expressions)).values())


def trees_behind(variable: Variable) -> list[Variable]:
    """Given a forest's values, return its tables of trees. Given another variable, return that.

    This lets a user write ``BARTGibbs([f])``, although the free variable is ``f_trees``. Views,
    transposes and joins are looked through first.
    """
    source = variable
    while source.owner and isinstance(source.owner.op, ViewOp | DimShuffle):
        source = source.owner.inputs[0]
    if source.owner and isinstance(source.owner.op, Join):
        joined = [part for part in source.owner.inputs if part.ndim]
        return [trees for part in joined for trees in trees_behind(part)]
    return [source.owner.inputs[0] if is_forest_values(source) else source]


def _by_name(parts: Iterable[Variable]) -> dict[str, ForestHandle]:
    """Gather the values of single outputs into one handle for each forest."""
    groups: dict[str, list[Variable]] = {}
    for part in parts:
        groups.setdefault(part.owner.op.spec.name, []).append(part)
    return {name: _handle(group) for name, group in groups.items()}


def _handle(parts: list[Variable]) -> ForestHandle:
    if parts[0].owner.op.spec.output is None:
        return ForestHandle((parts[0],))
    return ForestHandle(tuple(sorted(parts, key=lambda v: v.owner.op.spec.output)), len(parts))


def _unused_values(model: pm.Model, trees: Variable) -> Variable:
    """Build the values of a forest that is neither stored nor used, and so is not in the graph."""
    # The tag holds the rows of the model that was first built. If this model is a copy of that one,
    # swap in its own data, by name.
    X = trees.owner.tag.X
    inputs = {v: model.named_vars.get(v.name, v) for v in ancestors([X]) if v.owner is None}
    if swaps := {old: new for old, new in inputs.items() if new is not old}:
        X = clone_replace(X, swaps, rebuild_strict=False)
    return ForestValues(trees.owner.op.spec)(trees, X)
