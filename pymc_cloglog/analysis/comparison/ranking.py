"""Test whether an effect varies, by ranking rows with one fit and judging them with another."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_cloglog.analysis.comparison.refit import (
    Refitter,
    assign_folds,
    count_rows,
    names_with_rows,
    read_groups,
    scored_names,
    whole_seed,
)
from pymc_cloglog.analysis.effects.standardisation import Scale, effect
from pymc_cloglog.data.arguments import require_count
from pymc_cloglog.data.messages import warn
from pymc_cloglog.fit.fit import Trained, as_fitted, source_of
from pymc_cloglog.fit.traces import count_divergences
from pymc_cloglog.prediction.curves import predict_rmst


def effect_by_rank(
    idata: Trained,
    at: Mapping[str, Any] | None,
    versus: Mapping[str, Any] | None,
    ranks: int = 4,
    *,
    predict: Callable[..., xr.DataArray] | None = None,
    scale: Scale = "difference",
    groups: Any = None,
    weights: Any = None,
    random_seed: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    **sample_kwargs: Any,
) -> xr.DataArray:
    """Return the `effect` in groups of rows that are ranked by their predicted effect.

    A fit always finds some difference between the rows that it ranks highest and lowest, even if
    the effect is constant. So the model is fitted again to each of two random halves of the rows.
    The first fit ranks all the rows. The second, which saw none of the same outcomes, gives the
    effect in each group.

    Parameters
    ----------
    idata : Fit or xarray.DataTree
        The fit to all rows. Refits take its numbers of chains, draws and tuning steps.
    at : dict
        The inputs to set, as in `effect`, such as ``{"treated": 1}``.
    versus : dict or None
        What to compare with, such as ``{"treated": 0}``.
    ranks : int
        The number of groups, of about equal size. Ties stay together, so there may be fewer.
    predict : callable, optional
        As in `effect`. It must give one number for each row, or two classes, of which the second
        is ranked.
    scale : {"difference", "ratio", "odds_ratio"}
        As in `effect`. Rows are ranked by their posterior mean difference, or mean log ratio.
    groups : array_like, optional
        One label for each row, such as its patient. Rows with one label are in the same half.
    weights : str or array_like, optional
        As in `effect`. The groups then have about equal weight.
    random_seed : int or Generator, optional
        Seeds the split and both refits.
    **sample_kwargs
        Passed to ``pm.sample``, as by `kfold`.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, group and the prediction's own dimensions. The groups count from 1, the
        lowest predicted effect. The coordinate ``predicted`` is what the first fit expected in
        each, and the attribute ``membership`` is each row's group.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Binary("y", r, observed=rng.integers(2, size=60))
    ...     idata = pm.sample()
    ...     gains = pc.effect_by_rank(idata, {"treated": 1}, {"treated": 0}, 2, random_seed=1)
    >>> gains.dims
    ('chain', 'draw', 'group', 'category')
    """
    require_count("ranks", ranks, 2)
    idata, model = source_of(idata, model, "effect_by_rank")
    seed = whole_seed(random_seed)
    effect_of = partial(
        effect, at=at, versus=versus, predict=predict, scale=scale, var_name=var_name
    )
    effect_of = partial(effect_of, weights=weights, model=model)
    # Try the arguments on one draw, so that a mistake in them is raised before any refit.
    one_draw = as_fitted(idata, model).some_draws(slice(1))
    overall = effect_of(one_draw)
    example = _one_number(effect_of(one_draw, individual=True))
    if predict is None and "time" in overall.coords:
        # Fix the default horizon of a survival outcome, or each half would choose its own.
        effect_of = partial(effect_of, predict=partial(predict_rmst, times=overall["time"].item()))
    scored = scored_names(model, var_name)
    n_rows = count_rows(model, model[scored[0]])
    if example.sizes["row"] != n_rows:
        raise ValueError(f"predict must give one number for each of the {n_rows:,} rows.")
    require_count("ranks", ranks, 2, n_rows)
    [halves] = assign_folds(2, 1, read_groups(groups, 2, n_rows), seed)
    held = names_with_rows(model, n_rows)

    def fit(half: int) -> xr.DataTree:
        settings = sample_kwargs | {"random_seed": seed + half}
        trace = Refitter(idata, model, held, scored, settings).fit(np.flatnonzero(halves != half))
        if divergences := count_divergences(trace):
            warn(f"The fit to half {half} had {divergences} divergences. Raise target_accept.")
        return trace

    first = fit(1)
    effects = _one_number(effect_of(first, individual=True))
    membership = _ranked(effects if scale == "difference" else np.log(effects), ranks)
    by = pd.Index(membership, name="rank by predicted effect")
    predicted = effect_of(first, by=by).mean(("chain", "draw"))
    by_rank = effect_of(fit(2), by=by).assign_coords(predicted=predicted)
    if "time" in by_rank.dims and "time" not in overall.dims:
        by_rank = by_rank.squeeze("time")
    return by_rank.assign_attrs(membership=membership)


def _one_number(effects: xr.DataArray) -> xr.DataArray:
    """Reduce the rows' effects to shape (chain, draw, row). Of two classes, keep the second."""
    if effects.sizes.get("category") == 2:
        effects = effects.isel(category=1)
    if wide := [dim for dim in effects.dims[3:] if effects.sizes[dim] > 1]:
        raise ValueError(
            f"Rows are ranked by one number, but predict gives several, along {wide[0]!r}. Choose "
            "one, as with predict=pc.predict_mean or functools.partial(pc.predict_rmst, times=5)."
        )
    return effects.squeeze(effects.dims[3:])


def _ranked(effects: Any, ranks: int) -> np.ndarray:
    """Return each row's group, from 1, in the order of the rows' posterior mean effects.

    ``effects`` has shape (chain, draw, row). The total weight is cut into ``ranks`` equal bins, and
    each set of tied rows goes to the bin that holds its midpoint. For the means ``[5, 1, 1, 1, 7,
    9]`` and two ranks, the result is ``[2, 1, 1, 1, 2, 2]``.
    """
    means = effects.mean(("chain", "draw"), skipna=False).values
    if not np.isfinite(means).all():
        raise ValueError("Some rows' effects cannot be ranked. A ratio needs positive predictions.")
    # Effects that differ only by rounding are tied.
    ties = np.unique_inverse((means / (np.abs(means).max() or 1)).round(9)).inverse_indices
    sizes = np.bincount(ties, effects["weight"].values if "weight" in effects.coords else None)
    bins = (sizes.cumsum() - sizes / 2) * ranks // sizes.sum()
    # Number only the bins that have weight. A row of no weight joins a neighbouring one.
    occupied = np.unique(bins[sizes > 0])
    return np.searchsorted(occupied, bins).clip(max=len(occupied) - 1)[ties] + 1
