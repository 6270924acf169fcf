"""The code in the README and on every page runs, with sampling cut short."""

import re
from functools import partial, partialmethod
from pathlib import Path

import arviz as az
import matplotlib
import pymc as pm
import pytensor
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(p.read_text("utf-8"))
]


# A few draws give poor diagnostics, and ArviZ rightly says so.
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, monkeypatch, tmp_path):
    sample = pm.sample
    short = {"draws": 25, "tune": 10, "chains": 2, "cores": 1, "quiet": True, "random_seed": 1}
    monkeypatch.setattr(pm, "sample", lambda *_, **options: sample(**options | short))
    shallow = partialmethod(pm.NUTS.__init__, max_treedepth=2, early_max_treedepth=2)
    monkeypatch.setattr(pm.NUTS, "__init__", shallow)
    # So few draws give many rows a high Pareto k, and each would be refitted.
    monkeypatch.setattr(az, "reloo", partial(az.reloo, k_threshold=1.0))
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    namespace = {"__name__": "__main__"}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        for block in BLOCK.findall(page.read_text("utf-8")):
            exec(compile(block, str(page), "exec"), namespace)
