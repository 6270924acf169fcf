"""From a model's likelihoods to their distributions under each draw."""

from collections.abc import Callable
from operator import methodcaller
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cloglog._graph.records import Trace
from pymc_cloglog.families.protocol import Family, Parameter, Quantity
from pymc_cloglog.prediction.evaluator import Evaluator
from pymc_cloglog.prediction.lookup import find_family, find_model
from pymc_cloglog.prediction.traces import require_same_outcome

# The dimension of each quantity's points.
_DIMENSIONS = {"density": "value", "cdf": "value", "quantiles": "quantile"}
_NAMES = {"proba": "probability"}


def outcome_evaluator(
    idata: Trace, families: list[Family], data: Any
) -> tuple[Evaluator, Callable[..., list[Any]]]:
    """The likelihoods' parameters at the rows, and what turns a batch into their distributions."""
    parameters: list[Parameter] = []
    parts = []
    for family in families:
        require_same_outcome(idata, family.model, family.rv)
        own = family.parameters()
        parts.append((family, slice(len(parameters), len(parameters) + len(own))))
        parameters += own
    expressions, by_row = zip(*parameters, strict=True)
    evaluator = Evaluator(idata, families[0].model, expressions, by_row, data)
    return evaluator, lambda *batch: [family.distribution(*batch[part]) for family, part in parts]


def predict_outcome(
    quantity: Quantity,
    points: np.ndarray | None,
    idata: Trace,
    data: Any = None,
    *,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """A ``quantity`` of one likelihood's distribution, by draw, row, and class or point."""
    family = find_family(find_model(model), var_name, quantity)
    evaluator, distributions = outcome_evaluator(idata, [family], data)
    coords: dict[str, Any] = {"category": family.levels} if quantity == "proba" else {}
    if points is not None:
        coords[_DIMENSIONS.get(quantity, "time")] = points
    method = methodcaller(quantity) if points is None else methodcaller(quantity, points)
    name = _NAMES.get(quantity, quantity)
    return evaluator.collect(lambda *batch: method(*distributions(*batch)), name, coords, mean)
