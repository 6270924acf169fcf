"""Measure how well confounded treatment effects are recovered, and time partial dependence."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph import Variable
from scipy import stats

import pymc_cloglog as pc
from benchmarks import measures, problems, report
from benchmarks.command import Options, main
from benchmarks.samplers import Settings, timed
from benchmarks.samplers.ours import ordinal_model, sample_model

ROWS = 500
EFFECT = 0.5
_INTERPRETED = {"mode": "FAST_COMPILE"}


class Trial(NamedTuple):
    """One data set. `effects` holds each row's true effect."""

    X: np.ndarray
    treated: np.ndarray
    y: np.ndarray
    effects: np.ndarray


# A method takes a data set, its propensity scores and a seed. It returns the effects by chain, draw
# and row, with one row for all if the effect is constant.
type Method = Callable[[Trial, np.ndarray, int], np.ndarray]


class Refit:
    """Samples one model on many data sets, with steps that are compiled once."""

    def __init__(self, model: pm.Model, settings: Settings) -> None:
        self.model, self._settings = model, settings
        gibbs = pc.BARTGibbs(model=model)
        rest = [variable for variable in model.value_vars if variable not in gibbs.vars]
        self._steps = [gibbs, *([pm.NUTS(rest, model=model)] if rest else [])]

    def __call__(self, seed: int, **data: np.ndarray) -> xr.DataTree:
        pm.set_data(data, model=self.model)
        return pm.sample(
            self._settings.draws,
            tune=self._settings.draws // 2,
            chains=self._settings.chains,
            cores=1,
            step=self._steps,
            random_seed=seed,
            quiet=True,
            compute_convergence_checks=False,
            compile_kwargs=_INTERPRETED,
            model=self.model,
        )


def _data(name: str, *columns: int) -> Variable:
    """Return a ``pm.Data`` of random numbers, which `Refit` replaces with each data set."""
    return pm.Data(name, np.random.default_rng(0).random((ROWS, *columns)))


def _propensity_model() -> Callable[[Trial, int], np.ndarray]:
    """Return a function that estimates each row's chance of treatment.

    Only the posterior mean is used, so a few draws are enough.
    """
    with pm.Model() as model:
        r = pc.LogGammaBART("r", _data("X", 10), store=False)
        pc.Binary("z", r, observed=pm.Data("treated", np.arange(ROWS) % 2.0))
    refit = Refit(model, Settings(chains=1, draws=60))

    def estimate(trial: Trial, seed: int) -> np.ndarray:
        idata = refit(seed, X=trial.X, treated=trial.treated)
        return pc.predict_proba(idata, mean=True, model=model).values[:, 1]

    return estimate


def run(
    simulate: Callable[[int], Trial], methods: dict[str, Method], seeds: Iterable[int]
) -> Iterable[dict[str, object]]:
    """Yield a record for each data set and method. All methods get the same propensity scores."""
    propensity = _propensity_model()
    for seed in seeds:
        trial = simulate(seed)
        score, truth = propensity(trial, seed), trial.effects.mean()
        for name, method in methods.items():
            effects = method(trial, score, seed)
            average = effects.mean(axis=2)
            yield {
                "method": name,
                "seed": seed,
                "90%": measures.coverage(average, truth, 0.9),
                "95%": measures.coverage(average, truth, 0.95),
                "error": average.mean() - truth,
                "sd": average.std(),
                "ESS": measures.median_ess(average),
                "RMSE": measures.rmse(trial.effects, effects.mean(axis=(0, 1))),
                "rows covered": measures.coverage(effects, trial.effects, 0.95),
            }


def summarise(records: Iterable[dict[str, object]]) -> pd.DataFrame:
    """Print a line for each method, and return the means."""
    results = pd.DataFrame(records).groupby("method", sort=False)
    of_average = "90% cover", "95% cover", "bias", "its error", "sd of errors", "posterior sd"
    report.header("method", *of_average, "median ESS", "rows' RMSE", "its error", "rows covered")
    for name, group in results:
        covered, error = [int(group[level].sum()) for level in ("90%", "95%")], group["error"]
        errors = error.mean(), error.sem(), error.std(), group["sd"].mean()
        rows = group["RMSE"].mean(), group["RMSE"].sem(), group["rows covered"].mean()
        report.row(str(name), *covered, *errors, int(group["ESS"].median()), *rows)
    return results.mean()


