"""The records that make up a fit. Their field names are also the keys of its file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cloglog._pymc.records import Trace
from pymc_cloglog.data import Column, Schema
from pymc_cloglog.expressions.node import Node
from pymc_cloglog.families.predictive import Predictive
from pymc_cloglog.families.recipes import Recipe

# The names of some dimensions, each with its labels or with None.
Dims = tuple[tuple[str, np.ndarray | None], ...]


class Lazy[K, V](dict[K, V]):
    """A dict that computes each value on first access, as ``compute(key)``.

    It pickles as a plain dict of the values computed so far.
    """

    def __init__(self, compute: Callable[[K], V]) -> None:
        self._compute = compute

    def __missing__(self, key: K) -> V:
        return self.setdefault(key, self._compute(key))

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class Expression(NamedTuple):
    """A part of the model's graph, such as the mean of an outcome."""

    node: Node
    by_row: bool  # whether its first axis runs over the rows


class Input(NamedTuple):
    """One ``pm.Data`` of the model, and how the model uses it."""

    node: Node
    by_row: bool = False  # whether anything reads it row by row, so that it holds training rows
    columns: tuple[str, ...] = ()  # the names of a matrix's columns
    is_index: bool = False  # whether it picks each row's group
    dimension: str = ""  # the dimension of those groups, if it has labels
    levels: tuple[Any, ...] = ()  # the labels of those groups


class ForestInput(NamedTuple):
    """A forest, and where its rows come from."""

    schema: Schema  # the columns as sampled
    built: Schema  # the columns in the present model, which may have been built on fewer levels
    rows: Node  # the encoded matrix, of shape (rows, columns)
    own_data: bool  # whether the forest made its own pm.Data, from a table
    stages: int  # the number of stages, or 0 if the forest has none
    outputs: int  # the number of functions that share the name, or 0 if there is just one

    @property
    def data(self) -> str | None:
        """The ``pm.Data`` that holds the rows, unless they are computed."""
        is_column = self.rows.op == "transpose" and self.rows.args["order"] == (0, None)
        node = self.rows.inputs[0] if is_column else self.rows
        return node.name if node.op == "data" else None


class Named(NamedTuple):
    """What `predict` can be asked for: a forest, one output of it, or a ``pm.Deterministic``."""

    expression: Expression
    dims: Dims  # the dimensions other than the rows
    forest: str = ""  # the name of the forest, or "" for a deterministic


class FittedOutcome(NamedTuple):
    """An outcome, as plain data. `Family` explains the fields that have no comment here."""

    name: str
    quantities: tuple[str, ...]  # what can be predicted, such as "mean"
    refusal: str = ""  # why nothing can be predicted, if that is so
    parameters: tuple[Expression, ...] = ()
    distribution: Callable[..., Predictive] | None = None  # called with the parameters' values
    levels: tuple[Any, ...] = ()
    takes_codes: bool = False  # whether the model observed the positions of the levels
    outputs: tuple[tuple[str, np.ndarray], ...] = ()  # a vector outcome's dimensions and labels
    observed: bool = True  # False for a random variable that is only read as if it were an outcome
    primary: bool = False
    discrete: bool = False
    is_time: bool = False
    has_events: bool = False
    bounds: tuple[Expression, ...] = ()  # the lower and upper limits of censoring
    thin_tail: str = ""
    gaps: np.ndarray | None = None  # shape (gaps, 2): the periods in which nobody was at risk
    last_time: float = np.inf  # the default horizon, late in the follow-up; inf if there is none
    is_mismatch: bool = False  # whether the refusal is that the trace is of another model
    spells: int = 0  # the number of the model's rows if some enter late, and otherwise 0

    @property
    def is_survival(self) -> bool:
        """Whether the outcome is a time that may be censored from above."""
        if self.has_events or not (self.is_time and self.bounds):
            return self.has_events
        _, (upper, _) = self.bounds
        return not (upper.op == "constant" and np.isposinf(upper.args["value"]).all())


class Lookup(NamedTuple):
    """A term such as ``effect[group]``, whose index is computed from ``pm.Data`` alone."""

    node: Node
    place: int  # the position of the groups' index among the node's indexes
    wraps: bool  # whether the model itself counts from the end, with negative indexes
    # The leaves that have an entry for each group, each with its axis of groups. A new group needs
    # a new entry in each. This is empty if a group's effect also depends on other groups or on
    # data, since it then cannot be drawn for a new group.
    ends: tuple[tuple[Node, int], ...]

    @property
    def groups(self) -> Node:
        """The index, which gives each row's group."""
        return self.node.inputs[1 + self.place]

    @property
    def axis(self) -> int:
        """The axis of ``effect`` that runs over the groups."""
        return self.node.args["entries"].index(self.place)


class GroupPrior(NamedTuple):
    """The prior that all groups share, from which a new group's effect is drawn."""

    parameters: tuple[Node, ...]  # each with as many batch axes as the variable has
    # "normal" takes a mean and a standard deviation, and "vector normal" a mean and a covariance.
    law: Recipe | Literal["normal", "vector normal"]


class Span(NamedTuple):
    """What one column held in the training rows."""

    low: float
    high: float
    distinct: int  # the number of distinct values
    far: tuple[float, float]  # a new value beyond these limits is too extreme to be chance
    grid: np.ndarray  # a few values that cover the range, and then NaN if any row lacked a value
    is_linear: bool = False  # whether an outcome reads a monotone function of it outside the trees


