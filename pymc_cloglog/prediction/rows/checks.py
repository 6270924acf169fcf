"""Whether some rows give a prediction all that it needs, and nothing stale."""

from collections.abc import Container, Iterator

import numpy as np
import pandas as pd
from scipy import special

from pymc_cloglog.data import Column
from pymc_cloglog.data.columns import decode_column
from pymc_cloglog.data.messages import first_few, warn
from pymc_cloglog.fit.contents import Fitted, FittedOutcome, Span, forest_key
from pymc_cloglog.fit.inputs import input_table
from pymc_cloglog.fit.needs import Needs, describe_fixed, inputs_behind
from pymc_cloglog.fit.training import describe_mixing, rows_stay_apart
from pymc_cloglog.prediction.rows.reading import Rows, replaced_inputs
from pymc_cloglog.trees.stored.table import digest


def check_rows(fitted: Fitted, needs: Needs, rows: Rows, quiet: bool) -> int:
    """Return the number of rows, if they are separable. ``quiet`` accepts data that go unused."""
    require_complete(fitted, needs, rows)
    _require_priors_unchanged(fitted, needs, rows)
    if rows.is_new and needs.fixed:
        raise mismatch(describe_fixed(needs.fixed), is_sentence=True)
    behind = [x for name in needs.forests for x in inputs_behind(fitted.forests[name])]
    if not quiet and rows.given and rows.given.isdisjoint([*needs.inputs, *needs.forests, *behind]):
        raise ValueError("This prediction depends on none of the data given. Check the names.")
    lengths = dict(_lengths(fitted, needs, rows))
    if needs.separable and len(set(lengths.values())) > 1:
        counts = ", ".join(f"{name} has {n:,}" for name, n in lengths.items())
        raise mismatch(f"they differ in their number of rows: {counts}")
    _require_rows_apart(fitted, needs, rows)
    return count_rows(fitted, needs, rows)


def count_rows(fitted: Fitted, needs: Needs, rows: Rows) -> int:
    """Return the length of the first per-row input that the rows have."""
    lengths = (n for _, n in _lengths(fitted, needs, rows))
    return next(lengths, rows.n if rows.is_new and rows.n is not None else 1)


def _require_rows_apart(fitted: Fitted, needs: Needs, rows: Rows) -> None:
    """A model that combines its rows can predict only the rows that it was fitted to."""
    if fitted.is_loaded:
        # Only the files of releases up to 0.6.0 hold such a model, without its training values.
        if needs.combining and not _have_training_spans(fitted, needs, rows):
            raise ValueError(
                f"The model combines its rows (by {needs.combining}), and this file does not hold "
                "that summary of the training rows, so other rows would be predicted wrongly. Save "
                "the fit again from its trace."
            )
    elif rows.is_new or replaced_inputs(fitted, needs):
        pairs = ((rows.data.get(name), fitted.trained[name]) for name in needs.row_inputs)
        if not rows_stay_apart(fitted, needs.expressions) and not all(
            new is not None and np.array_equal(new, old, equal_nan=True) for new, old in pairs
        ):
            raise ValueError(describe_mixing(needs))


def _have_training_spans(fitted: Fitted, needs: Needs, rows: Rows) -> bool:
    """Whether each column has the same range and number of distinct values as in the fit."""
    columns = {(name, -1): rows.data[name] for name in needs.row_inputs if name in rows.data}
    for name in rows.tables.keys() & needs.row_forests:
        columns |= {(name, j): x for j, x in enumerate(rows.tables[name].X.T)}
    found = {key: np.unique(x[~np.isnan(x)]) for key, x in columns.items() if key in fitted.spans}
    return bool(found) and all(
        len(x) == (span := fitted.spans[key]).distinct and np.allclose(x[[0, -1]], span[:2])
        for key, x in found.items()
        if len(x)
    )


def mismatch(why: str, is_sentence: bool = False) -> ValueError:
    start = "The model has per-row parts that the new data do not all replace"
    return ValueError(f"{start}. {why}" if is_sentence else f"{start}: {why}.")


def require_complete(fitted: Fitted, needs: Needs, rows: Rows) -> None:
    supplied = {x.name for x in needs.leaves if x.op == "forest" and forest_key(x) in rows.supplied}
    lacking = [_what_gives(fitted, name) for name in needs.inputs if name not in rows.data]
    lacking += [
        f"the columns of the forest {name!r} ({first_few(fitted.forests[name].schema.names)})"
        for name in needs.forests
        if name not in rows.tables and name not in supplied
    ]
    if lacking and not rows.is_new:
        raise ValueError(
            f"A loaded fit holds no training rows. Pass data, with {' and '.join(lacking)}."
        )
    if lacking:
        raise mismatch(f"they lack {' and '.join(lacking)}. Add that; a single value is repeated")


def _what_gives(fitted: Fitted, name: str) -> str:
    own = fitted.inputs[name]
    if labelled := input_table(fitted).label_column(name):
        return f"{labelled!r} (or its codes, as {name!r})"
    if own.node.ndim > 1:
        columns = f"the columns {first_few(own.columns)}, or " if own.columns else ""
        return f"{name!r} ({columns}an array under that name in a dict)"
    return repr(name)


