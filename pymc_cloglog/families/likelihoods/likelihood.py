"""What the likelihoods share: their random variable, and the reading of their rows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import floatX, normalize_rng_param
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_cloglog._pymc.graphs import arguments, present_shape, present_value
from pymc_cloglog._pymc.models import as_observed, register, without_dims
from pymc_cloglog._pymc.private import before_truncating
from pymc_cloglog.data import read_weights, require_same_index, row_labels
from pymc_cloglog.data.messages import first_few, warn
from pymc_cloglog.data.misread import warn_of_missing_outcomes
from pymc_cloglog.forests.handle import handles_in

_OF_THE_VARIABLE = {"shape", "size", "initval", "total_size", "transform", "default_transform"}


class FamilyRV(SymbolicRandomVariable):
    """A random variable whose draws take their size from its predictor.

    Events, entry times and weights are inputs too, but only the density reads them. New rows of
    covariates are therefore enough to predict.
    """

    # The positions of the parameters that are constants, and choose the form of the graph.
    options: tuple[int, ...] = ()
    # By name, the position of each parameter that only the density reads, and its usual value.
    row_data: ClassVar[Mapping[str, tuple[int, float]]] = {}

    @staticmethod
    def draw(rng: Variable, size: Variable, *params: Variable) -> tuple[Variable, Variable]:
        raise NotImplementedError

    @classmethod
    def rv_op(cls, *params: Any, size: Any = None, rng: Variable | None = None) -> Variable:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        outer = [pt.as_tensor(param) for param in params]
        inner = [param.type() for param in outer]
        seen = [outer[i] if i in cls.options else param for i, param in enumerate(inner)]
        next_rng, draws = cls.draw(rng, size, *seen)
        # NUTS takes only variables of PyTensor's own precision.
        outputs = [next_rng, floatX(draws) if draws.dtype.startswith("float") else draws]
        # Graphviz labels a node with the name of its op.
        op = cls(inputs=[rng, size, *inner], outputs=outputs, name=cls._print_name[0])
        return op(rng, size, *outer)


class Likelihood(pm.Distribution):
    """A distribution whose draws have the rows of its parameters, so that they follow new data.

    PyMC would fix their number at that of ``observed``.
    """

    def __new__(
        cls, name: str, *params: Any, observed: Any = None, dims: Any = None, **kwargs: Any
    ) -> Variable:
        if observed is not None and kwargs.keys().isdisjoint(_OF_THE_VARIABLE):
            rv, shape = cls.dist(*params, **kwargs), np.shape(present_value(observed, "observed"))
            if present_shape(rv) == shape:
                return register(name, rv, observed, dims)
        return super().__new__(cls, name, *params, observed=observed, dims=dims, **kwargs)


class _Resizable(pm.Distribution):
    """Tells PyMC how to resize every `FamilyRV`. Its own way needs a size to have been given."""

    rv_type = FamilyRV

    def change_dist_size(rv: Any, new_size: Any, expand: bool) -> Variable:
        op, size = rv.owner.op, (*new_size, *rv.shape) if expand else new_size
        return op.rv_op(*op.dist_params(rv.owner), size=size)


def _require_plain_rows(op: FamilyRV, inputs: list[Variable]) -> None:
    """Truncation subtracts values of ``logcdf``, which must then be of one distribution."""
    for name, (position, usual) in op.row_data.items():
        given = inputs[2 + position]
        if not isinstance(given, Constant) or np.any(given.data != usual):
            raise ValueError(
                f"pm.Truncated cannot take a {op._print_name[0]} with {name}=. Leave that out. "
                "For weights, multiply pm.logp of the truncated distribution in a pm.Potential; "
                "for survival from a later start, use entry= without pm.Truncated."
            )


before_truncating(FamilyRV, _require_plain_rows)


def standard_exponential(
    rng: Variable, size: Variable, like: Variable
) -> tuple[Variable, Variable]:
    """Draws of the given size, or else of the shape of ``like``."""
    scale = pt.ones_like(like, dtype="float64") if rv_size_is_none(size) else 1.0
    return pt.random.exponential(scale, size=size, rng=rng, return_next_rng=True)


class RowArguments:
    """Reads a likelihood's per-row arguments, and checks that they describe the same rows.

    Attributes
    ----------
    values : dict of ndarray
        The checked values of each argument read so far.
    size : int, Variable or None
        The number of rows, if the predictors do not give it. It follows an outcome in ``pm.Data``.
    """

    def __init__(self, observed: Any, **predictors: Variable) -> None:
        self.values: dict[str, np.ndarray] = {}
        self._n: int | None = None
        self._observed = observed
        self._source, self._index = "observed", row_labels(observed)
        for argument, predictor in predictors.items():
            if predictor.ndim and not predictor.type.broadcastable[0]:
                self._require_length(argument, present_shape(predictor)[0])
        self._sized = self._n is not None
        for forest in handles_in(list(predictors.values())):
            index = forest.row_labels
            if index is not None and len(index) == self._n:
                self._index = index

    @property
    def size(self) -> int | Variable | None:
        if self._sized:
            return None
        return self._observed.shape[0] if isinstance(self._observed, Variable) else self._n

    def read(self, argument: str, given: Any, reader: Callable[[Any], np.ndarray]) -> Any:
        """Check an argument, and return what the graph should hold: ``pm.Data`` stays itself."""
        present = present_value(given, argument)
        is_scalar = pd.api.types.is_scalar(present) or getattr(present, "ndim", 1) == 0
        if is_scalar and argument != "observed":
            self.values[argument] = as_observed(reader([np.asarray(present)[()]]))[0]
        else:
            self.values[argument] = as_observed(reader(present))
            self._require_length(argument, len(self.values[argument]))
            require_same_index(self._index, argument, given)
            self._index = row_labels(given) if self._index is None else self._index
        return without_dims(given) if isinstance(given, Variable) else self.values[argument]

    def read_amounts(self, observed: Any, reader: Callable[[Any], np.ndarray]) -> Any:
        """`read` an outcome that is a number, such as a time."""
        observed = self.read("observed", observed, reader)
        warn_of_missing_outcomes(self.values["observed"])
        return observed

    def read_weights(self, weights: Any) -> Any:
        weights = self.read("weights", 1 if weights is None else weights, read_weights)
        values = self.values["weights"]
        if np.count_nonzero(values) >= 10 and np.isclose(values.sum(), 1):
            warn(
                "The weights add up to 1, so all the data count as a single row. "
                "Divide them by their mean, not by their sum."
            )
        return weights

    def _require_length(self, argument: str, n: int) -> None:
        if self._n is None:
            self._n, self._source = n, argument
        elif n != self._n:
            raise ValueError(
                f"{argument} has {n:,} rows, but {self._source} has {self._n:,}. "
                "Take the covariates and the outcome from the same rows."
            )


def row_weights(weights: np.ndarray, n_rows: int) -> np.ndarray:
    """Check the weights again, as ``set_data`` may have changed them."""
    return read_weights(per_row("weights", weights, n_rows))


def per_row(argument: str, values: np.ndarray, n_rows: int) -> np.ndarray:
    if np.ndim(values) and np.shape(values) != (n_rows,):
        raise ValueError(
            f"{argument} has {len(values):,} rows, but observed has {n_rows:,}. "
            "Set every pm.Data of the model to the same rows."
        )
    return np.broadcast_to(values, n_rows)


# The labels of an outcome's classes, and the codes from 0 that a model holds in their place.

# The name by which a likelihood knows the observations that it encoded itself.
_CODES = "codes of the levels"


def read_labels(rows: RowArguments, observed: Any, reader: Callable[[Any], Any]) -> tuple[Any, Any]:
    """The observed codes, as a function of ``observed`` if that is ``pm.Data``, and the levels."""
    if observed is None:
        return None, reader(np.empty(0, int))[1]
    codes, levels = reader(present_value(observed, "observed"))
    if isinstance(rows.read("observed", observed, lambda _: codes), Variable):
        return _encode(without_dims(observed), np.asarray(levels, float)), levels
    return codes, levels


def register_classes(name: str, rv: Variable, codes: Any, dims: Any) -> Variable:
    """Add an outcome to the model, and declare that its observations are already codes.

    The mark goes on the very variable that the model keeps. PyMC may rewrite that variable's
    inputs in place, so a mark on one of them would be lost during sampling.
    """
    rv = register(name, rv, codes, dims)
    if codes is not None:
        pm.modelcontext(None).rvs_to_values[rv].name = _CODES
    return rv


def numeric_labels(levels: Sequence[Any]) -> np.ndarray:
    """The levels if they could be mistaken for codes, and otherwise none."""
    if any(isinstance(level, str) for level in levels) or list(levels) == [*range(len(levels))]:
        return np.empty(0)
    return np.asarray(levels, float)


def as_codes(value: Variable, labels: Variable) -> Variable:
    """The codes of observations that bypassed the constructor, as those of ``pm.observe`` do.

    They may be labels, as ``observed=`` takes, or codes, as random draws are.
    """
    if not (isinstance(labels, Constant) and labels.data.size and _is_foreign_data(value)):
        return value
    given, levels = present_value(value, "observed"), labels.data
    are_codes = np.isin(given, np.arange(len(levels))).all()
    if not np.isin(given, levels).all():
        return value
    if are_codes and np.any(levels[given.astype(int)] != given):
        raise ValueError(
            f"The observed values {first_few(np.unique(given))} could be labels of the levels "
            f"{first_few(levels)}, or their codes from 0. Give labels to the likelihood's own "
            "observed=. To observe codes, build it without levels=."
        )
    return _encode(value, levels)


def _is_foreign_data(value: Variable) -> bool:
    while value.name != _CODES and (cast := arguments(value, ps.Cast)):
        [value] = cast
    return isinstance(value, Constant | SharedVariable) and value.ndim > 0 and value.name != _CODES


def _encode(value: Variable, levels: np.ndarray) -> Variable:
    """A label outside the levels becomes -1."""
    matches = pt.eq(value[..., None], levels)
    return (matches * np.arange(1, len(levels) + 1)).sum(axis=-1) - 1
