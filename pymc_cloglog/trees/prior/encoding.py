"""Conversion between a table of trees and the forest that the sampler works on.

A table's thresholds are values, and the sampler's are bins of a `Grid`. `encode_forest` writes a
table. `stored.table.decode_forest` reads one, and `thresholds_to_bins` then prepares it for
sampling. docs/format.md defines the table.
"""

import numpy as np

from pymc_cloglog.trees.forest import (
    LEAF,
    MISSING_LEFT,
    MISSING_RIGHT,
    ROOT,
    SUBSET,
    Forest,
    depth,
    is_idle,
    n_trees,
    n_words,
    next_node,
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.grid import Grid
from pymc_cloglog.trees.prior.monotone import in_order
from pymc_cloglog.trees.prior.rules import below, has_idle_splits, n_cuts, set_gate, stage_column
from pymc_cloglog.trees.stored.table import (
    HEADER_SIZE,
    KINDS,
    SOFTNESSES,
    Header,
    checksum,
    table_size,
)

# A column's thresholds take at most this many values, so that the file of a fit stays small.
_THRESHOLDS = 4096


def encode_forest(
    header: Header, forest: Forest, grid: Grid, rng: np.random.Generator | None
) -> np.ndarray:
    """Return the table of a forest whose thresholds are bins of ``grid``.

    The training rows say nothing of where in its gap a threshold lies, so ``rng`` draws that from
    the prior. It also shuffles the trees, and scatters the NaN padding through the table. Neither
    changes the forest. They keep R-hat of the table's entries, which means nothing, from taking
    time and raising false alarms.

    If ``rng`` is None, each threshold is near the middle of its gap, and nothing is shuffled.
    """
    table = np.full(table_size(grid.max_nodes, header), np.nan)
    table[:HEADER_SIZE] = header.numbers()
    order = np.arange(header.m) if rng is None else rng.permutation(header.m)
    places = np.full(grid.max_nodes // 2, 0.5) if rng is None else rng.random(grid.max_nodes // 2)
    used = _write_nodes(forest, grid, order, places, table)
    table[-1] = checksum(table[:used])
    if rng is not None:
        _scatter(rng, table[:-1], used)
    return table


@kernel
def _threshold(grid: Grid, rule: np.record, place: float) -> float:
    """Return the threshold at ``place``, from 0 to 1, within the gap of the rule's cut."""
    cut = grid.first_cut[rule.column] + int(rule.threshold) - 1
    low, high = grid.cuts[cut], grid.gap_ends[cut]
    steps = max(_THRESHOLDS // n_cuts(grid, rule.column), 1)
    place = (np.floor(place * steps) + 0.5) / steps
    value = (1 - place) * low + place * high
    return value if low <= value < high else low


@kernel
def _write_nodes(
    forest: Forest, grid: Grid, order: np.ndarray, places: np.ndarray, out: np.ndarray
) -> int:
    """Write the trees to ``out``, after its header. Return the number of entries then used.

    ``order`` (m,) is the order of the trees. ``places`` has a number from 0 to 1 for each
    threshold.
    """
    softnesses = SOFTNESSES if forest.smooth else 1
    at, n_splits = HEADER_SIZE, 0
    for t in order:
        tree = forest.nodes[t]
        node = ROOT
        while node:
            rule = tree[node]
            out[at] = KINDS * (softnesses * rule.column + rule.softness) + rule.kind
            if rule.kind == LEAF:
                out[at], out[at + 1] = LEAF, rule.value
            elif rule.kind == SUBSET:
                out[at + 1] = words = n_words(grid.n_levels[rule.column])
                for word in range(words):
                    out[at + 2 + word] = forest.subsets[t, node, word]
                at += words
            else:
                out[at + 1] = _threshold(grid, rule, places[n_splits])
                n_splits += 1
                if rule.column == stage_column(grid) and has_idle_splits(grid):
                    # An idle split is stored on column 0, since there may be no stages.
                    out[at] = MISSING_LEFT
                if rule.softness:
                    out[at + 2], out[at + 3] = rule.width, rule.skew
                    at += 2
            at += 2
            node = next_node(tree, node, ROOT)
    return at


@kernel
def _scatter(rng: np.random.Generator, table: np.ndarray, used: int) -> None:
    """Spread the first ``used`` entries over the table at random, and keep their order."""
    for place in range(len(table) - 1, -1, -1):
        if below(rng, place + 1) < used:
            used -= 1
            table[place] = table[used]
        else:
            table[place] = np.nan


@kernel
def _snap(grid: Grid, rule: np.record) -> None:
    """Replace a rule's threshold with the bin of the first gap that is not wholly below it.

    The rule also takes that cut's gate, and its side for missing values if the prior fixes one.
    """
    first, n = grid.first_cut[rule.column], n_cuts(grid, rule.column)
    cut, last = 0, n - 1
    # This is a bisection. np.searchsorted would take longer to compile than all the rest.
    while cut < last:
        middle = (cut + last) // 2
        low, high = grid.cuts[first + middle], grid.gap_ends[first + middle]
        is_above = rule.threshold > low and rule.threshold >= high
        cut, last = (middle + 1, last) if is_above else (cut, middle)
    rule.threshold = cut + 1
    if grid.missing_left[first + cut] in (0.0, 1.0):
        rule.kind = MISSING_LEFT if grid.missing_left[first + cut] else MISSING_RIGHT
    if grid.soft[rule.column]:
        set_gate(grid, rule)


@kernel
def thresholds_to_bins(forest: Forest, grid: Grid) -> bool:
    """Turn each threshold from a value into a bin, and return whether the prior allows the forest.

    A threshold from a fit to other rows may lie in no gap of this grid, and then takes the next one
    up, or else the last. The prior must allow every split, the order of the leaves, and the size of
    the forest. A forest that is refused may be left half converted.
    """
    n_nodes = words = 0
    for t in range(n_trees(forest)):
        tree = forest.nodes[t]
        node = ROOT
        while node:
            rule = tree[node]
            if rule.kind != LEAF:
                if is_idle(rule) and has_idle_splits(grid):
                    rule.column = stage_column(grid)
                if grid.weights[rule.column] * grid.split_probability[depth(node)] == 0:
                    return False
                if (rule.kind == SUBSET) != (grid.n_levels[rule.column] > 0):
                    return False
                if rule.softness >= (len(grid.widths) if grid.soft[rule.column] else 1):
                    return False
                if rule.kind != SUBSET:
                    _snap(grid, rule)
                else:
                    words += n_words(grid.n_levels[rule.column])
            n_nodes += 1
            node = next_node(tree, node, ROOT)
        if not in_order(grid, grid.signs, tree):
            return False
    return n_nodes <= grid.max_nodes and not 0 < grid.max_words < words
