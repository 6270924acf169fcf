"""Compute a fit's expressions at some rows, under each of its draws, in bounded memory.

The values of all rows under all draws may not fit in memory, so the work is cut in two ways. The
rows are cut into *blocks*, and each block is prepared for the trees once. The draws of each block
are then cut into *batches*. `Evaluation.batches` is that double loop, and `Evaluation.collect` also
puts the results together.

For example, take 100,000 rows, 4,000 draws and a survival curve at 4 times. The rows make three
blocks of 32,768 and one of 1,696. A batch holds about 500,000 numbers, but at least one draw. So
the large blocks take four draws at a time, and the small one takes 77.

With ``new_groups="average"``, the rows that have a new group or level get blocks of their own.
Their values have a further axis, of quadrature nodes, which follows the draws. See `groups` for new
groups, and `trees.stored.new_levels` for the *coin sets* that route a category's new level.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cloglog.data import Column, require_memory
from pymc_cloglog.data.memory import BLOCK_NUMBERS, blocks
from pymc_cloglog.data.messages import first_few, name_rows, warn
from pymc_cloglog.data.progress import track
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
from pymc_cloglog.trees.stored.new_levels import N_COIN_SETS, NewLevels
from pymc_cloglog.trees.stored.routing import RowsToRoute

_MOST_ROWS = 2**15  # in one block
# A block that is held under all the draws has about this many times `BLOCK_NUMBERS` numbers.
_HELD_BLOCKS = 2
# A pilot run tests the quadrature over new groups on this many draws, and on enough rows to give
# about this many numbers for each draw.
_PILOT_DRAWS, _PILOT_NUMBERS = 12, 64
# The relative error that the quadrature may have. It is larger if a forest has new levels too.
_TOLERANCE, _TOLERANCE_WITH_LEVELS = 1e-3, 2e-2

Index = slice | np.ndarray


class Batch(NamedTuple):
    """The values of the expressions at one block of rows, under some draws."""

    rows: Index  # positions among the rows of the evaluation
    n_rows: int
    draws: Index  # positions among the draws of all chains
    # For each expression, (draws, *its shape), or (draws, quadrature nodes, *its shape) if this
    # batch averages over new groups.
    values: list[np.ndarray]
    log_weights: np.ndarray | None  # (draws or 1, quadrature nodes), or None without an average

    def take(self, by_row: np.ndarray) -> np.ndarray:
        """Return this batch's rows of an array. An array with one row for all is returned whole."""
        return by_row if len(by_row) == 1 else by_row[self.rows]

    def part(self, draws: slice, rows: np.ndarray | None, by_row: Sequence[bool]) -> "Batch":
        """Return some of this batch's draws and rows, by their positions within it.

        None stands for all the rows. ``by_row`` says which of the `values` have an axis of rows.
        The part's `draws` is still that of the whole batch.
        """
        values, weights = [x[draws] for x in self.values], self.log_weights
        part = self._replace(values=values, log_weights=None if weights is None else weights[draws])
        if rows is None:
            return part
        axis = 1 if weights is None else 2
        values = [
            # The rows are left adjacent in memory, which is how the distributions read them.
            x.swapaxes(axis, -1).take(rows, -1).swapaxes(axis, -1)
            if has_rows and x.shape[axis] > 1
            else x
            for x, has_rows in zip(values, by_row, strict=True)
        ]
        places = rows + (self.rows.start or 0) if isinstance(self.rows, slice) else self.rows[rows]
        return part._replace(rows=places, n_rows=len(rows), values=values)


