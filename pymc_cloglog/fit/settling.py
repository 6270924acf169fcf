"""A fit as a whole: all of it worked out, what of it a file keeps, and its table of inputs."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cloglog.data import Column
from pymc_cloglog.data.columns import decode_column
from pymc_cloglog.expressions.node import Node, in_order, leaves
from pymc_cloglog.fit.contents import Expression, Fitted, Likelihood, Named, draws_key, forest_key
from pymc_cloglog.fit.needs import describe_fixed, inputs_behind, needs_of


def settled(fitted: Fitted) -> Fitted:
    """With nothing left to read from the model. Raise what any prediction of it would raise."""
    for likelihood in fitted.likelihoods.values():
        if likelihood.refusal:
            raise ValueError(likelihood.refusal)
    named = {name: _checked(fitted, one) for name, one in fitted.named.items()}
    return _trimmed(replace(fitted, named=named))


def _checked(fitted: Fitted, one: Named | str) -> Named | str:
    """A deterministic may read a variable that the trace was told to leave out."""
    try:
        for leaf in leaves([one.expression.node], "draws") if isinstance(one, Named) else ():
            fitted.draws.values[leaf.name]
    except ValueError as error:
        return str(error)
    return one


def nodes_of(fitted: Fitted) -> list[Node]:
    """The expressions of a fit, but not its priors."""
    expressions = [x for y in fitted.likelihoods.values() for x in (*y.parameters, *y.bounds)]
    expressions += [one.expression for one in fitted.named.values() if isinstance(one, Named)]
    return [*(node for node, _ in expressions), *(f.rows for f in fitted.forests.values())]


def _trimmed(fitted: Fitted) -> Fitted:
    """With all that its expressions need, in plain dicts, and no more."""
    nodes = in_order(nodes_of(fitted))
    lookups = tuple(lookup for lookup in fitted.lookups if lookup.node in set(nodes))
    effects = [(x.name, axis) for lookup in lookups for x, axis in lookup.ends if x.op == "draws"]
    priors = {key: fitted.priors[key] for key in effects}
    of_priors = [node for prior in priors.values() if prior for node in prior.parameters]
    used = leaves([*nodes, *of_priors], "data", "draws", "forest")
    values = {draws_key(x): fitted.draws.values[draws_key(x)] for x in used if x.op != "data"}
    inputs = [x.name for x in used if x.op == "data"]
    spans = [(name, -1) for name in inputs if fitted.inputs[name].node.ndim < 2]
    spans += [(name, j) for name, f in fitted.forests.items() for j in range(len(f.schema.columns))]
    labels = [(x, c) for x in inputs for c in fitted.inputs[x].columns or [fitted.short_name(x)]]
    return replace(
        fitted,
        lookups=lookups,
        draws=replace(fitted.draws, values=values),
        priors=priors,
        sampled_at={x.name: fitted.sampled_at[x.name] for x in nodes if x.op == "draws"},
        spans={key: fitted.spans[key] for key in spans},
        codings={key: fitted.codings[key] for key in labels},
        directions={
            forest_key(x): fitted.directions[forest_key(x)] for x in used if x.op == "forest"
        },
    )


def without_training_rows(fitted: Fitted) -> Fitted:
    """What a file holds. Raise if an outcome could then not be predicted."""
    likelihoods = {name: _for_new_rows(fitted, y) for name, y in fitted.likelihoods.items()}
    named = {
        name: _why_not_saved(fitted, name, (one.expression,)) or one
        if isinstance(one, Named)
        else one
        for name, one in fitted.named.items()
    }
    kept = _trimmed(replace(fitted, likelihoods=likelihoods, named=named, cache={}))
    priors = [node for prior in kept.priors.values() if prior for node in prior.parameters]
    inputs = {x.name: kept.inputs[x.name] for x in leaves([*nodes_of(kept), *priors], "data")}
    # Data as long as the training rows may be those, even if they are only read as a whole.
    data = {name: fitted.data[name] for name in inputs if name in fitted.data}
    data = {name: x for name, x in data.items() if x.shape[:1] not in _row_shapes(fitted)}
    return replace(kept, inputs=inputs, data=data, row_labels={}, source=None)


def _row_shapes(fitted: Fitted) -> set[tuple[int, ...]]:
    return {values.shape[:1] for name, values in fitted.data.items() if fitted.inputs[name].by_row}


def _for_new_rows(fitted: Fitted, likelihood: Likelihood) -> Likelihood:
    if reason := _why_not_saved(fitted, likelihood.name, likelihood.parameters):
        needs = needs_of(fitted, likelihood.parameters)
        if needs.row_forests or needs.row_inputs:
            raise ValueError(reason)
        return Likelihood(likelihood.name, (), reason)  # It only informed the parameters.
    if _why_not_saved(fitted, likelihood.name, likelihood.bounds):
        # Such bounds are the training rows' times of censoring. A missing value stands for them.
        unknown = Node("constant", (), (True, True), "float64", {"value": np.full((1, 1), np.nan)})
        return likelihood._replace(bounds=(Expression(unknown, True),) * 2)
    return likelihood


def _why_not_saved(fitted: Fitted, name: str, expressions: tuple[Expression, ...]) -> str:
    needs = needs_of(fitted, expressions)
    fixed, constants = needs.fixed, leaves((node for node, _ in expressions), "constant")
    if not needs.separable:  # The rows cannot be followed, so an array of their length counts.
        lengths = {x[0] for x in _row_shapes(fitted)} - {1}
        fixed += [x for x in constants if lengths.intersection(x.args["value"].shape)]
    if not fixed:
        return ""
    return f"{name!r} cannot be saved, since a file holds no training rows. {describe_fixed(fixed)}"


def describe_inputs(fitted: Fitted) -> pd.DataFrame:
    lines: dict[str, dict[str, Any]] = {}
    users = defaultdict(list)
    for name, user, line in _inputs(fitted):
        lines.setdefault(name, line)
        users[name].append(user)
    table = [line | {"used_by": tuple(dict.fromkeys(users[name]))} for name, line in lines.items()]
    columns = ["kind", "levels", "range", "per_row", "used_by"]
    return pd.DataFrame(table, pd.Index(list(lines), name="name"), columns)


def _inputs(fitted: Fitted) -> Iterator[tuple[str, str, dict[str, Any]]]:
    for name, forest in fitted.forests.items():
        behind = inputs_behind(forest)
        if not forest.schema.named and not forest.own_data and forest.rows.op != "data":
            yield from ((x, name, line) for data in behind for x, line in _of_data(fitted, data))
            continue
        for j, column in enumerate(forest.schema.columns):
            yield column.name, name, _line(column, fitted.spans[name, j], True)
    users: Mapping[str, tuple[Expression, ...]] = {
        **{y.name: (*y.parameters, *y.bounds) for y in fitted.likelihoods.values()},
        **{name: (x.expression,) for name, x in fitted.named.items() if isinstance(x, Named)},
    }
    for user, expressions in users.items():
        for data in needs_of(fitted, expressions).inputs:
            yield from ((name, user, line) for name, line in _of_data(fitted, data))


def _of_data(fitted: Fitted, name: str) -> Iterator[tuple[str, dict[str, Any]]]:
    own, short = fitted.inputs[name], fitted.short_name(name)
    line = {"kind": "number", "levels": None, "range": None, "per_row": own.by_row}
    sharing = [x for x in fitted.inputs.values() if x.dimension == own.dimension]
    if own.levels and len(sharing) == 1:
        yield own.dimension, line | {"kind": "group", "levels": own.levels}
    elif own.node.ndim < 2:
        kind = "code of a group" if own.is_index else "number"
        yield (
            short,
            _line(Column(short, "number"), fitted.spans[name, -1], own.by_row) | {"kind": kind},
        )
    else:
        yield from ((column, line) for column in own.columns if own.by_row)
        if not (own.columns and own.by_row):
            yield short, line | {"kind": "array"}


def _line(column: Column, span: Any, per_row: bool) -> dict[str, Any]:
    line = {
        "kind": column.kind,
        "levels": column.all_levels or None,
        "range": None,
        "per_row": per_row,
    }
    if not column.has_levels:
        line["range"] = tuple(pd.Series(decode_column(column, np.array([span.low, span.high]))))
    return line
