"""A forest as one vector of floats, which is how a trace holds it. See docs/format.md."""

from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.digest import digest
from pymc_cloglog.trees.forest import (
    LEAF,
    MAX_DEPTH,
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
    stumps,
)
from pymc_cloglog.trees.grid import Grid
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.monotone import in_order
from pymc_cloglog.trees.prior import below, has_idle_splits, n_cuts, stage_column

FORMAT_VERSION = 1
KINDS = 4
_CHECKSUM_RANGE = 2**48
_MOST_WORDS = 1024


class Layout(NamedTuple):
    """What a table and a model must agree on, for the table to mean anything there."""

    fingerprint: int  # of the columns' names, kinds and levels
    n_columns: int
    stages: int  # 0 for a proportional forest
    normal: int  # 1 for normal leaves, 0 for log-gamma


class Header(NamedTuple):
    layout: Layout
    m: int
    words: int  # in the largest subset
    offset: float  # added to the sum of the trees
    sigma: float = 0.0  # its value if the forest learns it by itself, see `scale`; otherwise 0

    def has_prior_of(self, other: "Header") -> bool:
        return self[:3] == other[:3] and bool(self.sigma) == bool(other.sigma)


_HEADER_SIZE = 9


def table_size(max_nodes: int, words: int) -> int:
    """Room for any forest of ``max_nodes`` nodes, fewer than half of which are splits."""
    return _HEADER_SIZE + 2 * max_nodes + words * (max_nodes // 2) + 1


def checksum(numbers: np.ndarray) -> float:
    return float(digest(numbers) % _CHECKSUM_RANGE)


def table_seed(table: np.ndarray) -> int:
    """A number that is a draw's own, wherever the draw stands in a trace: its checksum."""
    return int(table[-1] if table[-1] == table[-1] else table[~np.isnan(table)][-1])


def encode_forest(
    header: Header, forest: Forest, grid: Grid, rng: np.random.Generator | None
) -> np.ndarray:
    """Write a forest whose thresholds are bins of ``grid``.

    With ``rng``, the trees are shuffled and the padding scattered. Neither changes the forest,
    but R-hat of the table's entries, which means nothing, then neither alarms nor takes time.
    """
    table = np.full(table_size(grid.max_nodes, header.words), np.nan)
    table[:_HEADER_SIZE] = FORMAT_VERSION, *header.layout, *header[1:]
    order = np.arange(header.m) if rng is None else rng.permutation(header.m)
    used = _write_nodes(forest, grid, order, table, _HEADER_SIZE)
    table[-1] = checksum(table[:used])
    if rng is not None:
        _scatter(rng, table[:-1], used)
    return table


def decode_forest(table: np.ndarray, expected: Layout) -> tuple[Header, Forest]:
    """Read a table, with thresholds as values. Raise ValueError unless it is whole and fits."""
    numbers = np.asarray(table, np.float64)
    numbers = numbers[~np.isnan(numbers)]
    header = _read_header(numbers)
    _require_layout(header.layout, expected)
    forest = stumps(header.m, header.words)
    columns = expected.n_columns
    if not _read_nodes(numbers[_HEADER_SIZE:-1], columns, expected.stages > 0, forest):
        raise _damaged("its nodes do not form trees")
    return header, forest


def _damaged(why: str) -> ValueError:
    return ValueError(
        f"The table of trees is damaged: {why}. Tables must stay as they were sampled: keep them "
        "in float64, do not average or edit them, and leave them to the BARTGibbs step."
    )


def _read_header(numbers: np.ndarray) -> Header:
    if len(numbers) <= _HEADER_SIZE or not np.isfinite(numbers).all():
        raise _damaged("it is empty or not finite")
    version, *counts, offset, sigma = numbers[:_HEADER_SIZE].tolist()
    if version > FORMAT_VERSION and version.is_integer():
        raise ValueError(
            f"The table of trees has format version {version:.0f}, but this release reads only up "
            f"to {FORMAT_VERSION}. Upgrade pymc-cloglog; if it is current, the table is damaged."
        )
    if numbers[-1] != checksum(numbers[:-1]):
        raise _damaged("its checksum does not match")
    *layout, m, words = map(int, counts)
    whole = version == FORMAT_VERSION and all(count.is_integer() for count in counts)
    if not (whole and 0 < m <= len(numbers) / 2 and 0 <= words <= _MOST_WORDS and sigma >= 0):
        raise _damaged("its header is impossible")
    return Header(Layout(*layout), m, words, offset, sigma)


def _require_layout(found: Layout, expected: Layout) -> None:
    if found == expected:
        return
    if found.stages != expected.stages:
        difference = f"has stages={found.stages or None}, not {expected.stages or None}"
    elif found.normal != expected.normal:
        difference = "has the other kind of leaves"
    else:
        difference = "was fitted on other columns, or on other levels of a category"
    raise ValueError(
        f"The forest in the trace does not fit this model: it {difference}. Build the model as it "
        "was for sampling, and give it new rows with pc.set_data."
    )


@kernel
def _write_nodes(forest: Forest, grid: Grid, order: np.ndarray, out: np.ndarray, at: int) -> int:
    for t in order:
        tree = forest.nodes[t]
        node = ROOT
        while node:
            rule = tree[node]
            out[at] = LEAF if rule.kind == LEAF else KINDS * rule.column + rule.kind
            if rule.kind == LEAF:
                out[at + 1] = rule.value
            elif rule.kind == SUBSET:
                out[at + 1] = words = n_words(grid.n_levels[rule.column])
                for word in range(words):
                    out[at + 2 + word] = forest.subsets[t, node, word]
                at += words
            else:
                out[at + 1] = grid.cuts[grid.first_cut[rule.column] + int(rule.threshold) - 1]
                if rule.column == stage_column(grid) and has_idle_splits(grid):
                    out[at] = MISSING_LEFT  # On the first column, since there may be no stages.
            at += 2
            node = next_node(tree, node, ROOT)
    return at


@kernel
def _scatter(rng: np.random.Generator, table: np.ndarray, used: int) -> None:
    """Spread the first ``used`` entries over the table at random, in their order."""
    for place in range(len(table) - 1, -1, -1):
        if below(rng, place + 1) < used:
            used -= 1
            table[place] = table[used]
        else:
            table[place] = np.nan


@kernel
def _is_index(x: float, size: int) -> bool:
    return 0 <= x < size and x == np.floor(x)


@kernel
def _read_subset(numbers: np.ndarray, n: float, words: np.ndarray) -> bool:
    if n == 0 or not _is_index(n, min(len(words), len(numbers)) + 1):
        return False
    for word in range(len(words)):
        if word < n and not _is_index(numbers[word], 2**WORD_BITS):
            return False
        words[word] = int(numbers[word]) if word < n else 0
    return True


@kernel
def _read_nodes(numbers: np.ndarray, n_columns: int, staged: bool, forest: Forest) -> bool:
    """Fill ``forest``, checking every index: no later pass has bounds checks."""
    at = 0
    for t in range(n_trees(forest)):
        tree = forest.nodes[t]
        node = ROOT
        while node:
            if at + 2 > len(numbers) or not _is_index(numbers[at], KINDS * (n_columns + staged)):
                return False
            rule = tree[node]
            rule.column, rule.kind = divmod(int(numbers[at]), KINDS)
            rule.value = rule.threshold = numbers[at + 1]
            at += 2
            if rule.column if rule.kind == LEAF else depth(node) == MAX_DEPTH:
                return False
            if rule.kind == SUBSET:
                words = forest.subsets[t, node]
                if rule.column == n_columns or not _read_subset(numbers[at:], rule.value, words):
                    return False
                at += int(rule.value)
            node = next_node(tree, node, ROOT)
    return at == len(numbers)


@kernel
def _snap(grid: Grid, rule: np.record) -> None:
    first, n = grid.first_cut[rule.column], n_cuts(grid, rule.column)
    cut, last = 0, n - 1
    while cut < last:  # np.searchsorted would take longer to compile than all the rest.
        middle = (cut + last) // 2
        cut, last = (
            (middle + 1, last) if grid.cuts[first + middle] < rule.threshold else (cut, middle)
        )
    rule.threshold = cut + 1
    if grid.missing_left[first + cut] in (0.0, 1.0):
        rule.kind = MISSING_LEFT if grid.missing_left[first + cut] else MISSING_RIGHT


@kernel
def thresholds_to_bins(forest: Forest, grid: Grid) -> bool:
    """Turn each threshold into a bin, the next one up if it came from other rows.

    Return whether the prior allows every split, and the order of the leaves.
    """
    n_nodes = 0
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
                if rule.kind != SUBSET:
                    _snap(grid, rule)
            n_nodes += 1
            node = next_node(tree, node, ROOT)
        if not in_order(grid, grid.signs, tree):
            return False
    return n_nodes <= grid.max_nodes
