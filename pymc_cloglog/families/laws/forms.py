"""How any of PyMC's random variables becomes a `Law`, once its parameters have values.

Only parameters are read, never a size, so the data that a variable was built on do not matter.
"""

from collections.abc import Callable, Sequence
from functools import partial, singledispatch
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pytensor.graph import Variable
from scipy import stats

from pymc_cloglog.families.laws.formulas import FormulaLaw, Formulas
from pymc_cloglog.families.laws.law import Law, MixtureLaw, ScipyLaw, TruncatedLaw


class Form(NamedTuple):
    """A distribution, short of the values of its parameters."""

    params: Sequence[Variable]
    cores: Sequence[int]  # the axes of each parameter that are not batch axes
    law: Callable[..., Law]  # of the parameters' values
    has: Callable[[str], bool]  # whether "logp", "logcdf" or "mean" can be had
    is_time: bool = False  # whether it has survival curves


def form_of(rv: Variable) -> Form | None:
    """None if the Op does not say what its parameters are, as with a time series."""
    return _form(rv.owner.op, rv)


@singledispatch
def _form(op: Any, rv: Variable) -> Form | None:
    if getattr(op, "ndims_params", None) is None or op.size_param(rv.owner) is None:
        return None
    formulas = Formulas(rv)

    def has(name: str) -> bool:
        if name == "mean" and not formulas.has(name):
            return formulas.has("logcdf") and (formulas.discrete or not formulas.has_no_mean)
        return formulas.has(name)

    law = partial(FormulaLaw, formulas)
    return Form(formulas.params, formulas.cores, law, has, isinstance(op, PositiveContinuous))


def register_scipy(op_type: type, distribution: Any, arguments: Callable[..., tuple]) -> None:
    """Predict by a continuous distribution of SciPy. ``arguments`` maps the Op's parameters."""

    @_form.register(op_type)
    def form(op: Any, rv: Variable) -> Form:
        params = [param.astype("float64") for param in op.dist_params(rv.owner)]
        params = [pt.as_tensor(param) for param in arguments(*params)]
        law, positive = partial(ScipyLaw, distribution), isinstance(op, PositiveContinuous)
        return Form(params, [0] * len(params), law, lambda _: True, positive)


# PyMC has no distribution function for these,
register_scipy(
    pm.AsymmetricLaplace.rv_type, stats.laplace_asymmetric, lambda b, kappa, mu: (kappa, mu, 1 / b)
)
register_scipy(pm.SkewNormal.rv_type, stats.skewnorm, lambda mu, sigma, alpha: (alpha, mu, sigma))
register_scipy(pm.Rice.rv_type, stats.rice, lambda b, sigma: (b, 0, sigma))
# and loses the upper tail of these, which a hazard needs.
register_scipy(pm.Gamma.rv_type, stats.gamma, lambda shape, scale: (shape, 0, scale))
register_scipy(pm.Weibull.rv_type, stats.weibull_min, lambda shape, scale: (shape, 0, scale))
register_scipy(pm.Exponential.rv_type, stats.expon, lambda scale: (0, scale))


class _SummedLaw(FormulaLaw):
    """A count from 0 to its first parameter, whose distribution function is a plain sum."""

    def logcdf(self, x: np.ndarray) -> np.ndarray:
        n = self._values[0]
        counts = np.arange(np.clip(np.nanmax(x, initial=0), 0, n.max(initial=0)) // 1 + 1)
        total = sum(np.exp(self.logp(k)) * (k <= x) for k in counts[:, None])
        return np.where(x >= n, 0.0, np.log(np.minimum(total, 1)))

    logsf = Law.logsf


@_form.register(pm.BetaBinomial.rv_type)
def _beta_binomial(op: Any, rv: Variable) -> Form:
    """PyMC's distribution function takes only one value at a time."""
    formulas = Formulas(rv)
    return Form(formulas.params, formulas.cores, partial(_SummedLaw, formulas), lambda _: True)


@_form.register(pm.Censored.rv_type)
def _uncensored(op: Any, rv: Variable) -> Form | None:
    """The bounds say how each training row was observed. What is predicted is the value itself."""
    base = form_of(rv.owner.inputs[0])
    return base and base._replace(is_time=True)


@_form.register(pm.Truncated.rv_type)
def _truncated(op: Any, rv: Variable) -> Form | None:
    *inputs, lower, upper = rv.owner.inputs
    if (base := form_of(op.base_rv_op.make_node(*inputs).default_output())) is None:
        return None

    def law(*values: np.ndarray) -> Law:
        whole, (low, high) = base.law(*values[:-2]), (v.astype(float) for v in values[-2:])
        return TruncatedLaw(whole, np.ceil(low) - 1 if whole.discrete else low, high)

    def has(name: str) -> bool:
        return base.has("logcdf" if name == "mean" else name)

    return Form([*base.params, lower, upper], [*base.cores, 0, 0], law, has, base.is_time)


@_form.register(pm.TruncatedNormal.rv_type)
def _truncated_normal(op: Any, rv: Variable) -> Form:
    """PyMC's quantiles of it are NaN if a bound is infinite."""

    def law(*values: np.ndarray) -> Law:
        mu, sigma, low, high = (v.astype(float) for v in values)
        return TruncatedLaw(ScipyLaw(stats.norm, mu, sigma), low, high)

    return Form(op.dist_params(rv.owner), [0] * 4, law, lambda _: True)


@_form.register(pm.Mixture.rv_type)
@_form.register(type(pm.HurdleGamma.dist(0.5, 1.0, 1.0).owner.op))
def _mixture(op: Any, rv: Variable) -> Form | None:
    _, weights, *components = rv.owner.inputs
    forms = [form for component in components if (form := form_of(component))]
    if op.ndim_supp or len(forms) < len(components):
        return None
    params = [weights, *(param for form in forms for param in form.params)]
    cores = [core for form in forms for core in form.cores]
    if len(forms) == 1:  # The components lie along the last batch axis of one distribution.
        pairs = zip(params[1:], cores, strict=True)
        params[1:] = [pt.atleast_Nd(param, n=core + 1) for param, core in pairs]
        cores = [core + 1 for core in cores]
    has_atom = isinstance(components[0].owner.op, pm.DiracDelta)

    def law(w: np.ndarray, *values: np.ndarray) -> Law:
        return MixtureLaw(w, _components(forms, w.shape[-1], values), has_atom)

    is_time = all(form.is_time for form in forms)
    return Form(params, [1, *cores], law, lambda name: all(f.has(name) for f in forms), is_time)


def _components(forms: list[Form], n: int, values: Sequence[np.ndarray]) -> list[Law]:
    if len(forms) == 1:
        pairs = list(zip(values, forms[0].cores, strict=True))
        own = ([v.take(k, -1 - core, mode="clip") for v, core in pairs] for k in range(n))
        return [forms[0].law(*params) for params in own]
    ends = pairwise(accumulate((len(form.params) for form in forms), initial=0))
    return [form.law(*values[a:b]) for form, (a, b) in zip(forms, ends, strict=True)]
