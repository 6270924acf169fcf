"""Find a model's outcomes, and read each into a `FittedOutcome`."""

from collections.abc import Callable
from typing import Any, get_args

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph import Variable, ancestors
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.subtensor import AdvancedIncSubtensor, AdvancedSubtensor

from pymc_cloglog._pymc.graphs import present_shape, present_value
from pymc_cloglog._pymc.records import Trace, group_of
from pymc_cloglog.expressions.axes import follow
from pymc_cloglog.expressions.node import Node
from pymc_cloglog.families.protocol import Family, Quantity, family_of
from pymc_cloglog.fit.contents import Expression, FittedOutcome

# The default horizon of a restricted mean is the mean of these quantiles of the follow-up times.
_LATE = np.linspace(0.85, 0.95, 11)

LabelsAlong = Callable[[Node, int], tuple[str, tuple[Any, ...]]]


def outcomes_of(model: pm.Model) -> dict[Variable, Family]:
    """Return the family of each observed variable.

    In a model without data, the outcomes are the random variables on which no other depends.
    """
    whole = dict(filter(None, (_before_imputation(model, v) for v in model.deterministics)))
    outcomes = model.observed_RVs or _last_variables(model)
    return {rv: whole.get(rv) or family_of(model, rv) for rv in outcomes}


def _last_variables(model: pm.Model) -> list[Variable]:
    inputs = [v for rv in model.basic_RVs for v in rv.owner.inputs]
    parents = set(ancestors([*inputs, *model.potentials]))
    return [rv for rv in model.basic_RVs if rv not in parents]


def _before_imputation(model: pm.Model, joined: Variable) -> tuple[Variable, Family] | None:
    """Rebuild an outcome that has missing values as the one variable that the user wrote.

    PyMC splits such an outcome into an observed and an unobserved variable. A deterministic with
    the outcome's name joins them, by setting both parts into an empty array. If ``joined`` is such
    a deterministic, this returns the observed part and the family of the whole. Otherwise it
    returns None.
    """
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
    """Return a parameter as it was before PyMC picked out the entries of the observed rows."""
    is_picked = param.owner and isinstance(param.owner.op, AdvancedSubtensor)
    return param.owner.inputs[0] if is_picked else param


def refused(family: Family, reason: str) -> FittedOutcome:
    """Return an outcome that cannot be predicted, with the reason.

    It still lists its quantities, so that a user who asks for one is told the reason.
    """
    try:
        quantities = tuple(sorted(family.quantities))
    except ValueError:
        quantities = get_args(Quantity)
    return FittedOutcome(family.name, quantities, reason, primary=family.primary)


def read_likelihood(
    family: Family, idata: Trace | None, read: Callable[[Variable], Node], labels: LabelsAlong
) -> FittedOutcome:
    """Turn a family into plain data.

    ``read`` turns a PyTensor variable into a node. ``labels(node, axis)`` returns the dimension
    that the model gives to that axis, and its labels.
    """
    if not family.quantities:
        return FittedOutcome(family.name, ())
    levels, class_labels = tuple(family.levels), ()
    if family.classes is not None:
        classes = read(family.classes)
        _require_own_axis(family, classes)
        _, class_labels = labels(classes, classes.ndim - 1)
    likelihood = FittedOutcome(
        name=family.name,
        quantities=tuple(sorted(family.quantities)),
        parameters=tuple(Expression(read(x), by_row) for x, by_row in family.parameters()),
        distribution=family.distribution,
        levels=class_labels if len(class_labels) == len(levels) else levels,
        takes_codes=family.classes is not None and not family.record.get("scored_by_label"),
        outputs=tuple(family.outputs.items()),
        primary=family.primary,
        discrete=family.discrete,
        is_time=family.is_time,
        has_events=family.has_events,
        bounds=tuple(Expression(read(x), by_row) for x, by_row in family.bounds),
        thin_tail=family.thin_tail,
    )
    is_followed = likelihood.is_survival and family.rv in family.model.observed_RVs
    return _with_follow_up(likelihood, family, idata) if is_followed else likelihood


def training_outcomes(family: Family, idata: Trace | None) -> np.ndarray:
    """Return the trace's outcomes as one vector, or else the model's. It is empty if unobserved."""
    if family.name in (stored := group_of(idata, "observed_data")):
        values = stored[family.name].isel(chain=0, draw=0, missing_dims="ignore").values
    else:
        is_observed = family.rv not in family.model.free_RVs
        values = present_value(family.observed, "observed") if is_observed else np.empty(0)
    return np.asarray(values, float).ravel()


def _require_own_axis(family: Family, classes: Node) -> None:
    """Raise if the axis of the classes is a forest's rows, as when ``outputs=`` was forgotten."""
    for end, axis in follow([(classes, classes.ndim - 1)]).ends.items():
        if end.op == "forest" and axis == 0 and present_shape(family.rv) == (len(family.levels),):
            raise ValueError(
                f"The classes of {family.name!r} are the rows of the forest {end.name!r}. Give the "
                "forest one function for each class, with outputs=."
            )


def _with_follow_up(
    likelihood: FittedOutcome, family: Family, idata: Trace | None
) -> FittedOutcome:
    """Add how long the training rows were followed, and when nobody was at risk."""
    times, gaps = training_outcomes(family, idata), np.empty((0, 2))
    if (spells := family.follow_up()) is not None:
        entry, end = spells
        present = present_value(family.observed, "observed")
        likelihood = likelihood._replace(spells=np.size(present) if entry.any() else 0)
        if np.array_equal(times, np.ravel(present)):  # The model still holds the training rows.
            times = end
            # In order of entry, a gap opens where a row enters after all earlier rows have ended.
            order = np.argsort(entry)
            reached = np.maximum.accumulate(np.append(0.0, end[order]))
            gaps = np.column_stack([reached[:-1], entry[order]])[entry[order] > reached[:-1]]
    if not (times > 0).any():
        return likelihood
    # This is a mean of many times, so that it is no single row's outcome.
    late = np.quantile(times[times > 0], _LATE).mean()
    late = max(np.floor(late + 1e-9), 1.0) if likelihood.discrete else float(f"{late:.12g}")
    return likelihood._replace(gaps=gaps if len(gaps) else None, last_time=float(late))
