"""Shapley values of any prediction, from its values at hybrid rows.

A hybrid takes a set of its inputs from the row that is explained, and the rest from a background
row. With the inputs (age, dose), the row (70, 2) and the background row (50, 0), the order "dose,
then age" passes through the hybrids (50, 0), (50, 2) and (70, 2). The first step in the prediction
is credited to dose, and the second to age. An input's Shapley value is its mean step, over all the
orders and all the background rows.

A design says which hybrids to predict, and turns the predictions into Shapley values. `_AllSubsets`
is exact, and `_RandomOrders` takes a sample. `_Hybrids` builds the rows.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from pymc_cloglog.analysis.effects.predictor import FIRST_DRAW, Inputs, Predictor
from pymc_cloglog.data import require_memory
from pymc_cloglog.data.memory import blocks
from pymc_cloglog.data.progress import track
from pymc_cloglog.data.schema import Encoded
from pymc_cloglog.fit.inputs import input_table
from pymc_cloglog.prediction.rows.reading import Rows


def explain_predictions(
    predictor: Predictor,
    example: xr.DataArray,
    background: Rows,
    mean: bool,
    samples: int,
    seed: Any,
) -> xr.DataArray:
    """Return the result of `explain` for a prediction function.

    ``example`` is the prediction at the rows to explain, under the first draw of each chain.
    """
    hybrids = _Hybrids(predictor.inputs, background)
    at_background = predictor(FIRST_DRAW, background)
    n_background, n_inputs = at_background.sizes["row"], len(hybrids.names)
    design: _AllSubsets | _RandomOrders
    if 2**n_inputs * n_background <= samples * (n_inputs + 1):
        design = _AllSubsets(n_inputs, n_background)
    else:
        design = _RandomOrders(n_inputs, n_background, samples, np.random.default_rng(seed))
    n_hybrids, like = len(design.from_row), example.isel(row=0, drop=True)
    n_bytes = 8 * n_inputs * (2 * example.size * (1 if mean else predictor.n_draws) + 4 * n_hybrids)
    cure = "Pass mean=True, or give fewer rows as data, or fewer samples, or thin the draws."
    require_memory(n_bytes, "This explanation", cure)
    background_mean = predictor.in_blocks(
        lambda draws: predictor(draws, background).mean("row", skipna=False), at_background.size
    )

    def of_block(rows: Rows, draws: slice) -> xr.DataArray:
        """Return the values and their squared errors, along a first dimension ``part``."""
        block = predictor(draws, rows)
        by_hybrid = block.values.reshape(*block.shape[:2], -1, n_hybrids, *block.shape[3:])
        parts = design.estimate(
            np.moveaxis(by_hybrid, 3, -1), background_mean.values[:, draws, None]
        )
        dims = ("part", "chain", "draw", "row", *like.dims[2:], "column")
        return xr.DataArray(np.array(parts), {**like.coords, "draw": block["draw"]}, dims)

    values, errors = [], []
    # A hybrid counts as at least 128 numbers. That overstates it, to keep each block of rows small
    # enough to be predicted under many draws at once.
    for explained in track(blocks(example.sizes["row"], n_hybrids * max(n_inputs, 128))):
        rows = hybrids.rows(explained, design.background_rows, design.from_row)
        parts = predictor.in_blocks(partial(of_block, rows), 4 * like.size * (rows.n or 1))
        shapley, squared_errors = parts
        values.append(shapley.mean(("chain", "draw"), skipna=False) if mean else shapley)
        errors.append(squared_errors.mean(("chain", "draw"), skipna=False) ** 0.5)
    result = xr.concat(values, "row").assign_coords(error=xr.concat(errors, "row"))
    result = result.assign_coords(row=example["row"].values, column=hybrids.names)
    return result.transpose(..., "row", "column", *like.dims[2:]).rename(example.name)


class _AllSubsets:
    """The exact design: every set of the inputs, with every background row.

    Attributes
    ----------
    background_rows : ndarray
        (hybrids,) The position of each hybrid's background row.
    from_row : ndarray
        (hybrids, inputs) Whether the hybrid takes the input from the row that is explained.
    """

    def __init__(self, n_inputs: int, n_background: int) -> None:
        # The set number k holds the inputs whose bits are 1 in k.
        sets = ((np.arange(2**n_inputs)[:, None] >> np.arange(n_inputs)) & 1).astype(bool)
        # Shapley's weight of a set with s of the other p - 1 inputs is s! (p - 1 - s)! / p!. The
        # set counts for an input that it holds, and against one that it lacks.
        n_others = sets.sum(axis=1, keepdims=True) - sets
        self._weights = np.where(sets, 1, -1) * special.beta(n_others + 1, n_inputs - n_others)
        self.background_rows = np.tile(np.arange(n_background), len(sets))
        self.from_row = sets.repeat(n_background, axis=0)

    def estimate(
        self, values: np.ndarray, background_mean: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Turn (..., hybrids) predictions into (..., inputs) values, and squared errors of 0."""
        by_set = values.reshape(*values.shape[:-1], len(self._weights), -1).mean(axis=-1)
        shapley = by_set @ self._weights
        return shapley, np.zeros_like(shapley)


