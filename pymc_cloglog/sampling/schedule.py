"""How many sweeps a draw gets by default. The figures behind it are in docs/performance.md."""

from dataclasses import dataclass, field

import numpy as np
from arviz_stats.base import array_stats
from pymc.step_methods.state import DataClassState

from pymc_cloglog.sampling.chain import Chain

_FEWEST = 6
# The most sweeps that the rows and the acceptance rate call for, on small data and on large.
_MOST, _MOST_WHEN_LARGE = 24, 15
_SMALL, _LARGE = 500, 20_000
# The share of changes accepted when the data hold the trees only loosely.
_LOOSE_ACCEPT = 0.5
# Slow forests get up to this many times more, to reach this effective sample size for each draw.
_MOST_WHEN_SLOW, _WANTED_ESS = 2.2, 0.5
# A mixture's density at one outcome is judged far more finely than a forest's value.
_WANTED_OF_DENSITY = 0.15
# So many of each forest's values are watched, and judged by the slowest tenth.
_WATCHED, _SLOWEST = 64, 0.1
# A forest that expects more nodes than this does more in a sweep, and so takes fewer.
_USUAL_NODES = 1000
_LEAST_DRAWS, _MOST_DRAWS = 200, 2000


@dataclass(kw_only=True)
class Schedule(DataClassState):
    """What tuning has seen of the trees. The sweeps are fixed when it ends."""

    accept: float = 1.0
    watched: list[np.ndarray] = field(default_factory=list)
    needed: float = 0.0  # the sweeps that would give the wanted effective sample size

    def observe(self, chain: Chain, accept: float) -> None:
        """Take note of a tuning draw."""
        self.accept += (accept - self.accept) / 20
        if watched := chain.watched():
            self.watched.append(np.concatenate([_some(values) for values in watched]))
            del self.watched[:-_MOST_DRAWS]

    def sweeps(self, chain: Chain, tune: bool) -> int:
        usual = self._usual(chain)
        if tune:  # It has only to reach the posterior, which takes far less than mixing in it.
            return usual // 2
        if len(self.watched) >= _LEAST_DRAWS:
            settled, self.watched = np.array(self.watched[len(self.watched) // 2 :]), []
            wanted = _WANTED_OF_DENSITY if chain.fewest_sweeps else _WANTED_ESS
            self.needed = usual // 2 * wanted * _autocorrelation_time(settled)
        return round(min(max(self.needed, usual), _MOST_WHEN_SLOW * usual))

    def _usual(self, chain: Chain) -> int:
        """More rows, or a stronger signal, hold the trees tighter and make them accept less."""
        n_rows = max((forest.shape[0] for forest in chain.forests), default=0)
        by_rows = min((n_rows / _SMALL) ** 0.3, _MOST_WHEN_LARGE / _FEWEST)
        tightness = max(
            chain.fewest_sweeps / _FEWEST or by_rows,
            (_LOOSE_ACCEPT / max(self.accept, 0.01)) ** 2,
            1.0,
        )
        most = _MOST if n_rows < _LARGE else _MOST_WHEN_LARGE
        nodes = max([_USUAL_NODES, *(forest.spec.expected_nodes for forest in chain.forests)])
        usual = min(3 * round(_FEWEST * tightness / 3), most)
        return max(round(usual * (_USUAL_NODES / nodes) ** 0.5), 2)


def _some(values: np.ndarray) -> np.ndarray:
    """Rows spread over the table, less their mean, since a baseline may trade with the level."""
    rows = values[:: max(len(values) // _WATCHED, 1)][:_WATCHED]
    rows = rows - rows.sum(axis=0) / max(len(rows), 1)
    return rows if rows.ndim == 1 else rows[(i := np.arange(len(rows))), i % rows.shape[1]]


def _autocorrelation_time(draws: np.ndarray) -> float:
    """Of the slowest columns, in draws. Those that vary only by rounding do not count."""
    draws = draws[:, draws.std(axis=0) > 1e-5 * draws.std(axis=0).max(initial=0) + 1e-12]
    if not draws.size:
        return 0.0
    ess = array_stats.ess(draws[None], chain_axis=0, draw_axis=1, method="mean")
    return float(len(draws) / np.quantile(ess, _SLOWEST))
