"""The estimators' held-out loss, beside CatBoost, tuned boosting and stochtree."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import pymc_cloglog as pc
from benchmarks import real_fits, real_sets, report
from benchmarks.command import Options, main
from benchmarks.real_fits import Result
from benchmarks.real_sets import Table
from benchmarks.samplers import OURS, SEED, Settings, timed
from pymc_cloglog.estimators import BARTClassifier, BARTRegressor, BARTSurvival

FOLDS = 5

type Split = tuple[Table, Table]


def _ours(fitted: Table, scored: Table, settings: Settings) -> Result:
    options = {"draws": settings.draws, "tune": settings.draws, "chains": settings.chains}
    y, predict = fitted.y, pc.predict_mean
    if fitted.outcome == "survival":
        kind, y = BARTSurvival, np.rec.fromarrays([fitted.event, y])
        predict = partial(pc.predict_survival, times=real_fits.survival_times(fitted))
    elif fitted.outcome in ("binary", "ordinal"):
        kind, predict = partial(BARTClassifier, order=range(y.max() + 1)), pc.predict_proba
    else:
        kind = BARTRegressor
    with warnings.catch_warnings(action="ignore"):  # The table has the R-hat.
        estimator, seconds = timed(kind(random_state=SEED, **options).fit, fitted.X, y)
        draws = predict(estimator.fit_, data=scored.X, new_groups="average").values
    return real_fits.result(fitted, scored, draws, seconds)


def _splits(options: Options) -> Iterator[tuple[str, list[Split]]]:
    def wanted(names: list[str]) -> list[str]:
        names = [name for name in names if name in (options.sets or names)]
        return names[: options.size(len(names), 1)]

    for name in wanted(list(real_sets.TWENTY)):
        yield name, [real_sets.SETS[name]().split()]
    paths = {path.stem: path for path in options.small.glob("*.csv")} if options.small else {}
    for name in wanted(sorted(paths)):
        frame = pd.read_csv(paths[name])
        table = real_sets.numbers(frame, frame.columns[-1])
        order = np.random.default_rng(0).permutation(len(frame))
        folds = [order[k::FOLDS] for k in range(FOLDS)][: options.splits]
        yield name, [(table.rows(np.setdiff1d(order, new)), table.rows(new)) for new in folds]


def _over_folds(method: Callable[[Table, Table], Result], splits: list[Split]) -> Result:
    """Only numbers have several folds, so the losses pool as root mean squares."""
    seconds, losses, rhats = np.array([method(*split)[:3] for split in splits]).T
    return Result(seconds.mean(), np.sqrt(np.mean(losses**2)), rhats.max())


def ranks(options: Options) -> None:
    """Mean rank by held-out loss."""
    default = BARTRegressor()
    settings = options.settings(default.chains, default.draws)
    methods = {
        OURS: partial(_ours, settings=settings),
        "catboost": real_fits.catboost,
        "boosting": real_fits.boosting,
        "stochtree": partial(real_fits.stochtree, settings=settings),
    }
    names = options.chosen(*methods)
    report.note(
        f"Ours and stochtree have {settings}. The real tables' splits and losses are those of "
        f"`benchmarks.real_data`. Those in --small have the RMSE over {options.splits or FOLDS} "
        f"of {FOLDS} folds. Each cell has the loss, the CPU seconds of a whole fit, and the worst "
        "R-hat of a held-out prediction."
    )
    report.header("set", *names)
    found = []
    for name, splits in _splits(options):
        found.append([_over_folds(methods[method], splits) for method in names])
        report.row(name, *map(_cell, found[-1]))
    seconds, losses = (pd.DataFrame(np.array(found)[..., k], columns=names) for k in (0, 1))
    mean_rank = losses.rank(axis=1).mean()
    report.row("mean rank", *mean_rank)
    report.row("median seconds", *seconds.median())
    if OURS in names and len(names) > 1:
        best = round(mean_rank.drop(OURS).min(), 4)
        report.targets(report.at_most("our mean rank", round(mean_rank[OURS], 4), best))


def _cell(result: Result) -> str:
    rhat = "" if np.isnan(result.worst_rhat) else f"; {result.worst_rhat:.2f}"
    return f"{result.loss:.5g}; {result.seconds:.1f} s{rhat}"


if __name__ == "__main__":
    main(__doc__, [ranks])
