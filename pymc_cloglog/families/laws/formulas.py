"""Read PyMC's formulas for a distribution, and evaluate them in NumPy.

`formulas_of` asks PyMC for the graphs of the log density, the cdf and so on, for one value and one
set of parameters. It stores each as an expression (see `expressions`), which can be saved.
`FormulaLaw` then evaluates those expressions for many draws, rows and points at once.
"""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.dist_math import binomln, check_parameters
from pymc.distributions.moments.means import mean
from pymc.distributions.shape_utils import change_dist_size
from pymc.exceptions import UndefinedMomentException
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Variable, clone_replace, rewrite_graph, vectorize_graph

from pymc_cloglog._pymc.graphs import REWRITING, sources
from pymc_cloglog.expressions.axes import follow
from pymc_cloglog.expressions.node import Node, leaves
from pymc_cloglog.expressions.operations import BrokenRule, evaluate
from pymc_cloglog.expressions.reader import Reader
from pymc_cloglog.families.predictive import LogSpacePredictive
from pymc_cloglog.families.recipes import recipe

_Formula = Callable[[Variable, Variable], Variable]
_FORMULAS: dict[str, _Formula] = {
    "logp": pm.logp,
    "logcdf": pm.logcdf,
    "logsf": pm.logccdf,
    "icdf": pm.icdf,
    "mean": lambda rv, _: mean(rv),
}
# The errors that PyMC raises if it has no formula, or none that takes one value at a time.
_NO_FORMULA = (NotImplementedError, TypeError, ValueError, IndexError, RuntimeError, AssertionError)
# A distribution's formulas, under the keys of `_FORMULAS`. A key is absent if there is no such
# formula. The value None says that the distribution is known to have no mean.
Formulas = Mapping[str, Node | None]
# The formulas of PyMC's own Ops that have been read, by the types of the Op and its parameters.
_CACHE: dict[tuple[Any, ...], Formulas] = {}


def _half_t_tail(x: Variable, nu: Variable, sigma: Variable) -> Variable:
    """Return ``P(Y > x)`` for a half Student-t variable."""
    return pt.betainc(nu / 2, 0.5, nu / (nu + (pt.maximum(x, 0) / sigma) ** 2))


def _skew_t_mean(_: Variable, a: Variable, b: Variable, mu: Variable, sigma: Variable) -> Variable:
    """Return the mean of Jones and Faddy's (2003) skew t, or NaN unless both shapes exceed 1/2."""
    log_ratio = pt.gammaln(a - 0.5) + pt.gammaln(b - 0.5) - pt.gammaln(a) - pt.gammaln(b)
    mean = mu + sigma * (a - b) * pt.sqrt(a + b) * pt.exp(log_ratio) / 2
    return pt.switch((a > 0.5) & (b > 0.5), mean, np.nan)


# Our own formulas, for where PyMC has none or a wrong one. Each takes the value, and then the Op's
# parameters. None says that the mean does not exist.
_CORRECTIONS: dict[type, dict[str, Callable[..., Variable] | None]] = {
    pm.StudentT.rv_type: {"mean": lambda _, nu, mu, sigma: pt.switch(nu > 1, mu, np.nan)},
    pm.MvStudentT.rv_type: {"mean": lambda _, nu, mu, scale: pt.switch(nu > 1, mu, np.nan)},
    pm.SkewStudentT.rv_type: {"mean": _skew_t_mean},
    pm.HalfCauchy.rv_type: {"mean": None},
    pm.HalfStudentT.rv_type: {
        "logcdf": lambda *values: pt.log1p(-_half_t_tail(*values)),
        "logsf": lambda *values: pt.log(_half_t_tail(*values)),
    },
}


def formulas_of(rv: Variable) -> Formulas:
    """Return the formulas of a variable's distribution.

    In each expression, the value is the leaf named "x", and the parameters are "0", "1" and so on.
    """
    op = rv.owner.op
    pairs = zip(op.dist_params(rv.owner), op.ndims_params, strict=True)
    param_types = [
        pt.TensorType(_wide_dtype(param), _core_shape(param, core)) for param, core in pairs
    ]
    with REWRITING, warnings.catch_warnings(action="ignore"):
        # Only for PyMC's own Ops does the type settle the formulas, so only they are cached.
        if _is_custom(op) or not type(op).__module__.startswith(("pymc.", "pytensor.")):
            return _read_formulas(rv, param_types)
        if (key := (type(op), op.ndim_supp, rv.dtype, *param_types)) not in _CACHE:
            _CACHE[key] = _read_formulas(rv, param_types)
    return _CACHE[key]


