"""Compare each conjugate route through latent variables with the general path, on one model."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

import pymc_cloglog as pc
from benchmarks import measures, problems, report
from benchmarks.command import Options, main
from benchmarks.samplers import Settings
from benchmarks.samplers.ours import sample_model

SIGNALS = {"weak": 1.0, "strong": 12.0}  # the standard deviation of the true log odds
FORESTS = {
    "normal": pc.NormalBART,
    "smooth": partial(pc.NormalBART, smooth=True),
    "log-gamma": pc.LogGammaBART,
}
type Forest = Callable[[str], Any]


def _classes(truth: np.ndarray, shares: list[float], rng: np.random.Generator) -> np.ndarray:
    """Simulate ordered classes. ``shares`` holds the share of the rows below each cutpoint."""
    latent = truth + rng.logistic(size=len(truth))
    return np.digitize(latent, np.quantile(latent, shares))


def _binary(share: float, forest: Forest, truth: np.ndarray, rng: Any) -> Any:
    eta = pm.Normal("intercept", 0, 3) + forest("f")
    pc.Binary("y", eta, 0.0, link="logit", observed=_classes(truth, [1 - share], rng))
    return eta


def _ordinal(forest: Forest, truth: np.ndarray, rng: Any) -> Any:
    f = forest("f")
    pc.Ordinal("y", f, link="logit", observed=_classes(truth, [0.25, 0.5, 0.75], rng))
    return f - pm.modelcontext(None)["y_cutpoints"][1]


def _sequential(forest: Forest, truth: np.ndarray, rng: Any) -> Any:
    logits = pt.stack([forest(f"f{k}") for k in range(2)], axis=1)
    y = _classes(truth, [0.3, 0.7], rng)
    pc.Ordinal("y", pt.log(pt.softplus(-logits)), np.zeros(2), observed=y)
    return logits[:, 1]


def _periods(forest: Forest, truth: np.ndarray, rng: Any) -> Any:
    period = rng.geometric(special.expit(truth.clip(-9, 9) - 2))
    f, seen = forest("f"), period <= 8
    pc.DiscreteSurvival("y", f, link="logit", event=seen, observed=period.clip(max=8))
    return f - f.mean()


def _softmax(forest: Forest, truth: np.ndarray, rng: Any) -> Any:
    logits = pt.stack([forest(f"f{k}") for k in range(3)], axis=1)
    pm.Categorical("y", logit_p=logits, observed=_classes(truth, [1 / 3, 2 / 3], rng))
    return logits[:, 2] - logits[:, 1]


def _student(forest: Forest, truth: np.ndarray, rng: Any) -> Any:
    f, y = forest("f"), truth + rng.standard_t(3, len(truth))
    pm.StudentT("y", pm.Gamma("nu", 2, 0.1), mu=f, sigma=pm.HalfNormal("noise", 3), observed=y)
    return f


class Route(NamedTuple):
    # It simulates outcomes, adds their likelihood to the model, and returns the predictor whose
    # effective sample size is measured.
    likelihood: Callable[..., Any]
    leaves: str  # a key of `FORESTS`


ROUTES = {
    "binary logit": Route(partial(_binary, 0.5), "normal"),
    "rare logit": Route(partial(_binary, 0.03), "normal"),
    "smooth logit": Route(partial(_binary, 0.5), "smooth"),
    "rare successes": Route(partial(_binary, 0.03), "log-gamma"),
    "rare failures": Route(partial(_binary, 0.97), "log-gamma"),
    "ordinal logit": Route(_ordinal, "normal"),
    "sequential logit": Route(_sequential, "smooth"),
    "logit hazard": Route(_periods, "normal"),
    "smooth hazard": Route(_periods, "smooth"),
    "softmax": Route(_softmax, "normal"),
    "softmax by gammas": Route(_softmax, "log-gamma"),
    "Student-t": Route(_student, "normal"),
    "smooth Student-t": Route(_student, "smooth"),
}


def _ess_per_second(
    route: Route, signal: float, rows: int, settings: Settings, general: bool
) -> tuple[float, float]:
    """Sample one model, and return its effective draws a second and the seconds that it took."""
    rng = np.random.default_rng(0)
    X = problems.covariates(rows, rng)
    truth = problems.friedman(X)
    with pm.Model() as model:
        # A pm.Data might change, so multiplying by one sends a forest down the general path.
        factor = pm.Data("one", 1.0) if general else 1
        sigma = {} if route.leaves == "log-gamma" else {"sigma": 3.0 if signal > 1 else 1.5}
        judged = route.likelihood(
            lambda name: factor * FORESTS[route.leaves](name, X, store=False, **sigma),
            signal * (truth - truth.mean()) / truth.std(),
            rng,
        )
        pm.Deterministic("judged", judged[:100])
    run = sample_model(model, settings)
    return measures.median_ess(run.idata.posterior["judged"].values) / run.seconds, run.seconds


def routes(options: Options) -> None:
    """Latent routes beside the general path."""
    settings, rows = options.settings(chains=2, draws=200, sweeps=3), options.size(1000, 100)
    report.note(f"{rows:,} rows, {settings}. Median ESS a second of the predictor at 100 rows.")
    # With more sweeps, every draw would be effective on either path, and only the times compared.
    report.header("model", "leaves", "signal", "latent", "s", "general", "s")
    for name in options.sets or list(ROUTES)[: options.size(len(ROUTES), 1)]:
        for label, signal in SIGNALS.items():
            latent = _ess_per_second(ROUTES[name], signal, rows, settings, general=False)
            general = _ess_per_second(ROUTES[name], signal, rows, settings, general=True)
            report.row(name, ROUTES[name].leaves, label, *latent, *general)


if __name__ == "__main__":
    main(__doc__, [routes])
