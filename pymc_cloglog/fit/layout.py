"""What each dimension of a model's expressions runs over: rows, groups, or something else."""

from collections.abc import Iterable, Mapping, Sequence

from pymc_cloglog.expressions.dimensions import Dimension, Dimensions, looked_up
from pymc_cloglog.expressions.node import Node, leaves
from pymc_cloglog.fit.contents import FittedOutcome, ForestInput, Named


class DimensionRoles:
    """The dimensions of a model's expressions, sorted by what they run over.

    Attributes
    ----------
    dimensions : Dimensions
    rows : set
        The rows of the outcomes, and of the deterministics that have rows.
    units : set
        All that new data can replace: those rows, each forest's rows, and the groups.
    """

    def __init__(
        self,
        likelihoods: Iterable[FittedOutcome],
        named: Iterable[Named | str],
        forests: Mapping[str, ForestInput],
        others: Sequence[Node] = (),
    ) -> None:
        outcomes = [(y, x) for y in likelihoods for x in (*y.parameters, *y.bounds)]
        expressions = [x for _, x in outcomes]
        expressions += [one.expression for one in named if isinstance(one, Named)]
        nodes = [*(node for node, _ in expressions), *others]
        functions = leaves(nodes, "forest")
        self.dimensions = dims = Dimensions(
            [*nodes, *(forest.rows for forest in forests.values())],
            [[(x, 0), (forests[x.name].rows, 0)] for x in functions],
        )
        self.rows = dims.of((node, 0) for node, by_row in expressions if by_row)
        # The units are each forest's rows, every axis of a parameter but its last, and the groups.
        units = dims.of([*((x, 0) for x in functions), *((f.rows, 0) for f in forests.values())])
        units |= dims.of((x.node, k) for _, x in outcomes for k in range(x.node.ndim - 1))
        for lookup in (node for node in dims.nodes if looked_up(node)):
            if self.has_rows(lookup) and not self.has_rows(lookup.inputs[0]):
                units |= dims.of(looked_up(lookup))
        # A parameter's last axis runs over classes, stages or components, unless the outcome is a
        # continuous vector. A sum over those is a part of the distribution, even where the classes
        # are the rows of a forest.
        classes = dims.of(
            (x.node, x.node.ndim - 1)
            for y, x in outcomes
            if x.node.ndim > x.by_row and (y.discrete or not y.outputs)
        )
        self.units: set[Dimension] = (units - classes) | self.rows

    def has_rows(self, node: Node) -> bool:
        """Return whether any axis of the node runs over the rows."""
        return not self.rows.isdisjoint(self.dimensions.of((node, k) for k in range(node.ndim)))
