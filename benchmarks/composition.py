"""A forest beside coefficients and random intercepts, which NUTS samples."""

import numpy as np
import pymc as pm

import pymc_cloglog as pc
from benchmarks import measures, problems, report
from benchmarks.command import Options, main
from benchmarks.samplers.ours import ordinal_model, sample_model

COEFFICIENTS = np.array([0.5, -0.3])
GROUPS = 20


def mixed(options: Options) -> None:
    """The ordinal benchmark with two coefficients and 20 random intercepts."""
    rows, settings = options.size(2000, 300), options.settings()
    report.note(
        f"{rows:,} rows, {settings}. CPU time of tuning and kept draws, without compilation."
    )
    report.header("model", "ms per draw")
    problem = problems.ordinal(rows)
    plain = sample_model(ordinal_model(problem.X, problem.y, settings), settings)
    report.row("forest alone", 1e3 * plain.seconds / settings.total_draws)
    composed = sample_model(_mixed_model(rows), settings)
    report.row("composed", 1e3 * composed.seconds / settings.total_draws)
    rhats = {
        name: measures.worst_rhat(composed.idata.posterior[name].values)
        for name in ("coefficients", "intercepts", "spread")
    }
    report.targets(
        *(report.at_most(f"worst R-hat of {name}", rhat, 1.01) for name, rhat in rhats.items()),
        report.at_most("time per draw over the forest's", composed.seconds / plain.seconds, 3),
    )


def _mixed_model(rows: int) -> pm.Model:
    rng = np.random.default_rng(0)
    X, Z = problems.covariates(rows, rng), rng.normal(size=(rows, len(COEFFICIENTS)))
    group = rng.integers(GROUPS, size=rows)
    y = problems.ordinal_outcome(X, rng, Z @ COEFFICIENTS + rng.normal(0, 0.5, GROUPS)[group]).y
    with pm.Model() as model:
        coefficients = pm.Normal("coefficients", shape=len(COEFFICIENTS))
        intercepts = pm.Normal("intercepts", 0, pm.HalfNormal("spread", 0.5), shape=GROUPS)
        eta = pc.LogGammaBART("r", X) + Z @ coefficients + intercepts[group]
        pc.Ordinal("y", eta, observed=y)
    return model


if __name__ == "__main__":
    main(__doc__, [mixed])
