"""Passes over the rows, for hard splits. The time that grows with the data is spent here.

Each loop visits every row of contiguous arrays, and masks out the rows that it does not want, so
the compiler can vectorise it.

``ranks`` (rows,) holds each row's leaf as a byte: 0 for the tree's leftmost leaf, 1 for the next,
and so on. It is not kept between visits to a tree, because routing a shallow tree again costs less
than fetching the ranks from memory. A ``table`` here has one number for each rank.
"""

import math
import platform
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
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

# Partial sums are moved to double precision after this many rows, to limit rounding error.
BLOCK = 4096
# The vector loops take this many rows at a time, which is as many as one shuffle can look up.
LANES = 16 if "+avx512f" in get_host_cpu_features() else 8
# A subset of the levels that a byte can hold has this many bytes, which one shuffle can look up.
_BYTE_LANES = 32
_CACHE_LINE = 64  # bytes
# Every `LANES` words of a subset take one vector pass. With more words than this, a single scalar
# pass is faster.
_MOST_WORDS = 8 * LANES


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an empty array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    start = -memory.__array_interface__["data"][0] % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


@kernel
def _above_or_missing(x: Any, cut: Any) -> bool:
    """Return whether ``x`` is above ``cut`` or is missing, in one comparison.

    A missing value is NaN, and a missing bin is 0, which wraps round when 1 is subtracted.
    """
    if isinstance(x, float):
        return not x <= cut
    return type(x)(x - 1) >= cut


@kernel
def _level_bit(x: float) -> np.uint32:
    """Return a level's bit in a subset: its code plus 1, or 0 if it is NaN or out of range.

    A bin is that number already.
    """
    if isinstance(x, float):
        return np.uint32(x + 1 if 0 <= x < 2**30 else 0)
    return np.uint32(x)


@kernel
def _send(ranks: np.ndarray, i: int, here: int, there: int, right: bool) -> None:
    """Give row ``i`` the rank ``there``, if it has the rank ``here`` and goes right.

    At the root, ``here`` is -1 and ``ranks`` is not yet set, so the other rows get the rank 0.
    """
    if here < 0:
        ranks[i] = np.uint8(there) if right else np.uint8(0)
    else:
        ranks[i] = np.uint8(there) if right & (ranks[i] == np.uint8(here)) else ranks[i]


@kernel
def split_at(x: np.ndarray, rule: np.record, here: int, there: int, ranks: np.ndarray) -> None:
    """`_send` each row by comparing its entry of ``x`` with the rule's threshold."""
    cut = x.dtype.type(rule.threshold)
    if rule.kind == MISSING_LEFT:
        for i in range(len(ranks)):
            _send(ranks, i, here, there, x[i] > cut)
    else:
        for i in range(len(ranks)):
            _send(ranks, i, here, there, _above_or_missing(x[i], cut))


@kernel
def split_alike(right: bool, here: int, there: int, ranks: np.ndarray) -> None:
    """`_send` all the rows the same way, as a split on the stage does if they share one stage."""
    for i in range(len(ranks)):
        _send(ranks, i, here, there, right)


@kernel
def _goes_left(word: np.uint32, bit: np.uint32) -> np.uint8:
    return np.uint8(np.uint32(word >> np.uint32(bit & np.uint32(WORD_BITS - 1))) & np.uint32(1))


@kernel
def split_levels(
    x: np.ndarray, words: np.ndarray, here: int, there: int, ranks: np.ndarray
) -> None:
    """`_send` each row by looking up its level, from ``x``, in the subset ``words``.

    Bins of one byte take a single pass, and so do larger bins with a subset of one word. In any
    other case, a single loop would branch unpredictably at each row. So a first pass sets the top
    bit of ``ranks`` for the rows that go left, and a second pass moves the others and clears that
    bit. A rank is below 128, so the top bit is free. ``ranks`` may also be an array of floats.
    """
    kept = np.uint8(0 if here < 0 else 127)
    done = send_bytes(x, words, kept, ranks, np.uint8(max(here, 0)), np.uint8(there))
    x, ranks = x[done:], ranks[done:]
    if len(words) == 1 and x.itemsize <= 2:
        word = words[0]
        for i in range(len(ranks)):
            _send(ranks, i, here, there, _goes_left(word, _level_bit(x[i])) == 0)
        return
    done = 0
    for k in range(0, len(words) if len(words) <= _MOST_WORDS and len(ranks) else 0, LANES):
        done = mark_lanes(x, words[k:], np.uint8(255) if k else kept, ranks, WORD_BITS * k)
    # The vector passes may have left some rows, or all of them.
    levels, rest = x[done:], ranks[done:]
    for i in range(len(rest)):
        bit = _level_bit(levels[i])
        word = words[min(np.uint32(bit >> np.uint32(5)), np.uint32(len(words) - 1))]
        mark = np.uint8(_goes_left(word, bit) << np.uint8(7))
        rest[i] = np.uint8(mark if here < 0 else mark | np.uint8(rest[i]))
    for i in range(len(ranks)):
        marked = np.uint8(ranks[i])
        ranks[i] = np.uint8(there) if marked == np.uint8(max(here, 0)) else np.uint8(marked & 127)


