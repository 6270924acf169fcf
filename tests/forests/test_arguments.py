"""Bad arguments raise at once, say why, and leave the model as it was."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_cloglog as pc

X = pd.DataFrame({"x": [0.1, 0.2, 0.3]}, index=[5, 6, 7])
Y, T = [0, 1, 2], [1.0, 2.0, 3.0]
SHUFFLED = pd.Series([0, 1, 1], index=[7, 6, 5])


def ordinal(r, **options):
    return pc.Ordinal("y", r, **({"observed": Y} | options))


def times(r, **options):
    return pc.PiecewiseExponential("y", r, **({"observed": T} | options))


def periods(r, **options):
    return pc.DiscreteSurvival("y", r, **({"observed": T, "event": True} | options))


def mixture(r, **options):
    return pc.StickBreakingMixture("y", r, **({"observed": T} | options))


def binary(r, **options):
    return pc.Binary("y", r, **({"observed": [0, 1, 1]} | options))


def forest(_, **options):
    return pc.LogGammaBART("s", **({"X": X} | options))


LIKELIHOODS = ordinal, binary, times, periods, mixture
CASES = [
    *((call, {"wieghts": 1}, "wieghts") for call in (*LIKELIHOODS, forest)),
    *((call, {"dims": "pair"}, "'pair' has length 2") for call in (*LIKELIHOODS, forest)),
    *((call, {"dims": ("a", "b")}, "dims") for call in (*LIKELIHOODS, forest)),
    *((call, {"observed": [1, np.nan, 1]}, "observed is missing in row 1") for call in LIKELIHOODS),
    *(
        (call, {"observed": SHUFFLED + (call is periods)}, "index of observed")
        for call in LIKELIHOODS
    ),
    *((call, {"weights": [1, -1, 1]}, "weights is negative") for call in LIKELIHOODS),
    *((call, {"weights": [1, -0.5, 1]}, "weights is negative") for call in LIKELIHOODS),
    *((call, {"weights": [1, 1]}, "weights has 2 rows") for call in LIKELIHOODS),
    (ordinal, {"observed": [0, 1]}, "observed has 2 rows, but eta has 3"),
    (ordinal, {"observed": ["b", "a", "c"]}, "order is unknown"),
    (ordinal, {"observed": [1, 1, 1]}, "single class"),
    (ordinal, {"observed": [0.1, 0.2, 0.3]}, "looks continuous"),
    (ordinal, {"levels": [0, 1]}, "outside the levels"),
    (ordinal, {"link": "logistic"}, "link must be"),
    (ordinal, {"gamma": np.zeros(1)}, "imply 2 categories"),
    (ordinal, {"gamma": np.zeros((4, 2))}, "gamma has 4 rows"),
    (binary, {"link": "logistic"}, "link must be"),
    (binary, {"gamma": np.zeros(3)}, "scalar gamma"),
    (times, {"event": [1, 2, 2]}, "event == 2"),
    (times, {"event": SHUFFLED}, "index of event"),
    (times, {"observed": [1, -2, 3]}, "negative in row 1"),
    (times, {"observed": [1, 2, np.inf]}, "infinite in row 2"),
    (times, {"entry": 1.5}, "entry is after the observed time in row 0"),
    (times, {"upper": 2.5}, "upper is before the observed time in row 2"),
    (times, {"bins": [1, 2]}, "start with 0"),
    (times, {"bins": 5}, "time_bins"),
    (times, {"bins": [0, 2], "gamma": np.zeros(3)}, "2 bins"),
    (periods, {"observed": Y}, "add 1"),
    (periods, {"observed": [1, 2, 20_000]}, "beyond period 10,000"),
    (periods, {"entry": 1}, "entry is not before"),
    (periods, {"gamma": np.zeros(2)}, "beyond the model's 2 periods"),
    (mixture, {"observed": [1, 1, 1]}, "constant"),
    (mixture, {"components": 1}, "at least 2"),
    (mixture, {"components": 3, "mu": np.zeros(4)}, "same number"),
    (forest, {"m": 0}, "m must be"),
    (forest, {"sigma": -1}, "sigma must be"),
    (forest, {"alpha": 1.5}, "alpha must be"),
    (forest, {"stages": 2.5}, "stages must be"),
    (forest, {"stage_split": "geometrical"}, "stage_split must be"),
    (forest, {"split_prior": {"z": 1}}, "not columns"),
    (forest, {"split_prior": -1}, "split_prior must give"),
    (forest, {"X": X.assign(x=np.inf)}, "'x' is infinite"),
]


def contents(model):
    lists = model.free_RVs, model.observed_RVs, model.deterministics, model.data_vars
    dicts = model.named_vars, model.rvs_to_values, model.coords, model.dim_lengths, vars(model)
    return [list(registry) for registry in (*lists, *dicts)]


@pytest.mark.parametrize(
    ("call", "options", "message"), CASES, ids=[f"{c.__name__}: {m}" for c, _, m in CASES]
)
def test_a_bad_call_is_refused_and_can_be_corrected(call, options, message):
    with pm.Model(coords={"pair": [0, 1]}) as outer, pm.Model("inner") as inner:
        r = pc.LogGammaBART("r", X)
        before = contents(outer), contents(inner)
        with pytest.raises((TypeError, ValueError), match=message):
            call(r, **options)
        assert (contents(outer), contents(inner)) == before
        call(r)


@pytest.mark.parametrize("call", LIKELIHOODS)
def test_a_name_that_is_taken_leaves_no_baseline_behind(call):
    with pm.Model() as model:
        pm.Normal("y")
        with pytest.raises(ValueError, match="already exists"):
            call(0.0)
    assert list(model.named_vars) == ["y"] and not model.observed_RVs


COUNTS = {
    "m": (lambda n: forest(None, m=n), TypeError),
    "stages": (lambda n: forest(None, stages=n), TypeError),
    "max_nodes": (lambda n: forest(None, max_nodes=n), TypeError),
    "n": (lambda n: pc.time_bins(T, None, n), ValueError),
    "sweeps": (lambda n: pc.BARTGibbs(sweeps=n), ValueError),
    "knots": (lambda n: pc.project(None, knots=n), ValueError),
}


@pytest.mark.parametrize("argument", COUNTS)
def test_a_bad_count_raises_the_type_that_it_always_has(argument):
    call, wrong_type = COUNTS[argument]
    with pm.Model():
        pc.LogGammaBART("r", X)
        for value, error in ((0, ValueError), (2.0, wrong_type), ("2", wrong_type)):
            with pytest.raises(error, match=f"^{argument} must be a whole number"):
                call(value)


def test_two_arguments_whose_indexes_disagree():
    with pm.Model(), pytest.raises(ValueError, match="index of weights"):
        times(0.0, event=SHUFFLED, weights=SHUFFLED.sort_index())


def test_prediction_needs_a_model_and_a_trace():
    with pytest.raises(TypeError, match="with model:"):
        pc.predict_proba(None)
    with pm.Model():
        ordinal(pc.LogGammaBART("r", X))
        with pytest.raises(TypeError, match=r"what pm.sample\(\) returned"):
            pc.predict_proba(X)
        with pytest.raises(TypeError, match="name of a forest"):
            pc.predict(None, X)


def test_one_split_prior_is_given_to_every_column():
    with pm.Model() as model:
        pc.LogGammaBART("r", X.assign(other=1.0), split_prior=4)
    assert model["r_trees"].owner.op.spec.weights[:-1].tolist() == [4] * (X.shape[1] + 1)
