"""`Family`, through which the rest of the package knows a likelihood.

docs/extending.md shows how to write one.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_cloglog._pymc.graphs import dist_params, present_shape, present_value, sources
from pymc_cloglog._pymc.records import Trace, model_record, trace_constant
from pymc_cloglog.families.laws.forms import Form, form_of, of_law
from pymc_cloglog.families.laws.formulas import has_fixed_mean
from pymc_cloglog.families.predictive import Predictive
from pymc_cloglog.families.terms import Term

# What can be predicted. Each is a method of `Predictive`, and has a function `predict_{name}`.
Quantity = Literal["proba", "mean", "density", "cdf", "quantiles", "survival", "hazard", "rmst"]
CURVES: frozenset[Quantity] = frozenset({"density", "cdf", "quantiles"})
SURVIVAL_CURVES: frozenset[Quantity] = CURVES | {"survival", "hazard", "rmst"}

# The `Family.direction` of a forest that is added to a log precision.
LESS_SPREAD = "less spread in"

# When convergence is judged by a curve, it is judged at these quantiles.
_CHECKED_QUANTILES = (0.1, 0.5, 0.9)


class Parameter(NamedTuple):
    """An input of a family's `distribution`."""

    expression: Variable
    by_row: bool  # whether its first axis runs over the rows


class Check(NamedTuple):
    """The prediction by which convergence is judged.

    The data identify a prediction even where they do not identify the variables behind it.
    """

    quantity: Quantity
    points: np.ndarray | None = None  # the times or values, if the quantity takes any


