"""Signs that a limit of the model is in the way, judged over a whole chain."""

import multiprocessing
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_cloglog.mixture.stick_breaking import StickBreakingTerm
from pymc_cloglog.sampling.chain import Chain

# A warning points past these, at the user's own call.
_LIBRARIES = tuple(f"{p}{os.sep}" for p in (Path(__file__).parents[1], Path(pm.__file__).parent))
_NEARLY_FULL = 0.95
# The last component's share of the rows is of concern above the first of these if no component is
# spare, and above the second in any case. In between, the prior alone sends rows there.
_REAL_WEIGHT, _HEAVY_WEIGHT = 0.02, 0.25
# A spare component has less than this part of an even share.
_SPARE = 0.1


def strains(chain: Chain) -> Iterator[tuple[str, float]]:
    """Each warning, with a measure that calls for it if its mean over the draws exceeds 1."""
    for forest in chain.forests:
        spec = forest.spec
        yield (
            f"The table of trees of {spec.name!r} is nearly full, which stops trees from growing. "
            f"Build the forest with a max_nodes above {spec.max_nodes}.",
            bool(spec.alpha) * forest.sampler.n_nodes / (_NEARLY_FULL * spec.max_nodes),
        )
    for name, term, _ in chain.likelihoods.values():
        if isinstance(term, StickBreakingTerm):
            yield (
                f"The last component of {name!r} holds more than {_REAL_WEIGHT:.0%} of the rows, "
                f"so {term.stages + 1} components may be too few. Raise components=, or the stages "
                "of its forest.",
                _crowding(np.bincount(term.component, minlength=term.stages + 1)),
            )


def _crowding(sizes: np.ndarray) -> float:
    has_spare = sizes[:-1].min(initial=sizes.sum()) < _SPARE * sizes.mean()
    return float(sizes[-1] / max(sizes.sum(), 1)) / (_HEAVY_WEIGHT if has_spare else _REAL_WEIGHT)


def announce(message: str) -> SamplerWarning | None:
    """Warn; or from a worker, whose warnings a notebook never shows, hand it to PyMC's log."""
    if multiprocessing.parent_process() is not None:
        return SamplerWarning(WarningType.BAD_PARAMS, message, "warn")
    warnings.warn(message, UserWarning, skip_file_prefixes=_LIBRARIES)
    return None
