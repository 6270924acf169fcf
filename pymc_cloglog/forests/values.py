"""Compute a forest's values and its log density from one table of trees.

PyTensor caches compiled graphs on disk and reuses them for any forest, so they can pass these
functions nothing but arrays. A forest's `TableReader` therefore travels through the graph as bytes.
"""

import functools
import pickle
from collections.abc import Callable, Collection, Hashable
from itertools import product

import numpy as np

from pymc_cloglog.data import Schema
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.forests.linear import in_own_units
from pymc_cloglog.trees.evaluate import evaluate
from pymc_cloglog.trees.lines import add_lines, as_array, columns_of
from pymc_cloglog.trees.prior.kinds import KINDS_OF_LEAF
from pymc_cloglog.trees.prior.leaves import (
    LeafSums,
    leaves_logp,
    leaves_logp_slope,
)
from pymc_cloglog.trees.prior.monotone import stored_in_order
from pymc_cloglog.trees.stored.draws import from_tables
from pymc_cloglog.trees.stored.new_levels import NewLevels
from pymc_cloglog.trees.stored.routing import RowsToRoute
from pymc_cloglog.trees.stored.table import Header, Layout, decode_forest, decode_header, digest

_IMPOSSIBLE = (-np.inf, 0.0)  # a log density and its slope
# A reader may outlive its model, so it keeps prepared rows only up to this many entries.
_MOST_ENTRIES_KEPT = 2**19


class LastAnswer[T]:
    """A cache of one entry."""

    _last: tuple[Hashable, T] | None = None  # the key, and then its answer

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        last = self._last
        if last is None or last[0] != key:
            last = self._last = key, compute()
        return last[1]


