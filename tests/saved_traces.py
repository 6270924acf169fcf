"""The models behind the traces and fits in ``tests/saved``, and the script that wrote them.

For a release, ``python -m tests.saved_traces`` adds the folder that ``RELEASES`` lists.
Each trace holds, in the group ``predicted``, what its release predicted from it, and each fit has
that in a file beside it. Never rewrite a folder, nor change a model here: they stand for the files
and the code that users keep.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_cloglog as pc
from tests.analyst import fit, log_likelihood

FOLDER = Path(__file__).parent / "saved"

# Arithmetic stands in for random numbers, whose streams NumPy may change.
ROW = np.arange(24)
X = pd.DataFrame(
    {
        "dose": ROW * 7 % 24 / 4,
        "income": np.where(ROW % 5 == 0, np.nan, ROW * 11 % 13 - 6.0),
        "region": np.resize(np.array(["north", "east", "süd", "west", None, "east", "süd"]), 24),
        "size": pd.Categorical.from_codes(ROW // 2 % 3, ["S", "M", "L"], ordered=True),
        "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(ROW * 5 % 24 * 30, "D"),
    }
)
NEW = X.iloc[[0, 4, 9, 14, 23]].assign(dose=[-1.0, 2.6, np.nan, 4.1, 9.0])
SCORE = X["dose"].to_numpy() + ROW % 3 + 2 * (X["region"] == "east").to_numpy()
TIME, EVENT = (1 + SCORE) / 2, ROW % 4 > 0
# Early events, and then a long plateau.
DIED = ROW % 6 > 0
FOLLOWED = np.where(DIED, TIME, 60.0 + ROW)
RATING = np.array(["low", "mid", "high"])[np.digitize(SCORE, [3, 6])]
# Deep trees, so that a few draws hold every kind of split.
TREES = {"m": 6, "beta": 0.5, "max_nodes": 200}


def ordinal():
    r = pc.LogGammaBART("r", X, m=6, beta=0.5)
    pc.Ordinal("y", r, levels=["low", "mid", "high"], observed=RATING)
    return lambda idata: [pc.predict(idata, "r", NEW), pc.predict_proba(idata, NEW)]


def survival():
    r = pc.LogGammaBART("r", X, stages=3, stage_weight=3, store=False, **TREES)
    pc.PiecewiseExponential("y", r, event=EVENT, observed=TIME)
    curves = pc.predict_survival, pc.predict_hazard, pc.predict_rmst
    return lambda idata: [
        pc.predict(idata, "r", NEW),
        *(f(idata, [1, 2.5, 6], NEW) for f in curves),
    ]


def staged_mixture():
    r = pc.LogGammaBART("r", X, stages=5, stage_weight=3, stage_split="geometric", **TREES)
    f = pc.NormalBART("f", X, sigma=2.0, mu=4.0, store=False, **TREES)
    pc.StickBreakingMixture("y", r, loc=f, observed=SCORE)
    return lambda idata: [pc.predict(idata, "f", NEW), *_distribution(idata)]


def proportional_mixture():
    pc.StickBreakingMixture("y", pc.LogGammaBART("r", X, sigma=1.0, **TREES), observed=SCORE)
    return _distribution


def staged_ordinal():
    r = pc.LogGammaBART("r", X, stages=2, stage_weight=3, **TREES)
    pc.Ordinal("y", r, levels=["low", "mid", "high"], link="loglog", observed=RATING)
    return lambda idata: [pc.predict(idata, "r", NEW), pc.predict_proba(idata, NEW)]


def binary():
    pc.Binary("y", pc.LogGammaBART("r", X, **TREES), observed=SCORE > 4)
    return lambda idata: [pc.predict_proba(idata, NEW), pc.predict_mean(idata, NEW)]


def default_bins():
    pc.PiecewiseExponential("y", pc.LogGammaBART("r", X, **TREES), event=DIED, observed=FOLLOWED)
    return _curves


def chosen_bins():
    bins = pc.time_bins(FOLLOWED, DIED)
    r = pc.LogGammaBART("r", X, stages=len(bins), stage_weight=3, **TREES)
    pc.PiecewiseExponential("y", r, bins=bins, event=DIED, observed=FOLLOWED)
    return _curves


def discrete_survival():
    r = pc.LogGammaBART("r", X, **TREES)
    pc.DiscreteSurvival("y", r, event=EVENT, observed=np.ceil(2 * TIME))
    return _curves


def poisson():
    r = pc.LogGammaBART("r", X, **TREES)
    pm.Poisson("y", pm.math.exp(r), observed=np.floor(SCORE))
    return lambda idata: [pc.predict(idata, "r", NEW)]


def logit_ordinal():
    r = pc.LogGammaBART("r", X, monotone={"dose": "decreasing"}, **TREES)
    pc.Ordinal("y", r, levels=["low", "mid", "high"], link="logit", observed=RATING)
    return lambda idata: [pc.predict_proba(idata, NEW)]


def many_levels():
    r = pc.LogGammaBART("r", X, **TREES)
    pc.Ordinal("y", r, levels=range(12), weights=0.5 + ROW % 3, observed=np.floor(SCORE))
    return lambda idata: [pc.predict_proba(idata, NEW)]


def mean_and_scale():
    f = pc.NormalBART("f", X, mu=[4, 0], sigma=[2, 0.5], outputs=2, **TREES)
    pm.Normal("y", f[:, 0], pm.math.exp(f[:, 1]), observed=SCORE)
    return lambda idata: [pc.predict(idata, "f", NEW), *_distribution(idata)]


def bounded_mixture():
    r = pc.LogGammaBART("r", X, **TREES)
    pc.StickBreakingMixture("y", r, bounds=(0, None), observed=1 + SCORE)
    return _distribution


def density_regression():
    pc.DensityRegression("y", X, bounds=(0, None), observed=1 + SCORE)
    return _distribution


def grouped_counts():
    clinic, years = pm.Data("clinic_index", ROW % 4), pm.Data("years", 1 + ROW % 3 / 2)
    effect = pm.HalfNormal("spread") * pm.Normal("z", shape=4)
    f = pc.NormalBART("f", X, mu=1.0, sigma=1.0, **TREES)
    rate = years * pm.math.exp(f + effect[clinic])
    pm.NegativeBinomial("y", mu=rate, alpha=pm.Exponential("alpha"), observed=np.floor(SCORE))
    new = {"f": NEW, "years": [1.0, 2.0, 0.5, 1.0, 3.0], "clinic_index": [0, 3, 4, 9, 4]}
    return lambda idata: [
        pc.predict_mean(idata, new, new_groups="draw"),
        pc.predict_cdf(idata, [1, 4, 7], new, new_groups="draw"),
        pc.predict_density(idata, [1, 4], new | {"clinic_index": [0, 1, 2, 3, 0]}),
    ]


def linear_terms():
    Z = np.column_stack([ROW % 2, ROW % 5 / 4])
    linear = pm.Data("Z", Z) @ pm.Normal("b", shape=2) + pm.Data("shift", 0.5)
    pc.Binary("y", pc.LogGammaBART("r", X, **TREES) + linear, link="probit", observed=SCORE > 4)
    return lambda idata: [pc.predict_proba(idata, {"r": NEW, "Z": Z[3:8]})]


def causal_forest():
    base = pc.NormalBART("base", X, mu=4.0, sigma=2.0, **TREES)
    gain = pc.NormalBART("gain", X[["dose", "size"]], sigma=1.0, **TREES)
    mean = base + gain * pm.Data("treated", ROW % 2)
    pm.StudentT("y", 4, mu=mean, sigma=pm.HalfNormal("noise"), observed=SCORE)
    return lambda idata: [
        pc.effect(idata, {"treated": 1}, {"treated": 0}),
        pc.predict_quantiles(idata, 0.8, {"base": NEW, "gain": NEW, "treated": [0, 1, 1, 0, 1]}),
    ]


def competing_risks():
    for name, event in (("y", EVENT & DIED), ("other", ~EVENT & DIED)):
        r = pc.LogGammaBART(f"r_{name}", X, **TREES)
        pc.PiecewiseExponential(name, r, event=event, observed=FOLLOWED)
    return lambda idata: [pc.predict_cumulative_incidence(idata, [1, 3, 9], NEW, given=0.5)]


def failure_time():
    scale = pm.math.exp(pc.NormalBART("f", X, mu=1.0, sigma=0.5, **TREES))
    time = pm.Weibull.dist(pm.LogNormal("shape"), scale)
    pm.Censored("y", time, None, np.where(EVENT, np.inf, TIME), observed=TIME)
    return _curves


def softmax():
    f = pc.NormalBART("f", X, sigma=1.5, outputs=3, **TREES)
    pm.Categorical("y", logit_p=f, observed=np.digitize(SCORE, [3, 6]))
    return lambda idata: [pc.predict_proba(idata, NEW)]


def extra_zeros():
    rate = pm.math.exp(pc.NormalBART("f", X, mu=1.0, sigma=1.0, **TREES))
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), rate, observed=np.floor(SCORE) * EVENT)
    return _distribution


def gumbel():
    pc.LogGamma("y", 1.0, loc=-pc.LogGammaBART("r", X, **TREES), observed=np.log(TIME))
    return _distribution


def smooth_mean():
    f = pc.NormalBART("f", X, mu=4.0, sigma=2.0, smooth=True, **TREES)
    pm.Normal("y", f, 0.5, observed=SCORE)
    unseen = NEW.assign(region="moon")
    return lambda idata: [
        pc.predict(idata, "f", NEW),
        pc.predict_mean(idata, unseen, new_groups="draw"),
        pc.predict_cdf(idata, [3, 5], unseen, new_groups="average"),
    ]


def typed_labels():
    """Levels and groups whose labels are not text."""
    table = pd.DataFrame(
        {
            "flag": pd.Categorical(ROW % 3 == 0),
            "band": pd.cut(X["dose"], [-1, 2, 4, 6]),
            "month": pd.Categorical(pd.period_range("2020-01", periods=3, freq="M")[ROW % 3]),
            "day": pd.Categorical(pd.date_range("2020-01-01", periods=2, tz="CET")[ROW // 12]),
        }
    )
    pm.modelcontext(None).add_coord("clinic", [30, 10, 20, 40])
    effect = pm.Normal("effect", dims="clinic")[pm.Data("clinic_index", ROW % 4)]
    f = pc.NormalBART("f", table, mu=4.0, sigma=2.0, **TREES)
    pm.Normal("y", f + effect, 0.5, observed=SCORE)
    new = table.iloc[[0, 4, 9, 14, 23]].assign(clinic=[10, 20, 30, 40, 50])
    return lambda idata: [pc.predict_mean(idata, new, new_groups="draw")]


def derived_terms():
    """Deterministics with rows and without, and a term that is centred in the graph."""
    dose, b = pm.Data("x", ROW % 5 / 4), pm.Normal("b", shape=2)
    pm.Deterministic("contrast", b @ np.array([1.0, -1.0]))
    rate = pm.Deterministic("rate", pm.math.exp(pc.NormalBART("f", X, mu=1.0, sigma=1.0, **TREES)))
    pm.Deterministic("residual", SCORE - rate)
    pm.Normal("y", rate + b[0] * (dose - dose.mean()), 1.0, observed=SCORE)
    return lambda idata: [pc.predict(idata, "rate", NEW), pc.predict(idata, "contrast")]


def late_entry():
    r = pc.LogGammaBART("r", X, **TREES)
    pc.PiecewiseExponential("y", r, event=EVENT, entry=TIME * (ROW % 2) / 2, observed=TIME)
    return _curves


def own_groups():
    """One group for each row."""
    pm.modelcontext(None).add_coord("person", [f"person-{k}" for k in ROW])
    effect = pm.Normal("effect", dims="person")[pm.Data("person_index", ROW[::-1])]
    f = pc.NormalBART("f", X, mu=1.0, sigma=1.0, **TREES)
    pm.Poisson("y", pm.math.exp(f + effect), observed=np.floor(SCORE))
    new = NEW.assign(person=["person-3", "person-23", "stranger", "person-0", "person-3"])
    return lambda idata: [pc.predict_mean(idata, new, new_groups="draw")]


def default_forests():
    """Forests that leave every setting that they can to its default."""
    f, r = pc.NormalBART("f", X, sigma=2.0), pc.LogGammaBART("r", X)
    pm.Normal("y", f, 1.0, observed=SCORE)
    pc.Binary("high", r, observed=SCORE > 4)
    return lambda idata: [pc.predict(idata, "f", NEW), pc.predict_proba(idata, NEW)]


def any_number():
    pc.NumericRegression("y", X, observed=np.where(ROW % 3 == 0, 0, SCORE + ROW / 70), m=6)
    return _distribution


def trend():
    r = pc.LogGammaBART("r", X, linear=["income", "day"], interaction_constraints="pairs", **TREES)
    pc.Binary("y", r, observed=SCORE > 4)
    return lambda idata: [pc.predict(idata, "r", NEW), pc.predict_proba(idata, NEW)]


def tied_times():
    r = pc.LogGammaBART("r", X, **TREES)
    pc.PiecewiseExponential("y", r, event=DIED, observed=np.ceil(TIME / 2))
    return _curves


def _curves(idata):
    curves = pc.predict_survival, pc.predict_hazard, pc.predict_rmst
    return [*(f(idata, [1, 3, 9], NEW) for f in curves), pc.predict_quantiles(idata, 0.3, NEW)]


def _distribution(idata):
    return [
        pc.predict_density(idata, [1, 4, 7], NEW),
        pc.predict_cdf(idata, [1, 4, 7], NEW),
        pc.predict_quantiles(idata, [0.1, 0.5], NEW),
        pc.predict_mean(idata, NEW),
    ]


# Each adds its variables to the model on the context stack, and returns how to predict from it.
MODELS = {
    f.__name__: f
    for f in (
        *(ordinal, staged_ordinal, binary, poisson),
        *(survival, default_bins, chosen_bins, discrete_survival),
        *(staged_mixture, proportional_mixture),
        *(logit_ordinal, many_levels, mean_and_scale, bounded_mixture, density_regression),
        *(grouped_counts, linear_terms, causal_forest, competing_risks),
        *(failure_time, softmax, extra_zeros, gumbel, smooth_mean),
        *(typed_labels, derived_terms, late_entry, own_groups, default_forests),
        *(any_number, trend, tied_times),
    )
}
# Each release saved the models that there were at the time.
_SAVED = {"0.1.0": 10, "0.2.0": 14, "0.3.0": 23, "0.4.0": 24}
RELEASES = {release: list(MODELS)[:n] for release, n in _SAVED.items()}
RELEASES["0.5.0"] = ["density_regression"]  # No other model and no format changed.
RELEASES["0.6.0"] = [
    *("ordinal", "default_bins", "density_regression", "grouped_counts", "causal_forest"),
    *("failure_time", "softmax", "smooth_mean", "typed_labels", "derived_terms", "late_entry"),
]
RELEASES["0.7.0"] = [
    *("default_bins", "chosen_bins", "derived_terms", "own_groups", "default_forests"),
]
RELEASES["0.8.0"] = ["default_bins", "own_groups", "default_forests", "smooth_mean"]
RELEASES["0.9.0"] = ["any_number", "trend", "tied_times"]
# The same for the files of fits.
FITS = {release: names for release, names in RELEASES.items() if release >= "0.4.0"}


def for_a_file(name):
    """Build the model, and return how to predict without its training rows."""
    predict = MODELS[name]()
    if name == "causal_forest":
        return lambda fit: [pc.effect(fit, {"treated": 1}, {"treated": 0}, data=NEW)]
    return predict


def named(arrays):
    return xr.Dataset({array.name: array for array in arrays})


def predictions(idata, predict):
    return named([*predict(idata), log_likelihood(idata)["y"].rename("log_likelihood")])


def write(folder, names):
    """Add the traces and the fits that the folder lacks."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        if not (folder / f"{name}.nc").exists():
            with pm.Model():
                predict = MODELS[name]()
                idata = fit(2, tune=20)
                idata["predicted"] = predictions(idata, predict)
            for draws in idata["posterior"].data_vars.values():
                draws.encoding["zlib"] = draws.size > 5000  # A large table is mostly padding.
            idata.to_netcdf(folder / f"{name}.nc")
        if not (folder / f"{name}.fit").exists():
            with pm.Model():
                predict, fitted = for_a_file(name), pc.Fit(xr.load_datatree(folder / f"{name}.nc"))
            fitted.save(folder / f"{name}.fit")
            named(predict(fitted)).to_netcdf(folder / f"{name}.predicted.nc")


if __name__ == "__main__":
    write(FOLDER / pc.__version__, RELEASES[pc.__version__])
