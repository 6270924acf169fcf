"""The table of trees: one draw of a forest as a vector of floats, which a trace can hold.

This module describes a table's header and size, and reads and checks tables. `prior.encoding`
writes them, and docs/format.md defines the format.
"""

from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import (
    LEAF,
    MAX_DEPTH,
    ROOT,
    SUBSET,
    WORD_BITS,
    Forest,
    depth,
    n_trees,
    next_node,
    stumps,
)
from pymc_cloglog.trees.jit import kernel

# A node's code is KINDS * column + kind. In version 2, SOFTNESSES * column + softness takes the
# place of the column. The softness is the index of the split's width in `prior.grid.WIDTHS`.
KINDS = 4
SOFTNESSES = 8
_CHECKSUM_RANGE = 2**48  # A float64 holds every such integer exactly.
_MOST_WORDS = 1024  # A header that claims more words for a subset counts as damaged.
_WIDE = 32  # A subset of more words than this is wide: see `subset_capacity`.


class Layout(NamedTuple):
    """What a table and a model must agree on, for the model to be able to use the table."""

    fingerprint: int  # a hash of the columns' names, kinds and levels
    n_columns: int
    stages: int  # 0 if the forest does not vary over stages
    leaves: int  # the index of the leaves' kind in `prior.kinds.KINDS_OF_LEAF`


class Header(NamedTuple):
    """The numbers at the start of a table."""

    layout: Layout
    m: int  # the number of trees
    words: int  # the number of 32-bit words in the largest subset, which has a bit for each level
    offset: float  # added to the sum of the trees
    # If the forest learns `sigma` by itself, a table holds its present value here, and a spec holds
    # its prior median. Otherwise this is 0.
    sigma: float = 0.0
    smooth: bool = False

    def has_prior_of(self, other: "Header") -> bool:
        """Return whether both describe the same forest.

        Their offsets and sigmas may differ, but both or neither must learn ``sigma``.
        """
        alike = self._replace(offset=other.offset, sigma=other.sigma) == other
        return alike and bool(self.sigma) == bool(other.sigma)

    def numbers(self) -> tuple[float, ...]:
        """Return the header's entries. A hard forest gets version 1, which every release reads."""
        return 2 if self.smooth else 1, *self.layout, self.m, self.words, self.offset, self.sigma


HEADER_SIZE = 9


