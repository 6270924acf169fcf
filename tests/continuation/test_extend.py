"""`extend` continues every chain from its last draw, and keeps the trace whole."""

import logging
import warnings
from functools import partial

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_cloglog as pc
from pymc_cloglog.mixture.location import TwoStarts
from pymc_cloglog.sampling.schedule import Schedule
from tests import saved_traces
from tests.analyst import fit, fixed, interpreted, log_likelihood, predictive
from tests.exactness.monte_carlo import gibbs, mean_and_error, start
from tests.survey_models import NEW, TIME, X, Y, ordinal_model

ROWS = np.random.default_rng(0).random((100, 2))
SIGNAL = np.sin(6 * ROWS[:, 0] * ROWS[:, 1])


def extend(idata, draws, **options):
    defaults = {"cores": 1, "random_seed": 1, "quiet": True}
    return interpreted(pc.extend, idata, draws, **defaults | options)


def assert_starts_with(longer, shorter, group="posterior"):
    old = shorter[group].to_dataset()
    xr.testing.assert_equal(longer[group].to_dataset().isel(draw=slice(old.sizes["draw"])), old)


def reopened(idata, folder):
    idata.to_netcdf(folder / "trace.nc")
    return xr.load_datatree(folder / "trace.nc")


@pytest.fixture(scope="module")
def short():
    model = ordinal_model()
    return model, fit(6, chains=3, model=model, discard_tuned_samples=False)


def stuck_model():
    """With so little noise, a lone tree stays where each chain first puts it.

    A few trees would be enough to fit every row, and the chains would then agree.
    """
    with pm.Model() as model:
        pm.Normal("y", pc.NormalBART("f", ROWS, m=1, sigma=0.5, mu=0.0), 0.003, observed=SIGNAL)
    return model


def test_each_chain_goes_on_from_its_own_last_draw_in_a_file(tmp_path):
    saved = reopened(fit(30, chains=3, model=stuck_model()), tmp_path)
    chosen = saved.sel(chain=[2, 0]).isel(draw=slice(None, None, 4))
    longer = extend(chosen, 3, model=stuck_model(), tune=0)
    assert_starts_with(reopened(longer, tmp_path), chosen)
    f = longer.posterior["f"]
    assert f["chain"].values.tolist() == [2, 0]
    assert f["draw"].values[-5:].tolist() == [24, 28, 29, 30, 31]
    jumps = np.abs(f[:, 8].values - f[:, 7].values).mean(axis=1)
    assert 0 < jumps.max() < np.abs(f[0, 7] - f[1, 7]).mean() / 4


@pytest.mark.parametrize("has_forest", [False, True])
def test_variables_of_nuts_start_where_they_stopped_without_jitter(has_forest):
    with pm.Model(coords={"side": ["b", "a", "c"]}):
        low = pm.HalfNormal("low", 5)
        pm.Uniform("high", low, low + 3)  # Its transform depends on another variable.
        pm.Dirichlet("shares", np.ones(3), dims="side")
        if has_forest:
            pm.Normal("y", pc.NormalBART("f", ROWS, m=2, sigma=0.5), low, observed=SIGNAL)
        nuts = {"max_treedepth": 1}
        idata = fit(3, tune=0, chains=2, nuts=nuts, idata_kwargs={"include_transformed": True})
        longer = extend(idata, 1, nuts=nuts | {"step_scale": 1e-7})
    for name in ["low", "high", "shares", "low_log__"]:
        assert_allclose(longer.posterior[name][:, 3], idata.posterior[name][:, 2], atol=1e-4)
    assert longer.posterior["side"].values.tolist() == ["b", "a", "c"]
    assert longer.sample_stats["diverging"].dtype == bool


def test_the_new_draws_on_the_general_path_have_the_exact_posterior():
    """Trees that never split add up to one normal variable, whose posterior is a sum on a grid."""
    y, grid = np.array([0.5, 2.0, 3.5]), np.linspace(-6, 6, 2001)
    with pm.Model():
        f = pc.NormalBART("f", y, m=2, sigma=fixed(1.0), mu=0.0, alpha=0)
        pm.Gumbel("y", f, 1.0, observed=y)
        step = interpreted(pc.BARTGibbs, sweeps=1)
        assert step.paths == {"f": "general"}
        idata = fit(2, step=step)
        draws = extend(idata, 500, step=step, tune=30).posterior["f"].values[0, 2:, 0]
    density = stats.norm.pdf(grid) * stats.gumbel_r.pdf(y, grid[:, None]).prod(axis=1)
    for power in (1, 2):
        mean, error = mean_and_error(draws**power)
        assert abs(mean - np.average(grid**power, weights=density)) < 4 * error


