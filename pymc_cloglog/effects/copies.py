"""One covariate that a model holds twice: in a forest and outside it, under two names or none."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_cloglog.data.messages import warn
from pymc_cloglog.effects.inputs import Inputs
from pymc_cloglog.fit.columns import on_a_line
from pymc_cloglog.fit.inputs import DataPlace, Places
from pymc_cloglog.fit.needs import inputs_behind
from pymc_cloglog.prediction.rows import Rows

# In fewer rows than this, two covariates may well agree by chance.
_FEWEST_ROWS = 12


def warn_of_copies(inputs: Inputs, chosen: Sequence[Places]) -> None:
    """Warn if an input that is set has a copy that is not."""
    rows = (chosen and inputs.training_rows) or inputs.rows
    for places in chosen:
        _, x = inputs.observed(places, rows) or (None, np.empty(0))
        if x.ndim != 1 or len(x) < _FEWEST_ROWS:
            continue
        for what, cure, other in _left_alone(inputs, rows, places, chosen):
            if other.shape == x.shape and on_a_line(x, other):
                warn(
                    f"{places.name!r} is set, but {what} follows it exactly in the data, and keeps "
                    f"its values. If they are one covariate, {cure}."
                )
                break


def _left_alone(
    inputs: Inputs, rows: Rows, places: Places, chosen: Sequence[Places]
) -> Iterator[tuple[str, str, np.ndarray]]:
    """The inputs that are not set: what to call each, the cure, and its values."""
    both = "give them one name, or set both"
    data = {place for each in chosen for place in (*each.data, *map(DataPlace, each.groups))}
    data |= {DataPlace(x) for each in chosen for f in each.columns if (x := inputs.forests[f].data)}
    for node in inputs.needs.by_row:
        if node.op == "constant":
            for values in np.atleast_2d(node.args["value"].T):
                yield "a constant array in the model", "put it in a pm.Data of that name", values
    for name in rows.data.keys() & set(inputs.needs.inputs):
        values = rows.data[name]
        for j in range(values.shape[1]) if values.ndim == 2 else [None]:
            if data.isdisjoint([DataPlace(name), place := DataPlace(name, j)]):
                yield f"the pm.Data {name!r}", both, place.of(values)
    for key, (schema, X) in rows.tables.items():
        if key in places.columns or {x.name for x in data} & set(
            inputs_behind(inputs.fitted.forests[key])
        ):
            continue
        for j, name in enumerate(schema.names):
            if all(each.columns.get(key) != j for each in chosen):
                yield f"the column {name!r} of {key!r}", both, X[:, j]
