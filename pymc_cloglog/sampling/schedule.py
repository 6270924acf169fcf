"""How many sweeps a draw gets by default, from the size of the problem and what tuning saw."""

from dataclasses import dataclass, field

import numpy as np
from arviz_stats.base import array_stats
from pymc.step_methods.state import DataClassState

from pymc_cloglog.sampling.chain import Chain

# The limits of the usual number of sweeps, before it is lowered for a forest with many nodes.
_FEWEST, _MOST, _MOST_WHEN_LARGE = 6, 24, 15
# The sweeps grow with the rows above `_SMALL`. From `_LARGE` rows, `_MOST_WHEN_LARGE` is the limit.
_SMALL, _LARGE = 500, 20_000
# Under a weak signal, about this share of the proposed changes to trees is accepted.
_WEAK_SIGNAL_ACCEPT = 0.75
# A forest that mixes slowly gets up to `_MOST_WHEN_SLOW` times the usual sweeps, so that each draw
# adds `_WANTED_ESS` to the effective sample size (ESS).
_MOST_WHEN_SLOW, _WANTED_ESS = 2.5, 0.5
# A mixture is judged by its density at single outcomes. That is a far stricter test than a
# forest's value, so less is asked of it.
_WANTED_ESS_OF_DENSITY = 0.15
# Tuning watches up to this many values of each array, and judges by this quantile of their ESS.
_WATCHED, _ESS_QUANTILE = 64, 0.1
# A forest that expects more nodes than this does more work in a sweep, and so takes fewer sweeps.
_USUAL_NODES = 400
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
        usual = self._usual(chain)
        in_tuning = (
            usual + 1
        ) // 2  # Reaching the posterior takes far fewer sweeps than mixing in it.
        if tune:
            return in_tuning
        if len(self.watched) >= _LEAST_DRAWS:  # This happens once, at the first draw after tuning.
            second_half = np.array(self.watched[len(self.watched) // 2 :])
            self.watched = []
            wanted = _WANTED_ESS_OF_DENSITY if chain.fewest_sweeps else _WANTED_ESS
            self.needed = in_tuning * wanted * _autocorrelation_time(second_half)
        return round(min(max(self.needed, usual), _MOST_WHEN_SLOW * usual))

    def _usual(self, chain: Chain) -> int:
        """Return the sweeps that the number of rows and the acceptance rate call for.

        With more rows or a stronger signal, the data accept fewer changes to the trees. Rounded to
        a multiple of 3, the power of the rows gives 9 sweeps from about 1,100 rows. At 2,000 rows,
        6 sweeps leave the worst R-hat on either side of 1.01.
        """
        n_rows = max((forest.shape[0] for forest in chain.forests), default=0)
        if chain.fewest_sweeps:
            by_model = chain.fewest_sweeps / _FEWEST
        else:
            by_model = min((n_rows / _SMALL) ** 0.3, _MOST_WHEN_LARGE / _FEWEST)
        by_acceptance = (_WEAK_SIGNAL_ACCEPT / max(self.accept, 0.01)) ** 2
        factor = max(by_model, by_acceptance, 1.0)
        most = _MOST if n_rows < _LARGE else _MOST_WHEN_LARGE
        usual = min(3 * round(_FEWEST * factor / 3), most)
        nodes = max([_USUAL_NODES, *(forest.spec.expected_nodes for forest in chain.forests)])
        return max(round(usual * (_USUAL_NODES / nodes) ** 0.65), 2)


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
