"""Terms such as ``effect[group]``, and the priors from which a new group's effect comes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.graph import Variable

from pymc_cloglog._pymc.graphs import dist_params
from pymc_cloglog.expressions.axes import follow, reads_values
from pymc_cloglog.expressions.node import Node, in_order, leaves
from pymc_cloglog.expressions.operations import evaluate
from pymc_cloglog.families.laws.forms import form_of
from pymc_cloglog.fit.contents import GroupPrior, Lookup

Read = Callable[[Variable], Node]


def find_lookups(outputs: Sequence[Node], fitted: Mapping[str, np.ndarray]) -> Iterator[Lookup]:
    """``fitted`` gives the value that each ``pm.Data`` had in the fit."""
    for node in in_order(outputs):
        for place in _places_of_groups(node):
            lookup = Lookup(node, place, False, ())
            given = {leaf: fitted[leaf.name] for leaf in leaves([lookup.groups], "data")}
            [index] = evaluate([lookup.groups], given)
            found = follow([(node.inputs[0], lookup.axis)])
            ends = tuple(found.ends.items())
            is_own = found.separable and all(x.op == "draws" or _is_alike(x, k) for x, k in ends)
            is_drawn = any(x.op == "draws" for x, _ in ends)
            yield Lookup(node, place, bool(np.any(index < 0)), ends if is_own and is_drawn else ())


def _places_of_groups(node: Node) -> list[int]:
    """Of the indices of a node that are whole numbers, and are computed from data alone."""
    if node.op != "index" or any(index.dtype == "bool" for index in node.inputs[1:]):
        return []
    return [
        place
        for place in node.args["entries"]
        if isinstance(place, int)
        and reads_values(node.inputs[1 + place], "data")
        and not leaves([node.inputs[1 + place]], "draws", "forest")
    ]


def _is_alike(node: Node, axis: int) -> bool:
    """Whether it is a constant that is the same for every group."""
    return node.op == "constant" and bool(
        np.all(node.args["value"] == node.args["value"].take([0], axis))
    )


def group_prior(
    model: pm.Model, rv: Variable, axis: int, read: Read, read_prior: Read
) -> GroupPrior | None:
    """None unless the groups along ``axis`` are independent, and share one proper prior."""
    law: Any
    op, form = rv.owner.op, None if getattr(rv.owner.op, "ndim_supp", 1) else form_of(rv)
    if form is not None and "logcdf" in form.has and not isinstance(op, pm.Flat | pm.HalfFlat):
        law, params, cores = form.law, form.params, form.cores
    elif isinstance(op, pm.MvNormal) and axis < rv.ndim - 1:
        law, params, cores = "vector normal", dist_params(rv), [1, 2]
    elif isinstance(op, pm.ZeroSumNormal) and rv.ndim == 1:
        law, params, cores = "normal", [pt.zeros(()), dist_params(rv)[0]], [1, 1]
    else:
        return None
    pairs, batch = zip(params, cores, strict=True), rv.ndim - op.ndim_supp
    nodes = tuple(read_prior(pt.atleast_Nd(param, n=batch + core)) for param, core in pairs)
    by_group = follow((node, axis) for node in nodes).ends
    is_shared = all(_is_alike(*end) for end in by_group.items()) and not leaves(nodes, "forest")
    return GroupPrior(nodes, law) if is_shared and not _are_tied(model, rv, read) else None


def _are_tied(model: pm.Model, rv: Variable, read: Read) -> bool:
    """Whether a transform, such as an order, or a ``pm.Potential`` changes the prior.

    A potential that reads the effects only row by row, through an index, is a likelihood.
    """
    transform = model.rvs_to_transforms.get(rv)
    own = type(transform) is type(_default_transform(rv)) or isinstance(transform, ZeroSumTransform)
    if transform is not None and not own:
        return True
    potentials = [read(potential) for potential in model.potentials]
    by_row = {node for node in in_order(potentials) if _places_of_groups(node)}
    return read(rv) in in_order(potentials, by_row)


def _default_transform(rv: Variable) -> object:
    """The transform that PyMC would give it unasked, which leaves its prior as it is."""
    with pm.Model(model=None) as scratch:
        twin = scratch.register_rv(rv.owner.clone().outputs[rv.index], "twin")
    return scratch.rvs_to_transforms[twin]
