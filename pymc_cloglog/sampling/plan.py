"""What a step must compute from the model, compiled once and shared by its chains."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile
from pytensor.graph import Variable, graph_replace
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from pymc_cloglog._graph.graphs import interpret, is_pymc_bart, sources
from pymc_cloglog._graph.linear import NotConjugate
from pymc_cloglog.families.terms import Kind
from pymc_cloglog.forests.ops import forests_in, is_forest
from pymc_cloglog.forests.spec import ForestSpec
from pymc_cloglog.mixture import components
from pymc_cloglog.sampling.analysis import COMPONENT_GROUPS, SUPPORTED, Conjugate, ModelAnalysis
from pymc_cloglog.sampling.blocks import Point

Key = tuple[str | int, ...]  # see `Plan`


class Graphs:
    """Expressions by key, as a function of a point. Compiling is for those used at every draw."""

    def __init__(self, graphs: dict[Any, Variable], compile_kwargs: dict[str, Any] | None) -> None:
        self.keys, outputs = list(graphs), list(graphs.values())
        inputs = list(explicit_graph_inputs(outputs))
        self.names = [variable.name for variable in inputs]
        if compile_kwargs is None or all(output.owner is None for output in outputs):
            self.function = interpret(inputs, outputs)
        else:
            self.function = compile(inputs, outputs, on_unused_input="ignore", **compile_kwargs)

    def __call__(self, point: Point) -> dict[Any, np.ndarray]:
        if not self.keys:
            return {}
        return dict(zip(self.keys, self.function(*map(point.get, self.names)), strict=True))


class BlockPlan(NamedTuple):
    name: str  # in a point
    kind: Kind
    spec: ForestSpec | None
    uses: list[tuple[str, str, float]]  # likelihood, slot and sign


class LevelShiftPlan(NamedTuple):
    block: str
    names: list[str]
    offsets: dict[Hashable, float]  # the keys of the offsets that make up the level, and their sign


class Plan:
    """The blocks of one step, the terms that they enter, and the graphs that feed them.

    Graphs have these keys: ``("data", likelihood, name)``, ``("offset", likelihood, slot)``,
    ``("index", block, likelihood)``, ``("prior", block, position)`` and ``("X", block)``.
    """

    def __init__(
        self,
        analysis: ModelAnalysis,
        rvs: Sequence[Variable],
        point: Point,
        compile_kwargs: dict[str, Any],
    ) -> None:
        model = analysis.model
        groups = _component_groups(analysis, rvs)
        grouped = {rv for group in groups.values() for rv in group} | set(analysis.orders.values())
        found = [_conjugate(analysis, rv) for rv in rvs if rv not in grouped]
        found.sort(key=lambda block: not is_forest(block.rv))
        used = {use.likelihood for block in found for use in block.uses} | {y for y, _ in groups}

        self.terms = {y.name: term for y, term in analysis.terms.items() if y in used}
        self.blocks = [_block_plan(model, block) for block in found]
        self.groups = {(y.name, slot): _names(model, group) for (y, slot), group in groups.items()}
        self.shuffles = {
            order.name: _names(model, analysis.shuffled(y)) for y, order in analysis.orders.items()
        }

        graphs = _without(analysis, found, point, dict(self._graphs(model, found)))
        moving = {key: graph for key, graph in graphs.items() if _moves(key, graph)}
        self.each_chain = Graphs({key: graphs[key] for key in graphs if key not in moving}, None)
        self.each_draw = Graphs(moving, compile_kwargs)

        owned = {block.rv for block in found} | grouped
        self.level_shifts = list(self._level_shifts(analysis, owned))
        self.logp = Graphs(
            {0: _logp(model, found, owned)} if self.level_shifts else {}, compile_kwargs
        )
        self.scales = {
            name: Graphs(graphs, compile_kwargs) for name, graphs in _scales(analysis, found)
        }

    def _graphs(self, model: pm.Model, found: list[Conjugate]) -> Iterator[tuple[Key, Variable]]:
        for y, term in self.terms.items():
            for name, data in term.data.items():
                if set(model.free_RVs) & sources([data], model.basic_RVs):
                    raise NotConjugate(f"The {name} of {y!r} must be data, not random.")
                yield ("data", y, name), data
            for name, slot in term.slots.items():
                if (y, name) not in self.groups:
                    yield ("offset", y, name), slot.expression.astype("float64")
        for block, plan in zip(found, self.blocks, strict=True):
            yield from (
                (("index", plan.name, use.likelihood.name), use.index) for use in block.uses
            )
            yield from ((("prior", plan.name, i), p) for i, p in enumerate(_prior(block)))
            if plan.spec:
                yield ("X", plan.name), block.root.owner.inputs[1]
        for (y, parameter), (name, _) in self.groups.items():
            if parameter == "mu":
                yield ("prior", name, 0), model[f"{y}_center"] - model[f"{y}_loc_level"]
            else:
                yield ("prior", name, 0), model[f"{y}_floor"]
            yield ("prior", name, 1), model[f"{y}_scale"]

    def _level_shifts(
        self, analysis: ModelAnalysis, owned: set[Variable]
    ) -> Iterator[LevelShiftPlan]:
        """One for each level that a block shares with other steps' variables."""
        # Even a remote ancestor can change a block's prior, through the bounds of a transform.
        behind = set(ancestors(owned))
        others = [rv for rv in analysis.model.free_RVs if rv not in behind and _can_push(rv)]
        uses = {plan.name: plan.uses for plan in self.blocks}
        uses |= {
            self.groups[y, slot][0]: [(y, slot, 1.0)] for y, slot in self.groups if slot == "mu"
        }
        seen = set()
        for block, places in uses.items():
            offsets: dict[Hashable, float] = {}
            expressions = []
            for y, used, sign in places:
                for name in self.terms[y].level_with(used):
                    if ("offset", y, name) in self.each_draw.keys:
                        offsets["offset", y, name] = sign / len(places)
                        expressions.append(self.terms[y].slots[name].expression)
            feeding = sources(expressions, analysis.random)
            pushed = [rv for rv in others if rv in feeding]
            if pushed and frozenset(offsets) not in seen:
                seen.add(frozenset(offsets))
                yield LevelShiftPlan(block, _names(analysis.model, pushed), offsets)


