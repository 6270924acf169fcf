"""What our likelihoods share: the base of their Ops, and the checking of their per-row arguments.

Those arguments include the labels of classes, which a model holds as codes from 0.
"""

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

# The keywords that PyMC's constructors use themselves, and that are no parameters of a
# distribution.
_PYMC_KEYWORDS = {"shape", "size", "initval", "total_size", "transform", "default_transform"}
# The name that marks observations which our constructors have already turned into codes.
_CODES = "codes of the levels"


class FamilyRV(SymbolicRandomVariable):
    """The base class of our likelihoods' Ops. A subclass defines `draw`.

    The draws take their size from the predictor. Events, entry times and weights are inputs too,
    but the draws ignore them. So new rows of covariates are enough to predict.
    """

    # The positions of the constant parameters that choose which graph is built, such as the link's
    # code. `draw` receives these as constants, and all the others as symbolic inputs.
    options: tuple[int, ...] = ()
    # The parameters that say how a row was observed, and that `draw` ignores. Each name maps to
    # the parameter's position and its usual value, for `laws.forms` and the check of pm.Truncated.
    # The Ops of `Ordinal`, `Binary` and `DiscreteSurvival` need neither, and list none.
    row_data: ClassVar[Mapping[str, tuple[int, float]]] = {}

    @staticmethod
    def draw(rng: Variable, size: Variable, *params: Variable) -> tuple[Variable, Variable]:
        """Return the next state of ``rng``, and the graph of the random draws."""
        raise NotImplementedError

    @classmethod
    def rv_op(cls, *params: Any, size: Any = None, rng: Variable | None = None) -> Variable:
        """Wrap the graph of `draw` in a new Op, and return the random variable that it gives."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        outer = [pt.as_tensor(param) for param in params]
        inner = [param.type() for param in outer]
        for_draw = [outer[i] if i in cls.options else param for i, param in enumerate(inner)]
        next_rng, draws = cls.draw(rng, size, *for_draw)
        # NUTS accepts only variables whose dtype is PyTensor's floatX.
        outputs = [next_rng, floatX(draws) if draws.dtype.startswith("float") else draws]
        # Graphviz labels a node with the name of its op.
        op = cls(inputs=[rng, size, *inner], outputs=outputs, name=cls._print_name[0])
        return op(rng, size, *outer)


class Likelihood(pm.Distribution):
    """A base class for a distribution whose draws have as many rows as its parameters have.

    PyMC would fix the number of rows at that of ``observed``, and the variable could then not
    follow new data.
    """

    def __new__(
        cls, name: str, *params: Any, observed: Any = None, dims: Any = None, **kwargs: Any
    ) -> Variable:
        if observed is not None and kwargs.keys().isdisjoint(_PYMC_KEYWORDS):
            rv, shape = cls.dist(*params, **kwargs), np.shape(present_value(observed, "observed"))
            if present_shape(rv) == shape:
                return register(name, rv, observed, dims)
        return super().__new__(cls, name, *params, observed=observed, dims=dims, **kwargs)


class _Resizable(pm.Distribution):
    """A class that exists only so that PyMC registers `change_dist_size` for every `FamilyRV`.

    PyMC's own way to resize a variable works only if the variable was given a size.
    """

    rv_type = FamilyRV

    def change_dist_size(rv: Any, new_size: Any, expand: bool) -> Variable:
        op, size = rv.owner.op, (*new_size, *rv.shape) if expand else new_size
        return op.rv_op(*op.dist_params(rv.owner), size=size)


def _require_usual_row_data(op: FamilyRV, inputs: list[Variable]) -> None:
    """Refuse ``pm.Truncated`` of a variable that has weights, events or other row data.

    Truncation subtracts values of ``logcdf``, which is right only for a plain distribution
    function.
    """
    for name, (position, usual) in op.row_data.items():
        given = inputs[2 + position]  # The first two inputs are the generator and the size.
        if not isinstance(given, Constant) or np.any(given.data != usual):
            raise ValueError(
                f"pm.Truncated cannot take a {op._print_name[0]} with {name}=. Leave that out. "
                "For weights, multiply pm.logp of the truncated distribution in a pm.Potential; "
                "for survival from a later start, use entry= without pm.Truncated."
            )


before_truncating(FamilyRV, _require_usual_row_data)


def standard_exponential(
    rng: Variable, size: Variable, like: Variable
) -> tuple[Variable, Variable]:
    """Return the next ``rng``, and Exp(1) draws of this ``size``, or else shaped as ``like``."""
    scale = pt.ones_like(like, dtype="float64") if rv_size_is_none(size) else 1.0
    return pt.random.exponential(scale, size=size, rng=rng, return_next_rng=True)


class RowArguments:
    """A reader of a likelihood's per-row arguments, which checks that they describe the same rows.

    They must have the same length as each other and as the ``predictors``. Those that have a pandas
    index must have the same one, which must also be that of a forest's ``X``.

    Attributes
    ----------
    values : dict of ndarray
        The checked values of each argument read so far.
    size : int, Variable or None
        The size to give the random variable. It is None if the predictors have rows, and so set the
        size themselves. If the outcome is a ``pm.Data``, it is that variable's symbolic length.
    """

    def __init__(self, observed: Any, **predictors: Variable) -> None:
        self.values: dict[str, np.ndarray] = {}
        self._n_rows: int | None = None
        self._observed = observed
        self._source = "observed"  # the argument that set the number of rows
        self._index = row_labels(observed)
        for argument, predictor in predictors.items():
            if predictor.ndim and not predictor.type.broadcastable[0]:
                self._require_length(argument, present_shape(predictor)[0])
        self._predictors_have_rows = self._n_rows is not None
        for forest in handles_in(list(predictors.values())):
            index = forest.row_labels
            if index is not None and len(index) == self._n_rows:
                self._index = index

    @property
    def size(self) -> int | Variable | None:
        if self._predictors_have_rows:
            return None
        return self._observed.shape[0] if isinstance(self._observed, Variable) else self._n_rows

    def read(self, argument: str, given: Any, reader: Callable[[Any], np.ndarray]) -> Any:
        """Check an argument with ``reader``, and return what the graph should hold for it.

        That is the checked array. But a symbolic argument such as ``pm.Data`` is returned itself,
        so that ``set_data`` can change it. Any argument but ``observed`` may be one value for all
        rows.
        """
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
        """Read a numeric outcome, such as a time, and warn of likely codes for missing values."""
        observed = self.read("observed", observed, reader)
        warn_of_missing_outcomes(self.values["observed"])
        return observed

    def read_weights(self, weights: Any) -> Any:
        """Read the weights, which are 1 by default. Warn if ten or more nonzero ones sum to 1."""
        weights = self.read("weights", 1 if weights is None else weights, read_weights)
        values = self.values["weights"]
        if np.count_nonzero(values) >= 10 and np.isclose(values.sum(), 1):
            warn(
                "The weights add up to 1, so all the data count as a single row. "
                "Divide them by their mean, not by their sum."
            )
        return weights

    def _require_length(self, argument: str, n: int) -> None:
        if self._n_rows is None:
            self._n_rows, self._source = n, argument
        elif n != self._n_rows:
            raise ValueError(
                f"{argument} has {n:,} rows, but {self._source} has {self._n_rows:,}. "
                "Take the covariates and the outcome from the same rows."
            )


def row_weights(weights: np.ndarray, n_rows: int) -> np.ndarray:
    """Return one weight for each row. They are checked again, as ``set_data`` may change them."""
    return read_weights(per_row("weights", weights, n_rows))


def per_row(argument: str, values: np.ndarray, n_rows: int) -> np.ndarray:
    """Broadcast a scalar to every row, or check that an array has one entry for each row."""
    if np.ndim(values) and np.shape(values) != (n_rows,):
        raise ValueError(
            f"{argument} has {len(values):,} rows, but observed has {n_rows:,}. "
            "Set every pm.Data of the model to the same rows."
        )
    return np.broadcast_to(values, n_rows)


# Labels and codes. With the levels ["low", "mid", "high"], the label "mid" has the code 1.


def read_labels(rows: RowArguments, observed: Any, reader: Callable[[Any], Any]) -> tuple[Any, Any]:
    """Return the codes of the observed labels, and the levels.

    ``reader`` maps an array of labels to those two things. If ``observed`` is a ``pm.Data``, the
    codes are a symbolic function of it, so that they follow ``set_data``.
    """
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
    """Return the levels as an array if they are numbers other than 0, 1, 2 and so on.

    Only then can a label be mistaken for a code. Otherwise the array is empty. The Op holds it as a
    parameter, for `as_codes` to read.
    """
    if any(isinstance(level, str) for level in levels) or list(levels) == [*range(len(levels))]:
        return np.empty(0)
    return np.asarray(levels, float)


def as_codes(value: Variable, labels: Variable) -> Variable:
    """Return ``value`` as codes, in case it holds labels that bypassed our constructor.

    That happens with ``pm.observe``. Its values may be labels, as ``observed=`` takes, or codes, as
    random draws are. ``labels`` is the result of `numeric_labels`.

    With the levels 1, 2 and 3, the values ``[1, 3]`` can only be labels, and ``[0, 2]`` can only be
    codes. The values ``[1, 2]`` could be either, so they are refused. Values that are not all
    labels are returned unchanged.
    """
    if not (isinstance(labels, Constant) and labels.data.size and _is_unmarked_data(value)):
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


def _is_unmarked_data(value: Variable) -> bool:
    """Return whether ``value`` is an array of data that is not marked as codes."""
    while value.name != _CODES and (cast := arguments(value, ps.Cast)):
        [value] = cast
    return isinstance(value, Constant | SharedVariable) and value.ndim > 0 and value.name != _CODES


def _encode(value: Variable, levels: np.ndarray) -> Variable:
    """Return each label's position among the numeric ``levels``, or -1 if it is not among them."""
    matches = pt.eq(value[..., None], levels)
    return (matches * np.arange(1, len(levels) + 1)).sum(axis=-1) - 1
