"""The side of each split that a new level takes, which is one that no training row had.

The data say nothing about it, so it keeps its prior: a fair coin for each split. The coin is a hash
of the draw, the split and the level, so a level gets the same prediction in every call.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import (
    ABOVE_ALL,
    LEAF,
    MISSING_LEFT,
    ROOT,
    SUBSET,
    WORD_BITS,
    Forest,
    depth,
    n_trees,
    n_words,
    next_node,
)
from pymc_cloglog.trees.jit import kernel

# To average over the coins, a column's new levels are replaced by this many quadrature nodes. These
# are not nodes of a tree: each is a stand-in level, with one fixed set of coins.
N_COIN_SETS = 64


def _balanced_sides() -> np.ndarray:
    """Return balanced coins, as 0 and 1, in an array of shape (63, N_COIN_SETS).

    They are the rows of a Hadamard matrix but the constant one, ordered so that any six consecutive
    rows are independent across the quadrature nodes. The splits on the way to a leaf take
    consecutive rows, by depth. So a leaf below up to six splits gets its exact share of the nodes.
    """
    states = [1]
    for _ in range(N_COIN_SETS - 2):  # A shift register for x**6 + x + 1 visits every state but 0.
        states.append(states[-1] << 1 ^ (0b1000011 if states[-1] >> 5 else 0))
    return np.bitwise_count(np.array(states)[:, None] & np.arange(N_COIN_SETS)) % 2


_SIDES = _balanced_sides()


class NewLevels(NamedTuple):
    """The new levels of each column. Their codes follow those of the known levels."""

    known: np.ndarray  # (columns,) the number of levels that the trees were fitted on
    first: np.ndarray  # (columns + 1,) where each column's part of `keys` starts
    keys: np.ndarray  # (new levels,) an integer that identifies each level, and seeds its coins
    are_quadrature_nodes: bool  # whether N_COIN_SETS stand-ins replace the new levels

    @classmethod
    def of(
        cls, known: np.ndarray, keys: Mapping[int, list[int]], are_quadrature_nodes: bool = False
    ) -> "NewLevels":
        """Build from ``keys``, which maps a column's index to the keys of its new levels."""
        by_column = [keys.get(j, []) for j in range(len(known))]
        if are_quadrature_nodes:
            by_column = [[0] * N_COIN_SETS if column else [] for column in by_column]
        flat = np.array([key for column in by_column for key in column], np.uint64)
        return cls(known, np.cumsum([0, *map(len, by_column)]), flat, are_quadrature_nodes)

    @property
    def counts(self) -> np.ndarray:
        """The number of levels, known and new, of each column that has new ones, or else 0."""
        return np.where(np.diff(self.first) > 0, self.known + np.diff(self.first), 0)

    @property
    def words(self) -> int:
        return n_words(int(self.counts.max()))

    def place(self, forest: Forest, seed: np.uint64) -> None:
        """Give the new levels a side in each split on their columns, by editing ``forest``.

        A split on a threshold becomes one on a subset, unless it is idle or only sets the missing
        values apart. ``seed`` is that of the forest's draw.
        """
        _place(forest, self, np.uint64(seed), _SIDES)


@kernel
def _hash(state: np.uint64, number: int) -> np.uint64:
    """Return a step of SplitMix64. Saved fits depend on it, so it must never change."""
    z = state + (np.uint64(number) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def _set_bit(words: np.ndarray, bit: int, left: bool) -> None:
    mask = 1 << (bit % WORD_BITS)
    words[bit // WORD_BITS] = words[bit // WORD_BITS] & ~mask | (mask if left else 0)


@kernel
def _place(forest: Forest, levels: NewLevels, seed: np.uint64, sides: np.ndarray) -> None:
    """Do the work of `NewLevels.place`. ``sides`` comes from `_balanced_sides`."""
    for t in range(n_trees(forest)):
        tree, node, tree_hash = forest.nodes[t], ROOT, _hash(seed, t)
        while node:
            rule, words = tree[node], forest.subsets[t, node]
            # This leaves out the thresholds `ABOVE_ALL` and `prior.grid.BELOW_ALL`.
            separates_levels = rule.kind != LEAF and abs(rule.threshold) < ABOVE_ALL
            if separates_levels and rule.column < len(levels.known):
                known, first = levels.known[rule.column], levels.first[rule.column]
                n_new = levels.first[rule.column + 1] - first
                if n_new and rule.kind != SUBSET:
                    _set_bit(words, 0, rule.kind == MISSING_LEFT)
                    for level in range(known):
                        _set_bit(words, level + 1, level <= rule.threshold)
                    rule.kind = SUBSET
                row = (int(tree_hash >> np.uint64(40)) + depth(node)) % len(sides)
                for k in range(n_new):
                    coin = _hash(_hash(tree_hash, node), levels.keys[first + k]) >> np.uint64(63)
                    flip = sides[row, k] if levels.are_quadrature_nodes else 0
                    _set_bit(words, known + k + 1, int(coin) != flip)
            node = next_node(tree, node, ROOT)
