"""A model's outcomes, each as a `Likelihood`."""

from collections.abc import Callable
from typing import Any, get_args

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph import Variable, ancestors
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.subtensor import AdvancedIncSubtensor, AdvancedSubtensor

from pymc_cloglog._graph.graphs import present_shape, present_value
from pymc_cloglog._graph.records import Trace, group_of
from pymc_cloglog.expressions.axes import follow
from pymc_cloglog.expressions.node import Node
from pymc_cloglog.families.protocol import Family, Quantity, family_of
from pymc_cloglog.fit.contents import Expression, Likelihood

LabelsAlong = Callable[[Node, int], tuple[str, tuple[Any, ...]]]


def outcomes_of(model: pm.Model) -> dict[Variable, Family]:
    """By observed variable, or in a model without data, by each on which no other depends."""
    whole = dict(filter(None, (_before_imputation(model, v) for v in model.deterministics)))
    outcomes = model.observed_RVs or _last_variables(model)
    return {rv: whole.get(rv) or family_of(model, rv) for rv in outcomes}


def _last_variables(model: pm.Model) -> list[Variable]:
    inputs = [v for rv in model.basic_RVs for v in rv.owner.inputs]
    parents = set(ancestors([*inputs, *model.potentials]))
    return [rv for rv in model.basic_RVs if rv not in parents]


def _before_imputation(model: pm.Model, joined: Variable) -> tuple[Variable, Family] | None:
    """PyMC parts an outcome with missing values in two, and joins them under its name again."""
    target, parts = joined.owner.inputs[0], []
    while target.owner and isinstance(target.owner.op, AdvancedIncSubtensor):
        target, part, *_ = target.owner.inputs
        parts.append(part)
    is_empty = target.owner and isinstance(target.owner.op, AllocEmpty)
    if not (is_empty and len(parts) == 2 and parts[0] in model.observed_RVs):
        return None
    node = parts[0].owner
    if isinstance(node.op, PartialObservedRV):
        rv = node.inputs[0].owner.clone().outputs[node.inputs[0].index]
    else:
        rng, _, *params = node.inputs
        params = [_unmasked(param) for param in params]
        size = pt.stack(target.owner.inputs[: target.ndim - node.op.ndim_supp])
        rv = node.op.make_node(rng, size, *params).default_output()
    rv.name = joined.name
    return parts[0], family_of(model, rv, model.rvs_to_values[parts[0]])


def _unmasked(param: Variable) -> Variable:
    is_picked = param.owner and isinstance(param.owner.op, AdvancedSubtensor)
    return param.owner.inputs[0] if is_picked else param


def refused(family: Family, reason: str) -> Likelihood:
    """It answers to every request that it might have served, so that the reason is told."""
    try:
        quantities = tuple(sorted(family.quantities))
    except ValueError:
        quantities = get_args(Quantity)
    return Likelihood(family.name, quantities, reason, primary=family.primary)


def read_likelihood(
    family: Family, idata: Trace | None, read: Callable[[Variable], Node], labels: LabelsAlong
) -> Likelihood:
    if not family.quantities:
        return Likelihood(family.name, ())
    levels, named = tuple(family.levels), ()
    if family.classes is not None:
        classes = read(family.classes)
        _require_own_axis(family, classes)
        named = labels(classes, classes.ndim - 1)[1]
    gaps, last_time = _gaps(family, idata)
    return Likelihood(
        name=family.name,
        quantities=tuple(sorted(family.quantities)),
        parameters=tuple(Expression(read(x), by_row) for x, by_row in family.parameters()),
        distribution=family.distribution,
        levels=named if len(named) == len(levels) else levels,
        takes_codes=family.classes is not None and not family.record.get("scored_by_label"),
        outputs=tuple(family.outputs.items()),
        primary=family.primary,
        discrete=np.dtype(family.rv.dtype).kind != "f",
        is_time=family.is_time,
        has_events=family.has_events,
        bounds=tuple(Expression(read(x), by_row) for x, by_row in family.bounds),
        thin_tail=family.thin_tail,
        gaps=gaps,
        last_time=last_time,
    )


def _require_own_axis(family: Family, classes: Node) -> None:
    for end, axis in follow([(classes, classes.ndim - 1)]).ends.items():
        if end.op == "forest" and axis == 0 and present_shape(family.rv) == (len(family.levels),):
            raise ValueError(
                f"The classes of {family.name!r} are the rows of the forest {end.name!r}. Give the "
                "forest one function for each class, with outputs=."
            )


def _gaps(family: Family, idata: Trace | None) -> tuple[np.ndarray | None, float]:
    """The times at which nobody in the training rows was at risk, and the last time of all."""
    if family.rv not in family.model.observed_RVs or (spells := family.follow_up()) is None:
        return None, np.inf
    time, (entry, end) = present_value(family.observed, "observed"), spells
    fitted = group_of(idata, "observed_data").get(family.name, time)
    if not (entry.any() and np.array_equal(fitted, time)):  # The model may hold other rows by now.
        return None, np.inf
    order = np.argsort(entry)
    reached = np.maximum.accumulate(np.append(0.0, end[order]))
    gaps = np.column_stack([reached[:-1], entry[order]])[entry[order] > reached[:-1]]
    return (gaps, float(reached[-1])) if len(gaps) else (None, np.inf)
