"""Columns and pairs are ranked rightly on a fit whose truth is known."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from pymc_cloglog.analysis.explain import importance
from tests.analyst import fit
from tests.prior_forests import prior_draws

RNG, N = np.random.default_rng(0), 300
DF = pd.DataFrame(RNG.normal(size=(N, 4)), columns=["a", "b", "c", "noise"]).assign(
    flag=RNG.random(N) < 0.5, label=pd.Categorical(RNG.integers(100, size=N))
)
DF["copy"] = DF["c"]


@pytest.fixture(scope="module")
def known():
    y = 1.5 * np.sign(DF["a"] * DF["b"]) + DF["a"] + 2 * DF["c"] + 1.5 * DF["flag"]
    with pm.Model():
        f = pc.NormalBART("f", DF, sigma=3.0, m=50, store=False)
        pm.Normal("y", f, 1.0, observed=y + RNG.normal(size=N))
        return pc.Fit(fit(200, chains=2), draws=100)


def test_the_real_columns_are_selected(known):
    table = pc.importance(known)
    assert table["share"].is_monotonic_decreasing and np.isclose(table["share"].sum(), 1)
    assert table["selected"][["a", "b", "flag"]].all() and table["selected"][["c", "copy"]].any()
    assert not table["selected"][["noise", "label"]].any()
    assert table["share"][["noise", "label"]].sum() < 0.01
    means = pc.explain(known, mean=True).to_pandas()
    assert_allclose(table["size"], means.std(ddof=0)[table.index])
    with pytest.warns(UserWarning, match="overstates 'label'"):
        pc.project(known, ["flag", "label"])
    with pytest.warns(UserWarning, match="importance cannot be trusted"):
        pc.project(known)


def test_the_real_pair_is_first(known, monkeypatch):
    table = pc.interactions(known)
    assert table[["first", "second"]][table["selected"]].values.tolist() == [["a", "b"]]
    assert table["share"][0] > 0.1 > 10 * table["share"][1]
    monkeypatch.setattr("pymc_cloglog.data.memory.BLOCK_NUMBERS", 2000)
    pd.testing.assert_frame_equal(pc.interactions(known), table)
    monkeypatch.setattr(importance, "_MOST_PAIRED", 5)
    fewer = pc.interactions(known)
    assert len(fewer) == 10 and not {"noise", "label"} & {*fewer["first"], *fewer["second"]}
    pd.testing.assert_frame_equal(fewer[:1], table[:1])


def test_edges(known):
    with pytest.raises(ValueError, match="data has one row"):
        pc.importance(known, DF[:1])
    alike = pc.importance(known, DF.iloc[[0, 0, 0]])
    assert np.isclose(alike["share"].sum(), 1) and not alike["selected"].any()
    with pm.Model() as model:
        pc.NormalBART("f", DF[["a"]], sigma=1.0)
        with pytest.warns(UserWarning, match="With under 20 draws"):
            assert pc.interactions(prior_draws(model)).empty


def test_near_copies_share_their_part_and_are_selected_together():
    """Five copies carry 92% of the signal, and a weak column the rest."""
    rng, copies = np.random.default_rng(1), [f"copy {k}" for k in range(5)]
    z, weak, idle, noise = rng.normal(size=(4, 400))
    X = pd.DataFrame({name: z + rng.normal(0, 0.01, 400) for name in copies})
    with pm.Model():
        f = pc.NormalBART("f", X.assign(weak=weak, idle=idle), sigma=1.0, m=50, store=False)
        pm.Normal("y", f, 0.3, observed=0.92**0.5 * z + 0.08**0.5 * weak + 0.3 * noise)
        table = pc.importance(pc.Fit(fit(200, chains=4), draws=200))
    assert abs(table["share"][copies].sum() - 0.92) < 0.04
    assert table["selected"].to_dict() == {**dict.fromkeys([*copies, "weak"], True), "idle": False}
    assert set(table["group"]) == {"", ", ".join(copies)}
