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
    """What a chain needs to build one block."""

    name: str  # in a point
    kind: Kind
    spec: ForestSpec | None  # None unless the block is a forest
    uses: list[tuple[str, str, float]]  # likelihood, slot and sign


class Plan:
    """The blocks of one step, the terms that they enter, and the graphs that feed them.

    The step samples the variables ``rvs``. ``point`` gives their shapes and initial values.
    `each_chain` and `each_draw` between them compute these values:

    ================================ ==============================================================
    key                              value
    ================================ ==============================================================
    ``("data", likelihood, name)``   one of the term's `Term.data`
    ``("offset", likelihood, slot)`` the slot without the conjugate blocks that are added to it
    ``("index", block, likelihood)`` for each cell of the slot, the block's entry that it takes
    ``("prior", block, position)``   a parameter of the block's prior
    ``("X", block)``                 a forest's encoded covariates, of shape (rows, columns)
    ================================ ==============================================================

    Attributes
    ----------
    terms : dict of Term
        The conjugate form of each likelihood that a block is added to, by name.
    extensions : dict of Extension
        By the name of their likelihood.
    blocks : list of BlockPlan
        The forests come first. The extensions' blocks are in `groups` instead.
    groups : dict
        By likelihood and slot, the names of the variables that an extension's block samples.
    paths : dict of Path
        How each forest is sampled, under the name by which the user knows it.
    each_chain, each_draw : Graphs
        The values that depend only on the data, and those that depend on a point.
    densities : dict of LogDensity
        The log density that each forest on the general path is sampled under.
    scales : dict of float
        Each forest's ``sigma`` at the initial point, or its prior median if the forest learns it.
    levels : dict of LevelPrior
        The intercept's prior, for each forest that has one. The step sets it by `level_priors`.
    level_shifts : list of LevelShiftPlan
        Which blocks are shifted with which variables of other steps. See `moves.level_shift`.
    logp : Graphs
        The log density that the level shifts need, under the key 0. It is empty if there are none.
    sigma_priors : dict of Graphs
        For each variable that `ScaleUpdate` samples, its log prior and the sigmas that it gives.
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
        blocks = [_sampled(analysis, rv) for rv in rvs if rv not in grouped]
        blocks.sort(key=lambda block: not is_forest(block.rv))
        forests = [block for block in blocks if is_forest(block.rv)]
        used = {use.likelihood for block in blocks for use in block.uses} | {y for y, _ in groups}

        self.terms = {y.name: term for y, term in analysis.terms.items() if y in used}
        self.extensions = {y.name: extension for y, extension in analysis.extensions.items()}
        self.blocks = [_block_plan(block) for block in blocks]
        self.groups = {(y.name, slot): value_names(model, rvs) for (y, slot), rvs in groups.items()}
        self.paths = {forest.rv.owner.op.spec.label: forest.path for forest in forests}

        graphs = _without_blocks(analysis, blocks, point, dict(self._graphs(model, blocks)))
        changing = {key: graph for key, graph in graphs.items() if _changes_with_draw(key, graph)}
        self.each_chain = Graphs({key: graphs[key] for key in graphs if key not in changing}, None)
        by_values = with_forest_inputs(list(changing.values()), factors.trees)
        self.each_draw = Graphs(dict(zip(changing, by_values, strict=True)), compile_kwargs)

        self.densities = _densities(factors, forests, compile_kwargs)
        self.scales = forest_sigmas(model, [forest.rv for forest in forests], point)
        self.levels: dict[str, LevelPrior] = {}
        owned = {block.rv for block in blocks} | grouped
        planner = ShiftPlanner(analysis, factors, blocks, owned)
        self.level_shifts = planner.plans(self.groups, self.each_draw.keys)
        self.logp = Graphs({0: planner.logp()} if self.level_shifts else {}, compile_kwargs)
        self.sigma_priors = {
            name: Graphs(graphs, compile_kwargs)
            for name, graphs in _sigma_priors(analysis, factors, forests)
        }

    def _graphs(self, model: pm.Model, blocks: list[Sampled]) -> Iterator[tuple[Key, Variable]]:
        """Yield each key with its expression. The offsets still include the blocks."""
        for y, term in self.terms.items():
            yield from ((("data", y, name), data) for name, data in term.data.items())
            for name, slot in term.slots.items():
                if (y, name) not in self.groups:
                    yield ("offset", y, name), slot.expression.astype("float64")
        for block in blocks:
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
    """Return, by likelihood and slot, the extensions' groups that hold any of ``rvs``."""
    return {
        (y, slot): group
        for y, extension in analysis.extensions.items()
        for slot, group in extension.groups.items()
        if set(rvs) & set(group)
    }


