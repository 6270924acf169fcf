"""Cross-validate a model with `kfold`, in this process or on an executor."""

import logging
import threading
from collections.abc import Generator, Iterator
from concurrent.futures import Executor, as_completed
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from arviz_stats.utils import ELPDDataLOOKFold
from rich.progress import MofNCompleteColumn, Progress

from pymc_cloglog.analysis.comparison.refit import (
    Fold,
    Refitter,
    assign_folds,
    count_rows,
    list_folds,
    names_with_rows,
    read_groups,
    scored_names,
    whole_seed,
)
from pymc_cloglog.fit.fit import Trained, source_of
from pymc_cloglog.fit.traces import count_divergences, posterior_of

_log = logging.getLogger("pymc")
# PyTensor's compiler and pm.sample change settings of the whole process, so threads take turns.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(kw_only=True, repr=False)
class KFoldResult(ELPDDataLOOKFold):
    """ArviZ's result of cross-validation, with the split and the held-out deviance."""

    folds: xr.DataArray

    @property
    def deviance(self) -> float:
        return -2 * self.elpd

    def _footer(self) -> str:
        return f"\n\nHeld-out deviance: {self.deviance:.2f}{super()._footer()}"


class _FoldScore(NamedTuple):
    """The result of one refit."""

    elpd: np.ndarray  # the log predictive density of each held-out row
    n_samples: int  # the number of draws in all chains
    divergences: int


_FoldScores = Generator[tuple[Fold, _FoldScore], None, None]


def kfold(
    idata: Trained,
    folds: Any = 5,
    *,
    groups: Any = None,
    repeats: int = 1,
    executor: Executor | None = None,
    random_seed: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> KFoldResult:
    """Cross-validate a fitted model: refit it without each fold, and score the fold's rows.

    The model may have forests or none, and any likelihood with independent rows. It is left as it
    was. Default priors and default time bins are derived again from each fit's own rows.

    Parameters
    ----------
    idata : Fit or DataTree
        The fit to all rows. Refits take its numbers of chains, draws and tuning steps.
    folds : int or array_like
        A number of random folds, or one label for each row.
    groups : array_like, optional
        One label for each row, such as its patient. A group's rows share a random fold, and the
        standard error ``se`` takes the groups as the independent units.
    repeats : int
        The number of random splits. Each row's score is averaged over them.
    executor : concurrent.futures.Executor, optional
        Runs the folds, each on one core. The result is the same as without it.
    random_seed : int or Generator, optional
        Seeds the split and every refit. Give each model to be compared the same integer.
    var_name : str, optional
        The likelihood to score; by default the sum of all. Either way, a fold is held out of every
        likelihood that has the same number of rows.
    progressbar : bool
        Whether to show how many folds are done.
    **sample_kwargs
        Passed to ``pm.sample``. In place of ``step``, give a step's options by its name, as in
        ``bart_gibbs={"sweeps": 10}``.

    Returns
    -------
    ELPDData
        Pointwise, for ``az.compare``. It also has ``deviance``, which is ``-2 * elpd``, and
        ``folds``, the labels by repeat and row. ``warning`` is true if a refit diverged.

    Raises
    ------
    RuntimeError
        If a fold fails. It gives the fold's number, and has the failure as its cause.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     held_out = pc.kfold(idata, 2, random_seed=1, progressbar=False)
    >>> held_out.elpd_i.shape
    (60,)
    """
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, but is {type(executor).__name__}. "
            "For dask, pass client.get_executor()."
        )
    idata, model = source_of(idata, model, "kfold")
    seed = whole_seed(random_seed)
    scored = scored_names(model, var_name)
    n_rows = count_rows(model, model[scored[0]])
    group_codes = read_groups(groups, folds, n_rows)
    labels = assign_folds(folds, repeats, group_codes, seed)
    held = names_with_rows(model, n_rows)
    # Workers may be daemons, which cannot start processes of their own.
    settings = ({} if executor is None else {"cores": 1}) | sample_kwargs | {"random_seed": seed}
    refitter = Refitter(idata, model, held, scored, settings)
    # Pickle it before it compiles the log likelihood, so that no compiled function is sent.
    pickled = b"" if executor is None else cloudpickle.dumps(refitter)
    in_sample = refitter.log_predictive(idata, np.arange(n_rows))

    tasks = list_folds(labels)
    running = _run_here(refitter, tasks) if executor is None else _run_on(executor, pickled, tasks)
    scores = _gather(running, len(tasks), progressbar)
    rows = _row_coordinate(model, scored[0], n_rows)
    return _result(scores, labels, group_codes, in_sample, rows)


