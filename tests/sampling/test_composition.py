"""What is read from a model's graph: which step gets which variable, and by which path."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.sampling.mcmc import STEP_METHODS, assign_step_methods
from pytensor.graph import graph_replace

import pymc_cloglog as pc
from pymc_cloglog.sampling.analysis import ModelAnalysis
from tests.exactness.monte_carlo import INTERPRETED, evaluator, gibbs, run_chain, start

N = 6
X = np.arange(N, dtype=float)[:, None]
Y, Z = np.array([0, 1, 2, 1, 0, 2]), np.array([0.3, 1.2, 0.8, 2.0, 0.5, 1.1])
SUBJECT = np.array([4, 0, 0, 2, 5, 2])
QUICKLY = {"draws": 5, "tune": 5, "chains": 1, "quiet": True, "compute_convergence_checks": False}


def forest(name="r", **options):
    return pc.LogGammaBART(name, X, m=3, sigma=options.pop("sigma", 1.0), **options)


def normal_forest():
    return pc.NormalBART("f", X, m=3, sigma=1.0)


def ordinal(eta, gamma=None):
    return pc.Ordinal("y", eta, gamma, observed=Y)


def assigned(model, methods=None):
    """Return the names of the variables that each step would get."""
    _, steps = assign_step_methods(model, methods=methods)
    return {
        step.__name__: {model.values_to_rvs[value].name for value in values}
        for step, values in steps.items()
    }


def hsgp():
    gp = pm.gp.HSGP(m=[4], c=1.5, cov_func=pm.gp.cov.ExpQuad(1, pm.Gamma("length", 4, 2)))
    ordinal(forest() + gp.prior("gp", X))


def baseline_in_a_potential():
    gamma = pc.LogGamma("gamma", 1.0, shape=2)
    pm.Potential("smooth", -((gamma[1] - gamma[0]) ** 2))
    ordinal(forest(), gamma)


def precision_in_a_prior():
    tau = pm.Gamma("tau", 1, 1)
    pm.Normal("y", normal_forest() + pm.Normal("b", tau=tau), tau=tau, observed=Z)


COMPONENTS = {"y_order", "y_gamma_shuffled", "y_tau_shuffled", "y_tau_rate"}
ASSIGNMENTS = {
    "default": (lambda: ordinal(forest()), {"BARTGibbs": {"r_trees", "y_gamma"}}),
    "HSGP": (hsgp, {"BARTGibbs": {"r_trees", "y_gamma"}, "NUTS": {"length", "gp_hsgp_coeffs"}}),
    "normal baseline": (
        lambda: ordinal(forest(sigma=pm.HalfNormal("s")), pm.Normal("gamma", shape=2)),
        {"BARTGibbs": {"r_trees"}, "NUTS": {"gamma", "s"}},
    ),
    "hyperparameter and frailty": (
        lambda: ordinal(forest() + pc.LogGamma("g", pm.Gamma("a", 2, 1), shape=N)[SUBJECT]),
        {"BARTGibbs": {"r_trees", "y_gamma", "g"}, "NUTS": {"a"}},
    ),
    "scaled log-gamma": (
        lambda: ordinal(forest() + pc.LogGamma("g", 1.0) * Z),
        {"BARTGibbs": {"r_trees", "y_gamma"}, "NUTS": {"g"}},
    ),
    "baseline in a potential": (
        baseline_in_a_potential,
        {"BARTGibbs": {"r_trees"}, "NUTS": {"gamma"}},
    ),
    "gamma precision": (
        lambda: pm.Normal("y", normal_forest(), tau=pm.Gamma("tau", 1, 1) * Z, observed=Z),
        {"BARTGibbs": {"f_trees", "tau"}},
    ),
    "gamma deviation": (
        lambda: pm.Normal("y", normal_forest(), pm.Gamma("sd", 1, 1), observed=Z),
        {"BARTGibbs": {"f_trees"}, "NUTS": {"sd"}},
    ),
    "precision in a prior": (
        precision_in_a_prior,
        {"BARTGibbs": {"f_trees"}, "NUTS": {"tau", "b"}},
    ),
    "own component means": (
        lambda: pc.StickBreakingMixture("y", forest(), mu=pm.Normal("mu", shape=3), observed=Z),
        {"BARTGibbs": {"r_trees", *COMPONENTS}, "NUTS": {"mu"}},
    ),
    "no forest": (
        lambda: ordinal(pm.Normal("b") * Z),
        {"TruncatedExponentialGibbs": {"y_gamma"}, "NUTS": {"b"}},
    ),
}


@pytest.mark.parametrize("case", ASSIGNMENTS)
def test_each_variable_gets_its_step(case):
    build, expected = ASSIGNMENTS[case]
    with pm.Model() as model:
        build()
    assert assigned(model) == expected
    run_chain(model, draws=1, burn=0)


def test_other_models_are_left_alone():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), tau=pm.Gamma("tau", 1, 1), observed=Z)
        pm.Poisson("k", pm.Gamma("rate", 1, 1) + pm.Bernoulli("b", 0.5), observed=Y)
    theirs = [step for step in STEP_METHODS if step.__module__.startswith("pymc.")]
    assert assigned(model) == assigned(model, theirs)


def test_the_model_may_be_passed_outside_its_context():
    with pm.Model() as model:
        ordinal(forest())
    with pm.Model():  # Another model's context must not mislead either.
        pm.Normal("y_gamma")
        inside = pm.sample(model=model, compile_kwargs=INTERPRETED, **QUICKLY)
    outside = pm.sample(model=model, compile_kwargs=INTERPRETED, **QUICKLY)
    for idata in (inside, outside):
        assert set(idata.sample_stats) == {"sweeps", "tree_accept", "leaves_per_tree"}


PREDICTORS = {
    "deterministic": lambda r: pm.Deterministic("eta", pm.Deterministic("inner", r[:, 0]) + Z),
    "subjects": lambda r: r[SUBJECT, 1] - Z,
    "subjects in pm.Data": lambda r: r[pm.Data("subject", SUBJECT)],
    "a stage for each row": lambda r: r[np.arange(N), SUBJECT % 2],
    "a stack's column": lambda r: pt.stack([-r[:, 0], r[:, 1]], axis=1)[:, 1],
    "a stack's row": lambda r: pt.stack([r[:, 0], r[:, 1] ** 2], axis=1).T[-2],
    "joined to data": lambda r: pt.concatenate([Z[:2] * 0, r[:, 1]]),
    "slices": lambda r: r[::-1, 1:] + np.ones((N, 3)),
    "broadcast row": lambda r: pt.broadcast_to(r[2], (N, 2)),
    "reshaped": lambda r: r.T.reshape((3, 4)),
    "repeated": lambda r: pt.repeat(r[:3, 0], 2),
    "masked": lambda r: r[Y > 0],
    "double negative": lambda r: 1 - (Z[:, None] - r),
    "scaled back": lambda r: (2 * r + 1) / 2,
    "shape only": lambda r: r + pt.ones_like(r) / r.shape[0],
    "through a product": lambda r: pt.log(pt.sqrt(pt.exp(2 * r) * Z[:, None])),
}


@pytest.mark.parametrize("case", PREDICTORS)
def test_each_cell_of_a_forest_meets_its_own_data(case):
    """The counts are so large that the posterior must be close to the true rates."""
    truth = np.linspace(-1, 1, 2 * N).reshape(N, 2)
    with pm.Model():
        expected = PREDICTORS[case](pt.as_tensor(truth)).eval(mode="FAST_COMPILE")
    with pm.Model() as model:
        eta = PREDICTORS[case](pc.LogGammaBART("r", X, m=40, sigma=1.0, stages=2))
        pm.Poisson("y", 1e4 * pt.exp(eta), observed=np.round(1e4 * np.exp(expected)))
    [point] = run_chain(model, draws=1, sweeps=100, burn=4)
    deviation = (1e4 * np.exp(expected)) ** -0.5
    assert np.all(abs(evaluator(model, {"eta": eta})(point)["eta"] - expected) < 5 * deviation)


def twice(r):
    return r + r[::-1]


def plus_its_positives(r):
    return r + 0.1 * r[r > 0].shape[0]


def beside_its_likelihood(use):
    r = forest()
    ordinal(r)
    use(r)


def in_two_parameters():
    r = forest()
    pm.Gamma("y", pt.exp(r), pt.exp(r), observed=Z)


# Each model has beside it a part of the reason why its first forest takes the general path.
GENERAL = {
    "doubled": (lambda: ordinal(2 * forest()), "multiplied by 2"),
    "negated": (lambda: ordinal(Z - forest()), "multiplied by -1"),
    "times a slope": (lambda: ordinal(forest() * pm.Normal("b")), "multiplied by something"),
    "times data": (lambda: ordinal(forest() * Z), "multiplied by something"),
    "times pm.Data": (lambda: ordinal(forest() * pm.Data("c", 1.0)), "multiplied by something"),
    "in a mask's length": (lambda: ordinal(plus_its_positives(forest())), "passes through"),
    "twice": (lambda: ordinal(twice(forest())), "more than once"),
    "transformed": (lambda: ordinal(pt.tanh(forest())), "passes through"),
    "accumulated": (lambda: ordinal(forest().cumsum()), "passes through"),
    "switched": (lambda: ordinal(pt.switch(Y > 0, forest(), 0)), "passes through"),
    "a random index": (
        lambda: ordinal(forest()[pm.Categorical("k", np.ones(N) / N, shape=N)]),
        "indexed by a random variable",
    ),
    "as an index": (lambda: ordinal(pt.as_tensor(Z)[forest().argsort()]), "indexed by a random"),
    "in a potential": (
        lambda: beside_its_likelihood(lambda r: pm.Potential("p", -(r**2).sum())),
        "pm.Potential",
    ),
    "in a prior": (lambda: beside_its_likelihood(lambda r: pm.Normal("b", r[0])), "in a prior"),
    "in another forest's sigma": (
        lambda: beside_its_likelihood(lambda r: forest("q", sigma=pt.exp(r[0]))),
        "in a prior",
    ),
    "in a second, unknown likelihood": (
        lambda: beside_its_likelihood(lambda r: pm.Bernoulli("b", pt.tanh(r) ** 2, observed=Y > 0)),
        "no conjugate form",
    ),
    "censored": (
        lambda: pm.Censored("y", pm.Normal.dist(normal_forest()), 0, 2, observed=Z),
        "no conjugate form",
    ),
    "rescaled by total_size": (
        lambda: pm.Normal("y", normal_forest(), observed=Z, total_size=60),
        "no conjugate form",
    ),
    "normal leaves in a log rate": (lambda: ordinal(normal_forest()), "not conjugate"),
    "log-gamma leaves in a mean": (lambda: pm.Normal("y", forest(), observed=Z), "not conjugate"),
    "no exponential": (lambda: pm.Poisson("y", forest(), observed=Y), "wrong scale"),
    "a sum of rates": (lambda: pm.Poisson("y", pt.exp(forest()) + 1, observed=Y), "product"),
    "a mean for a rate": (
        lambda: pm.Exponential("y", scale=pt.exp(forest()), observed=Z),
        "multiplied by -1",
    ),
    "in a shape": (in_two_parameters, "not conjugate"),
    "log-gamma errors of random shape": (
        lambda: pc.LogGamma("y", pm.HalfNormal("a"), loc=normal_forest(), observed=Z),
        "not conjugate",
    ),
}


@pytest.mark.parametrize("case", GENERAL)
def test_what_is_not_conjugate_takes_the_general_path(case):
    build, reason = GENERAL[case]
    with pm.Model() as model:
        build()
    analysis = ModelAnalysis(model)
    path = analysis.path(analysis.forests[0])
    assert path.name == "general" and reason in path.reason
    points = run_chain(model, draws=3, burn=0)
    assert set(points[0]) == set(start(model))


def test_the_user_sees_each_forests_path(caplog):
    with pm.Model() as model:
        ordinal(forest() + Z * normal_forest())
    with caplog.at_level("INFO", "pymc"):
        step = gibbs(model, sweeps=1)
    assert step.paths == {"r": "conjugate", "f": "general"}
    assert "'f' takes the general path: in 'y', a normal prior is not conjugate" in caplog.text
    assert {"block_accept", "block_size"} < set(step.step(start(model))[1][0])


def test_a_mean_beside_a_scale_stays_conjugate():
    with pm.Model() as model:
        f = pc.NormalBART("f", X, m=3, sigma=1.0, outputs=2)
        pm.Normal("y", f[:, 0], pt.exp(f[:, 1]), observed=Z)
    assert gibbs(model, sweeps=1).paths == {"f[0]": "conjugate", "f[1]": "general"}


def test_a_forest_at_a_second_set_of_rows_is_refused():
    with pm.Model() as model:
        r = forest()
        ordinal(r)
        elsewhere = graph_replace(r, {model["r_X"]: model["r_X"][::-1]})
        pm.Poisson("k", pt.exp(elsewhere), observed=Y)
    with pytest.raises(ValueError, match="or at other rows"):
        gibbs(model, sweeps=1)


def test_the_table_of_trees_is_no_parameter():
    with pm.Model() as model:
        ordinal(forest() + model["r_trees"][0])
    with pytest.raises(ValueError, match="uses the table 'r_trees' itself"):
        gibbs(model, sweeps=1)


def test_a_forest_hidden_in_a_closure_is_not_ignored():
    with pm.Model():
        r = forest()
        pm.CustomDist("y", logp=lambda value: -((value - r) ** 2), observed=Z)
        with pytest.raises(ValueError, match="Random variables detected"):
            pm.sample(compile_kwargs=INTERPRETED, **QUICKLY)


def test_a_step_refuses_variables_that_are_not_its_own():
    with pm.Model() as model:
        r, b = forest(), pm.Normal("b")
        ordinal(r + b)
        options = {"initial_point": start(model), "compile_kwargs": INTERPRETED}
        with pytest.raises(ValueError, match="'b' cannot be sampled exactly"):
            pc.BARTGibbs([r, b], **options)
        with pytest.raises(ValueError, match="samples no forests"):
            pc.TruncatedExponentialGibbs([r], **options)


@pytest.mark.parametrize("step", [pm.NUTS, pm.Metropolis, pm.Slice])
def test_no_other_step_takes_a_forest(step):
    with pm.Model():
        ordinal(forest())
        with pytest.raises((ValueError, TypeError), match="BARTGibbs"):
            pm.sample(step=step(compile_kwargs=INTERPRETED), compile_kwargs=INTERPRETED, **QUICKLY)


@pytest.mark.filterwarnings("ignore:Gradient not available")
@pytest.mark.parametrize("compile_kwargs", [INTERPRETED, None], ids=["interpreted", "compiled"])
def test_find_map_says_that_trees_have_no_mode(compile_kwargs):
    options = {"progressbar": False, "return_inferencedata": True, "compile_kwargs": compile_kwargs}
    with pm.Model():
        pm.Poisson("y", pt.exp(forest()), observed=Y)
        # PyMC turns an error into a warning, unless it comes at the starting point.
        with pytest.warns(UserWarning, match=r"no mode to optimise.*pm\.sample"):
            pm.find_MAP(jitter=False, **options)
        with pytest.raises(ValueError, match=r"no mode to optimise.*pm\.sample"):
            pm.find_MAP(jitter=True, random_seed=1, **options)


@pytest.mark.parametrize("sampler", ["nutpie", "numpyro", "blackjax"])
def test_external_samplers_are_refused(sampler):
    with pm.Model():
        ordinal(forest() + pm.Normal("b") * Z)
        with pytest.raises(ValueError, match="not assigned to another step"):
            pm.sample(nuts_sampler=sampler, compile_kwargs=INTERPRETED, **QUICKLY)


def test_a_fixed_shuffled_variable_is_refused():
    with pm.Model() as model:
        pc.StickBreakingMixture("y", forest(), components=3, observed=Z)
    with pytest.raises(ValueError, match="'y_mu' instead"):
        gibbs(pm.do(model, {"y_mu_shuffled": Z[:3]}), sweeps=1)


def test_a_shuffled_variable_in_another_term_is_refused():
    with pm.Model() as model:
        pc.StickBreakingMixture("y", forest(), components=3, observed=Z)
        pm.Potential("first", -(model["y_mu_shuffled"][0] ** 2))
    with pytest.raises(ValueError, match="'y_mu' instead"):
        gibbs(model, sweeps=1)


def mixture_model():
    with pm.Model() as model:
        pc.StickBreakingMixture("y", forest(), components=3, observed=Z)
    return model


MEANS = {"y_mu_shuffled", "y_mu_precision"}
TRANSFORMED = {
    "copied": (lambda model: model.copy(), set()),
    "frozen": (freeze_dims_and_data, set()),
    "without transforms": (remove_value_transforms, MEANS | {"y_tau_shuffled", "y_tau_rate"}),
    "with fixed means": (lambda model: pm.do(model, {"y_mu": Z[:3]}), MEANS),
    "with other means": (lambda model: pm.do(model, {"y_mu": model["y_gamma"][[0, 1, 1]]}), MEANS),
}


@pytest.mark.parametrize("case", TRANSFORMED)
def test_a_mixtures_own_updates_serve_only_the_components_as_built(case):
    transform, left_to_nuts = TRANSFORMED[case]
    model = transform(mixture_model())
    assert assigned(model).get("NUTS", set()) - {"y_gamma_shuffled"} == left_to_nuts
    run_chain(model, draws=1, burn=0)


def test_means_that_rely_on_the_random_order_are_refused():
    model = mixture_model()
    with pytest.raises(ValueError, match="random order"):
        gibbs(pm.do(model, {"y_mu": 2 * model["y_mu_shuffled"]}), sweeps=1)
