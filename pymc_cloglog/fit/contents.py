"""What a fit holds. The fields of these records are also the keys of its file."""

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

Dims = tuple[tuple[str, np.ndarray | None], ...]  # each with its labels, if it has any


class Lazy[K, V](dict[K, V]):
    """A dict that works a value out when it is first asked for. Its pickle is a plain dict."""

    def __init__(self, compute: Callable[[K], V]) -> None:
        self._compute = compute

    def __missing__(self, key: K) -> V:
        return self.setdefault(key, self._compute(key))

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class Expression(NamedTuple):
    node: Node
    by_row: bool  # whether its first axis runs over the rows


class Input(NamedTuple):
    """A ``pm.Data``."""

    node: Node
    by_row: bool = False  # whether anything reads it row by row, so that it holds training rows
    columns: tuple[str, ...] = ()  # the names of a matrix's columns
    is_index: bool = False  # whether it picks each row's group
    dimension: str = ""  # of the groups, if they have labels
    levels: tuple[Any, ...] = ()  # those labels


class ForestInput(NamedTuple):
    """A forest, and where its rows come from."""

    schema: Schema  # the columns as sampled
    built: Schema  # as the model encodes them, which may have been built on a few rows
    rows: Node
    own_data: bool  # whether the forest made its own pm.Data, from a table
    stages: int
    outputs: int

    @property
    def data(self) -> str | None:
        """The ``pm.Data`` that holds the rows, unless they are computed."""
        is_column = self.rows.op == "transpose" and self.rows.args["order"] == (0, None)
        node = self.rows.inputs[0] if is_column else self.rows
        return node.name if node.op == "data" else None


class Named(NamedTuple):
    """What `predict` can be asked for: a forest, one output of it, or a ``pm.Deterministic``."""

    expression: Expression
    dims: Dims  # those after the rows
    forest: str = ""


class FittedOutcome(NamedTuple):
    """An outcome. The fields are those of its `Family`, as far as it has them."""

    name: str
    quantities: tuple[str, ...]
    refusal: str = ""  # why nothing can be predicted of it
    parameters: tuple[Expression, ...] = ()
    distribution: Callable[..., Predictive] | None = None
    levels: tuple[Any, ...] = ()
    takes_codes: bool = False  # whether the model observed the positions of the levels
    outputs: tuple[tuple[str, np.ndarray], ...] = ()  # dimensions, with their labels
    observed: bool = True  # or else, in a model without data, at the end of the graph
    primary: bool = False
    discrete: bool = False
    is_time: bool = False
    has_events: bool = False
    bounds: tuple[Expression, ...] = ()
    thin_tail: str = ""
    gaps: np.ndarray | None = None  # where each time with nobody at risk begins and ends
    last_time: float = np.inf  # a time late in the follow-up
    is_mismatch: bool = False  # whether the refusal is that the trace is of another model
    spells: int = 0  # the number of the model's rows, if some enter late; not in a file

    @property
    def is_survival(self) -> bool:
        """Whether it is a time that may be censored from above."""
        if self.has_events or not (self.is_time and self.bounds):
            return self.has_events
        upper = self.bounds[1].node
        return not (upper.op == "constant" and np.isposinf(upper.args["value"]).all())


class Lookup(NamedTuple):
    """One ``table[index]`` whose index is computed from ``pm.Data``."""

    node: Node
    place: int  # of the index, among those of the node
    wraps: bool  # whether the model itself counts from the end, with negative indexes
    # The leaves that have an entry for each group, with that axis. There are none if a group's
    # entry in the table depends on anything but its own entries of random variables.
    ends: tuple[tuple[Node, int], ...]

    @property
    def groups(self) -> Node:
        return self.node.inputs[1 + self.place]

    @property
    def axis(self) -> int:
        return self.node.args["entries"].index(self.place)


class GroupPrior(NamedTuple):
    """The prior that all groups share."""

    parameters: tuple[Node, ...]  # with as many batch axes as the variable has
    law: Recipe | Literal["normal", "vector normal"]  # the last two take a mean and a spread


class Span(NamedTuple):
    """What one column held in the training rows."""

    low: float
    high: float
    distinct: int
    far: tuple[float, float]  # beyond these, even one new row is no chance extreme
    grid: np.ndarray  # a few values that are spread over it
    is_linear: bool = False  # whether the model also has it outside the forests


