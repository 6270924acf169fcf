"""Expressions of a fit at some rows, under each of its draws, in blocks of bounded memory."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cloglog.data import Column, require_memory
from pymc_cloglog.data.messages import first_few, name_rows, warn
from pymc_cloglog.expressions.node import Node, leaves
from pymc_cloglog.expressions.operations import BrokenRule, evaluate
from pymc_cloglog.fit.contents import Expression, Fitted, draws_key, forest_key
from pymc_cloglog.fit.needs import needs_of
from pymc_cloglog.prediction.groups import CURE, FINEST, NewGroups, UnseenGroups, Values
from pymc_cloglog.prediction.rows.checks import (
    check_rows,
    count_rows,
    mismatch,
    warn_of_extrapolation,
)
from pymc_cloglog.prediction.rows.reading import Rows, SameRows, read_rows, with_unknown_groups
from pymc_cloglog.trees.stored.draws import RowsToRoute
from pymc_cloglog.trees.stored.new_levels import N_COIN_SETS, NewLevels

# A batch holds about so many numbers, in at most so many rows.
_BATCH, _MOST_ROWS = 2**19, 2**15
# An average over new groups is refined on so many draws, until it changes by less than this share.
_PILOT_DRAWS, _TOLERANCE, _TOLERANCE_WITH_LEVELS = 12, 1e-3, 2e-2

Index = slice | np.ndarray


class Batch(NamedTuple):
    """The expressions at some rows, under some draws."""

    rows: Index
    n_rows: int
    draws: Index
    values: list[np.ndarray]  # by draw, then by case if there are any
    log_weights: np.ndarray | None  # (draws or 1, cases), if new groups are averaged over

    def take(self, by_row: np.ndarray) -> np.ndarray:
        """Its own rows of an array that has all the rows, or one for all."""
        return by_row if len(by_row) == 1 else by_row[self.rows]

    def split(self, width: int) -> Iterator["Batch"]:
        """For a caller that needs ``width`` numbers for each row. It must have no cases."""
        draws = len(self.values[0])
        step = max(1, _BATCH // max(self.n_rows * width, 1))
        for start in range(0, draws, step):
            yield self._replace(values=[x[start : start + step] for x in self.values])


class Evaluation:
    """Evaluates expressions. ``data`` and ``new_groups`` are those of the prediction functions.

    Attributes
    ----------
    fitted : Fitted
    needs : Needs
    rows : Rows
    n_rows : int
    has_rows : bool
        False if all rows are alike. `n_rows` may then be set.
    whole : bool
        Whether every batch has all the rows. It may be set to True.
    """

    def __init__(
        self,
        fitted: Fitted,
        expressions: Sequence[Expression],
        data: Any,
        new_groups: NewGroups = None,
    ) -> None:
        if not (
            new_groups is None
            or (isinstance(new_groups, str) and new_groups in ("draw", "average"))
        ):
            raise ValueError(f"new_groups must be 'draw' or 'average', but is {new_groups!r}.")
        self.fitted, self._expressions, self._how = fitted, expressions, new_groups
        self.needs = needs = needs_of(fitted, expressions)
        rows = read_rows(fitted, needs, data)
        if new_groups == "average" and rows.is_new:
            rows = with_unknown_groups(fitted, needs, rows, count_rows(fitted, needs, rows))
        self.rows = rows
        self.n_rows = check_rows(fitted, needs, rows, isinstance(data, Rows))
        self.has_rows, self.whole = bool(needs.by_row), not (needs.separable and needs.by_row)
        self._new_levels = self._find_new_levels()
        self._groups = UnseenGroups(fitted, needs.lookups, new_groups, self._first, rows.labels)
        if not needs.separable:
            self.n_rows = self._count_rows()
        if not isinstance(data, Rows | SameRows):  # Those come from effects, which have warned.
            warn_of_extrapolation(fitted, rows)

    @property
    def n_draws(self) -> int:
        return len(self.fitted.draws)

    @property
    def is_averaged(self) -> bool:
        return self._how == "average" and bool(self._new_levels or self._groups.masks)

    def row_labels(self) -> np.ndarray:
        """The index of the frame that the rows came from, their coordinate, or their number."""
        candidates = [self.rows.index]
        for name in () if self.rows.is_new else self.needs.forests:
            candidates += self.fitted.row_labels.get(name, ())
        for labels in candidates:
            if (
                labels is not None
                and not isinstance(labels, pd.MultiIndex)
                and len(labels) == self.n_rows
            ):
                return np.asarray(labels)
        return np.arange(self.n_rows)

    def batches(
        self, width: int = 1, rows: np.ndarray | None = None, first_only: bool = False
    ) -> Iterator[Batch]:
        """``width`` is the caller's need for each row. It may want only some rows or draws."""
        for block in self._blocks(width, rows):
            step = max(
                1,
                _BATCH // max(block.n_rows * block.n_quadrature_nodes * max(width, self.width), 1),
            )
            step = min(step, _PILOT_DRAWS) if first_only else step
            for start in range(0, 1 if first_only else self.n_draws, step):
                yield block.batch(slice(start, min(start + step, self.n_draws)))

    def collect(
        self,
        function: Callable[[Batch], np.ndarray],
        name: str,
        coords: Mapping[str, Any],
        mean: bool,
        width: int = 1,
        rows: np.ndarray | None = None,
    ) -> xr.DataArray:
        """Apply ``function`` to each batch. It must return (draws, rows, *coords).

        If batches are `whole`, ``coords`` may give other rows. ``rows`` chooses some, in order.
        """
        labels = {"row": self.row_labels(), **coords}
        picked = slice(None) if rows is None else rows
        labels["row"] = labels["row"][picked]
        shape = tuple(map(len, labels.values()))
        cure = "Pass mean=True, or ask for fewer rows, or thin the draws."
        require_memory(
            8 * np.prod(shape, dtype=float) * (1 if mean else self.n_draws), "This prediction", cure
        )
        result = np.zeros(shape if mean else (self.n_draws, *shape))
        for batch in self.batches(max(width, int(np.prod(shape[1:]))), rows):
            with np.errstate(all="ignore"):  # Formulas compute both sides of each switch.
                values = function(batch)
            place = batch.rows
            if self.whole:
                place, values = slice(None), values if values.shape[1] == 1 else values[:, picked]
            elif rows is not None:
                place = np.searchsorted(rows, np.asarray(place))
            if mean:
                result[place] += values.sum(axis=0) / self.n_draws
            else:
                result[batch.draws, place] = values
        if mean:
            return xr.DataArray(result, dims=list(labels), coords=labels, name=name)
        return self.fitted.draws.label(result, labels, name)

    def refine(
        self, function: Callable[[Batch], np.ndarray], width: int = 1, logs: bool = False
    ) -> None:
        """Take enough nodes to average this, or with ``logs`` its ``exp``, over new groups."""
        groups = self._groups
        if not (self.is_averaged and groups.n_scores) or groups.level == FINEST:
            return
        groups.level = max(groups.level, int(bool(self._new_levels)))
        tolerance = _TOLERANCE_WITH_LEVELS if self._new_levels else _TOLERANCE
        draws = np.unique(np.linspace(0, self.n_draws - 1, _PILOT_DRAWS).astype(int))
        rows = np.flatnonzero(self._unseen)
        rows = rows[:: -(-len(rows) * width // 64) or 1]
        block = _Block(self, slice(None) if self.whole else rows, True)

        def pilot() -> np.ndarray:
            with np.errstate(all="ignore"):
                return np.concatenate([function(block.batch(draw[None])) for draw in draws])

        found = {groups.level: pilot()}
        while groups.level < FINEST:
            groups.level += 1
            found[groups.level] = fine = pilot()
            agreeing = [level for level, x in found.items() if _agree(x, fine, tolerance, logs)]
            # Where the function has a jump, two levels may agree by chance.
            if len(agreeing) > 1 + (groups.level < FINEST):
                groups.level = agreeing[0]
                return
        warn(
            "The average over new groups may be inaccurate, since the outcome's noise is tiny "
            "beside the spread of the groups. Use new_groups='draw', and average over the draws."
        )

    @cached_property
    def width(self) -> int:
        """The most numbers that an expression holds for each row."""
        if self.n_rows * self.n_draws < 2**12 and not self.is_averaged:
            return 1
        block = _Block(self, slice(None) if self.whole else slice(1), False, drawn=True)
        return max(x.size // max(block.n_rows, 1) for x in block.batch(slice(1)).values) or 1

    def _blocks(self, width: int, rows: np.ndarray | None) -> Iterator["_Block"]:
        if self.whole:
            yield _Block(self, slice(None), self.is_averaged)
            return
        width, wanted = max(width, self.width), np.ones(self.n_rows, bool)
        if rows is not None:
            wanted = np.isin(np.arange(self.n_rows), rows)
        unseen = self._unseen if self.is_averaged else ~wanted
        for averaged in (False, True):
            own = np.flatnonzero(wanted & (unseen == averaged))
            cases = self.n_quadrature_nodes if averaged else 1
            step = int(np.clip(4 * _BATCH // (width * cases), 1, _MOST_ROWS))
            for start in range(0, len(own), step):
                part = own[start : start + step]
                is_run = part[-1] - part[0] < len(part) and rows is None
                yield _Block(self, slice(part[0], part[-1] + 1) if is_run else part, averaged)

    @property
    def n_quadrature_nodes(self) -> int:
        return (
            self._groups.n_quadrature_nodes(N_COIN_SETS if self._new_levels else 1)
            if self.is_averaged
            else 1
        )

    @cached_property
    def _unseen(self) -> np.ndarray:
        """The rows that have a new group or level."""
        masks = [(self._is_by_row(x.groups), mask) for x, mask in self._groups.masks.items()]
        for name, levels in self._new_levels.items():
            X = self.rows.tables[name].X
            masks.append(
                (name in self.needs.row_forests, (levels.known <= X) & (levels.counts > 0))
            )
        unseen = np.zeros(self.n_rows, bool)
        for by_row, mask in masks:
            unseen |= mask.reshape(len(mask), -1).any(axis=1) if by_row and not self.whole else True
        return unseen

    def _is_by_row(self, index: Node) -> bool:
        ends = [self.needs.by_row.get(leaf) for leaf in leaves([index], "data") if leaf.ndim]
        return bool(ends) and set(ends) == {0} and not index.broadcastable[0]

    def _find_new_levels(self) -> dict[str, NewLevels]:
        found = {}
        for name in set(self.needs.forests) & self.rows.tables.keys():
            schema, X = self.rows.tables[name]
            if keys := schema.spare_keys(X):
                found[name] = NewLevels.of(schema.n_known, keys)
            for j in keys if self._how is None else ():
                _require_declared(
                    self.fitted.forests[name].schema.columns[j], schema.columns[j], X[:, j]
                )
        return found

    def _first(self, node: Node) -> np.ndarray:
        """Its value at all the rows, under the first draw."""
        given = _Block(self, slice(None), False).leaf_values(
            slice(1), leaves([node], "data", "draws", "forest")
        )
        return _evaluate([node], given)[0]

    def first_values(self) -> list[np.ndarray]:
        """The expressions at all the rows, under the first draw."""
        return _Block(self, slice(None), False, drawn=True).batch(slice(1)).values

    def _count_rows(self) -> int:
        values = self.first_values()
        lengths = [
            x.shape[1:2] for x, (_, by_row) in zip(values, self._expressions, strict=True) if by_row
        ]
        if len({*lengths} - {(1,)}) > 1:
            raise mismatch(f"they give the parameters {first_few([n for (n,) in lengths])} rows")
        return np.broadcast_shapes((1,), *lengths)[0]


class _Block:
    """Some rows of an `Evaluation`, made ready for many batches of draws."""

    def __init__(self, of: Evaluation, rows: Index, averaged: bool, drawn: bool = False) -> None:
        self._of, self._rows, self._averaged = of, rows, averaged
        self._drawn = drawn or of._how != "average"
        self._routes: dict[str, tuple[RowsToRoute, NewLevels | None]] = {}
        self.n_quadrature_nodes = of.n_quadrature_nodes if averaged else 1

    @property
    def n_rows(self) -> int:
        rows = self._rows
        return len(range(self._of.n_rows)[rows] if isinstance(rows, slice) else rows)

    def batch(self, draws: Index) -> Batch:
        of, groups, log_weights = self._of, self._of._groups, None
        constants = [node for node in of.needs.by_row if node.op == "constant"]
        given = self.leaf_values(draws, [*of.needs.leaves, *groups.leaves, *constants])
        batch: tuple[int, ...] = (len(of.fitted.draws.positions[draws]),)
        if self._averaged:
            log_weights = groups.average(given, N_COIN_SETS if of._new_levels else 1)
            batch += log_weights.shape[1:]
        elif self._drawn and groups.masks:
            groups.draw(given, [self._keys[k] for k in np.arange(of.n_draws)[draws]])
        nodes = [node for node, _ in of._expressions]
        pairs = zip(nodes, _evaluate(nodes, given), strict=True)
        values = [np.broadcast_to(x, batch + node.own_shape(x)) for node, x in pairs]
        return Batch(self._rows, self.n_rows, draws, values, log_weights)

    def leaf_values(self, draws: Index, nodes: Sequence[Node]) -> Values:
        of, given = self._of, {}
        positions = of.fitted.draws.positions[draws]
        for node in nodes:
            if node.op == "forest":
                given[node] = self._forest(node, draws, positions)
                continue
            if node.op == "draws":
                value = of.fitted.draws.values[node.name][positions]
                value = value[:, None] if self._averaged else value
            else:
                value = node.args["value"] if node.op == "constant" else of.rows.data[node.name]
            if (axis := of.needs.by_row.get(node)) is not None:
                value = value[(..., self._rows, *[slice(None)] * (node.ndim - 1 - axis))]
            given[node] = value
        return given

    def _forest(self, node: Node, draws: Index, positions: np.ndarray) -> np.ndarray:
        of = self._of
        rows = self._rows if node.name in of.needs.row_forests else slice(None)
        if (supplied := of.rows.supplied.get(forest_key(node))) is not None:
            values = supplied[draws][:, rows]
            return values[:, None] if self._averaged else values
        stored = of.fitted.draws.values[draws_key(node)]
        if node.name not in self._routes:
            hard_trees = 0 if stored.smooth else int(stored.first_tree[1]) * of.n_draws
            self._routes[node.name] = self._route(node.name, rows, hard_trees)
        routed, levels = self._routes[node.name]
        values = stored.values(positions, routed, levels)
        if not self._averaged:
            return values
        by_case = values.reshape(len(values), N_COIN_SETS if levels else 1, -1, *values.shape[2:])
        return by_case[:, np.arange(of.n_quadrature_nodes) % N_COIN_SETS] if levels else by_case

    def _route(self, name: str, rows: Index, trees: int) -> tuple[RowsToRoute, NewLevels | None]:
        schema, X = self._of.rows.tables[name]
        X, keys = X[rows], {}
        if name in self._of._new_levels:
            keys = schema.spare_keys(X)
        if not keys:
            return RowsToRoute(X, schema.n_levels, trees), None
        levels = NewLevels.of(schema.n_known, keys, self._averaged)
        if self._averaged:  # Each row is repeated for each case, with that in place of a new level.
            is_new = (levels.known <= X) & (levels.counts > 0)
            cases = np.arange(N_COIN_SETS)[:, None, None]
            X = np.where(is_new, levels.known + cases, X).reshape(-1, X.shape[1])
        return RowsToRoute(X, np.maximum(schema.n_levels, levels.counts), trees), levels

    @cached_property
    def _keys(self) -> list[bytes]:
        """A seed for each draw, which it keeps in any part of the trace."""
        draws = self._of.fitted.draws
        return [
            repr(label).encode() for label in product(draws.chain.tolist(), draws.draw.tolist())
        ]


def _require_declared(trained: Column, column: Column, x: np.ndarray) -> None:
    if (unseen := x >= len(trained.all_levels)).any():
        labels = [column.all_levels[int(code)] for code in np.unique(x[unseen])]
        raise ValueError(
            f"Column {column.name!r} has the unseen level {first_few(labels)} in "
            f"{name_rows(unseen)}. The model knows {first_few(column.levels) or 'no level'}. "
            f"Correct the label. For a level that is new, {CURE}"
        )


def _evaluate(nodes: Sequence[Node], given: Values) -> list[np.ndarray]:
    try:
        return evaluate(nodes, given)
    except BrokenRule as rule:
        raise ValueError(f"Some rows and draws break the model's rule '{rule}'.") from None
    except (ValueError, IndexError) as error:
        raise mismatch(f"their shapes do not fit the model ({error})") from error


def _agree(coarse: np.ndarray, fine: np.ndarray, tolerance: float, logs: bool) -> bool:
    if logs:
        return np.allclose(coarse, fine, 0, 5 * tolerance, equal_nan=True)
    largest = np.abs(fine[np.isfinite(fine)]).max(initial=0)
    return np.allclose(coarse, fine, tolerance, tolerance / 10 * largest, equal_nan=True)
