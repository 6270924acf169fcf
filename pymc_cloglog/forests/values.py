"""What a table of trees gives: the forest's values, and its log density.

Compiled graphs are kept on disk and serve any forest, so they can hand over nothing but arrays.
All that is needed to read a table therefore travels through the graph as bytes.
"""

import functools
import pickle
from collections.abc import Callable, Hashable

import numpy as np

from pymc_cloglog.data import Schema
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.trees.evaluate import evaluate
from pymc_cloglog.trees.prior.kinds import KINDS_OF_LEAF
from pymc_cloglog.trees.prior.leaves import (
    LeafSums,
    leaves_logp,
    leaves_logp_slope,
)
from pymc_cloglog.trees.prior.monotone import stored_in_order
from pymc_cloglog.trees.stored.draws import RowsToRoute, from_tables
from pymc_cloglog.trees.stored.new_levels import NewLevels
from pymc_cloglog.trees.stored.table import Header, Layout, decode_forest, digest

_IMPOSSIBLE = (-np.inf, 0.0)


class LastAnswer[T]:
    """A cache of one entry."""

    _last: tuple[Hashable, T] | None = None

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        last = self._last
        if last is None or last[0] != key:
            last = self._last = key, compute()
        return last[1]


class TableReader:
    """Reads one forest's tables. NUTS asks at every leapfrog step, so the last answers are kept."""

    def __init__(
        self, label: str, schema: Schema, header: Header, signs: np.ndarray | None
    ) -> None:
        self.label, self.schema, self.header, self.signs = label, schema, header, signs
        self.kind = KINDS_OF_LEAF[header.layout.leaves]
        self._checked, self._values = LastAnswer[None](), LastAnswer[np.ndarray]()
        self._leaves = LastAnswer[tuple[LeafSums, float] | None]()

    def values(self, table: np.ndarray, X: np.ndarray) -> np.ndarray:
        rows = rows_key(X)
        self._checked.get(rows, lambda: check_rows(self.label, self.schema, X))
        return self._values.get((digest(table), rows), lambda: self._evaluate(table, X))

    def _evaluate(self, table: np.ndarray, X: np.ndarray) -> np.ndarray:
        if not (keys := self.schema.spare_keys(X)):
            return table_values(table, self.header.layout, X)
        stored, levels = from_tables(table[None], self.header.layout), self.schema.n_known
        rows = RowsToRoute(X, levels, 0)
        return stored.values(np.zeros(1, np.int64), rows, NewLevels.of(levels, keys))[0]

    def logp(self, table: np.ndarray, sigma: float) -> tuple[float, float]:
        """The log density of the trees, up to a term free of ``sigma``, and its slope in ``sigma``.

        The term is left out because it sums over hundreds of nodes, and would drown every other
        prior in a check of prior sensitivity. The rest is near 0 where the leaves fit ``sigma``.
        """
        found = self._leaves.get(digest(table), lambda: self._summarise(table))
        if found is None or not 1e-100 < sigma < 1e100:
            return _IMPOSSIBLE
        (sums, reference), leaves = found, self.kind.prior(sigma, self.header.m)
        logp = leaves_logp(leaves, sums)
        if not logp > -1e30:  # Further out, the slope would overflow inside NUTS.
            return _IMPOSSIBLE
        return logp - reference, leaves_logp_slope(leaves, sums, sigma)

    def allows(self, table: np.ndarray) -> bool:
        """Whether the table has this forest's number of trees, kind of ``sigma`` and order."""
        return self._leaves.get(digest(table), lambda: self._summarise(table)) is not None

    def _summarise(self, table: np.ndarray) -> tuple[LeafSums, float] | None:
        """The leaves' sums, and their log density under the ``sigma`` that they suggest."""
        header, forest = decode_forest(table, self.header.layout)
        if not header.has_prior_of(self.header):
            return None
        if self.signs is not None and not stored_in_order(self.signs, forest):
            return None
        sums, kind = self.kind.sums(forest), self.kind
        return sums, leaves_logp(kind.prior(kind.sigma_of(sums, header.m), header.m), sums)


def pack_reader(label: str, schema: Schema, header: Header, signs: np.ndarray | None) -> np.ndarray:
    return np.frombuffer(pickle.dumps((label, schema, header, signs)), np.uint8).copy()


def unpack_reader(packed: np.ndarray) -> TableReader:
    return _unpack(packed.tobytes())


@functools.lru_cache(maxsize=128)
def _unpack(packed: bytes) -> TableReader:
    return TableReader(*pickle.loads(packed))  # From the model's own graph, never from a trace.


def table_values(table: np.ndarray, layout: Layout, X: np.ndarray) -> np.ndarray:
    """A stored forest at encoded rows."""
    header, forest = decode_forest(table, layout)
    if X.shape[1] != layout.n_columns:
        raise ValueError(f"The forest needs {layout.n_columns} columns, not {X.shape[1]}.")
    return evaluate(forest, np.require(X.T, np.float64, ["C", "W"]), layout.stages) + header.offset


def check_rows(name: str, schema: Schema, X: np.ndarray) -> None:
    """``pm.set_data`` encodes nothing, so what it put in may mean nothing."""
    if X.shape[1] != len(schema.columns):
        raise ValueError(
            f"The forest {name!r} was built on {len(schema.columns)} columns, but "
            f"its data now have {X.shape[1]}."
        )
    for column, x in zip(schema.columns, X.T, strict=True):
        cure = "Give a finite value, or NaN for a missing one."
        refuse_rows(np.isinf(x), f"Column {column.name!r} is infinite", cure)
        if column.levels and np.any((x < 0) | (x >= len(column.all_levels)) | (x % 1 > 0)):
            raise ValueError(
                f"Column {column.name!r} holds numbers that are not codes of its levels. "
                "Set new rows with pc.set_data, which encodes a frame."
            )


def rows_key(X: np.ndarray) -> Hashable:
    flipped = X.flags.f_contiguous
    return X.shape, flipped, digest(X.T if flipped else X)
