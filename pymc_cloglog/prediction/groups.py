"""Rows whose group the fit never saw, in a term such as ``effect[group]``."""

import math
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import special, stats

from pymc_cloglog.data.messages import first_few, name_rows
from pymc_cloglog.expressions.node import Node, leaves
from pymc_cloglog.expressions.operations import apply, evaluate
from pymc_cloglog.fit.contents import Fitted, GroupPrior, Lookup

# Standard normal scores for the effects of new groups: drawn, or as the nodes of an average.

# The first rule has so many Gauss-Hermite nodes along each axis, by the number of effects.
_NODES = {1: 20, 2: 9, 3: 5}
_FIRST_POINTS = 128
FINEST = 8


def random_scores(keys: Iterable[bytes], groups: np.ndarray, size: int) -> np.ndarray:
    """By key, group and entry: independent scores that depend on nothing but those.

    So a group has the same effect in every call, whatever other groups are there. The bits are
    those of the generator SplitMix64.
    """
    bits = np.array([zlib.crc32(key) for key in keys], np.uint64)[:, None, None]
    for counter in (groups.astype(np.int64)[:, None], np.arange(size)):
        bits = bits + (counter.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return special.ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)


@cache
def quadrature(size: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes of shape (nodes, ``size``), and log weights. Each level doubles the nodes.

    Level 0 is enough for a smooth function. But an outcome with little noise is a narrow ridge in
    the effects, which only evenly spread nodes find: those of a lattice, under a wider normal.
    """
    if level == 0 and size in _NODES:
        nodes, weights = special.roots_hermitenorm(_NODES[size])
        nodes, weights = (np.array(list(product(x, repeat=size))) for x in (nodes, weights))
        return nodes, np.log(weights).sum(axis=1)
    if size not in _NODES:
        points = stats.qmc.Sobol(size, rng=0).random(_FIRST_POINTS * 2**level)
        return special.ndtri(points), np.zeros(len(points))
    n, width = _FIRST_POINTS * 2 ** (level - 1), 1 + 1 / size
    steps = np.array([1 / n, (5**0.5 - 1) / 2, 2**0.5 - 1])[:size]
    nodes = width * special.ndtri((np.arange(n)[:, None] + 0.5) * steps % 1)
    return nodes, (nodes**2).sum(axis=1) * (width**-2 - 1) / 2


# Rows whose group the fit never saw, in a term such as ``effect[group]``.

NewGroups = Literal["draw", "average"] | None
Values = dict[Node, np.ndarray]

CURE = (
    "pass new_groups='draw' to draw its effect from the prior, or new_groups='average' to average "
    "over it."
)
# Effects that are whole numbers are summed over, if they have no more joint values than this.
_MOST_VALUES, _TAIL = 256, 1e-9


class Effect(NamedTuple):
    """A random variable that has an entry for each group, along ``axis``."""

    node: Node
    axis: int
    prior: GroupPrior
    rest: tuple[int, ...]  # its shape for one group

    def from_scores(self, scores: np.ndarray, given: Values) -> np.ndarray:
        """From scores that end in the groups and the entries, the variable for those groups."""
        z, params = self.arranged(scores), self.parameters(given)
        if self.prior.law == "normal":
            return params[0] + params[1] * z
        if self.prior.law == "vector normal":
            return params[0] + (np.linalg.cholesky(params[1]) @ z[..., None])[..., 0]
        levels = special.ndtr(z).clip(np.finfo(float).tiny, np.nextafter(1, 0))
        with np.errstate(all="ignore"):
            return self.prior.law(*params).icdf(levels)

    def arranged(self, values: np.ndarray) -> np.ndarray:
        by_group = values.reshape(*values.shape[:-1], *self.rest)
        return np.moveaxis(by_group, -self.node.ndim, self.axis - self.node.ndim)

    def parameters(self, given: Values) -> list[np.ndarray]:
        pairs = zip(evaluate(self.prior.parameters, given), self.prior.parameters, strict=True)
        return [values.take([0], self.axis - node.ndim) for values, node in pairs]


class UnseenGroups:
    """The lookups that meet a new group, and their values under some draws.

    Attributes
    ----------
    masks : dict of ndarray
        By lookup, where its index is new.
    level : int
        Of the `quadrature` of an average.
    """

    def __init__(
        self,
        fitted: Fitted,
        lookups: Sequence[Lookup],
        how: NewGroups,
        value_of: Callable[[Node], np.ndarray],
        labels: Mapping[int, Any],
    ) -> None:
        """``value_of`` gives a node's value under the first draw."""
        self._fitted, self._how, self.level = fitted, how, 0
        self.masks: dict[Lookup, np.ndarray] = {}
        self._sizes: dict[Lookup, int] = {}
        self._effects: dict[Node, Effect] = {}
        self._indexes: dict[Node, np.ndarray] = {}
        for lookup in lookups:
            drawn = [(x, axis) for x, axis in lookup.ends if x.op == "draws"]
            table, axis = drawn[0] if drawn else (lookup.node.inputs[0], lookup.axis)
            size, index = table.own_shape(value_of(table))[axis], value_of(lookup.groups)
            if (mask := _is_new(lookup, index, size)).any():
                self._add(lookup, index, _describe(fitted, lookup, index, mask, size, labels))
                self.masks[lookup], self._sizes[lookup] = mask, size
        self._supports = self._find_supports(value_of) if how == "average" else {}

    @property
    def leaves(self) -> list[Node]:
        """Those that the priors read."""
        params = [node for effect in self._effects.values() for node in effect.prior.parameters]
        return leaves(params, "data", "draws")

    @property
    def n_scores(self) -> int:
        """How many numbers an average integrates over."""
        return sum(math.prod(e.rest) for x, e in self._effects.items() if x not in self._supports)

    def _add(self, lookup: Lookup, index: np.ndarray, problem: str) -> None:
        if self._how is None:
            raise ValueError(
                f"{problem} Code the groups as in training. For a group that is new, {CURE}"
            )
        if any(other.node is lookup.node for other in self.masks):
            raise ValueError(f"{problem} Only one index of a table may be new.")
        if not lookup.ends:
            raise ValueError(
                f"{problem} A new group's effect cannot be drawn here, since the groups' effects "
                "depend on each other, or on more than their own random variables. Put what "
                "describes a group among the rows' covariates."
            )
        for node, axis in ((x, k) for x, k in lookup.ends if x.op == "draws"):
            if (prior := self._fitted.priors[node.name, axis]) is None:
                raise ValueError(
                    f"{problem} A new group needs a proper prior that all groups share, "
                    f"independently, and {node.name!r} has none: an order or a pm.Potential ties "
                    "them too. Write it as a scale times standard normal variables, and put what "
                    "describes a group among the rows' covariates."
                )
            shape = self._fitted.draws.values[node.name].shape[1:]
            self._effects[node] = Effect(node, axis, prior, shape[:axis] + shape[axis + 1 :])
            # In one case all new groups have one effect, so no row may take it for two of them.
            first = self._indexes.setdefault(node, index.ravel())
            if self._how == "average" and not np.array_equal(first, index.ravel()):
                raise ValueError(f"{node.name!r} has two indexes. Use new_groups='draw'.")

    def _find_supports(self, value_of: Callable[[Node], np.ndarray]) -> dict[Node, np.ndarray]:
        """For each effect that is a whole number, every value that one group may have."""
        draws, supports, total = self._fitted.draws.values, {}, 1
        given = {x: draws[x.name] if x.op == "draws" else value_of(x) for x in self.leaves}
        for node, effect in self._effects.items():
            if "int" in node.dtype:
                scores = np.full((1, size := math.prod(effect.rest)), special.ndtri(_TAIL))
                low, high = (effect.from_scores(sign * scores, given) for sign in (1, -1))
                values = np.arange(low.min(), high.max() + 1)
                if (total := total * len(values) ** size) <= _MOST_VALUES:
                    supports[node] = np.array(list(product(values, repeat=size)))
        return supports

    def n_quadrature_nodes(self, least: int) -> int:
        """``least`` is the number of which the nodes of the quadrature must be a multiple."""
        return len(self._rule(least)[1]) * math.prod(map(len, self._supports.values()))

    def _rule(self, least: int) -> tuple[np.ndarray, np.ndarray]:
        if not self.n_scores:
            return np.empty((least, 0)), np.zeros(least)
        return quadrature(self.n_scores, max(self.level, least > 1))

    def draw(self, given: Values, keys: Sequence[bytes]) -> None:
        """Add the lookups to ``given``. ``keys`` has a seed for each of its draws."""
        for lookup in self.masks:
            [index] = evaluate([lookup.groups], given)
            groups = np.unique(index[_is_new(lookup, index, self._sizes[lookup])])
            if not len(groups):
                continue
            effects = {}
            for node, effect in self._effects_of(lookup):
                own = (
                    key + node.name.encode() + x.tobytes()
                    for key, x in zip(keys, given[node], strict=True)
                )
                effects[node] = effect.from_scores(
                    random_scores(own, groups, math.prod(effect.rest)), given
                )
            self._look_up(
                lookup, given, effects, np.searchsorted(groups, index).clip(max=len(groups) - 1)
            )

    def average(self, given: Values, least: int) -> np.ndarray:
        """Add the lookups to ``given``, by draw and case. Return the cases' log weights."""
        scores, log_weights = self._rule(least)
        sizes = [*map(len, self._supports.values()), len(log_weights)]
        *choices, nodes = np.indices(sizes).reshape(len(sizes), -1)
        effects, log_weights, start = {}, log_weights[None, nodes], 0
        for (node, values), chosen in zip(self._supports.items(), choices, strict=True):
            effect = self._effects[node]
            effects[node] = effect.arranged(values[None, chosen, None])
            with np.errstate(all="ignore"):
                logp = effect.prior.law(*effect.parameters(given)).logp(effects[node])  # type: ignore[operator]
            log_weights = log_weights + logp.reshape(*logp.shape[:2], -1).sum(axis=-1)
        for node, effect in self._effects.items():
            if node not in self._supports:
                own = scores[None, nodes, None, start : (start := start + math.prod(effect.rest))]
                effects[node] = effect.from_scores(own, given)
        for lookup in self.masks:
            self._look_up(lookup, given, {x: effects[x] for x, _ in self._effects_of(lookup)}, 0)
        return log_weights

    def _effects_of(self, lookup: Lookup) -> list[tuple[Node, Effect]]:
        return [(node, self._effects[node]) for node, _ in lookup.ends if node.op == "draws"]

    def _look_up(self, lookup: Lookup, given: Values, effects: Values, entries: Any) -> None:
        """The rows of new groups take these ``entries`` of the table that the effects give."""
        node, table = lookup.node, lookup.node.inputs[0]
        seen, *indices = evaluate(node.inputs, given)
        index = indices[lookup.place]
        is_new = _is_new(lookup, index, self._sizes[lookup])
        alike = {x: x.args["value"].take([0], k) for x, k in lookup.ends if x.op == "constant"}
        [new] = evaluate(
            [table], given | alike | {x: v.astype(x.dtype) for x, v in effects.items()}
        )

        def pick(values: np.ndarray, own: np.ndarray) -> np.ndarray:
            return apply(
                node, [values, *indices[: lookup.place], own, *indices[lookup.place + 1 :]]
            )

        # Indexing a table of 0 and 1 alike lays the mask out as the result is.
        shape = list(table.own_shape(seen))
        shape[lookup.axis] = 2
        mask = pick(np.indices(shape)[lookup.axis], is_new.astype(int))
        given[node] = np.where(mask, pick(new, is_new * entries), pick(seen, ~is_new * index))


def _is_new(lookup: Lookup, index: np.ndarray, size: int) -> np.ndarray:
    """pandas codes an unknown level as -1, which would pick the last group."""
    return (index >= size) | (index < (-size if lookup.wraps else 0))


def _describe(
    fitted: Fitted,
    lookup: Lookup,
    index: np.ndarray,
    mask: np.ndarray,
    size: int,
    labels: Mapping[int, Any],
) -> str:
    data, codes = [leaf.name for leaf in leaves([lookup.groups], "data")], np.unique(index[mask])
    rows = name_rows(np.atleast_1d(mask).reshape(len(np.atleast_1d(mask)), -1).any(axis=1))
    if new := [labels[code] for code in codes.tolist() if code in labels]:
        own = fitted.inputs[data[0]]
        known = f" The fit knows {first_few(own.levels)}." if own.levels else ""
        return (
            f"{own.dimension or data[0]!r} has the unseen level {first_few(new)} in {rows}.{known}"
        )
    return (
        f"{' or '.join(map(repr, data))} gives the index {first_few(codes)} in {rows}, but the fit "
        f"saw only the groups 0 to {size - 1}."
    )
