"""`LogGammaBART` and `NormalBART`, which check their arguments and add a forest to the model."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims
from pytensor.graph import Variable

from pymc_cloglog._pymc.graphs import interpret, present_shape, present_value
from pymc_cloglog._pymc.models import (
    all_or_nothing,
    as_float,
    at_prior_centre,
    fit_dims,
    register,
    without_dims,
)
from pymc_cloglog._pymc.records import add_data, add_record
from pymc_cloglog.data import Schema, read_table, row_labels
from pymc_cloglog.data.arguments import require_count, require_number
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.data.values import column_name
from pymc_cloglog.forests import defaults, rewrites  # noqa: F401 (`rewrites` registers itself.)
from pymc_cloglog.forests.handle import ForestHandle
from pymc_cloglog.forests.interaction_constraints import (
    InteractionConstraints,
    is_additive,
    read_groups,
)
from pymc_cloglog.forests.linear import read_linear
from pymc_cloglog.forests.ops import ForestSlopes, ForestValues, TreesRV
from pymc_cloglog.forests.spec import ForestSpec
from pymc_cloglog.trees.forest import n_words
from pymc_cloglog.trees.prior.grid import subset_levels
from pymc_cloglog.trees.prior.kinds import KINDS_OF_LEAF, LOG_GAMMA, MEDIAN, NORMAL, LeafKind
from pymc_cloglog.trees.stored.table import Header, Layout

MAX_STAGES = 10_000
MAX_OUTPUTS = 100
_SIGNS = {"increasing": 1, "decreasing": -1}
# The ratio of each stage cut's prior probability to that of the cut before it.
_STAGE_DECAY = {"uniform": 1.0, "geometric": 2 / 3}


def LogGammaBART(
    name: str,
    X: Any,
    *,
    m: int | None = None,
    sigma: Any = None,
    alpha: float = 0.95,
    beta: float | None = None,
    split_prior: Any = None,
    monotone: Mapping[str, Literal["increasing", "decreasing"]] | None = None,
    interaction_constraints: InteractionConstraints = None,
    linear: Sequence[str] | None = None,
    stages: int | None = None,
    stage_weight: float | None = None,
    stage_split: Literal["uniform", "geometric"] = "uniform",
    store: bool = True,
    dims: str | Sequence[str] | None = None,
    max_nodes: int | None = None,
) -> Variable:
    """A sum of trees with log-gamma leaves: a prior on a log hazard or a log rate.

    A leaf is ``LogGamma(a, b)``, with ``trigamma(a) = sigma**2 / m`` and ``log(b) = digamma(a)``.

    Parameters
    ----------
    name : str
        The posterior holds the values as ``name`` and the trees as ``{name}_trees``.
    X : array, data frame or pm.Data
        The covariates. Text, categories, dates and missing values need no preparation.
    m : int, optional
        The number of trees. The default is 3.5 times the square root of the number of distinct
        rows, but between 100 and 450.
    sigma : float or scalar random variable, optional
        The prior standard deviation of the sum, whose prior mean is 0. By default it is learned,
        under a log-normal prior with median 0.8 and 95% of its mass between 0.25 and 2.6. That
        prior is cut off at 4, since classes that are nearly separable would drive it ever higher.
    alpha : float
        A node at depth ``d`` splits with probability ``alpha * (1 + d) ** -beta``.
    beta : float, optional
        How fast that probability falls with depth. By default 1.
    split_prior : float, or sequence or dict of float, optional
        The Dirichlet weights of the prior on which column a split uses. Give one number for all
        the columns, or one for each, in order or by name. Smaller weights favour fewer columns,
        and 0 excludes a column. The default grows with the size of the forest, and falls with
        the number of columns. For 100 trees and 10 columns it is 1.9.
    monotone : dict of str, optional
        Columns in which every draw of the forest is "increasing" or "decreasing", whatever the
        other columns are. Under `Ordinal`'s default link a rising forest means lower categories.
    interaction_constraints : "additive", "pairs" or list of lists of str, optional
        Which columns may interact, in every draw: none, any two, or those within one of the listed
        groups. A column in no group has an effect of its own, and interacts with no other. The
        stage may interact with all columns, unless some group names it as "(stage)".
    linear : sequence of str, optional
        Columns of numbers or dates that get a slope, so that a trend continues beyond the training
        rows. They need no centring or scaling, and the trees may still split on them. The posterior
        holds the slopes as ``{name}_slope``, for one unit of each column, or for one day.
    stages : int, optional
        Let the forest also vary over this many categories, time bins or mixture components.
    stage_weight : float, optional
        The stage's Dirichlet weight. A smaller one shrinks harder toward proportional hazards. The
        default is 0.3 in a small forest, and grows as the columns' default weights do.
    stage_split : {"uniform", "geometric"}
        The prior on where to cut the stages. "geometric" favours early cuts, as mixtures need.
    store : bool
        Whether the trace holds the values too. The trees are enough for every prediction.
    dims : str or sequence of str, optional
        The dimensions of the stored values.
    max_nodes : int, optional
        The most nodes that the trees may have in all, which sets the size of a stored draw. The
        default is well above what the prior expects.

    Returns
    -------
    TensorVariable
        The forest's values, of shape ``(rows,)`` or ``(rows, stages)``.

    References
    ----------
    Alam and Linero (2025). A unified Bayesian nonparametric framework for ordinal, survival, and
    density regression using the complementary log-log link. arXiv 2502.00606.

    Examples
    --------
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", np.array([[0.1], [0.5], [0.9]]))
    ...     y = pc.Ordinal("y", r, observed=[0, 1, 2])
    """
    if stages is not None:
        require_count("stages", stages, 1, MAX_STAGES)
    if stage_weight is not None:
        require_number("stage_weight", stage_weight, 0)
    if stage_split not in _STAGE_DECAY:
        raise ValueError(f"stage_split must be 'uniform' or 'geometric', but is {stage_split!r}.")
    learns_sigma = sigma is None
    return _forest(
        name,
        X,
        [_Function(None, None, _read_sigma(MEDIAN if learns_sigma else sigma), learns_sigma)],
        kind=LOG_GAMMA,
        m=m,
        alpha=alpha,
        beta=beta,
        split_prior=split_prior,
        monotone=monotone,
        interaction_constraints=interaction_constraints,
        linear=linear,
        store=store,
        dims=dims,
        max_nodes=max_nodes,
        stages=int(stages or 0),
        stage_weight=stage_weight,
        stage_decay=_STAGE_DECAY[stage_split],
    )


def NormalBART(
    name: str,
    X: Any,
    *,
    sigma: Any,
    mu: Any = None,
    outputs: int | None = None,
    smooth: bool = False,
    m: int | None = None,
    alpha: float = 0.95,
    beta: float | None = None,
    split_prior: Any = None,
    monotone: Mapping[str, Literal["increasing", "decreasing"]] | None = None,
    interaction_constraints: InteractionConstraints = None,
    linear: Sequence[str] | None = None,
    store: bool = True,
    dims: str | Sequence[str] | None = None,
    max_nodes: int | None = None,
) -> Variable:
    """A sum of trees with normal leaves: a prior on a mean, a location or any other predictor.

    It is ``mu`` plus ``m`` trees, each of whose leaves is normal with variance ``sigma ** 2 / m``.

    Parameters
    ----------
    name : str
        The posterior holds the values as ``name`` and the trees as ``{name}_trees``. With
        ``outputs``, the trees are ``{name}_trees_0``, ``{name}_trees_1`` and so on.
    X : array, data frame or pm.Data
        The covariates. Text, categories, dates and missing values need no preparation.
    sigma : float or random variable, or one for each output
        The prior standard deviation of the sum, in the predictor's units. A number is a first
        guess: the forest learns its scale, under a log-normal prior with that median. A hard forest
        stays below five times the guess. To fix the scale, give a ``pm.Data``. For the mean of a
        normal outcome, ``y.std()`` suits most data. With outliers, take
        ``scipy.stats.iqr(y, scale="normal")``.
    mu : float, or one for each output, optional
        The prior mean of the sum. By default 0.
    outputs : int, optional
        Give this many functions of the same covariates, each with its own ``m`` trees: the logits
        of a softmax, or a mean and a log scale.
    smooth : bool
        Let a split on a number or a date be soft, so that the function is a curve and not a
        staircase. The data choose how soft each is, so steps stay steps. The standard deviation of
        such a forest is about 0.9 times its ``sigma``.
    m : int, optional
        The number of trees in each output. By default a hard forest has two for every three
        distinct rows, up to 800, which its outputs share. Each gets at least 100. A smooth forest
        has 200. An additive forest has fewer, unless it is hard and has many columns.
    alpha : float
        A node at depth ``d`` splits with probability ``alpha * (1 + d) ** -beta``.
    beta : float, optional
        How fast that probability falls with depth. By default 1, or 2 if smooth or additive.
    split_prior : float, or sequence or dict of float, optional
        The columns' Dirichlet weights, as in `LogGammaBART`.
    monotone : dict of str, optional
        Columns in which every draw of every output is "increasing" or "decreasing", whatever the
        other columns are.
    interaction_constraints : "additive", "pairs" or list of lists of str, optional
        Which columns may interact, in every draw of every output, as in `LogGammaBART`.
    linear : sequence of str, optional
        Columns that get a slope, as in `LogGammaBART`. Each output has its own slopes.
    store : bool
        Whether the trace holds the values too. The trees are enough for every prediction.
    dims : str or sequence of str, optional
        The dimensions of the stored values: the rows, then the outputs if there are any.
    max_nodes : int, optional
        The most nodes that the trees may have in all, which sets the size of a stored draw. The
        default is well above what the prior expects.

    Returns
    -------
    TensorVariable
        The forest's values, of shape ``(rows,)`` or ``(rows, outputs)``.

    References
    ----------
    Chipman, George and McCulloch (2010). BART: Bayesian additive regression trees. Annals of
    Applied Statistics 4, 266-298.

    Linero and Yang (2018). Bayesian regression tree ensembles that adapt to smoothness and
    sparsity. Journal of the Royal Statistical Society B 80, 1087-1110.

    Examples
    --------
    >>> with pm.Model():
    ...     f = pc.NormalBART("f", np.array([[0.1], [0.5], [0.9]]), sigma=1.5, outputs=3)
    ...     y = pm.Categorical("y", logit_p=f, observed=[0, 2, 1])
    """
    _require_boolean("smooth", smooth)
    if smooth and monotone:
        raise ValueError(
            "monotone cannot go with smooth=True: a soft tree's leaves are drawn together, "
            "and cannot be held in order one at a time. Drop one of the two."
        )
    given: list[tuple[int | None, Any, Any]] = [(None, mu, sigma)]
    if outputs is not None:
        require_count("outputs", outputs, 1, MAX_OUTPUTS)
        mus, sigmas = _per_output("mu", mu, outputs), _per_output("sigma", sigma, outputs)
        given = list(zip(range(outputs), mus, sigmas, strict=True))
    functions = [
        _Function(k, _read_mu(mean), _read_sigma(sd), not isinstance(sd, Variable))
        for k, mean, sd in given
    ]
    return _forest(
        name,
        X,
        functions,
        kind=NORMAL,
        smooth=bool(smooth),
        m=m,
        alpha=alpha,
        beta=beta,
        split_prior=split_prior,
        monotone=monotone,
        interaction_constraints=interaction_constraints,
        linear=linear,
        store=store,
        dims=dims,
        max_nodes=max_nodes,
    )


class _Function(NamedTuple):
    """The prior of one sum of trees. A forest with ``outputs`` has one for each output."""

    output: int | None  # None in a forest without `outputs`
    mu: float | None
    sigma: Variable
    learns_sigma: bool  # If so, `sigma` is the median of the learned scale's prior.


@all_or_nothing
def _forest(
    name: str,
    X: Any,
    functions: list[_Function],
    *,
    kind: LeafKind,
    m: int | None,
    alpha: float,
    beta: float | None,
    split_prior: Any,
    monotone: Any,
    interaction_constraints: Any,
    linear: Any,
    store: bool,
    dims: str | Sequence[str] | None,
    max_nodes: int | None,
    smooth: bool = False,
    stages: int = 0,
    stage_weight: float | None = 0.0,
    stage_decay: float = 1.0,
) -> Variable:
    """Add a forest's data, record and trees to the open model, and return its values."""
    model = pm.modelcontext(None)
    outputs = 0 if functions[0].output is None else len(functions)
    dims = _read_dims(dims, "stages" if stages else "outputs" if outputs else None)
    schema, matrix = read_table(present_value(X, "X"), _column_names(model, X))
    groups = read_groups(interaction_constraints, schema, stages > 0)
    is_small = kind is NORMAL and is_additive(groups)
    if m is None and is_small:
        m = defaults.additive_trees(matrix, len(functions), smooth)
    if m is None:
        m = _default_trees(kind, smooth, matrix, len(functions))
    former_defaults = ["beta=2"] if beta is None and not smooth else []
    if beta is None:
        beta = defaults.SHALLOW if smooth or is_small else defaults.DEEP
    _check_options(m, alpha, beta, max_nodes, store)
    for_column, for_stage = defaults.dirichlet_weights(m, alpha, beta, len(schema.columns))
    weights = np.append(
        _split_weights(split_prior, schema, for_column),
        for_stage if stage_weight is None else stage_weight,
    )
    if for_column != (former := defaults.weight_in_small_forest(len(schema.columns))):
        if np.any(weights[:-1] != _split_weights(split_prior, schema, former)):
            former_defaults.append(f"split_prior={former!r}")
        if stages and stage_weight is None:
            former_defaults.append("stage_weight=0.3")
    signs = _read_monotone(monotone, schema)
    rows = _as_matrix(X) if isinstance(X, Variable) else add_data(f"{name}_X", matrix)
    add_record(name, {"columns": schema.to_record(), "dims": dims, "outputs": outputs})

    header = _header(schema, int(m), stages, kind, smooth)
    shared = ForestSpec(
        name=model.name_for(name),
        schema=schema,
        header=header,
        alpha=alpha,
        beta=beta,
        weights=weights,
        stage_decay=stage_decay,
        max_nodes=int(max_nodes or defaults.max_nodes(m, alpha, beta, matrix)),
        first_rows=matrix,
        signs=signs,
        groups=groups,
        linear=read_linear(linear, schema),
        former_defaults=tuple(former_defaults),
    )
    parts = (_add_trees(name, shared, function, rows) for function in functions)
    forest = ForestHandle(tuple(parts), outputs)
    forest.label_rows(row_labels(X))
    if shared.linear:
        _add_slopes(name, forest, dims)
    if not store:
        return forest.values
    fit_dims(model, name, dict(zip(dims or (), (len(matrix), stages or outputs), strict=False)))
    return pm.Deterministic(name, forest.values, dims=dims)


