"""A constructor adds several variables to a model. If it fails, it must take them all back.

Otherwise the corrected call would find its names taken, and a leftover prior would be sampled.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import pymc as pm

_DICTS = (
    "named_vars",
    "named_vars_to_dims",
    "values_to_rvs",
    "rvs_to_values",
    "rvs_to_transforms",
    "rvs_to_initial_values",
    "coords",
    "dim_lengths",
)
_LISTS = ("free_RVs", "observed_RVs", "deterministics", "data_vars")


def all_or_nothing[**P, R](constructor: Callable[P, R]) -> Callable[P, R]:
    """Leave the model on the context stack as it was, if ``constructor`` raises."""

    @functools.wraps(constructor)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        sizes = [(registry, len(registry)) for registry in _registries(pm.modelcontext(None))]
        try:
            return constructor(*args, **kwargs)
        except BaseException:
            for registry, size in sizes:
                for key in list(registry)[size:]:
                    registry.pop(key if isinstance(registry, dict) else -1)
            raise

    return guarded


def _registries(model: pm.Model) -> Iterator[Any]:
    """Everything that registering a variable appends to, in a model and in those around it."""
    while model is not None:
        yield vars(model)
        yield from (getattr(model, name) for name in _DICTS + _LISTS)
        model = model.parent
