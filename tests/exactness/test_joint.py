"""The whole sampler keeps the joint distribution, with data simulated from the formulas."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_cloglog as pc
from pymc_cloglog.families.likelihoods import ordinal, spells
from pymc_cloglog.mixture import location
from pymc_cloglog.sampling.analysis import ModelAnalysis
from tests.exactness.joint import assert_joint_is_kept
from tests.exactness.monte_carlo import INTERPRETED, Biased
from tests.exactness.oracle import decode, read_table

X = pd.DataFrame(
    {"a": [0.0, 1, 2, 3, 4, np.nan], "c": pd.Categorical(["u", "v", "w", "u", "v", "w"])}
)
N = len(X)
BINS = np.array([0.0, 0.4, 1.0])


def forest(stages=None, sigma=0.8, **options):
    return pc.LogGammaBART("r", X, m=3, sigma=sigma, stages=stages, stage_weight=2.0, **options)


def trees_in(model):
    """Return a function from a point to some summaries of the trees of ``r``.

    They include the ``sigma`` of ``r``, and that of any forest ``f``, if it is learned.
    """

    def summarise(point):
        trees, leaves = read_table(model, point["r_trees"])
        columns = [rule.column for tree in trees for _, rule in tree]
        found = {"splits": len(columns), "on the first": columns.count(0), "leaves": leaves.sum()}
        names = [name for name in ("r", "f") if f"{name}_trees" in point]
        sigmas = {name: decode(model, point[f"{name}_trees"], name)[0].sigma for name in names}
        return found | {f"log sigma of {name}": np.log(x) for name, x in sigmas.items() if x}

    return summarise


def hazards(values):
    return np.exp(values["eta"].reshape(len(values["eta"]), -1) + values["gamma"])


def survival(values, times, bins=BINS):
    """Return the probability of surviving to ``times``, which has shape (rows, times)."""
    at_risk = np.clip(times[..., None] - bins, 0, np.append(np.diff(bins), np.inf))
    return np.exp(-np.sum(at_risk * hazards(values)[:, None], axis=-1))


def stopping(values):
    """Return the probabilities of stopping at each stage, and of passing them all."""
    reached = np.exp(-np.pad(hazards(values).cumsum(axis=1), [(0, 0), (1, 0)]))
    return reached * np.pad(-np.expm1(-hazards(values)), [(0, 0), (0, 1)], constant_values=1)


def tabulated(probabilities, units=4):
    """Return a ``simulate`` that draws ``units`` outcomes for each subject.

    The model has a row for each subject and outcome, weighted by how often that outcome came up.
    """

    def simulate(rng, values):
        counts = rng.multinomial(units, probabilities(values))
        return {"w": counts.ravel()}, lambda v: special.xlogy(counts, probabilities(v)).sum()

    return simulate


def table(outcomes):
    """Return the subject, the outcome and the weight of each row that `tabulated` fills."""
    subject, outcome = np.divmod(np.arange(N * outcomes), outcomes)
    return subject, outcome, pm.Data("w", np.ones(N * outcomes, int))


def check(model, eta, simulate, more=None, **options):
    watched = {"eta": eta, "gamma": model["y_gamma"], **(more or {})}
    assert_joint_is_kept(model, watched, simulate, trees_in(model), **options)


def check_ordinal(link, stages=None, sigma=0.8, **options):
    with pm.Model() as model:
        r, (subject, y, weights) = forest(stages, sigma), table(4)
        pc.Ordinal("y", r[subject], link=link, weights=weights, observed=y)
    order = -1 if link == "loglog" else 1
    check(model, r, tabulated(lambda values: stopping(values)[:, ::order]), **options)


@pytest.mark.parametrize(
    ("link", "stages", "sigma"), [("cloglog", None, None), ("loglog", 3, None), ("cloglog", 3, 1.5)]
)
def test_ordinal(link, stages, sigma):
    check_ordinal(link, stages, sigma)


def test_latent_times_that_ignore_the_hazard_are_noticed(monkeypatch):
    rates = spells.SpellTerm.rates

    def augment(self, rng, now):
        spells._draw_times(rng, self.spells, 1e-3 * rates(self, now), now["gamma"].exp)

    monkeypatch.setattr(spells.SpellTerm, "augment", augment)
    with pytest.raises(Biased):
        check_ordinal("cloglog", n=300)


@pytest.mark.parametrize("stages", [None, 2])
def test_a_mirrored_forest(stages):
    """The column has enough levels to get the Gibbs draw of subsets, and ``sigma`` is learned."""
    levels, shape = pd.DataFrame({"c": pd.Categorical(np.arange(160) % 20)}), (160, stages or 1)
    with pm.Model() as model:
        r = pc.LogGammaBART("r", levels, m=3, stages=stages, stage_weight=2.0)
        y = pm.Data("outcome", np.full(shape, 3))
        pm.Binomial("y", 3, logit_p=(r if stages else r[:, None]) + 1.5, observed=y)
    assert ModelAnalysis(model).forest(model["r_trees"]).kind == "mirrored"

    def simulate(rng, values):
        def law(values):
            return stats.binom(3, special.expit(values["r"].reshape(shape) + 1.5))

        y = law(values).rvs(random_state=rng)
        return {"outcome": y}, lambda v: law(v).logpmf(y).sum()

    assert_joint_is_kept(model, {"r": r}, simulate, trees_in(model), n=500, sweeps=10)


def check_sequential_logit(**options):
    with pm.Model() as model:
        f = pc.NormalBART("f", X, m=2, sigma=1.5, outputs=2, smooth=True)
        subject, y, weights = table(3)
        eta = pt.log(pt.softplus(-f))[subject]
        pc.Ordinal("y", eta, np.zeros(2), weights=weights, observed=y)
    assert set(pc.BARTGibbs(model=model, compile_kwargs=INTERPRETED).paths.values()) == {
        "conjugate"
    }

    def probabilities(values):
        reached = np.pad(special.expit(values["f"]), [(0, 0), (1, 0)], constant_values=1)
        return -np.diff(reached.cumprod(axis=1), append=0)

    assert_joint_is_kept(model, {"f": f}, tabulated(probabilities), **options)


def test_sequential_logit():
    check_sequential_logit(n=500)


def test_a_stage_that_counts_rows_which_never_reach_it_is_noticed(monkeypatch):
    def intervals(self, slot, current):
        return self._intervals[next(iter(self.slots))]

    monkeypatch.setattr(ordinal._SequentialTerm, "intervals", intervals)
    with pytest.raises(Biased):
        check_sequential_logit(n=100)


def test_binary_with_a_prior_on_sigma():
    with pm.Model() as model:
        sigma = pm.Gamma("sigma", 2.5, 4)
        r, (subject, y, weights) = forest(sigma=sigma), table(2)
        pc.Binary("y", r[subject], weights=weights, observed=y)
    check(
        model,
        r,
        tabulated(lambda values: stopping(values)[:, ::-1]),
        {"sigma": pt.log(sigma)},
        n=600,
    )


@pytest.mark.parametrize("stages", [None, 4])
def test_discrete_survival_with_delayed_entry(stages):
    # Each subject is seen for two periods, and has its event in one of them or is censored.
    entry = np.arange(N) % 3
    with pm.Model() as model:
        r, (subject, outcome, weights) = forest(stages), table(3)
        gamma = pc.LogGamma("y_gamma", 2.0, 4.0, shape=4)
        data = {"event": outcome < 2, "entry": entry[subject], "weights": weights}
        pc.DiscreteSurvival(
            "y", r[subject], gamma, **data, observed=entry[subject] + 1 + (outcome > 0)
        )

    def probabilities(values):
        alive = survival(values, entry[:, None] + np.arange(3), np.arange(4.0))
        return -np.diff(alive, append=0) / alive[:, :1]

    check(model, r, tabulated(probabilities))


@pytest.mark.parametrize("stages", [None, 3])
def test_left_and_interval_censoring_with_delayed_entry(stages):
    # Each row has the time of entry and two visits. They lie within a bin, on its edges, or across
    # several bins.
    visits = np.array([[0, 0.3, 1.6], [0, 1.2, 1.5], [0.4, 1.0, 2.0]] * 2)
    visits[3:] += 0.15
    with pm.Model() as model:
        r, (subject, outcome, weights) = forest(stages), table(3)
        upper = np.column_stack([visits[:, 1:], np.full(N, np.inf)])[subject, outcome]
        data = {"entry": visits[subject, 0], "upper": upper, "weights": weights}
        gamma = pc.LogGamma("y_gamma", 2.0, 2.0, shape=3)
        pc.PiecewiseExponential("y", r[subject], gamma, bins=BINS, **data, observed=visits.ravel())

    def probabilities(values):
        alive = survival(values, visits)
        return -np.diff(alive, append=0) / alive[:, :1]

    check(model, r, tabulated(probabilities))


@pytest.mark.parametrize("stages", [None, 3])
def test_right_censoring_with_delayed_entry(stages):
    entry, end = np.array([0, 0, 0.2, 0.4, 0.7, 1.1]), np.array([0.3, 3, 1, 2, 0.9, 2.5])
    with pm.Model() as model:
        r, gamma = forest(stages), pc.LogGamma("y_gamma", 2.0, 1.5, shape=3)
        data = {"event": pm.Data("event", np.ones(N, int)), "observed": pm.Data("time", end)}
        pc.PiecewiseExponential("y", r, gamma, bins=BINS, entry=entry, **data)

    def simulate(rng, values):
        waits = np.maximum(BINS, entry[:, None]) + rng.exponential(1 / hazards(values))
        first = np.where(waits < np.append(BINS[1:], np.inf), waits, np.inf).min(axis=1)
        time, event = np.minimum(first, end), first < end

        def log_likelihood(values):
            entered, left = survival(values, np.column_stack([entry, time])).T
            hazard = hazards(values)[np.arange(N), np.searchsorted(BINS, time) - 1]
            return np.log(hazard**event * left / entered).sum()

        return {"time": time, "event": event}, log_likelihood

    check(model, r, simulate)


def simulate_mixture(rng, values):
    def normals(values):
        means = np.broadcast_to(values.get("loc", 0), N)[:, None] + values["mu"]
        return means, np.exp(values["log sigmas"])

    def log_likelihood(values):
        logp = stats.norm.logpdf(y[:, None], *normals(values))
        return special.logsumexp(logp + special.xlogy(1, stopping(values)), axis=1).sum()

    y = np.sum(rng.multinomial(1, stopping(values)) * rng.normal(*normals(values)), axis=1)
    return {"outcome": y}, log_likelihood


@pytest.mark.parametrize(
    ("stages", "has_loc", "tied"), [(None, False, False), (3, True, False), (None, True, True)]
)
def test_mixture(stages, has_loc, tied):
    # The first outcomes fix the priors' units. If they have ties, those set a floor under sigma.
    first = [0.0, 0, 3, 3, 6, 6] if tied else [1.0, 2, 4, 5, 7, 9]
    with pm.Model() as model:
        r = forest(stages, sigma=2.0, stage_split="geometric")
        loc = pc.NormalBART("f", X, m=2, sigma=2.0, mu=1.0) if has_loc else pt.zeros(N)
        y = pm.Data("outcome", np.array(first))
        pc.StickBreakingMixture("y", r, loc=loc, components=4, observed=y)
    assert (model["y_floor"].get_value() > 1) == tied

    more = {"mu": model["y_mu"], "log sigmas": pt.log(model["y_sigma"])}
    more |= {name: pt.log(model[name]) for name in ("y_mu_precision", "y_tau_rate")}
    check(model, r, simulate_mixture, more | ({"loc": loc} if has_loc else {}))


def check_recommended_mixture(**options):
    """Test a mixture with a smooth location, learned scales, offsets, and repeated rows."""
    alike = X.iloc[[0, 1, 1, 3, 3, 5]]
    with pm.Model() as model:
        r = pc.LogGammaBART("r", alike, m=3, stages=3, stage_weight=2.0)
        loc = pc.NormalBART("f", alike, m=2, sigma=2.0, mu=1.0, smooth=True) + np.arange(N) / 3
        eta, y = r + np.linspace(-1, 0, N)[:, None], pm.Data("outcome", np.linspace(1, 9, N))
        pc.StickBreakingMixture("y", eta, loc=loc, observed=y)
    more = {"loc": loc, "mu": model["y_mu"], "log sigmas": pt.log(model["y_sigma"])}
    check(model, eta, simulate_mixture, more, **options)


def test_recommended_mixture():
    check_recommended_mixture()


def test_leaves_drawn_beside_the_means_too_widely_are_noticed(monkeypatch):
    draw = location._draw_normal
    monkeypatch.setattr(location, "_draw_normal", lambda rng, a, h: draw(rng, a / 4, h / 4))
    with pytest.raises(Biased):
        check_recommended_mixture(n=300)


def test_level_shift_of_other_steps_variables():
    """No NUTS runs here, so the level shift alone moves the intercept, its mean and the slope."""
    x = np.linspace(1, 2, N)
    with pm.Model() as model:
        mean, slope = pm.Normal("mean", 0, 0.5), pm.Gamma("slope", 3, 6)
        intercept = pm.Normal("intercept", mean, 0.5)
        eta, (subject, y, weights) = forest() + intercept - slope * x, table(3)
        pc.Ordinal("y", eta[subject], weights=weights, observed=y)
    more = {"intercept": intercept, "mean": mean, "slope": slope}
    check(model, eta, tabulated(stopping), more, n=600, sweeps=1, tune=60)


@pytest.mark.parametrize("own", ["mu", "loc"])
def test_level_shift_between_a_mixtures_means_and_its_loc(own):
    with pm.Model() as model:
        r, y = forest(), pm.Data("outcome", np.linspace(-1, 1, N))
        mu = pm.Normal("y_mu", shape=3) if own == "mu" else None
        loc = pm.Normal("loc") if own == "loc" else pc.NormalBART("f", X, m=2, sigma=1.0)
        pc.StickBreakingMixture("y", r, loc=loc, mu=mu, components=3, observed=y)
    more = {"loc": loc, "mu": model["y_mu"], "log sigmas": pt.log(model["y_sigma"])}
    check(model, r, simulate_mixture, more, n=250, sweeps=1, tune=40)


@pytest.mark.parametrize("normal", [False, True])
def test_deep_trees_and_many_levels(normal):
    """Trees of over 8 leaves, and subsets of many levels, each take a path of their own."""
    wide = pd.DataFrame({"a": np.arange(330.0) % 9, "c": pd.Categorical(np.arange(330) % 110)})
    options = {"m": 2, "sigma": 0.7, "beta": 0.4}
    with pm.Model() as model:
        y = pm.Data("outcome", np.ones(330, float if normal else int))
        r = (pc.NormalBART if normal else pc.LogGammaBART)("r", wide, **options)
        pm.Normal("y", r, observed=y) if normal else pm.Poisson("y", pt.exp(r), observed=y)

    def simulate(rng, values):
        if normal:
            y = rng.normal(values["r"])
            return {"outcome": y}, lambda v: -0.5 * np.sum((y - v["r"]) ** 2)
        y = rng.poisson(np.exp(values["r"]))
        return {"outcome": y}, lambda v: np.sum(y * v["r"] - np.exp(v["r"]))

    assert_joint_is_kept(model, {"r": r}, simulate, trees_in(model), n=500, sweeps=12)
