"""Convergence of the quantities that a model identifies."""

import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph import Variable, ancestors

from pymc_cloglog._graph.records import Trace, group_of
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.data.options import require_count
from pymc_cloglog.families.protocol import (
    Family,
    family_of,
)
from pymc_cloglog.forests.ops import forests_in, is_forest
from pymc_cloglog.prediction.blockwise import predicts_alike, reduce_in_blocks, some_draws
from pymc_cloglog.prediction.fitted import FittedForest
from pymc_cloglog.prediction.lookup import find_model, forests_of
from pymc_cloglog.prediction.outcomes import predict_outcome
from pymc_cloglog.prediction.predict import predict
from pymc_cloglog.prediction.traces import count_divergences, draws_of, posterior_of

_MOST_R_HAT, _LEAST_ESS = 1.01, 400
_MANY_TIMES = 10
_FAR_APART = 1.05
_LEAST_DRAWS = 8
_MOST_PER_ROW = 6  # categories or stages
_FIGURES = {
    "r_hat_max": "{:.3f}",
    "ess_bulk_min": "{:.0f}",
    "ess_bulk_median": "{:.0f}",
    "ess_tail_min": "{:.0f}",
}


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """What `diagnose` found. Print it.

    Attributes
    ----------
    table : pandas.DataFrame
        One line for each variable, by name: the quantity checked, the number of its values, their
        worst R-hat and ESS, their median ESS, and whether those are ``ok``.
    advice : tuple of str
        What to change. Empty if nothing needs changing.
    """

    table: pd.DataFrame
    advice: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether several chains ran, no transition diverged, and every line is ``ok``."""
        return not self.advice

    def __repr__(self) -> str:
        formats = {column: form.format for column, form in _FIGURES.items()}
        fine = f"Every R-hat is at most {_MOST_R_HAT}, and every ESS at least {_LEAST_ESS}."
        lines = [textwrap.fill(line, 88, subsequent_indent="  ") for line in self.advice or [fine]]
        return "\n".join([self.table.to_string(formatters=formats), "", *lines])


def diagnose(idata: Trace, *, rows: int = 100, model: pm.Model | None = None) -> Diagnosis:
    """R-hat and effective sample sizes of what the model identifies, and what to change.

    PyMC's own check sees the table of trees, which says nothing of the fit. This one checks:

    - class probabilities, and survival probabilities or densities at the outcome's 10th, 50th and
      90th percentiles;
    - each forest's values, less their mean over the rows where a baseline trades with that level;
    - the other parameters, but not a baseline beside a forest.

    A mixture's components and forests are not identified, so only its density is checked.

    Parameters
    ----------
    idata : xarray.DataTree
        From ``pm.sample``. The forests' values need not be stored.
    rows : int
        The most rows, or entries of a parameter, to check. They are the same on every call.
    model : pm.Model, optional
        By default the model on the context stack.

    Returns
    -------
    Diagnosis
        With a ``table``, ``advice``, and ``ok``.
    """
    model, posterior = find_model(model), posterior_of(idata)
    require_count("rows", rows, 2)
    if group_of(idata, "prior") and not group_of(idata, "posterior"):
        raise ValueError("idata holds only draws from the prior. Diagnose what pm.sample returns.")
    if posterior.sizes["draw"] < _LEAST_DRAWS:
        raise ValueError(f"R-hat and ESS need at least {_LEAST_DRAWS} draws in each chain.")
    found = [
        *_outcomes(idata, model, rows),
        *_forests(idata, model, rows),
        *_parameters(posterior, model, rows),
    ]
    if not found:
        raise ValueError("The trace holds none of this model's variables. Is it of another model?")
    table = pd.DataFrame(
        [{"quantity": quantity, **_figures(draws)} for _, quantity, draws in found],
        index=[name for name, *_ in found],
    )
    return Diagnosis(table, tuple(_advice(table, idata, bool(forests_of(model)))))


_Found = Iterator[tuple[str, str, xr.DataArray]]


def _families(model: pm.Model) -> list[Family]:
    return [family_of(model, rv) for rv in model.observed_RVs]


def _outcomes(idata: Trace, model: pm.Model, rows: int) -> _Found:
    for family in _families(model):
        if check := family.check():
            function = partial(predict_outcome, *check, var_name=family.name, model=model)
            draws = _at_some_rows(idata, model, function, forests_in([family.rv]), rows)
            yield family.name, str(draws.name), draws


def _forests(idata: Trace, model: pm.Model, rows: int) -> _Found:
    def names_in(expressions: list[Variable]) -> set[str]:
        return {forest.owner.op.spec.name for forest in forests_in(expressions)}

    families = _families(model)
    unidentified = names_in([part for family in families for part in family.unidentified])
    beside_baseline = names_in([family.rv for family in families if family.baseline])
    for name, forest in forests_of(model).items():
        if name in unidentified:
            continue
        function = partial(predict, name=name, model=model)
        values = _at_some_rows(idata, model, function, [forest], rows)
        if name not in beside_baseline:
            yield name, "forest", values
        elif (values != values.isel(row=0)).any():
            yield name, "centred forest", values - values.mean("row")


def _parameters(posterior: xr.Dataset, model: pm.Model, rows: int) -> _Found:
    unidentified = []
    for family in _families(model):
        unidentified += family.unidentified
        if forests_in([param for param in family.params if param not in family.baseline]):
            unidentified += family.baseline
    skipped = set(ancestors(unidentified))
    for rv in model.free_RVs:
        if rv.name in posterior and rv not in skipped and not is_forest(rv):
            draws = draws_of(posterior, rv.name)
            draws = draws.reshape(*draws.shape[:2], -1)
            yield rv.name, "parameter", xr.DataArray(draws[..., _sample(draws.shape[-1], rows)])


def _sample(n: int, most: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(n, min(n, most), replace=False))


def _at_some_rows(
    idata: Trace,
    model: pm.Model,
    function: Callable[..., xr.DataArray],
    forests: list[Variable],
    most: int,
) -> xr.DataArray:
    """Predict at a sample of rows, and only there if the forests are all that varies by row."""
    first = some_draws(idata, 0, 1)
    whole = function(first)
    chosen = _sample(whole.sizes["row"], most)
    few = {dim: _sample(whole.sizes[dim], _MOST_PER_ROW) for dim in whole.dims[3:]}
    fitted = [FittedForest(first, model, forest, None) for forest in forests]
    data = {f.name: f.schema.decode(f.X[chosen]) for f in fitted if len(f.X) == whole.sizes["row"]}
    short, expected = partial(function, data=data), whole.values[:, :, chosen]
    if data and predicts_alike(lambda: short(first), expected):
        return reduce_in_blocks(idata, short, lambda block: block.isel(few), expected.size)
    few["row"] = chosen
    return reduce_in_blocks(idata, function, lambda block: block.isel(few), whole.size)


def _figures(values: xr.DataArray) -> dict[str, Any]:
    from arviz_stats.base import array_stats  # Slow to import.

    draws = values.values.reshape(*values.shape[:2], -1).astype(float).transpose(2, 0, 1)
    # A probability may round to 0 or 1 throughout. If nothing at all moves, that is a fault.
    draws = draws[np.ptp(draws, axis=(1, 2)) != 0]
    if not len(draws):
        return {"values": 0, **dict.fromkeys(_FIGURES, np.nan), "ok": False}
    if draws.shape[1] == 1:
        half = draws.shape[2] // 2
        draws = draws[..., : 2 * half].reshape(-1, 2, half)
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = array_stats.rhat(draws).max()
        bulk = array_stats.ess(draws)
        tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95)).min()
    figures = dict(zip(_FIGURES, (r_hat, bulk.min(), np.median(bulk), tail), strict=True))
    ok = r_hat <= _MOST_R_HAT and bulk.min() >= _LEAST_ESS and tail >= _LEAST_ESS
    return {"values": len(draws), **figures, "ok": bool(ok)}


def _advice(table: pd.DataFrame, idata: Trace, has_forest: bool) -> Iterator[str]:
    if posterior_of(idata).sizes["chain"] == 1:
        yield "One chain can only be compared with itself. Sample with chains=4."
    if n := count_divergences(idata):
        yield f"NUTS diverged {n:,} times. Raise target_accept, or reparameterise its variables."
    if stuck := list(table.index[table.r_hat_max.isna()]):
        yield f"The draws of {first_few(stuck)} never change, or are not finite. Check their steps."
    poor = table[~table.ok & table.r_hat_max.notna()]
    if len(poor):
        yield from _cures(poor, has_forest)


def _cures(poor: pd.DataFrame, has_forest: bool) -> Iterator[str]:
    r_hat, ess = poor.r_hat_max.max(), poor[["ess_bulk_min", "ess_tail_min"]].min(axis=None)
    names = first_few(list(poor.index))
    # R-hat less 1 falls about as one over the length of the chains.
    factor = np.ceil(min(max(_LEAST_ESS / ess, (r_hat - 1) / (_MOST_R_HAT - 1)), _MANY_TIMES))
    yield (
        f"R-hat is above {_MOST_R_HAT}, or ESS below {_LEAST_ESS}, for {names}. "
        f"Take {'about' if factor < _MANY_TIMES else 'at least'} {factor:.0f} times as many draws."
    )
    if has_forest and (poor.quantity != "parameter").any():
        yield (
            "Or raise the sweeps per draw by that factor, which takes no more memory: "
            "pm.sample(step=pc.BARTGibbs(sweeps=...))."
        )
        if r_hat > _FAR_APART:
            yield (
                "The chains are far apart. Double the number of trees, m, since small trees mix "
                "faster, and tune for longer."
            )
    if has_forest and (poor.quantity == "parameter").any():
        yield (
            "A parameter mixes slowly if a forest can do its work. Drop any intercept, and keep "
            "the columns of linear terms out of the forest."
        )
