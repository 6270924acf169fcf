"""The log-gamma distribution, as a prior and as a likelihood.

The file ends with the incomplete gamma functions that its ``logcdf`` and ``logccdf`` need.
"""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import rvs_in_graph
from pytensor.graph import Variable

from pymc_cloglog._pymc.graphs import present_value
from pymc_cloglog._pymc.models import all_or_nothing, as_float, register
from pymc_cloglog.data import read_continuous
from pymc_cloglog.families.laws.forms import register_scipy
from pymc_cloglog.families.likelihoods.likelihood import (
    FamilyRV,
    RowArguments,
    row_weights,
    standard_exponential,
)
from pymc_cloglog.families.likelihoods.normal_mixture import loggamma_mixture
from pymc_cloglog.families.protocol import Family, register_family
from pymc_cloglog.families.terms import (
    CONJUGATE_PRIORS,
    ConjugatePrior,
    Kind,
    Slot,
    SlotValues,
    Statistics,
    Term,
    can_repeat,
    draw_components,
    repeated_rows,
)

_POSITIVE = "alpha > 0, beta > 0"


class LogGammaRV(FamilyRV):
    """The Op of `LogGamma`. Its parameters are ``alpha``, ``beta``, ``loc`` and ``weights``."""

    name = "LogGamma"
    extended_signature = "[rng],[size],(),(),(),()->[rng],()"
    _print_name = ("LogGamma", "\\operatorname{LogGamma}")
    row_data: ClassVar = {"weights": (3, 1)}

    @staticmethod
    def draw(rng: Variable, size: Variable, *params: Variable) -> tuple[Variable, Variable]:
        alpha, beta, loc, _ = params
        rng, exponential = standard_exponential(rng, size, alpha + beta + loc)
        # A gamma draw of small shape would underflow to 0. So use the fact that log Gamma(alpha) is
        # distributed as log Gamma(alpha + 1) - Exp(1) / alpha.
        shape = alpha + pt.ones_like(exponential)
        rng, gamma = pt.random.gamma(shape, scale=1.0, rng=rng, return_next_rng=True)
        return rng, loc + pt.log(gamma / beta) - exponential / alpha


