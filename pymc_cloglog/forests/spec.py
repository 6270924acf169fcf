"""A forest's settings, and the numerical work behind its PyTensor Ops."""

import uuid
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pytensor.graph import Variable

from pymc_cloglog._graph.graphs import present_value
from pymc_cloglog.data import Schema
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.trees import table as tables
from pymc_cloglog.trees.digest import digest
from pymc_cloglog.trees.evaluate import evaluate
from pymc_cloglog.trees.forest import ROOT, stumps
from pymc_cloglog.trees.grid import Grid, make_grid
from pymc_cloglog.trees.leaves import LeafSums, leaf_prior, leaves_logp, leaves_logp_slope
from pymc_cloglog.trees.prior import draw_forest, forest_sums, structure_logp
from pymc_cloglog.trees.scale import draw_sigma, log_sigma_logp

_LIVE: "weakref.WeakSet[ForestSpec]" = weakref.WeakSet()


@dataclass(eq=False, repr=False)
class ForestSpec:
    """Everything about a forest but its trees and its ``sigma``."""

    name: str
    X: Variable  # the encoded rows, whose present values give the candidate cuts
    schema: Schema
    header: tables.Header
    alpha: float
    beta: float
    weights: np.ndarray  # Dirichlet weights of the columns, then of the stage
    stage_decay: float
    max_nodes: int
    token: int = field(default_factory=lambda: uuid.uuid4().int >> 65)

    def __post_init__(self) -> None:
        self._last: dict[str, tuple[Hashable, Any]] = {}
        _LIVE.add(self)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_last"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        return self.name

    @staticmethod
    def find(token: int) -> "ForestSpec":
        """The forest that compiled code names: by ``token``, which copies share, or by ``id``."""
        return next(spec for spec in _LIVE if token in (spec.token, id(spec)))

    @property
    def stages(self) -> int:
        return self.header.layout.stages

    @property
    def normal(self) -> bool:
        return bool(self.header.layout.normal)

    @property
    def table_size(self) -> int:
        return tables.table_size(self.max_nodes, self.header.words)

    def check_rows(self, X: np.ndarray) -> None:
        """``pm.set_data`` encodes nothing, so what it put in may mean nothing."""
        if X.shape[1] != len(self.schema.columns):
            raise ValueError(
                f"The forest {self.name!r} was built on {len(self.schema.columns)} columns, but "
                f"its data now have {X.shape[1]}."
            )
        for column, x in zip(self.schema.columns, X.T, strict=True):
            cure = "Give a finite value, or NaN for a missing one."
            refuse_rows(np.isinf(x), f"Column {column.name!r} is infinite", cure)
            if column.levels and np.any((x < 0) | (x >= len(column.levels)) | (x % 1 > 0)):
                raise ValueError(
                    f"Column {column.name!r} holds numbers that are not codes of its levels. "
                    "Set new rows with pc.set_data, which encodes a frame."
                )

    def grid(self, X: np.ndarray) -> Grid:
        return self._remember("grid", _key(X), lambda: self._make_grid(X))

    def values(self, table: np.ndarray, X: np.ndarray) -> np.ndarray:
        """The forest at the rows. NUTS asks at every leapfrog step, so the last answer is kept."""
        rows = _key(X)
        self._remember("checked", rows, lambda: self.check_rows(X))
        key = (digest(table), rows)
        return self._remember("values", key, lambda: table_values(table, self.header.layout, X))

    def logp(self, table: np.ndarray, sigma: float, X: np.ndarray) -> np.ndarray:
        """The log prior density of a table's forest, and its derivative in ``sigma``."""
        key = (digest(table), _key(X))
        structure, sums, own = self._remember("summary", key, lambda: self._summarise(table, X))
        if own:
            sigma, structure = own, structure + log_sigma_logp(np.log(own)) - np.log(own)
        if 1e-100 < sigma < 1e100:
            leaves = leaf_prior(self.normal, sigma, self.header.m)
            logp = structure + leaves_logp(leaves, sums)
            if logp > -1e30:  # Further out, the slope would overflow inside NUTS.
                return np.array([logp, leaves_logp_slope(leaves, sums, sigma)])
        return np.array([-np.inf, 0.0])

    def start(self, sigma: float) -> np.ndarray:
        """Unsplit trees that cancel. Were they all zero, a sampled ``sigma`` would collapse."""
        m, grid = self.header.m, self.grid(present_value(self.X, "X"))
        forest = stumps(m, self.header.words)
        forest.nodes["value"][: m - m % 2, ROOT] = np.resize([1, -1], m - m % 2) * sigma / m**0.5
        return tables.encode_forest(self.header, forest, grid, None)

    def draw(self, rng: np.random.Generator, sigma: float) -> np.ndarray:
        if not sigma > 0:
            raise ValueError(f"sigma of {self.name!r} must be positive, but is {sigma}.")
        m, grid = self.header.m, self.grid(present_value(self.X, "X"))
        forest, uses = stumps(m, self.header.words), np.zeros(len(self.weights) + 1, np.int64)
        header = self.header._replace(sigma=draw_sigma(rng)) if self.header.sigma else self.header
        for _ in range(1000):
            draw_forest(rng, grid, leaf_prior(self.normal, header.sigma or sigma, m), forest, uses)
            if m + 2 * uses[-1] <= self.max_nodes:
                return tables.encode_forest(header, forest, grid, rng)
        raise ValueError(f"Prior draws of {self.name!r} do not fit its table. Raise max_nodes.")

    def _make_grid(self, X: np.ndarray) -> Grid:
        self.check_rows(X)
        return make_grid(
            X,
            self.schema.n_levels,
            self.weights,
            alpha=self.alpha,
            beta=self.beta,
            stages=max(self.stages, 1),
            stage_decay=self.stage_decay,
            max_nodes=self.max_nodes,
        )

    def _summarise(self, table: np.ndarray, X: np.ndarray) -> tuple[float, LeafSums, float]:
        header, forest = tables.decode_forest(table, self.header.layout)
        sums, grid = forest_sums(forest, self.normal), self.grid(X)
        if not header.has_prior_of(self.header) or not tables.thresholds_to_bins(forest, grid):
            return -np.inf, sums, 0.0
        uses = np.zeros(len(self.weights) + 1, np.int64)
        return structure_logp(grid, forest, uses), sums, header.sigma

    def _remember(self, what: str, key: Hashable, compute: Callable[[], Any]) -> Any:
        last = self._last.get(what)
        if last is None or last[0] != key:
            last = self._last[what] = key, compute()
        return last[1]


def table_values(table: np.ndarray, layout: tables.Layout, X: np.ndarray) -> np.ndarray:
    """A stored forest at encoded rows."""
    header, forest = tables.decode_forest(table, layout)
    if X.shape[1] != layout.n_columns:
        raise ValueError(f"The forest needs {layout.n_columns} columns, not {X.shape[1]}.")
    return evaluate(forest, np.require(X.T, np.float64, ["C", "W"]), layout.stages) + header.offset


def _key(X: np.ndarray) -> Hashable:
    flipped = X.flags.f_contiguous
    return X.shape, flipped, digest(X.T if flipped else X)
