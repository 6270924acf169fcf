"""Convergence of the quantities that a model identifies."""

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pymc as pm

from pymc_cloglog._pymc.records import Trace, group_of
from pymc_cloglog.data.arguments import require_count
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.diagnostics.advice import cautions, consequences
from pymc_cloglog.diagnostics.figures import FAR_APART, FORMATS, LEAST_ESS, MOST_R_HAT, figures
from pymc_cloglog.diagnostics.quantities import of_model
from pymc_cloglog.fit.fit import Trained, as_fitted, source_of
from pymc_cloglog.fit.traces import count_divergences, posterior_of
from pymc_cloglog.forests.handle import forest_handles
from pymc_cloglog.sampling.analysis import ModelAnalysis, Path

_MANY_TIMES = 10
_LEAST_DRAWS = 8
_WHEN_FITS_DIFFER = (
    "The chains are far apart. If they are already long, a strong signal holds large trees in "
    "place, and more draws help little. Sample the model that pc.grow_forest() returns: it has "
    "more and deeper trees, if a trial finds that they help. Or for classes, try a NormalBART with "
    "sigma=3 under the logit link, and check on held-out rows that it predicts no worse."
)
_WHEN_DENSITIES_DIFFER = (
    "The chains are far apart. A mixture can explain the same data in several ways, and even a "
    "long chain may keep to one. Run more chains, and check their pooled fit on held-out rows with "
    "pc.score. Or fit a PiecewiseExponential with stages to the shifted outcome, which converges "
    "more surely."
)


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """What `diagnose` found. Print it.

    Attributes
    ----------
    table : pandas.DataFrame
        One line for each variable, by name: the quantity checked, the number of its values, their
        worst R-hat and ESS, their median ESS, and whether those are ``ok``.
    advice : tuple of str
        What to change. Empty if nothing needs changing. A fit that converged may still be told
        that its link is too sure, or that a ``sigma`` is far off.
    paths : dict of str
        For each forest, "conjugate", or "general" if its trees need a Metropolis-Hastings test.
    """

    table: pd.DataFrame
    advice: tuple[str, ...]
    _paths: Mapping[str, Path] = field(default_factory=dict)
    _cautions: tuple[str, ...] = ()  # the part of the advice that is not about convergence

    @property
    def paths(self) -> dict[str, str]:
        return {name: path.name for name, path in self._paths.items()}

    @property
    def ok(self) -> bool:
        """Whether several chains ran, no transition diverged, and every line is ``ok``."""
        return self.advice == self._cautions

    def __repr__(self) -> str:
        formats = {column: form.format for column, form in FORMATS.items()}
        fine = f"Every R-hat is at most {MOST_R_HAT}, and every ESS at least {LEAST_ESS}."
        said = [*_describe(self._paths), *[fine][: self.ok], *self.advice]
        lines = [textwrap.fill(line, 88, subsequent_indent="  ") for line in said]
        return "\n".join([self.table.to_string(formatters=formats), "", *lines])


def diagnose(idata: Trained, *, rows: int = 100, model: pm.Model | None = None) -> Diagnosis:
    """R-hat and effective sample sizes of what the model identifies, and what to change.

    PyMC's own check sees the table of trees, which says nothing of the fit. This one checks:

    - class probabilities, the outcome's mean, or survival probabilities or densities at its 10th,
      50th and 90th percentiles;
    - each forest's values, less their mean over the rows where a baseline trades with that level,
      and less their mean over the outputs under a softmax;
    - the other parameters, but not a baseline beside a forest.

    A mixture's components and forests are not identified, so only its density is checked.

    Parameters
    ----------
    idata : Fit or xarray.DataTree
        A fit, or the draws of ``pm.sample``. The forests' values need not be stored.
    rows : int
        The most rows, or entries of a parameter, to check. They are the same on every call.

    Returns
    -------
    Diagnosis
        With a ``table``, ``advice``, ``paths`` and ``ok``.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     diagnosis = pc.diagnose(idata)
    >>> diagnosis.paths
    {'r': 'conjugate'}
    """
    (trace, model), fitted = source_of(idata, model, "diagnose"), as_fitted(idata, model)
    require_count("rows", rows, 2)
    if group_of(trace, "prior") and not group_of(trace, "posterior"):
        raise ValueError("idata holds only draws from the prior. Diagnose what pm.sample returns.")
    if len(fitted.draws.draw) < _LEAST_DRAWS:
        raise ValueError(f"R-hat and ESS need at least {_LEAST_DRAWS} draws in each chain.")
    found = list(of_model(fitted, rows))
    if not found:
        raise ValueError("The trace holds none of this model's variables. Is it of another model?")
    table = pd.DataFrame(
        [{"quantity": quantity, **figures(draws)} for _, quantity, draws in found],
        index=[name for name, *_ in found],
    )
    analysis = ModelAnalysis(model)
    forests = [one for forest in forest_handles(model).values() for one in forest.functions]
    paths = {forest.name: analysis.path(forest.trees) for forest in forests}
    besides = tuple(cautions(fitted, found, rows))
    meanings = [f"For {x.name!r}: {said}" for x in found if (said := consequences(fitted, x))]
    return Diagnosis(
        table, (*_advice(table, trace, bool(forests)), *meanings, *besides), paths, besides
    )


def _describe(paths: Mapping[str, Path]) -> Iterator[str]:
    for path in dict.fromkeys(paths.values()):
        names = first_few([name for name in paths if paths[name] == path])
        yield f"The {path.name} path samples {names}{path.reason and f': {path.reason}'}."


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
    factor = np.ceil(min(max(LEAST_ESS / ess, (r_hat - 1) / (MOST_R_HAT - 1)), _MANY_TIMES))
    yield (
        f"R-hat is above {MOST_R_HAT}, or ESS below {LEAST_ESS}, for {names}. "
        f"Take {'about' if factor < _MANY_TIMES else 'at least'} {factor:.0f} times as many draws."
    )
    if has_forest and (poor.quantity != "parameter").any():
        yield (
            "Or raise the sweeps per draw by that factor, which takes no more memory: "
            "pm.sample(step=pc.BARTGibbs(sweeps=...))."
        )
        if r_hat > FAR_APART:
            yield (
                _WHEN_DENSITIES_DIFFER if (poor.quantity == "density").all() else _WHEN_FITS_DIFFER
            )
    if has_forest and (poor.quantity == "parameter").any():
        yield (
            "A parameter mixes slowly if a forest can do its work. Drop any intercept, and keep "
            "the columns of linear terms out of the forest."
        )