class LogGamma(pm.Continuous):
    """The logarithm of a gamma variable: ``exp(x - loc) ~ Gamma(alpha, rate=beta)``.

    With ``z = x - loc + log(beta)``, the log density is ``alpha * z - exp(z) - lgamma(alpha)``.
    As a prior that is added to a log rate, it is sampled conjugately. As a likelihood it takes a
    `LogGammaBART` as ``beta=exp(r)`` or ``loc=-r``, or a `NormalBART` as ``loc``; the second
    route approximates the errors by `loggamma_mixture`.

    Parameters
    ----------
    alpha : tensor_like of float
        The shape. At 1 this is the Gumbel distribution of a minimum.
    beta : tensor_like of float
        The rate.
    loc : tensor_like of float
        A shift.
    weights : array_like of float, optional
        For an observed variable, the power to which each row's likelihood is raised.
    observed : array_like, optional
        The outcome of each row.
    **kwargs
        As for PyMC's own distributions: ``shape``, ``dims`` and so on.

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
    >>> with pm.Model():
    ...     y = pc.LogGamma("y", 1.0, loc=pm.Normal("loc"), observed=[-1.2, 0.3, 0.8])
    """

    rv_type = LogGammaRV
    rv_op = LogGammaRV.rv_op

    @all_or_nothing
    def __new__(
        cls,
        name: str,
        alpha: Any,
        beta: Any = 1.0,
        loc: Any = 0.0,
        *,
        weights: Any = None,
        observed: Any = None,
        **kwargs: Any,
    ) -> Variable:
        if observed is None and weights is not None:
            raise ValueError("weights need observed data.")
        ndim = getattr(observed, "ndim", 0 if observed is None else np.ndim(observed))
        # Only a plain vector of outcomes gets our checks of its rows. PyMC builds all the rest.
        if ndim != 1 or kwargs.keys() - {"dims"}:
            options = {"weights": weights, "observed": observed, **kwargs}
            return super().__new__(cls, name, alpha, beta, loc, **options)
        rows = RowArguments(observed, alpha=as_float(alpha), beta=as_float(beta), loc=as_float(loc))
        observed = rows.read_amounts(observed, read_continuous)
        rv = cls.dist(alpha, beta, loc, weights=rows.read_weights(weights), size=rows.size)
        return register(name, rv, observed, kwargs.get("dims"))

    @classmethod
    def dist(
        cls, alpha: Any, beta: Any = 1.0, loc: Any = 0.0, *, weights: Any = None, **kwargs: Any
    ) -> Variable:
        params = [alpha, beta, loc, 1 if weights is None else weights]
        return super().dist([as_float(param) for param in params], **kwargs)

    def support_point(rv: Any, size: Any, alpha: Any, beta: Any, loc: Any, weights: Any) -> Any:
        mode = loc + pt.log(alpha / beta)
        return mode if rv_size_is_none(size) else pt.full(size, mode)

    def logp(value: Any, alpha: Any, beta: Any, loc: Any, weights: Any) -> Variable:
        z = value - loc + pt.log(beta)
        logp = pt.switch(pt.isinf(value), -np.inf, alpha * z - pt.exp(z) - pt.gammaln(alpha))
        return check_parameters(weights * logp, alpha > 0, beta > 0, msg=_POSITIVE)

    def logcdf(value: Any, alpha: Any, beta: Any, loc: Any, weights: Any) -> Variable:
        logcdf = log_gammainc(alpha, value - loc + pt.log(beta))
        return check_parameters(weights * logcdf, alpha > 0, beta > 0, msg=_POSITIVE)

    def logccdf(value: Any, alpha: Any, beta: Any, loc: Any, weights: Any) -> Variable:
        logccdf = log_gammaincc(alpha, value - loc + pt.log(beta))
        return check_parameters(weights * logccdf, alpha > 0, beta > 0, msg=_POSITIVE)

    def icdf(value: Any, alpha: Any, beta: Any, loc: Any, weights: Any) -> Variable:
        # Far to the left the gamma quantile underflows, so invert the series' first term instead.
        series = (pt.log(value) + pt.gammaln(alpha + 1)) / alpha
        z = pt.switch(series < _SERIES_BELOW, series, pt.log(pt.gammaincinv(alpha, value)))
        quantile = check_icdf_value(z + loc - pt.log(beta), value)
        return check_icdf_parameters(quantile, alpha > 0, beta > 0, msg=_POSITIVE)


register_scipy(LogGammaRV, "loggamma", lambda alpha, beta, loc, _: (alpha, loc - pt.log(beta)))


@register_family(LogGammaRV)
class LogGammaFamily(Family):
    directions: ClassVar = {"rate": "lower"}

    def term(self) -> Term:
        return _LogGammaTerm(self.observed, *self.params)


CONJUGATE_PRIORS[LogGammaRV] = ConjugatePrior(
    "log-gamma", type(None), lambda alpha, beta, loc, _: (alpha, beta * pt.exp(-loc))
)


class _LogGammaTerm(Term):
    """A log-gamma likelihood, in which ``observed + log rate`` is ``LogGamma(alpha, 1)``.

    The slot "rate" holds that log rate, which is ``log(beta) - loc``. Log-gamma leaves are exactly
    conjugate there. For normal leaves, the errors are approximated by `loggamma_mixture`, which
    needs one fixed ``alpha`` and small whole weights. It raises if ``alpha`` is outside its range.
    """

    def __init__(self, observed: Variable, *params: Variable) -> None:
        alpha, beta, loc, weights = params
        has_mixture = all(alpha.type.broadcastable) and not rvs_in_graph([alpha, weights])
        has_mixture = has_mixture and can_repeat(present_value(weights, "weights"))
        accepts: tuple[Kind, ...] = ("log-gamma", "normal") if has_mixture else ("log-gamma",)
        self.slots = {"rate": Slot(pt.log(beta) - loc, accepts), "alpha": Slot(alpha)}
        self.data = {"observed": observed, "weights": weights}

    def prepare(self, **data: Any) -> None:
        super().prepare(**data)
        weights = data["weights"].ravel() if data["weights"].ndim else data["weights"]
        self.weights = row_weights(weights, self.observed.size).reshape(self.observed.shape)

    def statistics(
        self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues
    ) -> Statistics:
        error, alpha = self.observed + current["rate"].value, current["alpha"].value
        if kind == "log-gamma":
            return self.weights * alpha, self.weights * np.exp(error)
        # Given its component of the mixture, each error is normal. The components are dropped after
        # this update, so every other update sees the exact likelihood.
        rows = repeated_rows(self.weights.ravel())
        share, means, sds = loggamma_mixture(alpha.item())
        distance = (error.ravel()[rows] - means[:, None]) / sds[:, None]
        k = draw_components(rng, np.log(share / sds)[:, None] - 0.5 * distance**2)
        precision = np.bincount(rows, sds[k] ** -2, error.size).reshape(error.shape)
        target = np.bincount(rows, means[k] * sds[k] ** -2, error.size).reshape(error.shape)
        return precision, target - precision * error


