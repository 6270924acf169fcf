"""Whether some rows give a prediction all that it needs, and nothing stale."""

from collections.abc import Iterator

import numpy as np

from pymc_cloglog.data.messages import first_few
from pymc_cloglog.fit.contents import Fitted, forest_key
from pymc_cloglog.fit.inputs import input_table
from pymc_cloglog.fit.needs import Needs, describe_fixed, inputs_behind
from pymc_cloglog.fit.training import describe_mixing, rows_stay_apart
from pymc_cloglog.prediction.rows import Rows, replaced_inputs
from pymc_cloglog.trees.digest import digest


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
