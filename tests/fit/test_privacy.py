"""A saved fit holds no training outcome and no row's label."""

import json
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from tests import saved_traces
from tests.fit.test_file import parts_of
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
    "late entry": lambda y, f: pc.PiecewiseExponential(
        "y", f, bins=[0, 1e3], entry=y - 1e3 * np.e, observed=y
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
