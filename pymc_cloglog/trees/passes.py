"""Passes over the rows. All the time that grows with the data is spent here.

Each loop is a masked pass over contiguous arrays, so it vectorises. ``at`` holds each row's leaf,
as its rank from the left. It is not kept between visits: routing a shallow tree again costs less
than fetching a cache from memory.
"""

import math
import platform
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_cloglog.trees.forest import (
    LEAF,
    MISSING_LEFT,
    ROOT,
    SUBSET,
    WORD_BITS,
    Forest,
    first_leaf,
    n_leaves,
    next_leaf,
    next_node,
)
from pymc_cloglog.trees.jit import kernel

# Combine each entry of an array with a value looked up in a table of eight.
#
# A processor does eight such look-ups in one shuffle, but the compiler will not vectorise a loop
# that way by itself. So these loops are written in LLVM's portable vector types.

LANES = 8


def _vector_loop(combine: Callable[..., Any]) -> Any:
    """``x[i] = combine(x[i], table[at[i]], scale[i])``, but for the last ``len(at) % LANES``."""

    @intrinsic
    def loop(_: Any, x: Any, table: Any, at: Any, scale: Any) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
            arrays = [
                context.make_array(kind)(context, builder, value)
                for kind, value in zip(signature.args, values, strict=True)
            ]
            x, table, at, scale = arrays
            lanes = at.nitems.type(LANES)
            entries = builder.load(_lanes_at(builder, table, lanes.type(0)), align=1)
            with cgutils.for_range(builder, builder.udiv(at.nitems, lanes)) as step:
                start = builder.mul(step.index, lanes)
                old, index, factor = (
                    builder.load(_lanes_at(builder, array, start), align=1)
                    for array in (x, at, scale)
                )
                new = combine(builder, old, _shuffle(builder, entries, index), factor)
                builder.store(new, _lanes_at(builder, x, start), align=1)

        return types.void(x, table, at, scale), generate

    return loop


@intrinsic
def mark_lanes(_: Any, x: Any, words: Any, kept: Any, at: Any, first: Any) -> Any:
    """Put bit ``x[i] - first`` of eight words, if they have it, on top of ``at[i] & kept``.

    Return how many rows are done: none, unless ``x`` holds whole numbers and ``at`` holds bytes.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        if not isinstance(x.dtype, types.Integer) or at.dtype != types.uint8:
            return context.get_constant(types.intp, 0)
        bits, table, marks = (
            context.make_array(signature.args[k])(context, builder, values[k]) for k in (0, 1, 3)
        )
        lanes = marks.nitems.type(LANES)
        steps, offset = builder.udiv(marks.nitems, lanes), _spread(builder, values[4])
        entries, mask = _first_words(builder, table), _spread(builder, values[2])
        with cgutils.for_range(builder, steps) as step:
            start = builder.mul(step.index, lanes)
            bit, old = (builder.load(_lanes_at(builder, a, start), align=1) for a in (bits, marks))
            bit = (builder.zext if x.dtype.bitwidth <= 32 else builder.trunc)(bit, _words(LANES))
            index = builder.and_(builder.lshr(bit, bit.type(5)), bit.type(LANES - 1))
            word = builder.lshr(_shuffle(builder, entries, index), builder.and_(bit, bit.type(31)))
            if x.dtype.bitwidth > 8:
                inside = builder.icmp_unsigned("<", builder.sub(bit, offset), bit.type(32 * LANES))
                word = builder.select(inside, word, word.type(0))
            top = builder.shl(builder.trunc(word, old.type), old.type(7))
            new = builder.or_(top, builder.and_(old, mask))
            builder.store(new, _lanes_at(builder, marks, start), align=1)
        return builder.mul(steps, lanes)

    return types.intp(x, words, kept, at, types.uint32), generate


def _first_words(builder: ir.IRBuilder, words: Any) -> ir.Value:
    """One for each lane. The last is repeated if there are too few."""
    entries, last = _words(LANES)(ir.Undefined), builder.sub(words.nitems, words.nitems.type(1))
    for lane in map(last.type, range(LANES)):
        place = builder.select(builder.icmp_unsigned("<", lane, last), lane, last)
        word = builder.load(builder.gep(words.data, [place]))
        entries = builder.insert_element(entries, word, lane)
    return entries


def _spread(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    vector = ir.VectorType(value.type, LANES)(ir.Undefined)
    first = builder.insert_element(vector, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _words(LANES)(0))


def _lanes_at(builder: ir.IRBuilder, array: Any, start: ir.Value) -> ir.Value:
    vector = ir.VectorType(array.data.type.pointee, LANES)
    return builder.bitcast(builder.gep(array.data, [start]), vector.as_pointer())


def _shuffle(builder: ir.IRBuilder, entries: ir.Value, index: ir.Value) -> ir.Value:
    if entries.type.element == ir.DoubleType():
        return _shuffle_halves(builder, entries, index)
    index = builder.zext(index, _words(LANES))
    found = entries.type(ir.Undefined)
    for lane in map(ir.IntType(32), range(LANES)):
        entry = builder.extract_element(entries, builder.extract_element(index, lane))
        found = builder.insert_element(found, entry, lane)
    return found


def _shuffle_halves(builder: ir.IRBuilder, entries: ir.Value, index: ir.Value) -> ir.Value:
    """Only AVX-512 shuffles eight doubles at once, so look up each half of them by itself."""
    words = builder.bitcast(entries, _words(2 * LANES))
    masks = (_words(LANES)(list(range(half, 2 * LANES, 2))) for half in (0, 1))
    halves = (_shuffle(builder, builder.shuffle_vector(words, words, m), index) for m in masks)
    in_turn = _words(2 * LANES)([i // 2 + LANES * (i % 2) for i in range(2 * LANES)])
    joined = builder.shuffle_vector(*(_fenced(builder, half) for half in halves), in_turn)
    return builder.bitcast(joined, entries.type)


def _fenced(builder: ir.IRBuilder, words: ir.Value) -> ir.Value:
    """The same bits. With AVX-512, LLVM would merge the shuffles into six times slower code."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return words
    floats = ir.VectorType(ir.FloatType(), LANES)
    name, signature = f"llvm.arithmetic.fence.v{LANES}f32", ir.FunctionType(floats, [floats])
    fence = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(fence, [builder.bitcast(words, floats)])


