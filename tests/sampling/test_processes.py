"""Seeds, workers, interrupts, memory, and other packages in the same process."""

import gc
import multiprocessing
import os
import re
import signal
import sys
import weakref

import numpy as np
import psutil
import pymc as pm
import pytest

import pymc_cloglog as pc
from tests.analyst import fit, survey
from tests.subprocesses import run_script

X, Y = survey()
CAN_FORK = "fork" in multiprocessing.get_all_start_methods()
# Python warns of forking beside the threads that BLAS or an earlier test may have started.
pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")


def build(**forest):
    with pm.Model() as model:
        pc.Ordinal("y", pc.LogGammaBART("r", X, m=10, **forest), observed=Y)
    return model


@pytest.mark.parametrize("method", ["fork", "spawn"] if CAN_FORK else ["spawn"])
def test_the_seed_alone_fixes_the_draws(method):
    alone = fit(chains=2, model=build()).posterior
    assert alone.equals(fit(chains=2, cores=2, mp_ctx=method, model=build()).posterior)
    assert not np.array_equal(*alone["r"].values)
    assert not alone.equals(fit(chains=2, random_seed=2, model=build()).posterior)
    assert not multiprocessing.active_children()


@pytest.mark.skipif(not CAN_FORK, reason="needs POSIX signals")
@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_keeps_the_finished_draws(cores):
    counts = [0] * cores

    def press(trace, draw):
        counts[draw.chain] += 1
        if min(counts) == counts[draw.chain] == 20:
            os.kill(os.getpid(), signal.SIGINT)

    # A test run in the background inherits an ignored SIGINT.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with build():
            idata = fit(20_000, tune=5, chains=cores, cores=cores, mp_ctx="fork", callback=press)
            assert 10 < idata.posterior.sizes["draw"] < 20_000
            np.testing.assert_allclose(pc.predict(idata, "r"), idata.posterior["r"], atol=1e-12)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not multiprocessing.active_children()


def test_twenty_fits_leave_nothing_behind():
    process, tables = psutil.Process(), []
    children = process.children()
    for _ in range(20):
        with pm.Model() as model:
            r = pc.LogGammaBART("r", np.zeros((50, 2)), m=5)
            pc.Binary("y", r, observed=np.arange(50) % 2)
            pc.predict_proba(fit(2))
        tables.append(weakref.ref(model["r_X"].get_value(borrow=True)))
        del model, r
    gc.collect()
    assert sum(table() is not None for table in tables) <= 1
    assert process.children() == children


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_what_cannot_fit_under_a_memory_cap_is_refused_with_its_cure():
    printed = run_script("""
import resource, numpy as np, psutil, pymc as pm, pymc_cloglog as pc
from tests.analyst import fit
x = np.linspace(0, 1, 20_000)
with pm.Model():
    pc.PiecewiseExponential("t", pc.LogGammaBART("r", x, m=5), observed=1 + x)
    idata = fit(50, tune=0)
    cap = psutil.Process().memory_info().vms + 10**9
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    for request in (lambda: fit(5000), lambda: pc.predict_survival(idata, np.arange(200))):
        try:
            request()
        except MemoryError as error:
            print(error)
    print(pc.predict_survival(idata.isel(draw=[0, 1]), np.arange(200), mean=True).shape)
""")
    trace, prediction, cured = printed.splitlines()
    assert re.search(r"need 2\.\d GB.*store=False", trace)
    assert "1.6 GB" in prediction and "mean=True" in prediction
    assert cured == "(20000, 200)"


def test_a_nearly_full_table_gives_a_warning():
    with pytest.warns(UserWarning, match="nearly full.*max_nodes above 14"):
        fit(30, model=build(max_nodes=14))


@pytest.mark.skipif(not CAN_FORK, reason="spawning is slow")
def test_a_workers_warning_reaches_the_log(caplog):
    fit(
        30,
        chains=2,
        cores=2,
        mp_ctx="fork",
        quiet=False,
        progressbar=False,
        model=build(max_nodes=14),
    )
    assert "nearly full" in caplog.text
