"""The models, each written once for both libraries.

A model takes a function that makes forests, and an outcome. It returns its likelihood as a
function of a slice of the rows, and the predictions whose convergence is judged.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

import pymc_cloglog as pc

TRIALS = 10
FOLLOW_UP = 6.0


class Forest(Protocol):
    def __call__(
        self, name: str, guess: np.ndarray, mu: Any = None, sigma: Any = 1.0, outputs: int = 0
    ) -> Variable:
        """``guess`` is the outcome on the forest's scale, from which pymc-bart takes its own.

        With no ``sigma`` our forest is a `LogGammaBART` at its defaults.
        """


class Outcome(NamedTuple):
    y: np.ndarray
    z: np.ndarray | None = None  # a treatment


class Built(NamedTuple):
    likelihood: Callable[[slice], Variable]
    predictions: Variable


type Model = Callable[[Forest, Outcome], Built]


def _built(
    family: Any, y: np.ndarray, predictions: Variable, fixed: Any = None, **by_row: Any
) -> Built:
    def likelihood(rows: slice) -> Variable:
        parameters = {name: value[rows] for name, value in by_row.items()}
        return family("y", **parameters, **(fixed or {}), observed=y[rows])

    return Built(likelihood, predictions)


def _log_mean(forest: Forest, y: np.ndarray) -> Variable:
    return pt.exp(forest("f", np.log(y + 1), mu=np.log(y.mean())))


def _location(forest: Forest, y: np.ndarray) -> tuple[Variable, Variable]:
    """A forest and a scale in the outcome's units, which outliers must not set."""
    spread = np.subtract(*np.quantile(y, [0.84, 0.16])) / 2
    return forest("f", y, mu=np.median(y), sigma=spread), pm.HalfNormal("scale", spread)


def negative_binomial(forest: Forest, data: Outcome) -> Built:
    mu, fixed = _log_mean(forest, data.y), {"alpha": pm.Exponential("alpha", 0.1)}
    return _built(pm.NegativeBinomial, data.y, mu, fixed, mu=mu)


def zero_inflated_poisson(forest: Forest, data: Outcome) -> Built:
    mu, psi = _log_mean(forest, data.y), pm.Beta("psi", 1, 1)
    return _built(pm.ZeroInflatedPoisson, data.y, psi * mu, {"psi": psi}, mu=mu)


def binomial(forest: Forest, data: Outcome) -> Built:
    f = forest("f", np.log((data.y + 0.5) / (TRIALS - data.y + 0.5)))
    return _built(pm.Binomial, data.y, f, {"n": TRIALS}, logit_p=f)


def categorical(forest: Forest, data: Outcome) -> Built:
    f = forest("f", data.y.astype(float), sigma=1.5, outputs=data.y.max() + 1)
    return _built(pm.Categorical, data.y, pt.special.softmax(f, axis=-1), logit_p=f)


def bernoulli(forest: Forest, data: Outcome) -> Built:
    f = pm.Normal("intercept", 0, 2) + forest("f", data.y.astype(float), sigma=1.5)
    return _built(pm.Bernoulli, data.y, f, logit_p=f)


def _ordered(family: Any, forest: Forest, data: Outcome) -> Built:
    f = forest("f", (data.y - data.y.mean()) / data.y.std(), sigma=1.5)
    start = np.linspace(-1, 1, data.y.max())
    cutpoints = pm.Normal("cutpoints", start, 2, transform=pm.distributions.transforms.ordered)
    fixed = {"cutpoints": cutpoints, "compute_p": False}
    return _built(family, data.y, cutpoints - f[:, None], fixed, eta=f)


def normal(forest: Forest, data: Outcome) -> Built:
    f, scale = _location(forest, data.y)
    return _built(pm.Normal, data.y, f, {"sigma": scale}, mu=f)


def student_t(forest: Forest, data: Outcome) -> Built:
    f, scale = _location(forest, data.y)
    return _built(pm.StudentT, data.y, f, {"nu": pm.Gamma("nu", 2, 0.1), "sigma": scale}, mu=f)


def asymmetric_laplace(forest: Forest, data: Outcome) -> Built:
    f, scale = _location(forest, data.y)
    return _built(pm.AsymmetricLaplace, data.y, f, {"q": 0.8, "b": 1 / scale}, mu=f)