def table_size(max_nodes: int, header: Header) -> int:
    """Return the length of a table for ``max_nodes`` nodes, of which under half are splits.

    Every node takes two numbers. A split may also take two for its gate, or the words of a subset.
    No split has both, so gates share the space of narrow subsets. Only some splits have space for a
    wide subset, so gates then need their own. The last number is the checksum.
    """
    gates, words = 2 * header.smooth * (max_nodes // 2), subset_capacity(max_nodes, header.words)
    extra = gates + words if header.words > _WIDE else max(gates, words)
    return HEADER_SIZE + 2 * max_nodes + extra + 1


def subset_capacity(max_nodes: int, words: int) -> int:
    """Return the number of words that a table sets aside for subsets.

    Every split may have a narrow subset. Just under half of them (6 for every 25 nodes) may have a
    wide one, because the trace would otherwise be mostly padding.
    """
    return words * (max_nodes // 2 if words <= _WIDE else max(6 * max_nodes // 25, 1))


@kernel
def _mix(words: np.ndarray) -> np.uint64:
    total = np.uint64(0)
    for i in range(len(words)):
        z = words[i] + np.uint64(i + 1) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
        total += z ^ (z >> np.uint64(32))
    return total


def digest(values: np.ndarray) -> int:
    """Return a fast 64-bit digest of the values, in C order.

    Saved tables hold it in their checksums, so it must never change.
    """
    return int(_mix(np.require(values, np.float64, ["C", "W"]).reshape(-1).view(np.uint64)))


def checksum(numbers: np.ndarray) -> float:
    return float(digest(numbers) % _CHECKSUM_RANGE)


def table_seed(table: np.ndarray) -> int:
    """Return a table's checksum, as a seed that stays with the draw if the trace is sliced.

    The checksum is the last entry that is not NaN, since padding may stand anywhere.
    """
    return int(table[~np.isnan(table)][-1] if np.isnan(table[-1]) else table[-1])


def decode_forest(table: np.ndarray, expected: Layout) -> tuple[Header, Forest]:
    """Read a table into a forest whose thresholds are values.

    Raise ValueError if the table is damaged or too new, or if it lacks the ``expected`` layout.
    """
    numbers = np.asarray(table, np.float64)
    numbers = numbers[~np.isnan(numbers)]
    header = _read_header(numbers)
    _require_layout(header.layout, expected)
    forest, decode = stumps(header.m, header.words, header.smooth), _DECODERS[int(numbers[0])]
    if not decode(numbers[HEADER_SIZE:-1], expected, forest):
        raise _damaged("its nodes do not form trees")
    return header, forest


def _damaged(why: str) -> ValueError:
    return ValueError(
        f"The table of trees is damaged: {why}. Tables must stay as they were sampled: keep them "
        "in float64, do not average or edit them, and leave them to the BARTGibbs step."
    )


def _read_header(numbers: np.ndarray) -> Header:
    """Check the version and the checksum of an unpadded table, and return its header."""
    if len(numbers) <= HEADER_SIZE or not np.isfinite(numbers).all():
        raise _damaged("it is empty or not finite")
    version, *counts, offset, sigma = numbers[:HEADER_SIZE].tolist()
    if version > max(_DECODERS) and version.is_integer():
        raise ValueError(
            f"The table of trees has format version {version:.0f}, but this release reads only up "
            f"to {max(_DECODERS)}. Upgrade pymc-cloglog; if it is current, the table is damaged."
        )
    if numbers[-1] != checksum(numbers[:-1]):
        raise _damaged("its checksum does not match")
    *layout, m, words = map(int, counts)
    whole = version in _DECODERS and all(count.is_integer() for count in counts)
    if not (whole and 0 < m <= len(numbers) / 2 and 0 <= words <= _MOST_WORDS and sigma >= 0):
        raise _damaged("its header is impossible")
    return Header(Layout(*layout), m, words, offset, sigma, version == 2)


def _require_layout(actual: Layout, expected: Layout) -> None:
    """Raise ValueError, naming the difference, unless the two layouts are equal."""
    if actual == expected:
        return
    if actual.stages != expected.stages:
        difference = f"has stages={actual.stages or None}, not {expected.stages or None}"
    elif actual.leaves != expected.leaves:
        difference = "has the other kind of leaves"
    else:
        difference = "was fitted on other columns, or on other levels of a category"
    raise ValueError(
        f"The forest in the trace does not fit this model: it {difference}. Build the model as it "
        "was for sampling, and give it new rows with pc.set_data."
    )


@kernel
def _is_index(x: float, size: int) -> bool:
    return 0 <= x < size and x == np.floor(x)


@kernel
def _read_subset(numbers: np.ndarray, n: float, words: np.ndarray) -> bool:
    """Copy ``n`` words from ``numbers`` to ``words``, and return whether they are valid."""
    if n == 0 or not _is_index(n, min(len(words), len(numbers)) + 1):
        return False
    for word in range(len(words)):
        if word < n and not _is_index(numbers[word], 2**WORD_BITS):
            return False
        words[word] = int(numbers[word]) if word < n else 0
    return True


@kernel
def _read_nodes(
    numbers: np.ndarray, n_columns: int, staged: bool, softnesses: int, forest: Forest
) -> bool:
    """Fill ``forest`` from a table's nodes, and return whether they form valid trees.

    Every index is checked here, because no later pass checks its bounds.
    """
    at, n_codes = 0, KINDS * softnesses * (n_columns + staged)
    for t in range(n_trees(forest)):
        tree = forest.nodes[t]
        node = ROOT
        while node:
            if at + 2 > len(numbers) or not _is_index(numbers[at], n_codes):
                return False
            rule = tree[node]
            rest, rule.kind = divmod(int(numbers[at]), KINDS)
            rule.column, rule.softness = divmod(rest, softnesses)
            rule.value = rule.threshold = numbers[at + 1]
            rule.width = rule.skew = 0.0
            at += 2
            if rule.kind == LEAF and rest:  # The code of a leaf must be 0.
                return False
            if rule.kind != LEAF and depth(node) == MAX_DEPTH:
                return False
            if rule.softness:
                if rule.kind == SUBSET or at + 2 > len(numbers) or numbers[at] < 0:
                    return False
                rule.width, rule.skew = numbers[at], numbers[at + 1]
                at += 2
            if rule.kind == SUBSET:
                words = forest.subsets[t, node]
                if rule.column == n_columns or not _read_subset(numbers[at:], rule.value, words):
                    return False
                at += int(rule.value)
            node = next_node(tree, node, ROOT)
    return at == len(numbers)


def _version_1(numbers: np.ndarray, layout: Layout, forest: Forest) -> bool:
    return _read_nodes(numbers, layout.n_columns, layout.stages > 0, 1, forest)


def _version_2(numbers: np.ndarray, layout: Layout, forest: Forest) -> bool:
    """Read a smooth forest, which cannot have stages."""
    return not layout.stages and _read_nodes(numbers, layout.n_columns, False, SOFTNESSES, forest)


# There is a decoder for each version of the format. Once released, it must never change how it
# reads a table.
_DECODERS = {1: _version_1, 2: _version_2}
