"""How many events a baseline's prior should be worth, by integration and without covariates."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import special

from benchmarks import report
from benchmarks.command import Options
from benchmarks.defaults import cases, plain
from pymc_cloglog.families.likelihoods.baselines import events_per_stage

TOTALS = (1, 2, 3, 5, 10, np.inf)
LOG_HAZARDS = np.linspace(-16, 9, 1000)[:, None]


def priors(options: Options) -> None:
    """The prior's total of events, against bias and held-out loss."""
    report.note(
        "Each case is fitted on half its rows. The distance from the plain estimate is the largest "
        "in standard errors; the loss is per held-out row, above that of the case's best total."
    )
    results: dict[str, list] = {"classes": [], "periods": []}
    for case in _cases(np.random.default_rng(0), options.size(3, 1)):
        score = _score_classes if case.cause is None else _score_periods
        gaps, losses = np.transpose([score(case, total) for total in TOTALS])
        results["classes" if case.cause is None else "periods"].append([gaps, losses - min(losses)])
    report.header("outcome", "cases", "events", "median distance", "largest", "mean loss")
    for (name, found), (k, total) in product(results.items(), enumerate(TOTALS)):
        gaps, losses = np.array(found)[..., k].T
        label = total if total < np.inf else "one a stage"
        report.row(name, len(gaps), label, np.median(gaps), gaps.max(), losses.mean())


def _cases(rng: np.random.Generator, repeats: int) -> Iterator[cases.Case]:
    rows = (80, 600, 4000)
    for shape, n, levels, _ in product(cases.SCORES, rows, (5, 11, 30, 101), range(repeats)):
        yield cases.classes(rng, shape, n, levels, "cloglog")
    for shape, n, cured, periods in product(cases.TIMES, rows, (0, 0.5), (4, 12, 120)):
        yield cases.in_periods(cases.times(rng, shape, n, cured, 5), periods)


def _stops(
    stopped: np.ndarray, passed: np.ndarray, shape: float, prior_rate: np.ndarray | float
) -> np.ndarray:
    """Each stage's posterior mean chance of stopping."""
    rate, hazard = prior_rate + passed, np.exp(LOG_HAZARDS)

    def log_integral(power):
        terms = shape * LOG_HAZARDS + power * np.log(-np.expm1(-hazard)) - rate * hazard
        on_grid = special.logsumexp(terms, axis=0) + np.log(LOG_HAZARDS[1] - LOG_HAZARDS[0])
        return np.where(power > 0, on_grid, special.gammaln(shape) - shape * np.log(rate))

    return np.exp(log_integral(stopped + 1) - log_integral(stopped))


def _score_classes(case: cases.Case, total: float) -> tuple[float, float]:
    y, held_out = np.split(case.y, 2)
    counts = np.bincount(y, minlength=case.levels)
    shape = events_per_stage(case.levels - 1, total)
    rate = shape * np.arange(case.levels - 1, 0, -1) if total < np.inf else 1.0
    stops = _stops(counts[:-1], len(y) - counts.cumsum()[:-1], shape, rate)
    shares = np.append(1, np.cumprod(1 - stops)) * np.append(stops, 1)
    return plain.class_gap(y, shares), -np.log(shares[held_out]).mean()


def _score_periods(case: cases.Case, total: float) -> tuple[float, float]:
    (y, later), (cause, died) = np.split(case.y.astype(int) - 1, 2), np.split(case.cause, 2)
    periods = int(case.y.max())
    stopped = np.bincount(y, cause, periods)
    passed = np.bincount(y, minlength=periods)[::-1].cumsum()[::-1] - stopped
    shape = events_per_stage(periods, total)
    stops = _stops(stopped, passed, shape, shape * (y + 1).sum() / cause.sum())
    alive, times = np.cumprod(1 - stops), plain.followed_times(y + 1, cause > 0).astype(int)
    gap = plain.aalen_johansen(y + 1, cause, times).gap(1 - alive[times - 1])
    odds = np.where(died, (stops / (1 - stops))[later], 1)
    return gap, -np.log(alive[later] * odds).mean()