def test_a_mixture_is_not_started_a_second_time(monkeypatch):
    with pm.Model() as model:
        f = pc.NormalBART("f", X, m=5, sigma=1.0, smooth=True)
        pc.StickBreakingMixture("y", pc.LogGammaBART("r", X, m=5), loc=f, observed=TIME)
    restarts = []
    monkeypatch.setattr(TwoStarts, "_return_to", lambda *_: restarts.append(1))
    step, point = gibbs(model, 1), start(model)
    for _ in ["from unsplit trees", "from grown ones"]:
        step.setup_chain(np.random.default_rng(0), 200, 0)
        for _ in range(55):
            point = step.step(point)[0]
        assert len(restarts) == 1


def test_the_default_tuning_is_enough_to_choose_the_sweeps(short, monkeypatch):
    model, idata = short
    idata = idata.sel(chain=[0]).copy()
    idata.posterior.attrs["tuning_steps"] = 250
    seen, sweeps = [], Schedule.sweeps
    monkeypatch.setattr(Schedule, "sweeps", lambda s, *x: seen.append(s) or min(sweeps(s, *x), 1))
    assert extend(idata, 1, model=model).posterior.sizes["draw"] == 7
    assert seen[-1].needed > 0


def test_the_new_draws_get_no_fewer_sweeps_than_the_old():
    with ordinal_model():
        idata = fit(2, bart_gibbs={"sweeps": 60})
        assert extend(idata, 1).sample_stats["sweeps"].values.tolist() == [[60, 60, 60]]
        own = extend(idata, 1, step=interpreted(pc.BARTGibbs, sweeps=2))
        assert own.sample_stats["sweeps"][0, -1] == 2
        assert fit(2).sample_stats["sweeps"].max() < 60


def test_a_seed_repeats_a_call_but_never_an_earlier_runs_numbers():
    with pm.Model():
        pc.LogGamma("g", 2.0)  # Each draw depends on nothing but the random numbers.
        idata = fit(5, tune=0, random_seed=1)
        once = extend(idata, 5, random_seed=1)
        assert_array_equal(extend(idata, 5, random_seed=1).posterior["g"], once.posterior["g"])
        assert len(np.unique(extend(once, 5, random_seed=1).posterior["g"])) == 15


def test_every_group_grows_or_stays_and_the_argument_is_untouched(short, caplog):
    model, idata = short[0], short[1].copy(deep=True)
    with model:
        idata["log_likelihood"] = log_likelihood(idata)
        idata["log_prior"] = -1 + 0 * idata.posterior.to_dataset()[["y_gamma"]]  # not the model's
        idata["posterior_predictive"] = predictive(idata)["posterior_predictive"]
        idata["prior"] = idata.posterior.isel(chain=[0])
        idata.attrs["note"] = "mine"
        before = idata.copy(deep=True)
        with caplog.at_level(logging.WARNING, "pymc"):
            longer = extend(idata, 4)
        assert_allclose(longer.log_likelihood["y"], log_likelihood(longer)["y"])
    assert set(longer.children) == set(idata.children) and longer.attrs == {"note": "mine"}
    grown = {"posterior", "sample_stats", "log_likelihood"}
    for name in grown:
        assert_starts_with(longer, idata, name)
        assert longer[name]["draw"].values.tolist() == list(range(10))
        assert not any(x.isnull().all(x.dims[2:]).any() for x in longer[name].data_vars.values())
    for name in set(idata.children) - grown:
        xr.testing.assert_identical(longer[name].to_dataset(), idata[name].to_dataset())
    left = [message.split("'")[1] for message in caplog.messages if "earlier draws" in message]
    assert left == ["log_prior", "posterior_predictive"]
    assert longer.sample_stats.attrs["tuning_steps"] == 6
    assert longer.sample_stats.attrs["sampling_time"] > idata.sample_stats.attrs["sampling_time"]
    longer.posterior["r"][:] = longer.prior["r"][:] = 0
    xr.testing.assert_identical(idata, before)


def test_only_the_variables_that_were_stored_are_stored(short):
    model, idata = short
    idata = idata.sel(chain=1).copy()
    idata["posterior"] = idata.posterior.to_dataset().drop_vars("r")
    longer = extend(idata, 2, model=model).posterior
    assert "r" not in longer and longer["y_gamma"].shape == (1, 8, 2)


