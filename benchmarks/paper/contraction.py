"""Theorem 3: how fast the error falls as the rows grow."""

import numpy as np

import pymc_cloglog as pc
from benchmarks import measures, problems, report
from benchmarks.command import Options, main
from benchmarks.samplers import Settings
from benchmarks.samplers.ours import ordinal_model, sample_model

SIZES = (500, 2000, 8000, 32_000)


def contraction(options: Options) -> None:
    """The error of class probabilities on the ordinal benchmark, against the number of rows."""
    settings = options.settings(chains=1, draws=250, store=False)
    sizes, seeds = SIZES[: options.size(len(SIZES), 2)], range(options.size(3, 1))
    test = problems.ordinal(2000, seed=100)
    report.note(
        f"KL divergence from the truth to the posterior mean, at {len(test.y):,} new rows. "
        f"{len(seeds)} data sets of each size, {settings} each."
    )
    report.header("rows", "mean KL", "least", "greatest")
    means = []
    for rows in sizes:
        errors = [_error(problems.ordinal(rows, seed), test, settings) for seed in seeds]
        means.append(np.mean(errors))
        report.row(rows, means[-1], min(errors), max(errors))
    slope = np.polyfit(np.log(sizes), np.log(means), 1)[0]
    report.note(f"The error falls as rows^{slope:.2f}.")


def _error(train: problems.Regression, test: problems.Regression, settings: Settings) -> float:
    model = ordinal_model(train.X, train.y, settings)
    idata = sample_model(model, settings).idata
    estimate = pc.predict_proba(idata, test.X, model=model, mean=True).values
    return measures.kl_divergence(test.truth, estimate)


if __name__ == "__main__":
    main(__doc__, [contraction])