@kernel
def split(
    forest: Forest,
    t: int,
    node: int,
    columns: np.ndarray,
    start: int,
    here: int,
    there: int,
    ranks: np.ndarray,
) -> None:
    """`_send` the rows from ``start`` on through the hard split at ``node`` of tree ``t``.

    With ``here=-1`` and ``there=1``, this writes 1 for a row that goes right, and 0 for the rest.
    """
    rule = forest.nodes[t, node]
    if rule.kind == SUBSET:
        split_levels(columns[rule.column, start:], forest.subsets[t, node], here, there, ranks)
    else:
        split_at(columns[rule.column, start:], rule, here, there, ranks)


@kernel
def route(
    forest: Forest, t: int, columns: np.ndarray, start: int, stage: int, ranks: np.ndarray
) -> None:
    """Write to ``ranks`` the leaf of tree ``t`` that each row from ``start`` on reaches.

    ``columns`` has shape (columns, rows). If it has no column for the stage, every row is taken to
    be at ``stage``, which counts from 1.

    On its way down, a row has the rank of the leftmost leaf below its node, so only a step to the
    right changes it. For a tree whose leaves are the nodes 2, 6 and 7, the root gives the rank 1 to
    the rows that go right. Node 3 then gives the rank 2 to those of them that go right again.
    """
    tree = forest.nodes[t]
    if tree[ROOT].kind == LEAF:
        ranks[:] = 0
    node, rank = ROOT, 0
    while node:
        rule = tree[node]
        if rule.kind == LEAF:
            rank += 1
        else:
            here = -1 if node == ROOT else rank
            there = rank + n_leaves(tree, 2 * node)
            if rule.column >= len(columns):
                split_alike(stage > rule.threshold, here, there, ranks)
            else:
                split(forest, t, node, columns, start, here, there, ranks)
        node = next_node(tree, node, ROOT)


@kernel
def only_if(condition: bool, x: Any) -> Any:
    """Return ``x`` or 0. If a loop spells this out, it branches, and does not vectorise."""
    return x if condition else type(x)(0)


@kernel
def sum_pair(
    weight: np.ndarray,
    count: np.ndarray | None,
    rank: int,
    ranks: np.ndarray,
    leaf: Any,
    other: Any,
) -> None:
    """Store in ``leaf`` the sums over the rows at ``rank``, and in ``other`` those at the next.

    ``weight`` and ``count`` have one entry for each row. If ``count`` is None, the two leaves keep
    the counts that they have.
    """
    zero = weight.dtype.type(0)
    leaf.weight = other.weight = 0.0
    if count is not None:
        leaf.count = other.count = 0.0
    for start in range(0, len(ranks), BLOCK):
        weights, here = weight[start:], ranks[start : start + BLOCK]
        counts = weights if count is None else count[start:]
        w0 = w1 = c0 = c1 = zero
        for i in range(len(here)):
            w, c = weights[i], counts[i]
            first, second = here[i] == np.uint8(rank), here[i] == np.uint8(rank + 1)
            w0, c0 = w0 + only_if(first, w), c0 + only_if(first, c)
            w1, c1 = w1 + only_if(second, w), c1 + only_if(second, c)
        leaf.weight, other.weight = leaf.weight + w0, other.weight + w1
        if count is not None:
            leaf.count, other.count = leaf.count + c0, other.count + c1


@kernel
def sum_one(
    weight: np.ndarray, count: np.ndarray | None, rank: int, ranks: np.ndarray, leaf: Any
) -> None:
    """Do as `sum_pair` does for a single leaf, in half the time."""
    leaf.weight = 0.0
    if count is not None:
        leaf.count = 0.0
    for start in range(0, len(ranks), BLOCK):
        weights, here = weight[start:], ranks[start : start + BLOCK]
        counts = weights if count is None else count[start:]
        w = c = weight.dtype.type(0)
        for i in range(len(here)):
            inside = here[i] == np.uint8(rank)
            w, c = w + only_if(inside, weights[i]), c + only_if(inside, counts[i])
        leaf.weight += w
        if count is not None:
            leaf.count += c


@kernel
def tabulate(tree: np.ndarray, sign: float, exponential: bool, table: np.ndarray) -> int:
    """Fill ``table`` with each leaf's ``sign * value``, or its exponential. Return how many."""
    rank, leaf = 0, first_leaf(tree, ROOT)
    while leaf:
        table[rank] = np.exp(sign * tree[leaf].value) if exponential else sign * tree[leaf].value
        rank, leaf = rank + 1, next_leaf(tree, leaf, ROOT)
    return rank