def _require_priors_unchanged(fitted: Fitted, needs: Needs, rows: Rows) -> None:
    """Data that act only through a variable that was sampled at them would be ignored."""
    for variable in (leaf.name for leaf in needs.leaves if leaf.op == "draws"):
        for name, was in fitted.sampled_at[variable].items():
            if name in rows.data and digest(rows.data[name]) != was:
                raise ValueError(
                    f"{variable!r} was sampled at the old rows of {name!r}, and cannot be carried "
                    "to new ones here. Use pm.set_data and pm.sample_posterior_predictive, and "
                    "have it draw that variable again."
                )


def _lengths(fitted: Fitted, needs: Needs, rows: Rows) -> Iterator[tuple[str, int]]:
    for node, axis in needs.by_row.items():
        if node.op == "forest" and forest_key(node) in rows.supplied:
            yield repr(node.name), len(rows.supplied[forest_key(node)][0])
        elif node.op == "forest" and node.name in rows.tables:
            yield repr(node.name), len(rows.tables[node.name].X)
        elif node.op == "data" and node.name in rows.data:
            yield repr(node.name), rows.data[node.name].shape[axis]
        elif node.op == "draws":
            yield repr(node.name), fitted.draws.values[node.name].shape[1 + axis]
        elif node.op == "constant":
            yield "a plain array", node.args["value"].shape[axis]


# Warn of rows unlike any in training: beyond a column's range, or without its values.

# A random split puts so many values beyond one end of a column less often than this,
_CHANCE = 1e-5
# and values within this share of the range from its ends are as good as inside.
_MARGIN = 0.02


def warn_of_extrapolation(fitted: Fitted, *rows: Rows, ignored: Container[str] = ()) -> None:
    found, empty = {}, dict[str, None]()
    for name, (schema, X) in (pair for own in rows for pair in own.tables.items()):
        for j, column in enumerate(schema.columns):
            if column.name in ignored:
                continue
            # One row may well lack a value. The grid ends with NaN if any training row did.
            is_empty = len(X) > 1 and np.isnan(X[:, j]).all()
            if is_empty and not np.isnan(fitted.spans[name, j].grid).any():
                empty[column.name] = None
            if column.has_levels:
                continue
            if _is_beyond(span := fitted.spans[name, j], X[:, j]):
                new = _range(column, np.nanmin(X[:, j]), np.nanmax(X[:, j]))
                fit = _range(column, span.low, span.high)
                found[column.name] = f"{column.name!r} was fitted on {fit}, and is asked for {new}"
    if empty:
        warn(
            f"Column {first_few(list(empty))} is missing in every row, but had no missing value in "
            "training. The trees have not learned what that means, so these predictions ignore the "
            "column, and their intervals are wider. Check how the column was read or joined."
        )
    if found:
        warn(
            f"Column {'; column '.join(found.values())}. Trees are flat beyond their rows, so "
            "these predictions ignore any trend, and their intervals are too narrow. To "
            "extrapolate, add a linear term in that column: pm.Normal('slope') * pm.Data('t', t)."
        )


def _is_beyond(span: Span, x: np.ndarray) -> bool:
    margin = _MARGIN * (span.high - span.low)
    sides = x < span.low - margin, x > span.high + margin
    if span.is_linear or span.distinct < 2 or not (sides[0] | sides[1]).any():
        return False
    if 2 * np.count_nonzero((x < span.far[0]) | (x > span.far[1])) > len(x):
        return True
    # The chance that the k largest of all the values are new ones, if they were dealt at random.
    new, k = len(np.unique(x)), max(len(np.unique(x[side])) for side in sides)
    log_chance = special.betaln(new + span.distinct - k + 1, k) - special.betaln(new - k + 1, k)
    return bool(log_chance < np.log(_CHANCE))


def _range(column: Column, low: float, high: float) -> str:
    ends = pd.Series(decode_column(column, np.array([low, high])))
    texts = [
        f"{x:.6g}" if column.kind == "number" else str(x).removesuffix(" 00:00:00") for x in ends
    ]
    return " to ".join(dict.fromkeys(texts))


# Warn of a prediction that rests on times at which the fit saw nobody.

# Entry is seldom at exactly 0, and bins span short gaps. So this share of a curve may be unseen.
_TOLERATED = 0.05


def warn_if_nobody_at_risk(
    likelihood: FittedOutcome, start: np.ndarray | None, end: np.ndarray | float
) -> None:
    """``start`` and ``end`` are one time, or one for each row.

    Times after `FittedOutcome.last_time` do not count, since few rows were followed for so long.
    """
    if likelihood.gaps is None:
        return
    (left, right), last = likelihood.gaps.T, likelihood.last_time
    start, end = np.broadcast_arrays(0.0 if start is None else start, np.minimum(end, last))
    corners = np.column_stack([left, right]).ravel()
    lengths = np.cumsum(np.column_stack([0 * left, right - left]).ravel())
    unseen = np.atleast_1d(np.interp(end, corners, lengths) - np.interp(start, corners, lengths))
    if (rows := np.flatnonzero((end > start) & (unseen > _TOLERATED * (end - start)))).size:
        k = np.argmax(np.minimum(right, end.flat[rows[0]]) - np.maximum(left, start.flat[rows[0]]))
        warn(
            f"Nobody in the data of {likelihood.name!r} was at risk between the times {left[k]:g} "
            f"and {right[k]:g}, so a prediction that runs through them rests on the model alone. "
            f"Pass given={right[k]:g} or later, or one time for each row, to predict for those who "
            "have survived until then."
        )
