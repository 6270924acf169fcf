import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_cloglog as pc
from pymc_cloglog.data import read_binary, read_lower_times, read_table
from pymc_cloglog.data.misread import missing_codes

RNG = np.random.default_rng(0)
SCALE, AGE, INCOME = RNG.integers(1, 6, 200), RNG.integers(18, 91, 200), RNG.lognormal(10, 1, 200)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        *((SCALE, [code] * 6) for code in (99, 9999, -9, -1)),
        *((AGE, [code]) for code in (999, -9, -1)),
        (SCALE % 2, [-9] * 4),
        (SCALE, [-8, -9, -9, 98, 99]),
        (np.append(AGE, [97, 99]), [999, 999]),
        (INCOME, [-1] * 5),
        (INCOME, [9_999_999] * 3),
        (RNG.normal(size=200), [-999.9]),
        (np.append(RNG.normal(10, 12, 200), np.nan), [-99] * 3),
    ],
)
def test_codes_are_found(values, codes):
    assert missing_codes(np.append(values, codes).astype(float)).tolist() == sorted(set(codes))


@pytest.mark.parametrize(
    "values",
    [[-1, 1], [-1, 0, 1], [-2, -1, 1, 2], [0, 99], [0, 50, 99], range(100), range(-1, 11)],
)
def test_designs_and_scales_are_left_alone(values):
    assert not len(missing_codes(np.tile(np.array(values, float), 20)))


@pytest.mark.parametrize(
    ("values", "code", "rows_needed"),
    [
        (range(61), 99, 3),
        (SCALE, 99, 1),
        (SCALE, 98, 5),
        (SCALE, -1, 2),
        (range(0, 10**4, 500), -1, 2),
    ],
)
def test_a_less_obvious_code_needs_more_rows(values, code, rows_needed):
    for rows, expected in [(rows_needed - 1, []), (rows_needed, [code])]:
        assert missing_codes(np.append(values, [code] * rows).astype(float)).tolist() == expected


def test_a_small_negative_number_among_others_is_left_alone():
    others = np.tile([-2.4, -2.3, -2.2, 0.0], 50)
    assert not len(missing_codes(np.append(others, [-5] * 50)))
    assert missing_codes(np.append(others, [-9] * 50)).tolist() == [-9]


@given(st.integers(0, 10**6), st.integers(30, 3000), st.floats(0.5, 2), st.floats(0, 6))
def test_skewed_data_are_left_alone(seed, rows, spread, level):
    values = np.random.default_rng(seed).lognormal(level, spread, rows).round()
    assert not len(missing_codes(values)) and not len(missing_codes(-values))


def test_the_warning_names_the_column_and_the_code():
    with pytest.warns(UserWarning, match=r"'age' has 999 in 2 of its rows.*\(18 to 90\).*NaN"):
        read_table(pd.DataFrame({"age": np.append(AGE, [999, 999])}))


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda y: pc.Ordinal("y", 0.0, observed=y.round()),
        lambda y: pc.DiscreteSurvival("y", 0.0, event=True, observed=y.round()),
        lambda y: pc.PiecewiseExponential("y", 0.0, observed=y),
        lambda y: pc.LogGamma("y", 1.0, observed=y),
        lambda y: pc.StickBreakingMixture("y", 0.0, observed=y),
    ],
)
def test_every_outcome_is_checked(likelihood):
    with pm.Model(), pytest.warns(UserWarning, match="observed has 99 in 3 .* drop those rows"):
        likelihood(np.append(np.linspace(1, 9, 100), [99] * 3))


@pytest.mark.parametrize(
    "y", [[0, 3, 7, 1], [0, 1, 2], [0.25, 0.5, 1], [[3, 7], [1, 9]], range(500)]
)
def test_counts_of_successes_are_shown_the_form_with_weights(y):
    with pytest.raises(ValueError, match=r"k successes out of n.*weights=np\.append\(k, n - k\)"):
        read_binary(y)


def test_a_code_in_a_binary_outcome_is_not_taken_for_a_count():
    with pytest.raises(ValueError, match=r"with 99 in row 20 .* code for a missing answer"):
        read_binary([0, 1] * 10 + [99])


def test_a_missing_lower_time_is_told_of_left_censoring():
    with pm.Model(), pytest.raises(ValueError, match=r"row 1 .* left censoring is a time of 0"):
        pc.PiecewiseExponential("t", 0.0, upper=[2, 3, None], observed=[1, None, 2])
    with pytest.raises(ValueError, match="Drop those rows"):
        read_lower_times([1, None], np.array([2, np.inf]))
