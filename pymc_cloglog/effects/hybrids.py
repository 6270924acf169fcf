"""Shapley values of any prediction, from rows that take some inputs from the background."""

import math
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from pymc_cloglog.data import require_memory
from pymc_cloglog.data.schema import Encoded
from pymc_cloglog.effects.background import read_background
from pymc_cloglog.effects.inputs import Inputs
from pymc_cloglog.effects.predictor import FIRST, Predictor
from pymc_cloglog.fit.inputs import input_table
from pymc_cloglog.prediction.rows import Rows

# So many hybrid rows are predicted together, or else those of one row.
_STACKED_ROWS = 2**15


def explain_predictions(
    predictor: Predictor, background: Any, mean: bool, samples: int, seed: Any
) -> xr.DataArray:
    """What `explain` returns, if it is given a prediction function."""
    example = predictor(FIRST, predictor.inputs.rows)
    _require_rows_apart(predictor, example)
    others = read_background(predictor.inputs, background)
    hybrids, first = _Hybrids(predictor.inputs, others), predictor(FIRST, others)
    n, p = first.sizes["row"], len(hybrids.names)
    is_small = 2**p * n <= samples * (p + 1)
    design = _Subsets(p, n) if is_small else _Orders(p, n, samples, np.random.default_rng(seed))
    like = example.isel(row=0, drop=True)
    n_draws = 1 if mean else len(predictor.inputs.fitted.draws.draw)
    cure = "Pass mean=True, or give fewer rows as data, or fewer samples, or thin the draws."
    require_memory(
        8 * p * (2 * example.size * n_draws + 4 * len(design.sets)), "This explanation", cure
    )
    centre = predictor.in_blocks(
        lambda x: predictor(x, others).mean("row", skipna=False), first.size
    )

    def of_block(rows: Rows, draws: slice) -> xr.DataArray:
        block = predictor(draws, rows)
        found = block.values.reshape(*block.shape[:2], -1, len(design.sets), *block.shape[3:])
        parts = design.estimate(np.moveaxis(found, 3, -1), centre.values[:, draws, None])
        dims = ("part", "chain", "draw", "row", *like.dims[2:], "column")
        return xr.DataArray(np.array(parts), {**like.coords, "draw": block["draw"]}, dims)

    values, errors, step = [], [], max(_STACKED_ROWS // len(design.sets), 1)
    for own in np.split(np.arange(example.sizes["row"]), range(step, example.sizes["row"], step)):
        rows = hybrids.rows(own, design.others, design.sets)
        found = predictor.in_blocks(partial(of_block, rows), 4 * like.size * (rows.n or 1))
        values.append(found[0].mean(("chain", "draw"), skipna=False) if mean else found[0])
        errors.append(found[1].mean(("chain", "draw"), skipna=False) ** 0.5)
    whole = xr.concat(values, "row").assign_coords(error=xr.concat(errors, "row"))
    whole = whole.assign_coords(row=example["row"].values, column=hybrids.names)
    return whole.transpose(..., "row", "column", *like.dims[2:]).rename(example.name)


def _require_rows_apart(predictor: Predictor, example: xr.DataArray) -> None:
    needs = predictor.inputs.needs
    if not (needs.by_row and needs.separable):
        raise ValueError(
            "predict must give each row's prediction from that row's inputs alone, and this one "
            "combines the rows or reads none. Leave predict out, to explain a forest."
        )
    if predictor.takes_values_by_row:
        raise ValueError(
            "predict must treat all rows alike, so that they can be mixed. Drop per_row, and give "
            "one time as given."
        )
    if not np.isfinite(example).all():
        raise ValueError("predict gives infinite or missing values, which cannot be shared out.")


class _Subsets:
    """Every set of the inputs, with every background row.

    Attributes
    ----------
    others : ndarray
        For each hybrid of one row, the place of its background row.
    sets : ndarray
        For each hybrid and input, whether that is the row's own.
    """

    def __init__(self, p: int, n: int) -> None:
        sets = np.arange(2**p)[:, None] >> np.arange(p) & 1 == 1
        rest = sets.sum(axis=1, keepdims=True) - sets
        self._weights = np.where(sets, 1, -1) * special.beta(rest + 1, p - rest)
        self.others, self.sets = np.tile(np.arange(n), 2**p), sets.repeat(n, axis=0)

    def estimate(self, values: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From a last axis of hybrids to one of inputs: the values, and their squared errors."""
        means = values.reshape(*values.shape[:-1], len(self._weights), -1).mean(axis=-1)
        return (found := means @ self._weights), np.zeros_like(found)


class _Orders:
    """As `_Subsets`, for the sets along random orders of the inputs."""

    def __init__(self, p: int, n: int, samples: int, rng: np.random.Generator) -> None:
        # Most of the error is from the choice of background rows, so all take turns if they can.
        self._turns = max(math.ceil(samples / n), 2) if n <= samples else 1
        chosen = np.tile(rng.permutation(n)[:samples], self._turns)
        self._ranks = rng.permuted(np.tile(np.arange(p), (len(chosen), 1)), axis=1)
        self.sets = (self._ranks[:, None] < np.arange(p + 1)[:, None]).reshape(-1, p)
        self.others = chosen.repeat(p + 1)

    def estimate(self, values: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n, p = self._ranks.shape
        paths = values.reshape(*values.shape[:-1], n, p + 1)
        steps = np.diff(paths)[..., np.arange(n)[:, None], self._ranks]
        means = steps.mean(axis=-2)
        if self._turns > 1:
            by_turn = steps.reshape(*steps.shape[:-2], self._turns, -1, p)
            return means, by_turn.var(axis=-3, ddof=1).mean(axis=-2) / n
        # The true sum is known, so its error is regressed out of each input's value.
        gap = (values[..., -1] - centre - means.sum(axis=-1))[..., None]
        apart, totals = steps - means[..., None, :], paths[..., :1, :1] - paths[..., :1]
        totals = totals - totals.mean(axis=-2, keepdims=True)
        spread, slopes = (totals**2).sum(axis=-2), np.full_like(means, 1 / p)
        np.divide((apart * totals).sum(axis=-2), spread, slopes, where=spread > 0)
        squares = ((apart - slopes[..., None, :] * totals) ** 2).sum(axis=-2)
        return means + slopes * gap, squares / (n * (n - 2)) + (spread == 0) * gap**2


class _Hybrids:
    """Mixes the rows of ``inputs`` with the ``background``.

    Attributes
    ----------
    names : list of str
        The inputs. All the places of one name move together.
    """

    def __init__(self, inputs: Inputs, background: Rows) -> None:
        self._inputs, self._background = inputs, background
        rows, needs = inputs.rows, inputs.needs
        _require_same_constants(inputs, background)
        # A forest whose rows are computed follows the pm.Data behind it, unless it is given them.
        given = rows.given | background.given
        forests = [x for x in needs.row_forests if inputs.forests[x].data or x in given]
        held = {inputs.forests[name].data for name in forests}
        data = [x for x in needs.row_inputs if x in rows.data and x in background.data]
        self._tables = {name: self._column_names(name) for name in forests}
        self._data = {name: self._data_names(name) for name in data if name not in held}
        owners = [*self._tables.values(), *self._data.values()]
        self.names = list(dict.fromkeys(name for own in owners for name in own))
        for name in self.names:
            inputs.places(name, "explain")  # It refuses a name that means two things.

    def rows(self, own: np.ndarray, others: np.ndarray, sets: np.ndarray) -> Rows:
        """For each of the rows ``own`` in turn, a hybrid for each of ``others`` and ``sets``."""
        inputs, rows, background = self._inputs, self._inputs.rows, self._background

        def mix(names: list[str], first: np.ndarray, second: np.ndarray) -> np.ndarray:
            taken = sets[:, [self.names.index(name) for name in names]]
            taken = taken.reshape(len(sets), *taken.shape[1 : first.ndim], *[1] * (first.ndim - 2))
            return np.concatenate(np.where(taken, first[own, None], second[others]))

        data = {x: v for x, v in rows.data.items() if x not in inputs.needs.row_inputs}
        tables = {x: v for x, v in rows.tables.items() if x not in inputs.needs.row_forests}
        for name, names in self._data.items():
            axis = inputs.needs.row_inputs[name]
            pair = (np.moveaxis(x.data[name], axis, 0) for x in (rows, background))
            data[name] = np.moveaxis(mix(names, *pair), 0, axis)
        for name, names in self._tables.items():
            schema, X = background.tables[name]
            tables[name] = Encoded(schema, X := mix(names, rows.tables[name].X, X))
            if held := inputs.forests[name].data:
                data[held] = X if inputs.fitted.inputs[held].node.ndim == 2 else X[:, 0]
        given, labels = rows.given | {*self._data, *self._tables}, background.labels | rows.labels
        return Rows(data, tables, given, True, len(own) * len(sets), labels=labels)

    def _column_names(self, forest: str) -> list[str]:
        fitted, own = self._inputs.fitted, self._inputs.forests[forest]
        if own.data and fitted.inputs[own.data].node.ndim == 1 and not own.schema.named:
            return [fitted.short_name(own.data)]
        return list(own.schema.names)

    def _data_names(self, name: str) -> list[str]:
        fitted = self._inputs.fitted
        is_by_column = self._inputs.needs.row_inputs[name] == 0
        return input_table(fitted).names_of(name) if is_by_column else [fitted.short_name(name)]


def _require_same_constants(inputs: Inputs, background: Rows) -> None:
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
