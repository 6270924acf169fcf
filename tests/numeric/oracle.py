"""The model of `pc.Numeric`, written again from its description, with SciPy's t distribution."""

import numpy as np
from scipy import stats

from pymc_cloglog.numeric.bins import Bins, Limits, choose_bins, find_heaps

_rng = np.random.default_rng(0)
_SKEWED = _rng.lognormal(size=40)
SHAPES = {
    "signed": _rng.normal(size=30),
    "positive": _SKEWED[:30],
    "zeros and a heap": np.concatenate([np.zeros(12), np.full(7, 1.25), _SKEWED]),
    "capped": np.minimum(_rng.normal(size=40), 0.5),
    "counts": np.append(np.zeros(10), _rng.poisson(3 * _SKEWED)).astype(float),
}


def tables(shape):
    """Return bins and limits for a shape. Wild rows and the least scale are made to matter."""
    y, ones = SHAPES[shape], np.ones(len(SHAPES[shape]))
    bins, limits = choose_bins(y, ones, find_heaps(y, ones), shape == "counts", True)
    return bins, np.array(Limits(*limits)._replace(chance=0.1, least_scale=0.15))


class Oracle:
    """The distribution of some rows, under one value of the parameters."""

    def __init__(self, bins, limits, bends, loc, log_precision):
        self.bins, self.limits = Bins(*bins.T), Limits(*limits)
        widths = self.bins.width * np.exp(np.cumsum(self.bins.bend * bends))
        widths /= self.bins.scaling @ widths
        self.edges = np.append(0, widths.cumsum()) - self.bins.centring @ widths
        self.loc = loc
        self.scale = np.sqrt(np.exp(-log_precision) + self.limits.least_scale**2)
        ends = np.array([self.limits.low, self.limits.high])
        self.first, self.last = np.arcsinh((ends - self.limits.centre) / self.limits.spread)

    def outcome(self, latent):
        """Return the regular outcome of each latent number."""
        lower, upper, edges = self.bins.lower, self.bins.upper, self.edges
        k = np.searchsorted(edges[1:-1], latent)
        slopes = (upper - lower) / np.maximum(np.diff(edges), 1e-300)
        y = lower[k] + slopes[k] * (latent - edges[k])
        return self.rounded(np.clip(y, self.limits.floor, self.limits.ceiling))

    def rounded(self, y):
        return np.round(y) if self.limits.step else y

    def draw(self, rng, size):
        regular = self.outcome(self.loc + self.scale * rng.standard_t(4, size))
        compressed = rng.uniform(self.first, self.last, size)
        wild = self.rounded(self.limits.centre + self.limits.spread * np.sinh(compressed))
        return np.where(rng.random(size) < self.limits.chance, wild, regular)

    def densities(self, y):
        """Return the regular and the wild density of values in an outcome that has no ties."""
        lower, upper, (*_, centre, spread, _, _) = self.bins.lower, self.bins.upper, self.limits
        k = np.searchsorted(upper[:-1], y)
        slope = (np.diff(self.edges) / (upper - lower))[k]
        latent = self.edges[k] + slope * (y - lower[k])
        regular = slope * stats.t.pdf(latent, 4, self.loc, self.scale)
        return regular, 1 / ((self.last - self.first) * np.hypot(spread, y - centre))
