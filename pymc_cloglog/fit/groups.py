"""Find terms such as ``effect[group]``, and the priors from which new groups' effects come."""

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
    """Yield each node that indexes an array by data. ``fitted`` holds the training ``pm.Data``.

    For ``(mu + sigma * z)[group]``, the axis of groups is followed back to ``z``. A new group then
    needs only a new entry of ``z``, which can be drawn from the prior of ``z``.
    """
    for node in in_order(outputs):
        for place in _places_of_groups(node):
            lookup = Lookup(node, place, False, ())
            given = {leaf: fitted[leaf.name] for leaf in leaves([lookup.groups], "data")}
            [index] = evaluate([lookup.groups], given)
            followed = follow([(node.inputs[0], lookup.axis)])
            ends = tuple(followed.ends.items())
            can_be_drawn = (
                followed.separable
                and all(x.op == "draws" or _is_alike(x, axis) for x, axis in ends)
                and any(x.op == "draws" for x, _ in ends)
            )
            yield Lookup(node, place, bool(np.any(index < 0)), ends if can_be_drawn else ())


def _places_of_groups(node: Node) -> list[int]:
    """Return the positions of a node's indexes that are integers computed from data alone."""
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
    """Return whether the node is a constant with the same value for every group along ``axis``."""
    return node.op == "constant" and bool(
        np.all(node.args["value"] == node.args["value"].take([0], axis))
    )


def group_prior(
    model: pm.Model, rv: Variable, axis: int, read: Read, read_prior: Read
) -> GroupPrior | None:
    """Return the proper prior that the groups along ``axis`` of ``rv`` share independently, if any.

    ``read`` turns a PyTensor variable into a node. ``read_prior`` does the same, and also fixes any
    summary of the rows at its training value. A ``pm.ZeroSumNormal`` vector counts as independent.
    """
    law: Any
    op = rv.owner.op
    form = None if getattr(op, "ndim_supp", 1) else form_of(rv)
    if form is not None and "logcdf" in form.has and not isinstance(op, pm.Flat | pm.HalfFlat):
        law, params, cores = form.law, form.params, form.cores
    elif isinstance(op, pm.MvNormal) and axis < rv.ndim - 1:
        law, params, cores = "vector normal", dist_params(rv), [1, 2]
    elif isinstance(op, pm.ZeroSumNormal) and rv.ndim == 1:
        law, params, cores = "normal", [pt.zeros(()), dist_params(rv)[0]], [1, 1]
    else:
        return None
    # `cores` counts the axes of each parameter that belong to a single draw, as a covariance's two.
    pairs = zip(params, cores, strict=True)
    batch = rv.ndim - op.ndim_supp
    nodes = tuple(read_prior(pt.atleast_Nd(param, n=batch + core)) for param, core in pairs)
    by_group = follow((node, axis) for node in nodes).ends
    is_shared = all(_is_alike(*end) for end in by_group.items()) and not leaves(nodes, "forest")
    return GroupPrior(nodes, law) if is_shared and not _are_tied(model, rv, read) else None


def _are_tied(model: pm.Model, rv: Variable, read: Read) -> bool:
    """Return whether a transform, such as an order, or a ``pm.Potential`` changes the prior.

    A potential that reads the effects only through an index of rows is a likelihood, and leaves the
    prior as it is.
    """
    transform = model.rvs_to_transforms.get(rv)
    is_default = type(transform) is type(_default_transform(rv))
    if not (transform is None or is_default or isinstance(transform, ZeroSumTransform)):
        return True
    potentials = [read(potential) for potential in model.potentials]
    by_row = {node for node in in_order(potentials) if _places_of_groups(node)}
    return read(rv) in in_order(potentials, by_row)


def _default_transform(rv: Variable) -> object:
    """Return the transform that PyMC gives such a variable by default, which keeps its prior."""
    with pm.Model(model=None) as scratch:
        twin = scratch.register_rv(rv.owner.clone().outputs[rv.index], "twin")
    return scratch.rvs_to_transforms[twin]
