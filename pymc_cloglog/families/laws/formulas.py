"""PyMC's own formulas for a distribution, as functions of NumPy arrays."""

import warnings
from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.moments.means import mean
from pymc.distributions.shape_utils import change_dist_size
from pymc.exceptions import UndefinedMomentException
from pymc.logprob.utils import ParameterValueError
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Variable, clone_replace, vectorize_graph

from pymc_cloglog._graph.graphs import Function, interpret, sources
from pymc_cloglog._graph.ufuncs import with_ufuncs
from pymc_cloglog.families.laws.law import Law

_Formula = Callable[[Variable, Variable], Variable]
_FORMULAS: dict[str, _Formula] = {
    "logp": pm.logp,
    "logcdf": pm.logcdf,
    "logsf": pm.logccdf,
    "icdf": pm.icdf,
    "mean": lambda rv, _: mean(rv),
}
_Pattern = tuple[tuple[bool, ...], ...]  # which axes of each parameter have length 1


class Formulas:
    """The formulas of a variable's Op, for parameters with any number of batch axes.

    Attributes
    ----------
    params : list of Variable
    cores : list of int
        The axes of each parameter that are not batch axes.
    has_no_mean : bool
        Known once `has` has been asked for the mean.
    """

    def __init__(self, rv: Variable) -> None:
        self._rv, op = rv, rv.owner.op
        self.params, self.cores = list(op.dist_params(rv.owner)), list(op.ndims_params)
        self.discrete, self.ndim_supp = np.dtype(rv.dtype).kind != "f", op.ndim_supp
        self.has_no_mean = isinstance(op, pm.HalfCauchy)  # PyMC forgets to say so.
        self.has, self._function = cache(self._has), cache(self._interpret)

    def __call__(self, name: str, x: np.ndarray, values: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip([x, *values], [self.ndim_supp, *self.cores], strict=True)
        batch = np.broadcast_shapes(*(v.shape[: v.ndim - core] for v, core in pairs))
        x = np.broadcast_to(x, batch + x.shape[x.ndim - self.ndim_supp :])
        pattern = tuple(tuple(n == 1 for n in v.shape) for v in values)
        function = self._function(name, len(batch), pattern)
        try:
            return function(x.astype(self._dtype(name), copy=False), *values)[0].astype(float)
        except ParameterValueError as error:
            raise ValueError(
                f"Some rows and draws give the likelihood parameters that break its rule "
                f"'{str(error).splitlines()[0]}'. Keep them in range, as with pm.math.exp."
            ) from None

    def _has(self, name: str) -> bool:
        try:
            self._graph(name, 3, tuple((False,) * (3 + core) for core in self.cores))
        except UndefinedMomentException:
            self.has_no_mean = True
            return False
        except Exception:  # A custom formula may fail in any way on more axes than it was made for.
            return False
        return True

    def _interpret(self, name: str, ndim: int, pattern: _Pattern) -> Function:
        inputs, output = self._graph(name, ndim, pattern)
        return interpret(inputs, with_ufuncs([output], inputs))

    def _graph(self, name: str, ndim: int, pattern: _Pattern) -> tuple[list[Variable], Variable]:
        x = pt.tensor(dtype=self._dtype(name), shape=(None,) * (ndim + self.ndim_supp))
        params = [
            pt.tensor(dtype=_widest(param), shape=[1 if one else None for one in ones])
            for param, ones in zip(self.params, pattern, strict=True)
        ]
        with warnings.catch_warnings(action="ignore"):
            output = _apply(_FORMULAS[name], self._rv, x, params)
        if name != "mean" and (output.ndim != ndim or _reads_other_data(self._rv, output)):
            raise NotImplementedError
        return [x, *params], output

    def _dtype(self, name: str) -> str:
        return "int64" if self.discrete and name != "icdf" else "float64"


def _reads_other_data(rv: Variable, formula: Variable) -> bool:
    """What a custom formula takes from outside its arguments follows neither draws nor rows."""
    found = sources([formula])
    arrays = any(isinstance(v, pt.TensorConstant) and v.data.size > 1 for v in found)
    is_custom = isinstance(rv.owner.op, CustomDistRV | CustomSymbolicDistRV)
    return is_custom and (arrays or any(isinstance(v, SharedVariable) for v in found))


def has_fixed_mean(rv: Variable, random: Collection[Variable]) -> bool:
    """Whether PyMC's formula for the mean reads none of the ``random`` variables."""
    try:
        return sources([mean(rv)], random).isdisjoint(random)
    except (NotImplementedError, UndefinedMomentException):
        return False


def _apply(formula: _Formula, rv: Variable, x: Variable, params: list[Variable]) -> Variable:
    """A formula of the variable's Op, at other parameters."""
    node, op = rv.owner, rv.owner.op
    is_custom = isinstance(op, CustomSymbolicDistRV)
    if is_custom and op.inline_logprob:
        return _derive(formula, op, x, params)
    swaps, own = iter(params), op.dist_params(node)  # In order: two may be one variable.
    inputs = [next(swaps) if v in own else v for v in node.inputs]
    draft = Apply(op, inputs, [v.type() for v in node.outputs]).outputs[rv.index]
    # Resizing is PyMC's one way to build any Op anew, but a custom one gets its old parameters.
    size = tuple(x.shape)[: x.ndim - op.ndim_supp]
    return formula(draft if is_custom else change_dist_size(draft, size), x)


def _derive(formula: _Formula, op: Any, x: Variable, params: list[Variable]) -> Variable:
    """For a ``CustomDist(dist=...)``: derive the formula from its graph, then add batch axes."""
    if op.ndim_supp or any(op.ndims_params):
        raise NotImplementedError
    graph = op.fgraph.unfreeze()
    (size, *inner), drawn = graph.inputs, graph.outputs[0]
    inner, rngs = inner[: len(params)], inner[len(params) :]
    value, *cells = (
        pt.tensor(dtype=new.dtype, shape=(1,) * old.ndim)
        for old, new in zip([drawn, *inner], [x, *params], strict=True)
    )
    swaps = dict(zip(inner, cells, strict=True)) | {r: pt.random.shared_rng(seed=0) for r in rngs}
    if isinstance(size.type, pt.TensorType):
        swaps[size] = pt.constant(np.ones(size.type.shape, "int64"))
    output = formula(clone_replace(drawn, swaps, rebuild_strict=False), value)
    pairs = zip([value, *cells], [x, *params], strict=True)
    batched = {cell: new[(..., *[None] * cell.ndim)] for cell, new in pairs}
    return vectorize_graph(output, batched)[(..., *[0] * value.ndim)]


def _widest(param: Variable) -> str:
    """PyTensor holds small constants in few bits, and would round what is computed from them."""
    return "float64" if np.dtype(param.dtype).kind == "f" else "int64"


class FormulaLaw(Law):
    """PyMC's formulas at given parameters."""

    def __init__(self, formulas: Formulas, *values: np.ndarray) -> None:
        self._formulas, self.discrete = formulas, formulas.discrete
        pairs = zip(values, formulas.params, strict=True)
        self._values = [v.astype(_widest(param), copy=False) for v, param in pairs]

    def logp(self, x: np.ndarray) -> np.ndarray:
        if self._formulas.ndim_supp:
            return self._formulas("logp", x, self._values)
        logp = self._at("logp", x, -np.inf, -np.inf)
        return np.where(x == np.floor(x), logp, -np.inf) if self.discrete else logp

    def logcdf(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(self._at("logcdf", x, -np.inf, 0.0), 0)

    def logsf(self, x: np.ndarray) -> np.ndarray:
        # PyMC's would be NaN where rounding takes the distribution function above 1.
        logsf = self._at("logsf", x, 0.0, -np.inf)
        return (
            np.where(np.isnan(logsf), super().logsf(x), logsf) if np.isnan(logsf).any() else logsf
        )

    def icdf(self, q: np.ndarray) -> np.ndarray:
        found = self._formulas("icdf", q, self._values) if self._formulas.has("icdf") else None
        return super().icdf(q) if found is None or np.isnan(found).any() else found

    def mean(self) -> np.ndarray:
        if self._formulas.has("mean"):
            return self._formulas("mean", np.zeros((1,) * self._formulas.ndim_supp), self._values)
        return super().mean()

    def _at(self, name: str, x: Any, lowest: float, highest: float) -> np.ndarray:
        """A formula at any real values, given its limits."""
        finite = np.where(np.isfinite(x), np.floor(x) if self.discrete else x, 0.0)
        found = self._formulas(name, finite, self._values)
        if np.isfinite(x).all():
            return found
        return np.select([x == -np.inf, x == np.inf, np.isnan(x)], [lowest, highest, np.nan], found)
