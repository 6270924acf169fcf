"""Convergence and held-out loss on real tables, beside stochtree and gradient boosting."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks import real_fits, real_sets, report
from benchmarks.command import WITH_STAGES, Options, main
from benchmarks.isolation import in_fresh_process
from benchmarks.real_fits import Result
from benchmarks.samplers import OURS

OTHER = "the other checkout"
STRONGEST = ("churn", "diamond cut", "job length", "credit", "spam")


def _fit_all(options: Options, name: str) -> dict[str, Result]:
    fitted, scored = real_sets.SETS[name]().split()
    settings, results = options.settings(store=False), {}

    def add(method: str, result: Result) -> None:
        results[method] = seconds, loss, rhat, ess, median, *size = result
        report.row(name, len(fitted.y), method, seconds, rhat, median, ess / seconds, loss, *size)

    checkouts = {OURS: None} | ({OTHER: options.against} if options.against else {})
    has_stages = fitted.outcome in ("ordinal", "survival")
    for variant in options.chosen(OURS, *[WITH_STAGES] * has_stages):
        staged = variant == WITH_STAGES
        for method, checkout in checkouts.items():
            job = fitted, scored, settings, staged, checkout
            result = in_fresh_process(real_fits.ours, *job) if checkout else real_fits.ours(*job)
            add(method + ", stages" * staged, result)
    if options.chosen("stochtree"):
        add("stochtree", real_fits.stochtree(fitted, scored, settings))
    if options.chosen("boosting"):
        add("boosting", real_fits.boosting(fitted, scored))
    return results


def _beside_the_other(sets: dict[str, dict[str, Result]]) -> Iterable[report.Target]:
    """Yield the targets that are ratios to the other checkout's figures."""
    ratios = {name: Result(*np.divide(fits[OURS], fits[OTHER])) for name, fits in sets.items()}
    losses = {name: ratio.loss for name, ratio in ratios.items()}
    yield report.at_most("mean loss over the other's", float(np.mean([*losses.values()])), 1)
    if "churn" in losses:
        yield report.at_most("churn's loss over the other's", losses.pop("churn"), 1.1)
    yield report.at_most("other losses over the other's", max(losses.values(), default=0), 1.03)
    if weak := [x.median_ess / x.seconds for k, x in ratios.items() if k not in real_sets.STRONG]:
        yield report.at_least("weak signals: median ESS per second, ratio", np.median(weak), 0.8)
        yield report.at_least("weak signals: least ESS per second, ratio", min(weak), 0.8)
    yield report.at_most("memory, ratio", max(x.tree_megabytes for x in ratios.values()), 2)
    slowest = max(x.seconds_to_predict for x in ratios.values())
    yield report.at_most("time to predict, ratio", slowest, 2.5)


def _targets(by_name: dict[str, dict[str, Result]]) -> Iterable[report.Target]:
    sets = list(by_name.values())
    if OURS not in sets[0]:
        return
    worst = [fits[OURS].worst_rhat for fits in sets]
    yield report.at_most("median R-hat", max(fits[OURS].median_rhat for fits in sets), 1.01)
    yield report.at_most("worst R-hat", max(worst), 1.25)
    yield report.at_most("tables with a worst R-hat over 1.1", sum(int(r > 1.1) for r in worst), 2)
    if OTHER in sets[0]:
        yield from _beside_the_other(by_name)
    for peer, wanted in {"stochtree": 1.0, "boosting": 0.5}.items():
        if {peer, OURS} <= sets[0].keys():
            wins = [fits[OURS].loss < fits[peer].loss for fits in sets]
            yield report.at_least(
                f"share with less loss than {peer}", sum(wins) / len(wins), wanted
            )


