"""What some expressions read, and which of that has an entry for each row."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pymc_cloglog.data.messages import first_few
from pymc_cloglog.expressions.axes import combining, follow
from pymc_cloglog.expressions.node import Node, in_order, leaves
from pymc_cloglog.fit.contents import Expression, Fitted, ForestInput, Lookup


class Needs(NamedTuple):
    expressions: tuple[Expression, ...]
    leaves: list[Node]  # but for the constants
    inputs: list[str]  # the pm.Data that are read outside the forests
    forests: list[str]
    by_row: dict[Node, int]  # all that has an axis of rows, with that axis
    row_inputs: dict[str, int]  # the same for pm.Data, also for those behind the `row_forests`
    row_forests: list[str]
    separable: bool  # whether each row's result follows from that row alone
    combining: str  # an operation that combines the rows, if there is one
    lookups: list[Lookup]

    @property
    def fixed(self) -> list[Node]:
        """What is by row, and cannot be given anew."""
        return [node for node in self.by_row if node.op not in ("data", "forest")]


def needs_of(fitted: Fitted, expressions: Sequence[Expression]) -> Needs:
    if (key := tuple(expressions)) not in fitted.cache:
        fitted.cache[key] = _needs(fitted, expressions)
    return fitted.cache[key]


def _needs(fitted: Fitted, expressions: Sequence[Expression]) -> Needs:
    nodes = in_order(expression.node for expression in expressions)
    found = [node for node in nodes if node.op in ("data", "draws", "forest")]
    if any(by_row for _, by_row in expressions):
        _, by_row, separable = follow((node, 0 if rows else None) for node, rows in expressions)
        sources = [node for node in by_row if node.op in ("data", "forest")]
        combines = "" if separable else combining(nodes, sources)
        for rows in (fitted.forests[x.name].rows for x in sources if x.op == "forest"):
            combines = combines or combining([rows], follow([(rows, 0)]).ends)
    else:  # Such as a mean over the rows. It takes rows as the outcomes do.
        takes_rows = [x for x in found if x.op == "data" and fitted.inputs[x.name].by_row]
        by_row = dict.fromkeys([*takes_rows, *(x for x in found if x.op == "forest")], 0)
        separable, combines = False, ""
    row_forests = list(dict.fromkeys(node.name for node in by_row if node.op == "forest"))
    return Needs(
        expressions=tuple(expressions),
        leaves=found,
        inputs=[node.name for node in found if node.op == "data"],
        forests=list(dict.fromkeys(node.name for node in found if node.op == "forest")),
        by_row=by_row,
        row_inputs=row_inputs(by_row, {name: fitted.forests[name] for name in row_forests}),
        row_forests=row_forests,
        separable=separable,
        combining=combines,
        lookups=[lookup for node in nodes for lookup in fitted.lookups if lookup.node is node],
    )


def row_inputs(by_row: Mapping[Node, int], forests: Mapping[str, ForestInput]) -> dict[str, int]:
    ends = follow((forest.rows, 0) for forest in forests.values()).ends | dict(by_row)
    return {node.name: axis for node, axis in ends.items() if node.op == "data"}


def inputs_behind(forest: ForestInput) -> list[str]:
    return [node.name for node in leaves([forest.rows], "data")]


def describe_fixed(fixed: Sequence[Node], show_values: bool = True) -> str:
    """Say what ties a prediction to the training rows, and the cure. A file shows no values."""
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