@kernel
def multiply(x: np.ndarray, table: np.ndarray, n: int, ranks: np.ndarray) -> None:
    """Do ``x *= table[ranks]``, for a table of ``n`` leaves.

    A table of at most `LANES` leaves takes the vector loop, and a scalar loop does the rest.
    """
    if n <= LANES:
        multiply_lanes(x, table, ranks, x)
    for i in range(len(ranks) - len(ranks) % LANES if n <= LANES else 0, len(ranks)):
        x[i] *= table[ranks[i]]


@kernel
def add(
    x: np.ndarray, table: np.ndarray, n: int, ranks: np.ndarray, scale: np.ndarray | None
) -> None:
    """Do ``x += table[ranks] * scale``, in the way of `multiply`. None stands for a scale of 1."""
    if n <= LANES:
        if scale is None:
            add_lanes(x, table, ranks, x)
        else:
            add_scaled_lanes(x, table, ranks, scale)
    for i in range(len(ranks) - len(ranks) % LANES if n <= LANES else 0, len(ranks)):
        x[i] += table[ranks[i]] if scale is None else table[ranks[i]] * scale[i]


# The rest of this file builds the vector loops that are used above. A processor can do `LANES`
# look-ups in a table of that size with one shuffle, but the compiler will not vectorise a loop in
# that way by itself. So these loops are written in LLVM's portable vector types.


def _vector_loop(combine: Callable[..., Any]) -> Any:
    """Return an intrinsic that does ``x[i] = combine(x[i], table[ranks[i]], scale[i])``.

    It reads only the first `LANES` entries of ``table``, and it leaves the last ``len(ranks) %
    LANES`` rows to the caller.
    """

    @intrinsic
    def loop(_: Any, x: Any, table: Any, ranks: Any, scale: Any) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
            arrays = [
                context.make_array(kind)(context, builder, value)
                for kind, value in zip(signature.args, values, strict=True)
            ]
            x, table, ranks, scale = arrays
            lanes = ranks.nitems.type(LANES)
            entries = builder.load(_lanes_at(builder, table, lanes.type(0)), align=1)
            with cgutils.for_range(builder, builder.udiv(ranks.nitems, lanes)) as step:
                start = builder.mul(step.index, lanes)
                old, index, factor = (
                    builder.load(_lanes_at(builder, array, start), align=1)
                    for array in (x, ranks, scale)
                )
                new = combine(builder, old, _shuffle(builder, entries, index), factor)
                builder.store(new, _lanes_at(builder, x, start), align=1)

        return types.void(x, table, ranks, scale), generate

    return loop


