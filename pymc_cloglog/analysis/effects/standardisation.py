"""`average` and `effect`: mean predictions with some inputs set for everyone, and their contrasts.

This is standardisation, or the g-formula. An `Intervention` sets the inputs, a `Predictor` predicts
at the changed rows, and a `Population` averages over them.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cloglog.analysis.effects.intervention import Intervention
from pymc_cloglog.analysis.effects.overlap import warn_of_no_overlap
from pymc_cloglog.analysis.effects.population import Population
from pymc_cloglog.analysis.effects.predictor import FIRST_DRAW, Predictor
from pymc_cloglog.data import require_memory
from pymc_cloglog.data.messages import warn
from pymc_cloglog.data.progress import track
from pymc_cloglog.data.values import column_name
from pymc_cloglog.diagnostics.figures import FAR_APART, can_compare_chains, r_hats, rerun_distance
from pymc_cloglog.fit.fit import Trained
from pymc_cloglog.prediction.rows.checks import warn_of_extrapolation

Scale = Literal["difference", "ratio", "odds_ratio"]


def _odds_ratio(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if any(np.any((p < -1e-9) | (p > 1 + 1e-9)) for p in (first, second)):
        raise ValueError(
            "scale='odds_ratio' needs probabilities, but these predictions are not all from 0 to "
            "1. Use scale='ratio', or predict a probability, as with pc.predict_cdf."
        )
    first, second = first.clip(0, 1), second.clip(0, 1)
    return first * (1 - second) / (second * (1 - first))


# Each scale has a prefix for the result's name, and a function of the two arms' predictions.
_CONTRASTS: dict[str, tuple[str, Callable[..., np.ndarray]]] = {
    "difference": ("difference_in", np.subtract),
    "ratio": ("ratio_of", np.divide),
    "odds_ratio": ("odds_ratio_of", _odds_ratio),
}


def average(
    idata: Trained,
    at: Mapping[str, Any] | None = None,
    *,
    predict: Callable[..., xr.DataArray] | None = None,
    data: Any = None,
    by: Any = None,
    weights: Any = None,
    population: bool = False,
    censored: bool = False,
    random_seed: int | np.random.Generator | None = 0,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Return the mean prediction over the rows, with some inputs set for everyone.

    For each draw it is ``sum(w[i] * p(x[i], at)) / sum(w)``, where ``p`` is the prediction. This is
    standardisation, or the g-formula. Draws are taken in blocks, so memory does not grow with them.
    Hazards are also weighted by each row's chance to be at risk, which gives the marginal hazard.

    Parameters
    ----------
    at : dict, optional
        The inputs to set. Each key names a forest's column or a ``pm.Data``, and has one value, or
        one for each row. It is set wherever the name occurs. By default nothing is set.
    predict : callable, optional
        A prediction function, such as ``functools.partial(pc.predict_survival, times=[1, 5])``.
        By default `predict_proba` for classes, and `predict_mean` for numbers. For survival it is
        `predict_rmst`, up to a time late in the follow-up, which the coordinate ``time`` gives.
    data : table or dict, optional
        The rows, as in `predict`. What ``at`` sets outside the forests may be left out. After
        ``entry=``, a person may have several training rows, so this or ``weights`` must say who
        is to be averaged over.
    by : str, array_like, or a list or frame of them, optional
        A column's name, or one label for each row. Several give a group for each combination that
        occurs, with a label such as "f, north". Groups are formed before ``at`` is set.
    weights : str or array_like, optional
        A column's name, or one number for each row, 0 or more. Only their ratios matter. By default
        the training rows have their weights in the likelihood, and other rows count once each.
    population : bool
        Take the rows as a sample from a population, and add the uncertainty of that by a Bayesian
        bootstrap: each draw multiplies the weights by its own standard exponentials.
    censored : bool
        Under ``pm.Censored``, predictions are of the uncensored, latent value. With this they are
        of the outcome as it is recorded, within its bounds.
    random_seed : int or numpy.random.Generator
        The seed of that bootstrap. Calls with the same integer use the same weights.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, group if ``by`` is given, and then the prediction's own dimensions.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     shares = pc.average(idata, {"age": 60}, by="treated")
    >>> shares.dims
    ('chain', 'draw', 'group', 'category')
    """
    predictor = Predictor(idata, model, predict, var_name, data, censored)
    if weights is None:
        weights = predictor.default_weights()
    arm = _Arm(predictor, at, "at")
    warn_of_extrapolation(predictor.inputs.fitted, arm.rows)
    people = Population(predictor.inputs, arm.example.sizes["row"], by, weights)
    result = arm.average(people, _bootstrap_seed(population, random_seed))
    _warn_unless_converged(result)
    return result