class Family:
    """A random variable of a model, seen as a likelihood.

    Every member has a default, so this class serves any distribution that has no family of its own.
    It then has no conjugate update, and it predicts from PyMC's formulas for the variable's log
    density, distribution function, quantile function and mean.

    Attributes
    ----------
    model : pm.Model
    rv : Variable
    name : str
    params : list of Variable
        The parameters of the variable's Op, in order.
    fitted_record : dict or None
        When predicting from a trace, the `record` that was saved in that trace.
    """

    # For each slot of the `term`, how the outcome changes as that slot rises, such as "higher".
    directions: ClassVar[Mapping[str, str]] = {}
    # Whether a prediction that names no likelihood prefers this one to those that are not primary.
    # A primary likelihood is also read if it is unobserved, and its `check` is never the mean.
    primary: ClassVar[bool] = False
    # The keys of the `derived` data without which the draws cannot be read, such as the edges of
    # bins. Predictions take their values from the trace, and not from the model.
    from_trace: ClassVar[tuple[str, ...]] = ()
    # The keys, of `from_trace` or of the `record`, in which a model may differ from its trace.
    # `settings.follow_trace` then follows the trace if it can. Any other difference is an error.
    followed: ClassVar[frozenset[str]] = frozenset()
    # The values to assume for the keys that an older trace's record lacks.
    unrecorded: ClassVar[Mapping[str, Any]] = {}

    def __init__(self, model: pm.Model, rv: Variable, observed: Variable | None = None) -> None:
        self.model, self.rv, self.name = model, rv, rv.name
        self._observed = observed
        self.params = dist_params(rv)
        self.fitted_record: dict[str, Any] | None = None

    @property
    def observed(self) -> Variable:
        """The observed values, which are the model's unless the constructor was given others."""
        return self.model.rvs_to_values[self.rv] if self._observed is None else self._observed

    @property
    def data(self) -> dict[str, Variable]:
        """The outcome and the data that go with it, such as weights, by name.

        By default these are the data of the `term`.
        """
        term = self.term()
        return {} if term is None else term.data

    @property
    def weights(self) -> Variable | None:
        """The number of times that each row counts, if the likelihood takes such weights."""
        position, _ = getattr(self.rv.owner.op, "row_data", {}).get("weights", (None, None))
        return None if position is None else self.params[position]

    @property
    def record(self) -> dict[str, Any]:
        """The settings that the likelihood stored in the model, such as its levels and link.

        When predicting, this is the trace's record, which may differ from the model's. So read such
        settings from here, and not from the graph.
        """
        return self.fitted_record or model_record(self.model, self.name)

    def derived(self, key: str) -> Variable | None:
        """Return the ``pm.Data`` that the likelihood added as ``{name}_{key}``, if it did."""
        return self.model.named_vars.get(f"{self.name}_{key}")

    # Using a trace with a model that was built again, and may differ. See `settings`.

    def fitted_data(self, idata: Trace) -> dict[str, np.ndarray]:
        """Return the trace's value for each key of `from_trace` that the model also has."""
        fitted = {}
        for key in self.from_trace:
            values, data = trace_constant(idata, f"{self.name}_{key}"), self.derived(key)
            if values is not None and data is not None:
                fitted[key] = (
                    values if values.ndim == data.ndim else values.reshape((-1,) * data.ndim)
                )
        return fitted

    def moves_stages(self, key: str, was: Any, now: Any) -> bool:
        """Return whether a difference in this setting changes the number or places of the stages.

        ``was`` is the setting's value in the trace, and ``now`` is its value in the model.
        """
        return False

    @property
    def any_length(self) -> list[Variable]:
        """The parameters whose draws may have another length than they have in the model.

        This is allowed even if the trace has no record that explains the difference.
        """
        return []

    def reads_alike(self, key: str, was: Any) -> bool:
        """Return whether the model reads the draws correctly, though the trace had ``key=was``.

        If not, PyMC's own functions are refused the trace, because they use only the model.
        """
        return False

    # Sampling

    def term(self) -> Term | None:
        """Return the likelihood in conjugate form, or None if its forests need the general path."""
        return None

    @property
    def baseline(self) -> list[Variable]:
        """The parameters that supply the predictor's constant part, as an intercept does."""
        return []

    # Prediction

    @property
    def quantities(self) -> frozenset[Quantity]:
        """The methods of the `distribution` that users may ask for."""
        if (form := self._form) is None:
            return frozenset()
        if self.rv.owner.op.ndim_supp:
            return frozenset({"mean"} if "mean" in form.has else ())
        if self.levels:
            return CURVES | {"proba", "mean"}
        curves = SURVIVAL_CURVES if form.is_time or self.bounds else CURVES
        possible: set[Quantity] = {"mean", *curves}
        # The mean and the density each need their own formula. All the rest need the cdf.
        needs: dict[Quantity, str] = {"mean": "mean", "density": "logp"}
        return frozenset(q for q in possible if needs.get(q, "logcdf") in form.has)

    @property
    def levels(self) -> list[Any]:
        """The labels of the classes, for the quantity "proba"."""
        if self.classes is not None:
            return list(range(present_shape(self.classes)[-1]))
        return [0, 1] if isinstance(self.rv.owner.op, pm.Bernoulli) else []

    @property
    def classes(self) -> Variable | None:
        """A parameter whose last axis runs over the classes, so that its coordinates label them."""
        return self.params[0] if isinstance(self.rv.owner.op, pm.Categorical) else None

    @property
    def outputs(self) -> dict[str, np.ndarray]:
        """If a row's outcome is several numbers, the name and labels of each further dimension."""
        outputs = {}
        has_rows = self.rv.ndim > getattr(self.rv.owner.op, "ndim_supp", 0)
        first = 1 if has_rows else 0
        dims = self.model.named_vars_to_dims.get(self.name) or [None] * self.rv.ndim
        for axis in range(first, self.rv.ndim):
            labels, n = self.model.coords.get(dims[axis]), present_shape(self.rv)[axis]
            name = dims[axis] or ("output" if axis == first else f"output_{axis}")
            outputs[name] = np.arange(n) if labels is None else np.asarray(labels)
        return outputs

    @property
    def has_events(self) -> bool:
        """Whether an ``event`` argument marks the censored rows. Scoring new rows then needs it."""
        return "event" in getattr(self.rv.owner.op, "row_data", {})

    @property
    def bounds(self) -> list[Parameter]:
        """The lower and upper bound at which the outcome is censored, if the model states them."""
        if not isinstance(self.rv.owner.op, pm.Censored):
            return []
        return [self._by_row(bound, 0) for bound in self.rv.owner.inputs[1:]]

    @property
    def discrete(self) -> bool:
        """Whether the outcome is a whole number."""
        return np.dtype(self.rv.dtype).kind != "f"

    @property
    def is_time(self) -> bool:
        """Whether the outcome is a time, which counts from 0."""
        return self._form is not None and self._form.is_time

    def follow_up(self) -> tuple[np.ndarray, np.ndarray] | None:
        """If rows may enter late, return the entry and exit time of each row of positive weight."""
        return None

    def parameters(self) -> list[Parameter]:
        """Return the expressions whose values the `distribution` takes, in order."""
        assert self._form is not None
        return list(map(self._by_row, self._form.params, self._form.cores))

    @property
    def distribution(self) -> Callable[..., Predictive]:
        """The function that makes a `Predictive` from the values of the `parameters`.

        Each value has an axis of draws in front. If the function is a `Recipe`, the fit can be
        saved. Any other function, or a method of this name, works only in memory.
        """
        assert self._form is not None
        vectors = bool(self.rv.owner.op.ndim_supp)
        return of_law(law=self._form.law, classes=len(self.levels), vectors=vectors)

    def _by_row(self, param: Variable, core: int) -> Parameter:
        """Give a parameter the axes that a law expects: rows first, and points before the core.

        ``core`` counts the parameter's core axes. So a scalar mean gets the shape (1, 1), and a
        matrix of class probabilities gets (rows, 1, classes).
        """
        batch = max(self.rv.ndim - self.rv.owner.op.ndim_supp, 1)
        return Parameter(pt.expand_dims(pt.atleast_Nd(param, n=batch + core), batch), True)

    @cached_property
    def _form(self) -> Form | None:
        """The form of the distribution to predict.

        For ``pm.Censored`` it is that of the uncensored outcome, because the bounds say only how
        the outcome was observed.
        """
        is_censored = isinstance(self.rv.owner.op, pm.Censored)
        return form_of(self.rv.owner.inputs[0] if is_censored else self.rv)

    # Diagnosis and interpretation

    def check(self) -> Check | None:
        """Choose the prediction by which to judge convergence, or None if there is none.

        The default prefers class probabilities, then the mean, and then a curve at three points.
        """
        quantities = self.quantities
        if not sources(self.params, self.model.free_RVs) & set(self.model.free_RVs):
            return None
        if "proba" in quantities:
            return Check("proba")
        # For PyMC's likelihoods the mean is safer than the density, which may underflow far from a
        # row's mean. But the mean of a censored outcome is an extrapolation, and a mean that is the
        # same in every draw says nothing about convergence.
        if "mean" in quantities and not (self.primary or self.has_events or self.bounds):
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
    def thin_tail(self) -> str:
        """Advice for when a class gets an absurdly small probability because of the link."""
        return ""

    @property
    def unidentified(self) -> list[Variable]:
        """Expressions whose draws may differ between chains that agree on every prediction."""
        return []

    @property
    def precisions(self) -> list[Variable]:
        """The parameters that are log precisions, for when there is no `term` to say so."""
        return []

    def direction(self, slot: str, sign: float) -> str:
        """Return how the outcome changes as a variable rises, such as "higher", or "" if unknown.

        The variable is added to ``slot`` with this ``sign``. Only "higher" and "lower" reverse.
        """
        word = self.directions.get(slot, "")
        return word if sign > 0 else {"lower": "higher", "higher": "lower"}.get(word, "")

    # Cross-validation, which refits the model to a subset of the rows

    def take_rows(self, rows: Variable) -> Variable | None:
        """Return a new random variable for the rows whose indices are ``rows``.

        A new variable keeps the likelihood conjugate. None tells the caller to index the log
        density instead, which is enough where there is no `term`.
        """
        return None if self.term() is None else self._at_rows(rows)

    def _at_rows(self, rows: Variable) -> Variable:
        """Build the variable again, with each parameter that has rows indexed by ``rows``."""
        op, size = self.rv.owner.op, pt.stack(tuple(self.observed[rows].shape))
        params = [
            param[rows] if _has_rows(param, core + self.rv.ndim) else param
            for param, core in zip(self.params, op.ndims_params, strict=True)
        ]
        if isinstance(op, RandomVariable):
            return op.make_node(op.rng_param(self.rv.owner), size, *params).outputs[1]
        return op.rv_op(*params, size=size)

    def defaults(self, data: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Compute the `derived` data that the default priors take from the outcomes, by key.

        ``data`` holds the values of the family's `data`. Rows of weight 0 must not count, because
        cross-validation gives that weight to the held-out rows.
        """
        return {}


def _has_rows(param: Variable, ndim: int) -> bool:
    """Return whether a parameter varies over the rows. If it does, it has ``ndim`` axes."""
    return param.ndim == ndim and not param.type.broadcastable[0]


_FAMILIES: dict[type, type[Family]] = {object: Family}


def register_family[F: Family](op_type: type) -> Callable[[type[F]], type[F]]:
    """Return a decorator that makes a class the family of variables with this type of Op."""

    def register(family: type[F]) -> type[F]:
        _FAMILIES[op_type] = family
        return family

    return register


def family_of(model: pm.Model, rv: Variable, observed: Variable | None = None) -> Family:
    """Return the family that is registered for the variable's Op, or for its nearest base class."""
    nearest = next(base for base in type(rv.owner.op).__mro__ if base in _FAMILIES)
    return _FAMILIES[nearest](model, rv, observed)
