"""Check that some rows suit a prediction.

It is an error if they lack an input, or if the result would mix them with the training rows. There
is a warning if they lie outside the training data, in their covariates or in time.
"""

from collections.abc import Container, Iterator

import numpy as np
import pandas as pd
from scipy import special

from pymc_cloglog.data import Column
from pymc_cloglog.data.columns import decode_column
from pymc_cloglog.data.messages import first_few, warn
from pymc_cloglog.fit.contents import Fitted, FittedOutcome, Span, forest_key
from pymc_cloglog.fit.inputs import input_table
from pymc_cloglog.fit.needs import (
    Needs,
    by_column,
    covariates_outside,
    describe_fixed,
    inputs_behind,
)
from pymc_cloglog.fit.training import describe_mixing, rows_stay_apart
from pymc_cloglog.prediction.rows.reading import Rows, replaced_inputs
from pymc_cloglog.trees.stored.table import digest

# Values beyond a column's range count as extrapolation if a random split into training and test
# rows would give as many with less than this probability.
_CHANCE = 1e-5
# A value that is beyond the range by less than this share of it counts as inside.
_MARGIN = 0.02
# This share of a curve's time may have had nobody at risk, without a warning. Entry is seldom at
# exactly 0, and a bin of the hazard spans short gaps.
_TOLERATED = 0.05


def check_rows(fitted: Fitted, needs: Needs, rows: Rows, quiet: bool) -> int:
    """Raise unless the rows suit the prediction, and return their number.

    The number is that of the inputs, so it is the result's only if ``needs.separable``. ``quiet``
    accepts data of which the prediction uses nothing.
    """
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
    """Return the length of the first per-row input, or else the number of new rows, or else 1."""
    lengths = (n for _, n in _lengths(fitted, needs, rows))
    return next(lengths, rows.n if rows.is_new and rows.n is not None else 1)


def _require_rows_apart(fitted: Fitted, needs: Needs, rows: Rows) -> None:
    """Raise if the model combines its rows, and these are not the rows that it was fitted to."""
    if fitted.is_loaded:
        # Only a file from release 0.6.0 or earlier can lack the summary of the training rows.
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
    """Return whether each column has the same range and number of distinct values as in the fit.

    A loaded fit holds no training rows, so this is how it recognises them.
    """
    columns = {(name, -1): rows.data[name] for name in needs.row_inputs if name in rows.data}
    for name in rows.tables.keys() & needs.row_forests:
        columns |= {(name, j): x for j, x in enumerate(rows.tables[name].X.T)}
    distinct = {
        key: np.unique(x[~np.isnan(x)]) for key, x in columns.items() if key in fitted.spans
    }
    return bool(distinct) and all(
        len(x) == (span := fitted.spans[key]).distinct
        and np.allclose(x[[0, -1]], (span.low, span.high))
        for key, x in distinct.items()
        if len(x)
    )


def mismatch(why: str, is_sentence: bool = False) -> ValueError:
    """Return the error for new data that do not replace all the model's per-row parts.

    ``why`` is a clause without a full stop, unless ``is_sentence``.
    """
    start = "The model has per-row parts that the new data do not all replace"
    return ValueError(f"{start}. {why}" if is_sentence else f"{start}: {why}.")


def require_complete(fitted: Fitted, needs: Needs, rows: Rows) -> None:
    """Raise unless the rows give every ``pm.Data`` and every forest that the prediction reads."""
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
    """Describe how the user can give the ``pm.Data`` called ``name``, for an error message."""
    data_input = fitted.inputs[name]
    if labelled := input_table(fitted).label_column(name):
        return f"{labelled!r} (or its codes, as {name!r})"
    if data_input.node.ndim > 1:
        columns = f"the columns {first_few(data_input.columns)}, or " if data_input.columns else ""
        return f"{name!r} ({columns}an array under that name in a dict)"
    return repr(name)