def _read_formulas(rv: Variable, param_types: list[pt.TensorType]) -> Formulas:
    """Try to read each of `_FORMULAS`, with parameters of the given types."""
    formulas: dict[str, Node | None] = {}
    for name in _FORMULAS:
        try:
            if _is_custom(rv.owner.op):
                _require_independent_rows(name, rv, param_types)
            formulas[name] = _read_formula(name, rv, param_types, ())
        except UndefinedMomentException:
            formulas[name] = None
        except _NO_FORMULA:
            continue
    return formulas


def _read_formula(name: str, rv: Variable, param_types: list[pt.TensorType], rows: tuple) -> Node:
    """Build one formula on new symbolic inputs, and return it as an expression.

    ``rows`` is the static shape of the batch axes: ``()`` for one value, or ``(None,)`` for a
    vector of rows. One of the errors in `_NO_FORMULA` is raised if the formula cannot be used.
    """
    op = rv.owner.op
    is_whole = np.dtype(rv.dtype).kind != "f" and name != "icdf"  # `icdf` takes a probability.
    dtype = "int64" if is_whole else "float64"
    x = pt.tensor("x", dtype=dtype, shape=rows + (None,) * op.ndim_supp)
    params = [
        pt.tensor(str(k), dtype=t.dtype, shape=rows + t.shape) for k, t in enumerate(param_types)
    ]
    corrections = _CORRECTIONS.get(type(op), {})
    if name not in corrections:
        output = _apply(_FORMULAS[name], rv, x, params)
    elif (correct := corrections[name]) is None:
        raise UndefinedMomentException
    else:
        output = correct(x, *params)
    if _is_custom(op) and any(isinstance(v, SharedVariable) for v in sources([output])):
        # Such data could not be replaced for new rows or other draws.
        raise NotImplementedError("The formula reads data that are not among its arguments.")
    if output.ndim != len(rows) + (op.ndim_supp if name == "mean" else 0):
        raise NotImplementedError("The formula does not give one number for each row.")
    return _as_node(output, [x, *params])


def _require_independent_rows(name: str, rv: Variable, param_types: list[pt.TensorType]) -> None:
    """Raise an error unless a custom formula computes each row from that row's inputs alone.

    A user's formula might sum over the rows, or hold a constant array with an entry for each
    training row. It would then give wrong answers for new rows.
    """
    by_row = follow([(_read_formula(name, rv, param_types, (None,)), 0)])
    if not by_row.separable or any(end.op != "data" for end in by_row.ends):
        raise NotImplementedError


def _is_custom(op: Any) -> bool:
    return isinstance(op, CustomDistRV | CustomSymbolicDistRV)


def _core_shape(param: Variable, core: int) -> tuple[int | None, ...]:
    """Return the static shape of a parameter's last ``core`` axes, with most lengths left open.

    Lengths of 0 and 1 are kept, because a formula may take another form for them.
    """
    return tuple(n if n in (0, 1) else None for n in param.type.shape[param.ndim - core :])


def _wide_dtype(param: Variable) -> str:
    """Return the 64-bit dtype in which to compute with a parameter.

    PyTensor holds small constants in few bits, and would round what is computed from them.
    """
    return "float64" if np.dtype(param.dtype).kind == "f" else "int64"


def has_fixed_mean(rv: Variable, random: Collection[Variable]) -> bool:
    """Return whether PyMC has a formula for the mean that reads none of ``random``."""
    try:
        return sources([mean(rv)], random).isdisjoint(random)
    except (NotImplementedError, UndefinedMomentException):
        return False


def _apply(formula: _Formula, rv: Variable, x: Variable, params: list[Variable]) -> Variable:
    """Apply one of PyMC's formulas at ``x``, to a copy of ``rv`` with these ``params``."""
    node, op = rv.owner, rv.owner.op
    size = tuple(x.shape)[: x.ndim - op.ndim_supp]
    if isinstance(op, CustomSymbolicDistRV) and op.inline_logprob:
        return _derive_from_graph(formula, op, x, params)
    # Replace the parameters by position, because one variable may serve as two of them.
    new_params, old_params = iter(params), op.dist_params(node)
    inputs = [next(new_params) if v in old_params else v for v in node.inputs]
    draft = Apply(op, inputs, [v.type() for v in node.outputs]).outputs[rv.index]
    # The draft still has the old output types. Resizing is the one way in which PyMC builds any Op
    # again, but it would give a custom symbolic Op its old parameters back.
    if isinstance(op, CustomSymbolicDistRV):
        return formula(draft, x)
    return formula(change_dist_size(draft, size), x)


