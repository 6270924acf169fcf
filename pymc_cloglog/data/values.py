"""Read one column from any container (NumPy, pandas, Polars or Arrow) into `Values`."""

import datetime
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd

# NumPy's kind "M" is a date, which we count in seconds. Its "m" is a duration, counted in days.
_SECONDS_PER_UNIT = {"M": 1, "m": 86_400}
# An int64 of nanoseconds reaches about this many seconds.
_NANOSECOND_RANGE = 9e9


def datetimes_to_floats(values: np.ndarray) -> np.ndarray:
    """Turn datetime64 into seconds since 1970 and timedelta64 into days; NaT becomes NaN."""
    kind = values.dtype.kind
    # Whole seconds and their fraction round alike in every unit; a count of ticks does not.
    whole = values.astype(f"{kind}8[s]")
    fraction = (values - whole) / np.timedelta64(1, "s")
    return (whole.view(np.int64) + fraction) / _SECONDS_PER_UNIT[kind]


def floats_to_datetimes(values: np.ndarray, kind: str) -> np.ndarray:
    """Invert `datetimes_to_floats`. ``kind`` is NumPy's "M" for dates or "m" for durations.

    The result counts microseconds, unless nanoseconds are needed and can reach every value.
    """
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


Label = str | int | float | bool
LARGEST_EXACT_INTEGER = 2**53  # A float64 cannot tell larger integers apart.
_PANDAS_COLUMNS = (pd.Series, pd.Index, pd.api.extensions.ExtensionArray)
_NUMBER_TYPES = (Real, Decimal, np.bool_)


class Values(NamedTuple):
    """A column as floats, with NaN where it is missing.

    For text, category and ordered columns the floats are positions in `labels`. They may be a
    view of the user's data, so are never written to.
    """

    kind: Literal["number", "boolean", "date", "duration", "text", "category", "ordered"]
    floats: np.ndarray
    labels: tuple[Label, ...] = ()
    source: Any = None  # The user's column, for the labels that floats cannot hold.

    @property
    def is_labelled(self) -> bool:
        return self.kind in ("text", "category", "ordered")

    def as_labelled(self) -> "Values":
        """Take each distinct value as a label, and drop the labels that no row has."""
        is_large = self.kind == "number" and np.any(abs(self.floats) >= LARGEST_EXACT_INTEGER)
        if self.source is not None and (is_large or self.kind in ("date", "duration")):
            codes, distinct = pd.factorize(_as_series(self.source))
            labels = tuple(map(_exact_label, distinct.tolist()))
            return Values("category", _codes_to_floats(codes), labels)
        codes, distinct = pd.factorize(self.floats)
        if self.is_labelled:
            labels = tuple(self.labels[int(code)] for code in distinct)
        else:
            labels = tuple(map(bool if self.kind == "boolean" else plain_label, distinct))
        return Values("category", _codes_to_floats(codes), labels)

    def recode(self, per_label: Any) -> np.ndarray:
        """Return each row's entry of ``per_label``, or NaN where its label is missing."""
        table = np.append(np.asarray(per_label, dtype=np.float64), np.nan)
        return table[np.where(np.isnan(self.floats), -1, self.floats).astype(np.intp)]


def plain_label(label: Any) -> Label:
    """Give the built-in value that stands for a label: 2.0 is 2, an interval is its text."""
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label).isoformat().removesuffix("T00:00:00")
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(label))
    if isinstance(label, int | np.integer):
        return int(label)
    if isinstance(label, Real | Decimal):
        return int(label) if float(label).is_integer() else float(label)  # type: ignore[arg-type]
    if isinstance(label, tuple):
        return column_name(label)
    return label.decode(errors="backslashreplace") if isinstance(label, bytes) else str(label)


def _exact_label(label: Any) -> Label:
    """Return the `plain_label`, but keep a large float a float, as it may be a rounded integer."""
    is_large = isinstance(label, float) and abs(label) >= LARGEST_EXACT_INTEGER
    return label if is_large else plain_label(label)


def column_name(key: Any) -> str:
    """Return the text by which a column is known, also if its key is a tuple of a MultiIndex.

    pandas gives such a key with NumPy's numbers or with Python's, which print differently.
    """
    if isinstance(key, tuple):
        key = tuple(part.item() if isinstance(part, np.generic) else part for part in key)
    return str(key)


def label_array(labels: Sequence[Any]) -> np.ndarray:
    """Return an array of each `plain_label`, in which numbers among text stay numbers."""
    plain = [plain_label(label) for label in labels]
    too_large = any(isinstance(label, int) and abs(label) >= 2**63 for label in plain)
    return np.array(plain, object if too_large or len(set(map(type, plain))) > 1 else None)


def as_array(data: Any) -> np.ndarray:
    """Convert to an array. A list keeps the types of its items, which NumPy would make all text."""
    if isinstance(data, np.ma.MaskedArray):
        return data
    if isinstance(data, list | tuple):
        return np.array(data, dtype=object)
    return np.asarray(data)


def read_values(column: Any, what: str) -> Values:
    """Read a list, array or series; `what` names it in errors."""
    if isinstance(column, _PANDAS_COLUMNS):
        return _read_pandas(pd.Series(column, copy=False), what)._replace(source=column)
    column = nw.from_native(column, series_only=True, pass_through=True)
    if isinstance(column, nw.Series):
        return _read_narwhals(column, what)._replace(source=column)
    array = as_array(column)
    return _read_array(array, what)._replace(source=array)


