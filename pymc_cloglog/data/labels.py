"""Decide whether two labels are the same, whatever their types.

Every comparison of a level, a group or a class goes through `match_labels`. A fit keeps its labels
as text or as plain numbers, so a label's value is read from that form. A file keeps a label
that names one row only as a `HiddenLabel`, which is matched in the same way.
"""

import hashlib
import json
import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from pymc_cloglog.data.messages import first_few
from pymc_cloglog.data.values import LARGEST_EXACT_INTEGER, Label

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,3})?", re.ASCII)
_INTERVAL = re.compile(r"([(\[])(.+), (.+)([)\]])")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:[\d:.]+(Z|[-+][\d:]+)?)?", re.I | re.ASCII)
_MONTH_OR_QUARTER = re.compile(r"\d{4}(-\d\d|q[1-4])", re.ASCII)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# A date as people type it, after `simplify`.
ANY_DATE = re.compile(
    rf"""(\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?[-\s]{_MONTH}[-\s]\d{{2,4}}
    |{_MONTH}\s\d\d?,?\s\d{{4}})([t\s,]+\d\d?:.*)?""",
    re.VERBOSE,
)
_CACHED_LABELS = 2**15


class HiddenLabel(str):
    """A label of which only salted digests are kept, so that it can be recognised but not read.

    Its text, such as "#3fa9c2d1e0b47a55", is the digest of the label's text. ``keys`` holds the
    digests of the first three of the label's `_keys`, and then the last as it is.
    """

    salt: str
    keys: tuple[str, ...]

    def __new__(cls, text: str, salt: str = "", keys: Sequence[str] = ()) -> "HiddenLabel":
        label = super().__new__(cls, text)
        label.salt, label.keys = salt, tuple(keys)
        return label

    def __str__(self) -> str:
        return self  # Levels are often passed through str(), which would drop the digests.


def hide_label(label: Label, salt: str) -> HiddenLabel:
    """Return what a file keeps in the place of a label. All labels of a file share one ``salt``."""
    *keys, kind = _keys(str(label))
    return HiddenLabel(_digest(str(label), salt), salt, [*(_digest(x, salt) for x in keys), kind])


def match_labels(known: Sequence[Label], labels: Sequence[Label]) -> list[int]:
    """Return the position of each label among the ``known`` ones, or -1 if it is not there.

    A label matches the known one with the same text, or else the only one with the same value. So
    ``1``, ``1.0``, ``"1"`` and ``True`` all match, and so do ``"(0, 5]"`` and ``"(0.0, 5.0]"``,
    and one instant in two time zones.
    """
    by_text, salt = {str(level): k for k, level in enumerate(known)}, _salt_of(known)
    found = [_find(by_text, str(label), salt, -1) for label in labels]
    if -1 not in found:
        return found
    by_value: dict[Hashable, int] = {}
    for k, level in enumerate(known):
        for value in set(_keys(level)[:2]):
            by_value[value] = -1 if value in by_value else k
    pairs = zip(found, labels, strict=True)
    return [k if k >= 0 else _find(by_value, _value(label), salt, -1) for k, label in pairs]


def require_really_new(what: str, known: Sequence[Label], labels: Sequence[Label]) -> None:
    """Raise if one of these unmatched labels is probably a known one in another form.

    That includes a label of another kind, such as the code 2 where the levels are text. ``what``
    names the column in the error.
    """
    if not (known and labels):
        return
    spellings, kinds, salt = dict[Hashable, Label](), set[str](), _salt_of(known)
    for level in known:
        value, rounded, spelling, kind = _keys(level)
        spellings[spelling] = level
        kinds.add(kind)
        if rounded != value:
            spellings[rounded] = level
            kinds.add("rounded")
    for label in labels:
        start = f"{what} has the unseen level {label!r}"
        *_, spelling, kind = _keys(label)
        if (twin := _find(spellings, spelling, salt, None)) is not None:
            cure = "Give the labels as integers, since floats round them."
            if not isinstance(spelling, _Rounded):
                cure = "Write it as in training. If it is really new, give it a distinct label."
            raise ValueError(f"{start}, which looks like the known level {twin!r}. {cure}")
        is_text = isinstance(label, str) and isinstance(spelling, str | Decimal)
        if is_text and "date" in kinds and ANY_DATE.fullmatch(simplify(str(label))):
            raise ValueError(f"{start}, but its levels are dates. Write a date as '2020-01-31'.")
        if not is_text and kind not in kinds:
            raise ValueError(
                f"{start}, but its levels are of another kind: {first_few(known)}. Give the labels "
                "themselves, as in training, and not their codes or the values that they came from."
            )