def effect(
    idata: Trained,
    at: Mapping[str, Any] | None,
    versus: Mapping[str, Any] | None,
    *,
    predict: Callable[..., xr.DataArray] | None = None,
    data: Any = None,
    by: Any = None,
    weights: Any = None,
    scale: Scale = "difference",
    individual: bool = False,
    population: bool = False,
    censored: bool = False,
    random_seed: int | np.random.Generator | None = 0,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Compare the `average` at ``at`` with the `average` at ``versus``, draw by draw.

    It is a causal effect if the model holds every common cause of the treatment and the outcome,
    and every kind of row could have had either treatment. It warns if many could not.

    Parameters
    ----------
    at : dict
        The inputs to set, as in `average`, such as ``{"treated": 1}``.
    versus : dict or None
        What to compare with, such as ``{"treated": 0}``. None takes the rows as they are.
    predict : callable, optional
        As in `average`.
    data : table or dict, optional
        As in `average`.
    by : str, array_like, or a list or frame of them, optional
        As in `average`. The treatment's own name gives the effect on the treated, and on the rest.
    weights : str or array_like, optional
        As in `average`.
    scale : {"difference", "ratio", "odds_ratio"}
        A ratio is that of the two averages, or of their odds, and not the average of the rows'.
    individual : bool
        Keep each row's effect. ``by`` and ``weights`` then become coordinates of the rows.
    population : bool
        As in `average`. Both averages take the same bootstrap weights.
    censored : bool
        As in `average`: without it, an effect under ``pm.Censored`` is on the latent value.
    random_seed : int or numpy.random.Generator
        The seed of that bootstrap.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, row if ``individual`` or else group if ``by`` is given, and then the
        prediction's own dimensions.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     f = pc.NormalBART("f", X, mu=0.0, sigma=1.0)
    ...     y = pm.Normal("y", f, 1.0, observed=rng.normal(size=60))
    ...     idata = pm.sample()
    ...     difference = pc.effect(idata, {"treated": 1}, {"treated": 0})
    >>> low, high = difference.quantile([0.025, 0.975]).values
    """
    if scale not in tuple(_CONTRASTS):
        raise ValueError(f"scale must be 'difference', 'ratio' or 'odds_ratio', but is {scale!r}.")
    if individual and population:
        raise ValueError("population adds the uncertainty of an average. Drop individual=True.")
    predictor = Predictor(idata, model, predict, var_name, data, censored)
    if weights is None and not individual:
        weights = predictor.default_weights()
    arms = _Arm(predictor, at, "at"), _Arm(predictor, versus, "versus")
    warn_of_extrapolation(predictor.inputs.fitted, *(arm.rows for arm in arms))
    people = Population(predictor.inputs, arms[0].example.sizes["row"], by, weights)
    treatments = list({places.name: places for arm in arms for places in arm.places}.values())
    warn_of_no_overlap(predictor.inputs, treatments, (arms[0].rows, arms[1].rows))
    prefix, operation = _CONTRASTS[scale]
    contrast = partial(_contrast, operation)
    if individual:
        result = people.label_rows(_individual_effects(predictor, arms, contrast))
    else:
        seed = _bootstrap_seed(population, random_seed)
        result = contrast(*(arm.average(people, seed) for arm in track(arms)))
    _warn_unless_converged(result)
    name = f"{prefix}_{arms[0].example.name or 'prediction'}"
    return result.rename(name).assign_attrs(scale=scale, by=people.title)


class _Arm:
    """One side of a comparison: the rows with the inputs ``at`` set.

    Attributes
    ----------
    places : list of Places
        Where each name in ``at`` occurs.
    example : xarray.DataArray
        The prediction under the first draw of each chain, which shows its shape and its labels.
    """

    def __init__(self, predictor: Predictor, at: Mapping[str, Any] | None, argument: str) -> None:
        if not isinstance(at, Mapping | None):
            raise TypeError(
                f"{argument} must be a dict of values by name, such as {{'treated': 1}}, but is "
                f"{type(at).__name__}."
            )
        at = at or {}
        intervention = Intervention(predictor.inputs, list(map(column_name, at)), argument)
        self.places, self.rows = intervention.places, intervention.rows([*at.values()])
        self.example = predictor(FIRST_DRAW, self.rows)
        self._predictor = predictor

    def average(self, people: Population, bootstrap_seed: int | None) -> xr.DataArray:
        n_groups = 1 if people.groups is None else len(people.groups)
        size = n_groups * self.example.size / self.example.sizes["row"]
        _require_memory_for(self._predictor, size, "Ask for fewer groups or points")
        means = people.average(self._predictor, self.rows, self.example.size, bootstrap_seed)
        return means.assign_attrs(by=people.title)


def _bootstrap_seed(population: bool, random_seed: Any) -> int | None:
    """Return one integer seed for both arms, even from a Generator, or None for no bootstrap."""
    return int(np.random.default_rng(random_seed).integers(2**63)) if population else None


def _contrast(
    operation: Callable[..., np.ndarray], first: xr.DataArray, second: xr.DataArray
) -> xr.DataArray:
    with np.errstate(divide="ignore", invalid="ignore"):  # A ratio of risks at time 0 is 0 / 0.
        return first.copy(data=operation(first.values, second.values))


def _individual_effects(
    predictor: Predictor, arms: tuple[_Arm, _Arm], contrast: Callable[..., xr.DataArray]
) -> xr.DataArray:
    size = arms[0].example.size
    _require_memory_for(predictor, size, "Give fewer rows as data, or ask for fewer points")
    return predictor.in_blocks(
        lambda draws: contrast(*(predictor(draws, arm.rows) for arm in arms)), 2 * size
    )


def _require_memory_for(predictor: Predictor, size: float, cure: str) -> None:
    """Refuse a result that cannot fit, given its ``size`` for one draw of every chain."""
    n_bytes = 2 * 8 * size * predictor.n_draws  # Joining the blocks makes a second copy.
    require_memory(n_bytes, "This result", f"{cure}, or thin the draws.")


def _warn_unless_converged(result: xr.DataArray) -> None:
    """Warn if the chains disagree on this result, or on its mean over the rows if it has rows.

    It needs its own check, since an average may converge where the rows do not, and the reverse.
    """
    if not can_compare_chains(result.sizes):
        return
    judged = result.mean("row") if "row" in result.dims else result
    r_hat = r_hats(judged)
    if np.isfinite(r_hat).any() and np.nanmax(r_hat) > FAR_APART:
        worst = np.nanargmax(r_hat)
        warn(
            f"This result has not converged: its R-hat reaches {r_hat.flat[worst]:.2f}, and "
            f"another run would move it by about {rerun_distance(judged).flat[worst]:.2g}. Call "
            "pc.diagnose to see what to change, or take more draws with pc.extend."
        )
