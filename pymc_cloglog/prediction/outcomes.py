"""From a model's likelihoods to their distributions under each draw."""

import math
from collections.abc import Callable, Iterator
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cloglog._graph.records import Trace
from pymc_cloglog.data import read_continuous, read_times, require_same_index
from pymc_cloglog.families.averaged import Averaged
from pymc_cloglog.families.predictive import Predictive
from pymc_cloglog.families.protocol import Family, Quantity
from pymc_cloglog.prediction.as_fitted import follow_trace
from pymc_cloglog.prediction.evaluator import Evaluator
from pymc_cloglog.prediction.groups import NewGroups
from pymc_cloglog.prediction.lookup import find_family, find_model

# The dimension of each quantity's points.
_DIMENSIONS = {"density": "value", "cdf": "value", "quantiles": "quantile"}
_NAMES = {"proba": "probability"}
# Parameters of up to so many numbers are kept between passes over the draws.
_KEPT = 2**24

Reader = Callable[[Any, str], np.ndarray]


class Outcomes:
    """Likelihoods at some rows.

    Attributes
    ----------
    families : list of Family
    evaluator : Evaluator
        Of the parameters of them all.
    """

    def __init__(
        self, idata: Trace, families: list[Family], data: Any, new_groups: NewGroups = None
    ) -> None:
        fitted = follow_trace(idata, families)
        own = [family.parameters() for family in families]
        self.families, self._parts = families, list(pairwise(accumulate(map(len, own), initial=0)))
        expressions, by_row = zip(*(param for params in own for param in params), strict=True)
        model = families[0].model
        self.evaluator = Evaluator(idata, model, expressions, by_row, data, new_groups, fitted)

    def distributions(self, *batch: np.ndarray) -> list[Predictive]:
        """If new groups are averaged over, these hold each case as a draw: see `over_cases`."""
        if self.evaluator.case_weights is not None:
            batch = tuple(np.concatenate(values) for values in batch)
        pairs = zip(self.families, self._parts, strict=True)
        return [family.distribution(*batch[start:stop]) for family, (start, stop) in pairs]

    def over_cases(self, cases: Predictive) -> Averaged | None:
        """None if there is nothing to average over."""
        weights = self.evaluator.case_weights
        return None if weights is None else Averaged(cases, np.log(weights)[None, :, None])

    def by_row(self, values: Any, argument: str, reader: Reader = read_continuous) -> np.ndarray:
        """Read an argument that is one value, or one for each row. The result has one axis."""
        found, evaluator = read_points(values, argument, reader), self.evaluator
        if np.ndim(values) == 0:
            return found
        if not evaluator.has_rows and evaluator.n_rows == 1:
            evaluator.n_rows = len(found)
        if len(found) != evaluator.n_rows:
            raise ValueError(
                f"{argument} has {len(found):,} values, but there are {evaluator.n_rows:,} rows. "
                "Give one value for each row, or a single number for all."
            )
        require_same_index(evaluator.new_data.index, argument, values)
        return found


class Outcome(Outcomes):
    """One likelihood at some rows.

    Attributes
    ----------
    family : Family
    from_zero : bool
        Whether the outcome is a time that cannot be negative.
    start : ndarray or None
        What the outcome is known to exceed: one value, or one for each row.
    """

    def __init__(
        self,
        idata: Trace,
        family: Family,
        data: Any,
        given: Any = None,
        new_groups: NewGroups = None,
    ) -> None:
        super().__init__(idata, [family], data, new_groups)
        self.family, self._outputs = family, family.outputs
        self.from_zero = family.has_own_distribution and family.is_censored
        self.condition_on(given, "given")
        self._kept: list[list[np.ndarray]] | None = None

    def condition_on(self, start: Any, argument: str) -> None:
        reader = read_times if self.from_zero else read_continuous
        self.start = None if start is None else self.by_row(start, argument, reader)

    def distribution(self, *batch: np.ndarray) -> Predictive:
        [cases] = self.distributions(*batch)
        whole = self.over_cases(cases) or cases
        return whole if self.start is None else whole.given(self.column(self.start))

    def column(self, values: np.ndarray) -> np.ndarray:
        """One value for each row, as a distribution takes its points."""
        return values.reshape(-1, 1, *(1,) * len(self._outputs))

    def predict(
        self, quantity: Quantity, points: np.ndarray | None, mean: bool, per_row: bool = False
    ) -> xr.DataArray:
        """By draw and row, and then by class or, unless there is one for each row, by point."""

        def compute(*batch: np.ndarray) -> np.ndarray:
            method = getattr(self.distribution(*batch), quantity)
            if points is None:
                return method()
            return method(self.column(points))[..., 0] if per_row else method(points)

        coords, name = self.coords(quantity, None if per_row else points), self.name(quantity)
        result = self.evaluator.collect(compute, name, coords, mean)
        return with_points(result, quantity, points) if per_row else result

    def coords(self, quantity: Quantity, points: np.ndarray | None) -> dict[str, Any]:
        """The dimensions of a prediction that follow the rows."""
        if quantity == "proba":
            return {**self._outputs, "category": self.family.levels}
        return self._outputs | ({} if points is None else {dimension_of(quantity): points})

    @staticmethod
    def name(quantity: Quantity) -> str:
        return _NAMES.get(quantity, quantity)

    def batches(self, width: int) -> Iterator[Predictive]:
        """A pass over the draws: the distribution under each batch of them.

        ``width`` is the number of points that will be asked of each row. The forests are
        evaluated only once, if their values fit in memory.
        """
        if self._kept is None and self.evaluator.size <= _KEPT:
            self._kept = [[np.concatenate(v) for v in zip(*self.evaluator.batches(), strict=True)]]
        width *= math.prod(map(len, self._outputs.values()))
        step = self.evaluator.batch_size(width)
        for block in self._kept or self.evaluator.batches(width):
            for start in range(0, len(block[0]), step):
                yield self.distribution(*(values[start : start + step] for values in block))


def dimension_of(quantity: str) -> str:
    return _DIMENSIONS.get(quantity, "time")


def with_points(result: xr.DataArray, quantity: str, points: Any) -> xr.DataArray:
    """Label each row with its own point."""
    points = np.broadcast_to(points, result.sizes["row"])
    return result.assign_coords({dimension_of(quantity): ("row", points)})


def read_points(points: Any, argument: str, reader: Reader = read_continuous) -> np.ndarray:
    """One point or several."""
    values = reader([np.asarray(points)[()]] if np.ndim(points) == 0 else points, argument)
    if not len(values):
        raise ValueError(f"{argument} is empty.")
    return values


def predict_outcome(
    quantity: Quantity,
    points: np.ndarray | None,
    idata: Trace,
    data: Any = None,
    *,
    new_groups: NewGroups = None,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """A ``quantity`` of one likelihood's distribution, by draw, row, and class or point."""
    family = find_family(find_model(model), var_name, quantity)
    return Outcome(idata, family, data, None, new_groups).predict(quantity, points, mean)
