"""A saved fit holds no training outcome and no row's label."""

import json
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from pymc_cloglog.estimators import BARTRegressor
from tests import saved_traces
from tests.analyst import interpreted
from tests.fit.test_file import PREAMBLE, parts_of
from tests.prior_forests import prior_trace

N = 30
PEOPLE = [f"patient-{k}" for k in range(N)]
TREATED = np.arange(N) % 3 == 0


def marked(seed):
    """No other number in a model lies near these, nor near their logarithms."""
    return np.random.default_rng(seed).uniform(7e6, 8e6, N)


def part(name, values):
    return pm.Data(f"{name} {len(pm.modelcontext(None).named_vars)}", values)


# Each takes the outcomes, a forest and a parameter, and returns a deterministic and its dimensions.
DERIVED = {
    "residuals": lambda y, f, b: (y - f, None),
    "residuals from data": lambda y, f, b: (part("copy", y) - f, None),
    "log residuals": lambda y, f, b: (part("logs", np.log(y)) - f, None),
    "the treated": lambda y, f, b: ((y[TREATED] - f[TREATED]).mean(), None),
    "the treated from data": lambda y, f, b: ((part("some", y[TREATED]) - b).mean(), None),
    "a few logs": lambda y, f, b: (np.log(y[:4]) - b, None),
    "single precision": lambda y, f, b: (y[:9].astype("float32") * b, None),
    "one outcome": lambda y, f, b: (y[3] - f[3], None),
    "from the first": lambda y, f, b: ((own := part("again", y)) - own[0] + f, None),
    "likelihoods": lambda y, f, b: (pm.logp(pm.Normal.dist(b), y).sum(), None),
    "one log": lambda y, f, b: (np.log(y[3]) - f[3], None),
    "logs beside a vector": lambda y, f, b: (np.log(y[:4]) - pm.Normal("four", shape=4), None),
    "unused effects": lambda y, f, b: (b * pm.Normal("each", dims="person"), "person"),
    "some people's data": lambda y, f, b: (
        pt.stack([b, -b])[:, None] * part("ages", np.arange(5.0)),
        ("arm", "early"),
    ),
    "arms": lambda y, f, b: (pt.stack([f, f + b]), ("arm", "person")),
    "alike in arms": lambda y, f, b: (pt.ones((2, N)) * b, ("arm", "person")),
    "the first people": lambda y, f, b: (pt.stack([f, f + b])[:, :5], ("arm", "early")),
}
# Each adds the outcome, given its values and a predictor.
OUTCOMES = {
    "plain": lambda y, f: pm.Normal("y", f, observed=y, dims="person"),
    "in data": lambda y, f: pm.Normal("y", f, observed=pm.Data("seen", y, dims="person")),
    "scaled by itself": lambda y, f: pm.Normal(
        "y", f * part("controls", y[~TREATED]).std(), observed=y
    ),
    "censored": lambda y, f: pm.Censored(
        "y", pm.Weibull.dist(2, pt.exp(f)), None, np.where(TREATED, y, np.inf), observed=y
    ),
    "censored in data": lambda y, f: pm.Censored(
        "y",
        pm.Weibull.dist(2, pt.exp(f)),
        None,
        part("ends", np.where(TREATED, y, 9e9)),
        observed=y,
    ),
    "a mediator": lambda y, f: [
        mediator := pm.Normal("y", f, observed=pm.Data("seen", y)),
        pm.Normal("z", mediator * f, observed=np.ones(N)),
    ],
    "a seasonal lag": lambda y, f: pm.Normal(
        "y", f * part("lag", np.append(np.arange(12), y[:-12])), observed=np.log(y)
    ),
    "default bins": lambda y, f: pc.PiecewiseExponential("y", f, observed=y),
    "late entry": lambda y, f: pc.PiecewiseExponential("y", f, entry=y - 1e3 * np.e, observed=y),
    "a mixture": lambda y, f: pc.StickBreakingMixture(
        "y", 0.0, loc=f, components=2, bounds=(0, None), observed=np.append(y[1:], y[1])
    ),
    "people in columns": lambda y, f: pm.Normal(
        "y",
        pm.Normal("w", shape=2) @ pm.Data("Z", np.ones((2, N)), dims=("arm", "person")) + f,
        observed=y,
    ),
    "another study": lambda y, f: [
        pm.Normal("y", f, observed=np.ones(N)),
        pm.Normal("other", pm.Normal("shift") + y[:6], observed=y[:6]),
    ],
}


