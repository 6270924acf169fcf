"""The labels of an outcome's classes, and the codes from 0 that a model holds in their place."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable

from pymc_cloglog._graph.graphs import present_value
from pymc_cloglog._graph.patterns import arguments
from pymc_cloglog._graph.variables import register, without_dims
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.families.likelihoods.likelihood import Rows

# The name by which a likelihood knows the observations that it encoded itself.
_CODES = "codes of the levels"


def read_labels(rows: Rows, observed: Any, reader: Callable[[Any], Any]) -> tuple[Any, Any]:
    """The observed codes, as a function of ``observed`` if that is ``pm.Data``, and the levels."""
    if observed is None:
        return None, reader(np.empty(0, int))[1]
    codes, levels = reader(present_value(observed, "observed"))
    if isinstance(rows.read("observed", observed, lambda _: codes), Variable):
        return _encode(without_dims(observed), np.asarray(levels, float)), levels
    return codes, levels


def register_classes(name: str, rv: Variable, codes: Any, dims: Any) -> Variable:
    """Add an outcome to the model, and declare that its observations are already codes.

    The mark goes on the very variable that the model keeps. PyMC may rewrite that variable's
    inputs in place, so a mark on one of them would be lost during sampling.
    """
    rv = register(name, rv, codes, dims)
    if codes is not None:
        pm.modelcontext(None).rvs_to_values[rv].name = _CODES
    return rv


def numeric_labels(levels: Sequence[Any]) -> np.ndarray:
    """The levels if they could be mistaken for codes, and otherwise none."""
    if any(isinstance(level, str) for level in levels) or list(levels) == [*range(len(levels))]:
        return np.empty(0)
    return np.asarray(levels, float)


def as_codes(value: Variable, labels: Variable) -> Variable:
    """The codes of observations that bypassed the constructor, as those of ``pm.observe`` do.

    They may be labels, as ``observed=`` takes, or codes, as random draws are.
    """
    if not (isinstance(labels, Constant) and labels.data.size and _is_foreign_data(value)):
        return value
    given, levels = present_value(value, "observed"), labels.data
    are_codes = np.isin(given, np.arange(len(levels))).all()
    if not np.isin(given, levels).all():
        return value
    if are_codes and np.any(levels[given.astype(int)] != given):
        raise ValueError(
            f"The observed values {first_few(np.unique(given))} could be labels of the levels "
            f"{first_few(levels)}, or their codes from 0. Give labels to the likelihood's own "
            "observed=. To observe codes, build it without levels=."
        )
    return _encode(value, levels)


def _is_foreign_data(value: Variable) -> bool:
    while value.name != _CODES and (cast := arguments(value, ps.Cast)):
        [value] = cast
    return isinstance(value, Constant | SharedVariable) and value.ndim > 0 and value.name != _CODES


def _encode(value: Variable, levels: np.ndarray) -> Variable:
    """A label outside the levels becomes -1."""
    matches = pt.eq(value[..., None], levels)
    return (matches * np.arange(1, len(levels) + 1)).sum(axis=-1) - 1
