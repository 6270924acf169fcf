"""`Numeric`, the likelihood for a number of any shape, and its family."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_cloglog._pymc.graphs import present_value
from pymc_cloglog._pymc.models import all_or_nothing, as_float, register
from pymc_cloglog._pymc.records import add_data, add_record
from pymc_cloglog.data import read_continuous
from pymc_cloglog.families.likelihoods.likelihood import (
    FamilyRV,
    RowArguments,
    row_weights,
    standard_exponential,
)
from pymc_cloglog.families.protocol import (
    CURVES,
    LESS_SPREAD,
    Check,
    Family,
    Parameter,
    Quantity,
    register_family,
)
from pymc_cloglog.families.recipes import Recipe, recipe
from pymc_cloglog.numeric import errors
from pymc_cloglog.numeric.bins import Bins, Limits, choose_bins, find_heaps
from pymc_cloglog.numeric.predictive import Transformed
from pymc_cloglog.numeric.term import NumericTerm, has_conjugate_form
from pymc_cloglog.numeric.transformation import Transformation

# The gamma prior on the errors' precision. The latent numbers have a standard deviation near 1.
_PRECISION_SHAPE, _PRECISION_RATE = 1.5, 0.015


class NumericRV(FamilyRV):
    """The Op of `Numeric`.

    Its parameters are ``loc``, ``log_precision``, ``bends``, ``bins``, ``limits`` and ``weights``.
    """

    name = "numeric"
    extended_signature = "[rng],[size],(),(),(k),(k,c),(l),()->[rng],()"
    _print_name = ("Numeric", "\\operatorname{Numeric}")
    row_data: ClassVar = {"weights": (5, 1)}

    @staticmethod
    def draw(rng: Variable, size: Variable, *params: Variable) -> tuple[Variable, Variable]:
        loc, log_precision, bends, bins, limits, _weights = params
        to_outcome, uniforms = Transformation(bins, limits, pt), []
        for _ in range(2):
            rng, exponential = standard_exponential(rng, size, loc + log_precision)
            uniforms.append(pt.exp(-exponential))
        position, choice = uniforms
        latent = loc + errors.inverse_survival(position, pt) * to_outcome.scale(log_precision)
        regular = to_outcome.outcome(latent, to_outcome.latent_bins(bends))
        y = pt.where(
            choice < to_outcome.limits.chance, to_outcome.wild_quantiles(position), regular
        )
        return rng, to_outcome.rounded(y)


class Numeric(pm.Continuous):
    """A number of any shape: an increasing function of ``loc`` plus an error.

    The function is learned, so the outcome may be skewed, bounded, whole, or heaped on values such
    as zero. ``loc`` is on a latent scale, on which the outcome has a mean near 0 and a standard
    deviation near 1 whatever its units are. Predictions are on the outcome's own scale. The errors
    have heavy tails, and a wild value does not move the fit.

    Parameters
    ----------
    loc : tensor_like
        The predictor, of shape ``(rows,)``, such as ``NormalBART(..., mu=0, sigma=1)``.
    log_precision : tensor_like
        Added to the logarithm of ``{name}_precision``, to let the spread vary between rows. A
        `LogGammaBART` is conjugate here. A larger value means less spread.
    robust : bool
        Give each row a small chance of being wild, with a value that says nothing about the model.
        With False, only the errors' heavy tails allow for far values.
    bins : array_like, optional
        Leave this out, unless you need the very model that a trace was sampled with. Then give
        ``{name}_bins`` from its ``constant_data``.
    limits : array_like, optional
        With ``bins``, give the trace's ``{name}_limits`` too.
    observed : array_like, optional
        The outcome of each row.

    Returns
    -------
    TensorVariable
        The random variable, added to the model with ``{name}_precision`` and ``{name}_bends``.

    References
    ----------
    Hothorn, Möst and Bühlmann (2018). Most likely transformations. Scandinavian Journal of
    Statistics 45, 110-134.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X, cost = {"age": rng.uniform(40, 80, 60)}, rng.lognormal(size=60) * (rng.random(60) < 0.7)
    >>> with pm.Model():
    ...     f = pc.NormalBART("f", X, mu=0.0, sigma=1.0)
    ...     y = pc.Numeric("cost", f, observed=cost)
    """

    rv_type = NumericRV
    rv_op = NumericRV.rv_op

    @all_or_nothing
    def __new__(
        cls,
        name: str,
        loc: Any,
        log_precision: Any = 0.0,
        *,
        robust: bool = True,
        weights: Any = None,
        bins: Any = None,
        limits: Any = None,
        observed: Any = None,
        dims: Any = None,
    ) -> Variable:
        loc, log_precision = _predictor("loc", loc), _predictor("log_precision", log_precision)
        rows = RowArguments(observed, loc=loc, log_precision=log_precision)
        if observed is not None:
            observed = rows.read_amounts(observed, lambda y: read_continuous(y, "observed"))
        weights = rows.read_weights(weights)
        is_default = bins is None and limits is None
        bins, limits = (
            _default_bins(rows.values, robust) if is_default else _given_bins(bins, limits)
        )
        add_record(name, {"whole": bool(Limits(*limits).step)})
        bins, limits = add_data(f"{name}_bins", bins), add_data(f"{name}_limits", limits)
        bends = pm.Normal(f"{name}_bends", shape=bins.shape[0])
        precision = pm.Gamma(f"{name}_precision", _PRECISION_SHAPE, _PRECISION_RATE)
        params = loc, pt.log(precision) + log_precision, bends, bins, limits
        return register(name, cls.dist(*params, weights=weights, size=rows.size), observed, dims)

    @classmethod
    def dist(
        cls,
        loc: Any,
        log_precision: Any,
        bends: Any,
        bins: Any,
        limits: Any,
        *,
        weights: Any = 1,
        **kwargs: Any,
    ) -> Variable:
        params = loc, log_precision, bends, bins, limits, weights
        return super().dist([*map(as_float, params)], **kwargs)

    def support_point(rv: Any, size: Any, *params: Any) -> Variable:
        loc, _, bends, bins, limits, _ = params
        to_outcome = Transformation(bins, limits, pt)
        return to_outcome.rounded(
            to_outcome.outcome(loc + pt.zeros_like(rv), to_outcome.latent_bins(bends))
        )

    def logp(value: Any, *params: Any) -> Variable:
        loc, log_precision, bends, bins, limits, weights = params
        to_latent = Transformation(bins, limits, pt)
        values, chance = to_latent.read(value), to_latent.limits.chance
        wild, scale = to_latent.wild(value, values.is_tied), to_latent.scale(log_precision)
        regular = to_latent.regular(values, to_latent.latent_bins(bends), loc, scale)
        mixed = (1 - chance) * regular + chance * wild
        if isinstance(weights, pt.TensorConstant) and np.all(weights.data == 1):
            return pt.log(mixed)
        # Each repeat of a row is wild or not. What is left of a weight is one more repeat, in which
        # the two densities are raised to that fraction. See `NumericTerm`.
        repeats = pt.floor(weights)
        fraction, regular = weights - repeats, pt.maximum(regular, 1e-300)
        last = (1 - chance) * regular**fraction + chance * wild**fraction
        return pt.switch(repeats > 0, repeats * pt.log(mixed), 0) + pt.log(last)

    def logcdf(value: Any, *params: Any) -> Variable:
        loc, log_precision, bends, bins, limits, _weights = params
        to_latent = Transformation(bins, limits, pt)
        end = pt.where(to_latent.limits.step > 0, pt.floor(value) + 0.5, value)
        latent = to_latent.place(end, "right").latent(to_latent.latent_bins(bends))
        regular = errors.survival((loc - latent) / to_latent.scale(log_precision), pt)
        chance = to_latent.limits.chance
        return pt.log((1 - chance) * regular + chance * to_latent.wild_cdf(end))


def _predictor(argument: str, value: Any) -> Variable:
    value = as_float(value)
    if value.ndim > 1:
        raise ValueError(f"{argument} must be a scalar, or have shape (rows,).")
    return value


def _default_bins(data: Mapping[str, np.ndarray], robust: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the bins and limits. Whole numbers are modelled as such if any of them is a heap."""
    if "observed" not in data:
        raise ValueError("Without observed data, give bins= and limits= from an earlier trace.")
    y, weights = data["observed"], row_weights(data["weights"], len(data["observed"]))
    if not weights.any():
        raise ValueError("observed has no row of positive weight, from which to learn its shape.")
    heaps = find_heaps(y, weights)
    return choose_bins(y, weights, heaps, bool(len(heaps)) and not np.any(y % 1), robust)