class Evaluation:
    """Some expressions of a fit, with the checked rows at which to compute them.

    ``data`` and ``new_groups`` are the arguments of the prediction functions. ``data`` may also be
    `Rows` that have already been read.

    Attributes
    ----------
    fitted : Fitted
    needs : Needs
        What the expressions read.
    rows : Rows
        The value of each input.
    n_rows : int
    by_row : list of bool
        Whether each expression has an axis of rows.
    has_rows : bool
        Whether any input differs by row. If none does, the caller may set `n_rows`.
    whole : bool
        Whether every batch has all the rows, as it must if one row's result depends on others, or
        if no input has rows. A caller that combines rows may set it to True.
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
        self.fitted, self._expressions, self._new_groups = fitted, expressions, new_groups
        self.by_row = [x.by_row for x in expressions]
        self.needs = needs = needs_of(fitted, expressions)
        rows = read_rows(fitted, needs, data)
        if new_groups == "average" and rows.is_new:
            rows = with_unknown_groups(fitted, needs, rows, count_rows(fitted, needs, rows))
        self.rows = rows
        self.n_rows = check_rows(fitted, needs, rows, isinstance(data, Rows))
        self.has_rows = bool(needs.by_row)
        self.whole = not (needs.separable and self.has_rows)
        self._new_levels = self._find_new_levels()
        self._groups = UnseenGroups(
            fitted, needs.lookups, new_groups, self._first_value, rows.labels
        )
        if not needs.separable:
            self.n_rows = self._count_rows()
        if not isinstance(data, Rows | SameRows):  # Callers that pass these do their own warning.
            warn_of_extrapolation(fitted, rows)

    @property
    def n_draws(self) -> int:
        return len(self.fitted.draws)

    @property
    def is_averaged(self) -> bool:
        """Whether there is a new group or level, and the user asked to average over it."""
        return self._new_groups == "average" and bool(self._new_levels or self._groups.masks)

    def row_labels(self) -> np.ndarray:
        """Return the index of the rows' frame, or else their coordinate, or else their numbers."""
        candidates = [self.rows.index]
        if not self.rows.is_new:
            for name in self.needs.forests:
                candidates += self.fitted.row_labels.get(name, ())
        for labels in candidates:
            if (
                labels is not None
                and not isinstance(labels, pd.MultiIndex)
                and len(labels) == self.n_rows
            ):
                return np.asarray(labels)
        return np.arange(self.n_rows)

    def batches(self, width: int = 1, rows: np.ndarray | None = None) -> Iterator[Batch]:
        """Yield the values for each block of rows and, within it, for each batch of draws.

        Parameters
        ----------
        width : int
            How many numbers the caller will make for each row and draw, such as one for each time.
            The larger it is, the smaller the batches are.
        rows : ndarray, optional
            The positions of the rows that are wanted. It is ignored if the batches are `whole`.
        """
        for block in track(list(self._row_blocks(width, rows))):
            yield from map(block.batch, track(block.draw_batches(width)))

    def held_blocks(self) -> Iterator[list[Batch]]:
        """Yield each block of rows as a list of batches that has all the draws.

        It is for a caller that makes many passes over the draws, so the blocks are small enough to
        be held. The forests are then evaluated only once.
        """
        held = self.n_draws * self._widths[0] / _HELD_BLOCKS
        for block in track(list(self._row_blocks(1, None, held))):
            if not self.whole:
                yield list(map(block.batch, track(block.draw_batches(1))))
                continue
            # These rows can be computed only together, so each part computes them all again.
            for rows in track(blocks(self.n_rows, held * block.n_quadrature_nodes)):
                wanted, batches = (
                    np.arange(self.n_rows)[rows],
                    map(block.batch, block.draw_batches(1)),
                )
                yield [batch.part(slice(None), wanted, self.by_row) for batch in batches]

    def first_batch(self) -> Batch:
        """Return the first block of rows, under the first draw."""
        for block in self._row_blocks(1, None):
            return block.batch(slice(1))
        raise ValueError("data has no rows.")

    def collect(
        self,
        function: Callable[[Batch], np.ndarray],
        name: str,
        coords: Mapping[str, Any],
        mean: bool,
        width: int = 1,
        rows: np.ndarray | None = None,
    ) -> xr.DataArray:
        """Apply ``function`` to every batch, and put the results together in one labelled array.

        Parameters
        ----------
        function : callable
            Takes a batch, and returns an array of shape (draws, rows or 1, *coords).
        name : str
            The name of the result.
        coords : mapping
            The labels of each dimension that follows the rows. If the batches are `whole`, an entry
            "row" may replace the rows, as when spells are combined into subjects.
        mean : bool
            Whether to average over the draws, which are then never all held at once.
        width : int
            As in `batches`. It matters only if ``function`` needs more than its result holds.
        rows : ndarray, optional
            The positions of the rows that are wanted, in increasing order.
        """
        labels = {"row": self.row_labels(), **coords}
        picked = slice(None) if rows is None else rows
        labels["row"] = labels["row"][picked]
        shape = tuple(map(len, labels.values()))
        width = max(width, math.prod(shape[1:]))
        cure = "Pass mean=True, or ask for fewer rows, or thin the draws."
        require_memory(
            8 * np.prod(shape, dtype=float) * (1 if mean else self.n_draws), "This prediction", cure
        )
        result = np.zeros(shape if mean else (self.n_draws, *shape))
        for block in track(list(self._row_blocks(width, rows))):
            place, total = block.rows, None  # where the block's rows go in the result
            if self.whole:
                place = slice(None)
            elif rows is not None:
                place = np.searchsorted(rows, np.asarray(place))
            for batch in map(block.batch, track(block.draw_batches(width))):
                with np.errstate(all="ignore"):  # Formulas compute both sides of each switch.
                    values = function(batch)
                if self.whole and values.shape[1] > 1:
                    values = values[:, picked]
                if not mean:
                    result[batch.draws, place] = values
                elif total is None:  # It has the order of `values` in memory, so adding is fast.
                    total = values.sum(axis=0, dtype=float)
                else:
                    total += values.sum(axis=0) if len(values) > 1 else values[0]
            if total is not None:
                result[place] = total / self.n_draws
        if mean:
            return xr.DataArray(result, dims=list(labels), coords=labels, name=name)
        return self.fitted.draws.label(result, labels, name)

    def choose_quadrature(
        self, function: Callable[[Batch], np.ndarray], width: int = 1, logs: bool = False
    ) -> None:
        """Choose enough quadrature nodes for an accurate average over new groups.

        Call this before `collect`. It does nothing unless there are effects to integrate over.
        ``function`` returns the averaged quantity for a batch, with ``width`` numbers for each row,
        and ``logs`` says that those are logarithms.

        A pilot run computes the quantity on a few draws and rows, at one level of the quadrature
        after another. It stops when two coarser levels agree with the latest one, and keeps the
        coarsest that agrees. So if levels 1 and 2 agree with level 3, but level 0 does not, the
        prediction uses level 1. At `FINEST`, one is enough. With none, it warns and uses `FINEST`.
        """
        groups = self._groups
        if not (self.is_averaged and groups.n_scores) or groups.level == FINEST:
            return
        if self._new_levels:  # New categories need a multiple of N_COIN_SETS quadrature nodes.
            groups.level = max(groups.level, 1)
        tolerance = _TOLERANCE_WITH_LEVELS if self._new_levels else _TOLERANCE
        draws = np.unique(np.linspace(0, self.n_draws - 1, _PILOT_DRAWS).astype(int))
        rows = np.flatnonzero(self._unseen_rows)
        stride = max(1, math.ceil(len(rows) * width / _PILOT_NUMBERS))
        block = _RowBlock(self, slice(None) if self.whole else rows[::stride], averaged=True)

        def pilot() -> np.ndarray:
            with np.errstate(all="ignore"):
                return np.concatenate([function(block.batch(draw[None])) for draw in draws])

        by_level = {groups.level: pilot()}
        while groups.level < FINEST:
            groups.level += 1
            by_level[groups.level] = fine = pilot()
            agreeing = [level for level, x in by_level.items() if _agree(x, fine, tolerance, logs)]
            # The latest level agrees with itself. If the function has a jump, a second level may
            # agree by chance, so ask for a third while there are finer levels to try.
            if len(agreeing) >= (3 if groups.level < FINEST else 2):
                groups.level = agreeing[0]
                return
        warn(
            "The average over new groups may be inaccurate, since the outcome's noise is tiny "
            "compared with the spread of the groups. Use new_groups='draw', and average over the "
            "draws."
        )

    @property
    def width(self) -> int:
        """About the most numbers that a distribution holds for one row and draw.

        A vector without rows, such as a baseline, counts a quarter of its length. Only some
        quantities spread it over the rows, and the others would be slow in such small batches.
        """
        by_row, shared = self._widths
        return max(by_row, shared // 4)

    @cached_property
    def _widths(self) -> tuple[int, int]:
        """The most numbers that an expression has for one row, and the longest axis of the others.

        They are measured by computing one draw. A small job skips that, and takes them as 1.
        """
        if self.n_rows * self.n_draws < 2**12 and not self.is_averaged:
            return 1, 1
        block = _RowBlock(self, slice(None) if self.whole else slice(1), averaged=False, drawn=True)
        pairs = list(zip(block.batch(slice(1)).values, self.by_row, strict=True))
        by_row = [x.size // max(block.n_rows, 1) for x, has_rows in pairs if has_rows]
        return max([1, *by_row]), max([1, *(max(x.shape) for x, has_rows in pairs if not has_rows)])

    def _row_blocks(
        self, width: int, rows: np.ndarray | None, held: float = 0
    ) -> Iterator["_RowBlock"]:
        """Yield the wanted rows in blocks: first the plain rows, and then those to be averaged.

        ``held`` is how many numbers a row takes at each node, if that is more than under one draw.
        """
        if self.whole:
            yield _RowBlock(self, slice(None), self.is_averaged)
            return
        width = max(width, self.width)
        wanted = np.ones(self.n_rows, bool)
        if rows is not None:
            wanted = np.isin(np.arange(self.n_rows), rows)
        needs_average = self._unseen_rows if self.is_averaged else np.zeros(self.n_rows, bool)
        for averaged in (False, True):
            positions = np.flatnonzero(wanted & (needs_average == averaged))
            n_nodes = self.n_quadrature_nodes if averaged else 1
            # Under one draw, a block holds at most a batch's numbers, in at most _MOST_ROWS.
            per_row = max(max(8 * width, held) * n_nodes, BLOCK_NUMBERS / _MOST_ROWS)
            for block in blocks(len(positions), per_row):
                part = positions[block]
                # Consecutive rows become a slice, which indexes without copying.
                is_run = part[-1] - part[0] < len(part) and rows is None
                yield _RowBlock(self, slice(part[0], part[-1] + 1) if is_run else part, averaged)

    @property
    def n_quadrature_nodes(self) -> int:
        """The number of nodes at which a row with a new group or level is computed."""
        return self._groups.n_quadrature_nodes(self._n_coin_sets) if self.is_averaged else 1

    @property
    def _n_coin_sets(self) -> int:
        """The number of ways in which an average sends a forest's new levels down the trees."""
        return N_COIN_SETS if self._new_levels else 1

    @cached_property
    def _unseen_rows(self) -> np.ndarray:
        """A mask of the rows that depend on a new group or level."""
        masks = [(self._is_by_row(x.groups), mask) for x, mask in self._groups.masks.items()]
        for name, levels in self._new_levels.items():
            X = self.rows.tables[name].X
            masks.append(
                (name in self.needs.row_forests, (levels.known <= X) & (levels.counts > 0))
            )
        unseen = np.zeros(self.n_rows, bool)
        for by_row, mask in masks:
            if by_row and not self.whole:
                unseen |= mask.reshape(len(mask), -1).any(axis=1)
            else:  # Any row may depend on it.
                unseen[:] = True
        return unseen

    def _is_by_row(self, index: Node) -> bool:
        """Return whether the first axis of an index of groups runs over the rows."""
        ends = [self.needs.by_row.get(leaf) for leaf in leaves([index], "data") if leaf.ndim]
        return bool(ends) and set(ends) == {0} and not index.broadcastable[0]

    def _find_new_levels(self) -> dict[str, NewLevels]:
        """Return the levels that had no training rows, for each forest whose rows hold some.

        Without ``new_groups``, only levels that the training column declared are accepted.
        """
        new_levels = {}
        for name in set(self.needs.forests) & self.rows.tables.keys():
            schema, X = self.rows.tables[name]
            if keys := schema.spare_keys(X):
                new_levels[name] = NewLevels.of(schema.n_known, keys)
            if self._new_groups is None:
                trained = self.fitted.forests[name].schema
                for j in keys:
                    _require_declared(trained.columns[j], schema.columns[j], X[:, j])
        return new_levels

    def _first_value(self, node: Node) -> np.ndarray:
        """Return a node's value at all the rows, under the first draw."""
        block = _RowBlock(self, slice(None), averaged=False)
        given = block.leaf_values(slice(1), leaves([node], "data", "draws", "forest"))
        return _evaluate([node], given)[0]

    def first_values(self) -> list[np.ndarray]:
        """Return each expression at all the rows under the first draw, as (1, *its shape)."""
        return _RowBlock(self, slice(None), averaged=False, drawn=True).batch(slice(1)).values

    def _count_rows(self) -> int:
        """Count the rows of the result by computing one draw.

        If the model combines rows, the lengths of the inputs do not tell how many the result has.
        """
        values = self.first_values()
        lengths = [
            x.shape[1:2] for x, (_, by_row) in zip(values, self._expressions, strict=True) if by_row
        ]
        if len({*lengths} - {(1,)}) > 1:
            raise mismatch(f"they give the parameters {first_few([n for (n,) in lengths])} rows")
        return np.broadcast_shapes((1,), *lengths)[0]


class _RowBlock:
    """Some rows of an `Evaluation`, prepared once and then computed for many batches of draws.

    If ``averaged``, the values have an axis of quadrature nodes. Otherwise the effects of new
    groups are drawn, except under ``new_groups="average"``, where such a block has no new groups.
    ``drawn`` asks to draw them even then, for callers that want one plain value at any row.
    """

    def __init__(
        self, evaluation: Evaluation, rows: Index, averaged: bool, drawn: bool = False
    ) -> None:
        self._evaluation, self.rows, self._averaged = evaluation, rows, averaged
        self._drawn = drawn or evaluation._new_groups != "average"
        self._routes: dict[str, tuple[RowsToRoute, NewLevels | None]] = {}
        self.n_quadrature_nodes = evaluation.n_quadrature_nodes if averaged else 1

    @property
    def n_rows(self) -> int:
        rows = self.rows
        return len(range(self._evaluation.n_rows)[rows] if isinstance(rows, slice) else rows)

    def draw_batches(self, width: int) -> list[slice]:
        """Cut the draws into batches that each hold about an eighth of `BLOCK_NUMBERS` numbers.

        That leaves memory for the intermediate arrays that a distribution makes from a batch.
        """
        per_row = self.n_quadrature_nodes * max(width, self._evaluation.width)
        return blocks(self._evaluation.n_draws, 8 * self.n_rows * per_row)

    def batch(self, draws: Index) -> Batch:
        """Compute the expressions at these rows, under ``draws``."""
        evaluation = self._evaluation
        needs, groups = evaluation.needs, evaluation._groups
        # A constant with an entry for each row must be cut to the block, as the data are.
        constants = [node for node in needs.by_row if node.op == "constant"]
        given = self.leaf_values(draws, [*needs.leaves, *groups.leaves, *constants])
        batch_shape: tuple[int, ...] = (len(evaluation.fitted.draws.positions[draws]),)
        log_weights = None
        if self._averaged:
            log_weights = groups.average(given, evaluation._n_coin_sets)
            batch_shape += log_weights.shape[1:]
        elif self._drawn and groups.masks:
            groups.draw(given, [self._seeds[k] for k in np.arange(evaluation.n_draws)[draws]])
        nodes = [node for node, _ in evaluation._expressions]
        pairs = zip(nodes, _evaluate(nodes, given), strict=True)
        values = [np.broadcast_to(x, batch_shape + node.own_shape(x)) for node, x in pairs]
        return Batch(self.rows, self.n_rows, draws, values, log_weights)

    def leaf_values(self, draws: Index, nodes: Sequence[Node]) -> Values:
        """Return the value of each of the leaves ``nodes``, cut to these rows.

        Random variables and forests have a first axis of draws. In an averaged block, an axis for
        the quadrature nodes follows it. Data and constants have neither.
        """
        evaluation, given = self._evaluation, {}
        positions = evaluation.fitted.draws.positions[draws]
        for node in nodes:
            if node.op == "forest":
                given[node] = self._forest(node, draws, positions)
                continue
            if node.op == "draws":
                value = evaluation.fitted.draws.values[node.name][positions]
                value = value[:, None] if self._averaged else value
            else:
                value = (
                    node.args["value"] if node.op == "constant" else evaluation.rows.data[node.name]
                )
            if (axis := evaluation.needs.by_row.get(node)) is not None:
                later_axes = (slice(None),) * (node.ndim - 1 - axis)
                value = value[(..., self.rows, *later_axes)]
            given[node] = value
        return given

    def _forest(self, node: Node, draws: Index, positions: np.ndarray) -> np.ndarray:
        """Return a forest's values as (draws, rows), with a last axis of stages if it has any.

        In an averaged block, a second axis runs over the quadrature nodes. It has length 1 unless
        the rows have new levels.
        """
        evaluation = self._evaluation
        rows = self.rows if node.name in evaluation.needs.row_forests else slice(None)
        if (supplied := evaluation.rows.supplied.get(forest_key(node))) is not None:
            values = supplied[draws][:, rows]
            return values[:, None] if self._averaged else values
        stored = evaluation.fitted.draws.values[draws_key(node)]
        if node.name not in self._routes:
            self._routes[node.name] = self._route(node.name, rows)
        routed, levels = self._routes[node.name]
        values = stored.values(positions, routed, levels)
        if not self._averaged:
            return values
        if levels is None:
            return values[:, None]
        # The quadrature nodes take the coin sets in turn.
        by_coin_set = values.reshape(len(values), N_COIN_SETS, -1, *values.shape[2:])
        return by_coin_set[:, np.arange(evaluation.n_quadrature_nodes) % N_COIN_SETS]

    def _route(self, name: str, rows: Index) -> tuple[RowsToRoute, NewLevels | None]:
        """Prepare a forest's rows for its trees, and return them with any new levels among them."""
        schema, X = self._evaluation.rows.tables[name]
        X, keys = X[rows], {}
        if name in self._evaluation._new_levels:
            keys = schema.spare_keys(X)
        if not keys:
            return RowsToRoute(X), None
        levels = NewLevels.of(schema.n_known, keys, self._averaged)
        if self._averaged:  # In copy k of the rows, each new level gets the code of coin set k.
            is_new = (levels.known <= X) & (levels.counts > 0)
            coin_sets = np.arange(N_COIN_SETS)[:, None, None]
            X = np.where(is_new, levels.known + coin_sets, X).reshape(-1, X.shape[1])
        return RowsToRoute(X), levels

    @cached_property
    def _seeds(self) -> list[bytes]:
        """A seed for each draw, made from its labels, so that thinning does not change it."""
        draws = self._evaluation.fitted.draws
        return [
            repr(label).encode() for label in product(draws.chain.tolist(), draws.draw.tolist())
        ]


def _require_declared(trained: Column, column: Column, x: np.ndarray) -> None:
    """Raise if the codes ``x`` of a new ``column`` hold a level that ``trained`` does not list."""
    if (unseen := x >= len(trained.all_levels)).any():
        labels = [column.all_levels[int(code)] for code in np.unique(x[unseen])]
        raise ValueError(
            f"Column {column.name!r} has the unseen level {first_few(labels)} in "
            f"{name_rows(unseen)}. The model knows {first_few(column.levels) or 'no level'}. "
            f"Correct the label. For a level that is new, {CURE}"
        )


def _evaluate(nodes: Sequence[Node], given: Values) -> list[np.ndarray]:
    """Evaluate the nodes, and turn a failure into an error that tells the user what is wrong."""
    try:
        return evaluate(nodes, given)
    except BrokenRule as rule:
        raise ValueError(f"Some rows and draws break the model's rule '{rule}'.") from None
    except (ValueError, IndexError) as error:
        raise mismatch(f"their shapes do not fit the model ({error})") from error


def _agree(coarse: np.ndarray, fine: np.ndarray, tolerance: float, logs: bool) -> bool:
    """Return whether two pilot runs agree, within a relative ``tolerance``.

    Logarithms may differ by five times the tolerance. Other values also pass if their difference is
    tiny compared with the largest value.
    """
    if logs:
        return np.allclose(coarse, fine, 0, 5 * tolerance, equal_nan=True)
    largest = np.abs(fine[np.isfinite(fine)]).max(initial=0)
    return np.allclose(coarse, fine, tolerance, tolerance / 10 * largest, equal_nan=True)
