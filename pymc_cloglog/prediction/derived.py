"""Likelihoods that follow from those of a fit: the first of rival events, and ordered classes."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from pymc_cloglog.data import read_continuous
from pymc_cloglog.data.labels import match_labels
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.data.vectors import read_vector
from pymc_cloglog.families.predictive import Predictive, take_last
from pymc_cloglog.fit.contents import Likelihood


class FirstEvent(Predictive):
    """The time of the first of several causes. With ``cause``, the density is of that one's."""

    def __init__(self, causes: Sequence[Predictive], cause: int | None = None) -> None:
        self._causes, self._cause = causes, cause
        self.discrete, self.last = causes[0].discrete, min(part.last for part in causes)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        total = self._hazards(times).sum(axis=0)
        # Fitted apart, the causes' risks in a period could add up to more than certainty.
        return np.minimum(total, 1) if self.discrete else total

    def shares(self, times: np.ndarray) -> np.ndarray:
        """Each cause's part of the hazard, along a first axis."""
        hazards = self._hazards(times)
        return np.nan_to_num(hazards / hazards.sum(axis=0))

    def log_survival(self, times: np.ndarray) -> np.ndarray:
        if not self.discrete:
            return np.asarray(sum(part.log_survival(times) for part in self._causes))
        periods = np.where(np.isfinite(times), times, 0).clip(min=0).astype(int)
        later = self.hazard(np.arange(max(periods.max(), 1)) + 1.0)
        # A count can also end at 0.
        at_once = sum(-np.expm1(part.log_survival(np.zeros(1))) for part in self._causes)
        risks = np.concatenate([np.minimum(at_once + 0 * later[..., :1], 1), later], axis=-1)
        return take_last(np.log1p(-risks).clip(min=-1e100).cumsum(axis=-1), periods) * (times >= 0)

    def cdf(self, times: np.ndarray) -> np.ndarray:
        return -np.expm1(self.log_survival(times))

    def log_density(self, times: np.ndarray) -> np.ndarray:
        share = 1.0 if self._cause is None else self.shares(times)[self._cause]
        return np.log(share * self.hazard(times)) + self.log_survival(times - self.discrete)

    def density(self, times: np.ndarray) -> np.ndarray:
        return np.exp(self.log_density(times))

    def _hazards(self, times: np.ndarray) -> np.ndarray:
        return np.stack(np.broadcast_arrays(*(part.hazard(times) for part in self._causes)))


def first_event(causes: Sequence[Likelihood], cause: int | None = None) -> Likelihood:
    """The likelihood of a `FirstEvent`."""
    if len({y.discrete for y in causes}) != 1:
        raise ValueError("The causes must be all in continuous time, or all in whole periods.")
    ends = list(pairwise(accumulate((len(y.parameters) for y in causes), initial=0)))

    def distribution(*values: np.ndarray) -> FirstEvent:
        parts = zip(causes, ends, strict=True)
        own = [y.distribution(*values[a:b]) for y, (a, b) in parts if y.distribution]
        return FirstEvent(own, cause)

    return causes[0]._replace(
        name=" or ".join(y.name for y in causes),
        quantities=("cdf", "density", "hazard", "survival"),
        parameters=tuple(x for y in causes for x in y.parameters),
        distribution=distribution,
        bounds=(),
    )


class _Ordered(Predictive):
    """Classes, whose values are their positions among the levels."""

    def __init__(self, classes: Predictive) -> None:
        self._classes = classes

    def cdf(self, positions: np.ndarray) -> np.ndarray:
        up_to = np.minimum(self._classes.proba().cumsum(axis=-1), 1)
        return take_last(up_to, positions.clip(min=0).astype(int)) * (positions >= 0)


def ordered(classes: Likelihood) -> Likelihood:
    """The same classes, with a distribution function over what `read_positions` gives."""
    make = classes.distribution
    assert make
    return classes._replace(distribution=lambda *values: _Ordered(make(*values)))


def read_positions(levels: Sequence[Any], values: Any, argument: str) -> np.ndarray:
    """Among levels that are increasing numbers, any number has a place; otherwise only a level."""
    if not any(isinstance(x, str | bool) for x in levels) and list(levels) == sorted(levels):
        return np.searchsorted(levels, read_continuous(values, argument), "right") - 1.0
    labelled = read_vector(values, argument).as_labelled()
    found = match_labels(levels, labelled.labels)
    if unknown := [label for label, k in zip(labelled.labels, found, strict=True) if k < 0]:
        raise ValueError(
            f"{argument} holds {first_few(unknown)}, but the levels are {first_few(levels)}."
        )
    return labelled.recode(found)
