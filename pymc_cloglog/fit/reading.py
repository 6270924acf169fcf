"""Read a model and its trace into a `Fitted`.

A bare trace is read again for every prediction, so the slow parts are `Lazy`: each is worked out
only when something asks for it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable, ancestors, clone_replace
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_cloglog._pymc.graphs import arguments, dist_params, present_shape, present_value
from pymc_cloglog._pymc.records import RecordConstant, Trace, group_of, model_record, trace_constant
from pymc_cloglog.data import Column
from pymc_cloglog.data.values import column_name, label_array
from pymc_cloglog.expressions.axes import follow
from pymc_cloglog.expressions.node import Node, constant, leaves
from pymc_cloglog.expressions.reader import Reader
from pymc_cloglog.families.protocol import LESS_SPREAD, Family, family_of
from pymc_cloglog.families.settings import follow_trace
from pymc_cloglog.fit import contents
from pymc_cloglog.fit.columns import coding_of, follows, span_of
from pymc_cloglog.fit.contents import (
    Expression,
    Fitted,
    FittedOutcome,
    ForestInput,
    Input,
    Lazy,
    Named,
)
from pymc_cloglog.fit.groups import find_lookups, group_prior
from pymc_cloglog.fit.likelihoods import outcomes_of, read_likelihood, refused, training_outcomes
from pymc_cloglog.fit.needs import inputs_behind, row_inputs
from pymc_cloglog.fit.statistics import Statistics, Training
from pymc_cloglog.fit.traces import draws_of, fitted_schema, posterior_of
from pymc_cloglog.fit.training import forest_rows
from pymc_cloglog.forests.handle import ForestHandle, forest_handles
from pymc_cloglog.forests.linear import in_own_units
from pymc_cloglog.forests.ops import is_forest_values
from pymc_cloglog.forests.values import require_same_lines
from pymc_cloglog.sampling.analysis import ModelAnalysis, operands
from pymc_cloglog.trees.stored.draws import StoredForest, from_tables
from pymc_cloglog.trees.stored.table import digest

# A part of the model that raises one of these is refused when it is asked for. The rest still work.
_UNREADABLE = (ValueError, TypeError, NotImplementedError)
# This many rows are enough to see whether a pm.Data is a monotone function of a column.
_ROWS = 2000


def read_fit(idata: Trace | None, model: pm.Model, also: Any = None) -> Fitted:
    """Read the model with the draws in ``idata``, or with no draws if that is None.

    Without draws, the summaries of the rows are not fixed (see `statistics`). ``also`` may name an
    unobserved random variable, which is then read as if it were an outcome.
    """
    return _Reading(idata, model).fitted(also)


class _Reading:
    """One reading of a model and its trace. Its methods also compute the lazy parts of the fit.

    Attributes
    ----------
    read : Reader
        Turns a PyTensor variable into a `Node`, and stops at the leaves that `_leaf` gives.
    present, in_fit : mappings by name
        The value of each ``pm.Data`` now, and when the trace was sampled.
    nodes : dict
        The leaf that stands for each ``pm.Data`` and each free random variable.
    slopes : dict
        Each forest that has slopes, by their name. They count as draws, and come from its trees.
    functions : dict
        The leaf and the handle of each function of a forest, by its `forest_key`.
    any_length : set of str
        The variables whose length is taken from the trace, such as a baseline hazard.
    dims : dict
        The model's names for the dimensions of each deterministic's node.
    """

    def __init__(self, idata: Trace | None, model: pm.Model) -> None:
        self.idata, self.model = idata, model
        self.read = Reader(self._leaf)
        self.posterior = xr.Dataset(coords={"chain": [0], "draw": [0]})
        if idata is not None:
            self.posterior = posterior_of(idata)
        self.n_draws = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        if not self.n_draws:
            raise ValueError("idata holds no draws.")
        data = [v for v in model.data_vars if not isinstance(v, RecordConstant)]
        self.present = {v.name: present_value(v, v.name) for v in data}
        self.in_fit: Mapping[str, np.ndarray] = Lazy(self._in_fit)
        self.nodes = {v: _new_leaf("data", v) for v in data}
        self.nodes |= {v: _new_leaf("draws", v) for v in model.free_RVs}
        self.handles = forest_handles(model)
        self.slopes = {f"{x.name}_slope": x for x in self.handles.values() if x.prior.linear}
        self.nodes |= {
            v: _new_leaf("draws", v) for v in model.deterministics if v.name in self.slopes
        }
        self.forests: dict[str, ForestInput] = {}
        self.functions: dict[str, tuple[Node, ForestHandle]] = {}
        self.any_length: set[str] = set()
        self.dims: dict[Node, Any] = {}
        self.draws: Mapping[str, Any] = Lazy(self._draws)

    def fitted(self, also: Any) -> Fitted:
        """Read the outcomes and deterministics, fix their statistics, and describe their inputs."""
        model = self.model
        outcomes = outcomes_of(model)
        # An unobserved variable is read like an outcome if it is of our families, or was asked for.
        others = [family_of(model, rv) for rv in model.free_RVs if rv not in outcomes]
        others = [f for f in others if f.primary or also in (f.name, model.name_of(f.name))]
        reasons = {family: self._follow(family) for family in [*outcomes.values(), *others]}
        named = self._named()
        likelihoods = {
            family.name: self._likelihood(family, reason)._replace(observed=family not in others)
            for family, reason in reasons.items()
        }
        # An outcome with missing values is also listed under the name of its observed part.
        likelihoods |= {rv.name: likelihoods[family.name] for rv, family in outcomes.items()}
        families = {f.name: f for f in reasons} | {rv.name: f for rv, f in outcomes.items()}
        observed: Lazy[str, np.ndarray] = Lazy(lambda x: training_outcomes(families[x], self.idata))
        named = self._with_rows(named, _expressions_of(likelihoods))
        training = Training(self.in_fit, observed, self.draws, self.n_draws, self._shape_of)
        self.statistics = Statistics(likelihoods, named, self.forests, training)
        if self.idata is not None:
            likelihoods, named, self.forests = self.statistics.fixed()
            self.dims |= {self.statistics.rewritten(x): dims for x, dims in self.dims.items()}
        of_outcomes = _expressions_of(likelihoods)
        expressions = of_outcomes + [x.expression for x in named.values() if isinstance(x, Named)]
        lookups = tuple(find_lookups([node for node, _ in expressions], self.in_fit))
        self.inputs = self._inputs(expressions, lookups)
        self.outside = {node.name for node in leaves((x.node for x in of_outcomes), "data")}
        chain, draw = self.posterior["chain"].values, self.posterior["draw"].values
        return Fitted(
            prefix=model.prefix,
            inputs=self.inputs,
            forests=self.forests,
            named=named,
            likelihoods=likelihoods,
            lookups=lookups,
            draws=contents.Draws(chain, draw, np.arange(self.n_draws), self.draws),
            data={name: self.present[name] for name in self.inputs},
            priors=Lazy(self._prior),
            sampled_at=Lazy(self._sampled_at),
            spans=Lazy(self._span),
            codings=Lazy(self._coding),
            directions=Lazy(self._directions),
            row_labels={name: self._row_labels(name) for name in self.forests},
            trained=self.in_fit,
            outcomes=observed,
            weights=Lazy(lambda name: self._weights_of(families[name])),
            is_loaded=False,
            source=None if self.idata is None else contents.Source(self.idata, model),
        )

    # The graph

    def _leaf(self, variable: Variable) -> Node | None:
        """Return the node at which reading stops for this variable, or None to read on."""
        if is_forest_values(variable):
            return self._function(ForestHandle((variable,)))
        if variable in self.model.observed_RVs:  # An outcome may be another's covariate.
            return self.read(self.model.rvs_to_values[variable])
        return self.nodes.get(variable)

    def _function(self, function: ForestHandle) -> Node:
        """Return the leaf for one function of a forest, and record the forest when first met."""
        spec = function.prior
        if spec.name not in self.forests:
            schema = spec.schema if self.idata is None else fitted_schema(self.idata, spec)
            own_data = function.X.name == f"{spec.name}_X"
            outputs = model_record(self.model, spec.name).get("outputs", 0)
            rows = self.read(function.X)
            self.forests[spec.name] = ForestInput(
                schema, spec.schema, rows, own_data, spec.stages, outputs
            )
        args = {"name": spec.name, "output": spec.output}
        node = Node("forest", (), function.values.broadcastable, "float64", args)
        node, _ = self.functions.setdefault(spec.label, (node, function))
        return node

    def _follow(self, family: Family) -> str:
        """Give the family the levels, link and bins of the trace. Return why not, or else ""."""
        if self.idata is None:
            return ""
        try:
            moved = follow_trace(self.idata, family)
            fitted = family.fitted_data(self.idata)
        except ValueError as error:
            return str(error)
        for key in family.from_trace:
            if (data := family.derived(key)) is not None:
                value = fitted.get(key, self.present[data.name])
                self.nodes[data] = replace(constant(value), broadcastable=data.broadcastable)
        free = [self.read(x) for x in (family.baseline if moved else family.any_length)]
        self.any_length.update(node.name for node in leaves(free, "draws"))
        return ""

    def _likelihood(self, family: Family, reason: str) -> FittedOutcome:
        """Read one outcome. ``reason`` says why it does not match the trace, if it does not."""
        if reason:
            return refused(family, reason)._replace(is_mismatch=True)
        try:
            return read_likelihood(family, self.idata, self.read, self._labels_along)
        except _UNREADABLE as error:
            return refused(family, str(error))

    def _named(self) -> dict[str, Named | str]:
        """Read each deterministic and forest, or record why it cannot be read."""
        named: dict[str, Named | str] = {}
        forests = self.handles
        variables: list[tuple[str, Variable, ForestHandle | None]]
        variables = [(v.name, v, None) for v in self.model.deterministics if v.name not in forests]
        variables += [(x.name, x.values, x) for f in forests.values() for x in [f, *f.functions]]
        for name, variable, forest in variables:
            try:
                node = self.read(variable)
            except _UNREADABLE as error:
                named[name] = str(error)
                continue
            dims = model_record(self.model, name).get("dims") or self._dims_of(name, node.ndim)
            self.dims[node] = dims if any(dims) else self.dims.get(node, dims)
            if forest is None:
                labelled = ((d or f"{name}_dim_{k}", self._labels(d)) for k, d in enumerate(dims))
                named[name] = Named(Expression(node, False), tuple(labelled))
            else:
                coords = self._forest_coords(forest, dims[-1])
                named[name] = Named(Expression(node, True), coords, forest.prior.name)
        return named

    def _forest_coords(self, forest: ForestHandle, last_dim: str | None) -> contents.Dims:
        """Return a forest's stages or outputs. Outputs take their dimension's labels, if any."""
        labels = self._labels(last_dim) if forest.outputs else None
        if labels is not None and len(labels) == len(set(map(str, labels))) == forest.outputs:
            return (("output", labels),)
        return tuple(forest.coords.items())

    def _with_rows(self, named: dict[str, Any], of_outcomes: list[Expression]) -> dict[str, Any]:
        """Mark the deterministics whose first axis runs over rows.

        That holds if the axis leads back to the same place as an outcome's rows, or to a forest, or
        to a ``pm.Data`` that no outcome reads.
        """
        by_row = follow((node, 0) for node, rows in of_outcomes if rows).ends
        read = set(leaves((node for node, _ in of_outcomes), "data"))
        for name, variable in named.items():
            if isinstance(variable, Named) and not variable.forest:
                node = variable.expression.node
                ends = follow([(node, 0)]).ends if node.ndim else {}
                if any(x in by_row or (x.op in ("forest", "data") and x not in read) for x in ends):
                    named[name] = Named(Expression(node, True), variable.dims[1:])
        return named

    # Priors

    def _read_prior(self, parameter: Variable) -> Node:
        node = self.read(parameter)
        return node if self.idata is None else self.statistics.fixed_in_prior(node)

    def _prior(self, key: tuple[str, int]) -> contents.GroupPrior | None:
        name, axis = key
        if name in self.statistics.by_draw or name in self.slopes:
            return None
        return group_prior(self.model, self.model[name], axis, self.read, self._read_prior)

    # Labels

    def _dims_of(self, name: str, ndim: int) -> tuple[str | None, ...]:
        return tuple(self.model.named_vars_to_dims.get(name) or [None] * ndim)

    def _labels(self, dim: str | None) -> np.ndarray | None:
        """Return a dimension's labels. The trace's are preferred, since its draws follow them."""
        labels = self.model.coords.get(dim)
        if labels is not None and dim in self.posterior.coords:
            labels = self.posterior.indexes.get(dim, labels)  # An index keeps its time zone.
        return None if labels is None else label_array(labels)

    def _labels_along(self, node: Node, axis: int) -> tuple[str, tuple[Any, ...]]:
        """Return this axis's dimension and labels, or ``("", ())`` if it has no distinct labels."""
        for source, k in follow([(node, axis)]).path:
            is_named = source.op in ("data", "draws")
            dims = self._dims_of(source.name, source.ndim) if is_named else ()
            for dim in (*dims[k : k + 1], *self.dims.get(source, ())[k : k + 1]):
                labels = self._labels(dim)
                if dim and labels is not None and len(set(map(str, labels))) == len(labels):
                    return dim, tuple(labels.tolist())
        return "", ()

    def _row_labels(self, name: str) -> tuple[Any, ...]:
        """Return the coordinate of a forest's rows and the index of its frame, or None for each."""
        dims = model_record(self.model, name).get("dims")
        function = next(f for _, f in self.functions.values() if f.prior.name == name)
        return self.model.coords.get(dims[0]) if dims else None, function.row_labels

    def _inputs(self, expressions: list[Expression], lookups: tuple[Any, ...]) -> dict[str, Input]:
        """Describe each ``pm.Data``: whether it has rows, names its columns, or indexes groups."""
        ends = follow((node, 0) for node, rows in expressions if rows).ends
        by_row, inputs = row_inputs(ends, self.forests), {}
        for node in (node for node in self.nodes.values() if node.op == "data"):
            labels = (
                self.model.coords.get(self._dims_of(node.name, 2)[-1]) if node.ndim == 2 else ()
            )
            inputs[node.name] = Input(
                node, node.name in by_row, tuple(map(column_name, labels or ()))
            )
        for lookup in lookups:
            index = lookup.groups
            while index.op in ("cast", "transpose"):
                [index] = index.inputs
            if index.op == "data" and not inputs[index.name].levels:
                dim, levels = self._labels_along(lookup.node.inputs[0], lookup.axis)
                inputs[index.name] = inputs[index.name]._replace(
                    is_index=True, dimension=dim, levels=levels
                )
        return inputs

    # The trace

    def _in_fit(self, name: str) -> np.ndarray:
        """Return the value that a ``pm.Data`` had in the fit, or its present one if unrecorded."""
        present = self.present[name]
        fitted = None if self.idata is None else trace_constant(self.idata, name)
        if fitted is None:  # PyMC keeps a pm.Data that is observed under the outcome's name.
            fitted = self._as_observed(name)
        if fitted is None or (fitted.ndim != present.ndim and fitted.size != 1):
            return present
        fitted = fitted.astype(present.dtype, copy=False).reshape(fitted.shape[: present.ndim])
        return present if np.array_equal(fitted, present, equal_nan=True) else fitted

    def _weights_of(self, family: Family) -> np.ndarray:
        """Return a likelihood's weights, as they were in the fit if they are a ``pm.Data``."""
        if (weights := family.weights) is None:
            return np.ones(())
        named = [x.name for x in ancestors([weights]) if x.name in self.present]
        given = {self.model[name]: pt.constant(self.in_fit[name]) for name in named}
        return present_value(clone_replace(weights, given, rebuild_strict=False), "weights")

    def _as_observed(self, name: str) -> np.ndarray | None:
        """Return the recorded values of the outcome that observes this ``pm.Data``, if one does."""
        stored = group_of(self.idata, "observed_data")
        for rv in self.model.observed_RVs:
            value = self.model.rvs_to_values[rv]
            while cast := arguments(value, ps.Cast):
                [value] = cast
            if value is self.model[name] and rv.name in stored:
                return stored[rv.name].isel(chain=0, draw=0, missing_dims="ignore").values
        return None

    def _draws(self, name: str) -> np.ndarray | StoredForest:
        """Return the draws under a `draws_key`: an array of shape (draws, ...), or a forest's."""
        key = name.removeprefix("trees of ")
        if key != name and key in self.functions:
            _, function = self.functions[key]
            return self._stored_forest(function)
        if name in self.slopes:
            return self._slopes_of(self.slopes[name])
        if name in self.statistics.by_draw:
            return self.statistics.draws(name)
        rv, draws = self.model[name], self._all_draws(name)
        if name not in self.any_length and draws.shape[1:] != (shape := present_shape(rv)):
            raise ValueError(
                f"{name!r} has shape {draws.shape[1:]} in the trace, but {shape} in the model."
            )
        if np.isnan(draws).any():
            raise ValueError(f"Some draws of {name!r} are NaN. Were unequal traces joined?")
        return draws.astype(rv.dtype)

    def _shape_of(self, name: str) -> tuple[int, ...]:
        return present_shape(self.model[name])

    def _all_draws(self, name: str) -> np.ndarray:
        draws = draws_of(self.posterior, name)
        return draws.reshape(self.n_draws, *draws.shape[2:])

    def _stored_forest(self, function: ForestHandle) -> StoredForest:
        trees, schema = function.trees, self.forests[function.prior.name].schema
        if trees.owner is None:  # It was fixed by pm.do.
            table = present_value(trees, trees.name)
            tables = np.broadcast_to(table, (self.n_draws, len(table)))
        else:
            tables = self._all_draws(trees.name)
        header = function.prior.header
        stored = from_tables(tables, header.layout._replace(fingerprint=schema.fingerprint))
        require_same_lines(function.prior.name, schema, stored.lines, header)
        return stored

    def _slopes_of(self, forest: ForestHandle) -> np.ndarray:
        """Return a forest's slopes, as (draws, lines) or (draws, lines, outputs)."""
        stored = (self.draws[f"trees of {function.name}"] for function in forest.functions)
        slopes = [in_own_units(function.lines, forest.columns) for function in stored]
        return np.stack(slopes, axis=-1) if forest.outputs else slopes[0]

    def _sampled_at(self, name: str) -> dict[str, int]:
        """Return a digest of each ``pm.Data`` that gives a variable's entries their own priors."""
        if name in self.statistics.by_draw or name in self.slopes:
            return {}
        params = list(map(self._read_prior, _plain_params(self.model, self.model[name])))
        ends = follow((x, axis) for x in params for axis in range(x.ndim)).ends
        names = [end.name for end in ends if end.op == "data"]
        names += [
            x for end in ends if end.op == "forest" for x in inputs_behind(self.forests[end.name])
        ]
        return {name: digest(self.in_fit[name]) for name in names}

    def _directions(self, key: str) -> dict[str, str]:
        """Say, for each outcome, what a larger value of this function of a forest does to it."""
        _, function = self.functions[key]
        analysis, trees = ModelAnalysis(self.model), function.trees
        if trees.owner is None:
            return {}
        of_precisions = {
            y.name: LESS_SPREAD
            for y in outcomes_of(self.model).values()
            for precision in y.precisions
            if function.values in operands(precision, ps.Add)
        }
        return of_precisions | {
            use.likelihood.name: family_of(self.model, use.likelihood).direction(use.slot, use.sign)
            for use in analysis.forest(trees).uses
        }

    # The training rows

    def _column(self, name: str, j: int) -> tuple[Column, np.ndarray]:
        """Return a forest's column ``j``, or for -1 a whole ``pm.Data``, with training values.

        A lower ``j`` is a `matrix_column` of a ``pm.Data``.
        """
        if j < 0:
            values = (
                self.in_fit[name] if j == -1 else self.in_fit[name][:, contents.matrix_column(j)]
            )
            return Column(name, "number"), values.astype(float).ravel()
        forest = self.forests[name]
        return forest.schema.columns[j], forest_rows(forest, self.in_fit)[:, j]

    def _span(self, key: tuple[str, int]) -> contents.Span:
        name, j = key
        column, x = self._column(name, j)
        is_number = j >= 0 and not column.has_levels
        is_linear = is_number and any(
            follows(x[:_ROWS], y[:_ROWS]) or np.array_equal(x, y, equal_nan=True)
            for y in self._linear(len(x))
        )
        span = span_of(column, x, is_linear)
        return span._replace(grid=np.empty(0)) if j < -1 else span  # Only the range is used.

    def _linear(self, n: int) -> Iterator[np.ndarray]:
        """Yield each column of ``n`` rows that the outcomes read outside the trees."""
        for _, function in self.functions.values():
            columns = (self._column(function.prior.name, j)[1] for j in function.prior.linear)
            yield from (x for x in columns if len(x) == n)
        for name in self.outside:
            values, data = self.in_fit[name], self.inputs[name]
            if data.by_row and not data.is_index and len(values) == n:
                yield from values.reshape(n, -1).T

    def _coding(self, key: tuple[str, str]) -> contents.Coding | None:
        """Learn how a ``pm.Data``, or a column of it, follows a forest's column of that name."""
        data, label = key
        held = self.in_fit[data]
        for name, forest in self.forests.items():
            if label in forest.schema.names and forest.data != data and forest.schema.named:
                if held.ndim == 2:
                    held = held[:, self.inputs[data].columns.index(label)]
                return coding_of(*self._column(name, forest.schema.names.index(label)), held)
        return None


def _expressions_of(likelihoods: Mapping[str, FittedOutcome]) -> list[Expression]:
    return [x for y in likelihoods.values() for x in (*y.parameters, *y.bounds)]


def _plain_params(model: pm.Model, rv: Variable) -> Iterator[Variable]:
    """Yield the parameters of a random variable.

    If a parameter is itself a distribution, as a mixture's component is, its own parameters are
    yielded in its place.
    """
    for param in dist_params(rv):
        inner = [v for v in ancestors([param], model.basic_RVs) if _is_inner(model, v)]
        if not inner:
            yield param
        for part in inner:
            yield from _plain_params(model, part)


def _is_inner(model: pm.Model, variable: Variable) -> bool:
    """Return whether the variable is random but not in the model, as one from ``.dist()`` is."""
    is_random = variable.owner and isinstance(variable.owner.op, RNGConsumerOp)
    return bool(is_random and hasattr(variable.type, "dtype") and variable not in model.basic_RVs)


def _new_leaf(op: str, variable: Variable) -> Node:
    ones = tuple(n == 1 for n in variable.type.shape)
    return Node(op, (), ones, variable.dtype, {"name": variable.name})