# The logarithms of the regularised incomplete gamma functions, at x = exp(z).
#
# The functions themselves underflow in their tails, but there a continued fraction converges in a
# few terms. PyTensor differentiates both branches of a switch, so each branch is given an argument
# at which it is finite. Otherwise the gradient would be NaN.

# Below this z, the lower function equals the first term of its series.
_SERIES_BELOW = -40.0
# The tails begin where the log density of z falls below this, and on the left by `_SERIES_BELOW`.
_LOG_OF_TINY = -200.0
# The number of terms in each continued fraction.
_TERMS = 5


def log_gammainc(alpha: Variable, z: Variable) -> Variable:
    """Return ``log P(Gamma(alpha) <= exp(z))``."""
    left, right, safe = _regions(alpha, z)
    middle = pt.log(pt.gammainc(alpha, safe))
    return pt.switch(left, _left_tail(alpha, z), pt.switch(right, 0.0, middle))


def log_gammaincc(alpha: Variable, z: Variable) -> Variable:
    """Return ``log P(Gamma(alpha) > exp(z))``."""
    left, right, safe = _regions(alpha, z)
    middle = pt.log(pt.gammaincc(alpha, safe))
    near_one = pt.log1mexp(pt.switch(left, _left_tail(alpha, z), -1.0))
    return pt.switch(left, near_one, pt.switch(right, _right_tail(alpha, z), middle))


def _regions(alpha: Variable, z: Variable) -> tuple[Variable, Variable, Variable]:
    """Return masks of the far left and far right tails, and an ``x`` that is safe everywhere.

    That ``x`` is ``exp(z)`` between the tails, and ``alpha`` within them.
    """
    z = pt.clip(z, -700.0, 700.0)
    x = pt.exp(z)
    tiny = alpha * z - x - pt.gammaln(alpha) < _LOG_OF_TINY
    left, right = (z < _SERIES_BELOW) | (tiny & (x < alpha)), tiny & (x > alpha + 1)
    return left, right, pt.switch(left | right, alpha, x)


def _left_tail(alpha: Variable, z: Variable) -> Variable:
    """Return `log_gammainc` in the far left tail, by a continued fraction."""
    z = pt.minimum(z, pt.log(alpha))
    finite = pt.switch(pt.isinf(z), _SERIES_BELOW, z)
    x, fraction = pt.exp(finite), alpha + 2 * _TERMS
    for k in range(_TERMS - 1, -1, -1):
        fraction = alpha + 2 * k - (alpha + k) * x / (alpha + 2 * k + 1 + (k + 1) * x / fraction)
    return pt.switch(
        pt.isinf(z), -np.inf, alpha * finite - x - pt.gammaln(alpha) - pt.log(fraction)
    )


def _right_tail(alpha: Variable, z: Variable) -> Variable:
    """Return `log_gammaincc` in the far right tail, by a continued fraction."""
    finite = pt.clip(z, pt.log(alpha + 1), 700.0)
    x = pt.exp(finite)
    fraction = x + 2 * _TERMS + 1 - alpha
    for k in range(_TERMS, 0, -1):
        fraction = x + 2 * k - 1 - alpha - k * (k - alpha) / fraction
    return pt.switch(z > 700, -np.inf, alpha * finite - x - pt.gammaln(alpha) - pt.log(fraction))
