"""Predict for rows whose group the fit never saw, in a term such as ``effect[group]``.

The trace has no effect for a new group, so it comes from the prior that all groups share, with that
prior's parameters taken from each draw. Every effect is written as a function of standard normal
*scores*. For example, ``effect = pm.Normal("effect", mu, sigma, shape=6)`` gives a new group the
effect ``mu + sigma * z``. The user chooses where ``z`` comes from:

- With ``new_groups="draw"``, each new group gets one random ``z`` under each draw.
- With ``new_groups="average"``, ``z`` is integrated out by quadrature. The prediction is computed
  at the nodes ``z_1, ..., z_K``, and the results are averaged with the weights ``w_k``. So a
  probability under one draw is ``sum(w_k * expit(f + mu + sigma * z_k)) / sum(w_k)``.

An average sums over a whole-number effect's values instead, if they are few.

This module supplies the value of ``effect[group]``, and the weights. The number of nodes comes from
`Evaluation.choose_quadrature`, and `outcomes.over_quadrature` takes the average.
"""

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

NewGroups = Literal["draw", "average"] | None
Values = dict[Node, np.ndarray]

# The advice in an error about a new group or level, when the user has not passed new_groups.
CURE = (
    "pass new_groups='draw' to draw its effect from the prior, or new_groups='average' to average "
    "over it."
)
# The number of Gauss-Hermite nodes along each axis at level 0, by the number of scores.
_HERMITE_NODES = {1: 20, 2: 9, 3: 5}
_FIRST_POINTS = 128  # in the coarsest lattice or Sobol rule
FINEST = 8  # the last level of the quadrature
# An average sums over the values of whole-number effects, if they have at most this many joint
# values. It leaves out this much probability in each tail.
_MOST_VALUES, _TAIL = 256, 1e-9


def random_scores(keys: Iterable[bytes], groups: np.ndarray, size: int) -> np.ndarray:
    """Return independent standard normal scores, of shape (keys, groups, ``size``).

    Each score is a hash of its key, its group's code and its position. So a group has the same
    effect in every call, whichever other groups are present. The hash is that of the generator
    SplitMix64 (Steele, Lea and Flood, 2014).
    """
    bits = np.array([zlib.crc32(key) for key in keys], np.uint64)[:, None, None]
    for counter in (groups.astype(np.int64)[:, None], np.arange(size)):
        bits = bits + (counter.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return special.ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)


