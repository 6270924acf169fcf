"""The models that `benchmarks.answers` fits, and the calls that it times on them."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

import pymc_cloglog as pc
from benchmarks import problems
from pymc_cloglog import estimators

# The public names that build, sample or refit a model, and so are no answer from a fit.
NOT_ANSWERS = {
    *("BARTGibbs", "TruncatedExponentialGibbs", "LogGammaBART", "NormalBART", "Binary", "Ordinal"),
    *("DensityRegression", "DiscreteSurvival", "LogGamma", "Numeric", "NumericRegression"),
    *("PiecewiseExponential", "StickBreakingMixture", "loggamma_mixture", "stick_breaking_weights"),
    *("show_progress", "time_bins", "extend", "kfold", "effect_by_rank", "sampling_wrapper"),
    *("fit", "build_model", "get_params", "set_params", "get_metadata_routing"),
    *("set_fit_request", "set_score_request"),
}
ESTIMATORS = {
    "regressor": estimators.BARTRegressor,
    "classifier": estimators.BARTClassifier,
    "survival estimator": estimators.BARTSurvival,
}
# A result of more numbers than this is asked for with mean=True, as it would fill the memory.
_MOST_NUMBERS = 10**8
_TIMES, _PERIODS = [0.3, 0.6, 1.2], [1, 3, 6]
_TIMED = ("survival", "staged", "periods", "weibull")
_WITH_CLASSES = ("binary", "ordinal", "softmax")
_WITH_NUMBERS = ("normal", "counts", "number", "density")
FAMILIES = (*_WITH_CLASSES, *_WITH_NUMBERS, *_TIMED, "causes")

Call = Callable[[], Any]


class Data(NamedTuple):
    """Simulated rows, with an outcome of each kind. Each vector has shape (rows,)."""

    X: pd.DataFrame
    risk: np.ndarray  # the true predictor
    noise: np.ndarray  # standard normal
    time: np.ndarray
    event: np.ndarray

    def outcome(self, family: str) -> np.ndarray:
        latent = self.risk + 0.7 * self.noise
        if family in (*_WITH_CLASSES, "classifier"):
            return np.digitize(latent, [0] if family == "binary" else [-0.8, 0, 0.8])
        if family == "survival estimator":
            return np.rec.fromarrays([self.event, self.time])
        if family in (*_TIMED, "causes"):
            return np.ceil(4 * self.time).astype(int) if family == "periods" else self.time
        skewed = np.exp(latent / 2)
        return {"normal": latent, "counts": np.floor(3 * skewed)}.get(family, skewed)

    @property
    def causes(self) -> dict[str, np.ndarray]:
        return {"y": self.event & (self.noise > 0), "rival": self.event & (self.noise <= 0)}


def simulate(rows: int) -> Data:
    """Draw eight numbers, a treatment and a category, with a predictor of Friedman's form."""
    rng = np.random.default_rng(rows)
    X = pd.DataFrame(rng.random((rows, 8))).add_prefix("x")
    X["treated"], X["ward"] = rng.integers(2, size=rows), pd.Categorical(rng.integers(6, size=rows))
    risk = problems.log_risk(X.to_numpy(float)) + 0.4 * X["treated"].to_numpy() - 0.2
    time, end = (rng.exponential(size=rows) / np.exp(risk)) ** (1 / 1.5), rng.uniform(0, 3, rows)
    return Data(X, risk, rng.normal(size=rows), np.minimum(time, end), time <= end)


def build(family: str, data: Data) -> pm.Model:
    """Return a family's default model. Its outcome is "y"."""
    X, y, event = data.X, data.outcome(family), data.event
    # The forests' values are left out of the trace, where they would take most of the memory.
    hazards, normal = (partial(f, store=False) for f in (pc.LogGammaBART, pc.NormalBART))
    with pm.Model() as model:
        match family:
            case "binary" | "ordinal":
                likelihood = pc.Binary if family == "binary" else pc.Ordinal
                likelihood("y", hazards("f", X), observed=y)
            case "softmax":
                pm.Categorical("y", logit_p=normal("f", X, sigma=1.0, outputs=4), observed=y)
            case "normal":
                f = normal("f", X, mu=y.mean(), sigma=y.std())
                pm.Normal("y", f, pm.HalfNormal("noise", y.std()), observed=y)
            case "counts":
                pm.Poisson("y", y.mean() * pm.math.exp(hazards("f", X)), observed=y)
            case "number":
                pc.NumericRegression("y", X, observed=y)
            case "density":
                pc.DensityRegression("y", X, observed=y)
            case "survival" | "staged":
                stages = len(pc.time_bins(y, event)) if family == "staged" else None
                f = hazards("f", X, stages=stages)
                pc.PiecewiseExponential("y", f, event=event, observed=y)
            case "periods":
                pc.DiscreteSurvival("y", hazards("f", X), event=event, observed=y)
            case "weibull":
                law = pm.Weibull.dist(1.5, pm.math.exp(normal("f", X, mu=0.0, sigma=1.0)))
                pm.Censored("y", law, lower=None, upper=np.where(event, np.inf, y), observed=y)
            case "causes":
                for name, ended in data.causes.items():
                    pc.PiecewiseExponential(name, hazards(f"f_{name}", X), event=ended, observed=y)
    return model


