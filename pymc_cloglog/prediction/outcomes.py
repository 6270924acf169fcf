"""Make the distributions of a fit's outcomes at some rows, and compute predictions from them.

`Outcome.predict` gives a quantity under each draw. The functions with "pooled" in their names give
it for the posterior predictive distribution, which is the mean of the draws' distributions.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import xarray as xr

from pymc_cloglog.data import read_continuous, read_times, require_same_index
from pymc_cloglog.data.progress import track
from pymc_cloglog.families.averaged import Averaged
from pymc_cloglog.families.predictive import Predictive
from pymc_cloglog.families.roots import first_guess
from pymc_cloglog.fit.contents import Expression, Fitted, FittedOutcome
from pymc_cloglog.prediction.evaluation import Batch, Evaluation
from pymc_cloglog.prediction.groups import NewGroups

# The name of the dimension of each quantity's points. For all other quantities it is "time".
_DIMENSIONS = {"density": "value", "cdf": "value", "quantiles": "quantile"}
_NAMES = {"proba": "probability"}  # the name of the result, where it is not that of the quantity
# The search for a predictive quantile starts from the quantiles of at most this many draws.
_GUESSING_DRAWS = 5
# If it still needs more than this share of the rows, picking them out costs more than it saves.
_MOST_PICKED = 0.75
# The quadrature of a distribution function is tested at the quantiles of these probabilities.
_PROBES = np.array([0.05, 0.25, 0.6, 0.9])

# A function that checks and converts an argument. It takes the value and the argument's name.
Reader = Callable[[Any, str], np.ndarray]
# A function of a distribution, and of the batch's rows of any further arrays. It returns an array
# of shape (draws, rows, ...).
Method = Callable[..., np.ndarray]


class NoMean(ValueError):
    """Raised if the outcome's tails are so heavy that it has no mean."""


class Outcomes:
    """Several likelihoods of a fit at the same rows, such as the causes of competing risks.

    Attributes
    ----------
    evaluation : Evaluation
        It computes the parameters of each likelihood in turn, and then the expressions ``beside``.
    """

    def __init__(
        self,
        fitted: Fitted,
        likelihoods: Sequence[FittedOutcome],
        data: Any,
        new_groups: NewGroups = None,
        beside: Sequence[Expression] = (),
    ) -> None:
        by_likelihood = [likelihood.parameters for likelihood in likelihoods]
        # Each likelihood's parameters are one run of the expressions, with a start and a stop.
        runs = pairwise(accumulate(map(len, by_likelihood), initial=0))
        self._parts = list(zip(likelihoods, runs, strict=True))
        expressions = [*(x for parameters in by_likelihood for x in parameters), *beside]
        self.evaluation = Evaluation(fitted, expressions, data, new_groups)

    def distributions(self, batch: Batch) -> list[Predictive]:
        """Return each likelihood's distribution under a batch of draws.

        If the batch has quadrature nodes, each pair of a draw and a node counts as one draw of the
        distribution. `over_quadrature` then averages over the nodes.
        """
        values = _nodes_as_draws(batch)
        return [y.distribution(*values[a:b]) for y, (a, b) in self._parts if y.distribution]

    def by_row(self, values: Any, argument: str, reader: Reader = read_continuous) -> np.ndarray:
        """Read an argument that is one value, or one for each row, as shape (1,) or (rows,).

        If nothing in the model differs by row, the argument's length sets the number of rows.
        """
        points, evaluation = read_points(values, argument, reader), self.evaluation
        if np.ndim(values) == 0:
            return points
        if not evaluation.has_rows and evaluation.n_rows == 1:
            evaluation.n_rows = len(points)
        if len(points) != evaluation.n_rows:
            raise ValueError(
                f"{argument} has {len(points):,} values, but there are {evaluation.n_rows:,} rows. "
                "Give one value for each row, or a single number for all."
            )
        require_same_index(evaluation.rows.index, argument, values)
        return points


def over_quadrature(at_nodes: Predictive, batch: Batch) -> Averaged | None:
    """Return the average of a distribution over the batch's quadrature nodes, if it has any."""
    return None if batch.log_weights is None else Averaged(at_nodes, batch.log_weights[..., None])


def _nodes_as_draws(batch: Batch) -> list[np.ndarray]:
    """Return the batch's values, with any axes (draws, quadrature nodes) merged into one."""
    if batch.log_weights is None:
        return batch.values
    return [x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for x in batch.values]


