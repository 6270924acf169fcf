"""Dates and durations as floats that do not depend on the unit they were stored in."""

import numpy as np

_SECONDS_PER_UNIT = {"M": 1, "m": 86_400}  # dates count seconds, durations days
_NANOSECOND_RANGE = 9e9  # seconds


def datetimes_to_floats(values: np.ndarray) -> np.ndarray:
    """Turn datetime64 into seconds since 1970 and timedelta64 into days; NaT becomes NaN."""
    kind = values.dtype.kind
    # Whole seconds and their fraction round alike in every unit; a count of ticks does not.
    whole = values.astype(f"{kind}8[s]")
    fraction = (values - whole) / np.timedelta64(1, "s")
    return (whole.view(np.int64) + fraction) / _SECONDS_PER_UNIT[kind]


def floats_to_datetimes(values: np.ndarray, kind: str) -> np.ndarray:
    """Invert `datetimes_to_floats`; `kind` is NumPy's "M" for dates or "m" for durations."""
    seconds = values * _SECONDS_PER_UNIT[kind]
    coarse = _to_ticks(seconds, f"{kind}8[us]", 10**6)
    exact = np.array_equal(datetimes_to_floats(coarse), values, equal_nan=True)
    if exact or (np.abs(seconds) > _NANOSECOND_RANGE).any():
        return coarse
    return _to_ticks(seconds, f"{kind}8[ns]", 10**9)


def _to_ticks(seconds: np.ndarray, dtype: str, per_second: int) -> np.ndarray:
    fraction, whole = np.modf(np.nan_to_num(seconds))
    ticks = whole.astype(np.int64) * per_second + np.rint(fraction * per_second).astype(np.int64)
    ticks[np.isnan(seconds)] = np.iinfo(np.int64).min  # NaT
    return ticks.view(dtype)
