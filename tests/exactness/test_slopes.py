"""The slopes of ``linear=`` keep the joint distribution, alone and among the other moves."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_cloglog as pc
from pymc_cloglog.sampling.chain import Chain
from pymc_cloglog.sampling.moves import slopes, stretch
from tests.analyst import fixed
from tests.exactness.joint import assert_joint_is_kept
from tests.exactness.monte_carlo import Biased, assert_means, gibbs, run_chain
from tests.exactness.oracle import decode
from tests.exactness.test_joint import N, simulate_mixture, stopping, table, tabulated
from tests.exactness.test_joint import X as FEW

X = FEW.assign(t=[2001.0, 2002, 2004, 2003, 2007, 2008])
# Most roots split on a column with a slope, so that they can stand in for much of its line.
BOTH = {"linear": ["t", "a"], "m": 10, "beta": 3.0, "split_prior": [3.0, 0.5, 9.0]}


def leaves_of(model):
    def summarise(point):
        _, forest = decode(model, point["r_trees"])
        tops = forest.nodes[:-1, 1:4]
        is_leaf = tops["kind"] == 0
        is_leaf[:, 1:] &= ~is_leaf[:, :1]
        return {"size of high leaves": np.log(np.sum(tops["value"][is_leaf] ** 2))}

    return summarise


def check(model, simulate, watched, n=200, sweeps=1, **options):
    # The slopes have heavy tails, so a bounded function of them gives the sharper test.
    watched |= {"slopes": pt.arctan(3 * model["r_slope"])}
    assert_joint_is_kept(model, watched, simulate, leaves_of(model), n, sweeps, **options)


def check_law(forest, likelihood, law, **options):
    with pm.Model() as model:
        r = forest()
        likelihood(r, pm.Data("outcome", np.ones(N, law(0.0).rvs(size=1).dtype)))

    def simulate(rng, values):
        y = law(values["r"]).rvs(random_state=rng)
        density = "logpdf" if y.dtype.kind == "f" else "logpmf"
        return {"outcome": y}, lambda v: getattr(law(v["r"]), density)(y).sum().clip(-30)

    check(model, simulate, {"r": r}, **options)
    return model


def check_normal(n=200, **options):
    check_law(
        lambda: pc.NormalBART("r", X, sigma=1.0, **BOTH, **options),
        lambda r, y: pm.Normal("y", 1 - r, 0.1, observed=y),
        lambda r: stats.norm(1 - r, 0.1),
        n=n,
    )


def check_ordinal(stages, **options):
    with pm.Model() as model:
        r = pc.LogGammaBART("r", X, stages=stages, stage_weight=2.0, **BOTH)
        subject, y, weights = table(3)
        pc.Ordinal("y", r[subject], weights=weights, observed=y)
    check(model, tabulated(stopping), {"eta": r, "gamma": model["y_gamma"]}, **options)


@pytest.fixture
def slopes_alone(monkeypatch):
    def moves(chain):
        return 3 * [slopes.SlopeUpdate(forest) for forest in chain.forests]

    monkeypatch.setattr(Chain, "_moves", moves)


@pytest.mark.parametrize("options", [{"smooth": True}, {"monotone": {"t": "decreasing"}}])
def test_normal_leaves(slopes_alone, options):
    check_normal(**options)


def test_log_gamma_leaves(slopes_alone):
    check_law(
        lambda: pc.LogGammaBART("r", X, sigma=0.5, **BOTH),
        lambda r, y: pm.Poisson("y", 30 * pt.exp(r), observed=y),
        lambda r: stats.poisson(30 * np.exp(r)),
    )


def test_a_staircase_that_ignores_the_leaves_prior_is_noticed(slopes_alone, monkeypatch):
    gain_along = slopes._gain_along

    def without_leaves(kind, cells, risen, change):
        return gain_along(kind, cells, risen, change) if np.ndim(risen) else lambda _: 0.0

    monkeypatch.setattr(slopes, "_gain_along", without_leaves)
    with pytest.raises(Biased):
        check_normal()


def test_stages_beside_a_baseline():
    check_ordinal(2)


def test_the_stretch_multiplies_the_slopes(monkeypatch):
    def moves(chain):
        return 3 * list(stretch.find_stretches([*chain.blocks.values()]))

    monkeypatch.setattr(Chain, "_moves", moves)
    monkeypatch.setattr(stretch, "_FIRST_STEP", 0.3)
    check_ordinal(None)


def test_a_mirrored_forest():
    model = check_law(
        lambda: pc.LogGammaBART("r", X, sigma=0.8, **BOTH),
        lambda r, y: pm.Binomial("y", 1, logit_p=r + 1.5, observed=y),
        lambda r: stats.binom(1, special.expit(r + 1.5)),
    )
    assert gibbs_kind(model) == "mirrored"


def gibbs_kind(model):
    model["outcome"].set_value(np.ones(N, model["outcome"].dtype))
    return gibbs(model, 1)._plan.blocks[0].kind


def test_the_general_path():
    model = check_law(
        lambda: pc.NormalBART("r", X, sigma=1.0, linear=["t"], m=4),
        lambda r, y: pm.Gumbel("y", r, 0.7, observed=y),
        lambda r: stats.gumbel_r(r, 0.7),
        n=120,
        tune=10,
    )
    assert gibbs(model, 1).paths == {"r": "general"}


def test_a_mixture():
    with pm.Model() as model:
        r = pc.LogGammaBART("r", X, m=3, stages=3, stage_weight=2.0, linear=["t"])
        loc = pc.NormalBART("f", X, m=2, sigma=2.0, mu=1.0, smooth=True, linear=["t"])
        y = pm.Data("outcome", np.linspace(1, 9, N))
        pc.StickBreakingMixture("y", r, loc=loc, components=4, observed=y)
    watched = {"eta": r, "gamma": model["y_gamma"], "loc": loc, "mu": model["y_mu"]}
    watched |= {"log sigmas": pt.log(model["y_sigma"]), "of f": pt.arctan(model["f_slope"])}
    check(model, simulate_mixture, watched, sweeps=2)


def test_a_forest_without_splits_has_the_posterior_of_quadrature():
    t, y = X["t"].to_numpy(), np.array([0.2, -0.4, 1.1, 0.3, 2.0, 1.2])
    with pm.Model() as model:
        r = pc.NormalBART("r", X, m=2, alpha=0.0, sigma=fixed(0.5), mu=0.0, linear=["t"])
        pm.Normal("y", r, observed=y)
    points = run_chain(model, 600)
    drawn = np.array([decode(model, x["r_trees"])[0].lines[0].slope for x in points])
    grid = np.linspace(-2, 2, 2001)
    density = stats.t.pdf(grid, 4, scale=0.5 / t.std())
    density *= stats.multivariate_normal(cov=np.eye(N) + 0.25).pdf(y - np.outer(grid, t - t.mean()))
    expected = {power: np.average(grid**power, weights=density) for power in (1, 2)}
    assert_means({power: drawn**power for power in expected}, expected)
