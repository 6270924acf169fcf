"""Settings and fits that all the tests share."""

import gc
import os
from collections import Counter
from functools import partial, partialmethod
from pathlib import Path

import arviz as az
import matplotlib
import numpy as np
import pymc as pm
import pytensor
import pytest
from hypothesis import settings

from tests.analyst import fit
from tests.survey_models import ordinal_model

# Every run tries the same examples, and none fails because a kernel took time to compile.
settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")

# Every test here is slow: it runs long chains or another process.
SLOW = ["exactness", "sampling/test_processes.py", "sampling/test_pymc_bart.py"]
# These long tests run only with --thorough, so that the usual run stays short. So do two in three
# of the cases of each test in `exactness`. Every test there still runs its first case.
THOROUGH = [
    "test_trees_that_cannot_split_match_pure_nuts",
    "test_ridges_do_not_crawl",
    "test_the_joint_distribution_with_stages_and_a_learned_sigma",
    "test_a_smooth_chain_matches_the_exact_posterior",
    "test_a_forest_is_compared_with_ordered_probit",
    "test_a_dask_cluster_gives_the_serial_result",
    "test_equals_refitting_by_hand[mixture]",
    "test_a_forest_beside_a_gaussian_process[space]",
    "test_nuts_finds_the_dirichlet_posterior_of_the_cutpoints[none]",
    "test_each_package_samples_its_own_forest[pymc_bart, pymc_cloglog]",
]


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run every case of the long tests")


def pytest_configure():
    # The default backend needs no C compiler, but an interpreted graph would call it for seconds
    # to fold a constant. The variable reaches the processes that tests start.
    pytensor.config.cxx = ""
    os.environ["PYTENSOR_FLAGS"] = f"cxx=,{os.environ.get('PYTENSOR_FLAGS', '')}"
    # PyTensor records where each variable was made, which takes a twentieth of most tests' time.
    pytensor.config.traceback__limit = 0


def pytest_collection_modifyitems(config, items):
    slow, cases = [Path(__file__).parent / place for place in SLOW], Counter()
    for item in items:
        cases[test := (item.path, item.originalname)] += 1
        is_extra = item.path.parent.name == "exactness" and cases[test] % 3 != 1
        is_listed = item.name in THOROUGH or item.originalname in THOROUGH
        if (is_extra or is_listed) and not config.getoption("--thorough"):
            item.add_marker(pytest.mark.skip(reason="runs with --thorough"))
        if any(item.path.is_relative_to(place) for place in slow):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    # The collector would otherwise keep walking the imported modules and the graphs' many nodes.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def ordinal_fit():
    """The survey's ordinal model, and two chains of 150 draws. Change only copies of them."""
    model = ordinal_model()
    return model, fit(150, chains=2, model=model)


@pytest.fixture
def short_sampling(monkeypatch):
    """Lets the manual's code run as it is written, with few draws and no compiler."""
    sample = pm.sample
    short = {"draws": 13, "tune": 5, "chains": 2, "cores": 1, "quiet": True, "random_seed": 1}
    monkeypatch.setattr(pm, "sample", lambda *_, **options: sample(**options | short))
    shallow = partialmethod(pm.NUTS.__init__, max_treedepth=2, early_max_treedepth=2)
    monkeypatch.setattr(pm.NUTS, "__init__", shallow)
    # So few draws give many rows a high Pareto k, and each would be refitted.
    monkeypatch.setattr(az, "reloo", partial(az.reloo, k_threshold=np.inf))
    matplotlib.use("Agg")
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
