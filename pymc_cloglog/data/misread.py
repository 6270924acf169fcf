"""Warnings about columns that can be read, but probably not as the user meant."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pymc_cloglog.data.labels import ANY_DATE, simplify
from pymc_cloglog.data.messages import first_few, warn
from pymc_cloglog.data.values import Values

# Warn of the numbers by which surveys code "don't know", such as 99 or -9.

# 99, 999 and so on, with the codes that go with them: 96 to 98, 77 and 88.
_NINES = 10.0 ** np.arange(2, 10) - 1
_HIGH = np.concatenate([_NINES, _NINES - 1, _NINES - 2, _NINES - 3, _NINES / 9 * 7, _NINES / 9 * 8])
_CODES = np.concatenate([_HIGH, -_HIGH, np.arange(-9, 0), _NINES + 0.9, -_NINES - 0.9])
# The codes that are telling enough on their own.
_USUAL = np.concatenate([_NINES, -_NINES, _NINES + 0.9, -_NINES - 0.9, [-1, -7, -8, -9]])
_FEWEST_ROWS = 10


def warn_of_missing_codes(what: str, numbers: np.ndarray, cure: str) -> None:
    """``what`` names the column, and ``cure`` says what to do with such rows."""
    codes = missing_codes(numbers)
    if len(codes):
        coded = np.isin(numbers, codes)
        shown = [int(code) if code.is_integer() else code for code in codes.tolist()]
        warn(
            f"{what} has {first_few(shown)} in {coded.sum():,} of its rows, far from its other "
            f"values ({np.nanmin(numbers[~coded]):g} to {np.nanmax(numbers[~coded]):g}). If that "
            f'is a code for a missing answer, such as "don\'t know", {cure}'
        )


def missing_codes(numbers: np.ndarray) -> np.ndarray:
    """The distinct values that look like such codes."""
    values, counts = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
    is_code = np.isin(values, _CODES)
    if counts.sum() < _FEWEST_ROWS or is_code.all():
        return np.empty(0)
    first, last = np.flatnonzero(~is_code)[[0, -1]]
    rest = values[first : last + 1]
    high = _far_end(values[last + 1 :], counts[last + 1 :], rest)
    low = -_far_end(-values[:first][::-1], counts[:first][::-1], -rest[::-1])[::-1]
    if _negatives_stand_out(values[:first], counts[:first], rest):
        low = values[:first][values[:first] < 0]
    elif rest[0] < 0 and low.min(initial=0) > -7:  # Among negative values, -5 is just another.
        low = low[:0]
    return np.append(_if_telling(low, numbers), _if_telling(high, numbers))


def _if_telling(codes: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    telling = np.isin(codes, _USUAL).any() or np.isin(numbers, codes).sum() >= 5
    return codes if telling else codes[:0]


def _far_end(codes: np.ndarray, counts: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Of the codes above all the other values, those that lie beyond a wide gap."""
    for k, code in enumerate(codes):
        below = np.append(rest, codes[:k])
        gap, spread = code - below[-1], below[-1] - below[0]
        # A long tail may end on such a number by chance, but seldom three times.
        far = gap > 0.4 * spread if counts[k:].max() >= 3 else gap > 3 * spread
        # A design such as the doses 0, 50 and 99 has wide gaps throughout.
        if len(below) > 1 and far and gap > 4 * np.median(np.diff(below)):
            return codes[k:]
    return np.empty(0)


def _negatives_stand_out(codes: np.ndarray, counts: np.ndarray, rest: np.ndarray) -> bool:
    """Whether codes are the only negative values, and do not continue the scale of the others."""
    negative = codes[codes < 0]
    if not len(negative) or rest[0] < 0 or len(rest) < 2 or np.array_equal(-negative[::-1], rest):
        return False
    gap, step = rest[0] - negative[-1], np.median(np.diff(rest[:10]))
    repeated = counts[: len(negative)].max() > 1
    if gap > 1:
        return bool((repeated and (len(rest) > 2 or gap > step)) or gap > 4 * step)
    return bool(repeated and len(rest) >= 20 and not 0.1 < step < 10)


def warn_of_missing_outcomes(numbers: np.ndarray, what: str = "observed") -> None:
    warn_of_missing_codes(what, np.asarray(numbers, float), "drop those rows from all of the data.")