def _default_trees(kind: LeafKind, smooth: bool, X: np.ndarray, outputs: int) -> int:
    if kind is LOG_GAMMA:
        return defaults.trees_for_classes(X)
    return defaults.SMOOTH_TREES if smooth else defaults.trees_for_numbers(X, outputs)


def _header(schema: Schema, m: int, stages: int, kind: LeafKind, smooth: bool) -> Header:
    """Return the header of the forest's tables. Each output sets its own offset and ``sigma``."""
    layout = Layout(schema.fingerprint, len(schema.columns), stages, KINDS_OF_LEAF.index(kind))
    most_levels = int(subset_levels(schema.n_levels).max())
    return Header(layout, m, n_words(most_levels) if most_levels else 0, 0.0, 0.0, smooth)


def _add_trees(name: str, shared: ForestSpec, function: _Function, X: Variable) -> Variable:
    """Add one function's trees to the model, and return its values."""
    output, mu, sigma, learns_sigma = function
    median = float(sigma.data) if learns_sigma else 0.0
    spec = shared.of_function(output, mu, median, _slope_scale(sigma) if shared.linear else 1.0)
    suffix = "" if output is None else f"_{output}"
    _, trees = TreesRV(spec)(sigma, rng=pt.random.shared_rng(seed=None), return_next_rng=True)
    # If the values are neither stored nor used, this is the only link from the trees to their rows.
    trees.owner.tag.X = X
    return ForestValues(spec)(register(f"{name}_trees{suffix}", trees), X)


