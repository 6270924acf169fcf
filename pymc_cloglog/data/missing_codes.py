"""Warn of the numbers by which surveys code "don't know", such as 99 or -9."""

import numpy as np

from pymc_cloglog.data.messages import first_few, warn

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