class Coding(NamedTuple):
    """How a ``pm.Data`` follows the forest's column of the same name."""

    column: Column
    kind: Literal["same", "line", "levels", "unrelated"]
    numbers: np.ndarray  # the line's centre, value there and slope; or each level's number

    def apply(self, x: np.ndarray) -> np.ndarray:
        """From the encoded column. The result is NaN where that does not tell."""
        if self.kind == "line":
            return self.numbers[1] + self.numbers[2] * (x - self.numbers[0])
        if self.kind == "levels":
            known = np.where(x < len(self.numbers), x, -1).astype(int)
            return np.append(self.numbers, np.nan)[known]
        return x if self.kind == "same" else np.full(x.shape, np.nan)


@dataclass(frozen=True)
class Draws:
    """Some draws of each chain."""

    chain: np.ndarray
    draw: np.ndarray
    positions: np.ndarray  # of each draw of each chain, within `values`
    values: Mapping[str, Any]  # an array for each variable, and a `StoredForest` for each forest

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, draws: slice) -> "Draws":
        positions = self.positions.reshape(len(self.chain), -1)[:, draws]
        return replace(self, draw=self.draw[draws], positions=positions.ravel())

    def label(self, values: np.ndarray, coords: Mapping[str, Any], name: str) -> xr.DataArray:
        """Give chain, draw and ``coords`` to values that start with one axis of all draws."""
        labels = {"chain": self.chain, "draw": self.draw, **coords}
        values = values.reshape([len(entries) for entries in labels.values()])
        return xr.DataArray(values, dims=list(labels), coords=labels, name=name)


class Source(NamedTuple):
    """What a fit was read from."""

    idata: Trace
    model: pm.Model


@dataclass(frozen=True)
class Fitted:
    """The contents of a `Fit`."""

    prefix: str  # of the names in a named model
    inputs: Mapping[str, Input]
    forests: Mapping[str, ForestInput]
    named: Mapping[str, Named | str]  # or why it cannot be predicted
    likelihoods: Mapping[str, FittedOutcome]
    lookups: tuple[Lookup, ...]
    draws: Draws
    data: Mapping[str, np.ndarray]  # the values of the inputs; in a file, not of those by row
    priors: Mapping[tuple[str, int], GroupPrior | None]  # by variable and axis of groups
    sampled_at: Mapping[str, Mapping[str, int]]  # by variable, digests of its entries' own data
    spans: Mapping[tuple[str, int], Span]  # by forest and column, or by input and -1
    codings: Mapping[tuple[str, str], Coding | None]  # by input and the name of a column
    directions: Mapping[str, Mapping[str, str]]  # by forest and outcome, if the family says it
    row_labels: Mapping[str, Any] = field(default_factory=dict)  # of each forest's own rows
    # The values of the inputs in training. Each is the same object as in `data`, unless the model
    # has been given other rows since.
    trained: Mapping[str, np.ndarray] = field(default_factory=dict)
    outcomes: Mapping[str, np.ndarray] = field(default_factory=dict)  # in training, as vectors
    is_loaded: bool = True  # whether it came from a file, which holds none of these last fields
    source: Source | None = None
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)

    def some_draws(self, draws: slice) -> "Fitted":
        """With these draws of each chain."""
        return replace(self, draws=self.draws.take(draws))

    def full_name(self, name: str, among: Mapping[str, Any]) -> str:
        """A named model's own names need no prefix."""
        prefixed = f"{self.prefix}::{name}"
        return prefixed if name not in among and prefixed in among else name

    def short_name(self, name: str) -> str:
        return name.removeprefix(f"{self.prefix}::")

    def require_source(self, what: str) -> Source:
        if self.source is None:
            raise ValueError(
                f"{what} needs the model and its training rows, which a loaded fit does not hold. "
                "Call it on the trace, with the model, or on a Fit that was just made from them."
            )
        return self.source


def forest_key(node: Node) -> str:
    """The name of one function of a forest, such as "f" or "f[0]"."""
    return node.name if node.args["output"] is None else f"{node.name}[{node.args['output']}]"


def draws_key(node: Node) -> str:
    """The key of a leaf in `Draws.values`. A forest that is not stored may share a name."""
    return f"trees of {forest_key(node)}" if node.op == "forest" else node.name
