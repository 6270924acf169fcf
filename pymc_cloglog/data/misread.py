"""Warnings about columns that can be read, but probably not as the user meant.

The rules here are guesses, so they never change the data. The first half of the module looks at
text and at identifiers. The second looks for the numbers, such as 99 or -9, by which surveys code
a missing answer.
"""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pymc_cloglog.data.labels import ANY_DATE, simplify
from pymc_cloglog.data.messages import first_few, warn
from pymc_cloglog.data.values import Values

_MANY_LEVELS = 20
_IDENTIFIER_SHARE = 0.9
# This matches "id", "patient_id", "patientID", "index", "rownames", "Unnamed: 0" and an empty name.
# It does not match "paid" or "grid".
_IDENTIFIER_NAME = re.compile(r"(?i:(.*[\W_])?id|index|row_?names?|unnamed: \d+|)|.*[a-z]I[dD]")

_CURRENCY = r"[$€£¥₹]?\s*"
# This matches numbers as spreadsheets write them, such as "1,5", "$1,200", "12%", "<0.1" and "(3)".
_NUMBER = re.compile(
    rf"""
    ['="(<>~\s]*                                # an opening quote, bracket or comparison
    {_CURRENCY}[-+\u2212\u2013]?{_CURRENCY}     # a sign, with a currency on either side
    (\d+([.,'\u2019_\s]\d+)*[.,]?|[.,]\d+)      # digits, with any separators between them
    (e[-+]?\d+)?                                # an exponent
    \s*{_CURRENCY}[-%)"]*                       # a closing currency, sign, bracket or quote
    """,
    re.VERBOSE,
)
# This matches the label of a band, such as "25-29" or "25 to 29".
_BAND = re.compile(r"\d[\d.,]*\s*(-|\u2013|to)\s*\d[\d.,]*")
_MISSING_WORDS = {"", "-", "--", "?", "\u2013", "\u2014", "n/a", "#n/a", "na", "nan", "null"}

_NINES = 10.0 ** np.arange(2, 10) - 1  # 99, 999, and so on up to nine digits
# Surveys that use 99 often use 98, 97, 96, 77 and 88 too, for other reasons why there is no answer.
_HIGH = np.concatenate([_NINES, _NINES - 1, _NINES - 2, _NINES - 3, _NINES / 9 * 7, _NINES / 9 * 8])
# Only these numbers are ever suspected: those above, -9 to -1, and the likes of -99 and 999.9.
_CODES = np.concatenate([_HIGH, -_HIGH, np.arange(-9, 0), _NINES + 0.9, -_NINES - 0.9])
# These are so often codes that one row is enough for a warning.
_USUAL_CODES = np.concatenate([_NINES, -_NINES, _NINES + 0.9, -_NINES - 0.9, [-1, -7, -8, -9]])
_FEWEST_ROWS = 10  # A shorter column shows too little of its range to judge by.


def warn_if_misread(name: str, levels: Sequence[str], values: Values) -> None:
    """Warn if one covariate seems to be misread. A column of numbers has no ``levels``."""
    if separator := _unsplit_separator(name, levels):
        warn(
            f"Column {name!r} looks like several columns in one. "
            f"Read the file with sep={separator!r}."
        )
    elif not _has_deliberate_levels(levels, values) and (cure := misread_text(levels)):
        warn(f"Column {name!r} is taken as {len(levels):,} unordered categories. {cure}")
    elif _is_identifier(name, levels, values):
        warn(
            f"Column {name!r} looks like an identifier: nearly every row has its own value, so "
            "it tells nothing about new rows. Drop it from the covariates."
        )
    if values.kind == "number":
        cure = "replace it with NaN: trees learn where missing values belong."
        _warn_of_missing_codes(f"Column {name!r}", values.floats, cure)
    if spellings := _spelt_two_ways(levels):
        warn(
            f"Column {name!r} has levels that differ only in case, spacing, encoding or a full "
            f"stop, and are kept apart: {first_few(spellings)}. If they are the same, merge them, "
            "for example with .str.strip().str.lower()."
        )


