"""Find what expressions read, and which of those things have an entry for each row."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_cloglog.data.messages import first_few
from pymc_cloglog.expressions.axes import combining, follow
from pymc_cloglog.expressions.node import Node, in_order, leaves
from pymc_cloglog.fit.contents import (
    Expression,
    Fitted,
    ForestInput,
    GroupPrior,
    Lookup,
    Named,
    draws_key,
    forest_key,
    matrix_column,
)


class Needs(NamedTuple):
    """What it takes to compute some expressions.

    Attributes
    ----------
    expressions : tuple of Expression
    leaves : list of Node
        The data, random variables and forests that they read.
    inputs : list of str
        The ``pm.Data`` that they read outside the forests.
    forests : list of str
    by_row : dict
        Each node at which `follow` finds that the axis of rows ends, with that node's axis. If no
        expression has rows, it lists each forest and per-row ``pm.Data``, and `separable` is False.
    row_inputs : dict
        The axis of rows in each ``pm.Data`` that has one, also in those behind `row_forests`.
    row_forests : list of str
        The forests that have one row for each row of the result.
    separable : bool
        Whether the graph proves that each row's result follows from that row alone.
    combining : str
        The name of an operation that combines the rows, or "" if none was found.
    lookups : list of Lookup
        The terms such as ``effect[group]``.
    """

    expressions: tuple[Expression, ...]
    leaves: list[Node]
    inputs: list[str]
    forests: list[str]
    by_row: dict[Node, int]
    row_inputs: dict[str, int]
    row_forests: list[str]
    separable: bool
    combining: str
    lookups: list[Lookup]

    @property
    def fixed(self) -> list[Node]:
        """The constants, random variables and other nodes that have an entry per training row.

        New data cannot replace these, so they tie a prediction to the training rows.
        """
        return [node for node in self.by_row if node.op not in ("data", "forest")]


def needs_of(fitted: Fitted, expressions: Sequence[Expression]) -> Needs:
    """Return what these expressions read. The answer is cached in the fit."""
    if (key := tuple(expressions)) not in fitted.cache:
        fitted.cache[key] = _needs(fitted, expressions)
    return fitted.cache[key]


def _needs(fitted: Fitted, expressions: Sequence[Expression]) -> Needs:
    nodes = in_order(expression.node for expression in expressions)
    read = [node for node in nodes if node.op in ("data", "draws", "forest")]
    if any(by_row for _, by_row in expressions):
        _, by_row, separable = follow((node, 0 if rows else None) for node, rows in expressions)
        sources = [node for node in by_row if node.op in ("data", "forest")]
        combines = "" if separable else combining(nodes, sources)
        for rows in (fitted.forests[x.name].rows for x in sources if x.op == "forest"):
            combines = combines or combining([rows], follow([(rows, 0)]).ends)
    else:
        # A summary, such as a mean over the rows, takes its rows from the same inputs as outcomes.
        takes_rows = [x for x in read if x.op == "data" and fitted.inputs[x.name].by_row]
        by_row = dict.fromkeys([*takes_rows, *(x for x in read if x.op == "forest")], 0)
        separable, combines = False, ""
    row_forests = list(dict.fromkeys(node.name for node in by_row if node.op == "forest"))
    return Needs(
        expressions=tuple(expressions),
        leaves=read,
        inputs=[node.name for node in read if node.op == "data"],
        forests=list(dict.fromkeys(node.name for node in read if node.op == "forest")),
        by_row=by_row,
        row_inputs=row_inputs(by_row, {name: fitted.forests[name] for name in row_forests}),
        row_forests=row_forests,
        separable=separable,
        combining=combines,
        lookups=[lookup for node in nodes for lookup in fitted.lookups if lookup.node is node],
    )


def row_inputs(by_row: Mapping[Node, int], forests: Mapping[str, ForestInput]) -> dict[str, int]:
    """Return the axis of rows in each ``pm.Data`` that is in ``by_row`` or feeds a forest."""
    ends = follow((forest.rows, 0) for forest in forests.values()).ends | dict(by_row)
    return {node.name: axis for node, axis in ends.items() if node.op == "data"}


def inputs_behind(forest: ForestInput) -> list[str]:
    """Return the names of the ``pm.Data`` from which a forest's rows are computed."""
    return [node.name for node in leaves([forest.rows], "data")]


