"""Time every public function on each family that it serves, as a share of the family's fit.

`answer_calls` has the models and the calls. `--sets` takes names of families and of functions, and
numbers of rows, as in `--sets survival effect score 5000`. `--draws` shortens both the trace and
the fit. That overstates the shares of `diagnose`, and of `importance`, `interactions` and `score`,
which thin the draws.
"""

import gc
import time
import warnings
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import xarray as xr

import pymc_cloglog as pc
from benchmarks import answer_calls, number_sets, real_sets, report
from benchmarks.answer_calls import ESTIMATORS, FAMILIES, NOT_ANSWERS, Call, Data
from benchmarks.command import Options, main
from benchmarks.isolation import peak_megabytes
from benchmarks.samplers import SEED, Settings, timed
from benchmarks.samplers.ours import sample_model
from pymc_cloglog.forests.handle import forest_handles

_SIZES, _QUICK_SIZES = (500, 5000, 50_000), (60,)
# The real fit is one chain with this many tuning draws, and then this many kept ones.
_TUNE, _DRAWS = 30, 10
# An estimator's shortest default fit keeps this many draws in each chain, after 2.5 times as many.
_ESTIMATORS_DRAWS = 100
_MOST_SHARE = 0.2
# Growth is the time for a row, over that at the size before. The margin is for the timer's noise.
_MOST_GROWTH = 1.25


class _Pilot(NamedTuple):
    """A short fit, and the CPU seconds of one tuning draw and of one kept draw."""

    idata: xr.DataTree
    tuning: float
    drawing: float

    def seconds(self, settings: Settings, tune: float) -> float:
        """Return the time of a fit that tunes for ``tune`` times as many draws as it keeps."""
        return settings.chains * settings.draws * (tune * self.tuning + self.drawing)

    def trace(self, settings: Settings) -> xr.DataTree:
        """Repeat the draws, to make a trace of this length."""
        chain, draw = np.arange(settings.chains), np.arange(settings.draws)
        groups = {name: group.to_dataset() for name, group in self.idata.children.items()}
        for name in ("posterior", "sample_stats"):
            repeated = groups[name].isel(chain=0 * chain, draw=draw % _DRAWS)
            groups[name] = repeated.assign_coords(chain=chain, draw=draw)
        return xr.DataTree.from_dict(groups)


class _Timing(NamedTuple):
    seconds: float
    share: float  # of the fit's time
    megabytes: float


@cache
def _problem(family: str, rows: int) -> tuple[Data, pm.Model, Any]:
    """Return the data and the model, and the estimator that built the model if one did."""
    data = answer_calls.simulate(rows)
    if family not in ESTIMATORS:
        return data, answer_calls.build(family, data), None
    estimator = ESTIMATORS[family]()
    return data, estimator._model(data.X, data.outcome(family), None), estimator


