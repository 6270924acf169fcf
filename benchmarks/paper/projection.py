"""The additive summary of the depression forest, and what summarising costs."""

from functools import partial

import pymc_cloglog as pc
from benchmarks import report
from benchmarks.command import Options, main
from benchmarks.paper import depression, summaries
from benchmarks.samplers import timed
from benchmarks.samplers.ours import sample_model


def projection(options: Options) -> None:
    """Posterior projection of the depression forest."""
    X, y = depression.read(options)
    model, settings = depression.forest_model(X, y), options.settings()
    report.note(
        f"{len(y):,} rows, {settings}. The fit's CPU time is of tuning and kept draws alone; "
        "the summaries' includes any compilation."
    )
    fit = sample_model(model, settings)
    summary, projecting = timed(partial(pc.project, fit.idata, model=model))
    _, depending = timed(partial(pc.partial_dependence, fit.idata, model=model))
    summaries.additive_fit(summary.r_squared, summary.importance)
    pc.plot_partial_effects(summary.effects).savefig("paper-depression.png", dpi=80)
    report.header("call", "CPU seconds")
    report.row("`pm.sample`", fit.seconds)
    report.row("`pc.project`, with importance", projecting)
    report.row("`pc.partial_dependence`, all columns", depending)
    report.targets(
        report.at_most("projection's time over the fit's", projecting / fit.seconds, 1),
        report.at_most("partial dependence's time over the fit's", depending / fit.seconds, 1),
    )
    report.note(str(pc.diagnose(fit.idata, model=model)))


if __name__ == "__main__":
    main(__doc__, [projection])