def covariates_outside(fitted: Fitted) -> list[str]:
    """Return each ``pm.Data`` with a number or a line of numbers for each row, but in no forest."""
    in_forests = {name for forest in fitted.forests.values() for name in inputs_behind(forest)}
    names = (
        name
        for y in fitted.likelihoods.values()
        for name, axis in needs_of(fitted, y.parameters).row_inputs.items()
        if axis == 0 and name not in in_forests and not fitted.inputs[name].is_index
    )
    return list(dict.fromkeys(names))


def by_column(name: str, values: np.ndarray) -> list[tuple[tuple[str, int], np.ndarray]]:
    """Return each column of a ``pm.Data``, as (rows,), with its key in `Fitted.spans`."""
    if values.ndim == 1:
        return [((name, -1), values)]
    return (
        [((name, matrix_column(j)), x) for j, x in enumerate(values.T)] if values.ndim == 2 else []
    )


def describe_fixed(fixed: Sequence[Node], show_values: bool = True) -> str:
    """Say what ties a prediction to the training rows, and the cure.

    ``fixed`` is `Needs.fixed`. A message that goes into a file must not show the values.
    """
    if sampled := [node.name for node in fixed if node.op == "draws"]:
        return (
            f"{sampled[0]!r} was sampled for each training row. To carry it to new rows, index it "
            f"as a group, {sampled[0]}[pm.Data('unit', np.arange(n))], and pass new_groups=."
        )
    node, what = fixed[0], "an expression with one value"
    if node.op == "constant":
        values = f" ({first_few(node.args['value'].ravel())})" if show_values else ""
        what = f"a plain array{values} with one value"
    return (
        f"The model holds {what} for each training row. Keep that in a pm.Data, and give it anew."
    )


def nodes_of(fitted: Fitted) -> list[Node]:
    """Return the output nodes of a fit's outcomes, deterministics and forests' rows."""
    expressions = [x for y in fitted.likelihoods.values() for x in (*y.parameters, *y.bounds)]
    expressions += [one.expression for one in fitted.named.values() if isinstance(one, Named)]
    return [*(node for node, _ in expressions), *(f.rows for f in fitted.forests.values())]


def nodes_of_priors(priors: Mapping[tuple[str, int], GroupPrior | None]) -> list[Node]:
    """Return the parameters of the groups' priors, which are given as in `Fitted.priors`."""
    return [node for prior in priors.values() if prior for node in prior.parameters]


def trimmed(fitted: Fitted) -> Fitted:
    """Return the fit with just what its expressions need, worked out and held in plain dicts."""
    nodes = in_order(nodes_of(fitted))
    reached = set(nodes)
    lookups = tuple(lookup for lookup in fitted.lookups if lookup.node in reached)
    effects = [(x.name, axis) for lookup in lookups for x, axis in lookup.ends if x.op == "draws"]
    priors = {key: fitted.priors[key] for key in effects}
    used = leaves([*nodes, *nodes_of_priors(priors)], "data", "draws", "forest")
    values = {draws_key(x): fitted.draws.values[draws_key(x)] for x in used if x.op != "data"}
    inputs = [x.name for x in used if x.op == "data"]
    spans = [(name, -1) for name in inputs if fitted.inputs[name].node.ndim < 2]
    spans += [(name, j) for name, f in fitted.forests.items() for j in range(len(f.schema.columns))]
    spans += [
        key
        for name in covariates_outside(fitted)
        for key, _ in by_column(name, fitted.trained[name])
    ]
    codings = [(x, c) for x in inputs for c in fitted.inputs[x].columns or [fitted.short_name(x)]]
    return replace(
        fitted,
        lookups=lookups,
        draws=replace(fitted.draws, values=values),
        priors=priors,
        sampled_at={x.name: fitted.sampled_at[x.name] for x in nodes if x.op == "draws"},
        spans={key: fitted.spans[key] for key in spans},
        codings={key: fitted.codings[key] for key in codings},
        directions={
            forest_key(x): fitted.directions[forest_key(x)] for x in used if x.op == "forest"
        },
    )
