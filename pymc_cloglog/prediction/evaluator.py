"""Expressions of a model, at given rows, under each draw of a trace. The model is not touched."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph import Variable, ancestors

from pymc_cloglog._graph.graphs import dist_params, interpret_in, present_shape, present_value
from pymc_cloglog._graph.records import Trace, model_record, trace_constant
from pymc_cloglog.data import Schema, require_memory
from pymc_cloglog.forests.handle import ForestHandle
from pymc_cloglog.forests.ops import is_forest_values
from pymc_cloglog.forests.spec import ForestSpec
from pymc_cloglog.forests.values import table_values
from pymc_cloglog.prediction.as_fitted import Fitted
from pymc_cloglog.prediction.groups import NewGroups, UnseenGroups
from pymc_cloglog.prediction.leaves import LeafFunction, leaves_of, observed_as_data
from pymc_cloglog.prediction.new_data import read_new_data
from pymc_cloglog.prediction.supplied import SuppliedValues
from pymc_cloglog.prediction.traces import draws_of, fitted_schema, posterior_of
from pymc_cloglog.trees.ranks import RankedRows, ranking_pays
from pymc_cloglog.trees.table import Layout, decode_forest

# Draws are taken in batches of about this many numbers.
_BATCH = 2**19


@dataclass
class StoredForest:
    """A forest as a trace holds it, and the rows at which it is wanted."""

    schema: Schema  # the columns as sampled
    layout: Layout
    tables: np.ndarray  # one for each draw
    X: np.ndarray  # encoded by `schema`

    def values(self, draw: int, blank_rows: int | None = None) -> np.ndarray:
        """At ``X``, or at so many rows of zeros."""
        if blank_rows is None and self._ranked:
            return self._ranked.values(self.tables[draw], self.layout)
        X = self.X if blank_rows is None else np.zeros((blank_rows, self.X.shape[1]))
        return table_values(self.tables[draw], self.layout, X)

    @cached_property
    def _ranked(self) -> RankedRows | None:
        trees = len(self.tables) * decode_forest(self.tables[0], self.layout)[0].m
        return RankedRows(self.X, self.schema.n_levels) if ranking_pays(self.X, trees) else None


class Evaluator:
    """Evaluates expressions draw by draw, with the forests read from their stored trees.

    Parameters
    ----------
    expressions : sequence of Variable
    by_row : sequence of bool
        Whether the first axis of each expression runs over the rows.
    data : None, table or dict
        As for the prediction functions.
    new_groups : {"draw", "average"}, optional
    fitted : Fitted, optional
        Where the trace overrules the model.

    Attributes
    ----------
    posterior : xarray.Dataset
    new_data : NewData
    forests : dict of StoredForest
        By the variable of each forest's values.
    n_rows : int
    case_weights : ndarray or None
        If new groups are averaged over, each draw's expressions have a first axis of cases.
    has_rows : bool
        False if all rows are alike. `n_rows` is then 1, and may be set.
    """

    def __init__(
        self,
        idata: Trace,
        model: pm.Model,
        expressions: Sequence[Variable],
        by_row: Sequence[bool],
        data: Any,
        new_groups: NewGroups = None,
        fitted: Fitted | None = None,
    ) -> None:
        self.posterior, self._idata, self._model = posterior_of(idata), idata, model
        self._by_row, self._fitted = by_row, fitted or Fitted({}, set())
        expressions = observed_as_data(model, expressions)
        leaves = leaves_of(model, expressions)
        forests = [v for v in leaves if is_forest_values(v)]
        self.new_data = read_new_data(model, data, forests, lambda s: fitted_schema(idata, s))
        self._rvs = [v for v in leaves if v.owner and v not in forests]
        self._require_new_data_to_count(expressions)
        self.forests = {forest: self._stored_forest(forest) for forest in forests}
        self._parameters = {rv: self._checked_draws(rv) for rv in self._rvs}
        self._data = {v: self._value(v) for v in leaves if v.owner is None}
        if not self.n_draws:
            raise ValueError("idata holds no draws.")

        first = partial(self._leaf, 0, None)
        self._groups = UnseenGroups(model, expressions, new_groups, first, self._in_fit)
        self.case_weights = self._groups.weights
        stops, resized = self._groups.outputs, self._fitted.resized
        self._function = LeafFunction(model, expressions, stops, resized)
        self.n_rows, self._width = self._measure()
        self.has_rows = any(
            rows and not x.type.broadcastable[0]
            for x, rows in zip(expressions, by_row, strict=True)
        )

    @property
    def n_draws(self) -> int:
        return self.posterior.sizes["chain"] * self.posterior.sizes["draw"]

    @property
    def size(self) -> int:
        """About how many numbers the widest expression holds over all draws."""
        return self.n_draws * self.n_rows * self._width

    def batch_size(self, width: int) -> int:
        cases = 1 if self.case_weights is None else len(self.case_weights)
        return max(1, _BATCH // max(self.n_rows * max(cases * width, self._width), 1))

    def batches(self, width: int = 1) -> Iterator[list[np.ndarray]]:
        """The expressions, stacked over a few draws. ``width`` is the caller's need per row."""
        size = self.batch_size(width)
        for start in range(0, self.n_draws, size):
            draws = [self._at(i) for i in range(start, min(start + size, self.n_draws))]
            yield [np.stack(values) for values in zip(*draws, strict=True)]

    def collect(
        self,
        function: Callable[..., np.ndarray],
        name: str,
        coords: Mapping[str, Any],
        mean: bool,
        width: int = 1,
    ) -> xr.DataArray:
        """Apply ``function`` to each batch. It must return (draws, rows, *coords).

        ``coords`` may give other rows than those of the data. ``width`` is the need for each row
        of the data, if it is more than the result's.
        """
        labels = {"row": self.row_labels(), **coords}
        shape = tuple(map(len, labels.values()))
        cure = "Pass mean=True, or ask for fewer rows, or thin the draws."
        size = 8 * np.prod(shape, dtype=float) * (3 if mean else self.n_draws)
        require_memory(size, "This prediction", cure)
        result, done = np.zeros(shape) if mean else np.empty((self.n_draws, *shape)), 0
        for batch in self.batches(max(width, int(np.prod(shape[1:])))):
            with np.errstate(all="ignore"):  # Formulas compute both sides of each switch.
                values, n = function(*batch), len(batch[0])
            if mean:
                result += values.sum(axis=0) / self.n_draws
            else:
                result[done : done + n] = values
            done += n
        if mean:
            return xr.DataArray(result, dims=list(labels), coords=labels, name=name)
        return self.label(result, labels, name)

    def label(self, values: np.ndarray, coords: Mapping[str, Any], name: str) -> xr.DataArray:
        """Give chain, draw and ``coords`` to values that start with one axis of all draws."""
        labels = {dim: self.posterior[dim].values for dim in ("chain", "draw")} | dict(coords)
        values = values.reshape([len(entries) for entries in labels.values()])
        return xr.DataArray(values, dims=list(labels), coords=labels, name=name)

    def row_labels(self) -> np.ndarray:
        """The index of the frame that the rows came from, their coordinate, or their number."""
        candidates = [self.new_data.index]
        for forest in self.forests if self._has_the_models_rows() else ():
            dims = model_record(self._model, forest.owner.op.spec.name).get("dims")
            candidates.append(self._model.coords.get(dims[0]) if dims else None)
            candidates.append(ForestHandle((forest,)).row_labels)
        for labels in candidates:
            if labels is None or isinstance(labels, pd.MultiIndex):
                continue
            if len(labels) == self.n_rows:
                return np.asarray(labels)
        return np.arange(self.n_rows)

    def _has_the_models_rows(self) -> bool:
        rows = [forest.owner.inputs[1] for forest in self.forests]
        return self.new_data.values.keys().isdisjoint(ancestors(rows))

    def _require_new_data_to_count(self, expressions: Sequence[Variable]) -> None:
        """Data that act only through a variable sampled for each row would be ignored."""
        for rv in self._rvs:
            for data in ancestors(dist_params(rv)):
                if data in self._model.data_vars and self._has_other_rows(data, rv):
                    raise ValueError(
                        f"{rv.name!r} was sampled at the old rows of {data.name!r}, and cannot be "
                        "carried to new ones here. Use pm.set_data and "
                        "pm.sample_posterior_predictive, and have it draw that variable again."
                    )
        used = set(ancestors(expressions, blockers=self._rvs))
        if self.new_data.values and used.isdisjoint(self.new_data.values):
            raise ValueError("This prediction depends on none of the data given. Check the names.")

    def _has_other_rows(self, data: SharedVariable, rv: Variable) -> bool:
        if data in self._fitted.constants:
            return False
        fitted = self._in_fit(data)
        per_row = data.ndim and len(fitted) in self._draws(rv).shape[1:]
        return bool(per_row) and not np.array_equal(fitted, self._value(data), equal_nan=True)

    def _in_fit(self, data: SharedVariable) -> np.ndarray:
        fitted, present = trace_constant(self._idata, data.name), present_value(data, data.name)
        return present if fitted is None else fitted.astype(data.dtype, copy=False)

    def _leaf(self, draw: int, blank_rows: int | None, leaf: Variable) -> np.ndarray:
        if leaf in self.forests:
            return self.forests[leaf].values(draw, blank_rows)
        if leaf.owner is None:
            return self._data[leaf] if leaf in self._data else self._value(leaf)
        if leaf not in self._parameters:  # It is a parameter of the prior of a new group.
            self._parameters[leaf] = self._checked_draws(leaf)
        return self._parameters[leaf][draw, ...]

    def _at(self, draw: int, blank_rows: int | None = None) -> list[np.ndarray]:
        value_of = partial(self._leaf, draw, blank_rows)
        if not self._groups.outputs:
            return self._function(value_of)
        seen = {v: value_of(v) for v in self._function.leaves if v not in self._groups.outputs}
        cases = self._groups.values(value_of, self._keys[draw])
        found = [self._function((seen | case).__getitem__) for case in cases]
        if self.case_weights is None:
            return found[0]
        return [np.stack(values) for values in zip(*found, strict=True)]

    @cached_property
    def _keys(self) -> list[bytes]:
        """A seed for each draw, which it keeps in any part of the trace."""
        labels = product(*(self.posterior[dim].values.tolist() for dim in ("chain", "draw")))
        return [repr(label).encode() for label in labels]

    def _measure(self) -> tuple[int, int]:
        """The number of rows, and the most numbers that an expression holds for each."""
        for forest in self.forests.values():
            forest.values(0, blank_rows=0)  # A table's own errors must not be blamed on the rows.
        self._groups.values(partial(self._leaf, 0, None), b"")  # Nor must a prior's.
        if self.new_data.is_table:
            self._require_forests_alone()
        n_rows, values = self._count_rows()
        return n_rows, max(value.size // max(n_rows, 1) for value in values)

    def _count_rows(self, blank_rows: int | None = None) -> tuple[int, list[np.ndarray]]:
        try:
            values = self._at(0, blank_rows)
            axis = int(self.case_weights is not None)
            pairs = zip(values, self._by_row, strict=True)
            lengths = [v.shape[axis : axis + 1] for v, by_row in pairs if by_row]
            return np.broadcast_shapes((1,), *lengths)[0], values
        except (ValueError, IndexError, AssertionError) as error:
            raise self._mismatch() from error

    def _require_forests_alone(self) -> None:
        """Other per-row terms would keep their training rows, unnoticed if the counts agreed."""
        for n in (2, 3):
            if self._count_rows(blank_rows=n)[0] != n:
                raise self._mismatch()

    def _mismatch(self) -> ValueError:
        return ValueError(
            "The predictor has per-row parts that the new data do not all replace. Keep each in a "
            "pm.Data, and give data as a dict with the same rows for every one, such as "
            "{'r': new_table, 'treated': new_treated}."
        )

    def _value(self, variable: SharedVariable) -> np.ndarray:
        if variable in self.new_data.values:
            return self.new_data.values[variable]
        if variable in self._fitted.constants:
            return self._fitted.constants[variable]
        # A mixture's floor came from the training outcomes, not from those of a rebuilt model.
        name = variable.name or ""
        is_floor = name.endswith("_floor") and model_record(self._model, name[: -len("_floor")])
        fitted = trace_constant(self._idata, name) if is_floor else None
        present = variable.get_value(borrow=True)
        return present if fitted is None else fitted.reshape(present.shape)

    def _stored_forest(self, forest: Variable) -> Any:
        trees, rows, _ = forest.owner.inputs
        spec = forest.owner.op.spec
        if isinstance(supplied := self.new_data.values.get(rows), SuppliedValues):
            return supplied.output(spec.output)
        schema = fitted_schema(self._idata, spec)
        X = self._encoded_rows(rows, spec, schema)
        layout = spec.header.layout._replace(fingerprint=schema.fingerprint)
        if trees.owner is not None:
            return StoredForest(schema, layout, self._draws(trees), X)
        fixed = present_value(trees, trees.name)  # by pm.do
        return StoredForest(schema, layout, np.broadcast_to(fixed, (self.n_draws, len(fixed))), X)

    def _encoded_rows(self, rows: Variable, spec: ForestSpec, schema: Schema) -> np.ndarray:
        if rows in self.new_data.values:
            return self.new_data.values[rows]
        shared = [v for v in ancestors([rows]) if isinstance(v, SharedVariable)]
        X = np.asfortranarray(interpret_in(shared, [rows])(*map(self._value, shared))[0], float)
        spec.check_rows(X)
        return X if schema == spec.schema else schema.encode(spec.schema.decode(X))

    def _draws(self, rv: Variable) -> np.ndarray:
        draws = draws_of(self.posterior, rv.name)
        return draws.reshape(self.n_draws, *draws.shape[2:])

    def _checked_draws(self, rv: Variable) -> np.ndarray:
        draws, shape = self._draws(rv), present_shape(rv)
        if draws.shape[1:] != shape and rv not in self._fitted.resized:
            raise ValueError(
                f"{rv.name!r} has shape {draws.shape[1:]} in the trace, but {shape} in the model."
            )
        if np.isnan(draws).any():
            raise ValueError(f"Some draws of {rv.name!r} are NaN. Were unequal traces joined?")
        return draws.astype(rv.dtype, copy=False)