class Outcome(Outcomes):
    """One likelihood of a fit at some rows.

    With ``censored``, the outcome is taken as it is recorded, within the bounds of ``pm.Censored``.
    With ``given``, it is conditioned on exceeding that value.

    Attributes
    ----------
    likelihood : FittedOutcome
    start : ndarray or None
        The value that the outcome is known to exceed, of shape (1,) or (rows,).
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
        bounds = likelihood.bounds if censored else ()
        super().__init__(fitted, [likelihood], data, new_groups, bounds)
        self.likelihood = likelihood
        self._outputs = dict(likelihood.outputs)
        self._censored = censored
        self.condition_on(given, "given")

    def condition_on(self, start: Any, argument: str) -> None:
        """Set `start` from the user's value. ``argument`` is its name in error messages."""
        is_event_time = self.likelihood.has_events and self.likelihood.is_time
        reader = read_times if is_event_time else read_continuous
        self.start = None if start is None else self.by_row(start, argument, reader)

    def distribution(self, batch: Batch) -> Predictive:
        """Return the distribution under a batch of draws.

        It is censored, averaged over new groups and conditioned on `start`, in that order, as far
        as each applies.
        """
        [at_nodes] = self.distributions(batch)
        if self._censored:
            at_nodes = at_nodes.censored(*_nodes_as_draws(batch)[-2:])
        averaged = over_quadrature(at_nodes, batch) or at_nodes
        return (
            averaged if self.start is None else averaged.given(self.column(batch.take(self.start)))
        )

    def column(self, values: np.ndarray) -> np.ndarray:
        """Reshape one value for each row to (rows, 1), the shape in which a distribution takes it.

        An outcome with several outputs gets a further axis of length 1 for each of their
        dimensions.
        """
        return values.reshape(-1, 1, *(1,) * len(self._outputs))

    def predict(
        self,
        quantity: str,
        points: np.ndarray | None,
        mean: bool,
        per_row: bool = False,
        rows: np.ndarray | None = None,
    ) -> xr.DataArray:
        """Return a quantity under each draw, as a labelled array.

        Parameters
        ----------
        quantity : str
            The distribution's method, such as "survival" or "proba".
        points : ndarray or None
            The times, values or probabilities to pass to it, as a vector. None if it takes none.
        mean : bool
            Whether to average over the draws.
        per_row : bool
            Whether ``points`` has one entry for each row. The result then has no dimension for it.
        rows : ndarray, optional
            The positions of the rows that are wanted, in increasing order.

        Returns
        -------
        xarray.DataArray
            Over chain and draw unless ``mean``, then row, any outputs, and the classes or points.
        """

        def compute(batch: Batch) -> np.ndarray:
            method = getattr(self.distribution(batch), quantity)
            if points is None:
                return self._checked_means(method()) if quantity == "mean" else method()
            return method(self.column(batch.take(points)))[..., 0] if per_row else method(points)

        coords = self.coords(quantity, None if per_row else points)
        if quantity == "quantiles":
            self.refine_cdf()
        else:
            self.evaluation.choose_quadrature(compute, math.prod(map(len, coords.values())))
        result = self.evaluation.collect(
            compute, _NAMES.get(quantity, quantity), coords, mean, rows=rows
        )
        return with_points(result, quantity, points) if per_row else result

    def _checked_means(self, means: np.ndarray) -> np.ndarray:
        if np.isnan(means).any():
            raise NoMean(
                f"{self.likelihood.name!r} has no mean under some of the draws, since its tails "
                "are too heavy. Use its median, from predict_quantiles."
            )
        return means

    def refine_cdf(self) -> None:
        """Choose enough quadrature nodes for the distribution function, as quantiles need.

        Each pilot draw's quantiles are found once, with the first rule. The finer rules are then
        compared by their distribution function at those points, which needs no further search.
        """
        probes: dict[int, np.ndarray] = {}

        def cdf(batch: Batch) -> np.ndarray:
            distribution, draw = self.distribution(batch), int(np.ravel(batch.draws)[0])  # type: ignore[arg-type]
            if draw not in probes:
                probes[draw] = np.nan_to_num(distribution.quantiles(_PROBES), posinf=0.0)
            return distribution.cdf(probes[draw])

        self.evaluation.choose_quadrature(cdf, len(_PROBES))

    def coords(self, quantity: str, points: np.ndarray | None) -> dict[str, Any]:
        """Return the labels of each dimension of a prediction that follows the rows."""
        if quantity == "proba":
            return {**self._outputs, "category": list(self.likelihood.levels)}
        return self._outputs | ({} if points is None else {dimension_of(quantity): points})

    def batches(self, width: int) -> Iterator[Batch]:
        """Yield one pass over the rows and draws, in batches sized for ``width`` points a row."""
        return self.evaluation.batches(width * math.prod(map(len, self._outputs.values())))


def require_bounds(likelihood: FittedOutcome) -> None:
    """Raise unless the outcome is under ``pm.Censored``, with bounds that the fit holds."""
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
    """Return False if `fit.export` left out the training rows' bounds, and saved NaN for them."""
    return not any(
        x.op == "constant" and np.isnan(x.args["value"]).any() for x, _ in likelihood.bounds
    )


def dimension_of(quantity: str) -> str:
    return _DIMENSIONS.get(quantity, "time")


def with_points(result: xr.DataArray, quantity: str, points: Any) -> xr.DataArray:
    """Add a coordinate that gives each row's point, to a result made with ``per_row=True``."""
    points = np.broadcast_to(points, result.sizes["row"])
    return result.assign_coords({dimension_of(quantity): ("row", points)})