def read_iso_date(label: Label) -> pd.Timestamp | None:
    """Read text such as "2020-01-31T08:00+01:00" as a time in UTC. Return None for any other."""
    date = _date(label) if isinstance(label, str) and _ISO_DATE.fullmatch(label) else None
    return date.tz_convert(None) if date is not None and date.tz else date


def simplify(text: str) -> str:
    """Drop the differences of case, spacing, encoding and a final full stop."""
    visible = re.sub("[\x00\u200b-\u200f\ufeff\xad]", "", unicodedata.normalize("NFKC", text))
    return " ".join(visible.casefold().split()).removesuffix(".")


class _Rounded(tuple[float]):
    """A float so large that it stands for several integers. It equals none of them exactly."""


# The kind of a label, by the type of its `_spelling`. A file holds these names.
_KINDS = {
    str: "text",
    Decimal: "number",
    _Rounded: "rounded",
    pd.Timestamp: "date",
    tuple: "interval",
}


@lru_cache(_CACHED_LABELS, typed=True)
def _keys(label: Label) -> tuple[Any, ...]:
    """Return a label's `_value`, that value `_rounded`, its `_spelling`, and its kind."""
    if isinstance(label, HiddenLabel):
        return label.keys
    value, spelling = _value(label), _spelling(label)
    return value, _rounded(value), spelling, _KINDS[type(spelling)]


def _salt_of(known: Sequence[Label]) -> str:
    return next((level.salt for level in known if isinstance(level, HiddenLabel)), "")


def _find(table: Mapping[Any, Any], key: Hashable, salt: str, default: Any) -> Any:
    """Look a key up in the table as it is, and then by its digest if any label is hidden."""
    return table.get(key if key in table or not salt else _digest(key, salt), default)


def _digest(key: Hashable, salt: str) -> str:
    text = salt + json.dumps(_canonical(key))
    return "#" + hashlib.sha256(text.encode()).hexdigest()[:16]


def _canonical(key: Any) -> Any:
    """Return a key in JSON's types, so that equal keys have the same text. Files depend on it."""
    if isinstance(key, tuple):
        return list(map(_canonical, key))
    if isinstance(key, pd.Timestamp):
        return {"date": key.isoformat()}
    if isinstance(key, str):
        return key
    is_ratio = not isinstance(key, float) or np.isfinite(key)
    return {"number": [hex(n) for n in key.as_integer_ratio()] if is_ratio else str(key)}


def _is_large(value: Hashable) -> bool:
    return isinstance(value, int | float) and LARGEST_EXACT_INTEGER <= abs(value) < 1e308


def _rounded(value: Hashable) -> Hashable:
    """Return a large number as the float that it rounds to, and any other value as it is."""
    return _Rounded([float(value)]) if _is_large(value) else value  # type: ignore[arg-type]


@lru_cache(_CACHED_LABELS, typed=True)
def _value(label: Label) -> Hashable:
    """Return the number, date or interval that a label stands for, or else its text."""
    if isinstance(label, float):
        with np.errstate(over="ignore"):
            single = np.float32(label)
        # A float32 holds 0.1 as 0.10000000149, and prints it as 0.1.
        is_single = float(single) == label and not label.is_integer()
        return float(str(single)) if is_single else _rounded(label)
    if not isinstance(label, str):
        return label
    if label in ("True", "False"):
        return label == "True"
    if _NUMBER.fullmatch(label):  # Codes such as "007" and "1.10" are no numbers.
        number = int(label) if label.lstrip("-").isdigit() else float(label)
        return _value(number) if str(number) == label else label
    if interval := _INTERVAL.fullmatch(label):
        opening, low, high, closing = interval.groups()
        return opening, _value(low), _value(high), closing
    return read_iso_date(label) or label


@lru_cache(_CACHED_LABELS, typed=True)
def _spelling(label: Label) -> Hashable:
    """Return a key like that of `_value`, which also ignores case, spaces, zeros and time zones."""
    if isinstance(value := _value(label), _Rounded):
        return value
    text = simplify(str(label))
    if text in ("true", "false"):
        return Decimal(text == "true")
    if _NUMBER.fullmatch(text):
        return Decimal(text)
    if _ISO_DATE.fullmatch(text) or _MONTH_OR_QUARTER.fullmatch(text):
        date = _date(text.upper())
        return text if date is None else date.tz_localize(None)
    return value if isinstance(value, tuple) else text


def _date(text: str) -> pd.Timestamp | None:
    try:
        return pd.Timestamp(text)
    except ValueError:  # Such as the 31st of February.
        return None
