"""Composed models predict what PyMC draws from the same model, when it is built on the new rows.

``COMPOSED_EXAMPLES=6 pytest tests/prediction/test_composed.py`` tries so many models for each
likelihood, in the place of a few in all.
"""

import os
from functools import partial

import numpy as np
import pymc as pm
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.shape_utils import change_dist_size
from scipy import special

import pymc_cloglog as pc
from tests.analyst import interpreted, log_likelihood, trace_of
from tests.prediction.composed_models import GROUPS, LIKELIHOODS, PARTS, SITES, composed, rows
from tests.sampling.test_free_level import levels_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::RuntimeWarning")]

WIDE = int(os.environ.get("COMPOSED_EXAMPLES", 0))
KINDS = [[name] for name in LIKELIHOODS] if WIDE else [list(LIKELIHOODS)]
FEW = {"max_examples": WIDE or 25, "phases": [Phase.generate]}
TRAIN, NEW, DRAWS = rows(9, 0), rows(6, 1), 1000
# No law has a distribution function that is this far from its draws' more than once in a million.
DISTANCE = np.sqrt(np.log(2e6) / (2 * DRAWS))


def prior_draws(model, seed):
    values = interpreted(pm.draw, model.free_RVs, 2, random_seed=seed)
    return trace_of(**{rv.name: x for rv, x in zip(model.free_RVs, values, strict=True)})


def outcomes(model, trace):
    """By draw and row, under the first draw of the parameters."""
    fixed = pm.do(model, {name: x.values[0, 0] for name, x in trace.posterior.items()})
    if isinstance(fixed["y"].owner.op, CustomSymbolicDistRV):  # Resizing would undo the `do`.
        return interpreted(pm.draw, fixed["y"], DRAWS, random_seed=0)
    return interpreted(pm.draw, change_dist_size(fixed["y"], (DRAWS,), True), random_seed=0)


def unless_refused(function, *args, **options):
    try:
        return function(*args, **options).values[0, 0]
    except ValueError as error:
        assert "has no" in str(error)
        return None


@pytest.mark.parametrize("kinds", KINDS, ids=lambda kinds: kinds[0] if WIDE else "any")
@settings(**FEW)
@given(data=st.data(), seed=st.integers(0, 99))
def test_predictions_are_pymcs(kinds, data, seed, tmp_path_factory):
    spec, path = data.draw(composed(kinds)), tmp_path_factory.getbasetemp() / "composed.fit"
    model = spec.build(TRAIN)
    pc.Fit(trace := prior_draws(model, seed), model=model).save(path)
    fit, drawn = pc.load(path), outcomes(spec.build(NEW), trace)
    options = {"censored": True} if isinstance(model["y"].owner.op, pm.Censored) else {}
    ask = partial(unless_refused, data=NEW, **options)

    if (mean := ask(pc.predict_mean, fit)) is not None:
        assert np.all(abs(mean - drawn.mean(axis=0)) <= (6 * drawn.std(axis=0) + 0.3) / DRAWS**0.5)
    if (proba := unless_refused(pc.predict_proba, fit, NEW)) is not None:
        shares = (drawn[..., None] == np.arange(proba.shape[1])).mean(axis=0)
        assert_allclose(proba, shares, atol=DISTANCE)
    if (cdf := ask(pc.predict_cdf, fit, values := np.unique(drawn[:4]))) is not None:
        assert_allclose(cdf, (drawn[..., None] <= values).mean(axis=0), atol=DISTANCE)
    if (quantiles := ask(pc.predict_quantiles, fit, q := np.array([0.1, 0.6]))) is not None:
        assert np.all((drawn[..., None] < quantiles - 1e-9).mean(axis=0) < q + DISTANCE)
        assert np.all((drawn[..., None] <= quantiles + 1e-9).mean(axis=0) > q - DISTANCE)
    if not options and (rmst := unless_refused(pc.predict_rmst, fit, 1.0, NEW)) is not None:
        assert_allclose(rmst[:, 0], np.minimum(drawn, 1).mean(axis=0), atol=DISTANCE)

    with spec.build(NEW, drawn[0]):
        expected = special.logsumexp(log_likelihood(trace)["y"].values[0], axis=0, b=0.5)
    events = {"event": 1} if spec.likelihood == "PiecewiseExponential" else {}
    found = pc.score(fit, drawn[0], NEW, **events).by_row["log_score"]
    assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("kinds", KINDS, ids=lambda kinds: kinds[0] if WIDE else "any")
@settings(**FEW | {"max_examples": WIDE // 2 or 8})
@given(data=st.data(), seed=st.integers(0, 99))
def test_two_spellings_predict_alike_also_for_a_new_group(kinds, data, seed):
    first = data.draw(composed(kinds))._replace(groups="centred")
    groups = data.draw(st.sampled_from(["scaled first", "scaled last", "take", "zero sum"]))
    second = first._replace(groups=groups, parts={x: k + 1 for x, k in first.parts.items()})
    draws = prior_draws(first.build(TRAIN), seed).posterior
    trace = draws.to_dataset().assign(v=draws["u"] / draws["tau"])
    new = NEW.assign(site=np.resize(["bern", "lima"], 6))
    options = {"event": 1} if first.likelihood == "PiecewiseExponential" else {}
    y = outcomes(first.build(NEW), draws.parent)[0]
    scores = [
        pc.score(trace, y, new, new_groups="average", model=x.build(TRAIN), **options).by_row
        for x in (first, second)
    ]
    assert_allclose(*scores, rtol=1e-4, atol=1e-6)


@settings(**FEW | {"max_examples": 10 * WIDE or 8})
@given(
    composed(),
    st.sampled_from([pm.Normal, pm.Laplace, pm.Logistic, pm.Cauchy]),
    st.sampled_from([1e-4, 0.3, 1e5]),
    st.sampled_from([-700.0, 50.0, 1e4]),
)
def test_the_prior_follows_a_shift_and_a_change_of_unit(spec, family, unit, shift):
    """Only the level of a forest is taken from the data, so the predictions follow if it does."""

    def level(unit, shift):
        with pm.Model(coords={"site": SITES, "term": ["z", "w"]}) as model:
            parts = [PARTS[x][k % 2](TRAIN) for x, k in spec.parts.items() if x != "intercept"]
            rest = sum(parts, GROUPS[spec.groups](TRAIN))
            f = pc.NormalBART("f", TRAIN[["x", "kind"]], sigma=unit, m=2)
            family("y", f + unit * rest, unit, observed=unit * (shift + TRAIN["z"].to_numpy()))
        return levels_of(model)["f_trees"] / unit - shift

    assert_allclose(level(unit, shift), level(1.0, 300.0), atol=0.1)
