"""Refuse, before any time is spent, a model that would be sampled wrongly or a trace too large."""

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_cloglog._pymc.graphs import (
    dist_params,
    present_shape,
    present_value,
    refuse_minibatch,
    sources,
)
from pymc_cloglog._pymc.private import Arguments, before_call
from pymc_cloglog.data import require_memory
from pymc_cloglog.forests.ops import is_forest, is_forest_values
from pymc_cloglog.sampling.blocks import ForestBlock
from pymc_cloglog.sampling.request import requested_trace

# For each distribution, the position of the parameter with an entry for each class or component.
_CLASS_PARAMETER = {
    pm.Categorical: 0,
    pm.Dirichlet: 0,
    pm.DirichletMultinomial: 1,
    pm.Mixture: 0,
    pm.Multinomial: 1,
}


def check_model(model: pm.Model) -> None:
    """Refuse a model that has a minibatch, or that takes a forest's rows for classes."""
    refuse_minibatch([*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()])
    for rv in model.basic_RVs:
        for distribution, position in _CLASS_PARAMETER.items():
            if isinstance(rv.owner.op, distribution):
                _refuse_rows_as_classes(model, rv, dist_params(rv)[position])


def _refuse_rows_as_classes(model: pm.Model, rv: Variable, by_class: Variable) -> None:
    """Refuse a forest that was given to a distribution over classes without ``outputs=``.

    Take ``pm.Categorical("y", logit_p=f, observed=y)`` with 100 rows and 3 classes. The parameter
    ``by_class`` should have shape ``(100, 3)``. If it has shape ``(100,)``, PyMC does not complain:
    it reads it as one distribution over 100 classes, which all the rows share.
    """
    forests = [v.owner.op.spec for v in sources([by_class], model.basic_RVs) if is_forest_values(v)]
    one_a_row = sorted(spec.name for spec in forests if spec.output is None and not spec.stages)
    has_rows = rv.ndim > _outcome_ndim(rv)
    if not (one_a_row and by_class.ndim and has_rows):
        return
    outcome = model.rvs_to_values[rv] if rv in model.observed_RVs else rv
    shape = present_shape(outcome)
    *batch, length = present_shape(by_class)
    if np.prod(batch) == 1 and length == shape[0] and _has_other_classes(rv, outcome, shape):
        name = one_a_row[0]
        raise ValueError(
            f"The forest {name!r} has one value a row, so {rv.name!r} would take its {length:,} "
            "rows for the classes or components. Give it a value for each of K classes: "
            f"NormalBART({name!r}, X, outputs=K, ...), with any softmax over axis=-1. If the "
            "rows are the alternatives, give pm.Multinomial their counts."
        )


def _has_other_classes(rv: Variable, outcome: Variable, shape: tuple[int, ...]) -> bool:
    """Return whether the number of classes seems to differ from the number of outcomes.

    The two may be equal by chance, in a model whose classes really are the forest's rows. ``shape``
    is that of ``outcome``, which is the observed data, or ``rv`` itself if it is not observed.
    """
    n_outcomes = shape[0]
    if isinstance(rv.owner.op, pm.Mixture):
        _, *components = dist_params(rv)
        if len(components) > 1:
            return len(components) != n_outcomes
        return present_shape(components[0])[-1 - _outcome_ndim(rv)] != n_outcomes
    if _outcome_ndim(rv):
        return shape[-1] != n_outcomes
    if outcome is rv:
        return True
    # If the labels were choices among the rows, some would point to the later half of the rows.
    highest_label = present_value(outcome, rv.name).max(initial=0)
    return max(highest_label, 1) < n_outcomes // 2


def _outcome_ndim(rv: Variable) -> int:
    """Return 1 if each outcome is a vector, such as a multinomial's counts, and otherwise 0."""
    return int(rv.owner.op.ndim_supp == 1)


def require_memory_for_trace(forests: list[ForestBlock]) -> None:
    """Raise a ``MemoryError`` if the forests' part of the requested trace cannot fit."""
    trace = requested_trace()
    if trace is None or not forests:
        return
    # These count the numbers in one draw, at 8 bytes each. The tables of trees always count.
    values = sum(np.prod(f.shape, dtype=float) for f in forests if f.spec.name in trace.kept)
    tables = sum(forest.spec.table_size for forest in forests)
    # PyMC holds the tuning draws too, and copies the kept draws when it builds the result.
    draws_held = trace.chains * (2 * trace.draws + trace.tune)
    what = f"A trace of {trace.chains * trace.draws:,} draws"
    require_memory(8 * draws_held * (values + tables), what, _cure(forests, values > tables))


def _cure(forests: list[ForestBlock], values_take_most: bool) -> str:
    """Return the advice that would shrink the trace the most."""
    if values_take_most:
        return "Build the forests with store=False, which loses no prediction, or take fewer draws."
    cure = "Take fewer draws, with more sweeps for each: pm.sample(step=pc.BARTGibbs(sweeps=...))."
    spec = max((forest.spec for forest in forests), key=lambda spec: spec.table_size)
    if spec.header.words <= 8:  # With up to 256 categories, a split's subset takes little space.
        return cure
    column = spec.schema.names[int(spec.schema.n_levels.argmax())]
    return (
        f"The trees are large because a split must list the {spec.schema.n_levels.max():,} levels "
        f"of {column!r}. Merge its rare levels, or take it out of the forest as a group effect. "
        f"{cure}"
    )


def _refuse_smc(call: Arguments) -> None:
    if any(map(is_forest, call["model"].basic_RVs)):
        raise ValueError(
            "pm.sample_smc cannot fit a forest, since its kernels cannot move trees. Use "
            "pm.sample()."
        )


before_call("sample_smc", _refuse_smc)
