"""Effective sample size per second, R-hat and accuracy, at each sampler's defaults."""

from typing import NamedTuple

import numpy as np

from benchmarks import datasets, jobs, measures, problems, report
from benchmarks.command import Options, main
from benchmarks.isolation import in_fresh_process
from benchmarks.samplers import OURS, Settings

MONITORED_ROWS = 200


class Score(NamedTuple):
    """One sampler's run, and how well it mixed and fitted."""

    run: jobs.Posterior
    ess_per_second: float
    rhat: float
    error: float
    coverage: float


def ordinal(options: Options) -> None:
    """The ordinal benchmark, beside stochtree and pymc-bart."""
    samplers = options.chosen(OURS, "stochtree", "pymc-bart")
    report.note("stochtree and pymc-bart have 50 trees.")
    scores = _compare(samplers, problems.ordinal(options.size(2000, 300)), options.settings())
    ours = scores.pop(OURS, None)
    if ours is None:
        return
    results = [
        report.at_most("worst R-hat", ours.rhat, 1.01),
        report.at_most("warnings from `pm.sample()`", len(ours.run.warnings), 0),
        report.at_least("coverage of 90% intervals", ours.coverage, 0.88),
        report.at_most("MB of trees", (ours.run.tree_bytes or np.nan) / 1e6, 100),
    ]
    if "stochtree" in scores:
        ratio = ours.ess_per_second / scores["stochtree"].ess_per_second
        results.append(report.at_least("ESS per second over stochtree's", ratio, 700))
    if scores:
        best = min(scores, key=lambda peer: scores[peer].error)
        results.append(report.at_most(f"KL over {best}'s", ours.error / scores[best].error, 0.8))
    report.targets(*results)


def normal(options: Options) -> None:
    """Friedman's function with normal errors, beside stochtree, pymc-bart and bartz."""
    samplers = options.chosen(OURS, "stochtree", "pymc-bart", "bartz")
    problem = problems.normal(options.size(2000, 300))
    scores = _compare(samplers, problem, options.settings(), problems.normal(1000, seed=1))
    peers = [peer for peer in ("stochtree", "pymc-bart") if peer in scores]
    if OURS not in scores or not peers:
        return
    ours = scores[OURS]
    best = max(peers, key=lambda peer: scores[peer].ess_per_second)
    ratio = ours.ess_per_second / scores[best].ess_per_second
    report.targets(
        *(report.at_most(f"RMSE over {p}'s", ours.error / scores[p].error, 1) for p in peers),
        report.at_least(f"ESS per second over {best}'s", ratio, 10),
    )


def large(options: Options) -> None:
    """The ordinal benchmark with ten times the rows."""
    _check_rhat(options, problems.ordinal(options.size(20_000, 3000)), 1.05)


def depression(options: Options) -> None:
    """Depression scores in the Medical Expenditure Panel Survey."""
    if options.depression is None:
        report.note("Skipped: give the file with `--depression`.")
    else:
        _check_rhat(options, datasets.meps_depression(options.depression), 1.01)


def wide(options: Options) -> None:
    """The ordinal benchmark with 1,000 columns, of which five matter."""
    if not options.chosen(OURS):
        return
    problem, settings = problems.ordinal(options.size(2000, 300)), options.settings(chains=2)
    few = _compare([OURS], problem, settings)[OURS]
    many = _compare([OURS], problems.widened(problem, 1000), settings)[OURS]
    report.targets(report.at_most("KL over that with 10 columns", many.error / few.error, 2))


def _check_rhat(options: Options, problem: problems.Regression, bound: float) -> None:
    if options.chosen(OURS):
        score = _compare([OURS], problem, options.settings())[OURS]
        report.targets(report.at_most("worst R-hat", score.rhat, bound))


def _compare(
    samplers: list[str],
    problem: problems.Regression,
    settings: Settings,
    test: problems.Regression | None = None,
) -> dict[str, Score]:
    report.note(_method(problem, settings))
    report.header(
        *("sampler", "sampling, s", "process, s", "median ESS", "ESS per second", "worst R-hat"),
        *("RMSE" if test else "KL", "90% coverage", "peak MB"),
    )
    scores = {}
    for sampler in samplers:
        run = in_fresh_process(jobs.posterior, sampler, problem, settings, test.X if test else None)
        scores[sampler] = score = _score(run, problem, test)
        seconds, in_all, megabytes = run.cost
        mixing = score.ess_per_second * seconds, score.ess_per_second, score.rhat
        report.row(sampler, seconds, in_all, *mixing, score.error, score.coverage, megabytes)
    for sampler, score in scores.items():
        for warning in dict.fromkeys(score.run.warnings):
            report.note(f"{sampler} warned: {warning}")
    return scores


def _method(problem: problems.Regression, settings: Settings) -> str:
    rows, columns = problem.X.shape
    is_ordinal = problem.outcome == "ordinal"
    return (
        f"{rows:,} rows, {columns:,} columns, {settings} on one core. Sampling is the CPU time of "
        "tuning and kept draws, and gives ESS per second; process adds imports, compilation and "
        f"PyMC's checks. ESS and R-hat are of {'P(y = 0)' if is_ordinal else 'the mean'} at "
        f"{MONITORED_ROWS} training rows. Coverage is of the truth at up to {jobs.FITTED_ROWS:,} "
        f"training rows{', as is KL' if is_ordinal else '; RMSE is from the truth at new rows'}."
    )


def _score(
    run: jobs.Posterior, problem: problems.Regression, test: problems.Regression | None
) -> Score:
    monitored = run.fitted[:, :, :MONITORED_ROWS]
    if problem.outcome == "ordinal":
        monitored = monitored[..., 0]
    error = coverage = np.nan
    if problem.truth is not None:
        truth = problem.truth[: jobs.FITTED_ROWS]
        coverage = measures.coverage(run.fitted, truth, 0.9)
        if problem.outcome == "ordinal":
            error = measures.kl_divergence(truth, run.fitted.mean(axis=(0, 1)))
    if test is not None and run.predicted is not None:
        error = measures.rmse(problems.friedman(test.X), run.predicted)
    ess_per_second = measures.median_ess(monitored) / run.cost.sampling_seconds
    return Score(run, ess_per_second, measures.worst_rhat(monitored), error, coverage)


PARTS = [ordinal, normal, large, depression, wide]

if __name__ == "__main__":
    main(__doc__, PARTS)