def _words(n: int) -> ir.VectorType:
    return ir.VectorType(ir.IntType(32), n)


multiply_lanes = _vector_loop(lambda builder, x, value, _: builder.fmul(x, value))
add_lanes = _vector_loop(lambda builder, x, value, _: builder.fadd(x, value))
add_scaled_lanes = _vector_loop(
    lambda builder, x, value, scale: builder.fadd(x, builder.fmul(value, scale))
)


# Passes over the rows. All the time that grows with the data is spent here.

# Sums move to double precision after this many rows.
BLOCK = 4096
_CACHE_LINE = 64
# Every eight words of a subset take a pass of their own. Beyond these, one scalar pass is faster.
_MOST_WORDS = 64


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    start = -memory.__array_interface__["data"][0] % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


@kernel
def _above_or_missing(x: Any, cut: Any) -> bool:
    """In one comparison. Columns hold either values, with NaN for missing, or bins, with 0."""
    if isinstance(x, float):
        return not x <= cut
    return type(x)(x - 1) >= cut


@kernel
def _level_bit(x: float) -> np.uint32:
    if isinstance(x, float):
        return np.uint32(x + 1 if 0 <= x < 2**30 else 0)
    return np.uint32(x)


@kernel
def _send(at: np.ndarray, i: int, here: int, there: int, right: bool) -> None:
    """Move a row on if it is ``here`` and goes right. At the root, -1, ``at`` is not yet set."""
    if here < 0:
        at[i] = np.uint8(there) if right else np.uint8(0)
    else:
        at[i] = np.uint8(there) if right & (at[i] == np.uint8(here)) else at[i]


@kernel
def _split_at(x: np.ndarray, rule: np.record, here: int, there: int, at: np.ndarray) -> None:
    cut = x.dtype.type(rule.threshold)
    if rule.kind == MISSING_LEFT:
        for i in range(len(at)):
            _send(at, i, here, there, x[i] > cut)
    else:
        for i in range(len(at)):
            _send(at, i, here, there, _above_or_missing(x[i], cut))


@kernel
def _goes_left(word: np.uint32, bit: np.uint32) -> np.uint8:
    return np.uint8(np.uint32(word >> np.uint32(bit & np.uint32(WORD_BITS - 1))) & np.uint32(1))


@kernel
def _split_levels(x: np.ndarray, words: np.ndarray, here: int, there: int, at: np.ndarray) -> None:
    """Only bins and one word vectorise in one loop. Otherwise each row would take a random branch,
    so the sides wait in the top bit of ``at``. A soft tree gives floats as ``at``.
    """
    if len(words) == 1 and x.itemsize <= 2:
        word = words[0]
        for i in range(len(at)):
            _send(at, i, here, there, _goes_left(word, _level_bit(x[i])) == 0)
        return
    done, kept = 0, np.uint8(0 if here < 0 else 127)
    for k in range(0, len(words) if len(words) <= _MOST_WORDS else 0, LANES):
        done = mark_lanes(x, words[k:], np.uint8(255) if k else kept, at, WORD_BITS * k)
        if x.itemsize == 1:
            break
    levels, rest = x[done:], at[done:]
    for i in range(len(rest)):
        bit = _level_bit(levels[i])
        word = words[min(np.uint32(bit >> np.uint32(5)), np.uint32(len(words) - 1))]
        mark = np.uint8(_goes_left(word, bit) << np.uint8(7))
        rest[i] = np.uint8(mark if here < 0 else mark | np.uint8(rest[i]))
    for i in range(len(at)):
        marked = np.uint8(at[i])
        at[i] = np.uint8(there) if marked == np.uint8(max(here, 0)) else np.uint8(marked & 127)


