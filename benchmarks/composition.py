"""A forest beside coefficients and random intercepts, which NUTS samples."""

import numpy as np
import pymc as pm

import pymc_cloglog as pc
from benchmarks import measures, problems, report
from benchmarks.command import Options, main
from benchmarks.samplers import Settings
from benchmarks.samplers.ours import ordinal_model, sample_model
from benchmarks.samplers.sampling import sample

COEFFICIENTS = np.array([0.5, -0.3])
GROUPS = 20
EFFECT = 0.5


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


def treatment(options: Options) -> None:
    """Coverage of a treatment effect over repeated data sets."""
    rows, repeats = 500, options.size(150, 2)
    settings = options.settings(chains=1, draws=400)
    report.note(
        f"{repeats} data sets of {rows} rows, {settings} each. The effect is {EFFECT}, and the "
        "chance of treatment rises from 0.25 to 0.75 with a covariate that also raises the risk."
    )
    report.header("data sets so far", "90% coverage", "mean estimate", "mean posterior sd")
    results = []
    for seed in range(repeats):
        draws = _effect_draws(rows, seed, settings)
        results.append([measures.coverage(draws, EFFECT, 0.9), draws.mean(), draws.std()])
        if len(results) % 10 == 0 or len(results) == repeats:
            report.row(len(results), *np.mean(results, axis=0))
    covered, margin = np.mean(results, axis=0)[0], 2 * np.sqrt(0.9 * 0.1 / repeats)
    bound = f"0.9 within two standard errors, {margin:.2f}"
    report.targets(report.Target("coverage", covered, bound, abs(covered - 0.9) <= margin))


def _effect_draws(rows: int, seed: int, settings: Settings) -> np.ndarray:
    rng = np.random.default_rng(seed)
    X = problems.covariates(rows, rng)
    treated = rng.binomial(1, 0.25 + 0.5 * X[:, 3]).astype(float)
    y = problems.ordinal_outcome(X, rng, EFFECT * treated).y
    with pm.Model():
        # Data containers leave the graph the same for every data set, so that it compiles once.
        forest = pc.LogGammaBART("r", pm.Data("X", X))
        eta = forest + pm.Normal("effect") * pm.Data("treated", treated)
        pc.Ordinal("y", eta, observed=pm.Data("outcome", y))
        return sample(settings, seed=seed).idata.posterior["effect"].values


if __name__ == "__main__":
    main(__doc__, [mixed, treatment])
