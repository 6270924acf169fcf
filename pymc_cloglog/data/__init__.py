"""Read the user's tables and outcomes into checked arrays. Nothing here imports PyMC."""

from pymc_cloglog.data.bins import time_bins
from pymc_cloglog.data.columns import Column
from pymc_cloglog.data.memory import require_memory
from pymc_cloglog.data.outcomes import (
    read_binary,
    read_continuous,
    read_event,
    read_lower_times,
    read_open_times,
    read_ordinal,
    read_periods,
    read_times,
    read_weights,
)
from pymc_cloglog.data.schema import Schema, read_table
from pymc_cloglog.data.tables import require_same_index, row_labels

__all__ = [
    "Column",
    "Schema",
    "read_binary",
    "read_continuous",
    "read_event",
    "read_lower_times",
    "read_open_times",
    "read_ordinal",
    "read_periods",
    "read_table",
    "read_times",
    "read_weights",
    "require_memory",
    "require_same_index",
    "row_labels",
    "time_bins",
]
