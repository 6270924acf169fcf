"""How any of PyMC's random variables becomes a `Predictive`, once its parameters have values.

Only parameters are read, never a size, so the data that a variable was built on do not matter.
"""

from collections.abc import Callable, Sequence
from functools import singledispatch
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pytensor.graph import Variable

from pymc_cloglog.families.laws.formulas import (
    by_formulas,
    by_sums,
    formulas_of,
    logp_from_logs,
    parameters_read,
)
from pymc_cloglog.families.laws.law import MixtureLaw, ScipyLaw, VonMisesLaw
from pymc_cloglog.families.predictive import Censored, Predictive, Truncated
from pymc_cloglog.families.recipes import Recipe, recipe

_ALL = frozenset({"logp", "logcdf", "mean"})


class Form(NamedTuple):
    """A distribution, short of the values of its parameters."""

    params: Sequence[Variable]
    cores: Sequence[int]  # the axes of each parameter that are not batch axes
    law: Recipe
    has: frozenset[str] = _ALL  # which of "logp", "logcdf" and "mean" can be had
    is_time: bool = False  # whether it has survival curves


def form_of(rv: Variable) -> Form | None:
    """None if the Op does not say what its parameters are, as with a time series."""
    return _form(rv.owner.op, rv)


@recipe("law")
def of_law(*values: np.ndarray, law: Recipe, classes: int, vectors: bool) -> Predictive:
    """Make the distribution of an outcome from the ``law`` of its `Form`.

    ``classes`` is the number of classes, or 0 if the outcome is no class. ``vectors`` says whether
    the outcome is a vector. The law knows that itself, but the keyword is part of the file format.
    """
    distribution = law(*values)
    distribution.n_classes = classes
    return distribution


def _params(rv: Variable) -> list[Variable]:
    """A prediction is of one whole outcome, so row data such as weights take their usual values."""
    params = list(rv.owner.op.dist_params(rv.owner))
    for position, usual in getattr(rv.owner.op, "row_data", {}).values():
        params[position] = pt.constant(usual, dtype="float64")
    return params


@singledispatch
def _form(op: Any, rv: Variable, law: Callable[..., Recipe] = by_formulas) -> Form | None:
    if getattr(op, "ndims_params", None) is None or op.size_param(rv.owner) is None:
        return None
    formulas, discrete = formulas_of(rv), np.dtype(rv.dtype).kind != "f"
    _require_row_data_declared(rv, *(formulas.get(name) for name in ("logp", "logcdf")))
    has = {name for name in _ALL if formulas.get(name)}
    if "logcdf" in has and (discrete or "mean" not in formulas):
        has.add("mean")  # It can be summed or integrated.
    positive = isinstance(op, PositiveContinuous)
    lowest, cores = 0.0 if positive else -np.inf, (op.ndim_supp, *op.ndims_params)
    found = law(formulas=formulas, cores=cores, discrete=discrete, lowest=lowest)
    return Form(_params(rv), cores[1:], found, frozenset(has), positive)


def _require_row_data_declared(rv: Variable, logp: Any, logcdf: Any) -> None:
    """What only the density reads says how a row was observed, as an event indicator does."""
    op = rv.owner.op
    declared = {position for position, _ in getattr(op, "row_data", {}).values()}
    is_pymcs = type(op).__module__.startswith(("pymc.", "pytensor."))
    if (
        logcdf
        and not is_pymcs
        and (odd := parameters_read(logp) - parameters_read(logcdf) - declared)
    ):
        raise ValueError(
            f"The logp of {rv.name!r} reads the parameter {min(odd)} (counting from 0), and its "
            "logcdf does not. If that describes how a row was observed, declare it on the Op, with "
            f"its value for a whole outcome, as in row_data = {{'event': ({min(odd)}, 1)}}."
        )


_scipy = recipe("scipy")(ScipyLaw)


def register_scipy(op_type: type, name: str, arguments: Callable[..., tuple]) -> None:
    """Predict by a continuous distribution of SciPy. ``arguments`` maps the Op's parameters."""

    @_form.register(op_type)
    def form(op: Any, rv: Variable) -> Form:
        params = arguments(*(param.astype("float64") for param in _params(rv)))
        positive = isinstance(op, PositiveContinuous)
        return Form(
            [*map(pt.as_tensor, params)], [0] * len(params), _scipy(name=name), _ALL, positive
        )


# PyMC has no distribution function for these,
register_scipy(
    pm.AsymmetricLaplace.rv_type, "laplace_asymmetric", lambda b, kappa, mu: (kappa, mu, 1 / b)
)
register_scipy(pm.SkewNormal.rv_type, "skewnorm", lambda mu, sigma, alpha: (alpha, mu, sigma))
register_scipy(pm.Rice.rv_type, "rice", lambda b, sigma: (b, 0, sigma))
# and loses the upper tail of these, which a hazard needs.
register_scipy(pm.Gamma.rv_type, "gamma", lambda shape, scale: (shape, 0, scale))
register_scipy(pm.InverseGamma.rv_type, "invgamma", lambda shape, scale: (shape, 0, scale))
register_scipy(pm.Weibull.rv_type, "weibull_min", lambda shape, scale: (shape, 0, scale))
register_scipy(pm.Exponential.rv_type, "expon", lambda scale: (0, scale))
register_scipy(pm.HalfNormal.rv_type, "halfnorm", lambda loc, scale: (loc, scale))