def _component_groups(
    analysis: ModelAnalysis, rvs: Sequence[Variable]
) -> dict[tuple[Variable, str], list[Variable]]:
    """By mixture and slot, the groups of default variables that any of ``rvs`` belongs to."""
    return {
        (y, slot): group
        for y in analysis.mixtures
        for slot in COMPONENT_GROUPS
        if set(rvs) & set(group := analysis.component_group(y, slot))
    }


def _moves(key: Key, graph: Variable) -> bool:
    """Whether other steps can change a graph's value from one draw to the next."""
    return key[0] in ("offset", "prior") and any(True for _ in explicit_graph_inputs([graph]))


def _conjugate(analysis: ModelAnalysis, rv: Variable) -> Conjugate:
    try:
        return analysis.conjugate(rv)
    except NotConjugate as reason:
        name, cure = rv.name, "Leave it out of vars, so that PyMC assigns its step."
        if is_forest(rv):
            name, cure = rv.owner.op.spec.name, SUPPORTED
        raise NotConjugate(f"{name!r} cannot be sampled exactly: {reason}.\n{cure}") from None


def _names(model: pm.Model, rvs: Sequence[Variable]) -> list[str]:
    return [model.rvs_to_values[rv].name for rv in rvs]


def _block_plan(model: pm.Model, block: Conjugate) -> BlockPlan:
    uses = [(use.likelihood.name, use.slot, use.sign) for use in block.uses]
    spec = block.rv.owner.op.spec if is_forest(block.rv) else None
    return BlockPlan(model.rvs_to_values[block.rv].name, block.kind, spec, uses)


def _prior(block: Conjugate) -> Sequence[Variable]:
    """A forest's sigma; otherwise the shape and the rate."""
    params = block.rv.owner.op.dist_params(block.rv.owner)
    if is_forest(block.rv):
        return params
    shape, second, *rest = (param.astype("float64") for param in params)
    return shape, 1 / second if block.kind == "gamma" else second * pt.exp(-rest[0])


def _without(
    analysis: ModelAnalysis, found: list[Conjugate], point: Point, graphs: dict[Key, Variable]
) -> dict[Key, Variable]:
    """``graphs`` as functions of a point, with the blocks adding nothing and nothing shuffled."""
    orders = analysis.orders.values()
    neutral = {rv: pt.constant(components.in_order(len(point[rv.name]))) for rv in orders}
    for block in found:
        if is_forest(block.rv):
            shape = (block.root.owner.inputs[1].shape[0], *block.root.type.shape[1:])
        else:
            shape = point[analysis.model.rvs_to_values[block.rv].name].shape
        neutral[block.root] = pt.full(shape, float(block.kind == "gamma"), block.root.dtype)
    return dict(zip(graphs, _replaced(analysis.model, list(graphs.values()), neutral), strict=True))


def _replaced(
    model: pm.Model, graphs: list[Variable], by: dict[Variable, Variable]
) -> list[Variable]:
    converted = model.replace_rvs_by_values([*graphs, *by])
    pairs = zip(converted[len(graphs) :], by.values(), strict=True)
    replacements = {old: old.type.filter_variable(new) for old, new in pairs}
    return graph_replace(converted[: len(graphs)], replacements, strict=False) if graphs else []


def _can_push(rv: Variable) -> bool:
    """Not the forests of pymc-bart, whose values are only a view of state kept elsewhere."""
    return rv.dtype.startswith("float") and not (is_forest(rv) or is_pymc_bart(rv))


def _logp(model: pm.Model, found: list[Conjugate], owned: set[Variable]) -> Variable:
    """The density of everything else, with each forest's values in the place of its trees."""
    logp = model.logp([v for v in model.basic_RVs + model.potentials if v not in owned])
    trees = {model.rvs_to_values[block.rv] for block in found}
    forests = [values for values in forests_in([logp]) if values.owner.inputs[0] in trees]
    inputs = {
        values.owner.inputs[0]: values.type(values.owner.inputs[0].name) for values in forests
    }
    return graph_replace(logp, {values: inputs[values.owner.inputs[0]] for values in forests})


def _scales(
    analysis: ModelAnalysis, found: list[Conjugate]
) -> Iterator[tuple[str, dict[str, Variable]]]:
    """For each variable that feeds only sigmas: its log prior, and those sigmas by forest."""
    model, forests = analysis.model, {block.rv for block in found if is_forest(block.rv)}
    for rv in model.free_RVs:
        children = analysis.children(rv)
        if children and set(children) <= forests and rv.ndim == 0 and _can_push(rv):
            sigmas = model.replace_rvs_by_values([child.owner.inputs[-1] for child in children])
            graphs = dict(zip(_names(model, children), sigmas, strict=True))
            yield model.rvs_to_values[rv].name, {"": model.logp([rv]), **graphs}