def saved_content(y, outcome, derived, path):
    coords = {"person": PEOPLE, "early": PEOPLE[:5], "arm": ["off", "on"]}
    with pm.Model(coords=coords) as model:
        X = pd.DataFrame({"x": np.linspace(0, 1, N)}, PEOPLE)
        f, b = pc.NormalBART("f", X, sigma=1.0, m=3, dims="person"), pm.Normal("b")
        for name in derived:
            expression, dims = DERIVED[name](y, f, b)
            pm.Deterministic(name, expression, dims=dims)
        OUTCOMES[outcome](y, f + b)
        pc.Fit(prior_trace(model)).save(path)
    return path.read_bytes()


def leaks(content, y):
    """The labels, and every number of the file that is within rounding of an outcome or its log."""
    header, arrays, _ = parts_of(content)
    text = json.dumps(header)
    numbers = [float(x) for x in re.findall(r"\d+\.?\d*(?:e[-+]?\d+)?", text)]
    numbers = abs(np.concatenate([numbers, *(x.astype(float).ravel() for x in arrays)]))
    found = [x for x in (*y, *np.log(y)) if np.isclose(numbers, x, 2e-7, 0).any()]
    return found + [label for label in PEOPLE if label in text]


@pytest.mark.parametrize(
    ("outcome", "derived"),
    [*((x, []) for x in OUTCOMES), *(("plain", [x]) for x in DERIVED)],
    ids=str,
)
def test_no_marked_value_is_saved(outcome, derived, tmp_path):
    assert leaks(saved_content(marked(0), outcome, derived, tmp_path / "a.fit"), marked(0)) == []


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 99), st.sampled_from(list(OUTCOMES)), st.sets(st.sampled_from(list(DERIVED))))
def test_nor_in_any_model(tmp_path_factory, seed, outcome, derived):
    path = tmp_path_factory.mktemp("fits") / "a.fit"
    assert leaks(saved_content(marked(seed), outcome, sorted(derived), path), marked(seed)) == []


def test_the_search_finds_what_an_older_file_held():
    content = (saved_traces.FOLDER / "0.6.0" / "derived_terms.fit").read_bytes()
    assert leaks(content, saved_traces.SCORE[1:2])


def test_what_is_no_training_data_is_kept(tmp_path):
    with pm.Model(coords={"class": list("abc")}) as model:
        f = pc.NormalBART("f", {"x": np.linspace(0, 1, N)}, sigma=1.0, m=3, outputs=3)
        b = pm.Normal("b", dims="class")
        p = pm.Deterministic("p", pm.math.softmax(f + b, axis=-1))
        pm.Deterministic("score", p @ np.array([1.0, 2.5, 4.0]))
        pm.Deterministic("contrast", b @ np.array([1, -1, 0]))
        pm.Deterministic("ends", b[[0, 2]])
        pm.Deterministic("odds", pt.exp(b * pm.Data("step", 0.5)), dims="class")
        pm.Deterministic("unknown", b[0] * np.array([0.1, 0.7]))
        pm.Categorical("y", p, observed=np.arange(N) % 3)
        (fitted := pc.Fit(prior_trace(model))).save(tmp_path / "a.fit")
    loaded = pc.load(tmp_path / "a.fit")
    for name in ("contrast", "ends", "odds"):
        assert pc.predict(loaded, name).identical(pc.predict(fitted, name))
    assert_allclose(
        pc.predict(loaded, "score", {"x": 0.5}), pc.predict(fitted, "score", {"x": 0.5})
    )
    with pytest.raises(ValueError, match=r"'unknown' was not saved.*pm.Data"):
        pc.predict(loaded, "unknown")