def real_data(options: Options) -> None:
    """Real tables."""
    report.note(
        f"{options.settings()}, on {real_sets.FITTED_SHARE:.0%} of the rows. R-hat and ESS are of "
        f"every prediction for up to {real_sets.MOST_SCORED:,} other rows. The loss there is the "
        "log loss of the class, or of the fifth of the event times in which a row died; for "
        "counts and numbers it is the RMSE. Seconds are CPU time, without compiling."
    )
    convergence = "worst R-hat", "median", "median ESS per second"
    report.header("set", "rows", "method", "seconds", *convergence, "loss", "MB", "to predict")
    names = options.sets or list(real_sets.TWENTY)[: options.size(len(real_sets.TWENTY), 1)]
    report.targets(*_targets({name: _fit_all(options, name) for name in names}))


def dominant_class(options: Options) -> None:
    """Ordered classes, of which the first holds over nine rows in ten."""
    names = list(real_sets.DOMINANT)[: options.size(len(real_sets.DOMINANT), 1)]
    real_data(replace(options, sets=names))


def seeds(options: Options) -> None:
    """Job length under cloglog, whose loss hangs on a few tiny probabilities."""
    settings, split = options.settings(store=False), real_sets.SETS["job length"]().split()
    report.header("seed", "seconds", "loss", "worst R-hat", "median ESS", "median R-hat")
    losses = []
    for seed in range(2, options.size(5, 3)):
        result = real_fits.ours(*split, replace(settings, seed=seed), False, None)
        report.row(seed, *result[:5])
        losses.append(result.loss)
    report.targets(report.at_most("loss", max(losses), 0.55))


def remedies(options: Options) -> None:
    """Other forests and links, where the default does not converge."""
    settings, targets = options.settings(chains=2, draws=300, store=False), []
    report.note(f"{settings}. The normal forest is given `sigma=3`.")
    report.header("set", "model", "seconds", "loss", "worst R-hat", "median ESS", "median R-hat")
    for name in options.sets or STRONGEST[: options.size(len(STRONGEST), 1)]:
        split = real_sets.SETS[name]().split()
        changes: dict[str, dict[str, Any]] = {
            "default": {},
            "logit": {"link": "logit"},
            "normal forest, logit": {"link": "logit", "normal_leaves": True},
        }
        found = {}
        for model in changes:
            found[model] = real_fits.ours(*split, replace(settings, **changes[model]), False, None)
            report.row(name, model, *found[model][:5])
        old, new = found["default"], found["logit"]
        targets.append(report.at_most(f"{name}, logit's time", new.seconds / old.seconds, 1.5))
        targets.append(
            report.at_most(f"{name}, its R-hat", new.median_rhat, round(old.median_rhat, 4))
        )
    report.targets(*targets)


def reruns(options: Options) -> None:
    """How far predictions move in another run, beside what the warning says."""
    import pymc_cloglog as pc
    from benchmarks.samplers.ours import normal_model, ordinal_model
    from benchmarks.samplers.sampling import sample
    from pymc_cloglog.diagnostics.figures import rerun_distance

    settings = options.settings(draws=100, store=False)
    report.note(f"Two runs of {settings}. Means, or the first class's probability, at 100 rows.")
    report.header(
        "set", "typical row, said", "found", "worst, said", "found", "all, found over said"
    )
    for name in options.sets or ("concrete", "credit", "diamond cut")[: options.size(3, 1)]:
        table = real_sets.SETS[name]().split()[0]
        is_number = table.outcome == "number"
        predict = pc.predict_mean if is_number else lambda *args: pc.predict_proba(*args)[..., 0]
        with (normal_model if is_number else ordinal_model)(table.X, table.y, settings):
            runs = [predict(sample(settings, seed=k).idata, table.X[:100]) for k in (1, 2)]
        said, found = (
            rerun_distance(runs[0]),
            abs((runs[0] - runs[1]).mean(["chain", "draw"])).values,
        )
        whole = np.sqrt(np.mean(found**2) / np.mean(said**2))
        report.row(name, np.median(said), np.median(found), said.max(), found.max(), whole)


if __name__ == "__main__":
    main(__doc__, [real_data, dominant_class, seeds, remedies, reruns])
