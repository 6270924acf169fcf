"""Convergence and held-out loss on real tables, beside stochtree and gradient boosting."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks import real_fits, real_sets, report
from benchmarks.command import WITH_STAGES, Options, main
from benchmarks.isolation import in_fresh_process
from benchmarks.real_fits import Result
from benchmarks.samplers import OURS, SEED, timed

OTHER = "the other checkout"
STRONGEST = ("churn", "diamond cut", "job length", "credit", "spam")


def _fit_all(options: Options, name: str) -> dict[str, Result]:
    fitted, scored = real_sets.SETS[name]().split()
    settings, results = options.settings(store=False), {}

    def add(method: str, result: Result) -> None:
        results[method] = seconds, loss, rhat, ess, median = result
        report.row(name, len(fitted.y), method, seconds, rhat, median, ess / seconds, loss)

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


def _targets(sets: list[dict[str, Result]]) -> Iterable[report.Target]:
    ours = [(fits, key) for fits in sets for key in fits if key.startswith(OURS)]
    rhats = [fits[key].worst_rhat for fits, key in ours]
    if not rhats:
        return
    yield report.at_most("median R-hat", max(fits[key].median_rhat for fits, key in ours), 1.01)
    yield report.at_most("worst R-hat", max(rhats), 1.2)
    yield report.at_least("share at most 1.01", sum(r <= 1.01 for r in rhats) / len(rhats), 2 / 3)
    if any(key.startswith(OTHER) for key in sets[0]):
        pairs = [(fits[key], fits[key.replace(OURS, OTHER)]) for fits, key in ours]
        yield report.at_most(
            "time over the other's", max(a.seconds / b.seconds for a, b in pairs), 2
        )
        yield report.at_most("loss over the other's", max(a.loss / b.loss for a, b in pairs), 1.01)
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
    report.header(
        "set", "rows", "method", "seconds", "worst R-hat", "median", "median ESS per second", "loss"
    )
    names = options.sets or list(real_sets.SETS)[: options.size(len(real_sets.SETS), 1)]
    report.targets(*_targets([_fit_all(options, name) for name in names]))


def more_trees(options: Options) -> None:
    """The default forest, and the one that `grow_forest` chooses."""
    import pymc_cloglog as pc

    settings, sets = options.settings(store=False), real_sets.SETS | real_sets.STRONG
    report.note(f"{settings}. The trials' seconds are CPU time, with their set-up.")
    report.header("set", "forest", "seconds", "loss", "worst R-hat", "median ESS", "median R-hat")
    pairs = []
    for name in options.sets or list(sets)[: options.size(len(sets), 1)]:
        split = sets[name]().split()
        model = real_fits.our_model(split[0], settings)
        grown, seconds = timed(partial(pc.grow_forest, model=model, random_seed=SEED, cores=1))
        report.row(name, "trials: kept" if grown is model else "trials", seconds, *[np.nan] * 4)
        if grown is not model:
            pairs.append([real_fits.of_model(each, *split, settings) for each in (model, grown)])
            for forest, result in zip(("default", "grown"), pairs[-1], strict=True):
                report.row(name, forest, *result)
    if pairs:
        report.targets(
            report.at_most("time, grown", max(b.seconds / a.seconds for a, b in pairs), 2),
            report.at_most("loss, grown", max(b.loss / a.loss for a, b in pairs), 1.01),
            report.at_most("worst R-hat, grown", max(b.worst_rhat for _, b in pairs), 1.2),
        )


def remedies(options: Options) -> None:
    """Other forests and links, where the default does not converge."""
    settings, targets = options.settings(chains=2, draws=300, store=False), []
    report.note(f"{settings}. The normal forest has `sigma=3`.")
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
            report.row(name, model, *found[model])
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
    main(__doc__, [real_data, more_trees, remedies, reruns])