@kernel
def split(
    forest: Forest,
    t: int,
    node: int,
    columns: np.ndarray,
    start: int,
    here: int,
    there: int,
    at: np.ndarray,
) -> None:
    """`_send` the rows from ``start`` on through one hard split."""
    rule = forest.nodes[t, node]
    if rule.kind == SUBSET:
        _split_levels(columns[rule.column, start:], forest.subsets[t, node], here, there, at)
    else:
        _split_at(columns[rule.column, start:], rule, here, there, at)


@kernel
def route(
    forest: Forest, t: int, columns: np.ndarray, start: int, stage: int, at: np.ndarray
) -> None:
    """Write to ``at`` the leaf of tree ``t`` that each row from ``start`` on reaches.

    If ``columns`` (columns, rows) has no column for the stage, every row is at ``stage``.
    """
    tree = forest.nodes[t]
    if tree[ROOT].kind == LEAF:
        at[:] = 0
    node, rank = ROOT, 0
    while node:
        rule = tree[node]
        if rule.kind == LEAF:
            rank += 1
        else:  # Rows wait under the rank of their node's first leaf.
            here, there = -1 if node == ROOT else rank, rank + n_leaves(tree, 2 * node)
            if rule.column >= len(columns):
                for i in range(len(at)):
                    _send(at, i, here, there, stage > rule.threshold)
            else:
                split(forest, t, node, columns, start, here, there, at)
        node = next_node(tree, node, ROOT)


@kernel
def _only_if(condition: bool, x: Any) -> Any:
    """Written out in a loop, this becomes a branch, and the loop does not vectorise."""
    return x if condition else type(x)(0)


@kernel
def sum_pair(
    weight: np.ndarray, count: np.ndarray | None, rank: int, at: np.ndarray, leaf: Any, other: Any
) -> None:
    """Give ``leaf`` the sums of the rows at ``rank``, and ``other`` those at the next rank."""
    zero = weight.dtype.type(0)
    leaf.weight = other.weight = 0.0
    if count is not None:
        leaf.count = other.count = 0.0
    for start in range(0, len(at), BLOCK):
        weights, here = weight[start:], at[start : start + BLOCK]
        counts = weights if count is None else count[start:]
        w0 = w1 = c0 = c1 = zero
        for i in range(len(here)):
            w, c = weights[i], counts[i]
            first, second = here[i] == np.uint8(rank), here[i] == np.uint8(rank + 1)
            w0, c0 = w0 + _only_if(first, w), c0 + _only_if(first, c)
            w1, c1 = w1 + _only_if(second, w), c1 + _only_if(second, c)
        leaf.weight, other.weight = leaf.weight + w0, other.weight + w1
        if count is not None:
            leaf.count, other.count = leaf.count + c0, other.count + c1


@kernel
def sum_one(
    weight: np.ndarray, count: np.ndarray | None, rank: int, at: np.ndarray, leaf: Any
) -> None:
    """As `sum_pair`, in half the time."""
    leaf.weight = 0.0
    if count is not None:
        leaf.count = 0.0
    for start in range(0, len(at), BLOCK):
        weights, here = weight[start:], at[start : start + BLOCK]
        counts = weights if count is None else count[start:]
        w = c = weight.dtype.type(0)
        for i in range(len(here)):
            inside = here[i] == np.uint8(rank)
            w, c = w + _only_if(inside, weights[i]), c + _only_if(inside, counts[i])
        leaf.weight += w
        if count is not None:
            leaf.count += c


@kernel
def tabulate(tree: np.ndarray, sign: float, exponential: bool, table: np.ndarray) -> int:
    """Put each leaf's ``sign * value``, or its exponential, in ``table``. Return how many."""
    rank, leaf = 0, first_leaf(tree, ROOT)
    while leaf:
        table[rank] = np.exp(sign * tree[leaf].value) if exponential else sign * tree[leaf].value
        rank, leaf = rank + 1, next_leaf(tree, leaf, ROOT)
    return rank


@kernel
def multiply(x: np.ndarray, table: np.ndarray, n: int, at: np.ndarray) -> None:
    """``x *= table[at]``, for a table of ``n`` leaves."""
    if n <= LANES:
        multiply_lanes(x, table, at, x)
    for i in range(len(at) - len(at) % LANES if n <= LANES else 0, len(at)):
        x[i] *= table[at[i]]


@kernel
def add(x: np.ndarray, table: np.ndarray, n: int, at: np.ndarray, scale: np.ndarray | None) -> None:
    """``x += table[at] * scale``, for a table of ``n`` leaves."""
    if n <= LANES:
        add_lanes(x, table, at, x) if scale is None else add_scaled_lanes(x, table, at, scale)
    for i in range(len(at) - len(at) % LANES if n <= LANES else 0, len(at)):
        x[i] += table[at[i]] if scale is None else table[at[i]] * scale[i]
