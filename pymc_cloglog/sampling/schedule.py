"""How many sweeps a draw gets by default, from the size of the problem and what tuning saw."""

from dataclasses import dataclass, field

import numpy as np
from arviz_stats.base import array_stats
from pymc.step_methods.state import DataClassState

from pymc_cloglog.sampling.chain import Chain

# The numbers of sweeps here are for a forest that expects up to `_SMALL_FOREST` nodes. A larger one
# does more in each sweep, so it takes fewer, by the power `_SIZE_POWER` of its size.
_SMALL_FOREST, _SIZE_POWER = 400, 0.65
# The usual number of sweeps is at least `_FEWEST` and at most `_MOST`. A table of `_LARGE` rows or
# more gets at most `_MOST_WHEN_LARGE`.
_FEWEST, _MOST, _MOST_WHEN_LARGE = 6, 45, 15
# The sweeps grow with the rows above `_SMALL`.
_SMALL, _LARGE = 500, 20_000
# Under a weak signal, trees of these mean numbers of nodes accept about these shares of the
# proposed changes. Deeper trees accept more, because most of their changes affect few rows.
_NODES, _WEAK_SIGNAL_ACCEPT = (4.0, 6.7), (0.5, 0.75)
# A forest that mixes slowly gets more sweeps, so that each draw adds `_WANTED_ESS` to the effective
# sample size (ESS). It gets at most `_TIMES_USUAL` times the usual, and at most `_MOST_WHEN_SLOW`.
_WANTED_ESS, _TIMES_USUAL, _MOST_WHEN_SLOW = 0.5, 2.5, 60
# A mixture is judged by its density at single outcomes. That is a far stricter test than a
# forest's value, so less is asked of it.
_WANTED_ESS_OF_DENSITY = 0.15
# Tuning watches up to this many values of each array, and judges by this quantile of their ESS.
_WATCHED, _ESS_QUANTILE = 64, 0.1
# Tuning needs `_LEAST_DRAWS` draws to judge the mixing, and remembers the last `_MOST_DRAWS`.
_LEAST_DRAWS, _MOST_DRAWS = 200, 2000


@dataclass(kw_only=True)
class Schedule(DataClassState):
    """Chooses the sweeps in a draw from what tuning saw. The number is fixed once tuning ends.

    Attributes
    ----------
    accept : float
        The share of changes to trees that were accepted, as a running mean over about 20 draws.
    watched : list of ndarray
        For each tuning draw, a vector of some of the values from `Chain.watched`.
    needed : float
        The sweeps that would give the wanted effective sample size, or 0 if that is not known.
    """

    accept: float = 1.0
    watched: list[np.ndarray] = field(default_factory=list)
    needed: float = 0.0

    def observe(self, chain: Chain, accept: float) -> None:
        self.accept += (accept - self.accept) / 20
        if watched := chain.watched():
            self.watched.append(np.concatenate([_some_rows(values) for values in watched]))
            del self.watched[:-_MOST_DRAWS]

    def sweeps(self, chain: Chain, tune: bool) -> int:
        """Return the number of sweeps for the next draw."""
        usual, for_size = self._usual(chain), _factor_for_size(chain)
        # Reaching the posterior takes far fewer sweeps than mixing in it.
        in_tuning = max(round(0.4 * usual * for_size), 1)
        if tune:
            return in_tuning
        if len(self.watched) >= _LEAST_DRAWS:  # This happens once, at the first draw after tuning.
            second_half = np.array(self.watched[len(self.watched) // 2 :])
            self.watched = []
            wanted = _WANTED_ESS_OF_DENSITY if chain.fewest_sweeps else _WANTED_ESS
            self.needed = in_tuning * wanted * _autocorrelation_time(second_half)
        most = min(_TIMES_USUAL * usual, _MOST_WHEN_SLOW)
        if any(likelihood.term.has_sure_events for likelihood in chain.likelihoods.values()):
            # Such a forest mixes slowly although it accepts many changes, so `usual` is too low.
            most = _MOST_WHEN_SLOW
        return max(round(min(max(self.needed, usual * for_size), most * for_size)), 2)

    def _usual(self, chain: Chain) -> float:
        """Return the sweeps that the rows and the acceptance rate call for, in a small forest.

        With more rows or a stronger signal, the data accept fewer changes to the trees. The
        acceptance rate also shows a slowness that `watched` can miss: a forest that nearly
        interpolates mixes well at its training rows, and slowly between them.
        """
        n_rows = max((forest.shape[0] for forest in chain.forests), default=0)
        by_model = chain.fewest_sweeps or min(_FEWEST * (n_rows / _SMALL) ** 0.3, _MOST_WHEN_LARGE)
        trees = sum(forest.spec.header.m for forest in chain.forests)
        nodes = sum(forest.spec.expected_nodes for forest in chain.forests)
        if_weak = float(np.interp(nodes / max(trees, 1), _NODES, _WEAK_SIGNAL_ACCEPT))
        by_acceptance = _FEWEST * (if_weak / max(self.accept, 0.01)) ** 3
        most = _MOST if n_rows < _LARGE else _MOST_WHEN_LARGE
        return min(max(by_model, by_acceptance, _FEWEST), most)


def _factor_for_size(chain: Chain) -> float:
    """Return the share of a small forest's sweeps that the chain's largest forest takes."""
    nodes = max([_SMALL_FOREST, *(forest.spec.expected_nodes for forest in chain.forests)])
    return (_SMALL_FOREST / nodes) ** _SIZE_POWER


def _some_rows(values: np.ndarray) -> np.ndarray:
    """Return one value for each of some evenly spaced rows, from (rows,) or (rows, stages) values.

    The rows' mean is subtracted, because the level may wander harmlessly against a baseline.
    Successive rows take successive stages.
    """
    rows = values[:: max(len(values) // _WATCHED, 1)][:_WATCHED]
    rows = rows - rows.sum(axis=0) / max(len(rows), 1)
    if rows.ndim == 1:
        return rows
    positions = np.arange(len(rows))
    return rows[positions, positions % rows.shape[1]]


def _autocorrelation_time(draws: np.ndarray) -> float:
    """Return the draws per effective draw, for the slower columns of a (draws, values) array.

    Columns that vary only by rounding error are left out. If none remains, return 0.
    """
    draws = draws[:, draws.std(axis=0) > 1e-5 * draws.std(axis=0).max(initial=0) + 1e-12]
    if not draws.size:
        return 0.0
    ess = array_stats.ess(draws[None], chain_axis=0, draw_axis=1, method="mean")
    return float(len(draws) / np.quantile(ess, _ESS_QUANTILE))
