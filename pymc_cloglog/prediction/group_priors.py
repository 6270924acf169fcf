"""The effect of a new group, as a function of standard normal scores."""

import zlib
from itertools import product

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from scipy import special, stats

from pymc_cloglog._graph.graphs import dist_params, present_shape
from pymc_cloglog.families.laws.forms import form_of
from pymc_cloglog.prediction.leaves import LeafFunction, ValueOf

# Gauss-Hermite nodes along each axis, by the number of effects that are averaged over.
_NODES = {1: 20, 2: 9, 3: 5}
_SOBOL_POINTS = 128


class GroupPrior:
    """A random variable that has an entry for each group, along ``axis``.

    Attributes
    ----------
    rv : Variable
    axis : int
    size : int
        The numbers that it holds for each group.
    """

    def __init__(self, model: pm.Model, rv: Variable, axis: int) -> None:
        self.rv, self.axis, self._shape, op = rv, axis, present_shape(rv), rv.owner.op
        self.size = int(np.prod(self._shape)) // self._shape[axis]
        self._form = None if op.ndim_supp else form_of(rv)
        if self._form is not None and self._form.has("logcdf"):
            params, self._cores = self._form.params, self._form.cores
        elif isinstance(op, pm.MvNormal) and axis < rv.ndim - 1:
            params, self._cores = dist_params(rv), [1, 2]
        elif isinstance(op, pm.ZeroSumNormal) and rv.ndim == 1:
            params, self._cores = dist_params(rv)[:1], [1]
        else:
            raise self._refusal()
        self._parameters = LeafFunction(model, params)

    def effects(self, value_of: ValueOf, scores: np.ndarray) -> np.ndarray:
        """From scores of shape (groups, `size`), the variable with these groups along its axis."""
        rest = np.delete(self._shape, self.axis)
        z, op = np.moveaxis(scores.reshape(-1, *rest), 0, self.axis), self.rv.owner.op
        params = self._parameters(value_of)
        if isinstance(op, pm.ZeroSumNormal):
            return params[0] * z
        params = [self._shared(v, core) for v, core in zip(params, self._cores, strict=True)]
        if self._form is None:
            return params[0] + (np.linalg.cholesky(params[1]) @ z[..., None])[..., 0]
        with np.errstate(all="ignore"):
            effects = self._form.law(*params).icdf(special.ndtr(z))
        if not np.isfinite(effects).all():
            raise self._refusal()
        return effects

    def _shared(self, values: np.ndarray, core: int) -> np.ndarray:
        """A parameter, which must be the same for every group."""
        ndim = self.rv.ndim - self.rv.owner.op.ndim_supp + core
        values = values[(None,) * (ndim - values.ndim)]
        first = values.take([0], self.axis)
        if np.any(values != first):
            raise self._refusal()
        return first

    def _refusal(self) -> ValueError:
        return ValueError(
            f"A new group needs a proper prior that all groups share, independently, and "
            f"{self.rv.name!r} has none. Write it as a scale times standard normal variables, and "
            "put what describes a group among the rows' covariates."
        )


def random_scores(key: bytes, groups: np.ndarray, size: int) -> np.ndarray:
    """Independent normal scores that depend only on ``key`` and on each group's number.

    So a group has the same effect in every call, whatever other groups are there. The bits are
    those of the generator SplitMix64.
    """
    bits = np.full((1, 1), zlib.crc32(key), np.uint64)
    for counter in (groups.astype(np.int64)[:, None], np.arange(size)):
        bits = bits + (counter.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return special.ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)


def quadrature(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes of shape (nodes, ``size``), and weights, for a mean over standard normal scores."""
    if size not in _NODES:
        points = stats.qmc.Sobol(size, rng=0).random(_SOBOL_POINTS)
        return special.ndtri(points), np.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS)
    nodes, weights = special.roots_hermitenorm(_NODES[size])
    nodes, weights = (np.array(list(product(x, repeat=size))) for x in (nodes, weights))
    return nodes, weights.prod(axis=1) / weights.prod(axis=1).sum()