_von_mises = recipe("von mises")(VonMisesLaw)
_form.register(pm.VonMises.rv_type, lambda _, rv: Form(_params(rv), [0, 0], _von_mises()))


@_form.register(pm.BetaBinomial.rv_type)
@_form.register(pm.HyperGeometric.rv_type)
def _summed(op: Any, rv: Variable) -> Form:
    """PyMC's distribution function takes only one value at a time."""
    return _form.dispatch(object)(op, rv, by_sums)._replace(has=_ALL)  # type: ignore[union-attr]


@_form.register(pm.Bernoulli.rv_type)
@_form.register(pm.Binomial.rv_type)
@_form.register(pm.Categorical.rv_type)
@_form.register(pm.Geometric.rv_type)
def _with_log_probabilities(op: Any, rv: Variable) -> Form | None:
    """Add ``log(p)`` and ``log(1 - p)`` to the parameters, for the log density to read.

    At a logit of 40, ``p`` rounds to 1, and ``log(1 - p)`` is lost. As expressions of the model,
    both logarithms are rewritten in terms of the logit itself, as they are in PyMC.
    """
    form = _form.dispatch(object)(op, rv)
    assert form is not None
    p, core = form.params[-1].astype("float64"), form.cores[-1]
    logs = [pt.log(p)] if core else [pt.log(p), pt.log(1 - p)]
    cores = (0, *form.cores, *[core] * len(logs))
    formulas = {**form.law.settings["formulas"], "logp": logp_from_logs(op.name)}
    law = by_formulas(**{**form.law.settings, "formulas": formulas, "cores": cores})
    return form._replace(params=[*form.params, *logs], cores=cores[1:], law=law)


@recipe("censored")
def _censored_law(*values: np.ndarray, base: Recipe) -> Predictive:
    return Censored(base(*values[:-2]), *(v.astype(float) for v in values[-2:]))


@recipe("truncated")
def _truncated_law(*values: np.ndarray, base: Recipe) -> Predictive:
    whole, (low, high) = base(*values[:-2]), (v.astype(float) for v in values[-2:])
    return Truncated(whole, np.ceil(low) - 1 if whole.discrete else low, high)


def _bounded(base: Form | None, bounds: Sequence[Variable], law: Any) -> Form | None:
    if base is None or "logcdf" not in base.has:
        return None
    params, cores = [*base.params, *bounds], [*base.cores, 0, 0]
    return Form(params, cores, law(base=base.law), base.has | {"mean"}, base.is_time)


@_form.register(pm.Censored.rv_type)
def _censored(op: Any, rv: Variable) -> Form | None:
    return _bounded(form_of(rv.owner.inputs[0]), rv.owner.inputs[1:], _censored_law)


@_form.register(pm.Truncated.rv_type)
def _truncated(op: Any, rv: Variable) -> Form | None:
    *inputs, lower, upper = rv.owner.inputs
    base = form_of(op.base_rv_op.make_node(*inputs).default_output())
    return _bounded(base, [lower, upper], _truncated_law)


@_form.register(pm.TruncatedNormal.rv_type)
def _truncated_normal(op: Any, rv: Variable) -> Form | None:
    """PyMC's quantiles of it are NaN if a bound is infinite."""
    params = [param.astype("float64") for param in _params(rv)]
    return _bounded(Form(params[:2], [0, 0], _scipy(name="norm")), params[2:], _truncated_law)


@recipe("mixture")
def _mixture_law(
    weights: np.ndarray,
    *values: np.ndarray,
    parts: Sequence[Recipe],
    cores: Sequence[Sequence[int]],
    has_atom: bool,
) -> Predictive:
    if len(parts) == 1:  # The components lie along the last batch axis of one distribution.
        pairs = list(zip(values, cores[0], strict=True))
        places = range(weights.shape[-1])
        laws = [parts[0](*(v.take(k, -1 - n, mode="clip") for v, n in pairs)) for k in places]
    else:
        ends = pairwise(accumulate(map(len, cores), initial=0))
        laws = [part(*values[a:b]) for part, (a, b) in zip(parts, ends, strict=True)]
    return MixtureLaw(weights, laws, has_atom)


@_form.register(pm.Mixture.rv_type)
@_form.register(type(pm.HurdleGamma.dist(0.5, 1.0, 1.0).owner.op))
def _mixture(op: Any, rv: Variable) -> Form | None:
    _, weights, *components = rv.owner.inputs
    forms = [form for component in components if (form := form_of(component))]
    if op.ndim_supp or len(forms) < len(components):
        return None
    params = [param for form in forms for param in form.params]
    cores = [core + (len(forms) == 1) for form in forms for core in form.cores]
    params = [pt.atleast_Nd(param, n=core) for param, core in zip(params, cores, strict=True)]
    law = _mixture_law(
        parts=[form.law for form in forms],
        cores=[form.cores for form in forms],
        has_atom=isinstance(components[0].owner.op, pm.DiracDelta),
    )
    has = _ALL.intersection(*(form.has for form in forms))
    return Form([weights, *params], [1, *cores], law, has, all(form.is_time for form in forms))
