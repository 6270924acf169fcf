"""Fix each summary of the rows, such as the mean in ``x - x.mean()``, at its training value.

The model was fitted with that value. If it were computed again from new rows, a row's prediction
would depend on the rows that come with it, and setting ``x`` for everyone would change nothing.

A *statistic* is a node that collapses a dimension of rows, as a sum, a length or a first entry
does, inside an expression that still has that dimension. An expression that only collapses the
rows, such as their mean prediction, is left to summarise whichever rows it is given.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_cloglog.data.memory import blocks
from pymc_cloglog.expressions.axes import reads_values
from pymc_cloglog.expressions.dimensions import Dimension
from pymc_cloglog.expressions.node import Node, constant, in_order, leaves
from pymc_cloglog.expressions.operations import evaluate
from pymc_cloglog.fit.columns import are_outcomes
from pymc_cloglog.fit.contents import Expression, FittedOutcome, ForestInput, Lazy, Named
from pymc_cloglog.fit.layout import DimensionRoles
from pymc_cloglog.fit.training import evaluate_draws, forest_rows


class Training(NamedTuple):
    """What a statistic is computed from."""

    data: Mapping[str, np.ndarray]  # by pm.Data
    outcomes: Mapping[str, np.ndarray]  # by likelihood
    draws: Mapping[str, Any]  # as in `Draws.values`
    n_draws: int
    shape_of: Callable[[str], tuple[int, ...]]  # gives a random variable's shape from its name


class Statistics:
    """The statistics of one model. It is given the model's expressions as they were written.

    Attributes
    ----------
    by_draw : dict of Node
        The statistics that read a forest or a random variable, by the names of their new leaves.
    """

    def __init__(
        self,
        likelihoods: Mapping[str, FittedOutcome],
        named: Mapping[str, Named | str],
        forests: Mapping[str, ForestInput],
        training: Training,
    ) -> None:
        self._likelihoods, self._named, self._forests = likelihoods, named, dict(forests)
        self._training, self.by_draw = training, dict[str, Node]()
        self._replacements: Mapping[Node, Node] = Lazy(self._at_training)
        self._outputs: dict[Node, Node] = {}

    def fixed(
        self,
    ) -> tuple[dict[str, FittedOutcome], dict[str, Named | str], dict[str, ForestInput]]:
        """Return the likelihoods, deterministics and forests, with their statistics fixed."""
        rewriter = self._rewriter()
        likelihoods, named = {}, dict(self._named)
        forests = {
            name: forest._replace(rows=rewriter.in_model([Expression(forest.rows, True)])[0].node)
            for name, forest in self._forests.items()
        }
        for name, y in self._likelihoods.items():
            both, n = rewriter.in_model([*y.parameters, *y.bounds]), len(y.parameters)
            likelihoods[name] = y._replace(parameters=both[:n], bounds=both[n:])
        # Those without rows come last, since they may summarise the others.
        usable = [(name, one) for name, one in named.items() if isinstance(one, Named)]
        for name, one in sorted(usable, key=lambda pair: not pair[1].expression.by_row):
            node = rewriter.in_deterministic(one.expression.node)
            named[name] = one._replace(expression=one.expression._replace(node=node))
            self._outputs[one.expression.node] = node
        return likelihoods, named, forests

    def rewritten(self, deterministic: Node) -> Node:
        """Return what `fixed` has made of a deterministic's node."""
        return self._outputs[deterministic]

    def fixed_in_prior(self, parameter: Node) -> Node:
        """Fix every statistic in a prior's parameter, since that saw only the training rows."""
        if not leaves([parameter], "data", "forest"):
            return parameter
        return self._rewriter([parameter]).in_prior(parameter)

    def draws(self, name: str) -> np.ndarray:
        """Compute one of `by_draw` at the training rows, under every draw."""
        statistic = self.by_draw[name]
        data, draws, n_draws = self._training.data, self._training.draws, self._training.n_draws
        of_forests = [self._forests[x.name].rows for x in leaves([statistic], "forest")]
        size = max((data[x.name].size for x in leaves([statistic, *of_forests], "data")), default=1)
        positions = [np.arange(n_draws)[block] for block in blocks(n_draws, size)]
        parts = [evaluate_draws([statistic], self._forests, data, draws, x) for x in positions]
        return np.concatenate([values for [values] in parts])

    def _rewriter(self, others: Sequence[Node] = ()) -> "_Rewriter":
        roles = DimensionRoles(
            self._likelihoods.values(), self._named.values(), self._forests, others
        )
        return _Rewriter(roles, self._replacements.__getitem__, self._is_sample)

    def _is_sample(self, data: Node) -> bool:
        """Return whether a ``pm.Data`` is as long as an outcome, or holds its values."""
        values = self._training.data[data.name]
        outcomes = (self._training.outcomes[name] for name in self._likelihoods)
        return any(len(values) == len(y) or are_outcomes(values, y) for y in outcomes)

    def _at_training(self, statistic: Node) -> Node:
        """Return a constant, or a leaf with a value for each draw if it reads the draws."""
        if reads_values(statistic, "draws", "forest"):
            name = f"statistic {len(self.by_draw)} of the rows"
            self.by_draw[name] = statistic
            return Node("draws", (), statistic.broadcastable, statistic.dtype, {"name": name})
        # Draws and forests give it only their lengths, so zeros can take their place.
        data = self._training.data
        given = {x: data[x.name] for x in leaves([statistic], "data")}
        for x in leaves([statistic], "draws"):
            given[x] = np.zeros(self._training.shape_of(x.name), x.dtype)
        for x in leaves([statistic], "forest"):
            forest = self._forests[x.name]
            given[x] = np.zeros((len(forest_rows(forest, data)), forest.stages)[: x.ndim])
        try:
            [value] = evaluate([statistic], given)
        except (ValueError, IndexError) as error:
            raise ValueError(
                "The model takes a summary of its rows, which does not fit the training data in "
                f"the trace ({error}). Build the model on the rows that it was fitted to."
            ) from error
        return replace(constant(value), broadcastable=statistic.broadcastable)


