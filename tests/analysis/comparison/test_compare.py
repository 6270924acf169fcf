import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_cloglog as pc

N = 120
INTERPRETED = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
rng = np.random.default_rng(0)
X = rng.random((N, 1))
# A bump, which no linear predictor can follow.
TIME = rng.exponential(np.where(abs(X[:, 0] - 0.5) < 0.25, 0.2, 3.0))
LEVEL = np.digitize(TIME, [0.3, 1.2])

FAMILIES = {
    "Ordinal": lambda eta: pc.Ordinal("y", eta, observed=LEVEL),
    "Binary": lambda eta: pc.Binary("y", eta, observed=LEVEL == 0),
    "DiscreteSurvival": lambda eta: pc.DiscreteSurvival(
        "y", eta, event=LEVEL < 2, observed=LEVEL.clip(max=1) + 1
    ),
    "PiecewiseExponential": lambda eta: pc.PiecewiseExponential(
        "y", eta, bins=[0, 1], event=TIME < 4, observed=TIME.clip(max=4)
    ),
    "StickBreakingMixture": lambda eta: pc.StickBreakingMixture(
        "y", eta, components=6, observed=np.log(TIME)
    ),
    "LogGamma": lambda eta: pc.LogGamma(
        "y", 1.0, loc=-eta - pc.LogGamma("level", 1.0), observed=np.log(TIME)
    ),
}

# Short chains leave some Pareto k high, and a mixture of six components crowded.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Estimated shape parameter of Pareto", "ignore:The last component"
)


def fit(**options):
    options = {"draws": 100, "tune": 50, "chains": 1, "random_seed": 1} | options
    idata = pm.sample(quiet=True, compute_convergence_checks=False, **INTERPRETED, **options)
    return pm.compute_log_likelihood(idata, progressbar=False, **INTERPRETED)


def forest():
    return pc.LogGammaBART("r", X, m=10)


@pytest.fixture(scope="module")
def ordinal():
    with pm.Model() as model:
        FAMILIES["Ordinal"](forest())
        return model, fit()


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_loo_prefers_a_forest_to_no_predictor(family):
    fits = {}
    for name, eta in (("none", lambda: np.zeros(N)), ("forest", forest)):
        with pm.Model():
            FAMILIES[family](eta())
            fits[name] = fit()
    table = az.compare(fits)
    assert table.index.tolist() == ["forest", "none"]
    assert abs(table.loc["none", "elpd_diff"]) > 2 * table.loc["none", "dse"]


@pytest.mark.slow
def test_a_forest_is_compared_with_ordered_probit(ordinal):
    options = {"nuts": {"max_treedepth": 2, "early_max_treedepth": 2}}
    with pm.Model():
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", [-0.5, 0.5], transform=ordered)
        pm.OrderedProbit("rating", pm.Normal("b") * X[:, 0], cuts, observed=LEVEL)
        probit = fit(draws=50, **options)
        folds = {"folds": 2, "random_seed": 1, "progressbar": False, **INTERPRETED}
        probit_folds = pc.kfold(probit, draws=20, tune=20, **options, **folds)
    forest_folds = pc.kfold(ordinal[1], model=ordinal[0], **folds)
    np.testing.assert_array_equal(forest_folds.folds, probit_folds.folds)
    for results in ((probit, ordinal[1]), (probit_folds, forest_folds)):
        table = az.compare(dict(zip(("probit", "forest"), results, strict=True)))
        assert table.index.tolist() == ["forest", "probit"]
        assert abs(table.loc["probit", "elpd_diff"]) > 2 * table.loc["probit", "dse"]


@pytest.mark.slow
def test_reloo_refits_the_rows_of_high_pareto_k(ordinal):
    model, idata = ordinal
    loo = az.loo(idata, pointwise=True)
    second, worst = np.argsort(loo.pareto_k.values)[-2:]
    wrapper = pc.sampling_wrapper(idata, model=model, random_seed=1, **INTERPRETED)
    exact = az.reloo(wrapper, loo, k_threshold=loo.pareto_k.values[second], pointwise=True)

    with pm.Model():
        r = pc.LogGammaBART("r", np.delete(X, worst, axis=0), m=10)
        pc.Ordinal("y", r, observed=np.delete(LEVEL, worst))
        likelihood = pc.predict_proba(fit(), X[[worst]]).values[..., 0, LEVEL[worst]]
    expected = loo.elpd_i.values.copy()
    expected[worst] = np.log(likelihood.mean())
    np.testing.assert_allclose(exact.elpd_i, expected)
    assert exact.elpd_i[worst] != loo.elpd_i[worst]
