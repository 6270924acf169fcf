"""What the rest of the package may ask of a likelihood. See docs/extending.md."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_cloglog._graph.graphs import dist_params, present_shape, present_value, sources
from pymc_cloglog._graph.records import model_record
from pymc_cloglog.families.laws.forms import Form, form_of
from pymc_cloglog.families.laws.formulas import has_fixed_mean
from pymc_cloglog.families.predictive import General, Predictive, Vectors
from pymc_cloglog.families.terms import Term

# Each is a method of a family's `distribution`, and has a prediction function.
Quantity = Literal["proba", "mean", "density", "cdf", "quantiles", "survival", "hazard", "rmst"]
CURVES: frozenset[Quantity] = frozenset({"density", "cdf", "quantiles"})
SURVIVAL_CURVES: frozenset[Quantity] = CURVES | {"survival", "hazard", "rmst"}

_CHECKED_QUANTILES = (0.1, 0.5, 0.9)


class Parameter(NamedTuple):
    """An input of a family's `distribution`."""

    expression: Variable
    by_row: bool  # whether its first axis runs over the rows


class Check(NamedTuple):
    """A prediction that the data identify, by which to judge convergence."""

    quantity: Quantity
    points: np.ndarray | None = None  # the times or values, if the quantity takes any


class Family:
    """One random variable of a model, seen as a likelihood. Every member has a default.

    By default it predicts from the variable's own log density, distribution function, quantile
    function and mean, as PyMC gives them.

    Attributes
    ----------
    model : pm.Model
    rv : Variable
    name : str
    params : list of Variable
        The parameters of the variable's Op, in order.
    """

    # By slot of the `term`: what becomes of the outcome as that slot rises, such as "higher".
    directions: ClassVar[Mapping[str, str]] = {}

    def __init__(self, model: pm.Model, rv: Variable) -> None:
        self.model, self.rv, self.name = model, rv, rv.name
        self.params = dist_params(rv)
        self.fitted_record: dict[str, Any] | None = None

    @property
    def observed(self) -> Variable:
        return self.model.rvs_to_values[self.rv]

    @property
    def data(self) -> dict[str, Variable]:
        """By name, the outcome and all else that describes it. By default, the `term`'s data."""
        term = self.term()
        return {} if term is None else term.data

    @property
    def record(self) -> dict[str, Any]:
        """What the likelihood wrote about itself when it was added to the model.

        In a prediction it is the trace's record, so read levels and link from here.
        """
        return self.fitted_record or model_record(self.model, self.name)

    # Sampling

    def term(self) -> Term | None:
        """The counts and exposures. Without them, forests here take the general path."""
        return None

    @property
    def baseline(self) -> list[Variable]:
        """The parameters that set the level of the predictor, as an intercept does."""
        return []

    # Prediction

    @property
    def quantities(self) -> frozenset[Quantity]:
        """The methods of the `distribution`."""
        if (form := self._form) is None:
            return frozenset()
        if self.rv.owner.op.ndim_supp:
            return frozenset({"mean"} if form.has("mean") else ())
        if self.levels:
            return CURVES | {"proba", "mean"}
        needs: dict[Quantity, str] = {"mean": "mean", "density": "logp"}
        possible: set[Quantity] = {"mean", *(SURVIVAL_CURVES if form.is_time else CURVES)}
        return frozenset(q for q in possible if form.has(needs.get(q, "logcdf")))

    @property
    def levels(self) -> list[Any]:
        """The labels of the classes, for the quantity "proba"."""
        if isinstance(self.rv.owner.op, pm.Categorical):
            return list(range(present_shape(self.params[0])[-1]))
        return [0, 1] if isinstance(self.rv.owner.op, pm.Bernoulli) else []

    @property
    def outputs(self) -> dict[str, np.ndarray]:
        """The dimensions of an outcome that is several numbers a row, with their labels."""
        found, op = {}, self.rv.owner.op
        first = 1 if self.rv.ndim > getattr(op, "ndim_supp", 0) else 0
        dims = self.model.named_vars_to_dims.get(self.name) or [None] * self.rv.ndim
        for axis in range(first, self.rv.ndim):
            labels, n = self.model.coords.get(dims[axis]), present_shape(self.rv)[axis]
            name = dims[axis] or ("output" if axis == first else f"output_{axis}")
            found[name] = np.arange(n) if labels is None else np.asarray(labels)
        return found

    @property
    def has_own_distribution(self) -> bool:
        return type(self).distribution is not Family.distribution

    @property
    def is_censored(self) -> bool:
        """Whether the outcome is a time that some rows may only be known to exceed."""
        if isinstance(self.rv.owner.op, pm.Censored):
            return "survival" in self.quantities
        return self.has_own_distribution and "survival" in self.quantities

    def parameters(self) -> list[Parameter]:
        """The expressions from which the `distribution` is made."""
        assert self._form is not None
        batch = max(self.rv.ndim - self.rv.owner.op.ndim_supp, 1)
        return [
            Parameter(pt.expand_dims(pt.atleast_Nd(param, n=batch + core), batch), True)
            for param, core in zip(self._form.params, self._form.cores, strict=True)
        ]

    def distribution(self, *values: np.ndarray) -> Predictive:
        """The outcome's distribution, given the `parameters` with an axis of draws in front."""
        assert self._form is not None
        law = self._form.law(*values)
        if self.rv.owner.op.ndim_supp:
            return Vectors(law)
        is_categorical = isinstance(self.rv.owner.op, pm.Categorical)
        return General(law, values[0].shape[-1] if is_categorical else len(self.levels))

    @cached_property
    def _form(self) -> Form | None:
        return form_of(self.rv)

    # Diagnosis and interpretation

    def check(self) -> Check | None:
        """By default class probabilities, the mean, or a curve at three quantiles of the data."""
        quantities = self.quantities
        if not sources(self.params, self.model.free_RVs) & set(self.model.free_RVs):
            return None
        if "proba" in quantities:
            return Check("proba")
        # One of PyMC's densities may underflow far from a row's mean, and a censored mean is
        # an extrapolation.
        if "mean" in quantities and not (self.has_own_distribution or self.is_censored):
            if not has_fixed_mean(self.rv, set(self.model.free_RVs)):
                return Check("mean")
            if "quantiles" in quantities and self.rv.dtype.startswith("float"):
                return Check("quantiles", np.array(_CHECKED_QUANTILES))
        observed = np.asarray(present_value(self.observed, self.name), float)
        if "survival" in quantities:
            times = observed[observed > 0] if (observed > 0).any() else [1.0]
            points = np.quantile(times, _CHECKED_QUANTILES, method="lower")
            return Check("survival", np.unique(points))
        if "density" in quantities:
            return Check("density", np.quantile(observed, _CHECKED_QUANTILES))
        return None

    @property
    def unidentified(self) -> list[Variable]:
        """Expressions whose draws may differ between chains that agree on the outcome."""
        return []

    def direction(self, slot: str, sign: float) -> str:
        """What becomes of the outcome as a variable with this sign in ``slot`` rises."""
        word = self.directions.get(slot, "")
        return word if sign > 0 else {"lower": "higher", "higher": "lower"}.get(word, "")

    # Subsets of the rows

    def take_rows(self, rows: Variable) -> Variable | None:
        """A new variable for just these rows, or None if the log density is to be indexed."""
        return None if self.term() is None else self._at_rows(rows)

    def _at_rows(self, rows: Variable) -> Variable:
        op, size = self.rv.owner.op, pt.stack(tuple(self.observed[rows].shape))
        params = [
            param[rows] if _has_rows(param, core + self.rv.ndim) else param
            for param, core in zip(self.params, op.ndims_params, strict=True)
        ]
        if isinstance(op, RandomVariable):
            return op.make_node(op.rng_param(self.rv.owner), size, *params).outputs[1]
        return op.rv_op(*params, size=size)

    def defaults(self, data: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The ``pm.Data``, by suffix, that the family derives from the outcomes for its priors.

        ``data`` holds the values of the family's `data`. Rows of weight 0 must not count, so that
        cross-validation can derive them again without the held-out rows.
        """
        return {}


def _has_rows(param: Variable, ndim: int) -> bool:
    return param.ndim == ndim and not param.type.broadcastable[0]


_FAMILIES: dict[type, type[Family]] = {object: Family}


def register_family[F: Family](op_type: type) -> Callable[[type[F]], type[F]]:
    """Make a class the family of every variable whose Op is an ``op_type``."""

    def register(family: type[F]) -> type[F]:
        _FAMILIES[op_type] = family
        return family

    return register


def family_of(model: pm.Model, rv: Variable) -> Family:
    """The family that is registered for the variable's Op, or for its nearest base class."""
    nearest = next(base for base in type(rv.owner.op).__mro__ if base in _FAMILIES)
    return _FAMILIES[nearest](model, rv)
