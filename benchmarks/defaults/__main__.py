"""The default models beside the plain estimates, when the covariates are noise."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import partial
from itertools import islice

import numpy as np
import pymc as pm

from benchmarks import report
from benchmarks.command import Options, main
from benchmarks.defaults import cases, real
from benchmarks.defaults.fitting import distance
from benchmarks.defaults.priors import priors
from benchmarks.samplers import SEED
from benchmarks.samplers.sampling import sample_arguments

# A case's distance is the largest of up to some hundred, each in standard errors.
LIMIT = 3.0
MOST_REAL = {"times": 50, "periods": 20, "ordinal": 40, "binary": 10, "density": 12}


def simulated(options: Options) -> None:
    """Simulated outcomes, under the conjugate link."""
    found = cases.simulated(np.random.default_rng(0), ["cloglog"])
    _sweep(islice(found, options.size(96, 8)), options, mode="FAST_COMPILE")


def links(options: Options) -> None:
    """Simulated classes and periods, under the logit and probit links."""
    found = cases.simulated(np.random.default_rng(1), ["logit", "probit"])
    linked = (case for case in found if case.link != "cloglog" and len(case.y) <= 300)
    _sweep(islice(linked, options.size(9, 1)), options)


def rdatasets(options: Options) -> None:
    """Real outcomes."""
    taken: Counter[str] = Counter()

    def chosen():
        for name, table in real.tables(np.random.default_rng(0)):
            for case in (*real.survival(name, table), *real.last_column(name, table)):
                taken[case.family] += 1
                if taken[case.family] <= options.size(MOST_REAL[case.family], 1):
                    yield case

    _sweep(chosen(), options, mode="FAST_COMPILE")


def _sweep(found: Iterable[cases.Case], options: Options, **compile_kwargs: str) -> None:
    settings = options.settings(chains=1, draws=100)
    quiet = {"quiet": True, "compute_convergence_checks": False, "random_seed": SEED}
    arguments = sample_arguments(settings) | quiet | {"compile_kwargs": compile_kwargs}
    report.note(f"Default forests on three uniform columns, {settings}.")
    results = defaultdict(list)
    report.header("beyond two standard errors", "family", "distance")
    for case in found:
        gap = distance(case, partial(pm.sample, **arguments))
        results[case.family].append(gap)
        if gap > 2:
            report.row(case.name, case.family, gap)
    report.header("family", "cases", "median distance", "largest")
    worst = 0.0
    for family, gaps in results.items():
        report.row(family, len(gaps), np.median(gaps), max(gaps))
        worst = max(worst, *gaps)
    report.targets(report.at_most("largest distance", worst, LIMIT))


main(__doc__, [priors, simulated, links, rdatasets])
