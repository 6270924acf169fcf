"""From a fit's likelihoods to their distributions under each draw."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import xarray as xr

from pymc_cloglog.data import read_continuous, read_times, require_same_index
from pymc_cloglog.families.averaged import Averaged, invert_mixed
from pymc_cloglog.families.predictive import Predictive
from pymc_cloglog.fit.contents import Expression, Fitted, FittedOutcome
from pymc_cloglog.prediction.evaluation import Batch, Evaluation
from pymc_cloglog.prediction.groups import NewGroups

# The dimension of each quantity's points.
_DIMENSIONS = {"density": "value", "cdf": "value", "quantiles": "quantile"}
_NAMES = {"proba": "probability"}
# Parameters of up to so many numbers are kept between passes over the draws.
_KEPT = 2**24
_PROBES = np.array([0.05, 0.25, 0.6, 0.9])

Reader = Callable[[Any, str], np.ndarray]


class NoMean(ValueError):
    """The outcome's tails are too heavy."""


class Outcomes:
    """Likelihoods at some rows.

    Attributes
    ----------
    evaluation : Evaluation
        Of the parameters of them all, and then of ``beside``.
    """

    def __init__(
        self,
        fitted: Fitted,
        likelihoods: Sequence[FittedOutcome],
        data: Any,
        new_groups: NewGroups = None,
        beside: Sequence[Expression] = (),
    ) -> None:
        own = [likelihood.parameters for likelihood in likelihoods]
        self._parts = list(
            zip(likelihoods, pairwise(accumulate(map(len, own), initial=0)), strict=True)
        )
        expressions = [*(x for parameters in own for x in parameters), *beside]
        self.evaluation = Evaluation(fitted, expressions, data, new_groups)

    def distributions(self, batch: Batch) -> list[Predictive]:
        """If new groups are averaged over, each node counts as a draw. See `over_quadrature`."""
        values = _by_case(batch)
        return [y.distribution(*values[a:b]) for y, (a, b) in self._parts if y.distribution]

    def by_row(self, values: Any, argument: str, reader: Reader = read_continuous) -> np.ndarray:
        """Read an argument that is one value, or one for each row. The result has one axis."""
        found, evaluation = read_points(values, argument, reader), self.evaluation
        if np.ndim(values) == 0:
            return found
        if not evaluation.has_rows and evaluation.n_rows == 1:
            evaluation.n_rows = len(found)
        if len(found) != evaluation.n_rows:
            raise ValueError(
                f"{argument} has {len(found):,} values, but there are {evaluation.n_rows:,} rows. "
                "Give one value for each row, or a single number for all."
            )
        require_same_index(evaluation.rows.index, argument, values)
        return found


def over_quadrature(cases: Predictive, batch: Batch) -> Averaged | None:
    """None if there is nothing to average over."""
    return None if batch.log_weights is None else Averaged(cases, batch.log_weights[..., None])


def _by_case(batch: Batch) -> list[np.ndarray]:
    if batch.log_weights is None:
        return batch.values
    return [x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for x in batch.values]


class Outcome(Outcomes):
    """One likelihood at some rows. With ``censored``, as it is recorded within its bounds.

    Attributes
    ----------
    likelihood : FittedOutcome
    start : ndarray or None
        What the outcome is known to exceed: one value, or one for each row.
    """

    def __init__(
        self,
        fitted: Fitted,
        likelihood: FittedOutcome,
        data: Any,
        given: Any = None,
        new_groups: NewGroups = None,
        censored: bool = False,
    ) -> None:
        if censored:
            require_bounds(likelihood)
        super().__init__(fitted, [likelihood], data, new_groups, likelihood.bounds * censored)
        self.likelihood = likelihood
        self._outputs = dict(likelihood.outputs)
        self._censored = censored
        self.condition_on(given, "given")
        self._kept: list[Batch] = []

    def condition_on(self, start: Any, argument: str) -> None:
        reader = (
            read_times
            if self.likelihood.has_events and self.likelihood.is_time
            else read_continuous
        )
        self.start = None if start is None else self.by_row(start, argument, reader)

    def distribution(self, batch: Batch) -> Predictive:
        [cases] = self.distributions(batch)
        if self._censored:
            cases = cases.censored(*_by_case(batch)[-2:])
        whole = over_quadrature(cases, batch) or cases
        return whole if self.start is None else whole.given(self.column(batch.take(self.start)))

    def column(self, values: np.ndarray) -> np.ndarray:
        """One value for each row, as a distribution takes its points."""
        return values.reshape(-1, 1, *(1,) * len(self._outputs))

    def predict(
        self,
        quantity: str,
        points: np.ndarray | None,
        mean: bool,
        per_row: bool = False,
        rows: np.ndarray | None = None,
    ) -> xr.DataArray:
        """By draw and row, and then by class or, unless there is one for each row, by point."""

        def compute(batch: Batch) -> np.ndarray:
            method = getattr(self.distribution(batch), quantity)
            if points is None:
                return self._checked(method()) if quantity == "mean" else method()
            return method(self.column(batch.take(points)))[..., 0] if per_row else method(points)

        coords = self.coords(quantity, None if per_row else points)
        if quantity == "quantiles":
            self.refine_cdf()
        else:
            self.evaluation.refine(compute, math.prod(map(len, coords.values())))
        result = self.evaluation.collect(
            compute, _NAMES.get(quantity, quantity), coords, mean, rows=rows
        )
        return with_points(result, quantity, points) if per_row else result

    def _checked(self, means: np.ndarray) -> np.ndarray:
        if np.isnan(means).any():
            raise NoMean(
                f"{self.likelihood.name!r} has no mean under some of the draws, since its tails "
                "are too heavy. Use its median, from predict_quantiles."
            )
        return means

    def refine_cdf(self) -> None:
        """Take enough nodes for the distribution function, if new groups are averaged over."""
        probes: dict[int, np.ndarray] = {}

        def cdf(batch: Batch) -> np.ndarray:
            distribution, draw = self.distribution(batch), int(np.ravel(batch.draws)[0])  # type: ignore[arg-type]
            if draw not in probes:
                probes[draw] = np.nan_to_num(distribution.quantiles(_PROBES), posinf=0.0)
            return distribution.cdf(probes[draw])

        self.evaluation.refine(cdf, len(_PROBES))

    def coords(self, quantity: str, points: np.ndarray | None) -> dict[str, Any]:
        """The dimensions of a prediction that follow the rows."""
        if quantity == "proba":
            return {**self._outputs, "category": list(self.likelihood.levels)}
        return self._outputs | ({} if points is None else {dimension_of(quantity): points})

    def batches(self, width: int, first_only: bool = False) -> Iterator[Batch]:
        """A pass over the draws and the rows, of each of which ``width`` points will be asked.

        The forests are evaluated only once, if their values fit in memory.
        """
        evaluation, width = self.evaluation, width * math.prod(map(len, self._outputs.values()))
        if first_only:
            return evaluation.batches(width, first_only=True)
        if (
            evaluation.is_averaged
            or evaluation.n_draws * evaluation.n_rows * evaluation.width > _KEPT
        ):
            return evaluation.batches(width)
        if not self._kept:
            self._kept = list(evaluation.batches())
        return (part for batch in self._kept for part in batch.split(width))