def read_points(points: Any, argument: str, reader: Reader = read_continuous) -> np.ndarray:
    """Read an argument that is one point or several, and return a vector that is not empty."""
    values = reader([np.asarray(points)[()]] if np.ndim(points) == 0 else points, argument)
    if not len(values):
        raise ValueError(f"{argument} is empty.")
    return values


# The posterior predictive distribution


def pooled(outcome: Outcome, method: Method, width: int = 1) -> np.ndarray:
    """Return the mean of ``method`` over the draws. It makes ``width`` numbers for each row."""
    outcome.evaluation.choose_quadrature(partial(_call, outcome, method, ()), width)
    return _sum_over_draws(outcome, np.add, method, (), width) / outcome.evaluation.n_draws


def log_pooled(outcome: Outcome, method: Method, *columns: np.ndarray) -> np.ndarray:
    """Return the log of the mean of ``exp(method(...))`` over the draws, for each row.

    Each of ``columns`` has an entry for each row, and is passed on to ``method``.
    """
    outcome.evaluation.choose_quadrature(partial(_call, outcome, method, columns), logs=True)
    return _sum_over_draws(outcome, np.logaddexp, method, columns, 1) - np.log(
        outcome.evaluation.n_draws
    )


def pooled_cdf(outcome: Outcome, values: np.ndarray) -> np.ndarray:
    """Return the posterior predictive distribution function at ``values``, of shape (rows, points).

    Call `Outcome.refine_cdf` first.
    """
    total = _sum_over_draws(outcome, np.add, lambda d, x: d.cdf(x), (values,), values.shape[-1])
    return total / outcome.evaluation.n_draws


def pooled_quantiles(outcome: Outcome, q: np.ndarray) -> np.ndarray:
    """Return the posterior predictive quantiles, of shape (rows, probabilities).

    ``q`` is a vector, or has one row for each row. A block of rows is held under all the draws, and
    each step of the search is a pass over those, at the rows whose quantile is still unknown.
    """
    outcome.refine_cdf()
    n_rows, outputs = outcome.evaluation.n_rows, map(len, dict(outcome.likelihood.outputs).values())
    result, first = np.empty((n_rows, *outputs, q.shape[-1])), first_distribution(outcome)
    with np.errstate(all="ignore"):
        for batches in outcome.evaluation.held_blocks():
            of_block = batches[0].take(q) if q.ndim > 1 else q
            near = first_guess(partial(_typical_quantiles, outcome, batches[0]), of_block)
            cdf = partial(_held_cdf, outcome, batches)
            result[batches[0].rows] = first.invert(cdf, of_block, near=near, takes_mask=True)
    return result


def _typical_quantiles(outcome: Outcome, batch: Batch, q: np.ndarray) -> np.ndarray:
    """Return the median of a few draws' quantiles, of shape (the batch's rows, probabilities)."""
    few = batch.part(slice(_GUESSING_DRAWS), None, outcome.evaluation.by_row)
    quantiles = outcome.distribution(few).quantiles
    medians = np.concatenate([np.median(quantiles(x), axis=0) for x in _each_point(q)], axis=-1)
    return np.broadcast_to(medians, (batch.n_rows, *medians.shape[1:]))


def _held_cdf(
    outcome: Outcome, batches: list[Batch], values: np.ndarray, is_needed: np.ndarray
) -> np.ndarray:
    """Do as `pooled_cdf` for one held block, or give 0 for rows in which no entry is needed."""
    evaluation, total = outcome.evaluation, np.zeros(values.shape)
    rows = np.flatnonzero(is_needed.reshape(len(values), -1).any(axis=1))
    wanted: np.ndarray | None = rows
    if len(rows) > _MOST_PICKED * len(values):
        rows, wanted = np.arange(len(values)), None
    points = _each_point(values[rows])
    for batch in track(batches):
        cdf = outcome.distribution(batch.part(slice(None), wanted, evaluation.by_row)).cdf
        total[rows] += np.concatenate([cdf(x).sum(axis=0) for x in points], axis=-1)
    return total / evaluation.n_draws


def _each_point(points: np.ndarray) -> list[np.ndarray]:
    """Split the last axis into single points, for which held batches are sized."""
    return [x[..., None].copy() for x in np.moveaxis(points, -1, 0)]


def first_distribution(outcome: Outcome) -> Predictive:
    """Return the first draw's distribution, to ask whether it is discrete and where it ends."""
    return outcome.distribution(outcome.evaluation.first_batch())


def _call(
    outcome: Outcome, method: Method, columns: tuple[np.ndarray, ...], batch: Batch
) -> np.ndarray:
    return method(outcome.distribution(batch), *map(batch.take, columns))


def _sum_over_draws(
    outcome: Outcome, add: np.ufunc, method: Method, columns: tuple[np.ndarray, ...], width: int
) -> np.ndarray:
    """Sum ``method`` over all the draws, for each row. ``add`` is `np.add` or `np.logaddexp`."""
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
