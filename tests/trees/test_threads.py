"""A large table is taken in chunks, which threads may share."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_cloglog as pc
from pymc_cloglog.trees.sampler import ForestSampler, partial_sums, sweeps

pytestmark = pytest.mark.slow
ROWS = 9 * partial_sums.CHUNK + 77


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((ROWS, 3)), columns=["a", "b", "c"])
    return X.assign(shop=pd.Categorical(rng.integers(60, size=ROWS)))


@pytest.fixture
def always_shared(monkeypatch):
    """Records the number of threads of each pass, and keeps the clock out of the choice."""
    used, shared = [], sweeps.shared_backfit
    monkeypatch.setattr(sweeps.time, "perf_counter", lambda: 0.0)
    monkeypatch.setattr(sweeps, "shared_backfit", lambda n, *x: used.append(n) or shared(n, *x))
    return used


def swept(table, forest, n_threads):
    """A sampler after some sweeps, and a proposal for the general path."""
    rng = np.random.default_rng(1)
    with pm.Model():
        node = forest("r", table, m=8, sigma=1.0, store=False).owner
    spec, X = node.op.spec, node.inputs[1].eval()
    sampler = ForestSampler(spec.header, spec.grid(X), X)
    sampler.threads = sweeps.Threads(n_threads)
    sampler.load(spec.start(1.0), 1.0)
    y = rng.poisson(np.exp(table["a"] * (table["b"] > 0.5) / 4)).astype(float)

    def cells():
        is_normal = forest is pc.NormalBART
        return (np.ones(ROWS), y - sampler.values) if is_normal else (y, np.exp(sampler.values))

    for _ in range(3):
        sampler.sweep(rng, *cells(), 3)
    return sampler, sampler.propose(rng, *cells(), 4).values, rng.random()


@pytest.mark.parametrize("forest", [pc.LogGammaBART, pc.NormalBART])
def test_any_number_of_threads_gives_the_same_draws(table, forest, always_shared):
    alone, *others = (swept(table, forest, n) for n in (1, 2, 3))
    assert alone[0].accepted > 5 and set(always_shared) == {2, 3}
    for sampler, proposed, next_number in others:
        np.testing.assert_array_equal(sampler.values, alone[0].values)
        np.testing.assert_array_equal(proposed, alone[1])
        assert next_number == alone[2]


@pytest.mark.parametrize("forest", [pc.LogGammaBART, pc.NormalBART])
def test_chunks_give_the_draws_of_the_whole_table(table, forest, monkeypatch):
    chunked = swept(table, forest, 1)[0]
    monkeypatch.setattr(partial_sums, "_LARGEST_WHOLE", 10**9)
    np.testing.assert_allclose(chunked.values, swept(table, forest, 1)[0].values, atol=1e-5)


@pytest.mark.parametrize(("chains", "cores", "wanted"), [(1, 2, {2}), (1, 1, set()), (2, 1, set())])
def test_only_idle_cores_get_threads(table, always_shared, chains, cores, wanted):
    with pm.Model():
        pm.Poisson(
            "y", pm.math.exp(pc.LogGammaBART("r", table, m=3, store=False)), observed=np.ones(ROWS)
        )
        pm.sample(
            2, tune=0, chains=chains, cores=cores, quiet=True, compute_convergence_checks=False
        )
    assert set(always_shared) == wanted


def test_threads_that_are_slower_are_seldom_tried(monkeypatch):
    clock, used = [0.0], []

    def taking(seconds):
        return lambda *_: (used.append(seconds), clock.append(clock[-1] + seconds))

    monkeypatch.setattr(sweeps.time, "perf_counter", lambda: clock[-1])
    monkeypatch.setattr(sweeps, "_backfit", taking(1))
    monkeypatch.setattr(sweeps, "shared_backfit", taking(5))
    monkeypatch.setattr(sweeps.Threads, "count", lambda *_: 2)
    chooser = sweeps.Threads(2)
    for _ in range(200):
        chooser.backfit(None, SimpleNamespace(counted=[0]), SimpleNamespace(stop=1), None)
    assert 2 <= used.count(5) <= 5
