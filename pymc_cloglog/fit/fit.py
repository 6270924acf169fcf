"""The public `Fit` and `load`, and how a trace or a `Fit` becomes the contents that we read."""

import os
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_cloglog._pymc.models import thawed
from pymc_cloglog._pymc.records import Trace
from pymc_cloglog.data.arguments import require_count
from pymc_cloglog.expressions.node import in_order, leaves
from pymc_cloglog.fit.contents import Fitted, Named, Source
from pymc_cloglog.fit.export import without_training_rows
from pymc_cloglog.fit.file import read_file, write_file
from pymc_cloglog.fit.inputs import input_table
from pymc_cloglog.fit.needs import nodes_of, trimmed
from pymc_cloglog.fit.reading import read_fit
from pymc_cloglog.fit.traces import posterior_of, with_draws


class Fit:
    """A fitted model that stands alone: it predicts from a table, and saves to one file.

    Every function that takes ``idata`` takes a `Fit` in its place, and then needs no model. Later
    changes to the model do not reach it. It pickles, with its training rows but without the model.

    Parameters
    ----------
    idata : xarray.DataTree
        From ``pm.sample``.
    model : pm.Model, optional
        By default the model on the context stack.
    draws : int, optional
        Keep so many draws in all, evenly spaced, and rounded down to a whole number for each chain.
        A few hundred are enough for means, and predict ten times as fast as 4,000.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     fit = pc.Fit(pm.sample(), draws=20)
    >>> list(fit.inputs.index)
    ['age', 'treated']
    >>> pc.predict_proba(fit, {"age": 50, "treated": 1}, mean=True).shape
    (1, 3)
    """

    def __init__(
        self, idata: Trace, *, model: pm.Model | None = None, draws: int | None = None
    ) -> None:
        source = source_of(idata, model, "Fit")
        trace = source.idata if draws is None else _thinned(source.idata, draws)
        self._fitted = _fully_read(read_fit(trace, source.model))
        self._whole_source: Source | None = source

    @property
    def inputs(self) -> pd.DataFrame:
        """What new data may hold, by name.

        Each input has its ``kind``, its ``levels`` or its ``range`` in the training rows, whether
        it is needed ``per_row``, and the forests and outcomes that it is ``used_by``.
        """
        return input_table(self._fitted).describe()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file for `load`. It holds no training rows and no code.

        Labels that identify rows, such as the people's if each has one row, are saved as digests.
        The loaded fit recognises them, but cannot list them. If saving fails, a file that was at
        ``path`` stays as it was.

        Parameters
        ----------
        path : str or path
            Any name will do. The usual ending is ".fit".
        """
        write_file(without_training_rows(self._fitted), path)

    def __repr__(self) -> str:
        fitted = self._fitted
        names = dict.fromkeys([*(y.name for y in fitted.likelihoods.values()), *fitted.forests])
        return f"<Fit of {', '.join(map(repr, names))}, with {len(fitted.draws):,} draws>"

    def __getstate__(self) -> bytes:
        # The nodes come first, inputs before outputs, so that pickle does not recurse deeply.
        fitted = replace(self._fitted, source=None, cache={})
        return cloudpickle.dumps((in_order(nodes_of(fitted)), fitted))

    def __setstate__(self, state: bytes) -> None:
        _, self._fitted = cloudpickle.loads(state)
        self._whole_source = None


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote. That runs no code from the file.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    Fit
        It predicts new rows. What needs the training rows or the model, such as `kfold`, says so.

    Examples
    --------
    >>> import tempfile
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model(), tempfile.TemporaryDirectory() as folder:
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     pc.Fit(pm.sample()).save(f"{folder}/rating.fit")
    ...     fit = pc.load(f"{folder}/rating.fit")
    >>> pc.predict_proba(fit, [{"age": 50, "treated": 1}], mean=True).shape
    (1, 3)
    """
    return as_fit(read_file(path))


Trained = Trace | Fit | Fitted  # The public functions take any of these as idata.


def as_fitted(idata: Trained, model: pm.Model | None, var_name: Any = None) -> Fitted:
    """Return the contents of a `Fit`, or read a trace. ``var_name`` is `read_fit`'s ``also``."""
    if not isinstance(idata, Fit | Fitted):
        return read_fit(idata, thawed(given_model(model)), var_name)
    fitted = idata._fitted if isinstance(idata, Fit) else idata
    source = fitted.source if isinstance(idata, Fit) and isinstance(var_name, str) else None
    if source and var_name not in fitted.likelihoods and var_name in source.model.named_vars:
        # A Fit reads only the outcomes in advance, so any other random variable is read here.
        return read_fit(*source, var_name)
    return fitted


def as_fit(fitted: Fitted) -> Fit:
    """Wrap contents in a `Fit`, without reading a model."""
    fit = Fit.__new__(Fit)
    fit._fitted, fit._whole_source = fitted, None
    return fit


def source_of(idata: Trained, model: pm.Model | None, what: str) -> Source:
    """Return the trace, before any thinning, and its model. ``what`` names the caller in errors."""
    if isinstance(idata, Fit):
        return idata._whole_source or idata._fitted.require_source(what)
    if isinstance(idata, Fitted):
        return idata.require_source(what)
    return Source(idata, thawed(given_model(model)))


def given_model(model: pm.Model | None) -> pm.Model:
    """Return ``model``, or else the model of the enclosing ``with`` block."""
    if model is None and pm.Model.get_context(error_if_none=False) is None:
        raise TypeError(
            "This needs the model: call it inside `with model:`, pass model=, or give it a pc.Fit."
        )
    return pm.modelcontext(model)


def _thinned(idata: Trace, draws: int) -> xr.DataTree:
    """Return a trace with at most ``draws`` draws in all, evenly spaced within each chain."""
    require_count("draws", draws, 1)
    posterior = posterior_of(idata).isel(chain=slice(draws))
    length = posterior.sizes["draw"]
    per_chain = min(draws // max(posterior.sizes["chain"], 1), length)
    kept = np.arange(per_chain) * length // max(per_chain, 1)
    return with_draws(idata, posterior.assign_coords(draw=posterior["draw"]).isel(draw=kept))


def _fully_read(fitted: Fitted) -> Fitted:
    """Work out every lazy part of a fit, so that it no longer needs its model.

    This raises if the trace is of another model. An outcome that merely cannot be predicted raises
    only when it is asked for, because an error in ``pc.Fit(pm.sample())`` would lose the draws.
    """
    for likelihood in fitted.likelihoods.values():
        if likelihood.is_mismatch:
            raise ValueError(likelihood.refusal)
    named = {name: _if_in_trace(fitted, variable) for name, variable in fitted.named.items()}
    trained = {name: fitted.trained[name] for name in fitted.data}
    outcomes = {name: fitted.outcomes[name] for name in fitted.likelihoods}
    weights = {name: fitted.weights[name] for name in fitted.likelihoods}
    return trimmed(
        replace(fitted, named=named, trained=trained, outcomes=outcomes, weights=weights)
    )


def _if_in_trace(fitted: Fitted, variable: Named | str) -> Named | str:
    """Return the variable, or why it cannot be predicted if the trace lacks draws that it reads."""
    if isinstance(variable, str):
        return variable
    try:
        for leaf in leaves([variable.expression.node], "draws"):
            fitted.draws.values[leaf.name]  # The first access reads and checks the draws.
    except ValueError as error:
        return str(error)
    return variable
