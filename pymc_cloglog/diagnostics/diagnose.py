"""`diagnose`, which checks the convergence of what a model identifies, and says what to change."""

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

# The advice never names a larger multiple of the draws than this.
_MANY_TIMES = 10
_LEAST_DRAWS = 8
_ALL_IS_WELL = f"Every R-hat is at most {MOST_R_HAT}, and every ESS at least {LEAST_ESS}."
_WHEN_FITS_DIFFER = (
    "The chains are far apart. If they stay so after pc.extend, a strong signal is keeping "
    "each chain's trees from changing. Then build the forest with a larger m, such as twice as "
    "many trees, and sample again. Each tree then carries less of the signal, and moves more "
    "freely. Check on held-out rows that the larger forest predicts no worse."
)
_WHEN_DENSITIES_DIFFER = (
    "The chains are far apart. A mixture can explain the same data in several ways, and even a "
    "long chain may find only one of them. Run more chains, and check their pooled fit on held-out "
    "rows with pc.score. Or shift the outcome to be positive, and fit a PiecewiseExponential whose "
    "forest has stages, which converges more reliably."
)


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """What `diagnose` found. Print it.

    Attributes
    ----------
    table : pandas.DataFrame
        One line for each variable, by name. It gives the quantity checked, how many values of it
        were checked, their worst R-hat and effective sample size (ESS), their median ESS, and
        whether those are ``ok``.
    advice : tuple of str
        What to change, if anything. Even a fit that converged may get advice, if its class
        probabilities are implausibly extreme, or a forest's ``sigma`` is far off.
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
        texts = list(_describe_paths(self._paths))
        if self.ok:
            texts.append(_ALL_IS_WELL)
        texts.extend(self.advice)
        lines = [textwrap.fill(text, 88, subsequent_indent="  ") for text in texts]
        return "\n".join([self.table.to_string(formatters=formats), "", *lines])


def diagnose(idata: Trained, *, rows: int = 100, model: pm.Model | None = None) -> Diagnosis:
    """Check the convergence of what the model identifies, and say what to change.

    PyMC's own check sees only a forest's table of trees, which says nothing about the fit. This
    function computes R-hat and effective sample sizes for:

    - class probabilities, the outcome's mean, or survival probabilities or densities at its 10th,
      50th and 90th percentiles;
    - each forest's values. Beside a baseline, their mean over the rows is subtracted first, since
      it is not identified, unless the forest is a varying slope. Under a softmax, their mean over
      the outputs is subtracted;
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
    trace, source_model = source_of(idata, model, "diagnose")
    fitted = as_fitted(idata, model)
    require_count("rows", rows, 2)
    if group_of(trace, "prior") and not group_of(trace, "posterior"):
        raise ValueError("idata holds only draws from the prior. Diagnose what pm.sample returns.")
    if len(fitted.draws.draw) < _LEAST_DRAWS:
        raise ValueError(
            f"R-hat and ESS need at least {_LEAST_DRAWS} draws in each chain. Add some with "
            "pc.extend."
        )
    lines = list(of_model(fitted, rows))
    if not lines:
        raise ValueError(
            "idata holds none of this model's variables. Pass the model that it was sampled from."
        )
    table = pd.DataFrame(
        [{"quantity": line.quantity, **figures(line.draws)} for line in lines],
        index=[line.name for line in lines],
    )
    analysis = ModelAnalysis(source_model)
    paths = {
        function.name: analysis.path(function.trees)
        for forest in forest_handles(source_model).values()
        for function in forest.functions
    }
    advice = list(_convergence_advice(table, trace, has_forest=bool(paths)))
    for line in lines:
        if text := consequences(fitted, line):
            advice.append(f"For {line.name!r}: {text}")
    other_advice = tuple(cautions(fitted, lines, rows))
    return Diagnosis(table, (*advice, *other_advice), paths, other_advice)


def _describe_paths(paths: Mapping[str, Path]) -> Iterator[str]:
    """Yield one sentence for each group of forests that take the same path for the same reason."""
    for path in dict.fromkeys(paths.values()):
        names = first_few([name for name in paths if paths[name] == path])
        reason = f": {path.reason}" if path.reason else ""
        yield f"The {path.name} path samples {names}{reason}."


def _convergence_advice(table: pd.DataFrame, idata: Trace, has_forest: bool) -> Iterator[str]:
    """Yield advice for each sign that the chains have not converged."""
    sizes = posterior_of(idata).sizes
    if sizes["chain"] == 1:
        yield "There is only one chain, so R-hat can only compare its halves. Sample with chains=4."
    if n := count_divergences(idata):
        yield f"NUTS diverged {n:,} times. Raise target_accept, or reparameterise its variables."
    if stuck := list(table.index[table.r_hat_max.isna()]):
        yield (
            f"The draws of {first_few(stuck)} never change, or are not finite. Check their initial "
            "values, and the step methods that sample them."
        )
    poor = table[~table.ok & table.r_hat_max.notna()]
    if len(poor):
        yield from _cures(poor, sizes["draw"], has_forest)


def _cures(poor: pd.DataFrame, n_draws: int, has_forest: bool) -> Iterator[str]:
    """Yield what to try, given the lines of `Diagnosis.table` whose R-hat or ESS falls short."""
    r_hat, ess = poor.r_hat_max.max(), poor[["ess_bulk_min", "ess_tail_min"]].min(axis=None)
    names = first_few(list(poor.index))
    # ESS grows in proportion to the draws, and R-hat's excess over 1 shrinks about as fast.
    factor = np.ceil(min(max(LEAST_ESS / ess, (r_hat - 1) / (MOST_R_HAT - 1)), _MANY_TIMES))
    yield (
        f"R-hat is above {MOST_R_HAT}, or the effective sample size (ESS) is below {LEAST_ESS}, "
        f"for {names}. Take {'about' if factor < _MANY_TIMES else 'at least'} {factor:.0f} times "
        "as many draws. This adds them to the trace that pm.sample returned: "
        f"idata = pc.extend(idata, {max(factor - 1, 1) * n_draws:.0f}, model=model)."
    )
    if has_forest and (poor.quantity != "parameter").any():
        yield (
            "Or multiply the sweeps over the trees in each draw by that factor, which takes no "
            "more memory, and sample again: pm.sample(step=pc.BARTGibbs(sweeps=...))."
        )
        if r_hat > FAR_APART:
            only_densities = (poor.quantity == "density").all()
            yield _WHEN_DENSITIES_DIFFER if only_densities else _WHEN_FITS_DIFFER
    if has_forest and (poor.quantity == "parameter").any():
        yield (
            "A parameter mixes slowly if a forest can explain the same pattern in the data. Drop "
            "any intercept, and keep the columns of linear terms out of the forest."
        )