def calls(
    family: str, data: Data, idata: Any, model: pm.Model, n_draws: int
) -> Iterator[tuple[str, Call]]:
    """Yield each call that serves a family, at the training rows. ``idata`` may be a `Fit`."""
    X, y = data.X, data.outcome(family)
    is_trace = not isinstance(idata, pc.Fit)
    points = {"periods": _PERIODS, "counts": _PERIODS}.get(family, _TIMES)
    forest = {"number": "y_location", "density": "y_location", "causes": "f_y"}.get(family, "f")
    of_forest = {"var_name": forest}

    def call(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[str, Call]:
        return function.__name__, partial(function, idata, *arguments, model=model, **options)

    def by_row(function: Any, *arguments: Any, width: int = 4, **options: Any) -> tuple[str, Call]:
        is_large = n_draws * len(X) * width > _MOST_NUMBERS
        return call(function, *arguments, mean=is_large, **options)

    def plot(function: Callable[..., Any], shown: tuple[str, Call]) -> tuple[str, Call]:
        return function.__name__, partial(function, shown[1]())

    stages = 40 if family == "staged" else 4 if family == "softmax" else 1
    yield by_row(pc.predict, forest, width=stages)
    if family in _WITH_CLASSES:
        yield by_row(pc.predict_proba)
        yield plot(pc.plot_proba, call(pc.predict_proba, X[:3]))
    elif family == "causes":
        yield by_row(pc.predict_cumulative_incidence, points, width=6)
        yield by_row(pc.predict_survival, points, var_name=list(data.causes))
    else:
        yield by_row(pc.predict_density, points)
        yield by_row(pc.predict_cdf, points)
        yield by_row(pc.predict_quantiles, 0.5)
        yield call(pc.predict_interval)
    if family not in ("periods", "causes"):
        yield by_row(pc.predict_mean)
    if family in _WITH_NUMBERS:
        yield plot(pc.plot_density, call(pc.predict_density, np.arange(50) / 5, X[:3]))
    if family in _TIMED:
        yield by_row(pc.predict_survival, points)
        yield by_row(pc.predict_hazard, points)
        yield by_row(pc.predict_rmst, points[-1])
        spell = np.arange(len(X))
        yield by_row(pc.predict_survival_path, points, start=spell % 2, subject=spell // 2)
        yield plot(pc.plot_survival, call(pc.predict_survival, points, X[:3]))
        yield plot(pc.plot_hazard, call(pc.predict_hazard, points, X[:3]))

    yield call(pc.average, var_name="y")
    yield (effect := call(pc.effect, {"treated": 1}, {"treated": 0}, var_name="y"))
    events = {"event": data.causes if family == "causes" else data.event}
    events = events if family in (*_TIMED, "causes") else {}
    yield call(pc.score, y, var_name="y", **events)
    yield call(pc.partial_dependence, **of_forest)
    yield by_row(pc.explain, width=X.shape[1] * stages, **of_forest)
    for function in (pc.importance, pc.interactions, pc.variable_inclusion, pc.project):
        yield call(function, **of_forest)
    if family == "staged":
        yield call(pc.nonproportionality)
    yield call(pc.diagnose)
    if family == "binary":  # These plots cost the same whatever the family.
        yield plot(pc.plot_effect, effect)
        yield plot(pc.plot_calibration, call(pc.score, y))
        yield plot(pc.plot_importance, call(pc.importance))
        yield plot(pc.plot_explanation, call(pc.explain, X[:1000]))
        yield plot(pc.plot_partial_effects, call(pc.partial_dependence))

    if is_trace:
        yield call(pc.Fit)
        yield "set_data", partial(pc.set_data, X, model=model)
        if n_draws * len(X) <= 3 * _MOST_NUMBERS:
            yield call(pm.sample_posterior_predictive, progressbar=False)
        return
    yield "inputs", lambda: idata.inputs
    with tempfile.TemporaryDirectory() as folder:
        yield "save", partial(idata.save, Path(folder, "a.fit"))
        yield "load", partial(pc.load, Path(folder, "a.fit"))


def methods(family: str, data: Data, estimator: Any) -> Iterator[tuple[str, Call]]:
    """Yield each answer of a fitted estimator, at the training rows."""
    extra = {"score": (data.outcome(family),), "predict_quantiles": (0.5,)}
    for name in sorted(public_names(type(estimator)) - NOT_ANSWERS):
        yield name, partial(getattr(estimator, name), data.X, *extra.get(name, ()))


def public_names(kind: type) -> set[str]:
    return {name for name in dir(kind) if not name.startswith("_")}