@cache
def _pilot(family: str, rows: int) -> _Pilot:
    clock: list[float] = []
    idata = pm.sample(
        _DRAWS,
        tune=_TUNE,
        chains=1,
        model=_problem(family, rows)[1],
        random_seed=SEED,
        quiet=True,
        compute_convergence_checks=False,
        callback=lambda trace, draw: clock.append(time.process_time()),
    )
    steps = np.diff(clock)  # Medians leave out the draws that compile.
    return _Pilot(idata, np.median(steps[_TUNE // 2 : _TUNE - 1]), np.median(steps[_TUNE:]))


def _calls(source: str, family: str, rows: int, settings: Settings) -> Iterator[tuple[str, Call]]:
    (data, model, estimator), idata = _problem(family, rows), _pilot(family, rows).trace(settings)
    if source != "trace":
        idata = pc.Fit(idata, model=model)
    if source == "estimator":
        estimator.fit_ = idata
        return answer_calls.methods(family, data, estimator)
    return answer_calls.calls(family, data, idata, model, settings.chains * settings.draws)


def _n_trees(model: pm.Model) -> int:
    return sum(x.prior.header.m * len(x.parts) for x in forest_handles(model).values())


def _measure(call: Call, fit_seconds: float) -> _Timing:
    gc.freeze()  # Otherwise one call in many pays for a search of all the models for garbage.
    Path("/proc/self/clear_refs").write_text("5")  # The peak starts again from the present size.
    before, (_, seconds) = peak_megabytes(), timed(call)
    plt.close("all")
    return _Timing(seconds, seconds / fit_seconds, peak_megabytes() - before)


def _run(source: str, families: Sequence[str], options: Options, settings: Settings) -> set[str]:
    """Print a table for each family, and the targets. Return the names of the calls on offer."""
    asked = set(options.sets or ())
    sizes = sorted(int(x) for x in asked if x.isdigit()) or (
        _QUICK_SIZES if options.quick else _SIZES
    )
    chosen = {x for x in asked if not x.isdigit()} - {*FAMILIES, *ESTIMATORS}
    if asked & {*FAMILIES, *ESTIMATORS}:
        families = [family for family in families if family in asked]
    report.note(
        f"The fit is one chain of {_TUNE} + {_DRAWS} draws. Its time is scaled to "
        f"{settings.chains} chains that keep {settings.draws:,} draws each, and its draws are "
        "repeated to that length. A real fit often sweeps more, so the shares err upward. No time "
        "includes compiling. Each call is at all the training rows. A cell has its CPU seconds, "
        "their share of the fit's, and the megabytes by which the process grew at its peak. "
        "Growth is the most by which the time for a row rose from one size to the next."
    )
    offered, targets = set(), []
    for family in families:
        tune = 2.5 if source == "estimator" else 1
        fits = [_pilot(family, rows).seconds(settings, tune) for rows in sizes]
        timings: dict[str, list[_Timing]] = {}
        for name, call in _calls(source, family, sizes[0], Settings(1, _DRAWS)):
            offered.add(name)
            if name in chosen or not chosen or name == "save":
                call()  # This compiles whatever the call needs.
        for rows, fit_seconds in zip(sizes, fits, strict=True):
            for name, call in _calls(source, family, rows, settings):
                if name in chosen or not chosen or name == "save":
                    timings.setdefault(name, []).append(_measure(call, fit_seconds))
        report.header(family, *(f"{rows:,} rows" for rows in sizes), "growth")
        trees = np.array([_n_trees(_problem(family, rows)[1]) for rows in sizes])
        report.row("trees", *trees.tolist(), "")
        report.row("the fit", *(f"{seconds:.1f} s" for seconds in fits), "")
        for name, found in timings.items():
            by_row = np.array([x.seconds / n for x, n in zip(found, sizes, strict=False)])
            growth = max(by_row[1:] / by_row[:-1], default=np.nan)
            cells = [f"{x.seconds:.2f} s; {x.share:.2f}; {x.megabytes:.0f} MB" for x in found]
            report.row(
                name,
                *cells,
                *[""] * (len(sizes) - len(cells)),
                f"{growth:.2f}" if found[1:] else "",
            )
            what = f"{name}, {family}"
            targets.append(
                report.at_most(f"share, {what}", max(x.share for x in found), _MOST_SHARE)
            )
            if found[1:]:
                targets.append(report.at_most(f"growth, {what}", growth, _MOST_GROWTH))
    missed = [target for target in targets if not target.met]
    report.note(f"Of {len(targets)} targets, {len(missed)} are missed.")
    report.targets(*missed)
    return offered


def _require_all(public: set[str], offered: set[str], options: Options) -> None:
    if not options.sets and (untimed := public - offered - NOT_ANSWERS):
        raise AssertionError(
            f"These are public, but not timed: {sorted(untimed)}. In benchmarks/answer_calls.py, "
            "add a call for each, or list it in NOT_ANSWERS."
        )


def traces(options: Options) -> None:
    """Answers from a trace and its model."""
    offered = _run("trace", FAMILIES, options, options.settings())
    _require_all(set(pc.__all__) - {"load"}, offered, options)


def fits(options: Options) -> None:
    """Answers from a `Fit`."""
    offered = _run("fit", FAMILIES, options, options.settings())
    public = set(pc.__all__) | answer_calls.public_names(pc.Fit)
    _require_all(public - {"Fit", "set_data"}, offered, options)


def estimators(options: Options) -> None:
    """Answers from an estimator. Each of its public methods is found and timed."""
    _run("estimator", list(ESTIMATORS), options, options.settings(draws=_ESTIMATORS_DRAWS))


def _survival_fit(
    X: Any, time: Any, events: dict[str, Any], settings: Settings
) -> tuple[pm.Model, Any]:
    with pm.Model() as model:
        for name, event in events.items():
            r = pc.LogGammaBART(f"r_{name}", X)
            pc.PiecewiseExponential(name, r, event=event, observed=time)
    return model, sample_model(model, settings)


def _warm_seconds(call: Call) -> float:
    call()  # This compiles whatever the call needs.
    return timed(call)[1]


def real(options: Options) -> None:
    """Four answers on real tables, after whole fits."""
    settings = options.settings()
    report.note(f"The survival fits have {settings}, and are predicted at their training rows.")
    df = real_sets.read("survival", "rotterdam")
    X = df[["age", "meno", "size", "grade", "nodes", "pgr", "er", "hormon", "chemo"]]
    model, run = _survival_fit(X, df["dtime"], {"death": df["death"] == 1}, settings)
    effect = _warm_seconds(lambda: pc.effect(run.idata, {"hormon": 1}, {"hormon": 0}, model=model))
    simulating = _warm_seconds(
        lambda: pm.sample_posterior_predictive(run.idata, model, progressbar=False)
    )
    targets = [
        report.at_most("rotterdam: effect, over the fit", effect / run.seconds, 0.1),
        report.at_most("rotterdam: predictive draws, over the fit", simulating / run.seconds, 0.1),
    ]

    df = real_sets.read("survival", "mgus2")
    events = {"progression": df["pstat"] == 1, "death": (df["pstat"] == 0) & (df["death"] == 1)}
    X = df[["age", "sex", "hgb", "creat", "mspike"]]
    model, run = _survival_fit(X, df["ptime"], events, settings)
    months = [60, 120, 240]
    seconds = _warm_seconds(lambda: pc.predict_cumulative_incidence(run.idata, months, model=model))
    targets.append(report.at_most("mgus2: incidence at three times, in seconds", seconds, 1))

    table = number_sets.SETS["wages"]()
    fitted, new = table.rows(slice(options.size(1000, 60))), table.X[-options.size(10_000, 60) :]
    regressor = ESTIMATORS["regressor"]().set_params(draws=options.size(100, 10))
    regressor.fit(fitted.X, fitted.y)
    interval = _warm_seconds(lambda: regressor.predict_interval(new))
    ratio = interval / _warm_seconds(lambda: regressor.predict(new))
    report.targets(*targets, report.at_most("wages: predict_interval, over predict", ratio, 3))


if __name__ == "__main__":
    plt.switch_backend("agg")
    warnings.simplefilter("ignore")  # Chains of repeated draws have not converged.
    main(__doc__, [real, traces, fits, estimators])
