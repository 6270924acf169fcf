"""Give a forest more and deeper trees, if short trial runs show that the data call for them."""

import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import logsumexp

from pymc_cloglog._pymc.graphs import present_value
from pymc_cloglog._pymc.models import copied
from pymc_cloglog.analysis.comparison.refit import Refitter, count_rows, names_with_rows, whole_seed
from pymc_cloglog.diagnostics.figures import FAR_APART, r_hats
from pymc_cloglog.forests.handle import ForestHandle, forest_handles, handles_in

_log = logging.getLogger("pymc")
_TRIAL = {"chains": 2, "tune": 200, "draws": 200}
_MOST_HELD_OUT = 2000
_R_HAT_QUANTILE = 0.99
# Chains with a higher R-hat than this may be on their way to a worse fit than the trial shows.
_HIGHEST_R_HAT = 1.2
# The larger forest may lower the mean log score of the held-out rows by at most this much.
_MOST_LOSS = 0.01


class _Trial(NamedTuple):
    """How well a short run converged and predicted, judged by the held-out rows."""

    r_hat: float  # the quantile `_R_HAT_QUANTILE` of the R-hats of their log likelihoods
    score: float  # their mean log predictive density


def grow_forest(
    var_name: str | None = None,
    *,
    model: pm.Model | None = None,
    random_seed: Any = None,
    **sample_kwargs: Any,
) -> pm.Model:
    """Return the model with more and deeper trees, if they mix better and predict about as well.

    When the signal is strong, any change to a tree fits much worse, so the chains mix slowly. A
    larger forest shares the signal among smaller leaves, which move more freely. But it is slower
    on a weak signal, and can overfit classes that are nearly separable. So two short chains first
    fit the model without a third of the rows. If their R-hat is over 1.05, two more chains
    try four times the trees, with ``beta`` at most 1.

    The larger forest wins if its chains agree better, with an R-hat under 1.2, and its held-out
    log score is at most 0.01 a row lower. R-hat is the 99th percentile over the log likelihoods of
    up to 2,000 held-out rows. PyMC's log gives the figures and the choice.

    Parameters
    ----------
    var_name : str, optional
        The forest, if the model has several.
    model : pm.Model, optional
        By default the model on the context stack. It is left as it was.
    random_seed : int or numpy.random.Generator, optional
        Seeds the trials, and the choice of rows.
    **sample_kwargs
        Passed to ``pm.sample`` for the trials, as in `kfold`. Their length is fixed.

    Returns
    -------
    pm.Model
        A copy with the larger forest, or else the model itself. Sample that. A larger forest's
        trees take about four times the memory, and either model predicts from them.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model() as model:
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    >>> with pc.grow_forest(model=model, random_seed=1):
    ...     idata = pm.sample()
    """
    if isinstance(var_name, pm.Model):
        raise TypeError("Give the model by name: grow_forest(model=model).")
    if fixed := [argument for argument in _TRIAL if argument in sample_kwargs]:
        raise ValueError(f"The trials have a fixed length. Give {fixed[0]}= to pm.sample instead.")
    model = pm.modelcontext(model)
    seed = whole_seed(random_seed)
    forest = _find_forest(model, var_name)
    settings = _TRIAL | sample_kwargs | {"random_seed": seed}
    names, rows = _held_out(model, forest, seed)
    usual = _try(model, names, rows, settings)
    if not usual.r_hat > FAR_APART:
        _log.info("%r keeps its size: R-hat is %.2f in a trial.", forest.name, usual.r_hat)
        return model
    grown = _with_larger_forest(model, forest)
    larger = _try(grown, names, rows, settings)
    wins = _wins(larger, usual)
    _log.info(_verdict(forest_handles(grown)[forest.name], usual, larger, wins))
    return grown if wins else model


def _find_forest(model: pm.Model, name: str | None) -> ForestHandle:
    """Return the forest of this name, or the model's only forest."""
    forests = forest_handles(model)
    if not forests:
        raise ValueError("The model has no forest to grow. Add a LogGammaBART or a NormalBART.")
    if name is None and len(forests) == 1:
        return next(iter(forests.values()))
    if not isinstance(name, str) or name not in forests:
        raise ValueError(f"var_name must be one of the forests {list(forests)}, but is {name!r}.")
    return forests[name]


def _held_out(model: pm.Model, forest: ForestHandle, seed: int) -> tuple[list[str], np.ndarray]:
    """Return the likelihoods to hold rows out of, and a random third of the rows, up to a limit.

    They are all those with as many rows as the longest likelihood that the forest enters.
    """
    likelihoods = [
        rv for rv in model.observed_RVs if forest.name in [f.name for f in handles_in([rv])]
    ]
    if (n_rows := max((count_rows(model, rv) for rv in likelihoods), default=0)) < 3:
        raise ValueError(
            f"The trials hold out rows, so {forest.name!r} must enter an observed variable with "
            "three or more independent rows. Write the likelihood as one, or choose m yourself."
        )
    chosen = np.random.default_rng(seed).permutation(n_rows)[: min(n_rows // 3, _MOST_HELD_OUT)]
    return names_with_rows(model, n_rows), np.sort(chosen)


def _try(
    model: pm.Model, names: list[str], rows: np.ndarray, settings: Mapping[str, Any]
) -> _Trial:
    """Fit the model without ``rows`` in the likelihoods ``names``, and judge it on those rows."""
    refitter = Refitter(None, model, names, names, settings)
    logp = np.array(list(refitter.log_likelihoods(refitter.fit(rows), rows)))
    by_row = r_hats(xr.DataArray(logp.reshape(settings["chains"], -1, len(rows))))
    # If a row's likelihood is constant, its R-hat is NaN, but the chains agree on it.
    r_hat = np.quantile(np.nan_to_num(by_row, nan=1.0), _R_HAT_QUANTILE)
    return _Trial(float(r_hat), float(np.mean(logsumexp(logp, axis=0)) - np.log(len(logp))))


def _with_larger_forest(model: pm.Model, forest: ForestHandle) -> pm.Model:
    """Return a copy of the model in which the forest has more and deeper trees.

    Each output of the forest keeps its own centre and scale.
    """
    shared = forest.prior.grown(present_value(forest.X, "X"))
    old = [function.prior for function in forest.functions]
    new = [
        shared.of_function(p.output, p.header.offset if p.mu_given else None, p.header.sigma)
        for p in old
    ]
    return copied(model, old, new)


def _wins(larger: _Trial, usual: _Trial) -> bool:
    return (
        larger.r_hat < min(usual.r_hat, _HIGHEST_R_HAT) and larger.score > usual.score - _MOST_LOSS
    )


def _verdict(grown: ForestHandle, usual: _Trial, larger: _Trial, wins: bool) -> str:
    """Return the line for the log, which gives the choice and the figures of both trials."""
    return (
        f"{grown.name!r} {'grows' if wins else 'keeps its size'}: in trials, "
        f"m={grown.prior.header.m} and beta={grown.prior.beta:g} take R-hat from {usual.r_hat:.2f} "
        f"to {larger.r_hat:.2f}, and the held-out log score from {usual.score:.3f} to "
        f"{larger.score:.3f} a row."
    )
