"""A forest with several outputs is summarised one output at a time."""

from collections.abc import Sequence

import xarray as xr

from pymc_cloglog.forests.handle import ForestHandle


def join_outputs(forest: ForestHandle, parts: Sequence[xr.DataArray]) -> xr.DataArray:
    """One array from that of each of the forest's functions, with any outputs last."""
    if not forest.outputs:
        return parts[0]
    joined = xr.concat(parts, "output").assign_coords(forest.coords).transpose(..., "output")
    return joined.rename(forest.name) if joined.name == forest.functions[0].name else joined
