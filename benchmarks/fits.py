"""What it costs to keep a fit, and to predict from it."""

import statistics
import time
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_cloglog as pc
from benchmarks import problems, report
from benchmarks.command import Options, main
from benchmarks.isolation import in_fresh_process, peak_megabytes
from benchmarks.samplers import Settings, timed
from benchmarks.samplers.ours import normal_model, ordinal_model, sample_model

_PREDICT = {"ordinal": pc.predict_proba, "normal": pc.predict_mean}


def _table(rows: int, seed: int) -> pd.DataFrame:
    X = problems.covariates(rows, np.random.default_rng(seed))
    return pd.DataFrame(X, copy=False).add_prefix("x")


@cache
def _sampled(outcome: str, rows: int, settings: Settings) -> tuple[xr.DataTree, pm.Model]:
    problem = getattr(problems, outcome)(rows)
    build = ordinal_model if outcome == "ordinal" else normal_model
    model = build(pd.DataFrame(problem.X).add_prefix("x"), problem.y, settings)
    return sample_model(model, settings).idata, model


def _fit(outcome: str, options: Options, draws: int | None = None) -> tuple[pc.Fit, xr.DataTree]:
    idata, model = _sampled(outcome, options.size(2000, 100), options.settings(store=False))
    return pc.Fit(idata, model=model, draws=draws), idata


def one_row(options: Options) -> None:
    """The mean prediction for one row."""
    report.note("Default forests on 2,000 rows of ten columns. The median of 100 different rows.")
    rows, targets = _table(101, 1), []
    for outcome, predict in _PREDICT.items():
        for draws, bound in ((400, 5), (4000, 20)):
            ask = partial(predict, _fit(outcome, options, draws)[0], mean=True)
            times = [timed(ask, rows[k : k + 1])[1] for k in range(len(rows))]
            name = f"ms, {outcome}, {draws:,} draws"
            targets.append(report.at_most(name, 1000 * statistics.median(times[1:]), bound))
    report.targets(*targets)


def file(options: Options) -> None:
    """The file, against the trace's trees."""
    report.header("outcome", "MB of trees", "MB of the file", "seconds to save", "to load")
    targets = []
    with TemporaryDirectory() as folder:
        for outcome in _PREDICT:
            (fit, idata), path = _fit(outcome, options), Path(folder, "a.fit")
            saving, loading = timed(fit.save, path)[1], timed(pc.load, path)[1]
            trees, size = idata.posterior["r_trees"].nbytes / 1e6, path.stat().st_size / 1e6
            report.row(outcome, trees, size, saving, loading)
            targets.append(report.at_most(f"share, {outcome}", size / trees, 0.2))
    report.targets(*targets)


def many_rows(options: Options) -> None:
    """The mean prediction for many rows, from 400 draws."""
    report.note(
        "A new process loads the ordinal fit. Memory is its peak, less that with the table."
    )
    report.header("rows", "seconds", "MB beside the table")
    sizes, found = [options.size(n, n // 1000) for n in (10**4, 10**5, 10**6)], []
    with TemporaryDirectory() as folder:
        _fit("ordinal", options, 400)[0].save(path := Path(folder, "a.fit"))
        for rows in sizes:
            found.append(in_fresh_process(_predict_from_file, path, rows))
            report.row(rows, *found[-1])
    report.targets(
        report.at_most("time for ten times the rows", found[2][0] / found[1][0], 11),
        report.at_most("MB", found[2][1], 1000),
    )


def _predict_from_file(path: Path, rows: int) -> tuple[float, float]:
    fit, table = pc.load(path), _table(rows, 2)
    pc.predict_proba(fit, table[:5000], mean=True)
    before, start = peak_megabytes(), time.process_time()
    pc.predict_proba(fit, table, mean=True)
    return time.process_time() - start, peak_megabytes() - before


if __name__ == "__main__":
    from benchmarks import fits  # A fresh process must be able to import its function.

    main(__doc__, [fits.one_row, fits.file, fits.many_rows])