def misread_text(levels: Sequence[str]) -> str | None:
    """Return advice for the user if at least half of the levels look like dates, or like numbers.

    Words for a missing value are not counted. This catches "1,5", "2,5" and "n/a", and leaves
    "1", "few" and "many" alone. It also leaves bands such as "<25", "25-29" and ">29" alone.
    """
    texts = {level: text for level in levels if (text := simplify(level)) not in _MISSING_WORDS}
    if any(map(_BAND.fullmatch, texts.values())):  # Then "<25" is one more band.
        texts = {level: text for level, text in texts.items() if not text.startswith(("<", ">"))}
    for pattern, contents, cure in (
        (ANY_DATE, "dates", "pandas.to_datetime(..., format=...)"),
        (_NUMBER, "numbers", "pandas.to_numeric, or read_csv's decimal=, thousands=, na_values="),
    ):
        matching = [level for level, text in texts.items() if pattern.fullmatch(text)]
        if matching and 2 * len(matching) >= len(texts):
            others = sorted(set(levels).difference(matching))
            beside = f", beside {first_few(others)}" if others else ""
            return (
                f"It looks like {contents} read as text ({first_few(matching)}{beside}). Convert "
                f'it with {cure}; or, if these are labels, declare that with .astype("category").'
            )
    return None


def _unsplit_separator(name: str, levels: Sequence[str]) -> str | None:
    """Return a separator that is in the column's name and in every level, if there is one.

    This catches a column "age;sex" that holds "34;f" and "51;m". It leaves a column "place" that
    holds "Paris, France" alone, because the name has no comma.
    """
    for separator in ";\t|,":
        if levels and all(separator in text for text in (name, *levels)):
            return separator
    return None


def _has_deliberate_levels(levels: Sequence[str], values: Values) -> bool:
    """Return whether the user seems to have made this column categorical on purpose.

    Some programs convert every text column to a categorical, so the type alone is not proof. We
    trust an ordered categorical, one with fewer than 20 levels, and one of plain digits such as
    postcodes. We do not trust a categorical of fifty prices such as "$1.20".
    """
    if values.kind == "category":
        return len(levels) < _MANY_LEVELS or all(map(str.isdigit, levels))
    return values.kind == "ordered"


def _is_identifier(name: str, levels: Sequence[str], values: Values) -> bool:
    """Return whether the column has at least 20 distinct values, and 9 for every 10 rows.

    This catches text that differs in every row, and the numbers 1 to 100 in "patient_id". It leaves
    the same numbers in "visits" alone: counts and years can all be distinct too, so a column of
    numbers also needs an identifier's name. Only whole numbers count.
    """
    if values.kind in ("text", "category"):
        n_distinct = len(levels)
    elif values.kind == "number" and _IDENTIFIER_NAME.fullmatch(name):
        n_distinct = len(np.unique(values.floats[values.floats == np.floor(values.floats)]))
    else:
        return False
    n_present = np.count_nonzero(~np.isnan(values.floats))
    return bool(n_distinct >= max(_MANY_LEVELS, _IDENTIFIER_SHARE * n_present))


def _spelt_two_ways(levels: Sequence[str]) -> list[list[str]]:
    """Return the groups of levels that `simplify` makes equal.

    This catches "Male", "male " and "Male.", and leaves "Male" and "M" alone.
    """
    spellings = defaultdict(list)
    for level in levels:
        spellings[simplify(level)].append(level)
    return [group for group in spellings.values() if len(group) > 1]


def warn_of_missing_outcomes(numbers: np.ndarray, what: str = "observed") -> None:
    """Warn if the outcome, which the argument ``what`` gave, seems to code missing answers."""
    cure = "drop those rows from all of the data."
    _warn_of_missing_codes(what, np.asarray(numbers, float), cure)