def _gather(running: _FoldScores, n_folds: int, progressbar: bool) -> list[tuple[Fold, _FoldScore]]:
    """Collect the folds' scores as they finish, and show the progress."""
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with closing(running), Progress(*columns, disable=not progressbar, auto_refresh=False) as bar:
        scores = []
        task = bar.add_task("Folds", total=n_folds)
        for done in running:
            scores.append(done)
            bar.update(task, advance=1, refresh=True)
    return scores


def _score(refitter: Refitter, rows: np.ndarray) -> _FoldScore:
    """Fit the model without ``rows``, and score them."""
    fit = refitter.fit(rows)
    sizes, divergences = posterior_of(fit).sizes, count_divergences(fit)
    return _FoldScore(
        refitter.log_predictive(fit, rows), sizes["chain"] * sizes["draw"], divergences
    )


def _score_pickled(pickled: bytes, rows: np.ndarray) -> _FoldScore:
    """Run `_score` in a worker, on its own copy of the `Refitter`."""
    with _ONE_AT_A_TIME:
        return _score(cloudpickle.loads(pickled), rows)


def _run_here(refitter: Refitter, folds: list[Fold]) -> _FoldScores:
    """Yield each fold with its score, one after another in this process."""
    for fold in folds:
        with _naming_failure(fold):
            score = _score(refitter, fold.rows)
        yield fold, score


def _run_on(executor: Executor, pickled: bytes, folds: list[Fold]) -> _FoldScores:
    """Yield each fold with its score as the executor finishes it. A failure cancels the rest."""
    futures = {executor.submit(_score_pickled, pickled, fold.rows): fold for fold in folds}
    try:
        for future in as_completed(futures):
            with _naming_failure(futures[future]):
                score = future.result()
            yield futures[future], score
    finally:
        for future in futures:
            future.cancel()


@contextmanager
def _naming_failure(fold: Fold) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise RuntimeError(f"{fold.title} failed. {type(error).__name__}: {error}") from error


def _row_coordinate(model: pm.Model, name: str, n_rows: int) -> xr.DataArray:
    """Return the rows' dimension and labels, as PyMC gives them in its ``log_likelihood`` group."""
    dim = (model.named_vars_to_dims.get(name) or [None])[0] or f"{name}_dim_0"
    labels = model.coords.get(dim)
    index = pd.RangeIndex(n_rows) if labels is None else pd.Index(labels, tupleize_cols=False)
    return xr.DataArray(index, dims=dim, name=dim)


def _result(
    scores: list[tuple[Fold, _FoldScore]],
    labels: np.ndarray,
    group_codes: np.ndarray,
    in_sample: np.ndarray,
    rows: xr.DataArray,
) -> KFoldResult:
    """Put the folds' scores together in ArviZ's form.

    ``labels`` holds each row's fold, with shape (repeats, rows). The other arrays have shape
    (rows,): ``group_codes`` numbers the independent units of the standard error, ``in_sample`` is
    the log predictive density under the fit to all rows, and ``rows`` holds the rows' labels.
    """
    by_repeat = np.empty(labels.shape)
    for fold, score in scores:
        by_repeat[fold.repeat, fold.rows] = score.elpd
        if score.divergences:
            _log.warning(f"{fold.title} had {score.divergences} divergences. Raise target_accept.")
    elpd = by_repeat.mean(axis=0)
    coords = {rows.name: rows.values}
    _, first_score = scores[0]
    return KFoldResult(
        elpd=float(elpd.sum()),
        se=float(np.linalg.norm(np.bincount(group_codes, elpd - elpd.mean()))),
        p=float(np.sum(in_sample - elpd)),
        n_samples=first_score.n_samples,
        n_data_points=len(elpd),
        scale="log",
        warning=any(score.divergences for _, score in scores),
        good_k=None,  # type: ignore[arg-type]
        elpd_i=xr.DataArray(elpd, coords, rows.dims, "elpd_i"),
        n_folds=len(scores) // len(labels),
        p_kfold_i=xr.DataArray(in_sample - elpd, coords, rows.dims, "p_kfold_i"),
        folds=xr.DataArray(labels, coords, ("repeat", *rows.dims), "folds"),
    )
