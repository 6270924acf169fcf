"""The code in the README and on every page runs, with sampling cut short."""

import re
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_cloglog as pc
from tests.analyst import interpreted

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if BLOCK.search(p.read_text("utf-8"))
]


# A few draws give poor diagnostics, and ArviZ rightly says so.
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page_runs(page, short_sampling, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, str(page), "exec"), namespace)
    plt.close("all")


def test_the_robust_recipe_ignores_its_outlier(monkeypatch):
    blocks = BLOCK.findall((ROOT / "docs/composition.md").read_text("utf-8"))
    [recipe] = [block for block in blocks if "pm.StudentT" in block]
    rng, sample = np.random.default_rng(0), pm.sample
    options = {
        "tune": 60,
        "chains": 1,
        "random_seed": 1,
        "quiet": True,
        "nuts": {"max_treedepth": 3},
    }
    monkeypatch.setattr(pm, "sample", partial(interpreted, sample, 60, **options))
    found = {"np": np, "pm": pm, "pc": pc, "rng": rng, "X": rng.random((300, 3))}
    exec(recipe, found)
    error = found["idata"].posterior["f"] - 2 * found["X"][:, 0]
    assert np.sqrt((error**2).mean()) < 0.25  # Under y.std() it is 0.85.
