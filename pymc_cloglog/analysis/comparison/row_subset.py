"""Copy a model so that its likelihoods see only chosen rows, and no other outcome reaches it.

The chosen rows are held in a shared variable. Every fold therefore has the same graph, and finds
its compiled code in PyTensor's cache.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Variable, ancestors, graph_replace
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.shape import Shape, Shape_i

from pymc_cloglog._pymc.graphs import (
    is_pymc_bart,
    keeping_rvs,
    present_shape,
    present_value,
    sources,
    value_inputs,
)
from pymc_cloglog._pymc.models import add_variables, as_plain, copied, empty_like
from pymc_cloglog.expressions.axes import follow
from pymc_cloglog.expressions.node import Node
from pymc_cloglog.expressions.reader import Reader
from pymc_cloglog.families.protocol import Family, family_of
from pymc_cloglog.forests.ops import forests_in


class RowSubset:
    """A copy of a model, in which the likelihoods ``names`` are cut down to chosen rows.

    Each of those likelihoods has ``n_rows`` rows, and at first all are chosen.

    Attributes
    ----------
    model : pm.Model
        The copy. It has the same free variables as the original, and records no deterministics.
    logps : dict of Variable
        For each of ``names``, the log likelihood of the chosen rows given the free variables, of
        shape (chosen rows,).
    """

    def __init__(self, model: pm.Model, names: Sequence[str], n_rows: int) -> None:
        _refuse_pymc_bart(model)
        source = copied(model)
        cut = [source[name] for name in names]
        _refuse_leaks(source, cut, n_rows)
        self._rows = pytensor.shared(np.arange(n_rows))
        # For each of the model's rows, this is its position among the chosen rows.
        self._positions = pytensor.shared(np.arange(n_rows))
        self.model = _without(source, cut)
        self.logps: dict[str, Variable] = {}

        replacements = {
            values: self._narrow(values) for values in _forests_by_row(source, cut, n_rows)
        }
        for rv in source.observed_RVs:  # One likelihood's outcome may be another's covariate.
            replacements[rv] = rv.type.filter_variable(source.rvs_to_values[rv])
        # Replacing a variable clones all that is computed from it. That includes a prior that is
        # sized by a forest, or that shares data with the likelihood, and a clone is no variable of
        # the model. So the free variables are kept as they are. So are the deterministics that need
        # no change, because a mixture recognises its default components by them.
        behind_replaced = set(ancestors(list(replacements), blockers=source.basic_RVs))
        unaffected = [
            v for v in source.deterministics if replacements.keys().isdisjoint(ancestors([v]))
        ]
        kept = [v for v in [*source.free_RVs, *unaffected] if v not in behind_replaced]
        for rv in cut:
            inputs = keeping_rvs(
                kept, rv.owner.inputs, lambda v: graph_replace(v, replacements, strict=False)
            )
            rebuilt = rv.owner.clone_with_new_inputs(inputs).outputs[rv.index]
            rebuilt.name = rv.name
            source.rvs_to_values[rebuilt] = source.rvs_to_values[rv]
            self._add_rows(family_of(source, rebuilt))
        # The sampler draws the likelihoods' latent variables in this order, so restore it.
        order = [rv.name for rv in source.observed_RVs]
        self.model.observed_RVs.sort(key=lambda rv: order.index(rv.name))

    def choose(self, rows: np.ndarray) -> None:
        """Make the likelihoods see only the rows at these positions."""
        positions = np.zeros_like(self._positions.get_value())
        positions[rows] = np.arange(len(rows))
        self._rows.set_value(rows)
        self._positions.set_value(positions)

    def train_on(self, rows: np.ndarray) -> None:
        """Choose ``rows``, and derive the default priors and bins from their outcomes alone."""
        self.choose(rows)
        for rv in self.model.observed_RVs:
            if rv.name in self.logps:
                self._derive_defaults(family_of(self.model, rv))

    def _derive_defaults(self, family: Family) -> None:
        """Set the likelihood's default priors and bins from the rows that are chosen."""
        data = {key: present_value(graph, key) for key, graph in family.data.items()}
        for suffix, value in family.defaults(data).items():
            if (default := family.derived(suffix)) is not None:
                default.set_value(value)

    def _narrow(self, values: Variable) -> Variable:
        """Return a forest's values, computed from the chosen rows of its ``X`` alone.

        The result keeps its full length, so that the rest of the graph needs no change. A row that
        is not chosen repeats the value of the first chosen row, and no likelihood reads it.
        """
        trees, X, reader = values.owner.inputs
        return values.owner.op(trees, X[self._rows], reader)[self._positions]

    def _add_rows(self, family: Family) -> None:
        """Add a likelihood to the copy, at the chosen rows only."""
        name, rv, data = family.name, family.rv, family.observed
        if (taken := family.take_rows(self._rows)) is None:
            # The family cannot be rebuilt on fewer rows, so index its log density. A pm.Potential
            # could hold the result, but the variables of pymc.dims would then have no gradients.
            self.logps[name] = logp = self._logp(rv, data)[self._rows]
            with self.model:
                pm.CustomDist(name, logp, logp=_as_given, observed=pt.zeros(self._rows.shape))
        else:
            data = data[self._rows]
            self.logps[name] = self._logp(self.model.register_rv(taken, name, observed=data), data)

    def _logp(self, rv: Variable, data: Variable) -> Variable:
        """Return the log likelihood of each row of ``data``, summed over any further axes."""
        logp = as_plain(keeping_rvs(self.model.free_RVs, [rv], lambda v: [pm.logp(v[0], data)])[0])
        return logp.sum(axis=tuple(range(1, logp.ndim)))


