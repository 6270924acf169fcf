"""Standard normal scores for the effects of new groups: drawn, or as the nodes of an average."""

import zlib
from collections.abc import Iterable
from functools import cache
from itertools import product

import numpy as np
from scipy import special, stats

# The first rule has so many Gauss-Hermite nodes along each axis, by the number of effects.
_NODES = {1: 20, 2: 9, 3: 5}
_FIRST_POINTS = 128
FINEST = 8


def random_scores(keys: Iterable[bytes], groups: np.ndarray, size: int) -> np.ndarray:
    """By key, group and entry: independent scores that depend on nothing but those.

    So a group has the same effect in every call, whatever other groups are there. The bits are
    those of the generator SplitMix64.
    """
    bits = np.array([zlib.crc32(key) for key in keys], np.uint64)[:, None, None]
    for counter in (groups.astype(np.int64)[:, None], np.arange(size)):
        bits = bits + (counter.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return special.ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)


@cache
def quadrature(size: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes of shape (nodes, ``size``), and log weights. Each level doubles the nodes.

    Level 0 is enough for a smooth function. But an outcome with little noise is a narrow ridge in
    the effects, which only evenly spread nodes find: those of a lattice, under a wider normal.
    """
    if level == 0 and size in _NODES:
        nodes, weights = special.roots_hermitenorm(_NODES[size])
        nodes, weights = (np.array(list(product(x, repeat=size))) for x in (nodes, weights))
        return nodes, np.log(weights).sum(axis=1)
    if size not in _NODES:
        points = stats.qmc.Sobol(size, rng=0).random(_FIRST_POINTS * 2**level)
        return special.ndtri(points), np.zeros(len(points))
    n, width = _FIRST_POINTS * 2 ** (level - 1), 1 + 1 / size
    steps = np.array([1 / n, (5**0.5 - 1) / 2, 2**0.5 - 1])[:size]
    nodes = width * special.ndtri((np.arange(n)[:, None] + 0.5) * steps % 1)
    return nodes, (nodes**2).sum(axis=1) * (width**-2 - 1) / 2