def _derive_from_graph(formula: _Formula, op: Any, x: Variable, params: list[Variable]) -> Variable:
    """Apply a formula to a ``pm.CustomDist(dist=...)``, which PyMC derives from its inner graph.

    The inputs of that graph have a fixed number of axes. So the formula is derived for inputs whose
    axes all have length 1, and is then vectorised over ``x`` and ``params``.
    """
    if op.ndim_supp or any(op.ndims_params):
        raise NotImplementedError
    graph = op.fgraph.unfreeze()
    size, *others = graph.inputs
    inner, rngs = others[: len(params)], others[len(params) :]
    drawn = graph.outputs[0]
    value, *singles = (
        pt.tensor(dtype=new.dtype, shape=(1,) * old.ndim)
        for old, new in zip([drawn, *inner], [x, *params], strict=True)
    )
    swaps = dict(zip(inner, singles, strict=True)) | {r: pt.random.shared_rng(seed=0) for r in rngs}
    if isinstance(size.type, pt.TensorType):
        swaps[size] = pt.constant(np.ones(size.type.shape, "int64"))
    output = formula(clone_replace(drawn, swaps, rebuild_strict=False), value)
    # Fold the shapes into constants first. Otherwise they would be vectorised like the values.
    output = rewrite_graph(output, include=("ShapeOpt", "canonicalize"), clone=False)
    pairs = zip([value, *singles], [x, *params], strict=True)
    batched = {single: new[(..., *[None] * single.ndim)] for single, new in pairs}
    return vectorize_graph(output, batched)[(..., *[0] * value.ndim)]


@cache
def logp_from_logs(name: str) -> Node:
    """Return a formula for the log probability that reads ``log(p)`` and ``log(1 - p)``.

    ``name`` is "bernoulli", "binomial", "geometric" or "categorical". The two logarithms are
    further parameters, after the distribution's own. A categorical reads only ``log(p)``.
    """
    x, n = pt.lscalar("x"), pt.lscalar("0")
    first = 1 if name == "binomial" else 0  # The position of `p`, which follows a binomial's `n`.
    shape = (None,) if name == "categorical" else ()
    p, log_p, log_q = (pt.tensor(str(first + k), dtype="float64", shape=shape) for k in range(3))
    if shape:
        logp = pt.switch((x >= 0) & (x < p.shape[0]), log_p[x.clip(0, p.shape[0] - 1)], -np.inf)
        logp = check_parameters(logp, p >= 0, pt.isclose(p.sum(), 1), msg="0 <= p <= 1, sum(p) = 1")
    else:
        successes, failures, log_ways = {
            "bernoulli": (x, 1 - x, 0.0),
            "binomial": (x, n - x, binomln(n, x)),
            "geometric": (pt.ones_like(x), x - 1, 0.0),
        }[name]
        pairs = (successes, log_p), (failures, log_q)
        logp = log_ways + sum(pt.switch(count > 0, count * log, 0.0) for count, log in pairs)
        logp = pt.switch((successes < 0) | (failures < 0), -np.inf, logp)
        logp = check_parameters(logp, p >= 0, p <= 1, msg="0 <= p <= 1")
        if name == "binomial":
            logp = check_parameters(logp, n >= 0, msg="n >= 0")
    return _as_node(logp, [x, n, p, log_p, log_q])


def _as_node(output: Variable, inputs: Sequence[Variable]) -> Node:
    """Convert a graph to an expression, in which each of ``inputs`` is a leaf of the same name."""
    leaf = {v: Node("data", (), v.broadcastable, v.dtype, {"name": v.name}) for v in inputs}
    return Reader(leaf.get)(output)


def parameters_read(formula: Node | None) -> set[int]:
    """Return the positions of the parameters that a formula reads."""
    inputs = leaves([formula], "data") if formula else []
    return {int(leaf.name) for leaf in inputs if leaf.name != "x"}


