"""Plot the result of `explain`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cloglog.data.arguments import require_count
from pymc_cloglog.data.tables import row_labels, split_table
from pymc_cloglog.plots.bands import as_series, posterior_mean, require_dim, short, summarise
from pymc_cloglog.plots.canvas import Canvas
from pymc_cloglog.plots.effects import fixed_at
from pymc_cloglog.plots.summaries import draw_ranked, name_ranked, ranked_canvas

if TYPE_CHECKING:
    from arviz_plots import PlotCollection

_SHADES = {"low": "#3f90da", "middle": "#b9ac70", "high": "#bd1f01", "level or missing": "#94a4a2"}


def plot_explanation(
    explanation: xr.DataArray,
    data: Any = None,
    *,
    top: int = 15,
    ci_prob: float = 0.95,
    backend: str | None = None,
    plot_collection: "PlotCollection | None" = None,
) -> "PlotCollection":
    """Plot one row's contributions with credible intervals, or those of many rows by column.

    The largest come first. Of many rows, each posterior mean is a dot. Of two classes, only the
    second is shown.

    Parameters
    ----------
    explanation : xarray.DataArray
        From `explain`, or one row of that, as in ``.isel(row=0)``. One row's stages, classes or
        times get colours. For many rows, choose one of them.
    data : table or dict, optional
        The rows that were explained, or a frame that holds them. One row's values then label its
        columns. Many rows' dots are coloured by the third in which their value lies.
    top : int
        The most columns to show. The others are summed.
    ci_prob : float
        The probability within the equal-tailed intervals around the posterior mean.
    plot_collection : arviz_plots.PlotCollection, optional
        An empty one to draw on.

    Returns
    -------
    arviz_plots.PlotCollection
        Its ``show`` and ``savefig`` display and save the figure.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     why = pc.explain(pm.sample())
    >>> one, all_rows = pc.plot_explanation(why.isel(row=0), X), pc.plot_explanation(why, X)
    """
    require_dim(explanation, "column", "explain")
    require_count("top", top, 1)
    if explanation.sizes.get("category") == 2:
        explanation = explanation.isel(category=[1])
    if "row" not in explanation.dims:
        explanation = explanation.expand_dims("row")
    shown, values = _largest(explanation, top), _column_values(explanation, data)
    if explanation.sizes["row"] == 1:
        bands = summarise(shown, "column", ci_prob)
        labels = [f"{x} = {_text(values[x].iloc[0])}" if x in values else x for x in bands.x]
        canvas = ranked_canvas(len(labels), bands.labels, backend, plot_collection)
        draw_ranked(canvas, bands._replace(x=np.array(labels)), list(range(len(labels))))
    else:
        means = _one_series(shown)
        canvas = Canvas(1, (5.2, 0.9 + 0.36 * len(means)), bool(values), backend, plot_collection)
        _draw_rows(canvas, means, values)
    name, meaning = explanation.name or "the prediction", explanation.attrs.get("larger_means")
    note = f"\n(larger {name}: {meaning})" if meaning else ""
    note += fixed_at(shown, "", "stage", "output", "cause")
    canvas.name_axes(canvas.targets[0], f"contribution to {name}{note}", "")
    return canvas.collection


def _largest(explanation: xr.DataArray, top: int) -> xr.DataArray:
    """Sort the columns by their mean absolute contribution, and sum those after the first ``top``.

    If only one column would be left to sum, it keeps its own name.
    """
    values = explanation.drop_vars("error", errors="ignore")
    sizes = abs(posterior_mean(values))
    order = np.argsort(-sizes.mean([x for x in sizes.dims if x != "column"]).values, kind="stable")
    if len(order) <= top + 1:
        return values.isel(column=order)
    rest = values.isel(column=order[top:]).sum("column")
    rest = rest.expand_dims(column=[f"({len(order) - top:,} others)"])
    return xr.concat([values.isel(column=order[:top]), rest], "column")


def _column_values(explanation: xr.DataArray, data: Any) -> dict[str, pd.Series]:
    """Return, by name, the values that ``data`` has for the explained columns and rows."""
    if data is None:
        return {}
    table, labels = split_table(data, "data"), explanation["row"].values
    index = row_labels(data)
    if index is None or isinstance(index, pd.MultiIndex):
        index = pd.RangeIndex(len(table.columns[0]))
    is_same = index.tolist() == pd.Index(labels).tolist()
    positions = np.arange(len(index)) if is_same else index.get_indexer_for(labels)
    if len(positions) != len(labels) or (positions < 0).any():
        raise ValueError("data must hold the rows that were explained, each once under its label.")
    names = table.names if table.named else [f"x{j}" for j in range(len(table.columns))]
    known = set(explanation["column"].values)
    pairs = [(name, x) for name, x in zip(names, table.columns, strict=True) if name in known]
    return {name: as_series(x).iloc[positions] for name, x in pairs}


def _text(value: Any) -> str:
    return "missing" if pd.isna(value) else short(value)


def _one_series(values: xr.DataArray) -> xr.DataArray:
    """Return the posterior means, of shape (columns, rows). No other dimension may vary."""
    means = posterior_mean(values)
    others = [dim for dim in means.dims if dim not in ("row", "column")]
    if wide := [dim for dim in others if means.sizes[dim] > 1]:
        dim, first = wide[0], means[wide[0]].values[0]
        pick = f"sel({dim}={str(first)!r})" if isinstance(first, str) else f"isel({dim}=0)"
        raise ValueError(f"Many rows are drawn for one {dim}. Pick it: .{pick}.")
    return means.squeeze(others).transpose("column", "row")


def _draw_rows(canvas: Canvas, means: xr.DataArray, values: dict[str, pd.Series]) -> None:
    """Draw a strip of dots for each column, with one dot for each row, coloured by its value."""
    names, x = means["column"].values.tolist(), means.values
    y = np.array([_jitter(column, np.ptp(x)) - k for k, column in enumerate(x)])
    shades = np.array([_thirds(values.get(name), x.shape[1]) for name in names])
    alpha = float(np.clip(15 / x.shape[1] ** 0.5, 0.1, 0.9))
    used = {}
    for k, (label, color) in enumerate(_SHADES.items()):
        in_shade = shades == k
        if in_shade.any():
            used[label] = color if values else _SHADES["low"]
            canvas.draw_dots(canvas.targets[0], x[in_shade], y[in_shade], used[label], alpha)
    name_ranked(canvas, names)
    if values:
        canvas.add_legend("value", list(used), list(used.values()))


def _jitter(x: np.ndarray, span: float) -> np.ndarray:
    """Return a vertical offset for each dot, which is larger where the dots are crowded.

    ``span`` is the range of the horizontal axis. Crowding is counted in bins of a fiftieth of it.
    The strips are 1 apart, so offsets of up to 0.38 leave a gap between them.
    """
    bins = np.unique_inverse((50 * x / (span or 1)).round()).inverse_indices
    crowd = np.bincount(bins)[bins]
    return 0.38 * np.sqrt(crowd / crowd.max()) * np.random.default_rng(0).uniform(-1, 1, len(x))


def _thirds(values: pd.Series | None, n: int) -> np.ndarray:
    """Return the position in `_SHADES` of each of ``n`` rows' colours.

    It is 0, 1 or 2 for the low, middle or high third of the ranks. It is 3 for a value that is
    missing, not given, or an unordered level. If all the values are equal, they are in the middle.
    """
    if values is None or not (
        values.dtype.kind in "biufMm" or getattr(values.dtype, "ordered", False)
    ):
        return np.full(n, 3)
    ranks = values.rank().to_numpy(float, na_value=np.nan)
    low, high = np.fmin.reduce(ranks), np.fmax.reduce(ranks)
    thirds = np.minimum(3 * (ranks - low) // (high - low), 2) if high > low else 0 * ranks + 1
    return np.nan_to_num(thirds, nan=3)
