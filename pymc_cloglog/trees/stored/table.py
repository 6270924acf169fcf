"""The table of trees: one draw of a forest as a vector of floats, which a trace can hold.

This module describes a table's header and size, and checks tables. `decoders` reads their nodes,
`prior.encoding` writes them, and docs/format.md defines the format.
"""

from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import WORD_BITS, Forest, stumps
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.lines import Line, are_possible
from pymc_cloglog.trees.stored.decoders import (
    PACKED_BITS,
    SOFTNESSES,
    Fields,
    packed_size,
    read_packed,
    read_plain,
)
from pymc_cloglog.trees.stored.nodes import KINDS, Trees, link, unpack

VERSION = 4  # It is written for a forest with lines. Any other is written as version 3.
# Each version has this many numbers in its header besides any lines, and this decoder for the rest.
_VERSIONS = {1: (9, read_plain), 2: (9, read_plain), 3: (10, read_packed), 4: (11, read_packed)}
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
    lines: tuple[Line, ...] = ()  # added to the sum of the trees

    def has_prior_of(self, other: "Header") -> bool:
        """Return whether both describe the same forest.

        Their offsets, sigmas and slopes may differ, but both or neither must learn ``sigma``.
        """
        alike = self._replace(offset=other.offset, sigma=other.sigma, lines=other.lines) == other
        alike &= [x.column for x in self.lines] == [x.column for x in other.lines]
        return alike and bool(self.sigma) == bool(other.sigma)

    def numbers(self) -> tuple[float, ...]:
        """Return the header's entries, as the present version has them."""
        common = *self.layout, self.m, self.words, self.offset, self.sigma, self.smooth
        if not self.lines:
            return 3, *common
        return 4, *common, len(self.lines), *(x for line in self.lines for x in line)

    def fields(self) -> Fields:
        n_codes = KINDS * (SOFTNESSES if self.smooth else 1) * (self.layout.n_columns + 1)
        code_bits = (n_codes - 1).bit_length()
        return Fields(self.m, self.words, self.smooth, code_bits, self.words.bit_length())


def table_size(max_nodes: int, header: Header) -> int:
    """Return the length of a table that holds any forest of at most ``max_nodes`` nodes.

    A leaf takes a number, and so does a threshold, with two more if it has a gate. The shapes of
    the trees, the codes of the splits and the subsets take packed bits. No split has both a
    threshold and a subset, so narrow subsets share the thresholds' space. Only some splits have
    space for a wide subset, so thresholds then need their own.
    """
    fields, splits = header.fields(), (max_nodes - header.m) // 2
    thresholds = splits * PACKED_BITS * (3 if header.smooth else 1)
    words = min(subset_capacity(max_nodes, header.words), splits * header.words)
    subsets = splits * fields.count_bits + words * WORD_BITS
    rules = thresholds + subsets if header.words > _WIDE else max(thresholds, subsets)
    trees = header.m + splits + packed_size(max_nodes)
    # Besides the header, the trees and their rules, there are two counts and the checksum.
    return len(header.numbers()) + 3 + trees + packed_size(splits * fields.code_bits + rules)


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


def decode_trees(table: np.ndarray, expected: Layout) -> tuple[Header, Trees]:
    """Read a table into flat, linked nodes.

    Raise ValueError if the table is damaged or too new, or if it lacks the ``expected`` layout.
    """
    numbers = np.asarray(table, np.float64)
    numbers = numbers[~np.isnan(numbers)]
    header = _read_header(numbers)
    _require_layout(header.layout, expected)
    start, read = _VERSIONS[int(numbers[0])]
    trees = read(numbers[start + len(Line._fields) * len(header.lines) : -1], header.fields())
    if trees is None or not link(trees, expected.n_columns, expected.stages):
        raise _damaged("its nodes do not form trees")
    return header, trees


def decode_forest(table: np.ndarray, expected: Layout) -> tuple[Header, Forest]:
    """Read a table into a forest whose thresholds are values. It raises as `decode_trees` does."""
    header, trees = decode_trees(table, expected)
    forest = stumps(header.m, header.words, header.smooth)
    unpack(trees, forest)
    return header, forest


def decode_header(table: np.ndarray, expected: Layout) -> Header:
    """Read only a table's header. It raises as `decode_trees` does."""
    header = _read_header(table[~np.isnan(table)])
    _require_layout(header.layout, expected)
    return header


def _damaged(why: str) -> ValueError:
    return ValueError(
        f"The table of trees is damaged: {why}. Tables must stay as they were sampled: keep them "
        "in float64, do not average or edit them, and leave them to the BARTGibbs step."
    )


def _read_header(numbers: np.ndarray) -> Header:
    """Check the version and the checksum of an unpadded table, and return its header."""
    # The shortest table has a header of nine numbers, a leaf of two, and the checksum.
    if len(numbers) < 12 or not np.isfinite(numbers).all():
        raise _damaged("it is empty or not finite")
    version, *counts, offset, sigma, smooth = numbers[:10].tolist()
    if version > VERSION and version.is_integer():
        raise ValueError(
            f"The table of trees has format version {version:.0f}, but this release reads only up "
            f"to {VERSION}. Upgrade pymc-cloglog; if it is current, the table is damaged."
        )
    if numbers[-1] != checksum(numbers[:-1]):
        raise _damaged("its checksum does not match")
    if version < 3:  # These headers end at sigma, and their version says what the forest is.
        smooth = version == 2
    fingerprint, n_columns, stages, leaves, m, words = map(int, counts)
    if not (
        version in _VERSIONS
        and all(count.is_integer() for count in counts)
        and 0 < m <= len(numbers)
        and 0 <= words <= _MOST_WORDS
        and sigma >= 0
        and (smooth == 0 or (smooth == 1 and not stages))  # A smooth forest has no stages.
    ):
        raise _damaged("its header is impossible")
    layout = Layout(fingerprint, n_columns, stages, leaves)
    lines = _read_lines(numbers[10:-1], n_columns) if version == 4 else ()
    return Header(layout, m, words, offset, sigma, bool(smooth), lines)


def _read_lines(numbers: np.ndarray, n_columns: int) -> tuple[Line, ...]:
    """Read the lines from numbers that start with their count."""
    count, width = float(numbers[0]), len(Line._fields)
    if count.is_integer() and 0 < width * count < len(numbers):
        lines = numbers[1 : 1 + width * int(count)].reshape(-1, width)
        if are_possible(lines[None], n_columns):
            return tuple(Line(int(j), centre, slope) for j, centre, slope in lines.tolist())
    raise _damaged("its slopes are impossible")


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
