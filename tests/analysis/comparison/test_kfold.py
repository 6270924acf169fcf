import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_cloglog as pc
from pymc_cloglog.analysis.comparison.refit import assign_folds, list_folds

N = 36
SEED = 3
QUICK = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "random_seed": SEED}
SHORT_NUTS = {"nuts": {"max_treedepth": 2, "early_max_treedepth": 2}}
LABELS = np.arange(N) % 2
HELD = np.flatnonzero(LABELS == 0)


def simulate(seed):
    rng = np.random.default_rng(seed)
    outcomes = {
        "level": rng.integers(0, 3, N),
        "time": rng.exponential(size=N),
        "event": rng.random(N) < 0.8,
        "real": rng.normal(size=N),
    }
    return pd.DataFrame({"a": rng.random(N), "b": rng.random(N), "w": 1 + LABELS, **outcomes})


DATA = simulate(0)


def forest(d, name="r", **options):
    return pc.LogGammaBART(name, d[["a", "b"]], m=4, **options)


def mean_forest(d):
    return pc.NormalBART("f", d[["a", "b"]], m=4, sigma=1.0)


def piecewise(d):
    pc.PiecewiseExponential("y", forest(d, stages=3), event=d.event, observed=d.time)


def normal(d):
    f = mean_forest(d)
    pm.Normal("y", f, tau=pm.Gamma("tau", 2, 2), observed=d.real, shape=f.shape)


def competing(d):
    for name, cause in (("y", d.event), ("z", ~d.event)):
        eta = forest(d, f"r_{name}")
        pc.PiecewiseExponential(name, eta, bins=[0, 0.5], event=cause, observed=d.time)


def own(values):
    """From (chain, draw, row, the same rows' outcomes), each row at its own outcome."""
    return np.diagonal(values.values, axis1=-2, axis2=-1)


def survival_likelihood(fit, d, name="y", event=None):
    times, event = d.time.values, d.event.values if event is None else event
    hazard = own(pc.predict_hazard(fit, times, d, var_name=name))
    return own(pc.predict_survival(fit, times, d, var_name=name)) * hazard**event


def period_likelihood(fit, d):
    before, after = (own(pc.predict_survival(fit, d.level.values + k, d)) for k in (0, 1))
    return np.where(d.event, before - after, after)


def class_likelihood(fit, d, codes):
    return pc.predict_proba(fit, d).values[..., np.arange(len(d)), np.asarray(codes, int)]


def at(fit, name, d):
    return pc.predict(fit, name, d).values


# Each family's model, and the likelihood of new rows by way of the prediction functions.
FAMILIES = {
    "ordinal": (
        lambda d: pc.Ordinal("y", forest(d), weights=d.w, observed=d.level),
        lambda fit, d: class_likelihood(fit, d, d.level) ** d.w.values,
    ),
    "binary": (
        lambda d: pc.Binary("y", forest(d, store=False), link="loglog", observed=d.event),
        lambda fit, d: class_likelihood(fit, d, d.event),
    ),
    "periods": (
        lambda d: pc.DiscreteSurvival("y", forest(d), event=d.event, observed=d.level + 1),
        period_likelihood,
    ),
    "piecewise": (piecewise, survival_likelihood),
    "mixture": (
        lambda d: pc.StickBreakingMixture(
            "y", forest(d), loc=mean_forest(d), components=12, observed=d.real
        ),
        lambda fit, d: own(pc.predict_density(fit, d.real.values, d)),
    ),
    "log-gamma": (
        lambda d: pc.LogGamma("y", 2.5, loc=mean_forest(d), observed=d.real),
        lambda fit, d: stats.loggamma.pdf(d.real.values, 2.5, at(fit, "f", d)),
    ),
    "normal": (
        normal,
        lambda fit, d: stats.norm.pdf(
            d.real.values, at(fit, "f", d), fit.posterior["tau"].values[..., None] ** -0.5
        ),
    ),
    "poisson": (
        lambda d: pm.Poisson("y", d.w.values * pt.exp(forest(d)), observed=d.level),
        lambda fit, d: stats.poisson.pmf(d.level.values, d.w.values * np.exp(at(fit, "r", d))),
    ),
    "competing": (
        competing,
        lambda fit, d: (
            survival_likelihood(fit, d) * survival_likelihood(fit, d, "z", ~d.event.values)
        ),
    ),
}

# So few draws of a mixture can stray into its last component.
pytestmark = pytest.mark.filterwarnings("ignore:The last component")


