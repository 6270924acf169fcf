"""Ordinary choices that cost more than their neighbours do."""

import numpy as np
import pandas as pd

from benchmarks import problems, report
from benchmarks.command import Options, main
from benchmarks.samplers.ours import ordinal_model, sample_model


def levels(options: Options) -> None:
    """A text column of many levels."""
    rows, rng = options.size(10_000, 500), np.random.default_rng(0)
    settings, targets = options.settings(chains=1, draws=40, sweeps=10, store=False), []
    report.note(
        f"The ordinal problem on {rows:,} rows, and a column whose levels have effects of "
        f"deviation 0.5. {settings}, of ten sweeps. The least of three times."
    )
    report.header("levels", "ms a draw, as integers", "as text", "MB of 4,000 draws")
    for n in (31, 32, 255, 1000, 10_000)[: options.size(5, 2)]:
        X, codes = problems.covariates(rows, rng), rng.permutation(rows) % n
        y = problems.ordinal_outcome(X, rng, rng.normal(0, 0.5, n)[codes]).y
        tables = [
            pd.DataFrame(X).add_prefix("x").assign(shop=x) for x in (codes, pd.Categorical(codes))
        ]
        models = [ordinal_model(table, y, settings) for table in tables]
        runs = [[sample_model(model, settings) for model in models] for _ in range(3)]
        times = np.min([[run.seconds for run in pair] for pair in runs], axis=0)
        size = runs[0][1].idata.posterior["r_trees"].nbytes / settings.draws * 4000 / 1e6
        report.row(n, *(1000 * times / settings.total_draws), size)
        targets.append(report.at_most(f"{n:,} levels", times[1] / times[0], 1.5 if n < 256 else 4))
    report.targets(*targets)


if __name__ == "__main__":
    main(__doc__, [levels])
