"""Counts of visits, with a forest, an exposure, a linear term and clinics."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_cloglog as pc

COLUMNS = ["age", "region"]


def patients(n, seed):
    rng = np.random.default_rng(seed)
    frame = {
        "age": np.linspace(20, 80, n) + rng.random(n),
        "region": np.resize(["north", "south", "east"], n),
        "years": rng.uniform(0.5, 4, n),
        "dose": rng.normal(size=n),
        "clinic": np.resize([3, 1, 4, 2], n),  # Labels that could be mistaken for codes.
    }
    frame = pd.DataFrame(frame, [f"p{seed}-{i}" for i in range(n)])
    return frame.assign(visits=rng.poisson(frame["years"] * frame["age"] / 10))


TRAIN, NEW = patients(40, 0), patients(40, 1)


def visits_model():
    index, clinics = pd.factorize(TRAIN["clinic"])
    with pm.Model(coords={"clinic": clinics}) as model:
        f = pc.NormalBART("f", TRAIN[COLUMNS], mu=1.5, sigma=1.0, m=8)
        u = pm.Normal("u", 0, pm.HalfNormal("spread"), dims="clinic")
        eta = (
            f + u[pm.Data("clinic_index", index)] + pm.Normal("b") * pm.Data("dose", TRAIN["dose"])
        )
        rate = pm.Deterministic("rate", pm.math.exp(eta))
        pm.Poisson("visits", pm.Data("years", TRAIN["years"]) * rate, observed=TRAIN["visits"])
    return model


def expected_visits(model, idata, rows):
    """By hand, from the draws and the forest's values."""
    draws = idata.posterior
    f = pc.predict(idata, "f", rows[COLUMNS], model=model).values
    eta = f + draws["u"].sel(clinic=rows["clinic"].values).values
    return rows["years"].values * np.exp(eta + draws["b"].values[..., None] * rows["dose"].values)