def _require_priors_unchanged(fitted: Fitted, needs: Needs, rows: Rows) -> None:
    """Raise if the rows change data that a random variable's entries were sampled at.

    A latent Gaussian process is an example. The trace holds its values at the old rows, so the
    prediction would silently ignore the new ones.
    """
    for variable in (leaf.name for leaf in needs.leaves if leaf.op == "draws"):
        for name, old_digest in fitted.sampled_at[variable].items():
            if name in rows.data and digest(rows.data[name]) != old_digest:
                raise ValueError(
                    f"{variable!r} was sampled at the old rows of {name!r}, and cannot be carried "
                    "to new ones here. Use pm.set_data and pm.sample_posterior_predictive, and "
                    "have it draw that variable again."
                )


def _lengths(fitted: Fitted, needs: Needs, rows: Rows) -> Iterator[tuple[str, int]]:
    """Yield a description and the number of rows, for each per-row leaf that has a value."""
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


def warn_of_extrapolation(fitted: Fitted, *rows: Rows, ignored: Container[str] = ()) -> None:
    """Warn of numeric inputs that go beyond their training range, or that are wholly missing.

    The columns named in ``ignored`` are not checked.
    """
    # These describe the columns that are out of range: those that only trees read, and the others.
    flat: dict[str, str] = {}
    far: dict[str, str] = {}
    empty: dict[str, None] = {}  # the columns without values, as an ordered set
    for part in rows:
        for column, span, x in _forest_columns(fitted, part):
            if column.name in ignored:
                continue
            # A single row may well lack a value. The grid holds NaN if any training row lacked one.
            if len(x) > 1 and np.isnan(x).all() and not np.isnan(span.grid).any():
                empty[column.name] = None
            if not column.has_levels and (_is_far if span.is_linear else _is_beyond)(span, x):
                (far if span.is_linear else flat)[column.name] = _describe(column, span, x)
        for column, span, x in _other_columns(fitted, part):
            # An exposure of 1, or a term that is set to 0, is a choice and not a mistake.
            if column.name not in ignored and _is_far(span, x) and not np.isin(x, (0, 1)).all():
                far.setdefault(column.name, _describe(column, span, x))
    if empty:
        warn(
            f"Column {first_few(list(empty))} is missing in every row, but had no missing value in "
            "training. The trees have not learned what that means, so these predictions ignore the "
            "column, and their intervals are wider. Check how the column was read or joined."
        )
    if flat:
        warn(
            f"Column {'; column '.join(flat.values())}. Trees are flat beyond their rows, so "
            "these predictions ignore any trend, and their intervals are too narrow. To continue "
            f"a trend, build the forest with linear={list(flat)}, which an estimator takes in its "
            "forest_options."
        )
    if far:
        warn(
            f"Column {'; column '.join(far.values())}. That is further out than the training "
            "range is long, so these predictions rest on the model's formula alone. Check that the "
            "new values have the same units and origin as the old."
        )


def _forest_columns(fitted: Fitted, rows: Rows) -> Iterator[tuple[Column, Span, np.ndarray]]:
    """Yield each column of each forest, with its training span and its new values (rows,)."""
    for name, (schema, X) in rows.tables.items():
        for j, column in enumerate(schema.columns):
            yield column, fitted.spans[name, j], X[:, j]


def _other_columns(fitted: Fitted, rows: Rows) -> Iterator[tuple[Column, Span, np.ndarray]]:
    """Yield as `_forest_columns` does, for the ``pm.Data`` that the outcomes read outside them."""
    for name in covariates_outside(fitted):
        if name not in rows.data:
            continue
        labels, short = fitted.inputs[name].columns, fitted.short_name(name)
        for j, (key, x) in enumerate(by_column(name, rows.data[name])):
            # An older file lacks the spans of a matrix, and a wrong matrix has further columns.
            try:
                span = fitted.spans[key]
            except (KeyError, IndexError):
                break
            label = short if key[1] == -1 else labels[j] if labels else f"{short}[:, {j}]"
            yield Column(label, "number"), span, x


