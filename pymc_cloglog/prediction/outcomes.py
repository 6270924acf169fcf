"""From a model's likelihoods to their distributions under each draw."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_cloglog._graph.records import Trace
from pymc_cloglog.families.discrete_survival import DiscreteSurvivalRV
from pymc_cloglog.families.ordinal import BinaryRV, OrdinalRV
from pymc_cloglog.families.piecewise_exponential import PiecewiseExponentialRV
from pymc_cloglog.families.predictive import Bins, Mixture, Periods, Stages
from pymc_cloglog.mixture.stick_breaking import StickBreakingRV
from pymc_cloglog.prediction.evaluator import Evaluator
from pymc_cloglog.prediction.traces import require_same_outcome

SURVIVAL = (DiscreteSurvivalRV, PiecewiseExponentialRV)
# For each family: its predictive class, and for each parameter that it takes, in order, the
# number of axes with which that parameter runs over the rows.
_FAMILIES: dict[type, tuple[type, tuple[int | None, ...]]] = {
    OrdinalRV: (Stages, (2, 2)),
    BinaryRV: (Stages, (2, 2)),
    DiscreteSurvivalRV: (Periods, (2, 2)),
    PiecewiseExponentialRV: (Bins, (2, 2, None)),
    StickBreakingRV: (Mixture, (2, 2, 1, None, None)),
}


def outcome_evaluator(
    idata: Trace, model: pm.Model, rvs: list[Variable], data: Any
) -> tuple[Evaluator, Callable[..., list[Any]]]:
    """The likelihoods' parameters at the rows, and what turns a batch into their distributions."""
    expressions: list[Variable] = []
    by_row, parts = [], []
    for rv in rvs:
        require_same_outcome(idata, model, rv)
        family, row_axes = _FAMILIES[type(rv.owner.op)]
        params = rv.owner.op.dist_params(rv.owner)[: len(row_axes)]
        parts.append((family, slice(len(expressions), len(expressions) + len(params))))
        expressions += params
        by_row += [param.ndim == axes for param, axes in zip(params, row_axes, strict=True)]
    evaluator = Evaluator(idata, model, expressions, by_row, data)
    return evaluator, lambda *batch: [family(*batch[part]) for family, part in parts]


def predict_outcome(
    idata: Trace,
    model: pm.Model,
    rv: Variable,
    data: Any,
    quantity: Callable[[Any], np.ndarray],
    name: str,
    coords: Mapping[str, Any],
    mean: bool,
) -> xr.DataArray:
    """A ``quantity`` of one likelihood's distribution, by draw, row and ``coords``."""
    evaluator, distributions = outcome_evaluator(idata, model, [rv], data)
    return evaluator.collect(lambda *batch: quantity(*distributions(*batch)), name, coords, mean)