class _Visit(NamedTuple):
    """A node, in the context in which it is used."""

    node: Node
    kept: frozenset[Dimension]  # the dimensions that the expression around it still has
    is_shape: bool  # whether it gives a length or a check, which must follow the present rows


class _Rewriter:
    """Rewrites expressions, with ``at_training(node)`` in the place of each statistic.

    ``is_sample`` says whether a ``pm.Data`` holds training rows, for one that the model reads only
    through summaries, as in ``y.mean()``.
    """

    def __init__(
        self,
        roles: DimensionRoles,
        at_training: Callable[[Node], Node],
        is_sample: Callable[[Node], bool],
    ) -> None:
        self._roles, self._dims, self._at_training = roles, roles.dimensions, at_training
        self._units = frozenset(roles.units & self._dims.of_leaves("data", "forest"))
        others = self._dims.of_leaves("data") - self._units - self._dims.of_leaves("draws")
        vectors = [x for x in self._dims.nodes if x.op == "data" and x.ndim]
        self._samples = self._dims.of(
            (x, 0) for x in vectors if self._dims.of([(x, 0)]) & others and is_sample(x)
        )
        self._made: dict[tuple[Node, tuple[Node, ...]], Node] = {}
        self._model_statistics: set[Node] = set()
        # The new node for each part of the model's expressions, and each deterministic with rows.
        self._terms: dict[Node, Node] = {}

    def in_model(self, expressions: Sequence[Expression]) -> tuple[Expression, ...]:
        """Fix the statistics of a likelihood's parameters, or of a forest's rows."""
        nodes = [node for node, _ in expressions]
        starts, done, statistics = self._rewrite(nodes, self._kept_by(nodes))
        self._model_statistics |= statistics
        self._terms |= {x.node: new for x, new in done.items() if x.node.ndim and x.kept}
        pairs = zip(starts, expressions, strict=True)
        return tuple(Expression(done[start], x.by_row) for start, x in pairs)

    def in_deterministic(self, node: Node) -> Node:
        """Fix the statistics of a deterministic that has rows, or that repeats the model's.

        Any other, such as ``f.std()``, summarises the rows that it is given. Only the parts that it
        takes from the model keep their statistics, as the model's mean does in ``mu.mean()``.
        """
        kept = self._kept_by([node])
        [start], done, _ = self._rewrite([node], kept or self._kept_if_repeated(node))
        if kept:
            self._terms[node] = done[start]
        return done[start]

    def in_prior(self, node: Node) -> Node:
        """Fix every summary of the rows in the parameter of a prior."""
        [start], done, _ = self._rewrite([node], self._units)
        return done[start]

    def _kept_by(self, nodes: Sequence[Node]) -> frozenset[Dimension]:
        """Return the dimensions of rows and groups that these outputs still have."""
        return self._units & frozenset().union(*map(self._dims.carried, nodes))

    def _kept_if_repeated(self, node: Node) -> frozenset[Dimension]:
        """Return all dimensions of rows and groups if the node only repeats the model's statistics.

        A slope on the original scale, ``b / x.std()``, must use the deviation that the model used.
        """
        summaries = {x for x in self._dims.nodes if self._dims.collapsed(x) & self._units}
        outermost = {x for x in in_order([node], summaries) if x in summaries and x.op != "length"}
        return self._units if outermost and outermost <= self._model_statistics else frozenset()

    def _rewrite(
        self, outputs: Sequence[Node], kept: frozenset[Dimension]
    ) -> tuple[list[_Visit], dict[_Visit, Node], set[Node]]:
        """Return the outputs' visits, the new node of every visit, and the statistics found.

        This walks from the outputs to the leaves, depth first, and ``kept`` holds the dimensions
        that the outputs have. In ``b * (x - x.mean())`` those are the rows. The mean collapses the
        rows and has none itself, so it is a statistic, and the walk replaces it and goes no deeper.
        In ``ones(x.shape[0])`` the length also collapses the rows, but it only gives a shape, so it
        is left to follow the new rows.
        """
        rows = self._roles.rows | (self._dims.of((x, 0) for x in outputs if x.ndim) & kept)
        starts = [_Visit(x, kept | self._samples if kept else kept, False) for x in outputs]
        done: dict[_Visit, Node] = {}
        statistics: set[Node] = set()
        waiting = list(starts)
        while waiting:
            node, kept, is_shape = waiting[-1]
            collapsed, has_rows = self._dims.collapsed(node), self._has_any(node, rows)
            is_shape &= not node.dtype.startswith("float")
            is_statistic = collapsed & kept or self._is_opaque_statistic(node, kept)
            if not kept and node in self._terms:
                done[waiting.pop()] = self._terms[node]
            elif is_statistic and not is_shape and not has_rows:
                statistics.add(node)
                done[waiting.pop()] = self._at_training(node)
            else:
                if has_rows and kept:  # A total for each row, over parts that have their own rows.
                    kept |= collapsed & self._units
                is_shape &= not collapsed
                inputs = [
                    _Visit(x, kept, is_shape or _gives_shape(node, k))
                    for k, x in enumerate(node.inputs)
                ]
                if unseen := [x for x in inputs if x not in done]:
                    waiting += unseen
                else:
                    done[waiting.pop()] = self._with_inputs(node, tuple(done[x] for x in inputs))
        return starts, done, statistics

    def _is_opaque_statistic(self, node: Node, kept: frozenset[Dimension]) -> bool:
        """Return whether an operation that no file can hold reads only statistics, as a median."""
        if node.op != "opaque" or not kept or self._has_any(node, kept):
            return False
        summaries = {x for x in self._dims.nodes if self._dims.collapsed(x) & kept}
        outside = [x for x in in_order([node], summaries) if not x.inputs]
        return reads_values(node, "data", "forest") and all(x.op == "constant" for x in outside)

    def _has_any(self, node: Node, dimensions: Collection[Dimension]) -> bool:
        return not self._dims.carried(node).isdisjoint(dimensions)

    def _with_inputs(self, node: Node, inputs: tuple[Node, ...]) -> Node:
        if inputs == node.inputs:
            return node
        return self._made.setdefault((node, inputs), replace(node, inputs=inputs))


def _gives_shape(node: Node, place: int) -> bool:
    """Return whether this input only says how long the result is, or checks it."""
    if node.op in ("index", "set", "increment"):
        first = 1 if node.op == "index" else 2
        return place >= first and place - first not in node.args["entries"]  # A slice's bound.
    if node.op in ("alloc", "reshape", "repeat", "check"):
        return place >= 1  # Only the first input gives values.
    return node.op in ("arange", "eye", "opaque")  # `_rewrite` never takes a float for a shape.