def _as_given(_: Variable, logp: Variable) -> Variable:
    """Serve as the density of a ``pm.CustomDist`` whose parameter is its log density."""
    return logp


def _without(source: pm.Model, cut: list[Variable]) -> pm.Model:
    """Return a model of the same variables but for ``cut``, which records no deterministics.

    The deterministics can still be looked up by name.
    """
    model = empty_like(source)
    add_variables(model, source, [v for v in source.named_vars.values() if v not in cut])
    model.deterministics.clear()
    return model


def _forests_by_row(model: pm.Model, cut: list[Variable], n_rows: int) -> list[Variable]:
    """Return the forests whose row ``i`` affects only row ``i`` of the likelihoods in ``cut``.

    Only these forests can do without the held-out rows. One that is indexed by group, or that also
    enters a prior or another likelihood, keeps all its rows.
    """
    by_row, elsewhere = [], [v for v in [*model.basic_RVs, *model.potentials] if v not in cut]
    for rv in cut:
        by_row += [v for v in rv.owner.inputs if getattr(v, "ndim", 0) >= rv.ndim]
        elsewhere += [v for v in rv.owner.inputs if getattr(v, "ndim", 0) < rv.ndim]
    needed_whole = set(forests_in(elsewhere))
    return [
        forest
        for forest in forests_in(by_row)
        if forest not in needed_whole
        and present_shape(forest)[0] == n_rows
        and not _reads_across_rows(cut, forest)
    ]


def _refuse_leaks(model: pm.Model, cut: list[Variable], n_rows: int) -> None:
    """Refuse a model in which a held-out outcome would still reach the fit.

    That happens if a prior, a potential or a likelihood that stays whole is computed from the
    outcomes, or if one row's parameters are computed from other rows' outcomes. A row may read its
    own outcome, as a bound of censoring does.
    """
    outcomes = {rv: model.rvs_to_values[rv] for rv in cut}
    held_out = {*cut, *_data_behind(list(outcomes.values()))}
    leaks = {v: sources([v]) & held_out for v in [*model.basic_RVs, *model.potentials]}
    for rv, outcome in outcomes.items():
        # Data with other rows than the outcome's are not checked. They may hold covariates too, as
        # ``series`` does when ``series[1:]`` is predicted from ``series[:-1]``.
        leaks[rv] = {
            data
            for data in _data_behind([outcome])
            if _gives_rows(data, outcome, n_rows) and _reads_across_rows([rv], data)
        }
    for variable, leaked in leaks.items():
        if leaked:
            raise ValueError(
                f"{variable.name!r} is computed from all the rows of the outcome "
                f"{leaked.pop().name!r}, so held-out outcomes would reach the fit. Use fixed "
                "numbers there, and write a likelihood as an observed variable."
            )


