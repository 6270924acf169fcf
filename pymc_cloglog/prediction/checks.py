"""Whether some rows give a prediction all that it needs, and nothing stale."""

from collections.abc import Iterator

from pymc_cloglog.data.messages import first_few, warn
from pymc_cloglog.fit.contents import Fitted, forest_key
from pymc_cloglog.fit.needs import Needs, describe_fixed, inputs_behind
from pymc_cloglog.prediction.rows import Rows
from pymc_cloglog.trees.digest import digest


def check_rows(fitted: Fitted, needs: Needs, rows: Rows, quiet: bool) -> int:
    """Return the number of rows, if they are separable. ``quiet`` leaves out mere advice."""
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
    trained = [len(fitted.data[x]) for x in needs.row_inputs if x in fitted.data]
    if needs.combining and rows.is_new and not quiet and rows.n not in trained:
        warn(
            f"The model combines its rows (by {needs.combining}), so each row's prediction depends "
            "on the others that are given. To centre or scale as in training, use fixed numbers."
        )
    return next(iter(lengths.values()), rows.n if rows.is_new and rows.n is not None else 1)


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
    if own.levels and sum(x.dimension == own.dimension for x in fitted.inputs.values()) == 1:
        return f"{own.dimension!r} (or its codes, as {name!r})"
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
        if node.op == "forest":
            supplied = rows.supplied.get(forest_key(node))
            yield (
                repr(node.name),
                len(rows.tables[node.name].X if supplied is None else supplied[0]),
            )
        elif node.op == "data":
            yield repr(node.name), rows.data[node.name].shape[axis]
        elif node.op == "draws":
            yield repr(node.name), fitted.draws.values[node.name].shape[1 + axis]
        elif node.op == "constant":
            yield "a plain array", node.args["value"].shape[axis]