class _RandomOrders:
    """The sampled design: random orders of the inputs, each with one background row.

    Each order has ``n_inputs + 1`` hybrids, which lead from its background row to the row that is
    explained. The attributes are those of `_AllSubsets`.
    """

    def __init__(
        self, n_inputs: int, n_background: int, samples: int, rng: np.random.Generator
    ) -> None:
        # Most of the error comes from the choice of background rows. So if there are enough
        # samples, every row is used equally often, and at least twice so that the error is known.
        self._repeats = max(math.ceil(samples / n_background), 2) if n_background <= samples else 1
        chosen = np.tile(rng.permutation(n_background)[:samples], self._repeats)
        # This has shape (orders, inputs), and gives the step at which each input is switched.
        self._ranks = rng.permuted(np.tile(np.arange(n_inputs), (len(chosen), 1)), axis=1)
        is_switched = self._ranks[:, None] < np.arange(n_inputs + 1)[:, None]
        self.from_row = is_switched.reshape(-1, n_inputs)
        self.background_rows = chosen.repeat(n_inputs + 1)

    def estimate(
        self, values: np.ndarray, background_mean: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Turn (..., hybrids) predictions into (..., inputs) values, and their squared errors.

        ``background_mean`` is the mean prediction over the whole background. It broadcasts against
        the leading axes of ``values``.
        """
        n_orders, n_inputs = self._ranks.shape
        paths = values.reshape(*values.shape[:-1], n_orders, n_inputs + 1)
        # The steps have shape (..., orders, inputs).
        steps = np.diff(paths)[..., np.arange(n_orders)[:, None], self._ranks]
        means = steps.mean(axis=-2)
        if self._repeats > 1:
            # Every background row is used, so only the spread among its own orders is error.
            by_repeat = steps.reshape(*steps.shape[:-2], self._repeats, -1, n_inputs)
            return means, by_repeat.var(axis=-3, ddof=1).mean(axis=-2) / n_orders
        # Only some background rows are used, so the means miss their known sum by a gap. An order's
        # total step serves as a control variate: each input gets a part of the gap, which is the
        # slope of its step on the total. The slopes sum to 1, so the sum becomes exact.
        gap = (values[..., -1] - background_mean - means.sum(axis=-1))[..., None]
        deviations = steps - means[..., None, :]
        totals = paths[..., :1, :1] - paths[..., :1]  # up to a constant, as all paths end alike
        totals = totals - totals.mean(axis=-2, keepdims=True)
        spread = (totals**2).sum(axis=-2)
        slopes = np.full_like(means, 1 / n_inputs)
        np.divide((deviations * totals).sum(axis=-2), spread, slopes, where=spread > 0)
        residual_squares = ((deviations - slopes[..., None, :] * totals) ** 2).sum(axis=-2)
        # If the totals do not vary, the gap is shared equally, and all of it counts as error.
        errors = residual_squares / (n_orders * (n_orders - 2)) + np.where(spread == 0, gap**2, 0)
        return means + slopes * gap, errors


class _Hybrids:
    """Builds rows that mix the rows of ``inputs`` with those of the ``background``.

    Attributes
    ----------
    names : list of str
        The inputs. A name that occurs in several places is switched in all of them at once.
    """

    def __init__(self, inputs: Inputs, background: Rows) -> None:
        self._inputs, self._background = inputs, background
        rows, needs = inputs.rows, inputs.needs
        _require_same_constants(inputs, background)
        # If a forest's rows are computed from some pm.Data, those are mixed and the forest follows.
        # Its own columns are mixed if its rows are themselves a pm.Data, or if the user gave them.
        given = rows.given | background.given
        forests = [x for x in needs.row_forests if inputs.forests[x].data or x in given]
        forest_data = {inputs.forests[name].data for name in forests}
        data = [x for x in needs.row_inputs if x in rows.data and x in background.data]
        # These give the names of the inputs in each forest's columns, and in each other pm.Data.
        self._tables = {name: self._column_names(name) for name in forests}
        self._data = {name: self._data_names(name) for name in data if name not in forest_data}
        all_names = [*self._tables.values(), *self._data.values()]
        self.names = list(dict.fromkeys(name for names in all_names for name in names))
        for name in self.names:
            inputs.places(name, "explain")  # This refuses a name that means two things.

    def rows(self, explained: slice, background_rows: np.ndarray, from_row: np.ndarray) -> Rows:
        """Return the hybrids of each of the ``explained`` rows in turn.

        ``background_rows`` and ``from_row`` are those of a design, such as `_AllSubsets`.
        """
        inputs, rows, background = self._inputs, self._inputs.rows, self._background

        def mix(names: list[str], of_rows: np.ndarray, of_background: np.ndarray) -> np.ndarray:
            """Mix two arrays whose first axis is the row, and whose second has these ``names``."""
            taken = from_row[:, [self.names.index(name) for name in names]]
            if of_rows.ndim == 1:
                taken = taken[:, 0]
            taken = np.expand_dims(taken, tuple(range(taken.ndim, of_rows.ndim)))
            mixed = np.where(taken, of_rows[explained, None], of_background[background_rows])
            return np.concatenate(mixed)

        data = {x: v for x, v in rows.data.items() if x not in inputs.needs.row_inputs}
        tables = {x: v for x, v in rows.tables.items() if x not in inputs.needs.row_forests}
        for name, names in self._data.items():
            axis = inputs.needs.row_inputs[name]
            pair = (np.moveaxis(x.data[name], axis, 0) for x in (rows, background))
            data[name] = np.moveaxis(mix(names, *pair), 0, axis)
        for name, names in self._tables.items():
            X = mix(names, rows.tables[name].X, background.tables[name].X)
            tables[name] = Encoded(background.tables[name].schema, X)
            if holder := inputs.forests[name].data:
                data[holder] = X if inputs.fitted.inputs[holder].node.ndim == 2 else X[:, 0]
        return Rows(
            data,
            tables,
            given=rows.given | {*self._data, *self._tables},
            is_new=True,
            n=(explained.stop - explained.start) * len(from_row),
            labels=background.labels | rows.labels,
        )

    def _column_names(self, name: str) -> list[str]:
        """Return the names of a forest's columns. An unnamed vector takes its data's name."""
        fitted, forest = self._inputs.fitted, self._inputs.forests[name]
        if forest.data and fitted.inputs[forest.data].node.ndim == 1 and not forest.schema.named:
            return [fitted.short_name(forest.data)]
        return list(forest.schema.names)

    def _data_names(self, name: str) -> list[str]:
        """Return the names of a ``pm.Data``'s columns, or one name for the whole of it."""
        fitted = self._inputs.fitted
        is_by_column = self._inputs.needs.row_inputs[name] == 0
        return input_table(fitted).names_of(name) if is_by_column else [fitted.short_name(name)]


def _require_same_constants(inputs: Inputs, background: Rows) -> None:
    """Refuse inputs that are not per row, if they differ between the rows and the background."""
    rows, needs = inputs.rows, inputs.needs
    pairs = {
        x: (rows.data[x], background.data[x]) for x in needs.inputs if x not in needs.row_inputs
    }
    for name in set(needs.forests) - set(needs.row_forests):
        pairs[name] = rows.tables[name].X, background.tables[name].X
    for name, (first, second) in pairs.items():
        if not np.array_equal(first, second, equal_nan=True):
            raise ValueError(
                f"{name!r} is one for all the rows, and differs between data and background, so "
                "no column could account for it. Give both the same."
            )
