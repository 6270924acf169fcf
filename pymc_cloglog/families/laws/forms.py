"""Choose how to compute the distribution of any of PyMC's random variables.

The result is a `Form`, which makes a `Predictive` once the parameters have values. Most Ops use
PyMC's own formulas. The exceptions are registered below, by the type of the Op.

Only a variable's parameters are read, and never its size, so its form also serves new rows.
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
    """A distribution whose parameters have no values yet."""

    params: Sequence[Variable]  # the expressions whose values `law` takes
    cores: Sequence[int]  # how many core axes each parameter has: 0 for a number, 1 for a vector
    law: Recipe  # makes the `Predictive`
    has: frozenset[str] = _ALL  # which of "logp", "logcdf" and "mean" can be computed
    is_time: bool = False  # whether the outcome is a positive real, and so has survival curves


def form_of(rv: Variable) -> Form | None:
    """Return a variable's form, or None if its Op, like a time series, declares no parameters.

    It is also None for a mixture of vectors, and for a censored or truncated law that has no cdf.
    """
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
    """Return a variable's parameters, with its Op's ``row_data`` set to their usual values.

    Row data, such as weights and event indicators, say how a training row was observed. A
    prediction is of one outcome that is fully observed.
    """
    params = list(rv.owner.op.dist_params(rv.owner))
    for position, usual in getattr(rv.owner.op, "row_data", {}).values():
        params[position] = pt.constant(usual, dtype="float64")
    return params


@singledispatch
def _form(op: Any, rv: Variable, law: Callable[..., Recipe] = by_formulas) -> Form | None:
    """Return the form that evaluates PyMC's formulas, which is the default for any Op."""
    if getattr(op, "ndims_params", None) is None or op.size_param(rv.owner) is None:
        return None
    formulas, discrete = formulas_of(rv), np.dtype(rv.dtype).kind != "f"
    _require_row_data_declared(rv, *(formulas.get(name) for name in ("logp", "logcdf")))
    has = {name for name in _ALL if formulas.get(name)}
    if "logcdf" in has and (discrete or "mean" not in formulas):
        has.add("mean")  # It can be computed numerically, by `Predictive.partial_mean`.
    positive = isinstance(op, PositiveContinuous)
    lowest = 0.0 if positive else -np.inf
    cores = (op.ndim_supp, *op.ndims_params)
    made = law(formulas=formulas, cores=cores, discrete=discrete, lowest=lowest)
    return Form(_params(rv), cores[1:], made, frozenset(has), positive)


def _require_row_data_declared(rv: Variable, logp: Any, logcdf: Any) -> None:
    """Refuse an outside Op whose ``logp`` reads a parameter that its ``logcdf`` ignores.

    Such a parameter says how a row was observed, as an event indicator does. Unless the Op lists it
    in ``row_data``, the predicted density of a censored row would be wrong.
    """
    op = rv.owner.op
    declared = {position for position, _ in getattr(op, "row_data", {}).values()}
    is_pymcs = type(op).__module__.startswith(("pymc.", "pytensor."))
    if is_pymcs or not logcdf:
        return
    if undeclared := parameters_read(logp) - parameters_read(logcdf) - declared:
        position = min(undeclared)
        raise ValueError(
            f"The logp of {rv.name!r} reads the parameter {position} (counting from 0), and its "
            "logcdf does not. If that parameter describes how a row was observed, declare it on "
            "the Op, with its value for an outcome that is fully observed, as in "
            f"row_data = {{'event': ({position}, 1)}}."
        )


_scipy = recipe("scipy")(ScipyLaw)


def register_scipy(op_type: type, name: str, arguments: Callable[..., tuple]) -> None:
    """Make variables with this type of Op predict by the continuous ``scipy.stats.{name}``.

    ``arguments`` maps the Op's parameters to SciPy's positional arguments.
    """

    @_form.register(op_type)
    def form(op: Any, rv: Variable) -> Form:
        params = arguments(*(param.astype("float64") for param in _params(rv)))
        positive = isinstance(op, PositiveContinuous)
        return Form(
            [*map(pt.as_tensor, params)], [0] * len(params), _scipy(name=name), _ALL, positive
        )


