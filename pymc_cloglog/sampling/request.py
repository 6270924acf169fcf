"""What ``pm.sample`` was asked for, which PyMC does not tell a step.

Choosing a step needs the model, and refusing an impossible trace needs the number of draws,
before PyMC allocates it. They are read from the calling frame, and each has a safe fallback.
"""

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, sample
from pytensor.graph import Variable

from pymc_cloglog._compat.frames import locals_of
from pymc_cloglog._graph.graphs import refuse_minibatch
from pymc_cloglog.data import require_memory
from pymc_cloglog.sampling.blocks import ForestBlock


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


def check_request(model: pm.Model) -> None:
    """Refuse a model that our steps would sample wrongly."""
    refuse_minibatch([*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()])


def require_room_for_trace(forests: list[ForestBlock]) -> None:
    request = locals_of(sample)
    if not {"draws", "chains", "model"} <= request.keys() or request.get("trace") is not None:
        return
    kept = request.get("var_names") or request["model"].named_vars
    stored = sum(np.prod(f.shape, dtype=float) for f in forests if f.spec.name in kept)
    tune = 1000 if request.get("tune") is None else request["tune"]
    # PyMC holds the tuning draws too, and copies the rest when it builds the result.
    n_draws = request["chains"] * (2 * request["draws"] + tune)
    require_memory(
        8 * n_draws * (stored + sum(forest.spec.table_size for forest in forests)),
        f"A trace of {request['chains'] * request['draws']:,} draws",
        "Build the forests with store=False, which loses no prediction, or take fewer draws.",
    )
