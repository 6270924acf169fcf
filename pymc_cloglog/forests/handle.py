"""How the rest of the package knows a forest: by a handle, which is read from the graph."""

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
        The values of each of its functions, of which there is one unless it has ``outputs``.
    outputs : int
        The length of the axis of outputs, or 0 if its values have none.
    """

    parts: tuple[Variable, ...]
    outputs: int = 0

    @property
    def prior(self) -> ForestSpec:
        """Its settings. Those of several outputs differ only in their mean and ``sigma``."""
        return self.parts[0].owner.op.spec

    @property
    def name(self) -> str:
        """As the user calls it: ``"f"``, or ``"f[0]"`` for one output."""
        return self.prior.name if self.outputs else self.prior.label

    @property
    def columns(self) -> Schema:
        return self.prior.schema

    @property
    def X(self) -> Variable:
        """The encoded rows."""
        return self.parts[0].owner.inputs[1]

    @cached_property
    def values(self) -> Variable:
        """Of shape ``(rows,)``, ``(rows, stages)`` or ``(rows, outputs)``."""
        return pt.stack(self.parts, axis=1) if self.outputs else self.parts[0]

    @property
    def stages(self) -> int:
        return self.prior.stages

    @property
    def coords(self) -> dict[str, np.ndarray]:
        """The dimension of the values that follows the rows, if there is one."""
        lengths = {"stage": self.stages, "output": self.outputs}
        return {dim: np.arange(length) for dim, length in lengths.items() if length}

    @property
    def functions(self) -> list["ForestHandle"]:
        """A handle for each output."""
        return [ForestHandle((part,)) for part in self.parts]

    @property
    def trees(self) -> Variable:
        """The random variable. Each of the `functions` has its own."""
        (part,) = self.parts
        return part.owner.inputs[0]

    @property
    def sigma(self) -> Variable:
        return self.trees.owner.inputs[-1]

    @property
    def row_labels(self) -> pd.Index | None:
        """The index of the frame that the rows came from."""
        node = self.functions[0].trees.owner
        return getattr(node.tag, "index", None) if node else None

    def label_rows(self, index: pd.Index | None) -> None:
        for function in self.functions:
            function.trees.owner.tag.index = index


def forest_handles(model: pm.Model) -> dict[str, ForestHandle]:
    """A model's forests by name, also those that are not stored."""
    used = forests_in([*model.basic_RVs, *model.deterministics, *model.potentials])
    by_trees = {values.owner.inputs[0]: values for values in used}
    return _by_name(
        by_trees[rv] if rv in by_trees else _unused_values(model, rv)
        for rv in model.free_RVs
        if is_forest(rv)
    )


def handle_of(model: pm.Model, trees: Variable) -> ForestHandle:
    """The one function whose random variable is ``trees``."""
    forest = forest_handles(model)[trees.owner.op.spec.name]
    return next(function for function in forest.functions if function.trees is trees)


def handles_in(expressions: Sequence[Variable]) -> list[ForestHandle]:
    """The forests that ``expressions`` are computed from."""
    return list(_by_name(forests_in(expressions)).values())


def trees_behind(variable: Variable) -> list[Variable]:
    """The trees of a forest as its constructor returned it. Any other variable is itself."""
    source = variable
    while source.owner and isinstance(source.owner.op, ViewOp | DimShuffle):
        source = source.owner.inputs[0]
    if source.owner and isinstance(source.owner.op, Join):
        joined = [part for part in source.owner.inputs if part.ndim]
        return [trees for part in joined for trees in trees_behind(part)]
    return [source.owner.inputs[0] if is_forest_values(source) else source]


def _by_name(parts: Iterable[Variable]) -> dict[str, ForestHandle]:
    groups: dict[str, list[Variable]] = {}
    for part in parts:
        groups.setdefault(part.owner.op.spec.name, []).append(part)
    return {name: _handle(group) for name, group in groups.items()}


def _handle(parts: list[Variable]) -> ForestHandle:
    if parts[0].owner.op.spec.output is None:
        return ForestHandle((parts[0],))
    return ForestHandle(tuple(sorted(parts, key=lambda v: v.owner.op.spec.output)), len(parts))


def _unused_values(model: pm.Model, trees: Variable) -> Variable:
    """The graph lacks the values of a forest that is neither stored nor used, so make them."""
    X = trees.owner.tag.X  # of the model that was built, of which this one may be a copy
    own = {v: model.named_vars.get(v.name, v) for v in ancestors([X]) if v.owner is None}
    if swaps := {old: new for old, new in own.items() if new is not old}:
        X = clone_replace(X, swaps, rebuild_strict=False)
    return ForestValues(trees.owner.op.spec)(trees, X)