def constant(options: Options) -> None:
    """Coverage of a constant effect on an ordinal outcome."""
    repeats, settings = options.size(150, 2), options.settings(chains=1, draws=300)
    report.note(
        f"{repeats} data sets of {ROWS} rows, {settings.draws} draws each. The effect is {EFFECT}, "
        "and the chance of treatment rises from 0.25 to 0.75 with a covariate that raises the risk."
    )
    means = summarise(run(constant_trial, constant_methods(settings), range(repeats)))
    covered = means.loc["score, centred", "95%"]
    report.targets(report.Target("95% coverage", covered, "0.92 to 0.98", 0.92 <= covered <= 0.98))


def constant_trial(seed: int) -> Trial:
    """Simulate the ordinal benchmark, with a confounded treatment of constant effect."""
    rng = np.random.default_rng(seed)
    X = problems.covariates(ROWS, rng)
    treated = rng.binomial(1, 0.25 + 0.5 * X[:, 3]).astype(float)
    y = problems.ordinal_outcome(X, rng, EFFECT * treated).y
    return Trial(X, treated, y, np.full(ROWS, EFFECT))


def constant_methods(settings: Settings) -> dict[str, Method]:
    """Return the plain model, the adjusted model, and a regression that knows the true risk.

    The adjusted model has the propensity score as a column, and subtracts it from the treatment.
    """
    refits = {columns: Refit(_constant_model(columns), settings) for columns in (10, 11)}

    def ours(trial: Trial, score: np.ndarray, seed: int, adjust: bool) -> np.ndarray:
        X = np.column_stack([trial.X, score]) if adjust else trial.X
        treated = trial.treated - score if adjust else trial.treated
        data = {"X": X, "treated": treated, "outcome": trial.y}
        return refits[X.shape[1]](seed, **data).posterior["effect"].values[..., None]

    return {
        "true risk known": _knowing_the_risk,
        "plain": partial(ours, adjust=False),
        "score, centred": partial(ours, adjust=True),
    }


def _constant_model(columns: int) -> pm.Model:
    with pm.Model() as model:
        forest = pc.LogGammaBART("r", _data("X", columns), store=False)
        eta = forest + pm.Normal("effect") * _data("treated")
        pc.Ordinal("y", eta, observed=pm.Data("outcome", np.arange(ROWS) % 4))
    return model


def _knowing_the_risk(trial: Trial, score: np.ndarray, seed: int) -> np.ndarray:
    """Estimate the effect by maximum likelihood, with the true risk as an offset.

    Its coverage shows how far these particular data sets stray from 95% by luck alone.
    """
    import statsmodels.api as sm

    row, stage = np.nonzero(trial.y[:, None] >= np.arange(3))
    design = np.column_stack([trial.treated[row], np.eye(3)[stage]])
    family = sm.families.Binomial(sm.families.links.CLogLog())
    risk = problems.log_risk(trial.X)[row]
    fit = sm.GLM(trial.y[row] == stage, design, family, offset=risk).fit()
    return np.random.default_rng(seed).normal(fit.params[0], fit.bse[0], (1, 4000, 1))


def varying(options: Options) -> None:
    """An effect that varies, under strong confounding, beside stochtree's causal forest."""
    repeats, settings = options.size(100, 2), options.settings(chains=1, draws=200)
    report.note(f"{repeats} data sets of {ROWS} rows, {settings.draws} draws each.")
    methods = varying_methods(settings)
    if options.chosen("stochtree"):
        methods["stochtree"] = partial(causal_forest, settings=settings)
    means = summarise(run(varying_trial, methods, range(repeats)))
    ours = means.loc["score"]
    targets = [report.at_least("95% coverage", ours["95%"], 0.9)]
    if "stochtree" in methods:
        targets.append(report.at_most("rows' RMSE", ours["RMSE"], means.loc["stochtree", "RMSE"]))
    report.targets(*targets)


