"""The stick-breaking mixture: normals whose weights are the probabilities of an ordinal model.

`StickBreakingMixture` is the distribution that users call. `StickBreakingFamily` describes it to
the rest of the package, and `StickBreakingTerm` is its conjugate form for the Gibbs sampler.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters, normal_lccdf, normal_lcdf
from pytensor.graph import Variable

from pymc_cloglog._pymc.graphs import present_shape, present_value
from pymc_cloglog._pymc.models import all_or_nothing, as_float, register
from pymc_cloglog._pymc.records import add_record
from pymc_cloglog.families.likelihoods import hazards
from pymc_cloglog.families.likelihoods.likelihood import FamilyRV, RowArguments, row_weights
from pymc_cloglog.families.likelihoods.spells import SpellTerm, passages
from pymc_cloglog.families.protocol import (
    CURVES,
    Parameter,
    Quantity,
    register_family,
)
from pymc_cloglog.families.recipes import Recipe, recipe
from pymc_cloglog.families.terms import (
    MOST_REPEATS,
    Kind,
    Slot,
    SlotValues,
    Statistics,
    can_repeat,
    repeated_rows,
)
from pymc_cloglog.forests.ops import forests_in
from pymc_cloglog.mixture import priors
from pymc_cloglog.mixture.kernels.conditionals import allocate
from pymc_cloglog.mixture.kernels.densities import (
    Units,
    log_likelihood,
    make_components,
    make_units,
)
from pymc_cloglog.mixture.predictive import BoundedMixture, Bounds, Mixture, read_bounds

DEFAULT_COMPONENTS = 20


def stick_breaking_weights(eta: Any, gamma: Any) -> Variable:
    """Mixture weights from the sticks ``1 - exp(-exp(gamma_k + eta_k))``.

    Parameters
    ----------
    eta : tensor_like
        A scalar, or of shape ``(rows,)`` or ``(rows, components - 1)``. A forest in it takes the
        general path, since it is conjugate only inside `StickBreakingMixture`.
    gamma : tensor_like
        Of shape ``(components - 1,)``.

    Returns
    -------
    TensorVariable
        Weights that sum to one over the last axis, as ``pm.Mixture`` takes them.

    Examples
    --------
    >>> pc.stick_breaking_weights(0.0, np.log(np.log([2.0, 2.0]))).eval().round(2).tolist()
    [0.5, 0.25, 0.25]
    """
    eta = hazards.with_stage_axis(eta)
    gamma = hazards.per_stage(gamma, hazards.stages_implied(eta, gamma))
    return pt.exp(hazards.log_stage_weights(eta, gamma))


class StickBreakingRV(FamilyRV):
    """The mixture's random variable.

    Its parameters are ``eta``, ``gamma``, ``loc``, ``mu``, ``sigma``, the rows' ``weights``, and
    the lower and upper bounds, in that order.
    """

    name = "StickBreakingMixture"
    extended_signature = "[rng],[size],(k),(s),(),(c),(c),(),(),()->[rng],()"
    _print_name = ("StickBreakingMixture", "\\operatorname{StickBreakingMixture}")
    row_data: ClassVar = {"weights": (5, 1)}

    @staticmethod
    def draw(rng: Variable, size: Variable, *params: Variable) -> tuple[Variable, Variable]:
        eta, gamma, loc, mu, sigma, _, *bounds = params
        hazard = pt.exp(eta + gamma) + pt.zeros_like(loc)[..., None]
        rng, k = hazards.draw_passed(rng, size, hazard)
        rng, z = pt.random.normal(loc + mu[k], sigma[k], rng=rng, return_next_rng=True)
        return rng, Bounds(*bounds).from_line(z, pt)


class StickBreakingMixture(pm.Continuous):
    """A conditional density: ``y ~ sum_k w_k Normal(loc + mu_k, sigma_k)``.

    The ``w_k`` are `stick_breaking_weights` of ``eta`` and ``gamma``. The components' labels are
    not identified: diagnose and report the predicted density, not ``mu``, ``sigma`` or ``gamma``.

    Parameters
    ----------
    eta : tensor_like
        The predictor of the ``w_k``, of shape ``(rows,)`` or ``(rows, components - 1)``.
    gamma : tensor_like, optional
        The sticks' baseline. By default ``{name}_gamma``, which is ``LogGamma(1, 1)``.
    loc : tensor_like
        A shift of all the components, such as a `NormalBART`.
    mu : tensor_like, optional
        The components' means. By default ``{name}_mu``, with a prior in the units of ``observed``.
    sigma : tensor_like, optional
        Their standard deviations. By default ``{name}_sigma``, likewise.
    components : int, optional
        By default one more than the stages of ``eta`` or ``gamma``, or else 20.
    bounds : tuple of float or None, optional
        What the outcome lies strictly between, such as ``(0, None)`` or ``(0, 100)``. The mixture,
        with ``loc``, ``mu`` and ``sigma``, is then of the logarithm of the distance from the bound,
        or of the logit between two. Predictions and the likelihood stay on the outcome's own scale.
    weights : array_like of float, optional
        The power to which each row's likelihood is raised. Whole numbers with a mean of at most 8
        keep the mixture's own sampler. With others, NUTS takes the components, and mixes slowly.
    observed : array_like, optional
        The outcome of each row.

    Returns
    -------
    TensorVariable
        The random variable, added to the model.

    References
    ----------
    Alam and Linero (2025). A unified Bayesian nonparametric framework for ordinal, survival, and
    density regression using the complementary log-log link. arXiv 2502.00606.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     f = pc.NormalBART("f", X, sigma=1.0)
    ...     r = pc.LogGammaBART("r", X, stages=19, stage_split="geometric")
    ...     y = pc.StickBreakingMixture("y", r, loc=f, observed=rng.normal(size=60))
    """

    rv_type = StickBreakingRV
    rv_op = StickBreakingRV.rv_op

    @all_or_nothing
    def __new__(
        cls,
        name: str,
        eta: Any,
        gamma: Any = None,
        *,
        loc: Any = 0.0,
        mu: Any = None,
        sigma: Any = None,
        components: int | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        weights: Any = None,
        observed: Any = None,
        dims: Any = None,
    ) -> Variable:
        n = _count_components(eta, gamma, mu, sigma, components)
        loc, limits = _read_loc(loc), read_bounds(bounds)
        rows = RowArguments(observed, eta=as_float(eta), loc=loc)
        if observed is not None:
            observed = rows.read_amounts(observed, limits.read)
        weights = rows.read_weights(weights)
        scales = None if observed is None else _outcome_scales(rows.values, limits)
        shuffle = can_repeat(rows.values["weights"])
        gamma, mu, sigma = priors.add_components(name, n, scales, loc, gamma, mu, sigma, shuffle)
        add_record(name, {"components": n, "bounds": [None if np.isinf(b) else b for b in limits]})
        normals = {"loc": loc, "mu": mu, "sigma": sigma}
        rv = cls.dist(eta, gamma, **normals, bounds=bounds, weights=weights, size=rows.size)
        return register(name, rv, observed, dims)

    @classmethod
    def dist(
        cls,
        eta: Any,
        gamma: Any,
        *,
        mu: Any,
        sigma: Any,
        loc: Any = 0.0,
        components: int | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        weights: Any = 1,
        **kwargs: Any,
    ) -> Variable:
        n = _count_components(eta, gamma, mu, sigma, components)
        sticks = [hazards.with_stage_axis(eta), hazards.per_stage(gamma, n - 1)]
        normals = [_read_loc(loc), hazards.per_stage(mu, n), hazards.per_stage(sigma, n)]
        rest = map(as_float, (weights, *read_bounds(bounds)))
        return super().dist([*sticks, *normals, *rest], **kwargs)

    def support_point(rv: Any, size: Any, *params: Any) -> Any:
        _, _, loc, mu, _, _, *bounds = params
        return pt.zeros_like(rv) + Bounds(*bounds).from_line(loc + mu[0], pt)

    def logp(value: Any, *params: Any) -> Variable:
        weights, *bounds = params[5:]
        slope = Bounds(*bounds).log_slope(value, pt)
        return _log_mixed(_normal_logp, value, *params) + weights * slope

    def logcdf(value: Any, *params: Any) -> Variable:
        return _log_mixed(normal_lcdf, value, *params)

    def logccdf(value: Any, *params: Any) -> Variable:
        return _log_mixed(normal_lccdf, value, *params)


def _normal_logp(mu: Variable, sigma: Variable, value: Variable) -> Variable:
    return -0.5 * ((value - mu) / sigma) ** 2 - pt.log(sigma) - 0.5 * np.log(2 * np.pi)


def _log_mixed(of_normal: Callable[..., Variable], value: Variable, *params: Variable) -> Variable:
    """Mix the components' log densities, or their log tail probabilities, at ``value``.

    ``of_normal(mu, sigma, value)`` gives that quantity for a normal. The result is multiplied by
    the row's weight, and leaves out the Jacobian of the bounds' transformation.
    """
    eta, gamma, loc, mu, sigma, weights, *bounds = params
    normals = of_normal(mu, sigma, (Bounds(*bounds).to_line(value, pt) - loc)[..., None])
    mixed = pt.logsumexp(hazards.log_stage_weights(eta, gamma) + normals, axis=-1)
    return check_parameters(weights * mixed, sigma > 0, msg="sigma > 0")


def _read_loc(loc: Any) -> Variable:
    loc = as_float(loc)
    if loc.ndim > 1:
        raise ValueError("loc must be a scalar, or have shape (rows,).")
    return loc


def _count_components(eta: Any, gamma: Any, mu: Any, sigma: Any, components: int | None) -> int:
    """Return the number of components, on which every argument that implies one must agree."""
    counts = {} if components is None else {"components": components}
    if (stages := hazards.stages_implied(hazards.with_stage_axis(eta), gamma)) is not None:
        counts["the stages of eta or gamma"] = stages + 1
    for argument, given in (("mu", mu), ("sigma", sigma)):
        shape = () if given is None else present_shape(as_float(given))
        if len(shape) > 1:
            raise ValueError(f"{argument} must have shape (components,). Put covariates in loc.")
        if shape:
            counts[argument] = shape[0]
    n = next(iter(counts.values()), DEFAULT_COMPONENTS)
    if len(set(counts.values())) > 1:
        raise ValueError(
            f"The arguments must imply the same number of components, but give {counts}. "
            "mu and sigma need one entry for each component, and there is one stage fewer."
        )
    if not isinstance(n, int | np.integer) or n < 2:
        raise ValueError(f"components must be a whole number, at least 2, but is {n!r}.")
    return int(n)


def _outcome_scales(data: Mapping[str, np.ndarray], bounds: Bounds) -> dict[str, np.ndarray]:
    """Return `priors.outcome_scales` of the transformed outcome, with rows repeated by weight."""
    y = bounds.to_line(data["observed"])
    weights = row_weights(data["weights"], len(y))
    if not can_repeat(weights):
        # The priors need only rough proportions, so round the weights to small whole numbers.
        weights = np.ceil(MOST_REPEATS * weights / weights.mean())
    return priors.outcome_scales(y[repeated_rows(weights)])


@recipe("stick breaking")
def _distribution(*values: np.ndarray, lower: float, upper: float) -> Mixture | BoundedMixture:
    mixture, bounds = Mixture(*values), Bounds(lower, upper)
    return mixture if bounds == Bounds() else BoundedMixture(mixture, bounds)


@register_family(StickBreakingRV)
class StickBreakingFamily(hazards.HazardFamily):
    """What sampling, prediction and diagnosis need to know about a `StickBreakingMixture`."""

    directions: ClassVar = {"eta": "earlier components of", "loc": "higher"}
    # The floor is part of each draw's sigma, so a model built on other data takes the trace's.
    from_trace = ("floor",)
    followed = frozenset(from_trace)

    def reads_alike(self, key: str, was: Any) -> bool:
        return key == "floor"

    @property
    def data(self) -> dict[str, Variable]:
        return {"observed": self.observed, "weights": self.params[5]}

    @cached_property
    def limits(self) -> Bounds:
        return Bounds(*(present_value(bound, "bounds").item() for bound in self.params[6:]))

    def term(self) -> "StickBreakingTerm | None":
        *params, weights, _lower, _upper = self.params
        if not can_repeat(present_value(weights, "weights")):
            return None
        return StickBreakingTerm(self.observed, self.limits, *params, weights)

    @property
    def quantities(self) -> frozenset[Quantity]:
        return CURVES | {"mean"}

    def parameters(self) -> list[Parameter]:
        loc, mu, sigma = self.params[2:5]
        normals = [Parameter(loc, loc.ndim == 1), Parameter(mu, False), Parameter(sigma, False)]
        return super().parameters() + normals

    @property
    def distribution(self) -> Recipe:
        return _distribution(**self.limits._asdict())

    @property
    def unidentified(self) -> list[Variable]:
        eta, gamma, loc, mu, sigma = self.params[:5]
        return [eta, gamma, mu, sigma, *forests_in([loc])]

    def defaults(self, data: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return _outcome_scales(data, self.limits)


class StickBreakingTerm(SpellTerm):
    """The mixture given each unit's component: an ordinal likelihood times a normal one.

    A unit is one repeat of a row, so a row of weight 3 is three units. The ordinal part, which
    `SpellTerm` handles, gives the statistics for ``eta`` and ``gamma``. The normal part gives those
    for ``loc``.

    Attributes
    ----------
    observed : ndarray of shape (rows,)
        The outcome, after the log or logit transformation if it has bounds.
    rows : ndarray of shape (units,)
        The row of each unit.
    allocation : ndarray of shape (units,)
        The component of each unit, as last drawn.
    """

    def __init__(self, observed: Variable, bounds: Bounds, *params: Variable) -> None:
        eta, gamma, loc, mu, sigma, weights = params
        super().__init__(eta, gamma, observed=observed, weights=weights)
        self.slots |= {"loc": Slot(loc, ("normal",), "mean"), "mu": Slot(mu), "sigma": Slot(sigma)}
        self.bounds = bounds

    def prepare(self, **data: Any) -> None:
        self.observed = self.bounds.to_line(self.bounds.read(data["observed"]))
        self.n_rows, self.stages = len(self.observed), int(data["stages"])
        self.rows = repeated_rows(row_weights(data["weights"], self.n_rows))
        self._is_unweighted = np.array_equal(self.rows, np.arange(self.n_rows))
        # Give every unit a spell that ends at a latent time. For now all stop in the first stage,
        # and `augment` moves each to the stage of its component.
        zeros, ones = np.zeros(len(self.rows), int), np.ones(len(self.rows), int)
        spells = passages(self.stages, zeros, zeros, ones.astype(bool), ones)
        self.spells = spells._replace(row=self.rows)

    def shape(self, slot: str) -> tuple[int, ...]:
        shapes = {"loc": (self.n_rows,), "mu": (self.stages + 1,), "sigma": (self.stages + 1,)}
        return shapes.get(slot) or super().shape(slot)

    def level_with(self, slot: str) -> list[str]:
        return ["loc", "mu"] if slot in ("loc", "mu") else super().level_with(slot)

    def residual(self, current: SlotValues) -> np.ndarray:
        """Return each unit's outcome minus ``loc``."""
        return (self.observed - current["loc"].value)[self.rows]

    def unit_rates(self, current: SlotValues) -> np.ndarray:
        """Return ``exp(eta)``, with shape (stages or 1, units)."""
        rates = self.rates(current)
        return rates if self._is_unweighted else rates.take(self.rows, axis=1)

    def units(self, current: SlotValues) -> tuple[Units, np.ndarray]:
        """Return the units and components for the kernels. The variances include the floor."""
        components = make_components(
            current["gamma"].value, current["mu"].value, current["sigma"].value ** 2
        )
        data = self.unit_rates(current), self.residual(current)
        return make_units(*data, 0.0, components), components

    def log_densities(self, current: SlotValues) -> np.ndarray:
        """Return the mixture's log density at each unit's ``observed``, up to a constant."""
        units, components = self.units(current)
        log_likelihood(units, components)
        return np.log(units.onward[0]) + units.peak  # `Units` explains both arrays.

    def augment(self, rng: np.random.Generator, current: SlotValues) -> None:
        """Draw each unit's component, and then the time at which it stopped in that stage."""
        self.allocation = np.empty(len(self.rows), int)
        allocate(*self.units(current), rng.random(len(self.rows)), self.allocation)
        stage = np.minimum(self.allocation, self.stages - 1)
        self.spells.lower["bin"] = self.spells.upper["bin"] = stage
        super().augment(rng, current)
        # A unit in the last component has no event, and is at risk to the end of the last stage.
        stopped = self.allocation < self.stages
        self.spells.event[:] = stopped
        self.spells.end["part"][~stopped] = 1.0

    def statistics(
        self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues
    ) -> Statistics:
        if slot != "loc":
            return super().statistics(rng, slot, kind, current)
        precision = current["sigma"].value[self.allocation] ** -2
        weighted_error = precision * (self.residual(current) - current["mu"].value[self.allocation])
        count, weight = (
            np.bincount(self.rows, x, self.n_rows) for x in (precision, weighted_error)
        )
        return count, weight
