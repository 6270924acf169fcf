"""Call `pm.sample()` on one core, and note its time and its warnings."""

import logging
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import Any, NamedTuple

import pymc as pm
import xarray as xr

from benchmarks.samplers import SEED, Settings

# PyMC logs a poor R-hat as mere information, which still counts as a warning here.
CONVERGENCE_LOG = "pymc.stats.convergence"


class Sampled(NamedTuple):
    """A trace, the CPU seconds of its tuning and kept draws, and the warnings raised."""

    idata: xr.DataTree
    seconds: float
    warnings: list[str]


def sample_arguments(settings: Settings) -> dict[str, Any]:
    """Translate settings into arguments of `pm.sample`."""
    lengths = {"chains": settings.chains, "draws": settings.draws, "tune": settings.draws}
    return {"cores": 1, "progressbar": False, **lengths}


def sample(settings: Settings, step: object = None, seed: int = SEED) -> Sampled:
    """Sample the model on the context stack.

    The clock starts after the first draw, which may compile, and that draw is charged the
    mean time of the others.
    """
    clock: list[float] = []
    with _collected_warnings() as messages:
        idata = pm.sample(
            step=step,
            random_seed=seed,
            callback=lambda trace, draw: clock.append(time.process_time()),
            **sample_arguments(settings),
        )
    return Sampled(idata, (clock[-1] - clock[0]) * len(clock) / (len(clock) - 1), messages)


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    messages: list[str] = []
    handler = BufferingHandler(capacity=10**6)
    handler.addFilter(lambda log: log.levelno >= logging.WARNING or log.name == CONVERGENCE_LOG)
    logging.getLogger(CONVERGENCE_LOG).setLevel(logging.INFO)
    logging.getLogger().addHandler(handler)
    try:
        with warnings.catch_warnings(record=True) as raised:
            yield messages
    finally:
        logging.getLogger().removeHandler(handler)
    messages += [log.getMessage() for log in handler.buffer]
    messages += [str(warning.message) for warning in raised]