def test_a_trace_of_the_first_release_goes_on_in_a_larger_table():
    old = xr.load_datatree(saved_traces.FOLDER / "0.1.0/ordinal.nc")
    with pm.Model():
        r = pc.LogGammaBART("r", saved_traces.X, m=6, beta=0.5, max_nodes=2000)
        pc.Ordinal("y", r, levels=["low", "mid", "high"], observed=saved_traces.RATING)
        longer = extend(old, 2)
        assert_allclose(pc.predict(longer, "r"), longer.posterior["r"], atol=1e-5)
    assert_array_equal(longer.posterior["r"][:, :-2], old.posterior["r"])


def test_splits_on_missing_values_give_no_warning_of_overflow():
    x = np.resize([0.0, 1.0, np.nan], 30)
    with pm.Model():
        pc.Binary("y", pc.LogGammaBART("r", x, m=20), observed=np.isnan(x))
        idata = fit(5)
        assert np.sum(idata.posterior["r_trees"].values[0, -1] < -1e308) > 1
        # PyTensor catches the warning if it is raised as an error, so record it.
        with warnings.catch_warnings(record=True, action="always") as given:
            longer = pc.extend(idata, 2, cores=1, quiet=True)
    assert longer.posterior.sizes["draw"] == 7 and not given


def forests_of_release_0_7(**given):
    """Build the model `default_forests`, by default with the prior that its release gave it."""
    old = {"beta": 2.0, "split_prior": 1.0}
    X, score = saved_traces.X, saved_traces.SCORE
    with pm.Model() as model:
        f = pc.NormalBART("f", X, **given.get("f", {"m": 200, "sigma": fixed(2.0), **old}))
        r = pc.LogGammaBART("r", X, **given.get("r", {"m": 100, **old}))
        pm.Normal("y", f, 1.0, observed=score)
        pc.Binary("high", r, observed=score > 4)
    return model


@pytest.fixture(scope="module")
def released():
    return xr.load_datatree(saved_traces.FOLDER / "0.7.0/default_forests.nc")


def test_a_trace_of_the_old_default_prior_goes_on_under_that_prior(released, tmp_path):
    with forests_of_release_0_7():
        longer = reopened(extend(released, 3), tmp_path)
        for name in ("f", "r"):
            tables = longer.posterior[f"{name}_trees"].values[0]
            assert [table[~np.isnan(table)][0] for table in tables] == [1, 1, 3, 3, 3]  # versions
            assert_array_equal(longer.posterior[name][:, :2], released.posterior[name])
            assert_allclose(pc.predict(longer, name), longer.posterior[name], atol=1e-5)
            assert len(np.unique(longer.posterior[name][0, :, 0])) == 5
        assert_allclose(pc.predict(longer, "f", saved_traces.NEW)[:, :2], released["predicted/f"])
        assert np.isfinite(log_likelihood(longer)["y"]).all()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"f": {"sigma": 2.0}}, "m=200, where the model has m=100, and a given sigma"),
        ({"f": {"sigma": 2.0, "m": 200, "beta": 2.0, "split_prior": 1.0}}, "a given sigma"),
        ({"r": {}}, "beta=2"),
        ({"f": {"sigma": fixed(2.0), "m": 200, "beta": 2.0}}, "split_prior=1"),
    ],
    ids=["m", "sigma", "beta", "weights"],
)
def test_it_does_not_go_on_under_a_default_that_has_changed(released, given, message):
    with pytest.raises(ValueError, match=message):
        extend(released, 2, model=forests_of_release_0_7(**given))


def ctrl_c(chain, after):
    """Return a callback that interrupts a chain after so many kept draws."""
    kept = []

    def callback(trace, draw):
        if draw.chain == chain and not draw.tuning:
            kept.append(draw.point["y_gamma"])
            if len(kept) == after:
                raise KeyboardInterrupt

    return callback


def test_ctrl_c_loses_no_draw_and_the_next_call_finishes(short, tmp_path, caplog):
    model, idata = short
    drawn = [[], [], []]

    def watch(trace, draw, interrupt):
        if not draw.tuning:
            drawn[draw.chain].append(draw.point["y_gamma"])
        interrupt(trace, draw)

    with caplog.at_level(logging.WARNING, "pymc"):
        cut = extend(idata, 5, model=model, callback=partial(watch, interrupt=ctrl_c(1, 2)))
    assert "0 of the 5 new draws" in caplog.text
    assert list(map(len, drawn)) == [5, 2, 0]  # PyMC itself would go on to the last chain.
    xr.testing.assert_equal(cut.posterior.to_dataset(), idata.posterior.to_dataset())

    whole = extend(reopened(cut, tmp_path), 5, model=model)
    assert "unfinished" not in whole.children
    assert_starts_with(whole, idata)
    gamma = whole.posterior["y_gamma"]
    assert_array_equal(gamma[0, 6:], drawn[0])
    assert_array_equal(gamma[1, 6:8], drawn[1])
    assert len(np.unique(gamma)) == gamma.size == 3 * 11 * 2
    assert whole.sample_stats["leaves_per_tree"].min(skipna=False) >= 1

    # If the waiting draws are enough, nothing is sampled, and the rest still wait.
    part = extend(cut.sel(chain=[1, 0]), 1, model=model, callback=pytest.fail)
    assert_array_equal(part.posterior["y_gamma"][:, 6], [drawn[1][0], drawn[0][0]])
    assert part["unfinished"]["unfinished_count"].values.tolist() == [1, 4]