def _refuse_pymc_bart(model: pm.Model) -> None:
    if names := [rv.name for rv in model.free_RVs if is_pymc_bart(rv)]:
        raise ValueError(
            f"{names[0]!r} is a pymc_bart.BART. It tunes itself on all the outcomes, and a refit "
            "would change the trees that it stores. Build a model for each fold, or use az.loo."
        )


def _data_behind(variables: Sequence[Variable]) -> set[Variable]:
    """Return the ``pm.Data`` from whose values the variables are computed."""
    return {v for v in sources(variables) if isinstance(v, SharedVariable)}


def _gives_rows(data: Variable, outcome: Variable, n_rows: int) -> bool:
    """Return whether the rows of ``outcome`` are the rows of ``data``."""
    leaf, nodes = _as_functions_of(data, [outcome])
    ends = follow((node, 0) for node in nodes.values()).ends
    return ends.get(leaf) == 0 and present_shape(data)[0] == n_rows


def _reads_across_rows(likelihoods: Sequence[Variable], source: Variable) -> bool:
    """Return whether some row of the likelihoods may be computed from another row of ``source``.

    For a mean of ``2 * f + x - x.mean()``, the answer is False for ``f`` and True for ``x``. It is
    also True for ``f[group]``, and wherever we cannot tell.
    """
    parameters = [pair for rv in likelihoods for pair in _parameters(rv)]
    leaf, nodes = _as_functions_of(source, [v for v, _ in parameters])
    if not nodes:
        return False
    rows = follow((nodes[v], 0 if has_rows else None) for v, has_rows in parameters if v in nodes)
    return not (rows.separable and rows.ends.get(leaf) == 0)


def _parameters(rv: Variable) -> Iterator[tuple[Variable, bool]]:
    """Yield each input of a random variable, and whether its first axis is that variable's.

    An unnamed distribution of one number a row, as in ``pm.Censored``, is replaced by its inputs.
    """
    for v in rv.owner.inputs:
        has_rows = getattr(v, "ndim", 0) >= max(rv.ndim - joint_axes(rv), 1)
        is_part = _is_random(v) and v.name is None and getattr(v.owner.op, "ndim_supp", None) == 0
        if is_part and has_rows:
            yield from _parameters(v)
        else:
            yield v, has_rows


def joint_axes(rv: Variable) -> int:
    """Return how many of the last axes have one joint density: 1 for ``pm.MvNormal``."""
    return getattr(rv.owner.op, "ndim_supp", 0) or 0


def _is_random(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, RNGConsumerOp)


def _as_functions_of(
    source: Variable, variables: Sequence[Variable]
) -> tuple[Node, dict[Variable, Node]]:
    """Return a leaf for ``source``, and the node of each variable that reads its values.

    Every part of the graph that does not read ``source`` becomes a leaf of its own. So
    `expressions.axes.follow`, which traces an axis back, reports on the rows of ``source`` alone.
    """
    readers = {source}
    for step in toposort(variables):
        for v in step.outputs:
            is_check = isinstance(step.op, CheckAndRaise)  # Its conditions change no value.
            if not readers.isdisjoint(step.inputs[:1] if is_check else value_inputs(v)):
                readers.add(v)

    def node_like(v: Variable, op: str, *inputs: Node) -> Node:
        return Node(op, inputs, tuple(n == 1 for n in getattr(v.type, "shape", ())), v.dtype)

    leaf = node_like(source, "data")

    def stop_at(v: Variable) -> Node | None:
        if v is source:
            return leaf
        if v not in readers:
            return node_like(v, "data")
        # Any row of the source may reach any entry of a random variable, of a length that a mask
        # decides, or of a variable of pymc.dims, whose axes are in no fixed order.
        if _is_random(v) or isinstance(v.owner.op, Shape | Shape_i) or hasattr(v.type, "dims"):
            return node_like(v, "opaque", leaf)
        return None

    read = Reader(stop_at, stabilise=False)
    return leaf, {v: read(v) for v in variables if v in readers and hasattr(v.type, "dtype")}