class Coding(NamedTuple):
    """How a ``pm.Data`` follows the forest's column of the same name."""

    column: Column
    kind: Literal["same", "line", "levels", "unrelated"]
    # For a line: a centre, the value there and the slope. For levels: the number of each level.
    numbers: np.ndarray

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return the values of the ``pm.Data`` for the encoded column ``x``, or NaN if unknown."""
        if self.kind == "line":
            centre, value, slope = self.numbers
            return value + slope * (x - centre)
        if self.kind == "levels":
            known = np.where(x < len(self.numbers), x, -1).astype(int)
            return np.append(self.numbers, np.nan)[known]
        return x if self.kind == "same" else np.full(x.shape, np.nan)


@dataclass(frozen=True)
class Draws:
    """A selection of the posterior draws, with the same number from each chain."""

    chain: np.ndarray  # the labels of the chains
    draw: np.ndarray  # the labels of the draws within a chain
    positions: np.ndarray  # shape (chains * draws,): each one's index in the first axis of `values`
    values: Mapping[str, Any]  # an array for each variable, and a `StoredForest` for each forest

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, draws: slice) -> "Draws":
        """Select this slice of each chain, without copying the values."""
        positions = self.positions.reshape(len(self.chain), -1)[:, draws]
        return replace(self, draw=self.draw[draws], positions=positions.ravel())

    def label(self, values: np.ndarray, coords: Mapping[str, Any], name: str) -> xr.DataArray:
        """Label an array of shape (chains * draws, ...) with chain, draw and ``coords``."""
        labels = {"chain": self.chain, "draw": self.draw, **coords}
        values = values.reshape([len(entries) for entries in labels.values()])
        return xr.DataArray(values, dims=list(labels), coords=labels, name=name)


class Source(NamedTuple):
    """The trace and the model that a fit was read from."""

    idata: Trace
    model: pm.Model


@dataclass(frozen=True)
class Fitted:
    """The contents of a `Fit`. Every prediction, effect and score starts from these.

    Attributes
    ----------
    prefix : str
        The name of the model, which PyMC puts before each variable's name. It is usually "".
    inputs, forests, likelihoods : mappings by name
    named : mapping by name
        Each forest and deterministic, or the reason why it cannot be predicted.
    lookups : tuple of Lookup
    draws : Draws
    data : mapping by input
        The present value of each ``pm.Data``. A file lacks those that hold training rows.
    priors : mapping by random variable and its axis of groups
        The groups' shared prior, or None if they have none.
    sampled_at : mapping by random variable, and then by input
        A digest of each ``pm.Data`` on which the variable's prior depends entry by entry, as
        that of a Gaussian process does. The draws hold only for those data.
    spans : mapping by forest and column number, or by input and -1, or by input and `matrix_column`
    codings : mapping by input and column name
        None if no forest has a named column of that name, other than a forest on this very input.
    directions : mapping by forest, and then by outcome
        The family's words for what a larger value of the forest does to the outcome.
    row_labels : mapping by forest
        The coordinate of the forest's rows and the index of its frame. Either may be None.
    trained : mapping by input
        Each value in training. It is the very object in `data`, unless the model has been
        given other rows since.
    outcomes : mapping by likelihood
        The training outcomes, each as a vector.
    weights : mapping by likelihood
        The training rows' weights in that likelihood. A single 1 stands for no weights.
    is_loaded : bool
        Whether the fit came from a file.
    source : Source or None
    cache : dict
        Answers that other modules have worked out from this fit.
    """

    prefix: str
    inputs: Mapping[str, Input]
    forests: Mapping[str, ForestInput]
    named: Mapping[str, Named | str]
    likelihoods: Mapping[str, FittedOutcome]
    lookups: tuple[Lookup, ...]
    draws: Draws
    data: Mapping[str, np.ndarray]
    priors: Mapping[tuple[str, int], GroupPrior | None]
    sampled_at: Mapping[str, Mapping[str, int]]
    spans: Mapping[tuple[str, int], Span]
    codings: Mapping[tuple[str, str], Coding | None]
    directions: Mapping[str, Mapping[str, str]]
    # A file holds none of the fields below.
    row_labels: Mapping[str, Any] = field(default_factory=dict)
    trained: Mapping[str, np.ndarray] = field(default_factory=dict)
    outcomes: Mapping[str, np.ndarray] = field(default_factory=dict)
    weights: Mapping[str, np.ndarray] = field(default_factory=dict)
    is_loaded: bool = True
    source: Source | None = None
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)

    def some_draws(self, draws: slice) -> "Fitted":
        """Return the fit with just this slice of each chain."""
        return replace(self, draws=self.draws.take(draws))

    def full_name(self, name: str, among: Mapping[str, Any]) -> str:
        """Return the key of ``among`` that a name means, adding the model's prefix if need be."""
        prefixed = f"{self.prefix}::{name}"
        return prefixed if name not in among and prefixed in among else name

    def short_name(self, name: str) -> str:
        return name.removeprefix(f"{self.prefix}::")

    def require_source(self, what: str) -> Source:
        """Return the trace and the model, or raise an error that names the caller, ``what``."""
        if self.source is None:
            raise ValueError(
                f"{what} needs the model and its training rows, which a loaded fit does not hold. "
                "Call it on the trace, with the model, or on a Fit that was just made from them."
            )
        return self.source


def matrix_column(j: int) -> int:
    """Turn a column of a ``pm.Data`` matrix into its number in `Fitted.spans`, or back again."""
    return -2 - j


def forest_key(node: Node) -> str:
    """Return the name of one function of a forest, such as "f" or "f[0]"."""
    return node.name if node.args["output"] is None else f"{node.name}[{node.args['output']}]"


def draws_key(node: Node) -> str:
    """Return a leaf's key in `Draws.values`.

    A forest's key begins with "trees of", so that it cannot clash with a random variable's name.
    """
    return f"trees of {forest_key(node)}" if node.op == "forest" else node.name