def _slope_scale(sigma: Variable) -> float:
    """Return the value of ``sigma``, or if it is random, its value at the centre of the prior."""
    [scale] = interpret([], at_prior_centre(pm.modelcontext(None), [sigma]))()
    if not 0 < scale < math.inf:
        raise ValueError(f"sigma must be positive and finite, but starts at {scale}.")
    return float(scale)


def _add_slopes(name: str, forest: ForestHandle, dims: tuple[str, ...] | None) -> None:
    """Add the forest's slopes to the model, as (columns in ``linear``,) or (columns, outputs)."""
    model, spec = pm.modelcontext(None), forest.prior
    slopes = [ForestSlopes(function.prior)(function.trees) for function in forest.functions]
    own_dims = [f"{spec.name}_column"]
    model.add_coord(own_dims[0], [spec.schema.names[j] for j in spec.linear])
    if forest.outputs:
        own_dims.append(dims[1] if dims else f"{spec.name}_output")
        fit_dims(model, name, {own_dims[1]: forest.outputs})
    joined = pt.stack(slopes, axis=1) if forest.outputs else slopes[0]
    pm.Deterministic(f"{name}_slope", joined, dims=own_dims)


def _check_options(m: int, alpha: float, beta: float, max_nodes: int | None, store: bool) -> None:
    require_count("m", m, 1)
    require_number("alpha", alpha, 0, 1)
    if alpha == 1:
        raise ValueError("alpha must be below 1, since every chain starts from unsplit trees.")
    require_number("beta", beta, 0)
    if max_nodes is not None:
        require_count("max_nodes", max_nodes, m)
    _require_boolean("store", store)


