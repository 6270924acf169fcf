"""A forest follows its own model through PyMC's copies, interventions and freezing."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.model.transform.optimization import freeze_dims_and_data, freeze_model

import pymc_cloglog as pc
from tests.analyst import fit, interpreted, survey

X, Y = survey()
NEW, _ = survey(7, seed=1)
NEAR = np.linspace(0, 1, 30)[:, None]
FAR = 1000 + NEAR  # No cut between the rows of one parts the rows of the other.


def prior_values(model, **options):
    prior = interpreted(pm.sample_prior_predictive, 3, model=model, random_seed=1, **options)
    return pc.predict(prior, "r", model=model).values


def vary_by_row(values):
    return bool(np.all(np.ptp(values, axis=-1) > 0))


def lone_forest(store=True, vector=False):
    with pm.Model() as model:
        pc.LogGammaBART("r", pm.Data("X", NEAR[:, 0] if vector else NEAR), m=10, store=store)
    return model


@pytest.mark.parametrize("store", [True, False], ids=["stored", "unused"])
@pytest.mark.parametrize("vector", [False, True], ids=["matrix", "vector"])
def test_a_copy_has_its_own_rows(store, vector):
    first = lone_forest(store, vector)
    second, expected = first.copy(), prior_values(first)
    pc.set_data(FAR[:20], model=first)
    assert_array_equal(prior_values(second), expected)
    assert vary_by_row(prior_values(first))
    pc.set_data(-FAR[:10], model=second)
    assert vary_by_row(prior_values(second)) and prior_values(second).shape[-1] == 10
    assert_array_equal(first["X"].get_value().ravel(), FAR[:20, 0])


@pytest.mark.slow
def test_an_intervention_on_the_rows_gives_the_cuts():
    model = lone_forest()
    moved = pm.do(model, {"X": FAR})
    assert_allclose(prior_values(moved), prior_values(model))
    assert_allclose(prior_values(moved, var_names=["r_trees"]), prior_values(model))
    assert vary_by_row(pm.draw(moved["r"], 3, random_seed=1))
    assert vary_by_row(fit(3, tune=10, model=moved).posterior["r"].values)


def test_the_log_prior_is_small_and_ignores_new_rows():
    with pm.Model():
        fixed = pc.LogGammaBART("fixed", X, m=10)
        scaled = pc.LogGammaBART("scaled", X, m=50, sigma=pm.HalfNormal("sigma"))
        pc.Ordinal("y", fixed + scaled, observed=Y)
        prior = interpreted(pm.sample_prior_predictive, 60, random_seed=1)
        prior["posterior"] = prior["prior"]
        options = {"extend_inferencedata": False, "progressbar": False}
        before = interpreted(pm.stats.compute_log_prior, prior, **options)
        pc.set_data(NEW)
        assert before.equals(interpreted(pm.stats.compute_log_prior, prior, **options))
    assert not before["fixed_trees"].any()
    # Minus half a chi-square of one degree of freedom, as for a scalar with a normal prior.
    assert -1 < before["scaled_trees"].mean() < -0.2 and before["scaled_trees"].std() < 1.5


@pytest.fixture(scope="module")
def treated_fit():
    with pm.Model(coords={"person": X.index}) as model:
        treated = pm.Data("treated", np.arange(len(X)) % 2.0, dims="person")
        r = pc.LogGammaBART("r", X, m=10, dims="person")
        eta = r + pm.Normal("effect", initval=0.5) * treated
        pc.PiecewiseExponential("t", eta, event=Y > 0, observed=X["age"], dims="person")
    return model, fit(4, model=model)


@pytest.mark.parametrize("freeze", [freeze_dims_and_data, freeze_model])
@pytest.mark.parametrize(
    "data",
    [None, {"treated": np.ones(len(X))}, {"r": NEW, "treated": np.ones(len(NEW))}],
    ids=["own rows", "all treated", "new rows"],
)
def test_a_frozen_model_predicts_like_the_original(treated_fit, freeze, data):
    model, idata = treated_fit
    expected = pc.predict_survival(idata, 50, data, model=model)
    assert pc.predict_survival(idata, 50, data, model=freeze(model)).equals(expected)


def test_frozen_data_cannot_be_set(treated_fit):
    with pytest.raises(ValueError, match="frozen"):
        pc.set_data({"r": NEW}, model=freeze_dims_and_data(treated_fit[0]))


@pytest.mark.slow
def test_a_frozen_survival_model_is_cross_validated_like_the_original():
    with pm.Model() as model:
        pc.PiecewiseExponential("t", pc.LogGammaBART("r", X, m=5), event=Y > 0, observed=X["age"])
    idata, options = fit(3, model=model), {"random_seed": 1, "progressbar": False}
    frozen = interpreted(pc.kfold, idata, 2, model=freeze_dims_and_data(model), **options)
    assert_allclose(frozen.elpd_i, interpreted(pc.kfold, idata, 2, model=model, **options).elpd_i)


@pytest.mark.slow
def test_trees_fixed_by_an_intervention_are_not_read_from_the_trace(ordinal_fit):
    model, idata = ordinal_fit
    idata = idata.isel(chain=[0], draw=[0, 50])
    fixed = {name: idata.posterior[name].values[0, 0] for name in ("r_trees", "y_gamma")}
    found = pc.predict_proba(idata, model=pm.do(model, fixed))
    assert_allclose(found[0, 1], pc.predict_proba(idata, model=model)[0, 0])


def test_a_minibatch_is_refused():
    rows = pm.Minibatch(np.arange(len(X)), batch_size=len(X))
    with pm.Model():
        with pytest.raises(TypeError, match=r"pm\.Minibatch cannot"):
            pc.LogGammaBART("r", pm.Minibatch(NEAR, batch_size=5))
        pm.Poisson("y", pm.math.exp(pc.LogGammaBART("r", X, m=5)[rows]), observed=Y)
        with pytest.raises(TypeError, match=r"pm\.Minibatch cannot"):
            fit()
