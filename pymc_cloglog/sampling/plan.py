"""What a step must compute from the model, compiled once and shared by its chains."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable, graph_replace
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_cloglog._pymc.graphs import sources
from pymc_cloglog._pymc.linear import NotConjugate
from pymc_cloglog.families.terms import Kind, conjugate_prior
from pymc_cloglog.forests.ops import is_forest, is_forest_values
from pymc_cloglog.forests.spec import ForestSpec
from pymc_cloglog.sampling.analysis import ModelAnalysis, Sampled
from pymc_cloglog.sampling.blocks import Point
from pymc_cloglog.sampling.graphs import (
    Factors,
    Graphs,
    LogDensity,
    value_names,
    with_forest_inputs,
)
from pymc_cloglog.sampling.moves.free_level import LevelPrior, forest_sigmas
from pymc_cloglog.sampling.moves.level_shift import ShiftPlanner, can_push

Key = tuple[str | int, ...]  # see `Plan`


class BlockPlan(NamedTuple):
    name: str  # in a point
    kind: Kind
    spec: ForestSpec | None
    uses: list[tuple[str, str, float]]  # likelihood, slot and sign


class Plan:
    """The blocks of one step, the terms that they enter, and the graphs that feed them.

    Graphs have these keys: ``("data", likelihood, name)``, ``("offset", likelihood, slot)``,
    ``("index", block, likelihood)``, ``("prior", block, position)`` and ``("X", block)``.

    Attributes
    ----------
    groups : dict
        By likelihood and slot, the names of the variables that an extension's block samples.
    densities : dict of LogDensity
        For each forest on the general path.
    scales : dict of float
        Each forest's ``sigma`` at the initial point.
    levels : dict of LevelPrior
        For each forest that has an intercept of its own. The step fills this in.
    """

    def __init__(
        self,
        analysis: ModelAnalysis,
        factors: Factors,
        rvs: Sequence[Variable],
        point: Point,
        compile_kwargs: dict[str, Any],
    ) -> None:
        model = analysis.model
        groups = _groups(analysis, rvs)
        grouped = {rv for group in groups.values() for rv in group} | set(analysis.indices)
        found = [_sampled(analysis, rv) for rv in rvs if rv not in grouped]
        found.sort(key=lambda block: not is_forest(block.rv))
        forests = [block for block in found if is_forest(block.rv)]
        used = {use.likelihood for block in found for use in block.uses} | {y for y, _ in groups}

        self.terms = {y.name: term for y, term in analysis.terms.items() if y in used}
        self.extensions = {y.name: extension for y, extension in analysis.extensions.items()}
        self.blocks = [_block_plan(block) for block in found]
        self.groups = {(y.name, slot): value_names(model, rvs) for (y, slot), rvs in groups.items()}
        self.paths = {forest.rv.owner.op.spec.label: forest.path for forest in forests}

        graphs = _without(analysis, found, point, dict(self._graphs(model, found)))
        moving = {key: graph for key, graph in graphs.items() if _moves(key, graph)}
        self.each_chain = Graphs({key: graphs[key] for key in graphs if key not in moving}, None)
        trees = [forest.rv for forest in forests]
        by_values = with_forest_inputs(list(moving.values()), factors.trees)
        self.each_draw = Graphs(dict(zip(moving, by_values, strict=True)), compile_kwargs)

        self.densities = _densities(factors, forests, compile_kwargs)
        self.scales = forest_sigmas(model, trees, point)
        self.levels: dict[str, LevelPrior] = {}
        owned = {block.rv for block in found} | grouped
        planner = ShiftPlanner(analysis, factors, found, owned)
        self.level_shifts = list(planner.level_shifts(self.groups, self.each_draw.keys))
        self.joint_shifts = list(planner.joint_shifts())
        logp = {0: planner.logp()} if self.level_shifts or self.joint_shifts else {}
        self.logp = Graphs(logp, compile_kwargs)
        self.sigma_priors = {
            name: Graphs(graphs, compile_kwargs)
            for name, graphs in _sigma_priors(analysis, factors, forests)
        }

    def _graphs(self, model: pm.Model, found: list[Sampled]) -> Iterator[tuple[Key, Variable]]:
        for y, term in self.terms.items():
            yield from ((("data", y, name), data) for name, data in term.data.items())
            for name, slot in term.slots.items():
                if (y, name) not in self.groups:
                    yield ("offset", y, name), slot.expression.astype("float64")
        for block in found:
            for use in block.uses:
                yield ("index", block.name, use.likelihood.name), use.index
            yield from ((("prior", block.name, i), p) for i, p in enumerate(_prior(block)))
            if is_forest(block.rv):
                yield ("X", block.name), block.root.owner.inputs[1]
        for (y, parameter), (name, *_) in self.groups.items():
            prior = self.extensions[y].prior(model, parameter)
            yield from ((("prior", name, i), p) for i, p in enumerate(prior))


def _groups(
    analysis: ModelAnalysis, rvs: Sequence[Variable]
) -> dict[tuple[Variable, str], list[Variable]]:
    """By likelihood and slot, the extensions' groups that any of ``rvs`` belongs to."""
    return {
        (y, slot): group
        for y, extension in analysis.extensions.items()
        for slot, group in extension.groups.items()
        if set(rvs) & set(group)
    }