# PyMC has no distribution function for these.
register_scipy(
    pm.AsymmetricLaplace.rv_type, "laplace_asymmetric", lambda b, kappa, mu: (kappa, mu, 1 / b)
)
register_scipy(pm.SkewNormal.rv_type, "skewnorm", lambda mu, sigma, alpha: (alpha, mu, sigma))
register_scipy(pm.Rice.rv_type, "rice", lambda b, sigma: (b, 0, sigma))
# PyMC's formulas for these lose the far upper tail, which a hazard needs.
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
    """Add up the probabilities, because PyMC's cdf for these takes only one value at a time."""
    return _form.dispatch(object)(op, rv, by_sums)._replace(has=_ALL)  # type: ignore[union-attr]


@_form.register(pm.Bernoulli.rv_type)
@_form.register(pm.Binomial.rv_type)
@_form.register(pm.Categorical.rv_type)
@_form.register(pm.Geometric.rv_type)
def _with_log_probabilities(op: Any, rv: Variable) -> Form | None:
    """Add ``log(p)`` to the parameters, and ``log(1 - p)`` unless ``p`` is a vector, for the logp.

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
    whole = base(*values[:-2])
    low, high = (v.astype(float) for v in values[-2:])
    # PyMC's truncated distributions include their lower bound, and `Truncated` leaves it out.
    return Truncated(whole, np.ceil(low) - 1 if whole.discrete else low, high)


def _bounded(base: Form | None, bounds: Sequence[Variable], law: Any) -> Form | None:
    """Return the form of ``base``, censored or truncated by ``law`` at the two ``bounds``.

    The bounds become the last two parameters. The result is None if ``base`` has no cdf.
    """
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
    """Truncate SciPy's normal, because PyMC's quantiles are NaN if a bound is infinite."""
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
    """Make a mixture from its weights, and the parameters of all its components in one sequence.

    ``parts`` holds the recipe of each component. ``cores[k]`` has an entry for each parameter of
    ``parts[k]``, which is its number of core axes.
    """
    if len(parts) == 1:  # The components lie along the last batch axis of one distribution.
        pairs = list(zip(values, cores[0], strict=True))
        places = range(weights.shape[-1])  # "clip" serves a parameter that the components share.
        laws = [parts[0](*(v.take(k, -1 - n, mode="clip") for v, n in pairs)) for k in places]
    else:
        ends = pairwise(accumulate(map(len, cores), initial=0))
        laws = [part(*values[a:b]) for part, (a, b) in zip(parts, ends, strict=True)]
    return MixtureLaw(weights, laws, has_atom)


@_form.register(pm.Mixture.rv_type)
@_form.register(type(pm.HurdleGamma.dist(0.5, 1.0, 1.0).owner.op))
def _mixture(op: Any, rv: Variable) -> Form | None:
    """Return the form of a mixture, which includes PyMC's zero-inflated and hurdle models."""
    _, weights, *components = rv.owner.inputs
    forms = [form for component in components if (form := form_of(component))]
    if op.ndim_supp or len(forms) < len(components):
        return None
    params = [param for form in forms for param in form.params]
    # If one distribution holds all the components, their axis counts as a further core axis.
    component_axes = 1 if len(forms) == 1 else 0
    cores = [core + component_axes for form in forms for core in form.cores]
    params = [pt.atleast_Nd(param, n=core) for param, core in zip(params, cores, strict=True)]
    law = _mixture_law(
        parts=[form.law for form in forms],
        cores=[form.cores for form in forms],
        has_atom=isinstance(components[0].owner.op, pm.DiracDelta),
    )
    has = _ALL.intersection(*(form.has for form in forms))
    return Form([weights, *params], [1, *cores], law, has, all(form.is_time for form in forms))
