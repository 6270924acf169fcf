"""Measure how far `loggamma_mixture` is from the exact log-gamma distribution.

python benchmarks/normal_mixture.py
"""

import argparse
import time
from itertools import pairwise

import numpy as np
from scipy import integrate, special, stats

from pymc_cloglog.families.likelihoods.normal_mixture import loggamma_mixture

BAND_EDGES = (0.01, 0.1, 1.0, 10.0, 1000.0)
# Exact CDF values, even in log odds to resolve both tails. Both CDFs rise, so the error beyond
# the ends exceeds that at the ends by at most 1e-11.
LOG_ODDS = np.linspace(-26, 26, 2601)
LEVELS = special.expit(LOG_ODDS)
TAIL_MASSES = (1e-3, 1e-4, 1e-6)


def measure(alpha):
    """The figures for one shape, by name."""
    start = time.perf_counter()
    weights, means, sds = loggamma_mixture(alpha)
    seconds = time.perf_counter() - start
    x = stats.loggamma.ppf(LEVELS, alpha)
    log_density = special.logsumexp(stats.norm.logpdf(x[:, None], means, sds), b=weights, axis=1)
    log_ratio = stats.loggamma.logpdf(x, alpha) - log_density
    return {
        "components": weights.size,
        "CDF error": np.abs(stats.norm.cdf(x[:, None], means, sds) @ weights - LEVELS).max(),
        "KL(exact, mixture)": integrate.trapezoid(log_ratio * LEVELS * (1 - LEVELS), LOG_ODDS),
        **log_density_errors(log_ratio),
        "seconds per call": seconds,
    }


def log_density_errors(log_ratio):
    """The largest error between the median and each of the tail quantiles."""
    return {
        f"log density error, median to {side} {mass:g} tail": np.abs(
            log_ratio[(tail >= mass) & (tail <= 0.5)]
        ).max()
        for side, tail in (("left", LEVELS), ("right", 1 - LEVELS))
        for mass in TAIL_MASSES
    }


def measure_band(low, high, count):
    """The worst of each figure over shapes from `low` to just under `high`."""
    results = [measure(alpha) for alpha in np.geomspace(low, np.nextafter(high, 0), count)]
    return {name: np.max([result[name] for result in results]) for name in results[0]}


def main():
    parser = argparse.ArgumentParser(description="Measure the error of loggamma_mixture.")
    parser.add_argument("--shapes", type=int, default=250, help="shapes in each of the four bands")
    count = parser.parse_args().shapes
    bands = {
        f"{low:g} to {high:g}": measure_band(low, high, count) for low, high in pairwise(BAND_EDGES)
    }
    print(f"| worst of {count} shapes from | {' | '.join(bands)} |")
    print("|---" * (len(bands) + 1) + "|")
    for name in next(iter(bands.values())):
        print(f"| {name} | {' | '.join(f'{band[name]:.2g}' for band in bands.values())} |")


if __name__ == "__main__":
    main()