def test_ctrl_c_in_tuning_returns_the_old_draws(short):
    def interrupt(trace, draw):
        raise KeyboardInterrupt

    model, idata = short
    xr.testing.assert_equal(extend(idata, 5, model=model, callback=interrupt), idata)


def test_one_warning_judges_the_whole_trace(caplog):
    with stuck_model():
        idata = fit(98, tune=10, chains=2)
        with caplog.at_level(logging.WARNING, "pymc"):
            extend(idata, 2, quiet=False, progressbar=False)  # Two draws alone are never checked.
    (message,) = [text for text in caplog.messages if "effective sample size" not in text]
    assert "has not converged" in message and "pc.extend" in message


def rating(X=X, y=Y, m=10, link="cloglog", name="y", **forest):
    with pm.Model() as model:
        pc.Ordinal(name, pc.LogGammaBART("r", X, m=m, **forest), link=link, observed=y)
    return model


def with_new_rows():
    with rating() as model:
        pc.set_data(NEW)
    return model


def with_another_variable():
    with rating() as model:
        pm.Normal("b")
    return model


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (partial(rating, m=12), "has m=10, where the model has m=12"),
        (partial(rating, sigma=1.0), "a sigma that the forest learns"),
        (partial(rating, max_nodes=10), "impossible under the model's .*max_nodes"),
        (partial(rating, y=Y[::-1]), "other data than the model holds in 'y'"),
        (partial(rating, y=Y + 1), "differ in the levels"),
        (partial(rating, link="logit"), "differ in the link"),
        (partial(rating, name="z"), r"observed \['y'\], but the model \['z'\]"),
        (partial(rating, store=False), "The model has no 'r'"),
        (partial(rating, X.rename(columns={"age": "years"})), "other columns"),
        (with_new_rows, "set the training data again"),
        (with_another_variable, "no draws of 'b'"),
    ],
)
def test_another_model_is_refused_before_sampling(short, build, message):
    with pytest.raises(ValueError, match=message):
        extend(short[1], 2, model=build(), callback=pytest.fail)


def test_groups_in_another_order_are_refused():
    posterior = xr.Dataset({"b": (("chain", "draw", "g"), np.zeros((1, 2, 2)))}, {"g": ["u", "v"]})
    for labels, message in [(["v", "u"], "other labels"), (["u", "v", "w"], "has shape")]:
        with pm.Model(coords={"g": labels}), pytest.raises(ValueError, match=message):
            pm.Normal("b", dims="g")
            extend(xr.DataTree.from_dict({"posterior": posterior}), 2)


def test_a_model_of_pymc_dims_goes_on_in_its_ordinary_spelling():
    nuts = {"max_treedepth": 1}
    with pm.Model(coords={"g": ["u", "v"]}):
        pmd.Normal("b", dims="g")
        idata = fit(2, tune=0, nuts=nuts)
        with pytest.raises(ValueError, match="ordinary distributions"):
            extend(idata, 2)
    with pm.Model(coords={"g": ["u", "v"]}):
        pm.Normal("b", dims="g")
        assert extend(idata, 2, nuts=nuts).posterior["b"].shape == (1, 4, 2)


def test_wrong_arguments_are_refused(short):
    model, idata = short
    with pytest.raises(TypeError, match="needs the model"):
        extend(idata, 2)
    with model:
        with pytest.raises(TypeError, match="is a Fit"):
            extend(pc.Fit(idata), 2)
        with pytest.raises(TypeError, match="whole trace"):
            extend(idata.posterior.to_dataset(), 2)
        with pytest.raises(ValueError, match="no group of posterior draws"):
            extend(idata.isel(draw=slice(0)), 2)
        with pytest.raises(ValueError, match="draws must be a whole number"):
            extend(idata, 0)
        with pytest.raises(ValueError, match="cannot take chains="):
            extend(idata, 2, chains=4)
