"""Warnings about columns that can be read, but probably not as the user meant."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pymc_cloglog.data.labels import ANY_DATE, simplify
from pymc_cloglog.data.messages import first_few, warn
from pymc_cloglog.data.missing_codes import warn_of_missing_codes
from pymc_cloglog.data.values import Values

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
