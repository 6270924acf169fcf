"""What the rest of the package may ask of a likelihood. See docs/extending.md."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_cloglog._graph.graphs import present_value
from pymc_cloglog._graph.records import model_record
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
        op = rv.owner.op
        self.params = list(op.dist_params(rv.owner)) if hasattr(op, "dist_params") else []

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
        """What the likelihood wrote about itself when it was added to the model."""
        return model_record(self.model, self.name)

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
        return frozenset()

    @property
    def levels(self) -> list[Any]:
        """The labels of the classes, for the quantity "proba"."""
        return []

    def parameters(self) -> list[Parameter]:
        """The expressions from which the `distribution` is made."""
        raise NotImplementedError

    def distribution(self, *values: np.ndarray) -> Any:
        """The outcome's distribution, given the `parameters` with an axis of draws in front.

        Its methods return arrays of (draws, rows), or of (draws, rows, points or classes).
        """
        raise NotImplementedError

    # Diagnosis and interpretation

    def check(self) -> Check | None:
        """By default the class probabilities, or else a curve at three quantiles of the data."""
        if "proba" in self.quantities:
            return Check("proba")
        observed = np.asarray(present_value(self.observed, self.name), float)
        if "survival" in self.quantities:
            times = observed[observed > 0] if observed.any() else [1.0]
            points = np.quantile(times, _CHECKED_QUANTILES, method="lower")
            return Check("survival", np.unique(points))
        if "density" in self.quantities:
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