def _given_bins(bins: Any, limits: Any) -> tuple[np.ndarray, np.ndarray]:
    bins, limits = np.array(bins, float), np.array(limits, float)
    if bins.shape[1:] != (len(Bins._fields),) or limits.shape != (len(Limits._fields),):
        raise ValueError(
            "bins and limits must both come from a trace's constant_data, as in "
            "bins=idata.constant_data['y_bins'], limits=idata.constant_data['y_limits']."
        )
    return bins, limits


_distribution = recipe("numeric")(Transformed)


@register_family(NumericRV)
class NumericFamily(Family):
    directions: ClassVar = {"loc": "higher", "precision": LESS_SPREAD}
    primary = True
    from_trace = ("bins", "limits")
    followed = frozenset({*from_trace, "whole"})

    @property
    def data(self) -> dict[str, Variable]:
        return {
            "observed": self.observed,
            **dict(zip(("bins", "limits", "weights"), self.params[3:], strict=True)),
        }

    @property
    def any_length(self) -> list[Variable]:
        return [self.params[2]]

    def term(self) -> NumericTerm | None:
        y, bins, limits, weights = (present_value(x, key) for key, x in self.data.items())
        is_tied = Transformation(bins, limits).read(y).is_tied
        if not has_conjugate_form(is_tied, row_weights(weights, len(y))):
            return None
        return NumericTerm(*self.params[:3], **self.data)

    @property
    def quantities(self) -> frozenset[Quantity]:
        return CURVES | {"mean"}

    @property
    def discrete(self) -> bool:
        return self.record.get("whole", False)

    @property
    def is_time(self) -> bool:
        return False

    def parameters(self) -> list[Parameter]:
        by_row = [Parameter(x, x.ndim == 1) for x in self.params[:2]]
        return by_row + [Parameter(x, False) for x in self.params[2:5]]

    @property
    def distribution(self) -> Recipe:
        return _distribution()

    @property
    def precisions(self) -> list[Variable]:
        return [self.params[1]]

    def check(self) -> Check:
        return Check("mean")

    def take_rows(self, rows: Variable) -> Variable:
        return self._at_rows(rows)

    def defaults(self, data: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Choose the bins again. The heaps stay, so that every fold scores a row in one way."""
        y, (lower, upper, *_) = data["observed"], data["bins"].T
        weights = row_weights(data["weights"], len(y))
        robust = Limits(*data["limits"]).chance > 0
        bins, limits = choose_bins(y, weights, lower[lower == upper], self.discrete, robust)
        return {"bins": bins, "limits": limits}
