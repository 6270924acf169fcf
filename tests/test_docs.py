"""The manual's code runs with sampling cut short, and the manual names only what exists."""

import ast
import pkgutil
import re
from functools import partial, wraps
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_cloglog as pc
from tests.analyst import interpreted

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
WITH_OUTPUT = re.compile(
    BLOCK.pattern + r"\n(?:\n<!-- output -->(.*?)<!-- end of output -->)?", BLOCK.flags
)
MANUAL = {p: p.read_text("utf-8") for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}
PAGES = [page for page, text in MANUAL.items() if BLOCK.search(text)]
PROBABILITIES = ["predict_proba", "predict_cdf", "predict_survival", "predict_survival_path"]
NUMBERS = ["predict", "predict_mean", "predict_density", "predict_hazard", "predict_rmst"]
NUMBERS += ["average", "effect", "partial_dependence"]


def checked(function):
    """The same function, which also asserts that its answer is made of possible values."""

    @wraps(function)
    def call(*args, **kwargs):
        answer = function(*args, **kwargs)
        if isinstance(answer, xr.DataArray):
            assert answer.size and np.isfinite(answer.values).all(), function.__name__
            if function.__name__ in PROBABILITIES:
                assert 0 <= answer.min() <= answer.max() <= 1 + 1e-9, function.__name__
        return answer

    return call


# A few draws give poor diagnostics, and ArviZ rightly says so.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
@pytest.mark.filterwarnings("ignore:numpy.core.*is deprecated")  # SurvSet's pickles are old.
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_page_prints_and_draws_what_it_shows(page, short_sampling, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    for name in PROBABILITIES + NUMBERS:
        monkeypatch.setattr(pc, name, checked(getattr(pc, name)))
    namespace = {"__name__": "__main__"}
    for code, shown in WITH_OUTPUT.findall(MANUAL[page]):
        plt.close("all")
        exec(compile(code, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        if shown:
            assert len(plt.get_fignums()) == shown.count("!["), code
        if table := re.search(r"```text\n(.*)", shown):
            assert words(table[1]) <= words(printed), code
    plt.close("all")


def words(text):
    """The words that do not depend on the draws."""
    return set(re.findall(r"[A-Za-z_]{2,}", text)) - {"True", "False"}


def test_every_name_and_file_in_the_manual_exists():
    pages = [text for page, text in MANUAL.items() if page.name != "release-notes.md"]
    text = "\n".join([*pages, (ROOT / "CONTRIBUTING.md").read_text("utf-8")])
    assert set(re.findall(r"\bpc\.(\w+)", text)) - {"predict_"} <= set(pc.__all__)
    for name in set(re.findall(r"\bpymc_cloglog(?:\.\w+)+", text)):
        pkgutil.resolve_name(name)
    paths = set(
        re.findall(r"(?<![\w/])(?:tests|benchmarks|scripts|examples)/[\w/]+(?:\.py)?", text)
    )
    assert paths
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_every_message_that_the_manual_quotes_is_in_the_code():
    table = MANUAL[ROOT / "docs/errors.md"].split("## Limits")[0]
    quotes = re.findall(r"`([^`]+)`", "".join(re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)))
    trees = [ast.parse(path.read_bytes()) for path in ROOT.glob("pymc_cloglog/**/*.py")]
    constants = (x.value for tree in trees for x in ast.walk(tree) if isinstance(x, ast.Constant))
    code = "\n".join(value for value in constants if isinstance(value, str))
    assert quotes
    assert [x for quote in quotes for x in quote.split("...") if x.strip() not in code] == []


@pytest.mark.slow
def test_the_robust_recipe_ignores_its_outlier(monkeypatch):
    blocks = BLOCK.findall(MANUAL[ROOT / "docs/composition.md"])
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
