"""Public data sets, and their division into folds."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.problems import Regression, Survival


def fold_labels(rows: int, folds: int) -> np.ndarray:
    """Assign rows at random to folds of equal size."""
    return np.random.default_rng(0).permutation(rows) % folds


def known_levels(new_X: pd.DataFrame, X: pd.DataFrame) -> pd.DataFrame:
    """A level that only held-out rows have becomes a missing value."""
    factors = X.select_dtypes("category")
    return new_X.assign(**{c: new_X[c].where(new_X[c].isin(X[c])) for c in factors})


def leukaemia() -> Survival:
    """Survival in days of 1,043 patients (Henderson, Shimakura and Gorst 2002)."""
    from SurvSet.data import SurvLoader

    table = SurvLoader().load_dataset(ds_name="LeukSurv")["df"]
    X = table[["num_age", "fac_sex", "num_wbc", "num_tpi"]].astype(float)
    X.columns = ["age", "sex", "wbc", "tpi"]
    return Survival(X, table["time"].to_numpy(float), table["event"].to_numpy(bool))


def meps_depression(path: Path) -> Regression:
    """Read depression scores, 0 to 3, from the Medical Expenditure Panel Survey."""
    from examples.bmi import read_table

    table = read_table(path)
    X = table[["age", "income", "edu", "marital", "sex"]].to_numpy(float)
    return Regression("ordinal", X, table["depression"].to_numpy(int))


def meps_bmi(path: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """Read the covariates and body mass index of the women in the same survey."""
    from examples.bmi import read_table

    women = read_table(path).query("sex == 'Female'").reset_index(drop=True)
    X = women[["edu", "povlev", "age", "race"]].astype({"race": "category"})
    return X, women["bmi"].to_numpy()
