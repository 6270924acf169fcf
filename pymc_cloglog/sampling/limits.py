"""Signs that a limit of the model is in the way, judged over a whole chain."""

import multiprocessing
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_cloglog.sampling.chain import Chain
from pymc_cloglog.trees.prior.rules import share_of_room

# A warning points past these, at the user's own call.
_LIBRARIES = tuple(f"{p}{os.sep}" for p in (Path(__file__).parents[1], Path(pm.__file__).parent))
_NEARLY_FULL = 0.95


def concerns(chain: Chain) -> Iterator[tuple[str, float]]:
    """Each warning, with a measure that calls for it if its mean over the draws exceeds 1."""
    for forest in chain.forests:
        spec, sampler = forest.spec, forest.sampler
        yield (
            f"The table of trees of {spec.name!r} is nearly full, which stops trees from growing. "
            f"Build the forest with a max_nodes above {spec.max_nodes}.",
            bool(spec.alpha)
            * share_of_room(sampler.grid, spec.header.m, sampler.uses)
            / _NEARLY_FULL,
        )
    for move in chain.moves:
        yield from move.concerns()
    for extension, likelihood in chain.extensions:
        yield from extension.concerns(likelihood)


def announce(message: str) -> SamplerWarning | None:
    """Warn; or from a worker, whose warnings a notebook never shows, hand it to PyMC's log."""
    if multiprocessing.parent_process() is not None:
        return SamplerWarning(WarningType.BAD_PARAMS, message, "warn")
    warnings.warn(message, UserWarning, skip_file_prefixes=_LIBRARIES)
    return None