def _moves(key: Key, graph: Variable) -> bool:
    """Whether a graph's value can change from one draw to the next."""
    return key[0] in ("offset", "prior") and any(True for _ in explicit_graph_inputs([graph]))


def _sampled(analysis: ModelAnalysis, rv: Variable) -> Sampled:
    if is_forest(rv):
        return _require_only_values(analysis, analysis.forest(rv))
    try:
        return analysis.conjugate(rv)
    except NotConjugate as reason:
        cure = "Leave it out of vars, so that PyMC assigns its step."
        raise NotConjugate(f"{rv.name!r} cannot be sampled exactly: {reason}.\n{cure}") from None


def _require_only_values(analysis: ModelAnalysis, forest: Sampled) -> Sampled:
    trees, X = forest.root.owner.inputs[:2]
    for child in analysis.children(trees):
        inputs = analysis.inputs(child)
        values = filter(is_forest_values, sources(inputs, analysis.random))
        own = {v for v in values if v.owner.inputs[0] is trees and v.owner.inputs[1] is X}
        if trees in sources(inputs, analysis.random | own):
            raise ValueError(
                f"{child.name!r} uses the table {trees.name!r} itself, or at other rows, which "
                "cannot be sampled exactly. Put all the rows in X, and index the forest's values."
            )
    return forest


def _block_plan(block: Sampled) -> BlockPlan:
    uses = [(use.likelihood.name, use.slot, use.sign) for use in block.uses]
    return BlockPlan(
        block.name, block.kind, block.rv.owner.op.spec if is_forest(block.rv) else None, uses
    )


def _prior(block: Sampled) -> Sequence[Variable]:
    """A forest's sigma; otherwise the shape and the rate."""
    params = block.rv.owner.op.dist_params(block.rv.owner)
    if (prior := conjugate_prior(block.rv)) is None:
        return params[:1]
    return prior.shape_and_rate(*(param.astype("float64") for param in params))


def _without(
    analysis: ModelAnalysis, found: list[Sampled], point: Point, graphs: dict[Key, Variable]
) -> dict[Key, Variable]:
    """``graphs`` as functions of a point, with the conjugate blocks adding nothing."""
    neutral = {
        rv: pt.constant(values.astype(rv.dtype))
        for extension in analysis.extensions.values()
        for rv, values in extension.fixed_indices(point).items()
    }
    for block in found:
        if not block.uses:
            continue
        if is_forest(block.rv):
            shape = (block.root.owner.inputs[1].shape[0], *block.root.type.shape[1:])
        else:
            shape = point[block.name].shape
        neutral[block.root] = pt.full(shape, float(block.kind == "gamma"), block.root.dtype)
    replaced = _replaced(analysis.model, list(graphs.values()), neutral)
    return dict(zip(graphs, replaced, strict=True))


def _replaced(
    model: pm.Model, graphs: list[Variable], by: dict[Variable, Variable]
) -> list[Variable]:
    converted = model.replace_rvs_by_values([*graphs, *by])
    pairs = zip(converted[len(graphs) :], by.values(), strict=True)
    replacements = {old: old.type.filter_variable(new) for old, new in pairs}
    return graph_replace(converted[: len(graphs)], replacements, strict=False) if graphs else []


def _densities(
    factors: Factors, forests: list[Sampled], compile_kwargs: dict[str, Any]
) -> dict[str, LogDensity]:
    """Forests in the same factors share their compiled functions."""
    sharing = defaultdict(list)
    for forest in forests:
        if forest.path.name == "general":
            sharing[factors.reading(forest.name)].append(forest.name)
    densities: dict[str, LogDensity] = {}
    for chosen, names in sharing.items():
        densities |= dict.fromkeys(names, LogDensity(factors, chosen, names, compile_kwargs))
    return densities


def _sigma_priors(
    analysis: ModelAnalysis, factors: Factors, forests: list[Sampled]
) -> Iterator[tuple[str, dict[str, Variable]]]:
    """For each variable that feeds only sigmas: its log prior, and those sigmas by forest."""
    model, sigmas = analysis.model, {forest.rv: _prior(forest)[0] for forest in forests}
    for rv in model.free_RVs:
        children = analysis.children(rv)
        if children and set(children) <= sigmas.keys() and rv.ndim == 0 and can_push(rv):
            graphs = [model.logp([rv]), *model.replace_rvs_by_values([sigmas[c] for c in children])]
            keys = ["", *value_names(model, children)]
            graphs = with_forest_inputs(graphs, factors.trees)
            yield model.rvs_to_values[rv].name, dict(zip(keys, graphs, strict=True))
