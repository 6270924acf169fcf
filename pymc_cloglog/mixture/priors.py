"""The default priors of a stick-breaking mixture's components.

In units of the outcome's standard deviation, about its mean::

    gamma_k ~ LogGamma(1, 1)
    mu_k ~ Normal(0, variance 1 / t)   t ~ Gamma(1, 1)
    tau_k ~ Gamma(2, b)                b ~ Gamma(1, 1)
    sigma_k = sqrt(1 / tau_k + floor^2)

The components' labels are not identified, so the R-hat of one label's parameters would give false
alarms. The free variables therefore hold the components in a new random order at each draw, which
``{name}_order`` undoes. If that is ``[0.3, -1.2, 0.1]``, its ``argsort`` is ``[1, 2, 0]``, so the
first component's mean is ``mu_shuffled[1]``. The priors are exchangeable, so the model is the same.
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
from pymc_cloglog.mixture.kernels.densities import PRECISION_SHAPE

# The free variables are called `{name}_{suffix}`, with these suffixes.
ORDER = "order"
GAMMA, MU, TAU = "gamma_shuffled", "mu_shuffled", "tau_shuffled"
MU_PRECISION, TAU_RATE = "mu_precision", "tau_rate"
# For each shuffled variable, the suffix of the Deterministic that has it in the components' order.
SHUFFLED = {GAMMA: "gamma", MU: "mu", TAU: "sigma"}
_MOST_COMPARED = 100  # see `_argsort`


def outcome_scales(y: np.ndarray) -> dict[str, np.ndarray]:
    """Return the outcome's mean (``center``), its standard deviation (``scale``), and ``floor``.

    The floor is the least standard deviation that a component may have. It is 0 unless ``y`` has
    ties, onto which a component could otherwise shrink. With ties it is the larger of:

    - Half the median gap between distinct values. Data rounded to whole numbers get at least 0.5.
    - The outcome's spread times the share of rows that repeat the commonest value, up to a tenth. A
      heap of zeros then cannot make a spike that towers over the rest of the density.
    """
    values, counts = np.unique(y, return_counts=True)
    if len(values) < 2:
        raise ValueError("observed is constant, so it has no density to estimate.")
    floor = 0.0
    if len(values) < len(y):
        # The interquartile range of a normal is 1.35 standard deviations.
        spread = np.subtract(*np.quantile(y, [0.75, 0.25])) / 1.35 or y.std()
        heap = min((counts.max() - 1) / len(y), 0.1)
        floor = max(np.median(np.diff(values)) / 2, heap * spread)
    return {"center": np.array(y.mean()), "scale": np.array(y.std()), "floor": np.array(floor)}


def in_order(n: int) -> np.ndarray:
    """Return a value of ``{name}_order`` under which nothing is shuffled."""
    return np.linspace(-1, 1, n)


def add_components(
    name: str,
    n: int,
    scales: dict[str, Any] | None,
    loc: Variable,
    gamma: Any,
    mu: Any,
    sigma: Any,
    shuffle: bool,
) -> tuple[Any, Any, Any]:
    """Return ``gamma``, ``mu`` and ``sigma``, adding a default to the model for each that is None.

    ``n`` is the number of components. ``scales`` is from `outcome_scales`, or None if there is no
    observed outcome. ``shuffle`` is False if the rows' weights rule out the mixture's own sampler.
    """
    if all(given is not None for given in (gamma, mu, sigma)):
        return gamma, mu, sigma
    scales = scales or {"center": np.array(0.0), "scale": np.array(1.0), "floor": np.array(0.0)}
    center, scale, floor = (add_data(f"{name}_{key}", value) for key, value in scales.items())
    level = _starting_level(loc)
    # NUTS cannot cross a change of order. So if it is to sample the components, the entries
    # of `order` get prior means 100 standard deviations apart, so that they never change places.
    order = pm.Normal(f"{name}_{ORDER}", 0 if shuffle else 100 * np.arange(n), shape=n)

    def add(suffix: str, shuffled: Variable) -> Variable:
        values = unshuffled(suffix, shuffled, order, n, floor)
        return pm.Deterministic(f"{name}_{SHUFFLED[suffix]}", values)

    if gamma is None:
        gamma = add(GAMMA, LogGamma(f"{name}_{GAMMA}", 1.0, shape=n - 1))
    if mu is None:
        precision = pm.Gamma(f"{name}_{MU_PRECISION}", 1.0, 1.0)
        # If loc has a level of its own, such as an intercept, the means must not add it again.
        mean = center - add_data(f"{name}_loc_level", level)
        mu = add(MU, pm.Normal(f"{name}_{MU}", mean, scale / pt.sqrt(precision), shape=n))
    if sigma is None:
        rate = pm.Gamma(f"{name}_{TAU_RATE}", 1.0, 1.0)
        sigma = add(TAU, pm.Gamma(f"{name}_{TAU}", PRECISION_SHAPE, rate * scale**2, shape=n))
    return gamma, mu, sigma


def unshuffled(
    suffix: str, shuffled: Variable, order: Variable, n: int, floor: Variable
) -> Variable:
    """Return ``gamma``, ``mu`` or ``sigma`` in the components' order, from its free variable."""
    values = pt.sqrt(1 / shuffled + floor**2) if suffix == TAU else shuffled
    length = n - 1 if suffix == GAMMA else n  # The last component has no stick.
    return values[_argsort(order, length)]


def _argsort(keys: Variable, n: int) -> Variable:
    """Return the ``argsort`` of the first ``n`` keys.

    PyTensor's sort is slow to compile, so a short vector is ranked by comparing every pair of keys.
    """
    keys, places = keys[:n], np.arange(n)
    if n > _MOST_COMPARED:
        return pt.argsort(keys)
    first_of_a_tie = pt.eq(keys, keys[:, None]) & (places < places[:, None])
    ranks = ((keys < keys[:, None]) | first_of_a_tie).sum(axis=1)
    return (pt.eq(ranks, places[:, None]) * places).sum(axis=1)


def _starting_level(loc: Variable) -> np.ndarray:
    """Return the mean of ``loc`` over the rows, with its variables at their priors' centres."""
    model = pm.modelcontext(None)
    rvs = [rv for rv in model.free_RVs if rv in set(ancestors([loc]))]
    if rvs:
        starts = make_initial_point_expression(
            free_rvs=rvs, rvs_to_transforms={}, initval_strategies={}, return_transformed=False
        )
        loc = graph_replace(loc, dict(zip(rvs, starts, strict=True)), strict=False)
    return np.array(interpret([], [loc.mean()])()[0])
