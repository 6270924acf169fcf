"""Combine each entry of an array with a value looked up in a table of eight.

A processor does eight such look-ups in one shuffle, but the compiler will not vectorise a loop
that way by itself. So these loops are written in LLVM's portable vector types.
"""

import platform
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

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