def _as_series(column: Any) -> pd.Series:
    if isinstance(column, nw.Series):
        return pd.Series(column.to_list(), dtype=object)
    return pd.Series(column, dtype=object if column.dtype == object else None)


def _read_pandas(series: pd.Series, what: str) -> Values:
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype):
        return read_values(series.array.__arrow_array__(), what)
    if isinstance(dtype, pd.CategoricalDtype):
        labels = tuple(map(plain_label, dtype.categories))
        codes = _codes_to_floats(series.cat.codes.to_numpy())
        return Values("ordered" if dtype.ordered else "category", codes, labels)
    if isinstance(dtype, pd.StringDtype):
        return _read_text(series)
    if isinstance(dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    elif isinstance(dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    elif dtype.kind in "biuf" and not isinstance(dtype, np.dtype):
        floats = series.to_numpy(dtype=np.float64, na_value=np.nan)
        return Values("boolean" if dtype.kind == "b" else "number", floats)
    return _read_array(series.to_numpy(), what)


def _read_narwhals(series: nw.Series, what: str) -> Values:
    dtype = series.dtype
    if dtype == nw.Categorical and series.implementation.is_pyarrow():
        return _read_pandas(series.to_native().to_pandas(), what)
    if dtype == nw.Enum or dtype == nw.Categorical:
        text = _read_text(series.cast(nw.String).to_numpy())
        if not isinstance(dtype, nw.Enum):
            return text._replace(kind="category")
        codes = pd.Index(dtype.categories).get_indexer(text.labels)
        return Values("ordered", text.recode(codes), tuple(dtype.categories))
    if dtype == nw.String:
        return _read_text(series.to_numpy())
    if dtype.is_nested():
        raise _unreadable(what, dtype)
    if dtype.is_integer():
        series = series.cast(nw.Float64) if series.implementation.is_polars() else series
    return _read_array(series.to_numpy(), what)


def _read_array(array: np.ndarray, what: str) -> Values:
    if array.ndim != 1:
        raise ValueError(f"{what} must hold one value per row, but has shape {array.shape}.")
    if isinstance(array, np.ma.MaskedArray):
        return _read_masked(array, what)
    match array.dtype.kind:
        case "b":
            return Values("boolean", array.astype(np.float64))
        case "i" | "u" | "f":
            return Values("number", array.astype(np.float64, copy=False))
        case "M":
            return Values("date", datetimes_to_floats(array))
        case "m":
            return Values("duration", datetimes_to_floats(array))
        case "U" | "S" | "T":
            return _read_text(array.astype(object))
        case "O":
            return _read_objects(array, what)
    raise _unreadable(what, array.dtype)


def _read_masked(array: np.ma.MaskedArray, what: str) -> Values:
    present = ~np.ma.getmaskarray(array)
    return _spread(_read_array(array.data[present], what), present)


def _read_objects(array: np.ndarray, what: str) -> Values:
    present = ~pd.isna(array)
    return _spread(_read_present_objects(array[present], what), present)


def _read_present_objects(items: np.ndarray, what: str) -> Values:
    """Read an array of Python objects, none missing, by the one kind that all of them have."""
    types = set(map(type, items))

    def all_are(*allowed: type) -> bool:
        return all(issubclass(kind, allowed) for kind in types)

    if not types:
        return Values("number", np.empty(0))
    if all_are(bool, np.bool_):
        return Values("boolean", items.astype(np.float64))
    if all_are(datetime.timedelta, np.timedelta64):
        return Values("duration", datetimes_to_floats(pd.to_timedelta(items).to_numpy()))
    if all_are(pd.Period):
        items = np.array([period.to_timestamp() for period in items])
    if all_are(datetime.date, np.datetime64) or all_are(pd.Period):
        dates = pd.to_datetime(items, utc=True).tz_convert(None)
        return Values("date", datetimes_to_floats(dates.to_numpy()))
    if np.timedelta64 not in types:  # NumPy counts it as an integer
        if all_are(*_NUMBER_TYPES):
            return Values("number", items.astype(np.float64))
        if all_are(str, bytes, pd.Interval, *_NUMBER_TYPES):
            return _read_text(items)
    raise _unreadable(what, " and ".join(sorted(kind.__name__ for kind in types)))


def _read_text(items: np.ndarray | pd.Series) -> Values:
    codes, distinct = pd.factorize(items)
    return Values("text", _codes_to_floats(codes), tuple(map(plain_label, distinct.tolist())))


def _spread(values: Values, present: np.ndarray) -> Values:
    """Put the values at the rows where the mask ``present`` is true, and NaN at the others."""
    floats = np.full(len(present), np.nan)
    floats[present] = values.floats
    return values._replace(floats=floats)


def _codes_to_floats(codes: np.ndarray) -> np.ndarray:
    return np.where(codes < 0, np.nan, codes.astype(np.float64))


def _unreadable(what: str, held: object) -> ValueError:
    return ValueError(
        f"{what} holds values of type {held}. "
        "Convert it to one of: numbers, booleans, text, categories, dates or durations."
    )
