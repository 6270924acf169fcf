"""What the rest of the package may ask of a likelihood. See docs/extending.md."""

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
    # Whether a prediction that names no likelihood means this one, before any of PyMC's.
    primary: ClassVar[bool] = False
    # The `derived` data that give the draws their meaning. The trace's overrule the model's.
    from_trace: ClassVar[tuple[str, ...]] = ()
    # The keys of those, and of the `record`, in which a model may differ from its trace.
    followed: ClassVar[frozenset[str]] = frozenset()
    # What a record means by leaving a key out.
    unrecorded: ClassVar[Mapping[str, Any]] = {}

    def __init__(self, model: pm.Model, rv: Variable, observed: Variable | None = None) -> None:
        self.model, self.rv, self.name, self._observed = model, rv, rv.name, observed
        self.params = dist_params(rv)
        self.fitted_record: dict[str, Any] | None = None

    @property
    def observed(self) -> Variable:
        return self.model.rvs_to_values[self.rv] if self._observed is None else self._observed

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

    def derived(self, key: str) -> Variable | None:
        """The ``pm.Data`` that the likelihood added as ``{name}_{key}``."""
        return self.model.named_vars.get(f"{self.name}_{key}")

    # A model that was built anew for a trace

    def fitted_data(self, idata: Trace) -> dict[str, np.ndarray]:
        """By key, the values that the trace has for `from_trace`."""
        found = {key: trace_constant(idata, f"{self.name}_{key}") for key in self.from_trace}
        return {
            key: values.reshape((-1,) * data.ndim)
            for key, values in found.items()
            if values is not None and (data := self.derived(key)) is not None
        }

    def moves_stages(self, key: str, was: Any, now: Any) -> bool:
        """Whether this difference changes the number of the stages, or where they lie."""
        return False

    @property
    def any_length(self) -> list[Variable]:
        """The parameters that may have another length in a trace, even one without records."""
        return []

    def reads_alike(self, key: str, was: Any) -> bool:
        """Whether PyMC's own functions may read the draws, despite this difference."""
        return False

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
            return frozenset({"mean"} if "mean" in form.has else ())
        if self.levels:
            return CURVES | {"proba", "mean"}
        needs: dict[Quantity, str] = {"mean": "mean", "density": "logp"}
        possible: set[Quantity] = {
            "mean",
            *(SURVIVAL_CURVES if form.is_time or self.bounds else CURVES),
        }
        return frozenset(q for q in possible if needs.get(q, "logcdf") in form.has)

    @property
    def levels(self) -> list[Any]:
        """The labels of the classes, for the quantity "proba"."""
        if self.classes is not None:
            return list(range(present_shape(self.classes)[-1]))
        return [0, 1] if isinstance(self.rv.owner.op, pm.Bernoulli) else []

    @property
    def classes(self) -> Variable | None:
        """A parameter whose last axis runs over the classes. Its coordinates then label them."""
        return self.params[0] if isinstance(self.rv.owner.op, pm.Categorical) else None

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
    def has_events(self) -> bool:
        """Whether each row says in its ``event`` if it was censored. Scores then need that too."""
        return "event" in getattr(self.rv.owner.op, "row_data", {})

    @property
    def bounds(self) -> list[Parameter]:
        """The lower and upper bound at which the outcome is censored, if the model states them."""
        if not isinstance(self.rv.owner.op, pm.Censored):
            return []
        return [self._by_row(bound, 0) for bound in self.rv.owner.inputs[1:]]

    @property
    def is_time(self) -> bool:
        """Whether the outcome is a time, which counts from 0."""
        return self._form is not None and self._form.is_time

    def follow_up(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The start and the end of each training row's time at risk, if rows may enter late."""
        return None

    def parameters(self) -> list[Parameter]:
        """The expressions from which the `distribution` is made."""
        assert self._form is not None
        return list(map(self._by_row, self._form.params, self._form.cores))

    @property
    def distribution(self) -> Callable[..., Predictive]:
        """Takes the values of the `parameters`, with an axis of draws in front.

        A `Recipe` can be saved. Any other function, or a method of this name, works in memory.
        """
        assert self._form is not None
        vectors = bool(self.rv.owner.op.ndim_supp)
        return of_law(law=self._form.law, classes=len(self.levels), vectors=vectors)

    def _by_row(self, param: Variable, core: int) -> Parameter:
        """With an axis for the rows in front, and one for the points before its own axes."""
        batch = max(self.rv.ndim - self.rv.owner.op.ndim_supp, 1)
        return Parameter(pt.expand_dims(pt.atleast_Nd(param, n=batch + core), batch), True)

    @cached_property
    def _form(self) -> Form | None:
        """The bounds of a censored outcome say how it was observed, so the value itself counts."""
        is_censored = isinstance(self.rv.owner.op, pm.Censored)
        return form_of(self.rv.owner.inputs[0] if is_censored else self.rv)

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
        """What to tell the user if classes get absurdly small probabilities, if they can."""
        return ""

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


def family_of(model: pm.Model, rv: Variable, observed: Variable | None = None) -> Family:
    """The family that is registered for the variable's Op, or for its nearest base class."""
    nearest = next(base for base in type(rv.owner.op).__mro__ if base in _FAMILIES)
    return _FAMILIES[nearest](model, rv, observed)
