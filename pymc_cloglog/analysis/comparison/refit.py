"""Split a model's rows into folds, fit it again without a fold, and score the held-out rows.

`kfold` and `effect_by_rank` both refit through `Refitter`. `sampling_wrapper` offers the same
refits to ArviZ.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from arviz_stats.loo.wrapper import SamplingWrapper
from pymc.pytensorf import compile, resolve_backend_compile_kwargs
from pytensor.graph import Variable, ancestors, graph_replace

from pymc_cloglog._pymc.changes import changed_data
from pymc_cloglog._pymc.graphs import present_shape
from pymc_cloglog._pymc.records import Trace
from pymc_cloglog.analysis.comparison.row_subset import RowSubset, joint_axes
from pymc_cloglog.data.arguments import require_count
from pymc_cloglog.data.messages import refuse_rows, warn
from pymc_cloglog.fit.fit import Trained, source_of
from pymc_cloglog.fit.traces import draws_of, posterior_of
from pymc_cloglog.sampling.interruption import sample_to_the_end

# Refits cannot take these arguments of pm.sample, for these reasons.
_REFUSED = {
    "step": "A step is bound to all the rows. Give its options, as in bart_gibbs={'sweeps': 10}.",
    "var_names": "Refits keep the free variables, and nothing else.",
    "trace": "Each refit needs a trace of its own.",
}


class Fold(NamedTuple):
    """The rows that one refit holds out."""

    repeat: int  # which random split it is part of, from 0
    rows: np.ndarray  # their positions in the model's data
    title: str  # such as "Fold 2 of 5", for messages


def assign_folds(folds: Any, repeats: int, groups: np.ndarray, seed: int) -> np.ndarray:
    """Return the label of each row's fold, of shape (repeats, rows).

    ``folds`` is either a number of random folds, which are labelled from 1, or the user's own label
    for each row. ``groups`` comes from `read_groups`, and the rows of a group share a random fold.
    """
    require_count("repeats", repeats, 1)
    n_rows, n_groups = len(groups), groups.max() + 1
    if np.ndim(folds):
        if repeats > 1:
            raise ValueError(
                "repeats needs random folds, but folds holds labels. Give folds as a count."
            )
        return _read_labels(folds, n_rows, "folds")[None]
    if not isinstance(folds, Integral) or not 2 <= int(folds) <= n_groups:
        units = "rows" if n_groups == n_rows else "groups"
        raise ValueError(
            f"folds must be a whole number from 2 to the {n_groups:,} {units}, or one label for "
            f"each row, but is {folds!r}."
        )
    rng = np.random.default_rng(seed)
    return np.array([rng.permutation(n_groups)[groups] % int(folds) + 1 for _ in range(repeats)])


def read_groups(groups: Any, folds: Any, n_rows: int) -> np.ndarray:
    """Return the number of each row's group, from 0. By default each row is its own group."""
    if groups is None:
        return np.arange(n_rows)
    if np.ndim(folds):
        raise ValueError("groups are assigned to folds at random, so give folds as a count.")
    return pd.factorize(_read_labels(groups, n_rows, "groups"), sort=True)[0]


def list_folds(labels: np.ndarray) -> list[Fold]:
    """Return every fold of every repeat, given the labels from `assign_folds`."""
    folds = []
    for repeat, split in enumerate(labels):
        codes, names = pd.factorize(split, sort=True)
        for code, name in enumerate(names.tolist()):
            notes = []
            if name != code + 1:
                notes.append(f"label {name!r}")
            if len(labels) > 1:
                notes.append(f"repeat {repeat + 1}")
            title = f"Fold {code + 1} of {len(names)}" + (f" ({', '.join(notes)})" if notes else "")
            folds.append(Fold(repeat, np.flatnonzero(codes == code), title))
    return folds


def _read_labels(values: Any, n_rows: int, argument: str) -> np.ndarray:
    """Return one label for each row, after checking that none is missing and not all are equal."""
    # NumPy would turn a NaN in a list of text into the label "nan".
    labels = np.asarray(pd.Series(values) if np.ndim(values) == 1 else values)
    if labels.shape != (n_rows,):
        raise ValueError(
            f"{argument} must have one label for each of the {n_rows:,} rows, but has shape "
            f"{labels.shape}."
        )
    refuse_rows(pd.isna(labels), f"{argument} is missing", f"Give every row a {argument[:-1]}.")
    if len(pd.unique(labels)) < 2:
        raise ValueError(
            f"{argument} has only one label, which leaves no rows to fit. Give two or more."
        )
    return labels