def _is_far(span: Span, x: np.ndarray) -> bool:
    """Return whether most values ``x`` are further outside the training range than it is long.

    This is the test for a column that is meant to be extrapolated, or that no tree reads.
    """
    length = span.high - span.low
    low, high = min(span.low - length, span.far[0]), max(span.high + length, span.far[1])
    return bool(span.distinct > 1 and 2 * np.count_nonzero((x < low) | (x > high)) > len(x))


def _describe(column: Column, span: Span, x: np.ndarray) -> str:
    new, fit = _range(column, np.nanmin(x), np.nanmax(x)), _range(column, span.low, span.high)
    return f"{column.name!r} was fitted on {fit}, and is asked for {new}"


def _is_beyond(span: Span, x: np.ndarray) -> bool:
    """Return whether the values ``x`` leave a column's training range by more than chance would.

    Held-out rows often have a few values just outside the range, which deserve no warning. So
    either most values must be far outside, or too many must be beyond one end. With 100 distinct
    training values and 20 new ones, the 7 largest are all new with a probability of 1.3e-6, which
    is below `_CHANCE`. A column that was constant never counts.
    """
    margin = _MARGIN * (span.high - span.low)
    sides = x < span.low - margin, x > span.high + margin
    if span.distinct < 2 or not (sides[0] | sides[1]).any():
        return False
    if 2 * np.count_nonzero((x < span.far[0]) | (x > span.far[1])) > len(x):
        return True
    # This is the chance that the k most extreme of all the distinct values are new ones, if the
    # values were split at random: C(new, k) / C(new + distinct, k).
    new, k = len(np.unique(x)), max(len(np.unique(x[side])) for side in sides)
    log_chance = special.betaln(new + span.distinct - k + 1, k) - special.betaln(new - k + 1, k)
    return bool(log_chance < np.log(_CHANCE))


def _range(column: Column, low: float, high: float) -> str:
    """Format a range of encoded values in the column's own terms, such as dates."""
    ends = pd.Series(decode_column(column, np.array([low, high])))
    texts = [
        f"{x:.6g}" if column.kind == "number" else str(x).removesuffix(" 00:00:00") for x in ends
    ]
    return " to ".join(dict.fromkeys(texts))


def warn_if_nobody_at_risk(
    likelihood: FittedOutcome, start: np.ndarray | None, end: np.ndarray | float
) -> None:
    """Warn if a prediction from ``start`` to ``end`` runs through times with nobody at risk.

    With delayed entry, the training data may have nobody at risk before age 60, say. Survival from
    birth then rests on the model alone. ``start`` and ``end`` are each one time, or one for each
    row. Times after `FittedOutcome.last_time` do not count, since few rows were followed for so
    long.
    """
    if likelihood.gaps is None:
        return
    left, right = likelihood.gaps.T
    end = np.minimum(end, likelihood.last_time)
    start, end = np.broadcast_arrays(0.0 if start is None else start, end)
    # The total time in gaps up to t is piecewise linear in t, and bends at the ends of the gaps.
    corners = np.column_stack([left, right]).ravel()
    lengths = np.cumsum(np.column_stack([0 * left, right - left]).ravel())
    unseen = np.atleast_1d(np.interp(end, corners, lengths) - np.interp(start, corners, lengths))
    if (rows := np.flatnonzero((end > start) & (unseen > _TOLERATED * (end - start)))).size:
        # Name the gap that takes the most time from the first such row.
        k = np.argmax(np.minimum(right, end.flat[rows[0]]) - np.maximum(left, start.flat[rows[0]]))
        warn(
            f"Nobody in the data of {likelihood.name!r} was at risk between the times {left[k]:g} "
            f"and {right[k]:g}, so a prediction that runs through them rests on the model alone. "
            f"Pass given={right[k]:g} or later, or one time for each row, to predict for those who "
            "have survived until then."
        )
