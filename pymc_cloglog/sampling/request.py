"""What ``pm.sample`` was asked for, which PyMC does not tell a step.

Choosing a step needs the model, and refusing an impossible trace needs the number of draws,
before PyMC allocates it. They are read from the calling frame, and each has a safe fallback.
A step's ``competence`` is given no model, and ``setup_chain`` comes after the allocation, once for
each chain, and knows neither the chains nor what is kept.
"""

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, sample
from pytensor.graph import Variable

from pymc_cloglog._pymc.graphs import (
    dist_params,
    present_shape,
    present_value,
    refuse_minibatch,
    sources,
)
from pymc_cloglog._pymc.private import locals_of
from pymc_cloglog.data import require_memory
from pymc_cloglog.forests.ops import is_forest_values
from pymc_cloglog.sampling.blocks import ForestBlock

# The position of the parameter that has an entry for each class or component.
_BY_CLASS = {
    pm.Categorical: 0,
    pm.Dirichlet: 0,
    pm.DirichletMultinomial: 1,
    pm.Mixture: 0,
    pm.Multinomial: 1,
}


def model_of(rv: Variable) -> pm.Model | None:
    """The model being sampled, also when it was passed as ``pm.sample(model=...)``.

    None if an external NUTS was asked for, which must have every variable to itself.
    """
    if locals_of(sample).get("nuts_sampler") not in (None, "pymc"):
        return None
    models = locals_of(assign_step_methods).get("model"), pm.Model.get_context(error_if_none=False)
    return next((model for model in models if model is not None and rv in model.free_RVs), None)


def is_quiet() -> bool:
    """PyMC silences the log only after it has built the steps."""
    return bool(locals_of(sample).get("quiet"))


def threads_for_each_chain() -> int | None:
    """PyMC shares ``cores``, or ``blas_cores``, among the chains that run at once."""
    return locals_of(sample).get("num_blas_cores_per_worker")


def check_request(model: pm.Model) -> None:
    """Refuse a model that our steps would sample wrongly."""
    refuse_minibatch([*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()])
    for rv in model.basic_RVs:
        for kind, position in _BY_CLASS.items():
            if isinstance(rv.owner.op, kind):
                _refuse_rows_as_classes(model, rv, dist_params(rv)[position])


def _refuse_rows_as_classes(model: pm.Model, rv: Variable, vector: Variable) -> None:
    """One vector serves all the outcomes, and has an entry for each of them, not for each class."""
    specs = [v.owner.op.spec for v in sources([vector], model.basic_RVs) if is_forest_values(v)]
    flat = sorted(spec.name for spec in specs if spec.output is None and not spec.stages)
    if not flat or not vector.ndim or rv.ndim <= _is_vector(rv):
        return
    outcome = model.rvs_to_values[rv] if rv in model.observed_RVs else rv
    shape, (*batch, length) = present_shape(outcome), present_shape(vector)
    if np.prod(batch) == 1 and length == shape[0] and _has_other_classes(rv, outcome, shape):
        raise ValueError(
            f"The forest {flat[0]!r} has one value a row, so {rv.name!r} would take its {length:,} "
            "rows for the classes or components. Give it a value for each of K classes: "
            f"NormalBART({flat[0]!r}, X, outputs=K, ...), with any softmax over axis=-1. If the "
            "rows are the alternatives, give pm.Multinomial their counts."
        )


def _has_other_classes(rv: Variable, outcome: Variable, shape: tuple[int, ...]) -> bool:
    """Whether the classes are not as many as the outcomes, which they might be by chance."""
    if isinstance(rv.owner.op, pm.Mixture):
        _, first, *others = dist_params(rv)
        parts = 1 + len(others) if others else present_shape(first)[-1 - _is_vector(rv)]
        return parts != shape[0]
    if _is_vector(rv):
        return shape[-1] != shape[0]
    # Choices among the rows would reach the later rows too.
    return outcome is rv or max(present_value(outcome, rv.name).max(initial=0), 1) < shape[0] // 2


def _is_vector(rv: Variable) -> bool:
    return rv.owner.op.ndim_supp == 1


def require_room_for_trace(forests: list[ForestBlock]) -> None:
    request = locals_of(sample)
    if not {"draws", "chains", "model"} <= request.keys() or request.get("trace") is not None:
        return
    if not forests:
        return
    kept = request.get("var_names") or request["model"].named_vars
    stored = sum(np.prod(f.shape, dtype=float) for f in forests if f.spec.name in kept)
    tune = 1000 if request.get("tune") is None else request["tune"]
    # PyMC holds the tuning draws too, and copies the rest when it builds the result.
    n_draws = request["chains"] * (2 * request["draws"] + tune)
    tables = sum(forest.spec.table_size for forest in forests)
    what = f"A trace of {request['chains'] * request['draws']:,} draws"
    require_memory(8 * n_draws * (stored + tables), what, _cure(forests, stored > tables))


def _cure(forests: list[ForestBlock], values_take_most: bool) -> str:
    if values_take_most:
        return "Build the forests with store=False, which loses no prediction, or take fewer draws."
    cure = "Take fewer draws, with more sweeps for each: pm.sample(step=pc.BARTGibbs(sweeps=...))."
    spec = max((forest.spec for forest in forests), key=lambda spec: spec.table_size)
    if spec.header.words <= 8:
        return cure
    column = spec.schema.names[int(spec.schema.n_levels.argmax())]
    return (
        f"Splits need room for the {spec.schema.n_levels.max():,} levels of {column!r}. Merge "
        f"its rare levels, or take it out of the forest as a group effect. {cure}"
    )