def fitted(build, data=DATA, coords=None, **options):
    with pm.Model(coords=coords) as model:
        build(data)
        options = {"draws": 6, "tune": 4, "chains": 2, "cores": 1} | QUICK | options
        return model, pm.sample(quiet=True, compute_convergence_checks=False, **options)


def kfold(fit, folds=LABELS, **options):
    options = {"cores": 1, "progressbar": False} | QUICK | options
    return pc.kfold(fit[1], folds, model=fit[0], **options)


def refit(fit, rows, **options):
    wrapper = pc.sampling_wrapper(fit[1], model=fit[0], cores=1, **QUICK, **options)
    return wrapper.sample(wrapper.sel_observations(rows)[0]).posterior.to_dataset()


def log_mean(likelihood):
    return np.log(likelihood.mean(axis=(0, 1)))


@pytest.fixture(scope="module")
def ordinal():
    return fitted(FAMILIES["ordinal"][0])


@pytest.fixture(scope="module")
def serial(ordinal):
    return kfold(ordinal, 2, repeats=2)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_equals_refitting_by_hand(family):
    build, likelihood = FAMILIES[family]
    fit = fitted(build)
    result = kfold(fit)
    for label in (0, 1):
        held = label == LABELS
        model, by_hand = fitted(build, DATA[~held])
        with model:
            expected = log_mean(likelihood(by_hand, DATA[held]))
        np.testing.assert_allclose(result.elpd_i[held], expected, rtol=1e-8)
    with fit[0]:
        within = log_mean(likelihood(fit[1], DATA))
    assert result.p == pytest.approx(within.sum() - result.elpd)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_held_out_outcomes_do_not_reach_the_fit(family):
    build, outcomes = FAMILIES[family][0], ["level", "time", "event", "real"]
    changed = DATA.copy()
    changed.loc[HELD, outcomes] = simulate(1).loc[HELD, outcomes]
    fits = fitted(build), fitted(build, changed)
    assert not fits[0][1].posterior.equals(fits[1][1].posterior)
    xr.testing.assert_equal(refit(fits[0], HELD), refit(fits[1], HELD))


