"""Compiling, and the cache of compiled code."""

import os
import re
import shutil
from pathlib import Path

import numba
import numpy as np
import pytest

from pymc_cloglog.trees import jit, passes
from pymc_cloglog.trees.forest import MISSING_LEFT, ROOT, stumps


def caller_and_callee():
    callee = jit.jit(lambda x, step=1: x + step, {}, cache=False)
    return jit.jit(lambda x: callee(x) * callee(x, 2), {}, cache=False), callee


def test_only_what_python_calls_becomes_machine_code():
    assert numba.version_info.short in jit.TESTED, "Try this numba, and add it to TESTED."
    caller, callee = caller_and_callee()
    assert caller(3) == 20
    assert not callee.signatures
    assert callee(0.5) == 1.5


def test_an_untested_numba_compiles_in_its_own_way(monkeypatch):
    monkeypatch.setattr(jit, "TESTED", set())
    caller, callee = caller_and_callee()
    assert caller(3) == 20
    assert callee.signatures


@pytest.mark.slow
def test_routing_vectorises():
    """It is ten times slower if not, and no other test would tell."""
    route = jit.jit(passes.route.py_func, passes.route.targetoptions, cache=False)
    forest, at = stumps(1, 0), np.empty(4, np.uint8)
    forest.nodes[0, ROOT:4] = 0
    forest.nodes[["kind", "threshold"]][0, ROOT] = MISSING_LEFT, 1
    route(forest, 0, np.arange(4, dtype=np.uint8)[None], 0, 0, at)
    assert at.tolist() == [0, 0, 1, 1]
    assert re.search(r"icmp u\w+ <\d+ x i8>", route.inspect_llvm(route.signatures[0]))


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A copy of the package to edit, with no cache folder chosen by the user."""
    copy = tmp_path / "pymc_cloglog"
    shutil.copytree(jit._PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(jit, "_PACKAGE", copy)
    monkeypatch.setattr(jit, "_users_cache", lambda: tmp_path / "user")
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(numba.config, "CACHE_LOCATOR_CLASSES", "", raising=False)
    yield copy
    jit.cache_folder.cache_clear()


def folder_in_a_new_process():
    jit.cache_folder.cache_clear()
    return jit.cache_folder()


@pytest.mark.parametrize(
    ("edited", "renews"),
    [("trees/prior/grid.py", True), ("__init__.py", True), ("py.typed", False)],
)
def test_an_edit_of_any_source_renews_the_cache(package, edited, renews):
    before = folder_in_a_new_process()
    with (package / edited).open("a") as file:
        file.write("EDITED = True\n")
    assert (folder_in_a_new_process() != before) == renews


def test_only_our_least_recently_used_folders_are_removed(package):
    ours = folder_in_a_new_process()
    older = [ours.with_name(f"pymc_cloglog-{k:016x}") for k in range(7)]
    foreign = [ours.with_name("pymc_cloglog-notes"), ours.with_name(f"other-{0:016x}")]
    for time, folder in enumerate([ours, *foreign, *older]):
        folder.mkdir(exist_ok=True)
        (folder / "code.nbc").touch()
        os.utime(folder, (time, time))
    assert folder_in_a_new_process() == ours
    assert set(ours.parent.iterdir()) == {ours, *foreign, *older[-4:]}


def load_kernel(source):
    folder_in_a_new_process()
    names = {"__name__": __name__, "kernel": jit.kernel}
    exec(compile(source.read_text(), source, "exec"), names)
    return names["double"]


@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_install(package, tmp_path, has_home):
    # A file in a folder's place stops even root, whom permissions do not.
    (package / "__pycache__").touch()
    if not has_home:
        (tmp_path / "user").touch()
    source = package / "double.py"
    source.write_text("@kernel\ndef double(x):\n    return 2 * x\n")
    assert load_kernel(source)(2) == 4
    again = load_kernel(source)
    assert again(3) == 6
    assert bool(again.stats.cache_hits) == has_home
    assert bool(list(Path(tmp_path).glob("user/**/*.nbc"))) == has_home
