"""Simulated outcomes of many shapes."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

type Draw = Callable[[np.random.Generator, int], np.ndarray]


class Case(NamedTuple):
    """An outcome. `cause` is 0 for a censored row, and `levels` counts classes from 0."""

    name: str
    family: str
    y: np.ndarray
    cause: np.ndarray | None = None
    levels: int | None = None
    link: str = "cloglog"


TIMES: dict[str, Draw] = {
    "constant hazard": lambda rng, n: rng.exponential(size=n),
    "falling hazard": lambda rng, n: rng.weibull(0.4, n),
    "rising hazard": lambda rng, n: rng.weibull(2.5, n),
    "late onset": lambda rng, n: rng.normal(1, 0.08, n),
    "log-normal": lambda rng, n: rng.lognormal(0, 2, n),
    "two waves": lambda rng, n: rng.exponential(0.02, n) + 2 * (rng.random(n) < 0.5),
}
# Each lies in (0, 1), and is cut into equal classes.
SCORES: dict[str, Draw] = {
    "bell": lambda rng, n: rng.normal(0.65, 0.08, n).clip(0, 0.999),
    "flat": lambda rng, n: rng.random(n),
    "floor": lambda rng, n: rng.beta(0.5, 8, n),
    "ceiling": lambda rng, n: rng.beta(8, 0.5, n).clip(max=0.999),
    "heaped": lambda rng, n: rng.binomial(9, 0.6, n) / 10 + 0.005,
}
NUMBERS: dict[str, Draw] = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.lognormal(size=n),
    "two modes": lambda rng, n: rng.normal(size=n) + 8 * (rng.random(n) < 0.3),
    "heavy tails": lambda rng, n: rng.standard_t(3, n),
}


def classes(rng: np.random.Generator, shape: str, rows: int, levels: int, link: str) -> Case:
    """Scores cut into `levels` classes."""
    y = (SCORES[shape](rng, rows) * levels).astype(int)
    name = f"{shape}, {rows} rows, {levels} classes, {link}"
    return Case(name, "ordinal" if levels > 2 else "binary", y, levels=levels, link=link)


def times(
    rng: np.random.Generator, shape: str, rows: int, cured: float, follow_up: float, unit: float = 1
) -> Case:
    """Times that are censored evenly over the last two thirds of `follow_up`."""
    time = np.where(rng.random(rows) < cured, np.inf, TIMES[shape](rng, rows))
    end = follow_up * rng.uniform(1 / 3, 1, rows)
    name = f"{shape}, {rows} rows, {cured:.0%} cured, followed to {follow_up:g}, unit {unit:g}"
    return Case(name, "times", np.minimum(time, end) / unit, (time <= end).astype(int))


def in_periods(case: Case, periods: int, link: str = "cloglog") -> Case:
    """The same times, rounded up to whole periods."""
    y = np.ceil(case.y / case.y.max() * periods).clip(min=1)
    name = f"{case.name}, {periods} periods, {link}"
    return case._replace(name=name, family="periods", y=y, link=link)


def with_two_causes(rng: np.random.Generator, case: Case) -> Case:
    """The same times, of which the later events are more often of a second cause."""
    second = rng.random(len(case.y)) < np.where(case.y > np.median(case.y), 0.6, 0.2)
    return case._replace(name=f"{case.name}, two causes", cause=case.cause * (1 + second))


def numbers(rng: np.random.Generator, shape: str, rows: int, unit: float) -> Case:
    """A continuous outcome."""
    name = f"{shape}, {rows} rows, unit {unit:g}"
    return Case(name, "density", (5 + NUMBERS[shape](rng, rows)) / unit)


def simulated(rng: np.random.Generator, links: list[str]) -> Iterator[Case]:
    """Without end, a case of each family in turn, with every setting drawn at random."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def survival() -> Case:
        settings = pick(*TIMES), pick(40, 300, 2000), pick(0, 0, 0.15, 0.5, 0.9), pick(1.5, 5, 200)
        case = times(rng, *settings, unit=pick(1e-4, 1, 1e3))
        return case if case.cause.sum() >= 3 else survival()

    while True:
        yield classes(rng, pick(*SCORES), pick(40, 300, 2000), pick(4, 11, 101), pick(*links))
        yield classes(rng, pick(*SCORES), pick(40, 300, 2000), pick(2, 2, 30), pick(*links))
        yield survival()
        yield survival()
        yield in_periods(survival(), pick(3, 12, 120), pick(*links))
        yield in_periods(survival(), pick(5, 30, 300))._replace(family="times")
        yield with_two_causes(rng, pick(survival(), in_periods(survival(), 40)))
        yield numbers(rng, pick(*NUMBERS), pick(40, 300), pick(1e-4, 1, 1e3))