def _changes_with_draw(key: Key, graph: Variable) -> bool:
    """Return whether a graph's value can change from one draw to the next."""
    role, *_ = key
    return role in ("offset", "prior") and any(True for _ in explicit_graph_inputs([graph]))


def _sampled(analysis: ModelAnalysis, rv: Variable) -> Sampled:
    """Return how the step samples a variable, or raise if it cannot."""
    if is_forest(rv):
        return _require_only_values(analysis, analysis.forest(rv))
    try:
        return analysis.conjugate(rv)
    except NotConjugate as reason:
        cure = "Leave it out of vars, so that PyMC assigns its step."
        raise NotConjugate(f"{rv.name!r} cannot be sampled exactly: {reason}.\n{cure}") from None


def _require_only_values(analysis: ModelAnalysis, forest: Sampled) -> Sampled:
    """Return ``forest``, or raise if the model reads its trees other than through its values.

    The sampler follows only the forest's values at its own rows, so it would miss any other use.
    """
    trees, X = forest.root.owner.inputs[:2]
    for child in analysis.children(trees):
        inputs = analysis.inputs(child)
        values = filter(is_forest_values, sources(inputs, analysis.random))
        at_own_rows = {v for v in values if v.owner.inputs[0] is trees and v.owner.inputs[1] is X}
        if trees in sources(inputs, analysis.random | at_own_rows):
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
    """Return the parameters of a block's prior: a forest's sigma, or a gamma's shape and rate."""
    params = block.rv.owner.op.dist_params(block.rv.owner)
    if (prior := conjugate_prior(block.rv)) is None:
        return params[:1]
    return prior.shape_and_rate(*(param.astype("float64") for param in params))


def _without_blocks(
    analysis: ModelAnalysis, blocks: list[Sampled], point: Point, graphs: dict[Key, Variable]
) -> dict[Key, Variable]:
    """Return ``graphs`` as functions of a point, with the conjugate blocks taken out.

    Each such block is replaced by zeros, or a gamma precision by ones. That turns a slot into its
    offset: ``r + b * x`` becomes ``0 + b * x``. `Extension.indices` take their fixed values too.
    """
    neutral = {
        rv: pt.constant(values.astype(rv.dtype))
        for extension in analysis.extensions.values()
        for rv, values in extension.fixed_indices(point).items()
    }
    for block in blocks:
        if not block.uses:
            continue
        if is_forest(block.rv):
            _, X, *_ = block.root.owner.inputs
            shape = (X.shape[0], *block.root.type.shape[1:])
        else:
            shape = point[block.name].shape
        neutral[block.root] = pt.full(shape, float(block.kind == "gamma"), block.root.dtype)
    replaced = _replaced(analysis.model, list(graphs.values()), neutral)
    return dict(zip(graphs, replaced, strict=True))


def _replaced(
    model: pm.Model, graphs: list[Variable], by: dict[Variable, Variable]
) -> list[Variable]:
    """Rewrite ``graphs`` in PyMC's value variables, and replace each key of ``by`` in them."""
    converted = model.replace_rvs_by_values([*graphs, *by])
    pairs = zip(converted[len(graphs) :], by.values(), strict=True)
    replacements = {old: old.type.filter_variable(new) for old, new in pairs}
    return graph_replace(converted[: len(graphs)], replacements, strict=False) if graphs else []


def _densities(
    factors: Factors, forests: list[Sampled], compile_kwargs: dict[str, Any]
) -> dict[str, LogDensity]:
    """Compile the log density of each forest on the general path.

    Forests that enter the same factors share one `LogDensity`, which saves compiling.
    """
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
    """Yield the name and the graphs of each scalar variable on which only forests' sigmas depend.

    The first graph, under the key "", is its log prior. The others are the sigmas, by forest.
    """
    model, sigmas = analysis.model, {forest.rv: _prior(forest)[0] for forest in forests}
    for rv in model.free_RVs:
        children = analysis.children(rv)
        if children and set(children) <= sigmas.keys() and rv.ndim == 0 and can_push(rv):
            graphs = [model.logp([rv]), *model.replace_rvs_by_values([sigmas[c] for c in children])]
            keys = ["", *value_names(model, children)]
            graphs = with_forest_inputs(graphs, factors.trees)
            yield model.rvs_to_values[rv].name, dict(zip(keys, graphs, strict=True))