def require_bounds(likelihood: FittedOutcome) -> None:
    if not likelihood.bounds:
        raise ValueError(
            f"censored=True is for an outcome under pm.Censored, which {likelihood.name!r} is not."
        )
    if not has_known_bounds(likelihood):
        raise ValueError(
            f"The bounds of {likelihood.name!r} were those of its training rows, which a loaded "
            "fit does not hold. Keep them in a pm.Data, and give them anew."
        )


def has_known_bounds(likelihood: FittedOutcome) -> bool:
    return not any(
        x.op == "constant" and np.isnan(x.args["value"]).any() for x, _ in likelihood.bounds
    )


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


# The posterior predictive distribution: the mean over draws of each draw's distribution.
#
# Each ``method`` takes a distribution, and the same rows of each of the ``columns``.

Method = Callable[..., np.ndarray]


def pooled(outcome: Outcome, method: Method, width: int = 1) -> np.ndarray:
    """The mean over the draws of something that takes ``width`` numbers for each row."""
    outcome.evaluation.refine(partial(_call, outcome, method, ()), width)
    return _total(outcome, np.add, method, (), width) / outcome.evaluation.n_draws


def log_pooled(outcome: Outcome, method: Method, *columns: np.ndarray) -> np.ndarray:
    """As `pooled`, of one logarithm for each row."""
    outcome.evaluation.refine(partial(_call, outcome, method, columns), logs=True)
    return _total(outcome, np.logaddexp, method, columns, 1) - np.log(outcome.evaluation.n_draws)


def pooled_cdf(outcome: Outcome, values: np.ndarray) -> np.ndarray:
    """``values`` are by row. Call `Outcome.refine_cdf` first."""
    total = _total(outcome, np.add, lambda d, x: d.cdf(x), (values,), values.shape[-1])
    return total / outcome.evaluation.n_draws


def pooled_quantiles(outcome: Outcome, q: np.ndarray) -> np.ndarray:
    """By row and level. Each step of the search is a pass over the draws."""
    outcome.refine_cdf()
    first, guesses = first_distribution(outcome), []
    with np.errstate(all="ignore"):
        for batch in outcome.batches(q.shape[-1], first_only=True):
            found = outcome.distribution(batch).quantiles(batch.take(q) if q.ndim > 1 else q)
            guesses.append((batch.rows, np.median(found, axis=0)))
        guess = np.empty((outcome.evaluation.n_rows, *found.shape[2:]))
        for rows, own in guesses:
            guess[rows] = own
        return invert_mixed(partial(pooled_cdf, outcome), q, guess, first)


def first_distribution(outcome: Outcome) -> Predictive:
    """To ask whether it is discrete, and where it ends."""
    for batch in outcome.batches(1, first_only=True):
        return outcome.distribution(batch)
    raise ValueError("data has no rows.")


def _call(
    outcome: Outcome, method: Method, columns: tuple[np.ndarray, ...], batch: Batch
) -> np.ndarray:
    return method(outcome.distribution(batch), *map(batch.take, columns))


def _total(
    outcome: Outcome, add: np.ufunc, method: Method, columns: tuple[np.ndarray, ...], width: int
) -> np.ndarray:
    total = None
    with np.errstate(all="ignore"):
        for batch in outcome.batches(width):
            part = add.reduce(_call(outcome, method, columns, batch), axis=0)
            if total is None:
                total = np.full((outcome.evaluation.n_rows, *part.shape[1:]), add.identity, float)
            total[batch.rows] = add(total[batch.rows], part)
    if total is None:
        raise ValueError("data has no rows.")
    return total
