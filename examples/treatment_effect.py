"""A treatment effect, with a forest for the confounders and a random intercept for the clinic.

The data are simulated. The treatment lowers the log rate of relapse by 0.5, but goes mostly to the
youngest, the oldest and the most severely ill, who relapse most: treated patients seem to do worse.
"""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit

import pymc_cloglog as pc

EFFECT = -0.5
CLINICS = 15


def simulate(rows: int = 2000) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    age, severity = rng.uniform(20, 80, rows), rng.random(rows)
    clinic = rng.integers(CLINICS, size=rows)
    risk = ((age - 50) / 22) ** 2 + 1.5 * severity**2 - 1.1
    treated = rng.binomial(1, expit(2 * risk))
    eta = risk - 0.7 + EFFECT * treated + rng.normal(0, 0.4, CLINICS)[clinic]
    relapse = rng.random(rows) < 1 - np.exp(-np.exp(eta))
    return pd.DataFrame(
        {"age": age, "severity": severity, "clinic": clinic, "treated": treated, "relapse": relapse}
    )


def main() -> None:
    df = simulate()
    crude = df.groupby("treated")["relapse"].mean()
    print(f"Unadjusted difference in risk: {crude[1] - crude[0]:+.3f}")

    confounders = df[["age", "severity"]]
    with pm.Model():
        pc.Binary("treated", pc.LogGammaBART("r", confounders, store=False), observed=df["treated"])
        score = pc.predict_proba(pm.sample(chains=2, random_seed=1), mean=True).values[:, 1]

    with pm.Model():
        # The propensity score is a column, and also centres the treatment.
        r = pc.LogGammaBART("r", confounders.assign(score=score), store=False)
        effect = pm.Normal("effect", 0, 1)
        by_clinic = pm.Normal("by_clinic", 0, pm.HalfNormal("clinic_sd", 0.5), shape=CLINICS)
        treated = pm.Data("treated", df["treated"].to_numpy()) - pm.Data("centre", score)
        clinic = pm.Data("clinic", df["clinic"].to_numpy())
        pc.Binary("relapse", r + effect * treated + by_clinic[clinic], observed=df["relapse"])
        idata = pm.sample(chains=4, random_seed=1)
        print(pc.diagnose(idata), end="\n\n")

        # The average risk if everybody were treated, less that if nobody were.
        arms = {"treated": 1}, {"treated": 0}
        overall = pc.effect(idata, *arms).sel(category=True)
        by_age = pc.effect(idata, *arms, by=pd.cut(df["age"], [20, 35, 50, 65, 80]))

    print(az.summary(idata, var_names=["effect", "clinic_sd"], ci_prob=0.95))
    print(f"True effect: {EFFECT}")
    low, median, high = overall.quantile([0.025, 0.5, 0.975]).values
    print(f"Adjusted difference in risk: {median:+.3f} (95% interval {low:+.3f} to {high:+.3f})")
    pc.plot_effect(by_age).savefig("treatment_effect.png")
    print("Saved treatment_effect.png")


if __name__ == "__main__":
    main()
