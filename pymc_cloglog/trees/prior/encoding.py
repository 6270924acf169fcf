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
    WORD_BITS,
    Forest,
    depth,
    is_idle,
    n_trees,
    n_words,
    next_node,
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.grid import Grid
from pymc_cloglog.trees.prior.interactions import obeys
from pymc_cloglog.trees.prior.monotone import in_order
from pymc_cloglog.trees.prior.rules import has_idle_splits, n_cuts, set_gate, stage_column
from pymc_cloglog.trees.stored.decoders import PACKED_BITS, SOFTNESSES, Fields, Parts, packed_size
from pymc_cloglog.trees.stored.nodes import KINDS
from pymc_cloglog.trees.stored.table import Header, checksum, table_size

# A column's thresholds take at most this many values, so that the file of a fit stays small.
_THRESHOLDS = 4096


def encode_forest(
    header: Header,
    forest: Forest,
    grid: Grid,
    rng: np.random.Generator | None,
    size: int = 0,
    shuffle: bool = True,
) -> np.ndarray:
    """Return the table of a forest whose thresholds are bins of ``grid``.

    The training rows say nothing of where in its gap a threshold lies, so ``rng`` draws that from
    the prior. It also shuffles the trees, and puts the NaN padding in a random place. Neither
    changes the forest. They keep R-hat of the table's entries, which means nothing, from taking
    time and raising false alarms.

    If ``rng`` is None, each threshold is near the middle of its gap, and nothing is shuffled.
    With ``shuffle=False``, only the trees keep their order.

    The table is padded to ``size`` if that is more than it needs. A chain's tables must all be as
    long as its initial one, which may have an older version of the format.
    """
    size = max(size, table_size(grid.max_nodes, header))
    order = rng.permutation(header.m) if rng is not None and shuffle else np.arange(header.m)
    places = np.full(grid.max_nodes // 2, 0.5) if rng is None else rng.random(grid.max_nodes // 2)
    parts = Parts(*np.empty((2, size)), *np.zeros((2, size), np.int64))
    n_splits, n_thresholds, n_bits = _write_nodes(
        forest, grid, header.fields(), order, places, parts
    )
    numbers = np.concatenate(
        [
            (*header.numbers(), n_splits, n_thresholds),
            parts.leaves[: header.m + n_splits],
            parts.thresholds[:n_thresholds],
            parts.shapes[: packed_size(header.m + 2 * n_splits)],
            parts.codes[: packed_size(n_bits)],
        ]
    )
    return _padded(numbers, size, len(numbers) if rng is None else int(rng.random() * (size - 1)))


def _padded(numbers: np.ndarray, size: int, start: int) -> np.ndarray:
    """Return a table of this ``size``, with the numbers in order and then their checksum.

    The padding is one run of NaN from the entry ``start`` on, which wraps round to the first entry
    if it meets the checksum. So under a uniform ``start``, all entries are as likely to be NaN.
    """
    table = np.full(size, np.nan)
    end = start + size - 1 - len(numbers)
    before = min(start, len(numbers))
    table[start - before : start], table[end:-1] = numbers[:before], numbers[before:]
    table[-1] = checksum(numbers)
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
def _put(bits: np.ndarray, start: int, width: int, integer: int) -> int:
    """Write ``integer`` to ``width`` bits from bit ``start`` on. Return the position after them."""
    i, shift = start // PACKED_BITS, start % PACKED_BITS
    bits[i] |= (integer << shift) & (2**PACKED_BITS - 1)
    bits[i + 1] = integer >> (PACKED_BITS - shift)
    return start + width


@kernel
def _code(grid: Grid, rule: np.record, smooth: bool) -> int:
    """Return a split's code. An idle split is stored on column 0, as there may be no stages."""
    if rule.column == stage_column(grid) and has_idle_splits(grid):
        return MISSING_LEFT
    return KINDS * (SOFTNESSES * rule.column + rule.softness if smooth else rule.column) + rule.kind


@kernel
def _write_nodes(
    forest: Forest, grid: Grid, fields: Fields, order: np.ndarray, places: np.ndarray, out: Parts
) -> tuple[int, int, int]:
    """Write the trees to ``out``, whose packed parts must start as integer zeros.

    ``order`` (m,) is the order of the trees. ``places`` has a number from 0 to 1 for each split.
    Return the number of splits, the entries used of ``out.thresholds``, and the bits of
    ``out.codes``.
    """
    n_leaves = n_splits = at = bit = 0
    for t in order:
        tree = forest.nodes[t]
        node = ROOT
        while node:
            rule = tree[node]
            if rule.kind == LEAF:
                out.leaves[n_leaves] = rule.value
                n_leaves += 1
            else:
                _put(out.shapes, n_leaves + n_splits, 1, 1)
                bit = _put(out.codes, bit, fields.code_bits, _code(grid, rule, fields.smooth))
                if rule.kind == SUBSET:
                    words = forest.subsets[t, node, : n_words(grid.n_levels[rule.column])]
                    bit = _put(out.codes, bit, fields.count_bits, len(words))
                    for word in words:
                        bit = _put(out.codes, bit, WORD_BITS, np.int64(word))
                else:
                    out.thresholds[at] = _threshold(grid, rule, places[n_splits])
                    if rule.softness:
                        out.thresholds[at + 1], out.thresholds[at + 2] = rule.width, rule.skew
                    at += 3 if rule.softness else 1
                n_splits += 1
            node = next_node(tree, node, ROOT)
    return n_splits, at, bit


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
        if not (in_order(grid, grid.signs, tree) and obeys(grid.interactions, tree, ROOT)):
            return False
    return n_nodes <= grid.max_nodes and not 0 < grid.max_words < words