def _require_boolean(argument: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{argument} must be True or False, but is {value!r}.")


def _per_output(argument: str, value: Any, outputs: int) -> list[Any]:
    """Return a value for each output, from a scalar or from a vector of that length."""
    if isinstance(value, Variable):
        value, shape = as_float(value), present_shape(as_float(value))
    else:
        value = list(value) if pd.api.types.is_list_like(value) else value
        shape = (len(value),) if isinstance(value, list) else ()
    if shape not in ((), (outputs,)):
        raise ValueError(
            f"{argument} must be a scalar, or have one entry for each of the {outputs} outputs, "
            f"but has shape {shape}."
        )
    return [value[k] if shape else value for k in range(outputs)]


def _read_mu(mu: Any) -> float | None:
    if mu is None:
        return None
    if isinstance(mu, Variable):
        raise TypeError("mu must be a number. Add a random mean to the forest: `f + mean`.")
    require_number("mu", mu)
    return float(mu)


def _read_sigma(sigma: Any) -> Variable:
    if (sigma.ndim if isinstance(sigma, Variable) else np.ndim(sigma)) != 0:
        raise ValueError("sigma must be a scalar.")
    if isinstance(sigma, Variable):
        return as_float(sigma)
    if not isinstance(np.asarray(sigma).item(), Real) or not 0 < sigma < math.inf:
        raise ValueError(f"sigma must be a positive, finite number, but is {sigma!r}.")
    return pt.constant(float(sigma), dtype="float64")


def _read_dims(dims: str | Sequence[str] | None, second: str | None) -> tuple[str, ...] | None:
    """Check that ``dims`` names each axis. ``second`` says what follows the rows, if anything."""
    names = convert_dims(dims)
    if names is not None and len(names) != (2 if second else 1):
        wanted = f"the rows and the {second}" if second else "the rows alone"
        raise ValueError(f"dims must name {wanted}, but is {dims!r}.")
    return names


def _as_matrix(X: Variable) -> Variable:
    return without_dims(X)[:, None] if X.ndim == 1 else X


def _column_names(model: pm.Model, X: Any) -> Sequence[str] | None:
    """Return the columns' coordinates if all are strings. ``pm.Data`` forgets a frame's names."""
    dims: Sequence[str] = (
        model.named_vars_to_dims.get(X.name, ()) if isinstance(X, Variable) else ()
    )
    names = model.coords.get(dims[1]) if len(dims) == 2 else None
    return names if names and all(isinstance(name, str) for name in names) else None


def _split_weights(split_prior: Any, schema: Schema, default: float) -> np.ndarray:
    """Return the Dirichlet weight of each column, of shape ``(columns,)``."""
    names = schema.names
    if split_prior is None:
        return np.full(len(names), default)
    if isinstance(split_prior, Mapping | pd.Series):
        if unknown := [key for key in dict(split_prior) if key not in names]:
            raise ValueError(f"split_prior names {unknown}, which are not columns of X.")
        split_prior = [split_prior.get(name, default) for name in names]
    weights = np.asarray(split_prior, float)
    if weights.ndim == 0 and weights > 0:
        weights = np.full(len(names), weights)
    if weights.shape != (len(names),) or not np.all(np.isfinite(weights) & (weights >= 0)):
        raise ValueError(
            f"split_prior must give a weight of 0 or more to each of X's {len(names)} columns, "
            f"but is {split_prior!r}."
        )
    return weights


def _read_monotone(monotone: Any, schema: Schema) -> np.ndarray | None:
    """Return the sign of each column's constraint, or None if there is no constraint.

    The shape is ``(columns + 1,)``. A sign is 1 for increasing, -1 for decreasing and 0 for free.
    The last is for the stage, which is always free.
    """
    if monotone is None:
        return None
    if not isinstance(monotone, Mapping | pd.Series):
        raise TypeError(
            "monotone must map columns' names to directions, as in {'dose': 'increasing'}, but "
            f"is {monotone!r}."
        )
    signs = np.zeros(len(schema.columns) + 1, np.int64)
    for name, direction in monotone.items():
        if not (isinstance(direction, str) and direction in _SIGNS):
            raise ValueError(
                f"monotone[{name!r}] must be 'increasing' or 'decreasing', but is {direction!r}."
            )
        signs[_ordered_column(name, schema)] = _SIGNS[direction]
    return signs if signs.any() else None


def _ordered_column(name: Any, schema: Schema) -> int:
    """Return the position of a column that ``monotone`` names. Its values must have an order."""
    if column_name(name) not in schema.names:
        raise ValueError(
            f"monotone names {name!r}, which is not a column of X. The columns are "
            f"{first_few(schema.names)}."
        )
    position = schema.names.index(column_name(name))
    if schema.columns[position].kind == "category":
        raise ValueError(
            f"monotone names the column {name!r}, whose levels have no order. Make it an ordered "
            "categorical, a boolean or a number."
        )
    return position
