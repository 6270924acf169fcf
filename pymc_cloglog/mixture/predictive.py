"""A mixture's distribution for a batch of draws, in NumPy."""

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from pymc_cloglog.families.predictive import Stages, with_rows


class Mixture(Stages):
    """A stick-breaking mixture of normals."""

    def __init__(
        self, eta: np.ndarray, gamma: np.ndarray, loc: np.ndarray, mu: np.ndarray, sigma: np.ndarray
    ) -> None:
        super().__init__(eta, gamma)
        means = with_rows(loc, 2)[..., None] + mu[:, None]
        self.weights, self.means, self.sds = np.broadcast_arrays(
            self.stop_probabilities(), means, sigma[:, None]
        )

    def density(self, values: np.ndarray) -> np.ndarray:
        terms = (
            w / sd * np.exp(-0.5 * ((values - m) / sd) ** 2) for w, m, sd in self._components()
        )
        return sum(terms) / np.sqrt(2 * np.pi)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        terms = (w * special.ndtr((values - m) / sd) for w, m, sd in self._components())
        return np.minimum(sum(terms), 1.0)

    def mean(self) -> np.ndarray:
        return (self.weights * self.means).sum(-1)

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        # The components' own quantiles bracket the mixture's.
        own = self.means[..., None] + self.sds[..., None] * special.ndtri(q)[..., None, :]
        margin = self.sds.min(-1, keepdims=True)
        w, m, sd = (x.reshape(-1, x.shape[-1]) for x in (self.weights, self.means, self.sds))

        def excess(x: np.ndarray, cell: np.ndarray, level: np.ndarray) -> np.ndarray:
            k = cell.astype(int)
            return (w[k] * special.ndtr((x[..., None] - m[k]) / sd[k])).sum(-1) - level

        cells = np.arange(len(w)).reshape(margin.shape)
        bracket = own.min(-2) - margin, own.max(-2) + margin
        return elementwise.find_root(
            excess, bracket, args=(cells, q), tolerances={"fatol": 1e-13}
        ).x

    def _components(self) -> zip:
        return zip(
            *(np.moveaxis(x, -1, 0)[..., None] for x in (self.weights, self.means, self.sds)),
            strict=True,
        )
