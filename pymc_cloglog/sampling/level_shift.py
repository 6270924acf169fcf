"""A move along the ridge between a block and the variables that other steps sample.

An intercept, the mean of random effects or the slope of an uncentred column raises a predictor's
level just as a forest does, and alternating steps crawl along that ridge. This move pushes those
variables in the direction that raises the level, which it learns during tuning, and lowers the
block by as much as the level rose. That is a shear, so volume is kept and the joint density alone
decides, whatever form the predictor has.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_cloglog.sampling.blocks import Block, Point

_TRIES = 3
_TARGET_ACCEPT = 0.4
# Tuning remembers about this many draws, and so forgets the way in from the starting point.
_MEMORY = 200


@dataclass(kw_only=True)
class LevelShiftTuning(DataClassState):
    """Running moments of the variables with the level, which is the last entry."""

    n: int = 0
    mean: np.ndarray = field(default_factory=lambda: np.zeros(1))
    covariance: np.ndarray = field(default_factory=lambda: np.zeros(1))
    log_step: float = 0.0

    def observe(self, state: np.ndarray) -> None:
        self.n += 1
        share = 1 / min(1 + self.n // 2, _MEMORY)
        deviation = state - self.mean
        self.mean = self.mean + share * deviation
        self.covariance = (1 - share) * (self.covariance + share * deviation * deviation[-1])

    @property
    def direction(self) -> np.ndarray | None:
        """How the variables move as the level rises by one step."""
        if not self.covariance[-1] > 0:
            return None
        return np.exp(self.log_step) * self.covariance[:-1] / np.sqrt(self.covariance[-1])


@dataclass
class LevelShift:
    block: Block
    names: list[str]  # of the other steps' variables
    level: Callable[[Point], float]  # that those variables give the predictor
    logp: Callable[[Point], float]  # of the model, but for the blocks' own priors

    def move(
        self, rng: np.random.Generator, point: Point, tuning: LevelShiftTuning, tune: bool
    ) -> None:
        level = self.level(point)
        if tune:
            tuning.observe(np.concatenate([*(point[name].ravel() for name in self.names), [level]]))
        direction = tuning.direction
        if direction is None:
            return
        logp = self.logp(point)
        for _ in range(_TRIES):
            proposal = self._pushed(point, rng.standard_normal() * direction)
            new_level, accepted = self.level(proposal), False
            if abs(rise := new_level - level) < 1e6 * np.sqrt(tuning.covariance[-1]):
                prior = self.block.shift_logp()
                self.block.shift(-rise)
                new_logp = self.logp(proposal)
                accepted = rng.standard_exponential() > logp + prior(0.0) - new_logp - prior(-rise)
                if accepted:
                    point.update(proposal)
                    level, logp = new_level, new_logp
                else:
                    self.block.shift(rise)
            if tune:
                tuning.log_step += 0.1 * (accepted - _TARGET_ACCEPT)

    def _pushed(self, point: Point, push: np.ndarray) -> Point:
        proposal, start = dict(point), 0
        for name in self.names:
            value = point[name]
            part = push[start : start + value.size].reshape(value.shape)
            proposal[name], start = np.asarray(value + part, value.dtype), start + value.size
        return proposal