def _warn_of_missing_codes(what: str, numbers: np.ndarray, cure: str) -> None:
    """Warn of any `missing_codes`. ``what`` names the column, and ``cure`` says what to do."""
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
    """Return the distinct values of a column that look like codes for a missing answer, in order.

    A value must pass three tests:

    1. It is one of `_CODES`, and lies above or below all the values that are not. The 99 in a
       column of 1 to 200 is an ordinary value.
    2. It stands apart from the ordinary values, by `_beyond_a_gap` or `_negatives_stand_out`.
    3. It is not likely to be a chance outlier, by `_if_convincing`.

    For example, ratings from 1 to 5 that also hold -9, 98 and 99 give ``[-9, 98, 99]``.
    """
    values, counts = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
    is_code = np.isin(values, _CODES)
    if counts.sum() < _FEWEST_ROWS or is_code.all():
        return np.empty(0)
    first, last = np.flatnonzero(~is_code)[[0, -1]]
    below, ordinary, above = values[:first], values[first : last + 1], values[last + 1 :]
    high = _beyond_a_gap(above, counts[last + 1 :], ordinary)
    if _negatives_stand_out(below, counts[:first], ordinary):
        low = below[below < 0]
    else:
        # The rule for the low end is the mirror image of that for the high end.
        low = -_beyond_a_gap(-below[::-1], counts[:first][::-1], -ordinary[::-1])[::-1]
        # Where ordinary values can be negative, -1 to -6 count only beside a lower code.
        if ordinary[0] < 0 and low.min(initial=0) > -7:
            low = np.empty(0)
    return np.append(_if_convincing(low, numbers), _if_convincing(high, numbers))


def _beyond_a_gap(suspects: np.ndarray, counts: np.ndarray, ordinary: np.ndarray) -> np.ndarray:
    """Return the suspects that lie beyond the first wide gap above the ordinary values.

    ``suspects`` and ``ordinary`` are distinct values in increasing order, and ``counts`` is the
    number of rows that hold each suspect. A gap must be wide in two ways:

    - It is over 3 times the range of the values below it. Ages of 18 to 90 with one 999 are caught,
      and with one 99 they are left alone. A long tail may end on such a number by chance, but
      seldom three times, so 0.4 times the range is enough if a suspect fills three rows. The values
      0 to 60 are caught with three rows of 99, and left alone with one.
    - It is over 4 times the median step between those values. The doses 0, 50 and 99 are left
      alone, because all their gaps are wide.
    """
    for k, suspect in enumerate(suspects):
        lower = np.append(ordinary, suspects[:k])
        gap, spread = suspect - lower[-1], lower[-1] - lower[0]
        is_far = gap > 0.4 * spread if counts[k:].max() >= 3 else gap > 3 * spread
        if len(lower) > 1 and is_far and gap > 4 * np.median(np.diff(lower)):
            return suspects[k:]
    return np.empty(0)


def _negatives_stand_out(suspects: np.ndarray, counts: np.ndarray, ordinary: np.ndarray) -> bool:
    """Return whether the only negative values are suspects that do not continue the others' scale.

    A code of -1 is too near the ordinary values for `_beyond_a_gap`, but its sign gives it away.
    The arguments are as there, except that the suspects lie below the ordinary values.
    """
    negative = suspects[suspects < 0]
    if not len(negative) or ordinary[0] < 0 or len(ordinary) < 2:
        return False
    if np.array_equal(-negative[::-1], ordinary):  # a symmetric scale, such as -2, -1, 1, 2
        return False
    gap, step = ordinary[0] - negative[-1], np.median(np.diff(ordinary[:10]))
    is_repeated = counts[: len(negative)].max() > 1
    if gap <= 1:
        # The column holds both -1 and 0. In -1, 0, 1, ..., 10 that continues the scale. It does not
        # among 20 or more values whose steps are far from 1, such as the incomes 0, 500, 1000, ...
        return bool(is_repeated and len(ordinary) >= 20 and not 0.1 < step < 10)
    if gap > 4 * step:  # One row is enough across such a gap, as with -1 among ages from 18.
        return True
    # Ratings of 1 to 5 are caught with two rows of -1, and left alone with one. With only two
    # ordinary values the gap must also exceed their step, so the design -5, 0, 5 is left alone.
    return bool(is_repeated and (len(ordinary) > 2 or gap > step))


def _if_convincing(codes: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Return all the codes if one is a usual code or they fill five rows, and otherwise none.

    Ratings of 1 to 5 are caught with one row of 99 or five of 98, and left alone with one of 98.
    """
    convincing = np.isin(codes, _USUAL_CODES).any() or np.isin(numbers, codes).sum() >= 5
    return codes if convincing else np.empty(0)
