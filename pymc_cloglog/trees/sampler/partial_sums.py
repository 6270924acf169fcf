"""The sums over many cells, taken in chunks, which one thread or several may compute.

A thread posts each of its chunks' sums to a shared array. Every thread then adds up all the chunks,
in their order. So the totals are the same to the last bit, however the chunks were shared out. One
such round of posting and collecting is a *turn*.
"""

import os
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_cloglog.trees.forest import MAX_LEAVES, ROOT, next_leaf
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.passes import BLOCK, aligned

# A chunk of this many cells stays in the processor's cache through all the passes of one turn.
CHUNK = 2 * BLOCK
# Up to this many cells are taken whole, and not in chunks.
_LARGEST_WHOLE = 4 * CHUNK
# Threads need a way to give up their core while they wait, which not every system has.
CAN_WAIT = hasattr(os, "sched_yield")
# A waiting thread checks this many times before it starts to give up its core.
_SPINS = 20_000


def make_partial_sums(n_cells: int) -> np.ndarray:
    """Return the shared array, of shape (2, chunks, entries). Few cells need no chunks.

    A chunk's entries are the number of the turn, and then a count and a weight for each leaf. Turns
    alternate between the two halves of the array, because a thread can be one turn ahead of
    another.
    """
    chunks = -(-n_cells // CHUNK) if n_cells > _LARGEST_WHOLE else 0
    if not chunks:
        return np.empty((2, 0, 0))
    # One extra entry holds the turn. Seven more make a chunk fill whole cache lines of 64 bytes.
    partial_sums = aligned((2, chunks, 2 * MAX_LEAVES + 8), np.dtype(float))
    partial_sums[..., 0] = 0
    return partial_sums


@kernel
def next_turn(partial_sums: np.ndarray, own_chunk: int) -> int:
    """Return the number of the next turn, from one of the calling thread's own chunks."""
    return int(max(partial_sums[0, own_chunk, 0], partial_sums[1, own_chunk, 0])) + 1


@kernel
def post(
    partial_sums: np.ndarray, turn: int, chunk: int, tree: np.ndarray, leaf: int, n: int
) -> None:
    """Post one chunk's sums, which the ``n`` leaves from ``leaf`` on are holding."""
    entries = partial_sums[turn % 2, chunk]
    for k in range(n):
        entries[2 * k + 1], entries[2 * k + 2] = tree[leaf].count, tree[leaf].weight
        leaf = next_leaf(tree, leaf, ROOT)
    _publish(entries, float(turn))


@kernel
def collect(
    partial_sums: np.ndarray, turn: int, tree: np.ndarray, first: int, n: int, counts: bool
) -> None:
    """Wait for every chunk's sums, and store the totals in the ``n`` leaves from ``first`` on.

    If ``counts`` is false, only the weights are stored. Without chunks, this does nothing.
    """
    for chunk in range(partial_sums.shape[1]):
        entries, leaf, spins = partial_sums[turn % 2, chunk], first, 0
        while _published(entries) != turn:
            spins += 1
            if spins > _SPINS:  # The other thread has probably lost its core.
                _yield_core()
        for k in range(n):
            if counts:
                tree[leaf].count = entries[2 * k + 1] + (tree[leaf].count if chunk else 0.0)
            tree[leaf].weight = entries[2 * k + 2] + (tree[leaf].weight if chunk else 0.0)
            leaf = next_leaf(tree, leaf, ROOT)


@intrinsic
def _publish(_: Any, entries: Any, turn: Any) -> Any:
    """Set ``entries[0] = turn``, so that a thread that sees it also sees the other entries."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        first = context.make_array(entries)(context, builder, values[0]).data
        builder.store_atomic(values[1], first, "release", 8)

    return types.void(entries, turn), generate


@intrinsic
def _published(_: Any, entries: Any) -> Any:
    """Read ``entries[0]`` atomically, as the counterpart of `_publish`."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        first = context.make_array(entries)(context, builder, values[0]).data
        return builder.load_atomic(first, "acquire", 8)

    return types.float64(entries), generate


@intrinsic
def _yield_core(_: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        if CAN_WAIT:
            kind = ir.FunctionType(ir.IntType(32), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])

    return types.void(), generate
