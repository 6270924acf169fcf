"""Forests under PyMC's own likelihoods, beside pymc-bart at its defaults."""

import time
from dataclasses import replace

import numpy as np

import pymc_cloglog as pc
from benchmarks import report
from benchmarks.command import Options, main
from benchmarks.isolation import in_fresh_process, on_cores
from benchmarks.likelihoods.data import Table, real_tables, simulate
from benchmarks.likelihoods.fit import Result, build, fit
from benchmarks.likelihoods.models import MODELS
from benchmarks.samplers import OURS, Settings

RIVAL = "pymc-bart"


def _compare(options: Options, tables: dict[str, Table]) -> list[dict[str, Result]]:
    samplers, settings = options.chosen(OURS, RIVAL), options.settings()
    report.note(f"{settings.chains} chains of {settings.draws} + {settings.draws} draws.")
    report.header("model", "sampler", "seconds", "worst R-hat", "median ESS a second", "loss")

    def run(name: str) -> dict[str, Result]:
        return {each: in_fresh_process(fit, each, tables[name], settings) for each in samplers}

    names, results = [name for name in tables if name in (options.sets or tables)], []
    for name, result in zip(names, on_cores(run, names, options.jobs), strict=True):
        results.append(result)
        for sampler in samplers:
            report.row(name, sampler, *result[sampler])
    return results


def _targets(results: list[dict[str, Result]]) -> list[report.Target]:
    if not results or any(len(result) < 2 for result in results):
        return []
    ours, theirs = ([result[sampler] for result in results] for sampler in (OURS, RIVAL))
    pairs = list(zip(ours, theirs, strict=True))
    speed = np.median([a.ess_per_second / b.ess_per_second for a, b in pairs])
    return [
        report.at_most("worst R-hat", max(result.rhat for result in ours), 1.02),
        report.at_most("largest excess of loss", max(a.loss - b.loss for a, b in pairs), 0),
        report.at_least("median ratio of ESS a second", speed, 100),
    ]


def simulated(options: Options) -> None:
    """Each model on 2,000 simulated rows."""
    rows = options.size(2000, 100)
    tables = {name: simulate(name, rows) for name in MODELS if name != "normal"}
    report.targets(*_targets(_compare(options, tables)))


def real(options: Options) -> None:
    """Hawks' species, weight gain after quitting smoking, and visits to a physician."""
    report.targets(*_targets(_compare(options, real_tables()))[:2])


def large(options: Options) -> None:
    """A logit model on 20,000 rows."""
    table = simulate("Bernoulli", options.size(20_000, 200))
    [result] = _compare(replace(options, samplers=[OURS]), {"Bernoulli": table})
    report.targets(report.at_most("worst R-hat", result[OURS].rhat, 1.05))


def _sweep_seconds(table: Table, settings: Settings, sweeps: int = 9) -> float:
    """Of the Gibbs step alone, after as many tuning draws as timed ones."""
    with build(OURS, table) as model:
        step, point = pc.BARTGibbs(sweeps=sweeps), model.initial_point()
    step.setup_chain(np.random.default_rng(0), settings.draws, settings.draws)
    for _ in range(settings.draws):
        point = step.step(point)[0]
    step.stop_tuning()
    start = time.process_time()
    for _ in range(settings.draws):
        point = step.step(point)[0]
    return (time.process_time() - start) / (settings.draws * sweeps)


def sweep(options: Options) -> None:
    """The time of a sweep of 200 trees over 2,000 rows, by path."""
    settings, rows = (
        replace(options.settings(), draws=options.size(150, 5)),
        options.size(2000, 100),
    )
    conjugate = simulate("Student-t", rows)._replace(model="normal")
    names = "Bernoulli", "negative binomial", "Student-t"
    tables = {"normal, conjugate": conjugate} | {name: simulate(name, rows) for name in names}
    report.header("model", "milliseconds")
    seconds = [_sweep_seconds(table, settings) for table in tables.values()]
    for name, each in zip(tables, seconds, strict=True):
        report.row(name, 1e3 * each)
    report.targets(report.at_most("general over conjugate", max(seconds[1:]) / seconds[0], 3))


main(__doc__, [simulated, real, large, sweep])
