"""Join new draws to the groups of a trace.

Here a *run* is some consecutive draws of one chain, as a dataset with the dimension ``draw``. It
holds the model's variables, and the sampler's statistics under names that start with `_STAT`.

All the chains of a trace have one length, but Ctrl-C leaves runs of different lengths. The draws
beyond the shortest run wait in the group `UNFINISHED`, and the next call starts with them.
"""

import logging
from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.base import BaseTrace, MultiTrace
from pymc.stats import compute_log_likelihood, compute_log_prior

from pymc_cloglog._pymc.records import group_of
from pymc_cloglog.fit.traces import posterior_of, with_draws
from pymc_cloglog.forests.ops import is_forest

_log = logging.getLogger("pymc")
UNFINISHED = "unfinished"
# That group has its own name for the draws, so that selecting a trace's draws leaves it alone. It
# pads the chains to one length, and a coordinate says how many of each chain's draws are real.
_WAITING, _COUNT = "unfinished_draw", "unfinished_count"
_STAT = "sample_stats."
# These groups have draws, but were not computed from the posterior's.
_NOT_DERIVED = {"posterior", "sample_stats", "prior", "prior_predictive", "sample_stats_prior"}


def waiting_runs(idata: xr.DataTree) -> list[list[xr.Dataset]]:
    """Return for each chain a list that holds its unfinished run, or is empty if it has none."""
    posterior, waiting = posterior_of(idata), group_of(idata, UNFINISHED)
    runs: list[list[xr.Dataset]] = [[] for _ in posterior["chain"]]
    if not waiting:
        return runs
    waiting = _by_chain_and_draw(waiting.rename({_WAITING: "draw"}))
    waiting = waiting[[x for x in waiting if x in posterior or str(x).startswith(_STAT)]]
    for of_chain, label in zip(runs, posterior["chain"].values, strict=True):
        if label not in waiting["chain"]:
            continue
        run = waiting.sel(chain=label)
        if count := int(run[_COUNT]):
            of_chain.append(run.isel(draw=slice(count)).drop_vars(["chain", _COUNT]))
    return runs


def as_run(trace: BaseTrace, posterior: xr.Dataset, model: pm.Model) -> xr.Dataset:
    """Turn PyMC's record of one chain into a run, with the variables and labels of ``posterior``.

    A table of trees may be longer or shorter than in ``posterior``, so it is labelled by position.
    """
    tables = {rv.name for rv in model.free_RVs if is_forest(rv)}
    run = xr.Dataset()
    for name, old in posterior.items():
        if "draw" in old.dims:
            dims = [dim for dim in old.dims if dim not in ("chain", "draw")]
            run[name] = ("draw", *dims), trace.get_values(name)
            for dim in set(dims) & set(old.indexes):
                run[dim] = np.arange(run.sizes[dim]) if name in tables else old[dim]
    converted = pm.to_inference_data(MultiTrace([trace]), model=model, save_warmup=False)
    for name, values in group_of(converted, "sample_stats").items():
        if name != "warning":  # PyMC drops this too, since no file can hold it.
            run[f"{_STAT}{name}"] = values.isel(chain=0, drop=True).drop_vars("draw")
    return run


def with_runs(idata: xr.DataTree, runs: list[list[xr.Dataset]], draws: int) -> xr.DataTree:
    """Return a copy of the trace, with up to ``draws`` more draws from each chain's ``runs``."""
    groups = {
        path: group if path == "/posterior" else group.copy(deep=True).load()
        for path, group in idata.to_dict().items()
        if path != f"/{UNFINISHED}"
    }
    posterior, stats = posterior_of(idata), group_of(idata, "sample_stats")
    if not any(runs):
        return xr.DataTree.from_dict(groups | {"/posterior": posterior.copy(deep=True).load()})
    new = _side_by_side(runs).assign_coords(chain=posterior["chain"].values)
    kept = min(int(new[_COUNT].min()), draws)
    if kept < new.sizes["draw"]:
        waiting = new.isel(draw=slice(kept, None)).copy(deep=True).rename(draw=_WAITING)
        groups[f"/{UNFINISHED}"] = waiting.assign_coords({_COUNT: new[_COUNT] - kept})
    labels = {dim: posterior[dim].values for dim in ("chain", "draw")}
    stats = _by_chain_and_draw(stats) if stats else xr.Dataset(coords=labels)
    # The user may have cut the draws of one group alone, and no label may be used twice.
    first = 1 + max(int(group["draw"].values.max(initial=0)) for group in (posterior, stats))
    new = new.isel(draw=slice(kept)).drop_vars(_COUNT).assign_coords(draw=first + np.arange(kept))
    names = {name: str(name).removeprefix(_STAT) for name in new if name not in posterior}
    groups["/posterior"] = _appended(
        posterior.assign_coords(labels), new[[name for name in new if name in posterior]]
    )
    if names or stats:
        groups["/sample_stats"] = _appended(stats, new[list(names)].rename(names))
    return xr.DataTree.from_dict(groups)