def test_a_smoother_over_the_training_outcomes_is_not_saved(tmp_path):
    x, y = np.linspace(0, 1, N), marked(0)
    with pm.Model() as model:
        nearness = pt.exp(-pm.HalfNormal("rate") * (pm.Data("x", x)[:, None] - x) ** 2)
        pm.Normal("y", nearness @ y, observed=y)
        with pytest.raises(ValueError, match="holds no training rows"):
            pc.Fit(prior_trace(model)).save(tmp_path / "a.fit")


# Each gives a likelihood's further arguments, from the times and the events.
FOLLOW_UPS = {
    "plain": lambda y, event: {},
    "late entry": lambda y, event: {"entry": np.where(event, y / 2, y - 5e3)},
    "intervals": lambda y, event: {"upper": np.where(event & TREATED, y + 2e3, np.inf)},
    "survey weights": lambda y, event: {"weights": 5.5 + np.arange(N)},
}


@pytest.mark.parametrize("staged", [False, True], ids=["proportional", "staged"])
@pytest.mark.parametrize("follow_up", FOLLOW_UPS)
def test_no_time_is_saved_under_default_bins(follow_up, staged, tmp_path):
    """The times are whole days. There is a lull before the events, and a plateau after them."""
    event = np.arange(N) < 24
    y = (marked(1) * np.where(event, 1, 10)).round()
    given = FOLLOW_UPS[follow_up](y, event)
    with pm.Model() as model:
        bins = pc.time_bins(y, event) if staged else None
        r = pc.LogGammaBART("r", {"x": np.arange(N) % 4}, m=3, stages=len(bins) if staged else None)
        pc.PiecewiseExponential("y", r, bins=bins, event=event, observed=y, **given)
        pc.Fit(prior_trace(model)).save(tmp_path / "a.fit")
    assert len(model["y_bins"].get_value()) > len(model["y_stage_bins"].get_value()) > 1
    upper = given.get("upper", y)
    assert leaks((tmp_path / "a.fit").read_bytes(), np.r_[y, upper, (y + upper) / 2]) == []


def test_the_search_finds_the_times_that_older_bins_held():
    content = (saved_traces.FOLDER / "0.7.0" / "chosen_bins.fit").read_bytes()
    assert leaks(content, saved_traces.FOLLOWED[saved_traces.FOLLOWED % 1 > 0])


def test_a_gap_in_the_follow_up_does_not_begin_on_a_row_s_day(tmp_path):
    with pm.Model() as model:
        entry, time = [0, 0, 200, 200, 200], [31, 137, 410, 523, 600]
        pc.PiecewiseExponential("y", 0.0, entry=entry, observed=time)
        pc.Fit(prior_trace(model)).save(tmp_path / "a.fit")
    assert leaks((tmp_path / "a.fit").read_bytes(), np.array(time)) == []
    with pytest.warns(UserWarning, match=r"between the times 1[34]\d\.\d+ and 200"):
        pc.predict_survival(pc.load(tmp_path / "a.fit"), 300)


@pytest.mark.slow
def test_an_estimator_gives_away_no_outcome_in_its_file_or_its_pickle(tmp_path):
    X, y = pd.DataFrame({"x": np.linspace(0, 1, N)}, PEOPLE), marked(0)
    y[4] *= 100
    estimator = BARTRegressor(smooth=False, forest_options={"m": 3}, draws=2, tune=2, chains=1)
    interpreted(estimator.set_params(random_state=0).fit, X, y)
    pickled = pickle.dumps(estimator)
    assert y[0].tobytes() in pickle.dumps(estimator.fit_)
    assert not any(x in pickled for x in [*(x.tobytes() for x in y), *map(str.encode, PEOPLE)])
    restored = pickle.loads(pickled)
    assert_allclose(restored.predict(X), estimator.predict(X))
    assert_allclose(pc.predict_mean(restored.fit_), pc.predict_mean(estimator.fit_))
    restored.fit_.save(tmp_path / "a.fit")
    # The file holds the mean of the other rows, so the outlier's distance from it would tell.
    assert (
        leaks((tmp_path / "a.fit").read_bytes(), np.append(y, y[4] - np.delete(y, 4).mean())) == []
    )


