"""Where the sums over the chunks of a large table meet, from one thread or from several.

Each chunk's sums are posted, and then added up in the chunks' order. So the totals are the same to
the last bit however the chunks were shared out.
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

# A chunk stays in the processor's cache through all the passes of one step.
CHUNK = 2 * BLOCK
_LARGEST_WHOLE = 4 * CHUNK
CAN_WAIT = hasattr(os, "sched_yield")
_SPINS = 20_000


def make_partial_sums(n_cells: int) -> np.ndarray:
    """Of shape (2, chunks, entries), or without chunks for a table that is taken whole.

    A chunk's first entry numbers the turn, and the others are pairs of a count and a weight. Turns
    alternate between the two halves, since a thread can be one turn ahead of another.
    """
    chunks = -(-n_cells // CHUNK) if n_cells > _LARGEST_WHOLE else 0
    if not chunks:
        return np.empty((2, 0, 0))
    board = aligned((2, chunks, 2 * MAX_LEAVES + 8), np.dtype(float))
    board[..., 0] = 0
    return board


@kernel
def next_turn(board: np.ndarray, own_chunk: int) -> int:
    return int(max(board[0, own_chunk, 0], board[1, own_chunk, 0])) + 1


@kernel
def post(board: np.ndarray, turn: int, chunk: int, tree: np.ndarray, leaf: int, n: int) -> None:
    """The sums of ``n`` leaves, from ``leaf`` on."""
    entries = board[turn % 2, chunk]
    for k in range(n):
        entries[2 * k + 1], entries[2 * k + 2] = tree[leaf].count, tree[leaf].weight
        leaf = next_leaf(tree, leaf, ROOT)
    _publish(entries, float(turn))


@kernel
def collect(
    board: np.ndarray, turn: int, tree: np.ndarray, first: int, n: int, counts: bool
) -> None:
    """Give those leaves their totals, as soon as every chunk has been posted."""
    for chunk in range(board.shape[1]):
        entries, leaf, spins = board[turn % 2, chunk], first, 0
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
    """``entries[0] = turn``, which no other thread sees before the rest of the entries."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        first = context.make_array(entries)(context, builder, values[0]).data
        builder.store_atomic(values[1], first, "release", 8)

    return types.void(entries, turn), generate


@intrinsic
def _published(_: Any, entries: Any) -> Any:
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
