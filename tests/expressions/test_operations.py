"""Expressions, against what PyTensor computes from the same graph."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pymc_cloglog.expressions.axes import follow
from pymc_cloglog.expressions.node import Node, in_order
from pymc_cloglog.expressions.operations import evaluate
from pymc_cloglog.expressions.reader import Reader

# Each takes a matrix of rows by three columns, and a vector of three parameters.
BY_ROW = {
    "affine": lambda x, b: 2 * x - b / 3 + 1,
    "softmax": lambda x, b: pt.special.softmax(x * b, axis=1),
    "log softmax": lambda x, b: pt.special.log_softmax(x, axis=-1),
    "links": lambda x, b: pt.sigmoid(x) + pt.softplus(b) + pt.erf(x) + pt.log1mexp(-1 - x**2),
    "switch": lambda x, b: pt.switch(x > b, pt.clip(x, -1, 0.5), pt.maximum(x, -b)),
    "whole numbers": lambda x, b: pt.tanh(x * 3).round().astype("int8") * 100 / 7 + x // 2 % 3,
    "dot": lambda x, b: x + (x @ b)[:, None],
    "matrix": lambda x, b: x @ pt.outer(b, b),
    "einsum": lambda x, b: x * pt.einsum("ij,j->i", x, b)[:, None],
    "columns": lambda x, b: pt.stack([x[:, 2], x[:, 0] * b[1], x.sum(axis=1)], axis=1),
    "join": lambda x, b: pt.concatenate([pt.zeros((x.shape[0], 1)), x[:, :2]], axis=1),
    "cumulative": lambda x, b: pt.cumsum(x, axis=1) + pt.sort(x)[:, ::-1] + pt.cumprod(b),
    "centre a row": lambda x, b: x - x.mean(axis=1, keepdims=True) + x.max(axis=1)[:, None],
    "lookup": lambda x, b: b[(x > 0).astype(int) + (x > 1)],
    "lookup by draw": lambda x, b: x + b[pt.argmax(b)],
    "set": lambda x, b: x * pt.set_subtensor(b[0], 0) + pt.inc_subtensor(b[[1, 1]], 1),
    "cholesky": lambda x, b: x @ pt.linalg.cholesky(pt.eye(3) + pt.outer(b, b)).T,
    "solve": lambda x, b: x + pt.linalg.solve(pt.eye(3) + pt.outer(b, b), b) + pt.diag(b)[1],
    "ones": lambda x, b: pt.ones_like(x) * b + pt.broadcast_to(b, x.shape),
}
ACROSS_ROWS = {
    "centre": lambda x, b: x - x.mean(axis=0),
    "reverse": lambda x, b: x[::-1],
    "running sum": lambda x, b: pt.cumsum(x, axis=0),
    "first row": lambda x, b: x - x[0],
    "number of rows": lambda x, b: x / x.shape[0],
    "position": lambda x, b: x + pt.arange(x.shape[0])[:, None],
    "similarity": lambda x, b: x @ x.T @ x / 9,
    "reshape": lambda x, b: x.T.reshape(x.shape),
    "lag": lambda x, b: pt.set_subtensor(x[1:], x[:-1]),
}
STEPS = BY_ROW | ACROSS_ROWS
RNG = np.random.default_rng(0)
ROWS, DRAWS = RNG.normal(size=(5, 3)), RNG.normal(size=(4, 3))


def check(names):
    x, b = pt.tensor("x", shape=(None, 3)), pt.tensor("b", shape=(3,))
    output = x
    for name in names:
        output = STEPS[name](output, b)
    nodes = {v: Node("data", (), v.broadcastable, v.dtype, {"name": v.name}) for v in (x, b)}
    node = Reader(nodes.get)(output)
    assert "opaque" not in {step.op for step in in_order([node])}

    def ours(rows):
        return np.broadcast_to(
            evaluate([node], {nodes[x]: rows, nodes[b]: DRAWS})[0], (4, len(rows), 3)
        )

    theirs = pytensor.function([x, b], output, mode="FAST_COMPILE", on_unused_input="ignore")
    assert_allclose(ours(ROWS), [theirs(ROWS, draw) for draw in DRAWS], rtol=1e-6, atol=1e-9)
    if separable := follow([(node, 0)]).separable:
        assert_allclose(ours(ROWS[[3, 1]]), ours(ROWS)[:, [3, 1]], atol=1e-9)
    return separable


@pytest.mark.parametrize("name", STEPS)
def test_an_operation_is_pytensors_and_knows_if_rows_stay_apart(name):
    assert check([name]) == (name in BY_ROW)


@settings(max_examples=40)
@given(st.lists(st.sampled_from(list(STEPS)), min_size=2, max_size=4))
def test_so_is_any_chain_of_them(names):
    assert check(names) or not set(names) <= set(BY_ROW)
