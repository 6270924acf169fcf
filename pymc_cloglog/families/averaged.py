"""A distribution averaged over quadrature nodes, such as the effects that a new group may have."""

import numpy as np
from scipy import special

from pymc_cloglog.families.predictive import Predictive
from pymc_cloglog.families.roots import first_guess


class Averaged(Predictive):
    """For each posterior draw, a weighted mixture of the distributions at some quadrature nodes.

    ``at_nodes`` treats each pair of a draw and a node as a draw of its own. With two draws and
    three nodes, its first axis has length 6, and starts with the three nodes of the first draw.

    ``log_weights`` has shape (draws or 1, nodes, rows or 1). The weights need not sum to 1.
    """

    def __init__(self, at_nodes: Predictive, log_weights: np.ndarray) -> None:
        self._at_nodes = at_nodes
        self.discrete, self.last, self.atoms = at_nodes.discrete, at_nodes.last, at_nodes.atoms
        self._log_weights = special.log_softmax(log_weights, axis=1)

    def proba(self) -> np.ndarray:
        return self.average(self._at_nodes.proba())

    def log_proba(self) -> np.ndarray:
        return self.log_average(self._at_nodes.log_proba())

    def mean(self) -> np.ndarray:
        return self.average(self._at_nodes.mean())

    def density(self, values: np.ndarray) -> np.ndarray:
        return self.average(self._at_nodes.density(self._for_nodes(values)))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(self.average(self._at_nodes.cdf(self._for_nodes(values))), 1)

    def rmst(self, times: np.ndarray) -> np.ndarray:
        return self.average(self._at_nodes.rmst(self._for_nodes(times)))

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return self.log_average(self._at_nodes.log_density(self._for_nodes(values)))

    def log_survival(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(self.log_average(self._at_nodes.log_survival(self._for_nodes(values))), 0)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        """Average the nodes' hazards, each weighted by the chance of being still at risk.

        The frailest subjects leave first, so this is not the plain average that `event_rate` is.
        """
        times = self._for_nodes(times)
        alive = self._at_nodes.log_survival(times - self.discrete)  # to the period before, if any
        failing = np.where(alive > -np.inf, alive + np.log(self._at_nodes.hazard(times)), -np.inf)
        return np.exp(self.log_average(failing) - self.log_average(alive))

    def event_rate(self, times: np.ndarray) -> np.ndarray:
        return self.average(self._at_nodes.event_rate(self._for_nodes(times)))

    def expected_events(self, times: np.ndarray) -> np.ndarray:
        return self.average(self._at_nodes.expected_events(self._for_nodes(times)))

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        def at_middle_node(q: np.ndarray) -> np.ndarray:
            by_node, _ = self._unstack(self._at_nodes.quantiles(q))
            return by_node[:, by_node.shape[1] // 2]

        return self.invert(self.cdf, q, near=first_guess(at_middle_node, q))

    def given(self, start: np.ndarray) -> "Averaged":
        return Averaged(self._at_nodes.given(start), self.among_survivors(start)._log_weights)

    def among_survivors(self, start: np.ndarray) -> "Averaged":
        """Return the same nodes, with the weights that they have among survivors to ``start``."""
        alive, _ = self._unstack(self._at_nodes.log_survival(start)[..., 0])
        return Averaged(self._at_nodes, self._log_weights + alive)

    def average(self, values: np.ndarray) -> np.ndarray:
        """Average over the nodes, from shape (draws * nodes, rows, ...) to (draws, rows, ...)."""
        by_node, log_weights = self._unstack(values)
        return (np.exp(log_weights) * by_node).sum(axis=1)

    def log_average(self, logs: np.ndarray) -> np.ndarray:
        """Do what `average` does, where both the argument and the result are logarithms."""
        by_node, log_weights = self._unstack(logs)
        return np.logaddexp.reduce(log_weights + by_node, axis=1)

    def _unstack(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``values`` as (draws, nodes, rows, ...), and log weights that broadcast to it."""
        by_node = values.reshape(-1, self._log_weights.shape[1], *values.shape[1:])
        extra_axes = tuple(range(self._log_weights.ndim, by_node.ndim))
        return by_node, np.expand_dims(self._log_weights, extra_axes)

    def _for_nodes(self, points: np.ndarray) -> np.ndarray:
        """Repeat the points for each node, if they differ between the draws."""
        by_draw = points.ndim >= 3 and len(points) > 1
        return points.repeat(self._log_weights.shape[1], axis=0) if by_draw else points
