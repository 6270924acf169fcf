"""Survival with acute myeloid leukaemia: are the hazards proportional?

The data are the 1,043 patients of Henderson, Shimakura and Gorst (2002), through ``SurvSet``.
``wbc`` is the white cell count, and ``tpi`` the Townsend index of deprivation.
"""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from SurvSet.data import SurvLoader

import pymc_cloglog as pc

COLUMNS = {"num_age": "age", "fac_sex": "sex", "num_wbc": "wbc", "num_tpi": "tpi"}


def main() -> None:
    df = SurvLoader().load_dataset(ds_name="LeukSurv")["df"].rename(columns=COLUMNS)
    X = df[list(COLUMNS.values())].astype(float)
    bins = pc.time_bins(df["time"], df["event"])

    ages, days = [40, 75], np.linspace(0, 1000, 201)
    curves = []
    for name, stages in {"proportional": None, "non-proportional": len(bins)}.items():
        with pm.Model() as model:
            r = pc.LogGammaBART("r", X, stages=stages, store=False)
            pc.PiecewiseExponential("t", r, bins=bins, event=df["event"], observed=df["time"])
            idata = pm.sample(chains=4, random_seed=1)
            print(name, pc.diagnose(idata), sep="\n", end="\n\n")

            labels = [f"age {age}, {name}" for age in ages]
            patients = pd.DataFrame({**X.median(), "age": ages}, index=labels)
            curves.append(pc.predict_survival(idata, days, patients))

    departure = pc.nonproportionality(idata, model=model)
    low, median, high = departure["size"].quantile([0.025, 0.5, 0.975]).values
    print(f"Non-proportionality: {median:.2f} (95% interval {low:.2f} to {high:.2f})")
    plot = pc.plot_survival(xr.concat(curves, "row"))
    plot.get_viz("plot").set_xlabel("days")
    plot.savefig("leukaemia_survival.png")
    pc.plot_importance(departure["by_column"]).savefig("leukaemia_nonproportionality.png")
    print("Saved leukaemia_survival.png and leukaemia_nonproportionality.png")


if __name__ == "__main__":
    main()