@cache
def quadrature(size: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a rule for averaging over ``size`` independent standard normal scores.

    The nodes have the shape (nodes, ``size``). The log weights have the shape (nodes,), and are not
    normalised. ``level`` says how fine the rule is. After level 1, each step doubles the nodes.

    - For up to three scores, level 0 is a Gauss-Hermite grid, which is enough for a smooth
      function. One score has 20 nodes, and two have 9 x 9.
    - An outcome with little noise has a density that is a narrow ridge in the scores, which only
      evenly spread nodes find. So the higher levels use a lattice, of 128 nodes at level 1. The
      lattice is mapped to a normal that is wider than the standard one, to cover the tails, and the
      weights are the ratio of the two densities.
    - For four scores or more, every level is a Sobol sequence with equal weights.
    """
    if level == 0 and size in _HERMITE_NODES:
        nodes, weights = special.roots_hermitenorm(_HERMITE_NODES[size])
        nodes, weights = (np.array(list(product(x, repeat=size))) for x in (nodes, weights))
        return nodes, np.log(weights).sum(axis=1)
    if size not in _HERMITE_NODES:
        points = stats.qmc.Sobol(size, rng=0).random(_FIRST_POINTS * 2**level)
        return special.ndtri(points), np.zeros(len(points))
    n, scale = _FIRST_POINTS * 2 ** (level - 1), 1 + 1 / size
    steps = np.array([1 / n, (5**0.5 - 1) / 2, 2**0.5 - 1])[:size]
    nodes = scale * special.ndtri((np.arange(n)[:, None] + 0.5) * steps % 1)
    return nodes, (nodes**2).sum(axis=1) * (scale**-2 - 1) / 2


class Effect(NamedTuple):
    """A random variable that has an entry for each group, along ``axis``."""

    node: Node
    axis: int
    prior: GroupPrior
    rest: tuple[int, ...]  # the shape of one group's entry, such as (2,) for intercept and slope

    def from_scores(self, scores: np.ndarray, given: Values) -> np.ndarray:
        """Turn standard normal scores into the variable's values for some new groups.

        ``scores`` has the shape (*batch, groups, numbers for one group), and the result is laid out
        as in `arranged`. ``given`` holds the leaves that the prior's parameters read. A prior that
        is not normal is reached through its quantile function.
        """
        z, params = self.arranged(scores), self.parameters(given)
        if self.prior.law == "normal":
            mu, sigma = params
            return mu + sigma * z
        if self.prior.law == "vector normal":
            mu, covariance = params
            return mu + (np.linalg.cholesky(covariance) @ z[..., None])[..., 0]
        probabilities = special.ndtr(z).clip(np.finfo(float).tiny, np.nextafter(1, 0))
        with np.errstate(all="ignore"):
            return self.prior.law(*params).quantiles(probabilities)

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """Reshape (*batch, groups, numbers for one group) to (*batch, *the variable's axes)."""
        by_group = values.reshape(*values.shape[:-1], *self.rest)
        return np.moveaxis(by_group, -self.node.ndim, self.axis - self.node.ndim)

    def parameters(self, given: Values) -> list[np.ndarray]:
        """Return the prior's parameters for the first group. All groups have the same ones."""
        pairs = zip(evaluate(self.prior.parameters, given), self.prior.parameters, strict=True)
        return [values.take([0], self.axis - node.ndim) for values, node in pairs]


class UnseenGroups:
    """The terms ``table[index]``, or *lookups*, whose index holds a new group.

    The constructor finds them, and raises if their effects cannot be had from a prior. `draw` or
    `average` then computes their values for each batch of draws.

    Attributes
    ----------
    masks : dict of ndarray
        For each such lookup, a mask in the shape of its index that marks the new groups.
    level : int
        The level of the `quadrature` that an average uses. `Evaluation.choose_quadrature` sets it.
    """

    def __init__(
        self,
        fitted: Fitted,
        lookups: Sequence[Lookup],
        how: NewGroups,
        value_of: Callable[[Node], np.ndarray],
        labels: Mapping[int, Any],
    ) -> None:
        """Find the new groups of ``lookups``.

        ``how`` is the user's ``new_groups``. ``value_of`` returns a node's value under the first
        draw. ``labels`` maps the codes of new groups to the user's labels, for error messages.
        """
        self._fitted, self._how, self.level = fitted, how, 0
        self.masks: dict[Lookup, np.ndarray] = {}
        self._sizes: dict[Lookup, int] = {}  # the number of groups that the fit saw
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
        """The leaves that the parameters of the effects' priors read."""
        params = [node for effect in self._effects.values() for node in effect.prior.parameters]
        return leaves(params, "data", "draws")

    @property
    def n_scores(self) -> int:
        """The dimension of the integral. It leaves out effects whose values are summed over."""
        return sum(math.prod(e.rest) for x, e in self._effects.items() if x not in self._supports)

    def _add(self, lookup: Lookup, index: np.ndarray, problem: str) -> None:
        """Record the effects behind a lookup, or raise an error that begins with ``problem``."""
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
                    f"independently, and {node.name!r} has none. (An ordering or a pm.Potential "
                    "also makes the groups dependent.) Write it as a scale times standard normal "
                    "variables, and put what describes a group among the rows' covariates."
                )
            shape = self._fitted.draws.values[node.name].shape[1:]
            self._effects[node] = Effect(node, axis, prior, shape[:axis] + shape[axis + 1 :])
            # At one quadrature node, all new groups have the same effect. That would be wrong for
            # a row that reads two of them, as in ability[home] - ability[away].
            first = self._indexes.setdefault(node, index.ravel())
            if self._how == "average" and not np.array_equal(first, index.ravel()):
                raise ValueError(
                    f"{node.name!r} has two indexes that hold new groups, and an average cannot "
                    "treat those as independent. Use new_groups='draw'."
                )

    def _find_supports(self, value_of: Callable[[Node], np.ndarray]) -> dict[Node, np.ndarray]:
        """Return the values that a new group may have, for each effect that is a whole number.

        Each array has the shape (values, numbers for one group), and covers the prior under all the
        draws. A Bernoulli effect has ``[[0], [1]]``. Once the joint values exceed `_MOST_VALUES`,
        that effect and all later ones are left out, and are integrated through their scores.
        """
        draws = self._fitted.draws.values
        given = {x: draws[x.name] if x.op == "draws" else value_of(x) for x in self.leaves}
        supports, n_joint_values = {}, 1
        for node, effect in self._effects.items():
            if "int" in node.dtype:
                size = math.prod(effect.rest)
                lowest = np.full((1, size), special.ndtri(_TAIL))
                low, high = effect.from_scores(lowest, given), effect.from_scores(-lowest, given)
                values = np.arange(low.min(), high.max() + 1)
                n_joint_values *= len(values) ** size
                if n_joint_values <= _MOST_VALUES:
                    supports[node] = np.array(list(product(values, repeat=size)))
        return supports

    def n_quadrature_nodes(self, multiple_of: int) -> int:
        """Return the number of nodes that `average` uses."""
        _, log_weights = self._rule(multiple_of)
        return len(log_weights) * math.prod(map(len, self._supports.values()))

    def _rule(self, multiple_of: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the `quadrature` of the scores, with a multiple of ``multiple_of`` nodes.

        ``multiple_of`` is 1, or the number of coin sets for a forest's new levels. That divides the
        number of nodes at every level from 1 on.
        """
        if not self.n_scores:
            return np.empty((multiple_of, 0)), np.zeros(multiple_of)
        return quadrature(self.n_scores, max(self.level, 1) if multiple_of > 1 else self.level)

    def draw(self, given: Values, keys: Sequence[bytes]) -> None:
        """Draw an effect for each new group, and add the lookups' values to ``given``.

        ``given`` holds the leaves' values under a batch of draws, and ``keys`` has a seed for each
        of those draws.
        """
        for lookup in self.masks:
            [index] = evaluate([lookup.groups], given)
            groups = np.unique(index[_is_new(lookup, index, self._sizes[lookup])])
            if not len(groups):
                continue
            effects = {}
            for node, effect in self._effects_of(lookup):
                # The name and the drawn values keep the scores of different variables, and of
                # different fits, independent.
                seeds = (
                    key + node.name.encode() + x.tobytes()
                    for key, x in zip(keys, given[node], strict=True)
                )
                effects[node] = effect.from_scores(
                    random_scores(seeds, groups, math.prod(effect.rest)), given
                )
            entries = np.searchsorted(groups, index).clip(max=len(groups) - 1)
            self._look_up(lookup, given, effects, entries)

    def average(self, given: Values, multiple_of: int) -> np.ndarray:
        """Add the lookups' values at every quadrature node to ``given``. Return the log weights.

        The values have the batch axes (draws, nodes). The log weights have the shape (draws or 1,
        nodes), and are not normalised. At each node, one effect serves all the new groups.

        The nodes are all combinations of the whole-number effects' values with the nodes for the
        scores. A Bernoulli effect with probability ``p``, beside a normal effect, gives 2 x 20
        nodes at level 0. The first 20 have the Gauss-Hermite weights times ``1 - p``, and the
        others have them times ``p``. The weights then differ by draw, because ``p`` does.
        """
        scores, log_weights = self._rule(multiple_of)
        sizes = [*map(len, self._supports.values()), len(log_weights)]
        # For each combination, these give each whole-number effect's value, and the scores' node.
        *choices, score_nodes = np.indices(sizes).reshape(len(sizes), -1)
        log_weights = log_weights[None, score_nodes]
        effects = {}
        for (node, values), chosen in zip(self._supports.items(), choices, strict=True):
            effect = self._effects[node]
            effects[node] = effect.arranged(values[None, chosen, None])
            with np.errstate(all="ignore"):
                logp = effect.prior.law(*effect.parameters(given)).log_density(effects[node])  # type: ignore[operator]
            log_weights = log_weights + logp.reshape(*logp.shape[:2], -1).sum(axis=-1)
        start = 0  # Each of the other effects takes the next columns of the scores.
        for node, effect in self._effects.items():
            if node not in self._supports:
                stop = start + math.prod(effect.rest)
                effect_scores = scores[None, score_nodes, None, start:stop]
                effects[node] = effect.from_scores(effect_scores, given)
                start = stop
        for lookup in self.masks:
            self._look_up(lookup, given, {x: effects[x] for x, _ in self._effects_of(lookup)}, 0)
        return log_weights

    def _effects_of(self, lookup: Lookup) -> list[tuple[Node, Effect]]:
        return [(node, self._effects[node]) for node, _ in lookup.ends if node.op == "draws"]

    def _look_up(self, lookup: Lookup, given: Values, effects: Values, entries: Any) -> None:
        """Compute ``table[index]`` for known and new groups together, and add it to ``given``.

        The table may be an expression, such as ``sigma * z``. It is computed a second time with the
        new groups' ``effects`` in place of the random variables. Rows of new groups take their
        ``entries`` of that second table, and the other rows index the first as usual.

        With 3 known groups and the index ``[0, 7, 2, 9]``, `draw` makes effects for the groups 7
        and 9. The result is ``[known[0], new[0], known[2], new[1]]``.
        """
        node, table = lookup.node, lookup.node.inputs[0]
        known, *indices = evaluate(node.inputs, given)
        index = indices[lookup.place]
        is_new = _is_new(lookup, index, self._sizes[lookup])
        # Constants are the same for every group, so the first group's entry serves the new ones.
        constants = {x: x.args["value"].take([0], k) for x, k in lookup.ends if x.op == "constant"}
        [new] = evaluate(
            [table], given | constants | {x: v.astype(x.dtype) for x, v in effects.items()}
        )

        def pick(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
            return apply(
                node, [values, *indices[: lookup.place], positions, *indices[lookup.place + 1 :]]
            )

        # Index a table of 0 and 1 in the same way, to get a mask with the axes of the result.
        shape = list(table.own_shape(known))
        shape[lookup.axis] = 2
        mask = pick(np.indices(shape)[lookup.axis], is_new.astype(int))
        # Each table is read at position 0 for the rows that belong to the other.
        from_new = pick(new, np.where(is_new, entries, 0))
        from_known = pick(known, np.where(is_new, 0, index))
        given[node] = np.where(mask, from_new, from_known)


def _is_new(lookup: Lookup, index: np.ndarray, size: int) -> np.ndarray:
    """Return a mask of the entries of ``index`` that are not among the ``size`` known groups.

    pandas codes an unknown level as -1, which would silently pick the last group. So a negative
    index counts as new, unless the model itself was fitted with negative indexes.
    """
    return (index >= size) | (index < (-size if lookup.wraps else 0))


def _describe(
    fitted: Fitted,
    lookup: Lookup,
    index: np.ndarray,
    mask: np.ndarray,
    size: int,
    labels: Mapping[int, Any],
) -> str:
    """Return the start of an error, which names the new groups by label or code, and their rows."""
    data, codes = [leaf.name for leaf in leaves([lookup.groups], "data")], np.unique(index[mask])
    rows = name_rows(np.atleast_1d(mask).reshape(len(np.atleast_1d(mask)), -1).any(axis=1))
    if new := [labels[code] for code in codes.tolist() if code in labels]:
        index_input = fitted.inputs[data[0]]
        known = f" The fit knows {first_few(index_input.levels)}." if index_input.levels else ""
        name = index_input.dimension or data[0]
        return f"{name!r} has the unseen level {first_few(new)} in {rows}.{known}"
    return (
        f"{' or '.join(map(repr, data))} gives the index {first_few(codes)} in {rows}, but the fit "
        f"saw only the groups 0 to {size - 1}."
    )
