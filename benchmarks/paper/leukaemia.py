"""Partial effects on the leukaemia data. `benchmarks.survival` has the held-out deviance."""

from itertools import pairwise

import numpy as np

import pymc_cloglog as pc
from benchmarks import datasets, report
from benchmarks.command import Options, main
from benchmarks.paper import summaries
from benchmarks.samplers.ours import sample_model, survival_model
from benchmarks.survival import BINS

PERCENTILES = [5, 35, 65, 95]


def effects(options: Options) -> None:
    """Additive effects on the log hazard, under proportional hazards."""
    data, settings = datasets.leukaemia(), options.settings()
    model = survival_model("proportional", data, BINS, settings)
    idata = sample_model(model, settings).idata
    summary = pc.project(idata, model=model)
    pc.plot_partial_effects(summary.effects).savefig("paper-leukaemia.png", dpi=80)
    report.note(f"{BINS} bins, {settings}. Steps join the percentiles {PERCENTILES} of a column.")
    report.header("column", "from", "to", "change in log hazard (95% interval)")
    for column in ("age", "wbc", "tpi"):
        points = np.percentile(data.X[column], PERCENTILES)
        changes = summary.effects[column].interp(at=points).diff("at")
        for step, ends in enumerate(pairwise(points)):
            report.row(column, *ends, summaries.interval(changes.isel(at=step)))
    summaries.additive_fit(summary.r_squared, summary.importance)


if __name__ == "__main__":
    main(__doc__, [effects])
