"""A fitted forest at given rows."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_cloglog._graph.records import Trace
from pymc_cloglog.prediction.evaluator import Evaluator
from pymc_cloglog.trees.forest import Forest
from pymc_cloglog.trees.table import decode_forest


class FittedForest(Evaluator):
    """One forest's values and trees under each draw.

    Attributes
    ----------
    name : str
    stages : int
        0 for a proportional forest.
    schema : Schema
        The columns as sampled.
    X : ndarray
        The encoded rows.
    variable : Variable
        The forest's values in the model.
    """

    def __init__(
        self,
        idata: Trace,
        model: pm.Model,
        forest: Variable,
        data: Any,
        beside: Sequence[Variable] = (),
    ) -> None:
        """``beside`` lists what else ``data`` may be meant for."""
        super().__init__(idata, model, [forest, *beside], [True] + [False] * len(beside), data)
        self.variable, self._stored = forest, self.forests[forest]
        self.name, self.stages = forest.owner.op.spec.label, self._stored.layout.stages
        self.schema, self.X = self._stored.schema, self._stored.X
        if not len(self.X):
            raise ValueError("data has no rows.")

    @property
    def stage_coords(self) -> dict[str, np.ndarray]:
        return {"stage": np.arange(self.stages)} if self.stages else {}

    def trees(self) -> Iterator[tuple[Forest, float]]:
        """Each draw's trees, and the constant that is added to their sum."""
        for table in self._stored.tables:
            header, forest = decode_forest(table, self._stored.layout)
            yield forest, header.offset