class TableReader:
    """The reader of one forest's tables.

    NUTS asks about the same table at every leapfrog step, so the last answers are cached.
    """

    def __init__(
        self, label: str, schema: Schema, header: Header, signs: np.ndarray | None
    ) -> None:
        self.label, self.schema, self.header, self.signs = label, schema, header, signs
        self.kind = KINDS_OF_LEAF[header.layout.leaves]
        self._checked, self._values = LastAnswer[None](), LastAnswer[np.ndarray]()
        self._rows = LastAnswer[RowsToRoute]()
        self._sampled: dict[tuple[int, Hashable], np.ndarray] = {}
        self._leaves = LastAnswer[tuple[LeafSums, float] | None]()

    def values(self, table: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Return the forest at the encoded rows ``X``, as ``(rows,)`` or ``(rows, stages)``."""
        rows = rows_key(X)
        self._checked.get(rows, lambda: check_rows(self.label, self.schema, X))
        if (key := (digest(table), rows)) in (sampled := self._sampled):
            return sampled[key]
        return self._values.get(key, lambda: self._evaluate(table, X, rows))

    def remember(self, table: np.ndarray, rows: Collection[Hashable], values: np.ndarray) -> None:
        """Keep the `values` of a table that the sampler has just written, at these `rows_key`."""
        self._sampled = dict.fromkeys(product([digest(table)], rows), values)

    def _evaluate(self, table: np.ndarray, X: np.ndarray, key: Hashable) -> np.ndarray:
        """Compute `values`. ``key`` is the `rows_key` of ``X``."""
        spare = self.schema.spare_keys(X)  # These are levels that the fit never saw.
        if X.size <= _MOST_ENTRIES_KEPT:
            rows = self._rows.get(key, lambda: RowsToRoute(X.copy()))
        elif spare:
            rows = RowsToRoute(X)
        else:  # Sorting the rows would not pay for one table.
            return table_values(table, self.header.layout, X)
        levels = NewLevels.of(self.schema.n_known, spare) if spare else None
        stored = from_tables(table[None], self.header.layout)
        return stored.values(np.zeros(1, np.int64), rows, levels)[0]

    def slopes(self, table: np.ndarray) -> np.ndarray:
        """Return the slopes of the columns in ``linear=``, in their own units, as (lines,)."""
        lines = as_array(decode_header(table, self.header.layout).lines)
        require_same_lines(self.label, self.schema, lines, self.header)
        return in_own_units(lines, self.schema)

    def logp(self, table: np.ndarray, sigma: float) -> tuple[float, float]:
        """Return the trees' log density as a function of ``sigma``, and its slope in ``sigma``.

        A term that is free of ``sigma`` is left out. It sums over hundreds of nodes, and would
        drown every other prior in a check of prior sensitivity. What remains is near 0 where the
        leaves fit ``sigma``. An extreme ``sigma``, or a refused table, gives minus infinity.
        """
        summary = self._leaves.get(digest(table), lambda: self._summarise(table))
        if summary is None or not 1e-100 < sigma < 1e100:
            return _IMPOSSIBLE
        sums, reference = summary
        leaves = self.kind.prior(sigma, self.header.m)
        logp = leaves_logp(leaves, sums)
        if not logp > -1e30:  # Further out, the slope would overflow inside NUTS.
            return _IMPOSSIBLE
        return logp - reference, leaves_logp_slope(leaves, sums, sigma)

    def allows(self, table: np.ndarray) -> bool:
        """Return whether the table's header suits this forest, and its leaves obey ``monotone``.

        Its splits are not checked against the prior. A damaged table raises ValueError.
        """
        if digest(table) in (key for key, _ in self._sampled):
            return True
        return self._leaves.get(digest(table), lambda: self._summarise(table)) is not None

    def _summarise(self, table: np.ndarray) -> tuple[LeafSums, float] | None:
        """Return the leaves' sufficient statistics, and the reference for their log density.

        The reference is their log density under the ``sigma`` that they themselves suggest. Return
        None for a table that `allows` refuses.
        """
        header, forest = decode_forest(table, self.header.layout)
        if not header.has_prior_of(self.header):
            return None
        if self.signs is not None and not (
            stored_in_order(self.signs, forest)
            and all(self.signs[line.column] * line.slope >= 0 for line in header.lines)
        ):
            return None
        sums, kind = self.kind.sums(forest), self.kind
        return sums, leaves_logp(kind.prior(kind.sigma_of(sums, header.m), header.m), sums)


def pack_reader(label: str, schema: Schema, header: Header, signs: np.ndarray | None) -> np.ndarray:
    """Return the arguments of a `TableReader` as a vector of bytes."""
    return np.frombuffer(pickle.dumps((label, schema, header, signs)), np.uint8).copy()


def unpack_reader(packed: np.ndarray) -> TableReader:
    return _unpack(packed.tobytes())


@functools.lru_cache(maxsize=128)
def _unpack(packed: bytes) -> TableReader:
    # Unpickling is safe here: the bytes come from the model's own graph, and never from a trace.
    return TableReader(*pickle.loads(packed))


def table_values(table: np.ndarray, layout: Layout, X: np.ndarray) -> np.ndarray:
    """Evaluate one table of trees at the encoded rows ``X``, of shape ``(rows, columns)``."""
    header, forest = decode_forest(table, layout)
    if X.shape[1] != layout.n_columns:
        raise ValueError(f"The forest needs {layout.n_columns} columns, not {X.shape[1]}.")
    trees = evaluate(forest, np.require(X.T, np.float64, ["C", "W"]), layout.stages)
    return add_lines(trees + header.offset, as_array(header.lines), X)


def require_same_lines(name: str, schema: Schema, lines: np.ndarray, header: Header) -> None:
    """Raise unless a trace's ``lines`` (..., lines, 3) are on the columns of the model's header."""
    in_trace = [schema.names[j] for j in columns_of(lines)]
    in_model = [schema.names[line.column] for line in header.lines]
    if in_trace != in_model:
        raise ValueError(
            f"The forest {name!r} has linear={in_trace or None} in the trace, but "
            f"linear={in_model or None} in the model. Build the model as it was for sampling."
        )


def check_rows(name: str, schema: Schema, X: np.ndarray) -> None:
    """Raise unless ``X`` is a valid encoding. ``pm.set_data`` neither encodes nor checks rows."""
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
    """Return a key for the contents of ``X``. Fortran order is read transposed, to save a copy."""
    flipped = X.flags.f_contiguous
    return X.shape, flipped, digest(X.T if flipped else X)