@pytest.mark.slow
def test_a_stock_model_with_data_dims_and_initvals():
    def build(d):
        x, y = pm.Data("x", d.a.values, dims="obs"), pm.Data("level", d.level.values, dims="obs")
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", dims="cut", transform=ordered, initval=[-1.0, 1.0])
        pm.OrderedProbit("y", pm.Normal("b") * x, cuts, compute_p=False, observed=y, dims="obs")

    def fit_to(d):
        coords = {"obs": [f"${i}/" for i in d.index], "cut": ["low", "high"]}
        return fitted(build, d, coords, chains=1, **SHORT_NUTS)

    result = kfold(fit_to(DATA), **SHORT_NUTS)
    draws, held = fit_to(DATA.drop(HELD))[1].posterior, DATA.loc[HELD]
    eta = draws["b"].values[..., None] * held.a.values
    cuts = np.pad(draws["cuts"].values, [(0, 0), (0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    below, above = (special.ndtr(cuts[..., held.level + k] - eta) for k in (0, 1))
    np.testing.assert_allclose(result.elpd_i[HELD], log_mean(above - below), rtol=1e-6)
    assert result.elpd_i["obs"].values.tolist() == [f"${i}/" for i in range(N)]


def test_a_forest_on_groups_keeps_all_its_rows():
    def build(d):
        pc.Ordinal("y", forest(DATA)[d.index.values // 2], observed=d.level)

    by_hand = fitted(build, DATA.drop(HELD))[1].posterior
    draws = refit(fitted(build), HELD)
    xr.testing.assert_allclose(draws, by_hand.to_dataset()[list(draws)])


def test_an_outcome_with_columns_is_held_out_by_row():
    def build(d):
        pm.Poisson("y", pt.exp(forest(d))[:, None], observed=d[["level", "w"]].values)

    fit, (model, by_hand) = fitted(build), fitted(build, DATA.drop(HELD))
    result = kfold(fit)
    assert result.elpd_i.shape == (N,)
    with model:
        mean = np.exp(at(by_hand, "r", DATA.loc[HELD]))[..., None]
    likelihood = stats.poisson.pmf(DATA.loc[HELD, ["level", "w"]].values, mean).prod(axis=-1)
    np.testing.assert_allclose(result.elpd_i[HELD], log_mean(likelihood))
    with pytest.raises(ValueError, match="single cells"):
        pc.sampling_wrapper(fit[1], model=fit[0])


@pytest.mark.slow
def test_var_name_scores_one_likelihood_but_holds_out_of_all():
    result = kfold(fitted(competing), var_name="y")
    model, by_hand = fitted(competing, DATA.drop(HELD))
    with model:
        expected = log_mean(survival_likelihood(by_hand, DATA.loc[HELD]))
    np.testing.assert_allclose(result.elpd_i[HELD], expected)


def test_a_likelihood_of_other_rows_stays_whole():
    def build(d):
        pc.Ordinal("y", forest(d), observed=d.level)
        pc.Binary("other", forest(DATA[:7], "s"), observed=DATA.event[:7])

    fit = fitted(build)
    with pytest.raises(ValueError, match="Choose one with var_name"):
        kfold(fit)
    draws, by_hand = refit(fit, HELD, var_name="y"), fitted(build, DATA.drop(HELD))[1].posterior
    xr.testing.assert_allclose(draws, by_hand.to_dataset()[list(draws)])


def test_the_model_is_left_as_it_was():
    model, idata = fitted(piecewise)
    before = idata.copy(deep=True)
    kfold((model, idata))
    again = pm.sample(6, tune=4, chains=2, cores=1, quiet=True, model=model, **QUICK)
    for group in ("posterior", "constant_data", "observed_data"):
        xr.testing.assert_equal(again[group], before[group])
    xr.testing.assert_identical(idata, before)


@pytest.mark.slow
def test_repeats_average_the_splits(ordinal, serial):
    first, second = (kfold(ordinal, labels) for labels in serial.folds.values)
    assert first.deviance != second.deviance
    np.testing.assert_allclose(serial.elpd_i, (first.elpd_i + second.elpd_i) / 2)
    assert serial.deviance == pytest.approx(-2 * serial.elpd_i.sum())
    assert (serial.n_folds, serial.n_samples, serial.n_data_points) == (2, 12, N)
    assert f"deviance: {serial.deviance:.2f}" in str(serial)


def test_agrees_with_arviz_kfold(ordinal):
    model, idata = ordinal[0], ordinal[1].copy()
    pm.compute_log_likelihood(
        idata, model=model, progressbar=False, compile_kwargs=QUICK["compile_kwargs"]
    )
    wrapper = pc.sampling_wrapper(idata, model=model, cores=1, **QUICK)
    theirs, ours = az.loo_kfold(idata, wrapper, pointwise=True, folds=LABELS + 1), kfold(ordinal)
    xr.testing.assert_allclose(ours.elpd_i, theirs.elpd_i)
    assert (ours.elpd, ours.se, ours.p) == pytest.approx((theirs.elpd, theirs.se, theirs.p))


def test_sample_options_and_progress(ordinal, capsys):
    result = kfold(ordinal, draws=3, progressbar=True)
    assert result.n_samples == 6
    assert "2/2" in capsys.readouterr().out
    assert kfold(ordinal, draws=3, bart_gibbs={"sweeps": 1}).elpd != result.elpd
    assert not capsys.readouterr().out


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(2, 9), st.integers(1, 3), st.integers(9, 50), st.integers(0, 99))
def test_random_folds_partition_the_rows_evenly(count, repeats, n_rows, seed):
    folds = list_folds(assign_folds(count, repeats, np.arange(n_rows), seed))
    for repeat in range(repeats):
        rows = [fold.rows for fold in folds if fold.repeat == repeat]
        assert len(rows) == count
        assert sorted(np.concatenate(rows)) == list(range(n_rows))
        assert np.ptp([len(held) for held in rows]) <= 1


def test_threads_give_the_serial_result(ordinal, serial):
    with ThreadPoolExecutor(3) as pool:
        xr.testing.assert_equal(kfold(ordinal, 2, repeats=2, executor=pool).elpd_i, serial.elpd_i)


@pytest.mark.slow
def test_processes_give_the_serial_result(ordinal, serial):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        xr.testing.assert_equal(kfold(ordinal, 2, repeats=2, executor=pool).elpd_i, serial.elpd_i)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_result(ordinal, serial):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    # On a busy machine the scheduler would drop the silent worker, and wait for ever for another.
    patient = {"dashboard": False, "worker_ttl": "1 hour"}
    cluster = distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, scheduler_kwargs=patient, **loopback
    )
    with cluster, distributed.Client(cluster) as client:
        options = {"executor": client.get_executor(), "progressbar": False, **QUICK}
        result = pc.kfold(ordinal[1], 2, repeats=2, model=ordinal[0], **options)
    xr.testing.assert_equal(result.elpd_i, serial.elpd_i)


@pytest.mark.slow
@pytest.mark.parametrize("threads", [False, True])
def test_a_failed_fold_is_reported_by_number(threads):
    # Without the second fold, nothing is left but zeros.
    fit = fitted(FAMILIES["mixture"][0], DATA.assign(real=DATA.real * LABELS))
    message = r"Fold 2 of 2 \(label 'odd'\) failed.*constant"
    with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError, match=message) as caught:
        kfold(fit, np.array(["even", "odd"])[LABELS], executor=pool if threads else None)
    assert isinstance(caught.value.__cause__, ValueError)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "from 2 to the 36 rows"),
        ({"folds": N + 1}, "from 2 to the 36 rows"),
        ({"folds": 2.5}, "whole number"),
        ({"folds": LABELS[1:]}, "each of the 36 rows"),
        ({"folds": ["a"] * N}, "only one label"),
        ({"folds": [np.nan, *"ab" * 17, "a"]}, "folds is missing"),
        ({"repeats": 2}, "Give folds as a count"),
        ({"folds": 2, "repeats": 0}, "repeats must be"),
        ({"var_name": "r"}, r"one of \['y'\]"),
        ({"step": object()}, "bound to all the rows"),
    ],
)
def test_bad_arguments_are_refused(ordinal, options, message):
    with pytest.raises(ValueError, match=message):
        kfold(ordinal, **options)


