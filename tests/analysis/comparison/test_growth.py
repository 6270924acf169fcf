"""`grow_forest`: the model that it makes, and when it chooses it."""

import logging

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_array_equal

import pymc_cloglog as pc
from pymc_cloglog.analysis.comparison import growth
from pymc_cloglog.forests.handle import forest_handles
from tests.analyst import fit, interpreted, survey

X, RATING = survey()
AGES = X[["age"]].to_numpy()


def staged(**size):
    size = size | {"stage_weight": 0.3 * size.get("split_prior", 1)}
    pc.Ordinal("y", pc.LogGammaBART("r", X, stages=2, **size), observed=RATING)


def softmax(**size):
    f = pc.NormalBART("r", X, sigma=[1, 2, 3], mu=[0, 1, 0], outputs=3, store=False, **size)
    pm.Categorical("y", logit_p=f, observed=RATING)


def smooth(**size):
    pm.Normal("y", pc.NormalBART("r", X, sigma=1, smooth=True, **size), observed=RATING)


def beside_another(**size):
    sigma = pm.HalfNormal("sigma", initval=0.5)
    r = pc.NormalBART("r", pm.Data("X", AGES), sigma=sigma, **size)
    other = pc.NormalBART("other", X, sigma=1, m=2, monotone={"age": "increasing"})
    pm.StudentT("y", 4, mu=r + other, observed=RATING)


def built(kind, **size):
    with pm.Model() as model:
        kind(**size)
    return model


@pytest.fixture
def trials(monkeypatch):
    """Append each trial's R-hat and score."""
    results = []
    monkeypatch.setattr(growth, "_try", lambda *_: growth._Trial(*results.pop(0)))
    return results


@pytest.mark.parametrize("kind", [staged, softmax, smooth, beside_another])
def test_a_grown_model_is_the_one_written_out_and_the_first_stays(kind, trials):
    model = built(kind, m=3, max_nodes=100)
    before = fit(3, model=model).posterior
    trials += [(1.5, 0.0), (1.1, 0.0)]
    grown = pc.grow_forest("r", model=model)
    by_hand = built(kind, m=12, beta=1, split_prior=8, max_nodes=175)
    for one, other in [(grown, fit(3, model=by_hand).posterior), (model, before)]:
        assert fit(3, model=one).posterior.equals(other)


def test_the_first_model_and_a_file_predict_from_the_larger_trees(trials, tmp_path):
    model = built(staged, m=3)
    trials += [(1.5, 0.0), (1.1, 0.0)]
    with pc.grow_forest(model=model):
        trace, new = fit(3), survey(5, seed=1)[0]
        expected = pc.predict_proba(trace, new)
        pc.Fit(trace).save(tmp_path / "grown.fit")
    assert_array_equal(pc.predict_proba(trace, new, model=model), expected)
    assert_array_equal(pc.predict_proba(pc.load(tmp_path / "grown.fit"), new), expected)


@pytest.mark.parametrize(
    ("found", "grows"),
    [
        ([(1.04, -1.0)], False),
        ([(1.1, -1.0), (1.05, -1.005)], True),
        ([(1.1, -1.0), (1.05, -1.02)], False),
        ([(1.1, -1.0), (1.15, -0.9)], False),
        ([(1.6, -1.0), (1.3, -0.9)], False),
        ([(1.1, -np.inf), (1.05, -np.inf)], False),
    ],
)
def test_the_choice_is_logged(found, grows, trials, caplog):
    trials += found
    with built(staged, m=3) as model, caplog.at_level(logging.INFO, "pymc"):
        assert (pc.grow_forest() is not model) == grows
    assert ("'r' grows" if grows else "'r' keeps its size") in caplog.text
    assert not trials


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "trees"), [(0.05, 80), (5.0, 20)])
def test_only_a_strong_signal_gets_more_trees(noise, trees):
    rng = np.random.default_rng(0)
    x = rng.random((150, 2))
    y = np.sin(6 * x[:, 0]) * x[:, 1] + rng.normal(0, noise, len(x))
    with pm.Model():
        pm.Normal("y", pc.NormalBART("r", x, sigma=0.5, m=20), noise, observed=y)
        chosen = interpreted(pc.grow_forest, random_seed=1, cores=1)
    assert forest_handles(chosen)["r"].prior.header.m == trees


def test_a_trial_never_sees_the_rows_that_score_it():
    """The outcome is noise that the trees can learn by heart, so only a leak could predict it."""
    y = np.random.default_rng(0).normal(size=30)
    with pm.Model() as model:
        r = pc.NormalBART("r", np.eye(30), sigma=1.0, m=30)
        pm.Normal("y", r, 0.3, observed=y)
    names, rows = growth._held_out(model, forest_handles(model)["r"], 1)
    settings = {"chains": 2, "tune": 50, "draws": 50, "cores": 1, "random_seed": 1}
    assert len(rows) == 10
    # With a leak, the score would be near that of the noise alone, which is -0.2.
    assert interpreted(growth._try, model, names, rows, settings).score < -1


def test_bad_requests():
    model = built(beside_another, m=3)
    for name in (None, "y", model["r"]):
        with pytest.raises(ValueError, match=r"one of the forests \['r', 'other'\]"):
            pc.grow_forest(name, model=model)
    with pytest.raises(TypeError, match="model=model"):
        pc.grow_forest(model)
    with pytest.raises(ValueError, match=r"Give draws= to pm\.sample"):
        pc.grow_forest("r", model=model, draws=50)
    with pm.Model():
        pm.Normal("y", observed=RATING)
        with pytest.raises(ValueError, match="no forest"):
            pc.grow_forest()
        pm.Potential("fit", -(pc.LogGammaBART("r", X) ** 2).sum())
        with pytest.raises(ValueError, match="'r' must enter an observed variable"):
            pc.grow_forest()
