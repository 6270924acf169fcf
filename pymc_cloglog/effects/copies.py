"""One covariate that a model holds twice: in a forest and outside it, or in two codings."""

from collections.abc import Iterator, Sequence

import numpy as np
from pytensor.graph import ancestors

from pymc_cloglog.data import Column
from pymc_cloglog.data.messages import warn
from pymc_cloglog.effects.inputs import DataPlace, Inputs, Places

# In fewer rows than this, two covariates may well agree by chance.
_FEWEST_ROWS = 12


def recode(column: Column, x: np.ndarray, held: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What a ``pm.Data`` holds where the forest's column of the same name has ``values``.

    The rows show it: ``x`` in the column, ``held`` in the ``pm.Data``. It may have its own codes
    for the levels, or be centred and scaled. NaN leaves it as it is.
    """
    seen = ~np.isnan(x)
    if held.shape != x.shape or np.ptp(held.astype(float)) == 0:
        if not column.has_levels:
            return values
    elif column.has_levels:
        table = np.full(len(column.levels) + 1, np.nan)
        table[x[seen].astype(int)] = held[seen]
        found = table[np.nan_to_num(values, nan=-1).astype(int)]
        is_known = np.array_equal(np.isnan(found), np.isnan(values))
        if is_known and np.array_equal(table[x[seen].astype(int)], held[seen]):
            return np.asarray(found)
    elif np.allclose(x[seen], held[seen], rtol=1e-6, atol=0):
        return values
    elif _on_a_line(x, held):
        line = np.polynomial.Polynomial.fit(x[seen], held[seen].astype(float), 1)
        return np.asarray(line(values) if held.dtype.kind == "f" else line(values).round(6))
    warn(
        f"The column {column.name!r} and the pm.Data of that name hold different things, so only "
        "the column is set. To set both, rename one, and name both in pc.average or pc.effect."
    )
    return np.full(values.shape, np.nan)


def warn_of_copies(inputs: Inputs, chosen: Sequence[Places]) -> None:
    """Warn if an input that is set has a copy, under another name or none, that is not."""
    for places in chosen:
        x = inputs.observed(places)[1]
        if x.ndim != 1 or len(x) < _FEWEST_ROWS:
            continue
        for what, cure, other in _left_alone(inputs, places, chosen):
            if other.shape == x.shape and _on_a_line(x, other):
                warn(
                    f"{places.name!r} is set, but {what} follows it exactly in the data, and keeps "
                    f"its values. If they are one covariate, {cure}."
                )
                break


def _left_alone(
    inputs: Inputs, places: Places, chosen: Sequence[Places]
) -> Iterator[tuple[str, str, np.ndarray]]:
    """The inputs that are not set: what to call each, the cure, and its values."""
    data = {place for each in chosen for place in each.data}
    matrices = {inputs.handles[key].X for each in chosen for key in each.columns}
    for variable in inputs.outside:
        values, is_data = inputs.value(variable), variable in inputs.variables
        if variable in matrices or values.ndim not in (1, 2) or values.dtype.kind not in "biuf":
            continue
        what = f"the pm.Data {variable.name!r}" if is_data else "a constant array in the model"
        cure = "give them one name, or set both" if is_data else "put it in a pm.Data of that name"
        for j in [None] if values.ndim == 1 else range(values.shape[1]):
            if data.isdisjoint([DataPlace(variable), place := DataPlace(variable, j)]):
                yield what, cure, place.of(values)
    for key, forest in inputs.forests.items():
        sources = set(ancestors([inputs.handles[key].X]))
        if key in places.columns or any(place.variable in sources for place in data):
            continue
        for j, name in enumerate(forest.schema.names):
            if all(each.columns.get(key) != j for each in chosen):
                what = f"the column {name!r} of {key!r}"
                yield what, "give them one name, or set both", forest.X[:, j]


def _on_a_line(x: np.ndarray, y: np.ndarray) -> bool:
    seen = np.isfinite(x) & np.isfinite(y)
    x, y = x[seen], y[seen].astype(float)
    if len(x) < 2 or not (np.ptp(x) and np.ptp(y)):
        return False
    return bool(abs(np.corrcoef(x, y)[0, 1]) > 1 - 1e-10)