def test_what_is_no_executor_is_refused(ordinal):
    with pytest.raises(TypeError, match="get_executor"):
        kfold(ordinal, executor=4)


@pytest.mark.parametrize("place", ["prior", "potential", "predictor"])
def test_a_model_computed_from_its_outcomes_is_refused(ordinal, place):
    with pm.Model() as model:
        y = pm.Data("outcome", DATA.real.values)
        mu = pm.Normal("mu", y.mean() if place == "prior" else 0.0)
        pm.Potential("extra", -((mu - y) ** 2).sum() if place == "potential" else -(mu**2))
        pm.Normal("z", mu + y.mean() if place == "predictor" else mu, observed=y)
    with pytest.raises(ValueError, match="all the rows of the outcome 'outcome'"):
        kfold((model, ordinal[1]))


def test_the_shape_of_the_outcome_may_size_a_prior():
    def build(d):
        y = pm.Data("outcome", d.level.values)
        frailty = pc.LogGamma("frailty", 5.0 * pt.ones_like(y), 5.0)
        pc.Ordinal("y", frailty, observed=y)

    assert np.isfinite(kfold(fitted(build, chains=1)).elpd)


def test_a_model_left_on_new_rows_is_noticed():
    fit = fitted(FAMILIES["binary"][0])
    pc.set_data(pd.concat([DATA, DATA]), model=fit[0])
    with pytest.raises(ValueError, match="36 outcomes, but 72 rows"):
        kfold(fit)
    pc.set_data(DATA[::-1], model=fit[0])
    with pytest.warns(UserWarning, match=r"\['r_X'\] differ from the trace's"):
        kfold(fit)


@pytest.mark.slow
def test_a_censored_likelihood_with_its_own_limits_is_scored():
    def build(d):
        latent = pm.Normal.dist(pm.Normal("b") * d.a.values)
        y, upper = d.real.values.clip(max=d.b.values), d.b.values
        pm.Censored("y", latent, lower=None, upper=upper, observed=y)

    result = kfold(fitted(build, chains=1, **SHORT_NUTS), **SHORT_NUTS)
    draws, d = fitted(build, DATA.drop(HELD), chains=1, **SHORT_NUTS)[1].posterior, DATA.loc[HELD]
    latent = stats.norm(draws["b"].values[..., None] * d.a.values)
    likelihood = np.where(d.real < d.b, latent.pdf(d.real), latent.sf(d.b))
    np.testing.assert_allclose(result.elpd_i[HELD], log_mean(likelihood), rtol=1e-6)


@pytest.mark.slow
def test_a_variable_sized_by_a_forest_leaves_the_forest_whole():
    def build(d, sized):
        r = forest(d)
        frailty = pc.LogGamma("frailty", 5.0, 5.0, shape=r.shape if sized else N)
        pc.Ordinal("y", (r if sized else r[np.arange(N)]) + frailty, observed=d.level)

    first, second = (kfold(fitted(partial(build, sized=sized))) for sized in (True, False))
    xr.testing.assert_allclose(first.elpd_i, second.elpd_i)
