"""Put new rows into a model, so that PyMC's own functions can predict them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.pytensorf import resolve_shapes
from pytensor.compile import SharedVariable
from pytensor.graph import Variable, ancestors

from pymc_cloglog._pymc.graphs import interpret_in
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.fit.contents import Fitted, Named
from pymc_cloglog.fit.fit import given_model
from pymc_cloglog.fit.needs import needs_of
from pymc_cloglog.fit.reading import read_fit
from pymc_cloglog.forests.handle import forest_handles
from pymc_cloglog.prediction.rows.data_values import cast_to_input
from pymc_cloglog.prediction.rows.reading import Rows, read_given


def set_data(
    data: Any, *, coords: Mapping[str, Any] | None = None, model: pm.Model | None = None
) -> None:
    """Give a model new rows, as ``pm.set_data`` does, but also from frames.

    Parameters
    ----------
    data : table or dict
        As in `predict`: a table, or a dict by the names of ``pm.Data`` and of forests. Frames are
        matched by column name and encoded as in training. Other inputs keep their values.
    coords : dict, optional
        New coordinates for the data's dimensions. Rows take the frame's index by default.
    model : pm.Model, optional
        By default the model on the context stack.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     pc.set_data({"age": [50, 70], "treated": 1})
    ...     drawn = pm.sample_posterior_predictive(idata, predictions=True, progressbar=False)
    >>> drawn.predictions["y"].shape[-1]
    2
    """
    model = given_model(model)
    forests = forest_handles(model).values()
    fitted = read_fit(None, model)
    expressions = [x for y in fitted.likelihoods.values() for x in y.parameters]
    expressions += [
        x.expression for x in fitted.named.values() if isinstance(x, Named) and x.forest
    ]
    new = read_given(fitted, needs_of(fitted, expressions), data)
    contents = dict(_contents(model, fitted, new))
    # Everything is checked before anything is set, so an error leaves the model as it was.
    coords = dict(coords or {})
    if unknown := [dim for dim in coords if dim not in model.coords]:
        raise ValueError(f"coords names {unknown}, but the dimensions are {list(model.coords)}.")
    lengths = _new_lengths(model, contents)
    labels = {dim: _labels(model, dim, n, new.index, coords) for dim, n in lengths.items()}
    for dim, n in lengths.items():
        if isinstance(model.dim_lengths[dim], SharedVariable):
            model.set_dim(dim, n, labels[dim])
    for container, values in contents.items():
        container.set_value(values)  # pm.set_data would mask the missing values.
    for forest in forests:
        if contents.keys() & set(ancestors([forest.X])):
            forest.label_rows(new.index)


def _contents(model: pm.Model, fitted: Fitted, new: Rows) -> Iterator[tuple[Variable, np.ndarray]]:
    """Yield each ``pm.Data`` that the new rows give, with its new value in its own dtype."""
    for name, (schema, _) in new.tables.items():
        if fitted.forests[name].data is None:
            raise ValueError(
                "This forest's X is computed from other data. Set those by name instead."
            )
        for column, known in zip(schema.columns, fitted.forests[name].schema.columns, strict=True):
            _refuse_unseen(column.name, column.spare[len(known.spare) :])
    for name, values in new.data.items():
        if not isinstance(model[name], SharedVariable):
            raise ValueError(
                "These data are frozen. Set them in the model from before it was frozen."
            )
        if (data_input := fitted.inputs[name]).is_index:
            _refuse_unseen(
                data_input.dimension or name, [x for c, x in new.labels.items() if c in values]
            )
        yield (
            model[name],
            cast_to_input(data_input._replace(is_index=False), values, allow_missing=True),
        )


def _refuse_unseen(name: str, labels: Any) -> None:
    if labels:
        raise ValueError(
            f"Column {name!r} has the unseen level {first_few(labels)}, which a model cannot hold. "
            "Correct the label, or give the rows to a prediction function, with new_groups=."
        )


def _new_lengths(model: pm.Model, contents: Mapping[Variable, np.ndarray]) -> dict[str, int]:
    """Return the new length of each dimension that the data affect. Raise if it gets two."""
    lengths: dict[str, int] = {}
    for dim, length in _dims_reached(model, contents):
        if lengths.setdefault(dim, length) != length:
            raise ValueError(
                f"The new data give the dimension {dim!r} both {lengths[dim]} and {length} entries."
            )
    return lengths


def _dims_reached(
    model: pm.Model, contents: Mapping[Variable, np.ndarray]
) -> Iterator[tuple[str, int]]:
    """Yield a dimension and its new length, for each variable that the new ``contents`` affect.

    These are all the dimensions of the ``pm.Data`` being set, and the first dimension of each
    deterministic or random variable whose length follows from them.
    """
    for container, values in contents.items():
        dims = model.named_vars_to_dims.get(container.name, ())
        yield from ((dim, n) for dim, n in zip(dims, values.shape, strict=False) if dim)
    for variable in [*model.deterministics, *model.basic_RVs]:
        if dim := next(iter(model.named_vars_to_dims.get(variable.name, ())), None):
            (length,) = resolve_shapes((variable.shape[0],))
            if changed := [v for v in ancestors([length]) if v in contents]:
                yield dim, int(interpret_in(changed, [length])(*map(contents.get, changed))[0])


def _labels(
    model: pm.Model, dim: str, n: int, index: pd.Index | None, coords: Mapping[str, Any]
) -> Any:
    """Return the coordinates of a dimension whose new length is ``n``, or None if it has none.

    The user's ``coords`` are preferred. A dimension that is never a first axis, such as a matrix's
    columns, keeps its labels if its length is unchanged. Any other takes the frame's ``index`` if
    that fits, or else the numbers from 0.
    """
    if dim in coords:
        if len(coords[dim]) != n:
            raise ValueError(f"coords has {len(coords[dim])} labels for the {n} of {dim!r}.")
        return coords[dim]
    old = model.coords[dim]
    if old is None:
        return None
    if not any(dim in dims[:1] for dims in model.named_vars_to_dims.values()) and len(old) == n:
        return old
    usable = index is not None and index.nlevels == 1 and len(index) == n
    return np.asarray(index) if usable else np.arange(n)