# Warnings about columns that can be read, but probably not as the user meant.

_MANY_LEVELS = 20
_IDENTIFIER_SHARE = 0.9

_CURRENCY = r"[$€£¥₹]?\s*"
_NUMBER = re.compile(
    rf"""['="(<>~\s]*{_CURRENCY}[-+\u2212\u2013]?{_CURRENCY}
    (\d+([.,'\u2019_\s]\d+)*[.,]?|[.,]\d+)(e[-+]?\d+)?\s*{_CURRENCY}[-%)"]*""",
    re.VERBOSE,
)
_MISSING_WORDS = {"", "-", "--", "?", "\u2013", "\u2014", "n/a", "#n/a", "na", "nan", "null"}
_IDENTIFIER_NAME = re.compile(r"(?i:(.*[\W_])?id|index|row_?names?|unnamed: \d+|)|.*[a-z]I[dD]")


def warn_if_misread(name: str, levels: Sequence[str], values: Values) -> None:
    """Warn of identifiers, numbers read as text, missing codes, and levels spelt two ways."""
    if separator := _unsplit_separator(name, levels):
        warn(
            f"Column {name!r} looks like several columns in one. "
            f"Read the file with sep={separator!r}."
        )
    elif not _is_declared(levels, values) and (cure := misread_text(levels)):
        warn(f"Column {name!r} is taken as {len(levels):,} unordered categories. {cure}")
    elif _is_identifier(name, levels, values):
        warn(
            f"Column {name!r} looks like an identifier: nearly every row has its own value, so "
            "it tells nothing about new rows. Drop it from the covariates."
        )
    if values.kind == "number":
        cure = "replace it with NaN: trees learn where missing values belong."
        warn_of_missing_codes(f"Column {name!r}", values.floats, cure)
    if twins := _spelt_two_ways(levels):
        warn(
            f"Column {name!r} has levels that differ only in case, spacing, encoding or a full "
            f"stop, and are kept apart: {first_few(twins)}. If they are the same, merge them, for "
            "example with .str.strip().str.lower()."
        )


def misread_text(levels: Sequence[str]) -> str | None:
    """Give the cure if at least half of the levels look like dates, or like numbers."""
    texts = {level: text for level in levels if (text := simplify(level)) not in _MISSING_WORDS}
    for pattern, contents, cure in (
        (ANY_DATE, "dates", "pandas.to_datetime(..., format=...)"),
        (_NUMBER, "numbers", "pandas.to_numeric, or read_csv's decimal=, thousands=, na_values="),
    ):
        alike = [level for level, text in texts.items() if pattern.fullmatch(text)]
        if alike and 2 * len(alike) >= len(texts):
            others = sorted(set(levels).difference(alike))
            beside = f", beside {first_few(others)}" if others else ""
            return (
                f"It looks like {contents} read as text ({first_few(alike)}{beside}). Convert it "
                f'with {cure}; or, if these are labels, declare that with .astype("category").'
            )
    return None


def _unsplit_separator(name: str, levels: Sequence[str]) -> str | None:
    for separator in ";\t|,":
        if levels and all(separator in text for text in (name, *levels)):
            return separator
    return None


def _is_declared(levels: Sequence[str], values: Values) -> bool:
    """Whether the user chose these as levels, rather than converting all text wholesale."""
    if values.kind == "category":
        return len(levels) < _MANY_LEVELS or all(map(str.isdigit, levels))
    return values.kind == "ordered"


def _is_identifier(name: str, levels: Sequence[str], values: Values) -> bool:
    if values.kind in ("text", "category"):
        n_distinct = len(levels)
    elif values.kind == "number" and _IDENTIFIER_NAME.fullmatch(name):
        # Counts and years can be all distinct too, so numbers need a telling name.
        n_distinct = len(np.unique(values.floats[values.floats == np.floor(values.floats)]))
    else:
        return False
    n_present = np.count_nonzero(~np.isnan(values.floats))
    return bool(n_distinct >= max(_MANY_LEVELS, _IDENTIFIER_SHARE * n_present))


def _spelt_two_ways(levels: Sequence[str]) -> list[list[str]]:
    spellings = defaultdict(list)
    for level in levels:
        spellings[simplify(level)].append(level)
    return [group for group in spellings.values() if len(group) > 1]
