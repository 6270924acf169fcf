"""The stretch of a forest with its baseline, with no other move to hide a fault."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from pymc_cloglog.sampling.chain import Chain
from pymc_cloglog.sampling.moves import stretch
from pymc_cloglog.trees.prior import kinds
from tests.exactness.joint import assert_joint_is_kept
from tests.exactness.monte_carlo import Biased, run_chain
from tests.exactness.oracle import decode
from tests.exactness.test_joint import forest, stopping, table, tabulated

log_hazards = st.lists(st.floats(-4, 4), min_size=1, max_size=6).map(np.array)
factors = st.floats(0.5, 2)


@given(log_hazards, factors)
def test_cutpoints_are_multiplied_with_the_jacobian_of_differences(gamma, factor):
    def moved(gamma):
        return stretch.stretch_cutpoints(gamma, factor)[0]

    assert_allclose(np.exp(moved(gamma)).cumsum(), np.exp(gamma).cumsum() ** factor)
    slopes = [(moved(gamma + h) - moved(gamma - h)) / 2e-5 for h in 1e-5 * np.eye(len(gamma))]
    found = stretch.stretch_cutpoints(gamma, factor)[1]
    assert found == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-5)


@given(st.lists(st.floats(-2000, 30), min_size=1, max_size=6).map(np.array), factors)
def test_a_stretch_is_undone_even_where_classes_are_empty(gamma, factor):
    there, log_jacobian = stretch.stretch_cutpoints(gamma, factor)
    back, inverse = stretch.stretch_cutpoints(there, 1 / factor)
    assert_allclose([*back, inverse], [*gamma, -log_jacobian], atol=1e-8)


def check(stages, sigma, classes=4, n=2000):
    with pm.Model() as model:
        r, (subject, y, weights) = forest(stages, sigma), table(classes)
        if classes == 2:
            pc.Binary("y", r[subject], weights=weights, observed=1 - y)
        else:
            pc.Ordinal("y", r[subject], weights=weights, observed=y)

    def learned(point):
        return {} if sigma else {"log sigma": np.log(decode(model, point["r_trees"])[0].sigma)}

    watched = {"eta": r, "gamma": model["y_gamma"]}
    assert_joint_is_kept(model, watched, tabulated(stopping), learned, n=n, sweeps=1)


@pytest.fixture
def stretches_alone(monkeypatch):
    monkeypatch.setattr(
        Chain, "_moves", lambda chain: 3 * list(stretch.find_stretches([*chain.blocks.values()]))
    )
    monkeypatch.setattr(stretch, "_FIRST_STEP", 0.4)


@pytest.mark.usefixtures("stretches_alone")
@pytest.mark.parametrize(
    ("stages", "sigma", "classes"), [(None, None, 4), (3, None, 4), (None, 1.5, 2)]
)
def test_the_joint_distribution_is_kept(stages, sigma, classes):
    check(stages, sigma, classes)


@pytest.mark.usefixtures("stretches_alone")
def test_a_missing_jacobian_is_noticed(monkeypatch):
    right = stretch.stretch_cutpoints
    monkeypatch.setattr(stretch, "stretch_cutpoints", lambda *given: (right(*given)[0], 0.0))
    with pytest.raises(Biased, match="standard errors"):
        check(None, None)


@pytest.fixture
def low_limit(monkeypatch):
    """Moves the limit on ``sigma`` down to where the joint distribution is densest."""
    monkeypatch.setattr(kinds, "MOST_OVER_MEDIAN", 1.0)


@pytest.fixture
def no_limit_in_stretches(monkeypatch):
    right = stretch.log_sigma_logp
    wrong = lambda x, prior: right(x, prior._replace(most=np.inf))  # noqa: E731
    monkeypatch.setattr(stretch, "log_sigma_logp", wrong)


@pytest.mark.usefixtures("stretches_alone", "low_limit")
def test_the_joint_distribution_is_kept_at_the_limit_on_sigma():
    check(None, None, n=1000)


@pytest.mark.usefixtures("stretches_alone", "low_limit", "no_limit_in_stretches")
def test_a_limit_that_is_ignored_is_noticed():
    with pytest.raises(Biased, match="log sigma"):
        check(None, None, n=1000)


def sigmas_of_separable_classes():
    x = np.arange(300) % 6
    with pm.Model() as model:
        pc.Ordinal("y", pc.LogGammaBART("r", x, m=10), observed=x)
    return np.array(
        [decode(model, point["r_trees"])[0].sigma for point in run_chain(model, 150, 3)]
    )


def test_separable_classes_stretch_sigma_up_to_its_limit_and_no_further(monkeypatch):
    right, outcomes = stretch.Stretch._try, []
    monkeypatch.setattr(
        stretch.Stretch, "_try", lambda *x: outcomes.append(right(*x)) or outcomes[-1]
    )
    sigmas = sigmas_of_separable_classes()
    assert 3.5 < np.median(sigmas) < sigmas.max() <= 4
    assert sum(logp is not None for logp in outcomes[len(outcomes) // 2 :]) > 20


@pytest.mark.usefixtures("no_limit_in_stretches")
def test_they_would_stretch_it_further_without_the_limit():
    assert sigmas_of_separable_classes().max() > 4
