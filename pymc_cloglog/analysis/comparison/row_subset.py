"""A private copy of a model, whose likelihoods see only chosen rows.

The choice is data, so every choice has the same graph and finds its compiled code in the cache.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph import Variable, ancestors, graph_replace
from pytensor.graph.traversal import walk
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax
from pytensor.tensor.subtensor import Subtensor

from pymc_cloglog._pymc.graphs import (
    is_pymc_bart,
    keeping_rvs,
    present_shape,
    present_value,
    sources,
    value_inputs,
)
from pymc_cloglog._pymc.models import add_variables, as_plain, copied, empty_like
from pymc_cloglog.families.protocol import (
    Family,
    family_of,
)
from pymc_cloglog.forests.ops import forests_in

# Follow the rows, which are the first axis, back through a graph.


def row_by_row(graphs: Sequence[Variable]) -> set[Variable]:
    """What ``graphs`` are computed from, as far back as each row comes from the same row."""
    return set(walk(graphs, _aligned_inputs))


def read_across_rows(graphs: Sequence[Variable]) -> set[Variable]:
    """Everything of which one row may reach another row of ``graphs``."""
    return sources([source for v in row_by_row(graphs) for source in _other_inputs(v)])


def _other_inputs(variable: Variable) -> Sequence[Variable]:
    if not (aligned := _aligned_inputs(variable)):
        return value_inputs(variable)
    if isinstance(variable.owner.op, CheckAndRaise):
        return []  # Its conditions change no value.
    return [source for source in variable.owner.inputs if source not in aligned]


def _aligned_inputs(variable: Variable) -> list[Variable]:
    if variable.owner is None or not _keeps_rows(variable):
        return []
    return [v for v in variable.owner.inputs if getattr(v, "ndim", -1) >= _least_ndim(variable)]


def _least_ndim(variable: Variable) -> int:
    """An input with fewer axes is broadcast, so its first axis is not the rows."""
    return 1 if isinstance(variable.owner.op, DimShuffle) else variable.ndim


def _keeps_rows(variable: Variable) -> bool:
    op = variable.owner.op
    if isinstance(op, DimShuffle):
        return op.new_order[:1] == (0,)
    if isinstance(op, Subtensor):
        return op.idx_list[:1] == (slice(None),)
    if isinstance(op, Join | CumOp | CAReduce | Softmax | LogSoftmax):
        axes = op.axis if isinstance(op.axis, tuple) else (op.axis,)
        ndim = variable.owner.inputs[0].ndim
        return all(axis is not None and axis % ndim for axis in axes)
    if isinstance(op, RNGConsumerOp):  # Without a name it is a part, such as what is censored.
        return variable.name is None and getattr(op, "ndim_supp", None) == 0
    return isinstance(op, Elemwise | ViewOp | SpecifyShape | CheckAndRaise | Alloc)


# A private copy of a model, whose likelihoods see only chosen rows.


class RowSubset:
    """The model with the likelihoods ``names``, of ``n_rows`` each, cut down to some rows.

    Attributes
    ----------
    model : pm.Model
        It has the same free variables, and records no deterministics.
    logps : dict of Variable
        For each of ``names``, the log likelihood of each chosen row, given the free variables.
    """

    def __init__(self, model: pm.Model, names: Sequence[str], n_rows: int) -> None:
        _refuse_pymc_bart(model)
        source = copied(model)
        cut = [source[name] for name in names]
        _require_outcomes_in_their_rows(source, cut)
        self._rows = pytensor.shared(np.arange(n_rows))
        self._places = pytensor.shared(np.arange(n_rows))  # of each row among the chosen
        self.model = _without(source, cut)
        self.logps: dict[str, Variable] = {}

        swaps = {values: self._narrow(values) for values in _forests_by_row(source, cut, n_rows)}
        for rv in source.observed_RVs:  # One likelihood's outcome may be another's covariate.
            swaps[rv] = rv.type.filter_variable(source.rvs_to_values[rv])
        # A replacement also clones the priors that are sized by a forest, or that share data with
        # the likelihood. A mixture knows its default components by their deterministics.
        behind_swaps = set(ancestors(list(swaps), blockers=source.basic_RVs))
        unswapped = [v for v in source.deterministics if swaps.keys().isdisjoint(ancestors([v]))]
        kept = [v for v in [*source.free_RVs, *unswapped] if v not in behind_swaps]
        for rv in cut:
            inputs = keeping_rvs(
                kept, rv.owner.inputs, lambda v: graph_replace(v, swaps, strict=False)
            )
            twin = rv.owner.clone_with_new_inputs(inputs).outputs[rv.index]
            twin.name, source.rvs_to_values[twin] = rv.name, source.rvs_to_values[rv]
            self._add_rows(family_of(source, twin))
        order = [rv.name for rv in source.observed_RVs]  # Latent variables are drawn in this order.
        self.model.observed_RVs.sort(key=lambda rv: order.index(rv.name))

    def choose(self, rows: np.ndarray) -> None:
        places = np.zeros_like(self._places.get_value())
        places[rows] = np.arange(len(rows))
        self._rows.set_value(rows)
        self._places.set_value(places)

    def train_on(self, rows: np.ndarray) -> None:
        """Choose ``rows``, and derive the default priors and bins from their outcomes alone."""
        self.choose(rows)
        for rv in self.model.observed_RVs:
            if rv.name in self.logps:
                self._derive_defaults(family_of(self.model, rv))

    def _derive_defaults(self, family: Family) -> None:
        data = {key: present_value(graph, key) for key, graph in family.data.items()}
        for suffix, value in family.defaults(data).items():
            if (default := family.derived(suffix)) is not None:
                default.set_value(value)

    def _narrow(self, values: Variable) -> Variable:
        """Show a forest the chosen rows alone. The others get stand-ins, which nothing reads."""
        trees, X, reader = values.owner.inputs
        return values.owner.op(trees, X[self._rows], reader)[self._places]

    def _add_rows(self, family: Family) -> None:
        name, rv, data = family.name, family.rv, family.observed
        if (taken := family.take_rows(self._rows)) is None:
            # Any distribution's density can be indexed. A pm.Potential could hold it, but would
            # cost the variables of pymc.dims their gradients.
            self.logps[name] = logp = self._logp(rv, data)[self._rows]
            with self.model:
                pm.CustomDist(name, logp, logp=_as_given, observed=pt.zeros(self._rows.shape))
        else:
            data = data[self._rows]
            self.logps[name] = self._logp(self.model.register_rv(taken, name, observed=data), data)

    def _logp(self, rv: Variable, data: Variable) -> Variable:
        """Of each row."""
        logp = as_plain(keeping_rvs(self.model.free_RVs, [rv], lambda v: [pm.logp(v[0], data)])[0])
        return logp.sum(axis=tuple(range(1, logp.ndim)))


def _as_given(_: Variable, logp: Variable) -> Variable:
    return logp


def _without(source: pm.Model, cut: list[Variable]) -> pm.Model:
    """A model of the same variables, less ``cut``. Deterministics are named, but not recorded."""
    model = empty_like(source)
    add_variables(model, source, [v for v in source.named_vars.values() if v not in cut])
    model.deterministics.clear()
    return model


def _forests_by_row(model: pm.Model, cut: list[Variable], n_rows: int) -> list[Variable]:
    """The forests whose row ``i`` reaches nothing but row ``i`` of the likelihoods in ``cut``."""
    inputs = [(v, getattr(v, "ndim", 0) >= rv.ndim) for rv in cut for v in rv.owner.inputs]
    params = [v for v, has_rows in inputs if has_rows]
    others = [v for v, has_rows in inputs if not has_rows]
    others += [v for v in [*model.basic_RVs, *model.potentials] if v not in cut]
    mixed = set(forests_in(others)) | read_across_rows(params)
    return [f for f in forests_in(params) if f not in mixed and present_shape(f)[0] == n_rows]


def _require_outcomes_in_their_rows(model: pm.Model, cut: list[Variable]) -> None:
    """Refuse a prior computed from outcomes, or a row's predictor from other rows' outcomes."""
    outcomes = {rv: _containers(sources([model.rvs_to_values[rv]])) for rv in cut}
    every = set(cut).union(*outcomes.values())
    leaks = {v: sources([v]) & every for v in [*model.basic_RVs, *model.potentials]}
    for rv in cut:  # A container that is sliced for the outcome may hold covariates too.
        own = _containers(row_by_row([model.rvs_to_values[rv]]))
        leaks[rv] = read_across_rows(rv.owner.inputs) & own
    for variable, found in leaks.items():
        if found:
            raise ValueError(
                f"{variable.name!r} is computed from all the rows of the outcome "
                f"{found.pop().name!r}, so held-out outcomes would reach the fit. Use fixed "
                "numbers there, and write a likelihood as an observed variable."
            )


def _refuse_pymc_bart(model: pm.Model) -> None:
    if names := [rv.name for rv in model.free_RVs if is_pymc_bart(rv)]:
        raise ValueError(
            f"{names[0]!r} is a pymc_bart.BART. It tunes itself on all the outcomes, and a refit "
            "would change the trees that it stores. Build a model for each fold, or use az.loo."
        )


def _containers(variables: set[Variable]) -> set[Variable]:
    return {v for v in variables if isinstance(v, SharedVariable)}
