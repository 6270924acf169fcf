"""A private copy of a model, whose likelihoods see only chosen rows.

The choice is data, so every choice has the same graph and finds its compiled code in the cache.
"""

import uuid
from collections.abc import Iterable, Sequence

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph import Variable, graph_replace
from pytensor.graph.traversal import walk
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape

from pymc_cloglog.distributions.forest_ops import forests_in
from pymc_cloglog.distributions.graphs import present_shape, present_value
from pymc_cloglog.distributions.likelihood import FamilyRV
from pymc_cloglog.distributions.records import model_record
from pymc_cloglog.distributions.terms import conjugate_term


class RowSubset:
    """The model with the likelihoods ``names``, of ``n_rows`` each, cut down to some rows.

    Attributes
    ----------
    model : pm.Model
        It has the same free variables, and no deterministics.
    logps : dict of Variable
        For each of ``names``, the log likelihood of each chosen row, given the free variables.
    """

    def __init__(self, model: pm.Model, names: Sequence[str], n_rows: int) -> None:
        source = cloudpickle.loads(cloudpickle.dumps(model))  # PyMC's cloning refuses initvals.
        cut = [source[name] for name in names]
        _require_priors_without_outcomes(source, cut)
        self._rows = pytensor.shared(np.arange(n_rows))
        self._places = pytensor.shared(np.arange(n_rows))  # of each row among the chosen
        self.model, self.logps = _priors_of(source), {}

        observed = {rv: source.rvs_to_values[rv] for rv in source.observed_RVs}
        swaps = {values: self._narrow(values) for values in _forests_by_row(source, cut, n_rows)}
        swaps |= {rv: rv.type.filter_variable(data) for rv, data in observed.items()}
        for rv, data in observed.items():
            inputs = graph_replace(rv.owner.inputs, swaps, strict=False)
            twin = rv.owner.clone_with_new_inputs(inputs).outputs[rv.index]
            if rv in cut:
                self._add_rows(rv.name, twin, data)
            else:
                self.model.register_rv(twin, rv.name, observed=data)
        for potential in source.potentials:
            term = graph_replace(potential, swaps, strict=False)
            pm.Potential(potential.name, term, model=self.model)

    def choose(self, rows: np.ndarray) -> None:
        places = np.zeros_like(self._places.get_value())
        places[rows] = np.arange(len(rows))
        self._rows.set_value(rows)
        self._places.set_value(places)

    def train_on(self, rows: np.ndarray) -> None:
        """Choose ``rows``, and derive the default priors and bins from their outcomes alone."""
        self.choose(rows)
        for rv in self.model.observed_RVs:
            if rv.name in self.logps and isinstance(rv.owner.op, FamilyRV):
                self._derive_defaults(rv)

    def _derive_defaults(self, rv: Variable) -> None:
        term = conjugate_term(rv.owner.op, rv, self.model.rvs_to_values[rv])
        data = {key: present_value(graph, key) for key, graph in term.data.items()} if term else {}
        for suffix, value in rv.owner.op.defaults(data, model_record(self.model, rv.name)).items():
            if (default := self.model.named_vars.get(f"{rv.name}_{suffix}")) is not None:
                default.set_value(value)

    def _narrow(self, values: Variable) -> Variable:
        """Show a forest the chosen rows alone. The others get stand-ins, which nothing reads."""
        (trees, X, token), spec = values.owner.inputs, values.owner.op.spec
        spec.X, spec.token = X[self._rows], uuid.uuid4().int >> 65  # It is another forest now.
        token.set_value(np.array([spec.token]))
        return values.owner.op(trees, spec.X, token)[self._places]

    def _add_rows(self, name: str, rv: Variable, data: Variable) -> None:
        if conjugate_term(rv.owner.op, rv, data) is None:
            # NUTS needs only a density, and any distribution's can be indexed.
            logp = pm.logp(rv, data, warn_rvs=False)[self._rows]
            pm.Potential(name, logp.sum(), model=self.model)
        else:
            data = data[self._rows]
            rv = self.model.register_rv(self._indexed(rv, data), name, observed=data)
            logp = pm.logp(rv, data, warn_rvs=False)
        self.logps[name] = logp.sum(axis=tuple(range(1, logp.ndim)))

    def _indexed(self, rv: Variable, data: Variable) -> Variable:
        op, size = rv.owner.op, pt.stack(tuple(data.shape))
        params = [
            param[self._rows] if _has_rows(param, core + rv.ndim) else param
            for param, core in zip(op.dist_params(rv.owner), op.ndims_params, strict=True)
        ]
        if isinstance(op, RandomVariable):
            return op.make_node(op.rng_param(rv.owner), size, *params).outputs[1]
        return op.rv_op(*params, size=size)


def _has_rows(param: Variable, ndim: int) -> bool:
    return param.ndim == ndim and not param.type.broadcastable[0]


def _priors_of(source: pm.Model) -> pm.Model:
    model = pm.Model(model=None, check_bounds=source.check_bounds)
    for dim, values in source.coords.items():
        model.add_coord(dim, values, length=source.dim_lengths[dim])
    for data in source.data_vars:
        model.register_data_var(data, source.named_vars_to_dims.get(data.name))
    for rv in source.free_RVs:
        model.create_value_var(
            rv,
            default_transform=None,
            transform=source.rvs_to_transforms[rv],
            value_var=source.rvs_to_values[rv],
        )
        model.free_RVs.append(rv)
        model.add_named_variable(rv, source.named_vars_to_dims.get(rv.name))
        model.set_initval(rv, source.rvs_to_initial_values[rv])
    return model


def _forests_by_row(model: pm.Model, cut: list[Variable], n_rows: int) -> list[Variable]:
    """The forests whose row ``i`` reaches nothing but row ``i`` of the likelihoods in ``cut``."""
    vectors = [rv for rv in cut if rv.ndim == 1]
    others = [v for v in [*model.basic_RVs, *model.potentials] if v not in vectors]
    params = [param for rv in vectors for param in rv.owner.inputs]
    ends = walk(params, lambda v: v.owner.inputs if _keeps_rows(v) else [])
    mixers = [v for v in ends if v.owner and not _keeps_rows(v)]
    mixed = forests_in([*others, *(source for v in mixers for source in v.owner.inputs)])
    return [f for f in forests_in(params) if f not in mixed and present_shape(f)[0] == n_rows]


def _keeps_rows(variable: Variable) -> bool:
    op = variable.owner and variable.owner.op
    if isinstance(op, DimShuffle):
        return op.new_order[:1] == (0,)
    return isinstance(op, Elemwise | ViewOp | SpecifyShape)


def _require_priors_without_outcomes(model: pm.Model, cut: list[Variable]) -> None:
    values = _read_by([model.rvs_to_values[rv] for rv in cut])
    outcomes = {*cut, *(v for v in values if isinstance(v, SharedVariable))}
    for prior in [*model.free_RVs, *model.potentials]:
        if leaks := [v.name for v in _read_by([prior]) if v in outcomes]:
            raise ValueError(
                f"{prior.name!r} is computed from the outcome {leaks[0]!r}, so held-out rows "
                "would reach the fit. Give it fixed numbers, or write it as an observed variable."
            )


def _read_by(graphs: list[Variable]) -> Iterable[Variable]:
    """The variables whose values, and not just their shapes, ``graphs`` depend on."""

    def inputs(v: Variable) -> list[Variable]:
        return v.owner.inputs if v.owner and not isinstance(v.owner.op, Shape | Shape_i) else []

    return walk(graphs, inputs)