@intrinsic
def mark_lanes(_: Any, x: Any, words: Any, kept: Any, ranks: Any, first: Any) -> Any:
    """Mark the rows that `LANES` words of a subset send left, and return how many rows are done.

    ``x`` holds each row's bit in the subset, and ``words`` starts at the bit ``first``. Each
    ``ranks[i]`` becomes ``ranks[i] & kept``, and gets its top bit set if the row's bit is in these
    words and is 1. No row is done unless ``x`` holds integers and ``ranks`` holds bytes.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        if not isinstance(x.dtype, types.Integer) or ranks.dtype != types.uint8:
            return context.get_constant(types.intp, 0)
        bits, table, marks = (
            context.make_array(signature.args[k])(context, builder, values[k]) for k in (0, 1, 3)
        )
        _, _, kept_bits, _, first_bit = values
        lanes = marks.nitems.type(LANES)
        steps, offset = builder.udiv(marks.nitems, lanes), _broadcast(builder, first_bit)
        entries, mask = _first_words(builder, table, LANES), _broadcast(builder, kept_bits)
        with cgutils.for_range(builder, steps) as step:
            start = builder.mul(step.index, lanes)
            bit, old = (builder.load(_lanes_at(builder, a, start), align=1) for a in (bits, marks))
            bit = (builder.zext if x.dtype.bitwidth <= 32 else builder.trunc)(bit, _words(LANES))
            index = builder.and_(builder.lshr(bit, bit.type(5)), bit.type(LANES - 1))
            word = builder.lshr(_shuffle(builder, entries, index), builder.and_(bit, bit.type(31)))
            inside = builder.icmp_unsigned("<", builder.sub(bit, offset), bit.type(32 * LANES))
            word = builder.select(inside, word, word.type(0))
            top = builder.shl(builder.trunc(word, old.type), old.type(7))
            new = builder.or_(top, builder.and_(old, mask))
            builder.store(new, _lanes_at(builder, marks, start), align=1)
        return builder.mul(steps, lanes)

    return types.intp(x, words, kept, ranks, types.uint32), generate


@intrinsic
def send_bytes(_: Any, x: Any, words: Any, kept: Any, ranks: Any, here: Any, there: Any) -> Any:
    """Move the rows that a subset sends right, and return how many rows are done.

    Each ``ranks[i]`` becomes ``ranks[i] & kept``, and then ``there`` if that equals ``here`` and
    the bit ``x[i]`` of ``words`` is 0. No row is done unless ``x`` and ``ranks`` hold bytes.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        if not x.dtype == ranks.dtype == types.uint8:
            return context.get_constant(types.intp, 0)
        bits, table, marks = (
            context.make_array(signature.args[k])(context, builder, values[k]) for k in (0, 1, 3)
        )
        mask, source, target = (_broadcast(builder, values[k], _BYTE_LANES) for k in (2, 4, 5))
        lanes, vector = marks.nitems.type(_BYTE_LANES), mask.type
        entries = builder.bitcast(_first_words(builder, table, _BYTE_LANES // 4), vector)
        powers = vector([1 << k % 8 for k in range(_BYTE_LANES)])
        steps = builder.udiv(marks.nitems, lanes)
        with cgutils.for_range(builder, steps) as step:
            start = builder.mul(step.index, lanes)
            places = [_lanes_at(builder, array, start, _BYTE_LANES) for array in (bits, marks)]
            bit, old = (builder.load(place, align=1) for place in places)
            byte = _shuffle(builder, entries, builder.lshr(bit, vector(3)))
            left = builder.and_(byte, _shuffle(builder, powers, builder.and_(bit, vector(7))))
            old = builder.and_(old, mask)
            stays = builder.icmp_unsigned(
                "!=", builder.or_(left, builder.xor(old, source)), vector(0)
            )
            builder.store(builder.select(stays, old, target), places[1], align=1)
        return builder.mul(steps, lanes)

    return types.intp(x, words, types.uint8, ranks, types.uint8, types.uint8), generate


def _first_words(builder: ir.IRBuilder, words: Any, n: int) -> ir.Value:
    """Load one word into each of ``n`` lanes. The last word is repeated if there are too few."""
    entries, last = _words(n)(ir.Undefined), builder.sub(words.nitems, words.nitems.type(1))
    for lane in map(last.type, range(n)):
        place = builder.select(builder.icmp_unsigned("<", lane, last), lane, last)
        word = builder.load(builder.gep(words.data, [place]))
        entries = builder.insert_element(entries, word, lane)
    return entries


def _broadcast(builder: ir.IRBuilder, value: ir.Value, n: int = LANES) -> ir.Value:
    """Return a vector with ``value`` in every lane."""
    vector = ir.VectorType(value.type, n)(ir.Undefined)
    first = builder.insert_element(vector, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _words(n)(0))


def _lanes_at(builder: ir.IRBuilder, array: Any, start: ir.Value, n: int = LANES) -> ir.Value:
    """Return a pointer to the vector that begins at ``array[start]``."""
    vector = ir.VectorType(array.data.type.pointee, n)
    return builder.bitcast(builder.gep(array.data, [start]), vector.as_pointer())


def _shuffle(builder: ir.IRBuilder, entries: ir.Value, index: ir.Value) -> ir.Value:
    """Return the vector ``entries[index]``. LLVM turns these steps into one shuffle."""
    if entries.type.element == ir.DoubleType():
        return _shuffle_halves(builder, entries, index)
    if entries.type.element != ir.IntType(8):
        index = builder.zext(index, _words(LANES))
    shuffled = entries.type(ir.Undefined)
    for lane in map(ir.IntType(32), range(entries.type.count)):
        entry = builder.extract_element(entries, builder.extract_element(index, lane))
        shuffled = builder.insert_element(shuffled, entry, lane)
    return shuffled


def _shuffle_halves(builder: ir.IRBuilder, entries: ir.Value, index: ir.Value) -> ir.Value:
    """Shuffle doubles as two vectors of 32-bit halves, since no shuffle takes `LANES` doubles."""
    words = builder.bitcast(entries, _words(2 * LANES))
    masks = (_words(LANES)(list(range(half, 2 * LANES, 2))) for half in (0, 1))
    halves = (_shuffle(builder, builder.shuffle_vector(words, words, m), index) for m in masks)
    in_turn = _words(2 * LANES)([i // 2 + LANES * (i % 2) for i in range(2 * LANES)])
    joined = builder.shuffle_vector(*(_fenced(builder, half) for half in halves), in_turn)
    return builder.bitcast(joined, entries.type)


def _fenced(builder: ir.IRBuilder, words: ir.Value) -> ir.Value:
    """Return the same bits, behind a fence that LLVM does not optimise across.

    With AVX-512, it would otherwise merge the two shuffles into code that is six times slower.
    """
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
