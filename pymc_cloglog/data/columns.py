"""Describe one covariate, and encode its values as floats and back."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from pymc_cloglog.data.labels import match_labels, read_iso_date, require_really_new
from pymc_cloglog.data.messages import first_few, refuse_rows
from pymc_cloglog.data.misread import misread_text
from pymc_cloglog.data.tables import unwrap_numbers
from pymc_cloglog.data.values import Values, floats_to_datetimes, read_values

Kind = Literal["number", "date", "duration", "ordered", "category"]
MAX_LEVELS = 10_000

_KIND_OF_VALUES: dict[str, Kind] = {kind: kind for kind in get_args(Kind)}
_KIND_OF_VALUES |= {"boolean": "number", "text": "category"}
_CONTENTS = {
    "number": "numbers",
    "date": "dates",
    "duration": "durations",
    "ordered": "ordered categories",
    "category": "text or categories",
}


@dataclass(frozen=True)
class Column:
    """One covariate.

    Attributes
    ----------
    name : str
    kind : {"number", "date", "duration", "ordered", "category"}
        Booleans are numbers. Dates are encoded as seconds since 1970, durations as days.
    levels : tuple of str
        In the order of their codes: as declared if ordered, otherwise sorted.
    spare : tuple of str
        Levels that no training row had. Their codes follow the `levels`, and ``==`` ignores them.
    """

    name: str
    kind: Kind
    levels: tuple[str, ...] = ()
    spare: tuple[str, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        if self.kind not in get_args(Kind):
            raise ValueError(f"Column {self.name!r} has the unknown kind {self.kind!r}.")
        if len(set(self.levels)) < len(self.levels):
            raise ValueError(f"Column {self.name!r} has levels that read the same. Rename them.")

    @property
    def has_levels(self) -> bool:
        """Whether the encoded values are codes of `levels`."""
        return self.kind in ("ordered", "category")

    @property
    def all_levels(self) -> tuple[str, ...]:
        return self.levels + self.spare

    def with_spare(self, labels: Iterable[Any]) -> "Column":
        """Return the same column, with a code for each of these labels that had none."""
        if not self.has_levels:
            return self
        known = set(self.all_levels)
        new = tuple(dict.fromkeys(text for text in map(str, labels) if text not in known))
        return replace(self, spare=self.spare + new) if new else self


def label_key(label: str) -> int:
    """Return a hash of a label that is the same in every process, and exact as a float64."""
    return int.from_bytes(hashlib.sha256(label.encode(errors="replace")).digest()[:6], "big")


def describe_column(name: str, values: Values) -> Column:
    """Find the kind and the levels of a training column."""
    kind = _KIND_OF_VALUES[values.kind]
    if kind == "category":
        levels = tuple(sorted(set(map(str, values.as_labelled().labels))))
    else:
        levels = tuple(map(str, values.labels))
    if len(levels) > MAX_LEVELS:
        cure = misread_text(levels) or "Drop it if it is an identifier, or merge its rare levels."
        raise ValueError(
            f"Column {name!r} has {len(levels):,} levels, and the limit is {MAX_LEVELS:,}. {cure}"
        )
    # A category that is declared but that no row has still gets a code, unless there are very many.
    declared = values.labels if len(values.labels) - len(levels) <= MAX_LEVELS else ()
    return Column(name, kind, levels).with_spare(declared)


def read_column(column: Column, raw: Any) -> tuple[Column, np.ndarray]:
    """Encode new values of a column. The column that is returned has a code for each new level."""
    values = read_values(raw, f"Column {column.name!r}")
    if column.has_levels:
        values = values.as_labelled()
        labels = values.labels
        pairs = zip(labels, match_labels(column.all_levels, labels), strict=True)
        unseen = [label for label, code in pairs if code < 0]
        require_really_new(f"Column {column.name!r}", column.all_levels, unseen)
        column = column.with_spare(unseen)
    return column, encode_column(column, values)


def encode_column(column: Column, values: Values) -> np.ndarray:
    """Return the floats that stand for ``values`` in ``column``. Raise on an unseen level."""
    if np.isnan(values.floats).all():
        return values.floats
    if column.has_levels:
        return _encode_levels(column, values.as_labelled())
    if values.is_labelled:
        values = _from_labels(column, values)
    if (kind := _KIND_OF_VALUES[values.kind]) != column.kind:
        sample = f" ({first_few(values.labels)})" if values.labels else ""
        text = ", or to text such as '2020-01-31'" if column.kind == "date" else ""
        raise ValueError(
            f"Column {column.name!r} held {_CONTENTS[column.kind]} when the model was built, but "
            f"now holds {_CONTENTS[kind]}{sample}. Convert it to {_CONTENTS[column.kind]}{text}."
        )
    refuse_rows(
        np.isinf(values.floats),
        f"Column {column.name!r} is infinite",
        "Give a finite value, or NaN for a missing one.",
    )
    return values.floats


def _from_labels(column: Column, values: Values) -> Values:
    """Read labels as dates if all are ISO dates, or as numbers if none of them is text."""
    if column.kind != "date":
        return unwrap_numbers(values)
    values = values.as_labelled()
    dates = list(map(read_iso_date, values.labels))
    if unread := tuple(x for x, date in zip(values.labels, dates, strict=True) if date is None):
        return values._replace(labels=unread)  # The error then shows just these.
    return Values("date", values.recode(read_values(dates, column.name).floats))


def _encode_levels(column: Column, values: Values) -> np.ndarray:
    matched = match_labels(column.all_levels, values.labels)
    unseen = [label for label, code in zip(values.labels, matched, strict=True) if code < 0]
    codes = values.recode(matched)
    refuse_rows(
        codes < 0,
        f"Column {column.name!r} has the unseen level {first_few(unseen)}",
        f"The model knows {first_few(column.levels) or 'no level'}. Correct the label. For a "
        "level that is new, predict with new_groups='draw' or new_groups='average'.",
    )
    return codes


def decode_column(column: Column, floats: np.ndarray) -> np.ndarray | pd.Categorical:
    """Invert `encode_column`."""
    if column.kind in ("date", "duration"):
        return floats_to_datetimes(floats, "M" if column.kind == "date" else "m")
    if not column.has_levels:
        return floats
    missing = np.isnan(floats)
    refuse_rows(
        ~missing & ~np.isin(floats, np.arange(len(column.all_levels))),
        f"Column {column.name!r} does not hold the code of a level",
        f"Its codes are the whole numbers from 0 to {len(column.all_levels) - 1}.",
    )
    codes = np.where(missing, -1, floats).astype(np.int64)
    return pd.Categorical.from_codes(codes, column.all_levels, ordered=column.kind == "ordered")


def require_column_covers(fitted: Column, rebuilt: Column) -> None:
    """Raise unless every value of `rebuilt` means the same in `fitted`."""
    if fitted.kind != rebuilt.kind:
        raise ValueError(
            f"Column {fitted.name!r} holds {_CONTENTS[fitted.kind]} in the trace, but "
            f"{_CONTENTS[rebuilt.kind]} in the model. Give it the type that it was fitted with."
        )
    codes = match_labels(fitted.levels, rebuilt.levels)
    if unseen := [level for level, code in zip(rebuilt.levels, codes, strict=True) if code < 0]:
        raise ValueError(
            f"Column {fitted.name!r} has levels in the model that the trace was not fitted with: "
            f"{first_few(unseen)}. Recode them, or sample again."
        )
    if fitted.kind == "ordered" and codes != sorted(codes):
        shared = [fitted.levels[code] for code in sorted(codes)]
        raise ValueError(
            f"Column {fitted.name!r} has the order {first_few(shared)} in the trace, but "
            f"{first_few(rebuilt.levels)} in the model. Use the order that it was fitted with."
        )
