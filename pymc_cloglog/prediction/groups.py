"""Rows whose group the fit never saw, in a term such as ``effect[group]``."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Literal

import numpy as np
import pymc as pm
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_cloglog.data.messages import first_few, name_rows
from pymc_cloglog.prediction.group_priors import GroupPrior, quadrature, random_scores
from pymc_cloglog.prediction.leaves import LeafFunction, ValueOf, leaves_of

NewGroups = Literal["draw", "average"] | None


class Lookup:
    """One ``table[index]`` whose index is computed from ``pm.Data``.

    Attributes
    ----------
    node : Apply
    data : list of Variable
        What the index is computed from.
    unseen : ndarray of bool
        Where the index lies outside the table.
    """

    def __init__(
        self, model: pm.Model, node: Apply, place: int, first: ValueOf, fitted: ValueOf
    ) -> None:
        self.node, self._model, self._place = node, model, place
        self._axis = node.op.idx_list.index(place)
        self._table = LeafFunction(model, node.inputs[:1])
        indices = LeafFunction(model, node.inputs[1:])
        self.data, self._indices = leaves_of(model, [node.inputs[1 + place]]), indices(first)
        self.index, self._size = self._indices[place], self._table(first)[0].shape[self._axis]
        self.unseen = self.index >= self._size
        # pandas codes an unknown level as -1, which would pick the last group.
        if np.any(self.index < 0) and np.all(indices(fitted)[place] >= 0):
            self.unseen |= self.index < 0

    def describe(self) -> str:
        names = " or ".join(repr(data.name) for data in self.data)
        rows = name_rows(self.unseen.reshape(len(self.unseen), -1).any(axis=1))
        return (
            f"{names} gives the index {first_few(np.unique(self.index[self.unseen]))} in {rows}, "
            f"but the fit saw only the groups 0 to {self._size - 1}."
        )

    def find_priors(self, first: ValueOf) -> list[GroupPrior]:
        """The variables of which each group's entry in the table reads its own entry alone."""
        rng, rvs = np.random.default_rng(0), self._model.free_RVs
        values = {v: first(v) for v in self._table.leaves}
        drawn = [v for v in values if v in rvs]
        # Jitter, so that no two groups agree by chance.
        values |= {
            v: np.asarray(values[v] + rng.uniform(0.01, 0.1, values[v].shape), v.dtype)
            for v in drawn
        }
        choices = [[None, *np.flatnonzero(np.equal(values[v].shape, self._size))] for v in drawn]
        for axes in product(*choices):
            by_group = {v: int(a) for v, a in zip(drawn, axes, strict=True) if a is not None}
            if by_group and self._follows(values, by_group):
                return [GroupPrior(self._model, rv, axis) for rv, axis in by_group.items()]
        raise ValueError(
            f"{self.describe()} A new group's effect cannot be drawn here, since the groups' "
            "effects depend on each other, or on more than their own random variables. Put what "
            "describes a group among the rows' covariates."
        )

    def _follows(self, values: dict[Variable, np.ndarray], by_group: dict[Variable, int]) -> bool:
        [table] = self._table(values.__getitem__)
        for order in (np.roll(np.arange(self._size), 1), np.zeros(self._size, int)):
            moved = values | {v: values[v].take(order, axis) for v, axis in by_group.items()}
            if not np.allclose(self._table(moved.__getitem__)[0], table.take(order, self._axis)):
                return False
        return True

    def extended(self, value_of: ValueOf, effects: dict[GroupPrior, np.ndarray]) -> np.ndarray:
        """The table, followed by the entries that these effects give, and then by some others."""
        parts = self._table(value_of)
        n = max(values.shape[prior.axis] for prior, values in effects.items())
        for start in range(0, n, self._size):
            chosen = np.arange(start, start + self._size)
            own = {
                prior.rv: values.take(chosen, prior.axis, mode="clip").astype(prior.rv.dtype)
                for prior, values in effects.items()
            }
            parts += self._table(lambda v, own=own: own[v] if v in own else value_of(v))  # type: ignore[misc]
        return np.concatenate(parts, self._axis)

    def read(self, table: np.ndarray, entries: np.ndarray | int) -> np.ndarray:
        """Index an `extended` table. The unseen rows take these of its new entries."""
        indices, output = list(self._indices), [[np.empty(0)]]
        indices[self._place] = np.where(self.unseen, self._size + entries, self.index)
        self.node.op.perform(self.node, [table, *indices], output)
        return output[0][0]