class Refitter:
    """Fits a model without some rows, and computes the log likelihood of any rows.

    Held-out rows leave all the likelihoods named in ``held``. A row's log likelihood is the sum
    over those named in ``scored``. ``idata`` is the fit to all the rows, and refits take its
    numbers of chains, draws and tuning steps.
    """

    def __init__(
        self,
        idata: Trace,
        model: pm.Model,
        held: Sequence[str],
        scored: Sequence[str],
        sample_kwargs: Mapping[str, Any],
    ) -> None:
        self._sample_options = _sample_options(idata, sample_kwargs)
        self._scored = scored
        self.n_rows = count_rows(model, model[scored[0]])
        _check_training_data(idata, model, held)
        self._subset = RowSubset(model, held, self.n_rows)

    def fit(self, held_out: np.ndarray) -> xr.DataTree:
        """Sample the model without the rows at the positions ``held_out``."""
        self.hold_out(held_out)
        with self._subset.model:
            return sample_to_the_end(self._subset.model, **self._sample_options)

    def hold_out(self, rows: np.ndarray) -> None:
        """Leave these rows out, and derive the default priors and bins from the others."""
        self._subset.train_on(np.delete(np.arange(self.n_rows), rows))

    def log_likelihoods(self, idata: Trace, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the log likelihood of each of ``rows``, for one draw at a time, chain by chain.

        The default priors and bins are those of the last `hold_out`, so ``idata`` must have been
        fitted without the same rows.
        """
        names, function = self._logp
        posterior = posterior_of(idata)
        draws = [draws_of(posterior, name) for name in names]
        self._subset.choose(rows)
        for index in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"]):
            yield function(*(values[index] for values in draws))

    def log_predictive(self, idata: Trace, rows: np.ndarray) -> np.ndarray:
        """Return the logarithm of each row's likelihood averaged over the draws."""
        total, n_draws = np.full(len(rows), -np.inf), 0
        for logp in self.log_likelihoods(idata, rows):
            total = np.logaddexp(total, logp)
            n_draws += 1
        return total - np.log(n_draws)

    @cached_property
    def _logp(self) -> tuple[list[str], Callable[..., np.ndarray]]:
        """Return some free variables' names, and the chosen rows' log likelihood given those."""
        logp = sum(self._subset.logps[name] for name in self._scored)
        free = self._subset.model.free_RVs
        used = set(ancestors([logp], blockers=free))
        inputs = {rv: rv.type(rv.name) for rv in free if rv in used}
        options = resolve_backend_compile_kwargs(
            self._sample_options.get("backend"), self._sample_options.get("compile_kwargs")
        )
        logp = graph_replace(logp, inputs, strict=False)
        function = compile(list(inputs.values()), logp, on_unused_input="ignore", **options)
        return [rv.name for rv in inputs], function


def count_rows(model: pm.Model, rv: Variable) -> int:
    """Return an observed variable's number of rows, or 0 if it has no independent rows."""
    shape = present_shape(model.rvs_to_values[rv])
    return shape[0] if len(shape) > joint_axes(rv) else 0


def names_with_rows(model: pm.Model, n_rows: int) -> list[str]:
    """Return the observed variables with this many rows. A held-out row leaves all of them."""
    return [rv.name for rv in model.observed_RVs if count_rows(model, rv) == n_rows]


def scored_names(model: pm.Model, var_name: str | None) -> list[str]:
    """Return the likelihoods to score: ``var_name``, or by default all of them."""
    rows = {rv.name: count_rows(model, rv) for rv in model.observed_RVs}
    if not rows:
        raise ValueError("The model has no observed variable, so there is nothing to hold out.")
    if var_name is not None and var_name not in rows:
        raise ValueError(f"var_name must be one of {list(rows)}, but is {var_name!r}.")
    if var_name is None and len(set(rows.values())) > 1:
        raise ValueError(
            f"The likelihoods have different numbers of rows, {rows}. Choose one with var_name."
        )
    names = list(rows) if var_name is None else [var_name]
    if rows[names[0]] < 2:
        raise ValueError(f"{names[0]!r} needs two or more independent rows to hold any out.")
    return names


def whole_seed(random_seed: Any) -> int:
    """Return the seed as an integer, so that every refit can start from the same one."""
    if isinstance(random_seed, int | np.integer):
        return int(random_seed)
    return int(np.random.default_rng(random_seed).integers(2**62))


def _sample_options(idata: Trace, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of ``pm.sample`` for a refit: the user's, over our defaults."""
    for argument, cure in _REFUSED.items():
        if given.get(argument) is not None:
            raise ValueError(f"Refits cannot take {argument}=. {cure}")
    lengths = _lengths(posterior_of(idata))
    return {**lengths, "quiet": True, "compute_convergence_checks": False, **given}


def _lengths(posterior: xr.Dataset) -> dict[str, int | None]:
    return {
        "chains": posterior.sizes["chain"],
        "draws": posterior.sizes["draw"],
        "tune": int(posterior.attrs["tuning_steps"]) if "tuning_steps" in posterior.attrs else None,
    }


def _check_training_data(idata: Trace, model: pm.Model, held: Sequence[str]) -> None:
    """Raise if a likelihood has more or fewer rows than outcomes, and warn of changed data.

    Both can follow ``set_data``. The model's data are compared with those that the trace records.
    """
    cure = "Set the model's data back to those it was fitted to."
    for name in held:
        rows, predicted = count_rows(model, model[name]), present_shape(model[name])[0]
        if predicted != rows:
            raise ValueError(f"{name!r} has {rows:,} outcomes, but {predicted:,} rows. {cure}")
    if changed := changed_data(idata, model):
        warn(f"The model's {changed} differ from the trace's, and refits use the model's. {cure}")


class _Wrapper(SamplingWrapper):
    """Gives a `Refitter` the methods that ArviZ calls.

    ArviZ passes on whatever `sel_observations` returns as the training and the held-out data. Here
    both are the positions of the held-out rows.
    """

    def __init__(self, model: pm.Model, idata: Trace, refitter: Refitter) -> None:
        super().__init__(model, idata)
        self._refitter = refitter

    def sel_observations(self, idx: Any) -> tuple[np.ndarray, np.ndarray]:
        rows = np.atleast_1d(idx).astype(np.int64)
        return rows, rows

    def sample(self, modified_observed_data: np.ndarray) -> xr.DataTree:
        return self._refitter.fit(modified_observed_data)

    def get_inference_data(self, fitted_model: xr.DataTree) -> xr.DataTree:
        return fitted_model

    def log_likelihood__i(self, excluded_obs: np.ndarray, idata__i: xr.DataTree) -> xr.DataArray:
        self._refitter.hold_out(excluded_obs)
        logp = np.array(list(self._refitter.log_likelihoods(idata__i, excluded_obs)))
        logp = logp.reshape(posterior_of(idata__i).sizes["chain"], -1, len(excluded_obs))
        return xr.DataArray(logp, dims=("chain", "draw", "row"), coords={"row": excluded_obs})


def sampling_wrapper(
    idata: Trained,
    *,
    random_seed: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    **sample_kwargs: Any,
) -> SamplingWrapper:
    """Return what ``az.reloo`` needs to refit the model without each row of high Pareto k.

    Parameters
    ----------
    idata : Fit or DataTree
        The fit, with its ``log_likelihood`` group.
    random_seed : int or numpy.random.Generator, optional
        Seeds every refit.
    var_name : str, optional
        The likelihood to leave a row out of. As in ``az.loo``, any others keep that row. By
        default the row leaves them all, and their sum is scored.
    **sample_kwargs
        Passed to ``pm.sample``, as in `kfold`.

    Returns
    -------
    arviz.SamplingWrapper
        For ArviZ's functions that refit a model.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     idata = pm.compute_log_likelihood(idata, progressbar=False)
    ...     exact = az.reloo(pc.sampling_wrapper(idata))
    """
    idata, model = source_of(idata, model, "sampling_wrapper")
    names = scored_names(model, var_name)
    for rv in (model[name] for name in names):
        if rv.ndim - joint_axes(rv) > 1:
            raise ValueError(
                f"az.loo leaves out single cells of {rv.name!r}, but refits leave out whole rows. "
                "Flatten the outcome, or use kfold."
            )
    settings = sample_kwargs | {"random_seed": whole_seed(random_seed)}
    return _Wrapper(model, idata, Refitter(idata, model, names, names, settings))