def _side_by_side(runs: list[list[xr.Dataset]]) -> xr.Dataset:
    """Return the runs as (chain, draw, ...), padded to one length, with the coordinate `_COUNT`."""
    no_draws = next(filter(None, runs))[0].isel(draw=slice(0))
    chains = [_joined(of_chain or [no_draws], "draw") for of_chain in runs]
    counts = [chain.sizes["draw"] for chain in chains]
    for index, chain in enumerate(chains):
        # Padding whole numbers or truth values with NaN would change their type.
        fill = {x: np.nan if v.dtype.kind == "f" else v.dtype.type(0) for x, v in chain.items()}
        chain = chain.assign_coords(draw=np.arange(counts[index]))
        chain = chain.reindex(draw=np.arange(max(counts)), fill_value=fill, copy=False)
        chains[index] = chain.drop_vars("draw").expand_dims("chain")
    return _joined(chains, "chain").assign_coords({_COUNT: ("chain", counts)})


def _joined(parts: Sequence[xr.Dataset], dim: str) -> xr.Dataset:
    """Concatenate, with the first part's attributes. What only some parts have is padded with NaN.

    That happens to the statistics of a step that only one call used, and to the shorter of two
    tables of trees, in which NaN is padding anyway.
    """
    shared = set.intersection(*map(set, parts))
    # A truth value cannot be NaN, and xarray would make it an object, which no file can hold.
    parts = [
        part.assign({x: 1.0 * v for x, v in part.items() if x not in shared and v.dtype == bool})
        for part in parts
    ]
    return xr.concat(
        parts, dim, data_vars="minimal", coords="minimal", compat="override", join="outer"
    )


def _appended(old: xr.Dataset, new: xr.Dataset) -> xr.Dataset:
    return _joined([old, new], "draw").load() if new else old


def _by_chain_and_draw(group: xr.Dataset) -> xr.Dataset:
    """Restore the dimension that selecting one chain or one draw removed."""
    return group.expand_dims([dim for dim in ("chain", "draw") if dim not in group.dims])


def update_derived_groups(extended: xr.DataTree, n_old: int, model: pm.Model) -> None:
    """Add the new draws' log densities to ``extended``, whose chains had ``n_old`` draws before.

    Any other group that was computed from the posterior, such as ``posterior_predictive``, may
    come from other data or another model. It stays as it is, and the user is told.
    """
    for name in list(extended.children):
        group = group_of(extended, name)
        if "draw" not in group.coords or name in _NOT_DERIVED or name.startswith("warmup_"):
            continue
        try:
            whole = _with_log_densities(name, extended, n_old, model)
        except (Exception, KeyboardInterrupt) as error:  # Neither may cost the user the new draws.
            _log.info(f"The group {name!r} could not be computed: {error!r}")
            whole = None
        if whole is None:
            _log.warning(
                f"The group {name!r} covers only the earlier draws, under their own labels. "
                "Compute it again to include the new ones."
            )
        else:
            extended[name] = xr.DataTree(whole)


def _with_log_densities(
    name: str, extended: xr.DataTree, n_old: int, model: pm.Model
) -> xr.Dataset | None:
    """Return a group with the new draws added, or None unless it holds the model's log densities.

    The last old draw is computed again, to tell them from the log likelihoods of held-out rows.
    """
    compute = {"log_likelihood": compute_log_likelihood, "log_prior": compute_log_prior}
    old, posterior = _by_chain_and_draw(group_of(extended, name)), posterior_of(extended)
    if name not in compute or not np.array_equal(old["draw"], posterior["draw"][:n_old]):
        return None
    trace = with_draws(extended, posterior.isel(draw=slice(n_old - 1, None)))
    compute[name](trace, var_names=list(old), model=model, progressbar=False)
    new = group_of(trace, name)
    for x in old:
        before, again = old[x].isel(draw=-1), new[x].isel(draw=0)
        if before.sizes != again.sizes or not np.allclose(before, again, equal_nan=True):
            return None
    labels = {dim: old[dim] for dim in old.indexes if dim != "draw"}
    return _appended(old, new.isel(draw=slice(1, None)).assign_coords(labels))
