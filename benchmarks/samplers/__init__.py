"""One interface to every BART sampler. Each has a module here with a `fit` function."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module

import numpy as np

from benchmarks.problems import Regression

OURS = "ours"
SEED = 1


@dataclass(frozen=True)
class Settings:
    """How to sample. Each chain tunes for as many draws as it keeps; None is the default."""

    chains: int
    draws: int
    trees: int | None = None
    sweeps: int | None = None
    store: bool = True
    smooth: bool = False
    link: str = "cloglog"
    normal_leaves: bool = False  # for classes and counts too
    seed: int = SEED

    def __str__(self) -> str:
        chains = "1 chain" if self.chains == 1 else f"{self.chains} chains"
        return f"{chains} of {self.draws:,} + {self.draws:,} draws"

    @property
    def total_draws(self) -> int:
        """The tuning and kept draws of all chains."""
        return 2 * self.chains * self.draws


@dataclass(frozen=True)
class Fit:
    """A finished run. Its results are functions, so that start-up and memory leave them out."""

    sampling_seconds: Callable[[], float]
    """CPU time of the tuning and kept draws, without set-up or compilation."""
    fitted: Callable[[int], np.ndarray]
    """Class probabilities or means at so many training rows: chain, draw, row (, class)."""
    predict: Callable[..., np.ndarray]
    """The forest's values at new rows: chain, draw, row."""
    warnings: Sequence[str] = ()
    tree_bytes: int | None = None


def fit(sampler: str, problem: Regression, settings: Settings) -> Fit:
    """Import one sampler, and no other, and run it."""
    return import_module(f"{__name__}.{sampler.replace('-', '_')}").fit(problem, settings)


def timed[T](function: Callable[..., T], *arguments: object) -> tuple[T, float]:
    """Return the result of a call and its CPU seconds."""
    start = time.process_time()
    result = function(*arguments)
    return result, time.process_time() - start
