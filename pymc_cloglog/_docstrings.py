"""The descriptions of the parameters that many public functions share.

A docstring in the source lists only the parameters that mean something particular there. When the
package is imported, the others are added from this list, so ``help`` and the manual show them all.
"""

import inspect
import re
from typing import Any

_SHARED = """
idata : Fit or xarray.DataTree
    A fit, or the draws of ``pm.sample`` or ``pm.sample_prior_predictive``.
model : pm.Model, optional
    The model of a trace. By default it is the one on the context stack. A `Fit` needs none.
data : table or dict, optional
    The rows to use, in any form that `predict` takes. By default they are the model's own.
mean : bool
    Average over the draws without holding them. The result then has no chain and draw.
new_groups : "draw" or "average", optional
    What to do with a group or level that the fit never saw: draw its effect, or average over it.
var_name : str, optional
    The name of the likelihood. It is needed only if the model has more than one that fits.
times : float or array_like
    The times, in the unit of the observed ones, or the periods. Durations are read as days.
given : float or array_like, optional
    Predict for those who have survived beyond this time: one time, or one for each row.
    Times still count from 0.
per_row : bool
    Whether ``times`` holds one for each row. The result then has no dimension for them.
censored : bool
    Under ``pm.Censored``, predict the outcome as it is recorded, within its bounds.
name : str
    The variable's name.
dims : str, optional
    The dimension of the rows.
weights : array_like of float, optional
    The power to which each row's likelihood is raised, such as the row's frequency.
backend : "matplotlib", "plotly" or "bokeh", optional
    The plotting library. By default it is the one that ArviZ uses.
ci_prob : float
    The probability within the equal-tailed, pointwise bands around the posterior mean.
plot_collection : arviz_plots.PlotCollection, optional
    Draw on this, such as the result of an earlier plot, in new colours.
forest_options : dict, optional
    Any of the forest's ``m``, ``sigma``, ``alpha``, ``beta``, ``split_prior``, ``monotone``,
    ``linear``, ``interaction_constraints`` and ``max_nodes``.
weights_are_counts : bool
    Whether ``sample_weight`` is how many times each row occurred. By default the weights are
    relative, and only their ratios matter.
draws : int, optional
    The number of draws that each chain keeps. By default the chains run until they agree, or
    reach a limit on their work, and each keeps between 100 and 160 draws.
tune : int
    The number of draws that each chain takes and discards before those.
chains : int
    The number of chains. With one, convergence is not checked, and ``draws`` defaults to 250.
n_jobs : int, optional
    The number of processes that share the chains: one by default, and all cores for -1.
    Inside a worker process it is always one.
random_state : int, numpy.random.RandomState or numpy.random.Generator, optional
    The source of random numbers.
"""
# An entry is a line that starts with the parameter's name, and the indented lines below it.
_ENTRY = re.compile(r"^(\**(\w+).*(?:\n +.*)*)", re.MULTILINE)
_PARAMETERS = re.compile(r"^Parameters\n-+\n((?:.+\n)+)\n", re.MULTILINE)
_ANY_SECTION = re.compile(r"^\w+\n-+\n", re.MULTILINE)


def add_shared_parameters(public: Any) -> None:
    """Complete the section "Parameters" of a function or a class, in the order of its signature."""
    text = inspect.cleandoc(public.__doc__ or "")  # Python's option -OO strips every docstring.
    if not (section := _PARAMETERS.search(text) or _ANY_SECTION.search(text)):
        return
    own = section[1] if section.groups() else ""
    entries = {name: entry for entry, name in _ENTRY.findall(_SHARED + own)}
    # A distribution takes its arguments in __new__, and any other class in __init__.
    call = vars(public).get("__init__") or vars(public).get("__new__", public)
    listed = "\n".join(entries[x] for x in inspect.signature(call).parameters if x in entries)
    rest = text[section.end() if own else section.start() :]
    public.__doc__ = f"{text[: section.start()]}Parameters\n----------\n{listed}\n\n{rest}"
