"""The body mass index (BMI) of women by education, given income, age and race.

Run ``uv run examples/bmi.py meps2011.rds``. The data are from the 2011 Medical Expenditure Panel
Survey of the US Agency for Healthcare Research and Quality: ``Data/meps2011.rds`` in the GitHub
repository theodds/2024-ISBA-Short.
``edu`` is in years, and ``povlev`` is family income as a percentage of the poverty line.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import rdata
import xarray as xr

import pymc_cloglog as pc

YEARS = [10, 12, 16]
VALUES = np.linspace(15, 55, 161)
SEVERE_OBESITY = 40


def read_table(path: Path) -> pd.DataFrame:
    """Read a table from R's ``.rds`` format, or from a CSV file."""
    if path.suffix.lower() != ".rds":
        return pd.read_csv(path)
    with warnings.catch_warnings():
        # A tibble is read as the plain data frame that it also is.
        warnings.filterwarnings("ignore", 'Missing constructor for R class "tbl')
        return rdata.read_rds(path).reset_index(drop=True)


def build_model(X: pd.DataFrame, bmi: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        pc.DensityRegression("bmi", X, observed=bmi)
    return model


def by_education(
    idata: xr.DataTree, model: pm.Model, X: pd.DataFrame
) -> tuple[xr.DataArray, xr.DataArray]:
    """The density of BMI and the share above 40, had the same 200 women each level of education."""
    women = X.sample(200, random_state=0)
    average = partial(pc.partial_dependence, idata, "edu", women, grid={"edu": YEARS}, model=model)
    density = average(predict=partial(pc.predict_density, values=VALUES))["edu"]
    below = average(predict=partial(pc.predict_cdf, values=[SEVERE_OBESITY]))["edu"]
    return density, 1 - below.squeeze("value")


def save_plot(density: xr.DataArray, path: str) -> None:
    plot = pc.plot_density(density)
    plot.get_viz("plot").set_xlabel("body mass index")
    plot.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="the MEPS 2011 data, as .rds or .csv")
    women = read_table(parser.parse_args().file).query("sex == 'Female'")
    X = women[["edu", "povlev", "age", "race"]]

    with build_model(X, women["bmi"].to_numpy()) as model:
        idata = pm.sample(chains=2, random_seed=1)  # Each chain takes about five minutes.
        print(pc.diagnose(idata), end="\n\n")

    density, severe = by_education(idata, model, X)
    print(f"Share with a BMI above {SEVERE_OBESITY}, by years of education:")
    print(severe.quantile([0.025, 0.5, 0.975], ["chain", "draw"]).to_pandas().T.round(3))
    save_plot(density, "bmi.png")
    print("Saved bmi.png")


if __name__ == "__main__":
    main()