def varying_trial(seed: int) -> Trial:
    """Simulate a treatment that goes mostly to those whose outcome would be high anyway."""
    rng = np.random.default_rng(seed)
    X = problems.covariates(ROWS, rng)
    risk, effects = problems.log_risk(X), X[:, 3] + (X[:, 5] > 0.5)
    treated = rng.binomial(1, 0.1 + 0.8 * stats.norm.cdf(1.5 * risk)).astype(float)
    return Trial(X, treated, rng.normal(2 * risk + effects * treated), effects)


def varying_methods(settings: Settings) -> dict[str, Method]:
    """Return a causal forest, without and with the propensity score as a column of ``base``."""
    refits = {columns: Refit(_varying_model(columns), settings) for columns in (10, 11)}

    def ours(trial: Trial, score: np.ndarray, seed: int, adjust: bool) -> np.ndarray:
        X, unit = np.column_stack([trial.X, score]) if adjust else trial.X, trial.y.std()
        data = {"X": X, "moderators": trial.X, "treated": trial.treated}
        refit = refits[X.shape[1]]
        idata = refit(seed, **data, outcome=(trial.y - trial.y.mean()) / unit)
        arms = {"treated": 1}, {"treated": 0}
        return unit * pc.effect(idata, *arms, individual=True, model=refit.model).values

    return {"plain": partial(ours, adjust=False), "score": partial(ours, adjust=True)}


def _varying_model(columns: int) -> pm.Model:
    """Build the causal forest, for an outcome in units of its standard deviation."""
    with pm.Model() as model:
        base = pc.NormalBART("base", _data("X", columns), sigma=1.0, store=False)
        gain = pc.NormalBART("gain", _data("moderators", 10), m=50, sigma=0.3, store=False)
        mean = base + (pm.Normal("b") + gain) * _data("treated")
        precision = pm.Gamma("precision", 3 / 2, stats.chi2.ppf(0.1, 3) / 2)
        pm.Normal("y", mean, tau=precision, observed=_data("outcome"))
    return model


def causal_forest(trial: Trial, score: np.ndarray, seed: int, settings: Settings) -> np.ndarray:
    """Fit stochtree's BCF at its default priors. After its greedy start, a draw is one sweep."""
    from stochtree import BCFModel

    model = BCFModel()
    lengths = {"num_burnin": settings.draws // 2, "num_mcmc": settings.draws}
    options = {"random_seed": seed, "num_threads": 1}
    model.sample(trial.X, trial.treated, trial.y, score, general_params=options, **lengths)
    return model.predict(trial.X, trial.treated, score, terms="cate").T[None]


def dependence(options: Options) -> None:
    """Partial dependence on the outcome's scale, beside a prediction for each value."""
    rows, settings = options.size(2000, 300), options.settings(chains=1, draws=200)
    report.note(f"The ordinal problem: {rows:,} rows, {settings}, 30 values of each of 10 columns.")
    problem = problems.ordinal(rows)
    model = ordinal_model(problem.X, problem.y, settings)
    idata = sample_model(model, settings).idata
    curves = partial(pc.partial_dependence, predict=pc.predict_proba, model=model)
    curves(idata.isel(draw=[0]), "x0")  # This compiles the kernels before the timing.
    found, seconds = timed(curves, idata)
    values, at = found["x0"], found["x0"]["at"].values
    plain, slow = timed(lambda: [pc.average(idata, {"x0": x}, model=model) for x in at])
    difference = abs(values.values - np.stack(plain, axis=2)).max()
    report.header("seconds for each column", "by `average`", "largest difference")
    report.row(seconds / len(found), slow, difference)


if __name__ == "__main__":
    main(__doc__, [constant, varying, dependence])