def with_people(people, index, path):
    """Return a fit that has the people both as groups and as a forest's column, and its file."""
    with pm.Model(coords={"person": people}) as model:
        table = pd.DataFrame({"who": pd.Categorical.from_codes(index, people), "site": "north"})
        with warnings.catch_warnings(action="ignore"):  # The column looks like an identifier.
            f = pc.NormalBART("f", table, sigma=1.0, m=10)
        effect = pm.Deterministic("effect", 2 * pm.Normal("z", dims="person"), dims="person")
        coded = pm.Normal("b", shape=N)[pm.Data("who", index)]
        pm.Normal("y", f + effect[pm.Data("index", index)] + coded, observed=np.ones(len(index)))
        (fitted := pc.Fit(prior_trace(model))).save(path)
    return fitted, pc.load(path)


def means(fitted, labels, **options):
    return pc.predict_mean(fitted, {"who": labels, "person": labels, "site": "north"}, **options)


@pytest.mark.parametrize(
    ("index", "kept"),
    [
        (np.arange(N)[::-1], []),
        (np.arange(N - 5), []),
        (np.append(np.arange(N), [7, 7]), ["patient-7"]),
        (np.arange(2 * N) % N, PEOPLE),
    ],
    ids=["once each", "some held out", "one came back", "twice each"],
)
def test_only_labels_that_rows_share_are_listed_and_all_are_recognised(index, kept, tmp_path):
    fitted, loaded = with_people(PEOPLE, index, tmp_path / "a.fit")
    loaded.save(tmp_path / "again.fit")
    content = (tmp_path / "again.fit").read_bytes()
    assert content == (tmp_path / "a.fit").read_bytes()
    assert set(re.findall(r"patient-\d+", json.dumps(parts_of(content)[0]))) == set(kept)
    assert PREAMBLE.unpack_from(content)[1] == (1 if kept == PEOPLE else 2)
    assert loaded.inputs.loc["site", "levels"] == ("north",)
    for each in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert means(each, PEOPLE[:25]).identical(means(fitted, PEOPLE[:25]))
    new = ["patient-3", "stranger"]
    assert means(loaded, new, new_groups="draw").identical(means(fitted, new, new_groups="draw"))
    with pytest.raises(ValueError, match="unseen level 'stranger'"):
        means(loaded, new)
    with pytest.raises(ValueError, match="'Patient-3', which looks like the known level"):
        means(loaded, ["Patient-3"], new_groups="draw")
    with pytest.raises(ValueError, match="of another kind"):
        means(loaded, [3], new_groups="draw")


@pytest.mark.parametrize("in_data", [True, False], ids=["codes from 1", "a plain index"])
def test_a_deterministic_does_not_list_people_whom_no_label_looks_up(in_data, tmp_path):
    with pm.Model(coords={"person": [*PEOPLE, "absent"]}) as model:
        effect = pm.Deterministic("effect", 2 * pm.Normal("z", dims="person"), dims="person")
        index = pm.Data("index", np.arange(N) + 1) - 1 if in_data else np.arange(N)
        pm.Normal("y", effect[index], observed=np.ones(N))
        pc.Fit(prior_trace(model)).save(tmp_path / "a.fit")
    assert leaks((tmp_path / "a.fit").read_bytes(), marked(0)) == []


def test_two_files_cannot_be_linked_by_their_digests(tmp_path):
    first, second = (with_people(PEOPLE, np.arange(N), tmp_path / x)[1].inputs for x in "ab")
    assert set(first.loc["person", "levels"]).isdisjoint(second.loc["person", "levels"])


def test_a_column_of_dummies_for_each_row_is_not_named(tmp_path):
    with pm.Model(coords={"person": PEOPLE}) as model:
        Z = pm.Data("Z", np.eye(N), dims=(None, "person"))
        pm.Normal("y", Z @ pm.Normal("u", dims="person"), observed=np.ones(N))
        (fitted := pc.Fit(prior_trace(model))).save(tmp_path / "a.fit")
    assert leaks((tmp_path / "a.fit").read_bytes(), marked(0)) == []
    new = {"Z": np.eye(N)[:3]}
    assert_allclose(pc.predict_mean(pc.load(tmp_path / "a.fit"), new), pc.predict_mean(fitted, new))