def normal_with_scale(forest: Forest, data: Outcome) -> Built:
    y = data.y
    f = forest("f", y, mu=[y.mean(), np.log(y.std() / 2)], sigma=[y.std(), 0.5], outputs=2)
    return _built(pm.Normal, y, f, mu=f[:, 0], sigma=pt.exp(f[:, 1]))


def gamma_with_scale(forest: Forest, data: Outcome) -> Built:
    y = data.y
    f = forest("f", np.log(y), mu=np.log([y.mean(), y.std()]), sigma=0.7, outputs=2)
    return _built(pm.Gamma, y, f, mu=pt.exp(f[:, 0]), sigma=pt.exp(f[:, 1]))


def beta_with_scale(forest: Forest, data: Outcome) -> Built:
    f = forest("f", np.log(data.y / (1 - data.y)), mu=[0, 2], sigma=0.7, outputs=2)
    return _built(pm.Beta, data.y, f, mu=pt.sigmoid(f[:, 0]), nu=pt.exp(f[:, 1]))


def _censored(
    make: Callable[[Variable, Variable], Variable], forest: Forest, data: Outcome
) -> Built:
    log_time = np.log(data.y)
    f, shape = forest("f", log_time, mu=log_time.mean()), pm.LogNormal("shape", 0, 1)

    def likelihood(rows: slice) -> Variable:
        return pm.Censored("y", make(f[rows], shape), None, FOLLOW_UP, observed=data.y[rows])

    return Built(likelihood, f)


def causal_normal(forest: Forest, data: Outcome) -> Built:
    base, scale = _location(forest, data.y)
    effect = forest("effect", data.y - data.y.mean(), sigma=data.y.std() / 2)
    mu = base + data.z * effect
    return _built(pm.Normal, data.y, pt.stack([base, effect], axis=1), {"sigma": scale}, mu=mu)


def _causal_hazard(family: Any, forest: Forest, data: Outcome, stages: int) -> Built:
    guess = (data.y.mean() - data.y) / data.y.std()
    base, effect = forest("f", guess), forest("effect", guess / 2, sigma=0.5)
    gamma = pc.LogGamma("gamma", 1.0, shape=stages)
    predictions = pt.stack([base + gamma[0], effect], axis=1)
    return _built(family, data.y, predictions, {"gamma": gamma}, eta=base + data.z * effect)


def _survival(name: str, eta: Variable, gamma: Variable, observed: np.ndarray) -> Variable:
    bins, event = np.array([0, 0.3, 1, 2.5]), observed < FOLLOW_UP
    return pc.PiecewiseExponential(name, eta, gamma, bins=bins, event=event, observed=observed)


def own_link(forest: Forest, data: Outcome) -> Built:
    f, model = (
        forest("f", (data.y - data.y.mean()) / data.y.std(), sigma=None),
        pm.modelcontext(None),
    )

    def likelihood(rows: slice) -> Variable:
        cutpoints = model.named_vars.get("y_cutpoints")
        return pc.Ordinal("y", f[rows], cutpoints, link="logit", observed=data.y[rows])

    return Built(likelihood, f - f.mean())


MODELS: dict[str, Model] = {
    "normal": normal,  # conjugate, for comparison
    "negative binomial": negative_binomial,
    "zero-inflated Poisson": zero_inflated_poisson,
    "binomial": binomial,
    "categorical": categorical,
    "Bernoulli": bernoulli,
    "ordered logistic": partial(_ordered, pm.OrderedLogistic),
    "ordered probit": partial(_ordered, pm.OrderedProbit),
    "logit link": own_link,
    "Student-t": student_t,
    "asymmetric Laplace": asymmetric_laplace,
    "normal, mean and scale": normal_with_scale,
    "gamma, mean and scale": gamma_with_scale,
    "beta, mean and scale": beta_with_scale,
    "censored Weibull": partial(_censored, lambda f, shape: pm.Weibull.dist(shape, pt.exp(f))),
    "censored log-normal": partial(_censored, pm.LogNormal.dist),
    "causal, normal": causal_normal,
    "causal, ordinal": partial(_causal_hazard, pc.Ordinal, stages=3),
    "causal, survival": partial(_causal_hazard, _survival, stages=4),
}
