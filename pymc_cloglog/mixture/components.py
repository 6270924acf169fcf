"""The default priors of a stick-breaking mixture's components.

In units of the outcome's standard deviation, about its mean::

    mu_k ~ Normal(0, 1 / t)        t ~ Gamma(1, 1)
    tau_k ~ Gamma(2, b)            b ~ Gamma(1, 1)
    sigma_k = sqrt(1 / tau_k + floor^2)

Labels are not identified, so R-hat of one label's parameters would alarm for nothing. The free
variables therefore hold the components in a random order, which ``{name}_order`` undoes. Their
priors are exchangeable, so this is the same model.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.graph import Variable, ancestors, graph_replace

from pymc_cloglog._pymc.graphs import interpret
from pymc_cloglog._pymc.records import add_data
from pymc_cloglog.families.likelihoods.loggamma import LogGamma
from pymc_cloglog.mixture.allocations import PRECISION_SHAPE

# Suffixes of the free variables.
ORDER = "order"
GAMMA, MU, TAU = "gamma_shuffled", "mu_shuffled", "tau_shuffled"
MU_PRECISION, TAU_RATE = "mu_precision", "tau_rate"
# For each shuffled variable, the suffix of what it gives in the order of the components.
SHUFFLED = {GAMMA: "gamma", MU: "mu", TAU: "sigma"}
_MOST_COMPARED = 100


def units(y: np.ndarray) -> dict[str, np.ndarray]:
    """The outcome's ``center`` and ``scale``, and the ``floor`` under a component's deviation.

    Tied values would let a component shrink onto them. With ties, none may be narrower than half
    the usual gap between values, nor much narrower than it takes to hold the commonest value.
    """
    values, counts = np.unique(y, return_counts=True)
    if len(values) < 2:
        raise ValueError("observed is constant, so it has no density to estimate.")
    floor = 0.0
    if len(values) < len(y):
        spread = np.subtract(*np.quantile(y, [0.75, 0.25])) / 1.35 or y.std()
        heap = min((counts.max() - 1) / len(y), 0.1)
        floor = max(np.median(np.diff(values)) / 2, heap * spread)
    return {"center": np.array(y.mean()), "scale": np.array(y.std()), "floor": np.array(floor)}


def in_order(n: int) -> np.ndarray:
    """A value of ``{name}_order`` under which nothing is shuffled."""
    return np.linspace(-1, 1, n)


def add_components(
    name: str,
    n: int,
    found: dict[str, Any] | None,
    loc: Variable,
    gamma: Any,
    mu: Any,
    sigma: Any,
    shuffle: bool,
) -> tuple[Any, Any, Any]:
    """Add the default prior for each of ``gamma``, ``mu`` and ``sigma`` that is None."""
    if all(given is not None for given in (gamma, mu, sigma)):
        return gamma, mu, sigma
    found = found or {"center": np.array(0.0), "scale": np.array(1.0), "floor": np.array(0.0)}
    center, scale, floor = (add_data(f"{name}_{key}", value) for key, value in found.items())
    level = _starting_level(loc)
    # Only the mixture's own sampler can shuffle. For NUTS, the order is too wide apart to change.
    order = pm.Normal(f"{name}_{ORDER}", 0 if shuffle else 100 * np.arange(n), shape=n)

    def add(suffix: str, shuffled: Variable) -> Variable:
        values = unshuffled(suffix, shuffled, order, n, floor)
        return pm.Deterministic(f"{name}_{SHUFFLED[suffix]}", values)

    if gamma is None:
        gamma = add(GAMMA, LogGamma(f"{name}_{GAMMA}", 1.0, shape=n - 1))
    if mu is None:
        precision = pm.Gamma(f"{name}_{MU_PRECISION}", 1.0, 1.0)
        mean = center - add_data(f"{name}_loc_level", level)
        mu = add(MU, pm.Normal(f"{name}_{MU}", mean, scale / pt.sqrt(precision), shape=n))
    if sigma is None:
        rate = pm.Gamma(f"{name}_{TAU_RATE}", 1.0, 1.0)
        sigma = add(TAU, pm.Gamma(f"{name}_{TAU}", PRECISION_SHAPE, rate * scale**2, shape=n))
    return gamma, mu, sigma


def unshuffled(
    suffix: str, shuffled: Variable, order: Variable, n: int, floor: Variable
) -> Variable:
    """The parameter of ``n`` components that a shuffled variable gives."""
    values = pt.sqrt(1 / shuffled + floor**2) if suffix == TAU else shuffled
    return values[_argsort(order, n - (suffix == GAMMA))]


def _argsort(keys: Variable, n: int) -> Variable:
    """Of the first ``n`` keys. A few are compared in pairs, since a sort is slow to compile."""
    keys, places = keys[:n], np.arange(n)
    if n > _MOST_COMPARED:
        return pt.argsort(keys)
    first_of_a_tie = pt.eq(keys, keys[:, None]) & (places < places[:, None])
    ranks = ((keys < keys[:, None]) | first_of_a_tie).sum(axis=1)
    return (pt.eq(ranks, places[:, None]) * places).sum(axis=1)


def _starting_level(loc: Variable) -> np.ndarray:
    """The part of the outcome's mean that ``loc`` accounts for at the centre of its priors."""
    model = pm.modelcontext(None)
    rvs = [rv for rv in model.free_RVs if rv in set(ancestors([loc]))]
    if rvs:
        starts = make_initial_point_expression(
            free_rvs=rvs, rvs_to_transforms={}, initval_strategies={}, return_transformed=False
        )
        loc = graph_replace(loc, dict(zip(rvs, starts, strict=True)), strict=False)
    return np.array(interpret([], [loc.mean()])()[0])
