"""How many sweeps a draw gets by default. The figures behind it are in docs/performance.md."""

from pymc_cloglog.sampling.chain import Chain

_FEWEST = 6
# The most sweeps on small data, where they are cheap, and on large.
_MOST, _MOST_WHEN_LARGE = 24, 15
_SMALL, _LARGE, _HUGE = 500, 20_000, 50_000
# The share of changes accepted when the data hold the trees only loosely.
_LOOSE_ACCEPT = 0.5
# Where sweeps are cheapest, kept draws take this many times more, from this many rows on.
_MORE, _MORE_FROM = 2.2, 150


def default_sweeps(chain: Chain, accept: float, tune: bool) -> int:
    """More rows, or a stronger signal, hold the trees tighter and make them accept less."""
    n_rows = max((forest.shape[0] for forest in chain.forests), default=0)
    tightness = max(
        min((n_rows / _SMALL) ** 0.3, _MOST_WHEN_LARGE / _FEWEST),
        (_LOOSE_ACCEPT / max(accept, 0.01)) ** 2,
        max(chain.fewest_sweeps / _FEWEST, 1.0),
    )
    sweeps = min(3 * round(_FEWEST * tightness / 3), _MOST if n_rows < _LARGE else _MOST_WHEN_LARGE)
    if tune:  # It has only to reach the posterior, which takes far less than mixing in it.
        return sweeps // 2
    cheap = _MORE_FROM <= n_rows < _HUGE and not (chain.general or chain.fewest_sweeps)
    return round(_MORE * sweeps) if cheap else sweeps