class FormulaLaw(LogSpacePredictive):
    """A distribution that evaluates PyMC's formulas.

    The survival function, quantiles and mean fall back on the base class. The logp and cdf cannot.

    Parameters
    ----------
    *params : ndarray
        The distribution's parameters, each of shape (draws, rows, 1) followed by its core axes.
    formulas : Formulas
        The result of `formulas_of`.
    cores : sequence of int
        The number of core axes of the outcome, and then of each parameter. It is 0 for a number
        and 1 for a vector. An outcome that is a vector has only a mean and a density.
    discrete : bool
        Whether the outcome is a whole number.
    lowest : float
        The lower end of the support. The formulas are not trusted below it.
    """

    def __init__(
        self,
        *params: np.ndarray,
        formulas: Formulas,
        cores: Sequence[int],
        discrete: bool,
        lowest: float,
    ) -> None:
        self._params, self._formulas, self._cores = params, formulas, cores
        self.discrete, self._lowest = discrete, lowest

    def log_density(self, values: np.ndarray) -> np.ndarray:
        if self._cores[0]:
            # Vectors come as (rows, entries, points), but the formula takes their entries last.
            return self._evaluate("logp", np.swapaxes(values, -1, -2))
        logp = self._at_any_value("logp", values, below=-np.inf, at_infinity=-np.inf)
        return np.where(values == np.floor(values), logp, -np.inf) if self.discrete else logp

    def log_cdf(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(self._at_any_value("logcdf", values, below=-np.inf, at_infinity=0.0), 0)

    def log_survival(self, values: np.ndarray) -> np.ndarray:
        if "logsf" not in self._formulas:
            return super().log_survival(values)
        logsf = self._at_any_value("logsf", values, below=0.0, at_infinity=-np.inf)
        # PyMC's formula gives NaN where rounding takes the distribution function above 1.
        failed = np.isnan(logsf)
        return np.where(failed, super().log_survival(values), logsf) if failed.any() else logsf

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        if "icdf" in self._formulas:
            quantiles = self._evaluate("icdf", q)
            if not np.isnan(quantiles).any():
                return quantiles
        if self.discrete and self._formulas.get("mean") and not self.n_classes:
            # The search starts from a logistic distribution with a Poisson's mean and variance.
            mean = self.mean()[..., None]
            scale = np.sqrt(3 * abs(mean)) / np.pi
            return self.invert(self.cdf, q, near=(mean + scale * np.log(q / (1 - q)), scale))
        return super().quantiles(q)

    def mean(self) -> np.ndarray:
        if self.n_classes:
            return self.proba() @ np.arange(self.n_classes)
        if not self._formulas.get("mean"):
            return super().mean()
        core = self._cores[0]
        if self._formulas.get("logp") and not core:
            # The mean's formula does not check its parameters, but the density's does. Only the
            # first draw is checked, which catches data that are out of range.
            self._evaluate("logp", np.zeros(1), [param[:1] for param in self._params])
        return self._evaluate("mean", np.zeros((1,) * core)).squeeze(axis=-1 - core)

    def _at_any_value(self, name: str, x: Any, below: float, at_infinity: float) -> np.ndarray:
        """Evaluate a formula, also at values that it does not expect.

        The result is ``below`` under the support, ``at_infinity`` at infinity, and NaN at NaN.
        For a discrete outcome, ``x`` is rounded down.
        """
        is_usual = np.isfinite(x) & (x >= self._lowest)
        result = self._evaluate(name, np.where(is_usual, np.floor(x) if self.discrete else x, 0.0))
        if is_usual.all():
            return result
        places = [(x == -np.inf) | (x < self._lowest), x == np.inf, np.isnan(x)]
        return np.select(places, [below, at_infinity, np.nan], result)

    def _evaluate(self, name: str, x: np.ndarray, params: Sequence[np.ndarray] = ()) -> np.ndarray:
        """Evaluate a formula at ``x``, with the distribution's parameters or else ``params``."""
        formula, inputs = self._formulas[name], [x, *(params or self._params)]
        assert formula is not None
        given = {}
        for leaf in leaves([formula], "data"):
            position = 0 if leaf.name == "x" else 1 + int(leaf.name)
            given[leaf] = inputs[position].astype(leaf.dtype, copy=False)
        try:
            [result] = evaluate([formula], given)
        except BrokenRule as rule:
            raise ValueError(
                f"Some rows and draws give the likelihood parameters that break its rule '{rule}'. "
                "Keep them in range, as with pm.math.exp."
            ) from None
        # A formula may ignore an input, but the result must have the batch axes of them all.
        pairs = zip(inputs, self._cores, strict=True)
        batch = np.broadcast_shapes(*(v.shape[: v.ndim - core] for v, core in pairs))
        return np.broadcast_to(result.astype(float, copy=False), batch + formula.own_shape(result))


class SummedLaw(FormulaLaw):
    """A count that is at most its first parameter. Its cdf adds up the probabilities from 0."""

    def log_cdf(self, values: np.ndarray) -> np.ndarray:
        n = self._params[0]
        largest = np.clip(np.nanmax(values, initial=0), 0, n.max(initial=0))
        counts = np.arange(largest // 1 + 1)
        total = sum(self.density(k) * (k <= values) for k in counts[:, None])
        return np.where(values >= n, 0.0, np.log(np.minimum(total, 1)))

    def log_survival(self, values: np.ndarray) -> np.ndarray:
        """Derive it from `log_cdf`, and not from PyMC's formula."""
        return LogSpacePredictive.log_survival(self, values)


by_formulas = recipe("formulas")(FormulaLaw)
by_sums = recipe("sums")(SummedLaw)