class UnseenGroups:
    """The lookups in some expressions that meet a new group, and their values under each draw.

    Parameters
    ----------
    first, fitted : callable
        A leaf's value under the first draw, and the value that data had in the fit.

    Attributes
    ----------
    outputs : list of Variable
    weights : ndarray or None
        Of the cases that `values` gives, if predictions are to be averaged over them.
    """

    def __init__(
        self,
        model: pm.Model,
        expressions: Sequence[Variable],
        how: NewGroups,
        first: ValueOf,
        fitted: ValueOf,
    ) -> None:
        if how not in (None, "draw", "average"):
            raise ValueError(f"new_groups must be 'draw' or 'average', but is {how!r}.")
        self._lookups: dict[Lookup, list[GroupPrior]] = {}
        self._priors: dict[Variable, GroupPrior] = {}
        self.outputs: list[Variable] = []
        self.weights: np.ndarray | None = None
        for lookup in _lookups(model, expressions, first, fitted):
            if lookup.unseen.any():
                self._add(lookup, how, first)
        if self._lookups:
            self._groups = np.unique(np.concatenate([x.index[x.unseen] for x in self._lookups]))
        if self._lookups and how == "average":
            self._require_one_index_each()
            self._nodes, self.weights = quadrature(sum(p.size for p in self._priors.values()))

    def _add(self, lookup: Lookup, how: NewGroups, first: ValueOf) -> None:
        if how is None:
            raise ValueError(
                f"{lookup.describe()} Code the groups as in training. For a group that is new, "
                "pass new_groups='draw' to draw its effect from the prior, or "
                "new_groups='average' to average over it."
            )
        if lookup.node.outputs[0] in self.outputs:
            raise ValueError(f"{lookup.describe()} Only one index of a table may be new.")
        priors = lookup.find_priors(first)
        self._lookups[lookup] = [self._priors.setdefault(p.rv, p) for p in priors]
        self.outputs.append(lookup.node.outputs[0])

    def _require_one_index_each(self) -> None:
        """At a node all new groups have one effect, so no row may take it for two of them."""
        seen: dict[GroupPrior, np.ndarray] = {}
        for lookup, priors in self._lookups.items():
            for prior in priors:
                index = lookup.index.ravel()
                if not np.array_equal(seen.setdefault(prior, index), index):
                    raise ValueError(f"{prior.rv.name!r} has two indexes. Use new_groups='draw'.")

    def values(self, value_of: ValueOf, key: bytes) -> list[dict[Variable, np.ndarray]]:
        """The `outputs` in each case: one that is drawn, by ``key``, or one for each weight."""
        cases: list[dict[Variable, np.ndarray]] = [{}]
        if self.weights is not None:
            cases = [{} for _ in self.weights]
        effects = {prior: prior.effects(value_of, z) for prior, z in self._scores(value_of, key)}
        for (lookup, priors), output in zip(self._lookups.items(), self.outputs, strict=True):
            table = lookup.extended(value_of, {prior: effects[prior] for prior in priors})
            own = np.searchsorted(self._groups, lookup.index)
            for k, case in enumerate(cases):
                case[output] = lookup.read(table, own if self.weights is None else k)
        return cases

    def _scores(self, value_of: ValueOf, key: bytes) -> Iterator[tuple[GroupPrior, np.ndarray]]:
        start = 0
        for rv, prior in self._priors.items():
            if self.weights is None:
                own = key + rv.name.encode() + value_of(rv).tobytes()
                yield prior, random_scores(own, self._groups, prior.size)
            else:
                yield prior, self._nodes[:, start : (start := start + prior.size)]


def _lookups(
    model: pm.Model, expressions: Sequence[Variable], first: ValueOf, fitted: ValueOf
) -> Iterator[Lookup]:
    for node in toposort(expressions, blockers=leaves_of(model, expressions)):
        if not isinstance(node.op, AdvancedSubtensor):
            continue
        if any(leaf.owner for leaf in leaves_of(model, node.inputs[1:])):
            continue
        for place in node.op.idx_list:
            if isinstance(place, int) and _is_index_by_row(model, node.inputs[1 + place]):
                try:
                    yield Lookup(model, node, place, first, fitted)
                except (ValueError, IndexError):  # The rows disagree, which the evaluator reports.
                    continue


def _is_index_by_row(model: pm.Model, index: Variable) -> bool:
    return bool(index.ndim and index.dtype != "bool" and leaves_of(model, [index]))
