"""The argument ``interaction_constraints``: what it allows in each model, and what it refuses."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_cloglog as pc
from pymc_cloglog.estimators import BARTClassifier, BARTRegressor, BARTSurvival
from pymc_cloglog.forests.ops import is_forest
from pymc_cloglog.trees.forest import LEAF
from pymc_cloglog.trees.stored.table import decode_forest
from tests.analyst import fit, interpreted
from tests.prior_forests import awkward_table

RNG = np.random.default_rng(0)
X = pd.DataFrame({name: RNG.uniform(-1, 1, 60) for name in "abc"} | {"d": [*"uvw"] * 20})
X.loc[:5, "c"] = np.nan
# The outcome is all interaction, so the data pull against every constraint below.
Y = 4 * X["a"] * X["b"] + 3 * X["b"] * (X["d"] == "u") + RNG.normal(0, 0.3, 60)
CLASSES = np.digitize(Y, [-0.5, 0.5])
STAGE = "(stage)"


def spec_of(model, name="f_trees"):
    return model[name].owner.op.spec


def pairs_in(spec, tables):
    """Return the pairs of names that share a path from a root, in any of the tables."""
    names, found = [*spec.schema.names, STAGE], set()
    for table in tables:
        header, forest = decode_forest(table, spec.header.layout)
        for tree in forest.nodes[: header.m]:
            paths = [(1, set())]
            for node, above in paths:
                if tree[node]["kind"] == LEAF:
                    found.update(itertools.combinations(sorted(above), 2))
                else:
                    below = above | {names[tree[node]["column"]]}
                    paths += [(2 * node, below), (2 * node + 1, below)]
    return found


def prior_tables(spec, n=5):
    rng = np.random.default_rng(0)
    return [spec.draw(rng, 1.0) for _ in range(n)]


def staged(constraints, rows=X):
    with pm.Model() as model:
        pc.LogGammaBART("f", rows, stages=3, stage_weight=3, interaction_constraints=constraints)
    return spec_of(model)


@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        ("additive", {(STAGE, name) for name in "abcd"}),
        ([["a", "b"]], {("a", "b"), *((STAGE, name) for name in "abcd")}),
        ([[STAGE]], set()),
        ([("a", "b"), {"b", "d"}, ["a", STAGE]], {("a", "b"), ("b", "d"), (STAGE, "a")}),
        ([X.columns, ["c", STAGE]], {*itertools.combinations("abcd", 2), (STAGE, "c")}),
    ],
)
def test_prior_draws_have_the_allowed_pairs_and_no_others(constraints, expected):
    spec = staged(constraints)
    assert pairs_in(spec, prior_tables(spec)) == expected


def test_a_column_called_stage_is_not_the_stage():
    spec = staged([["a", "stage"], ["b", STAGE]], X.rename(columns={"d": "stage"}))
    assert pairs_in(spec, prior_tables(spec)) == {("a", "stage"), (STAGE, "b")}


def test_more_groups_than_the_bits_of_a_word():
    wide = pd.DataFrame(RNG.random((10, 13))).add_prefix("x")
    pairs = list(itertools.combinations(sorted(wide), 2))[:70]
    spec = staged([*pairs, [STAGE]], wide)
    assert pairs_in(spec, prior_tables(spec, 40)) == set(pairs)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (None, [[*"abcd"]]),
        (None, [[*"abcd", STAGE]]),
        ("additive", [["a"], ["c", "c"], []]),
        ("additive", [[name, STAGE] for name in "abcd"]),
        ("pairs", list(itertools.combinations("abcd", 2))),
        ([[*"abc"]], [["d"], ["b", "a"], [*"cba"]]),
    ],
)
def test_two_spellings_give_the_same_draws(one, other):
    assert_array_equal(prior_tables(staged(one)), prior_tables(staged(other)))


def test_an_additive_normal_forest_is_smaller_unless_it_is_wide():
    found = []
    for constraints, n in ((None, 2), ("additive", 2), ([["x0"]], 2), ("additive", 40)):
        with pm.Model() as model:
            rows = RNG.random((900, n))
            pc.NormalBART("f", rows, sigma=1, interaction_constraints=constraints)
        found.append((spec_of(model).header.m, spec_of(model).beta))
    assert found == [(600, 1), (200, 2), (200, 2), (600, 2)]


@pytest.mark.parametrize("constraints", ["additive", "pairs", [["constant", "empty"]]])
@pytest.mark.parametrize("columns", [slice(None), slice("constant", "empty")])
def test_columns_that_cannot_be_split(constraints, columns):
    spec = staged(constraints, awkward_table().loc[:, columns])
    assert not {"constant", "empty"} & set(itertools.chain(*pairs_in(spec, prior_tables(spec))))


def normal_model(constraints, **options):
    with pm.Model() as model:
        f = pc.NormalBART("f", X, sigma=2, m=20, interaction_constraints=constraints, **options)
        pm.Normal("y", f, 0.5, observed=Y)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"smooth": True}, {"monotone": {"a": "increasing"}}])
def test_the_partial_effects_of_an_additive_forest_are_the_fit(options, tmp_path):
    model = normal_model("additive", **options)
    idata = interpreted(pc.extend, fit(model=model), 5, model=model, random_seed=1)
    pc.Fit(idata, model=model).save(tmp_path / "additive.fit")
    saved, row = pc.load(tmp_path / "additive.fit"), X.iloc[[10]]
    curves = pc.partial_dependence(saved, data=X, grid=dict(row.items()))
    values = pc.predict(saved, "f", X)
    effects = sum(curve.isel(at=0, drop=True) - values.mean("row") for curve in curves.values())
    assert_allclose(values.mean("row") + effects, values.isel(row=10), atol=1e-5)


@pytest.mark.slow
def test_the_general_path_and_outputs_obey_the_groups():
    with pm.Model() as model:
        f = pc.NormalBART("f", X, sigma=1, m=10, outputs=2, interaction_constraints=[["a", "b"]])
        pm.Laplace("y", f[:, 0], pm.math.exp(f[:, 1]), observed=Y)
    posterior = fit(30, model=model).posterior
    for name in ("f_trees_0", "f_trees_1"):
        assert pairs_in(spec_of(model, name), posterior[name].values[0]) == {("a", "b")}


@pytest.mark.slow
def test_refits_keep_the_constraints():
    """Only a forest that may join the right columns can predict these outcomes."""
    elpd = []
    for constraints in ("additive", [["a", "b"], ["b", "d"]]):
        model = normal_model(constraints)
        idata = fit(30, model=model)
        elpd.append(interpreted(pc.kfold, idata, 2, model=model, random_seed=1).elpd)
    assert elpd[1] > elpd[0] + 50


@pytest.mark.slow
def test_a_trace_that_breaks_the_constraints_is_not_extended():
    idata = fit(model=normal_model(None))
    with pytest.raises(ValueError, match="impossible under the model's interaction_constraints"):
        pc.extend(idata, 5, model=normal_model("additive"))


def built_by(function):
    with pm.Model() as model:
        function("y", X, observed=Y, interaction_constraints=[["a", "b"]])
    return model


def estimated_by(estimator, y):
    options = {"interaction_constraints": [["a", "b"]]}
    return estimator(forest_options=options).build_model(X, y)


@pytest.mark.parametrize(
    ("build", "n_forests"),
    [
        (lambda: built_by(pc.NumericRegression), 2),
        (lambda: built_by(pc.DensityRegression), 2),
        (lambda: estimated_by(BARTRegressor, Y), 2),
        (lambda: estimated_by(BARTClassifier, CLASSES), 3),
        (lambda: estimated_by(BARTSurvival, np.rec.fromarrays([CLASSES > 0, np.exp(Y)])), 1),
    ],
)
def test_every_forest_of_a_ready_made_model_obeys(build, n_forests):
    specs = [rv.owner.op.spec for rv in build().free_RVs if is_forest(rv)]
    pairs = [{p for p in pairs_in(spec, prior_tables(spec)) if STAGE not in p} for spec in specs]
    assert pairs == [{("a", "b")}] * n_forests


@pytest.mark.parametrize(
    ("constraints", "error", "message"),
    [
        ("pairwise", ValueError, "must be 'additive', 'pairs', or a list"),
        (True, TypeError, "must be 'additive', 'pairs', or a list"),
        ({"a": "b"}, TypeError, "must be 'additive', 'pairs', or a list"),
        (itertools.combinations("abc", 2), TypeError, "or a list of groups"),
        (["a", "b"], TypeError, "the entry 'a', which is not a list of columns"),
        ([], ValueError, "names no column. Give 'additive'"),
        ([["a", "e"]], ValueError, "names 'e', which is not a column of X. The columns are 'a'"),
        ([[0, 1]], ValueError, "names 0, which is not a column"),
        ([["a", STAGE]], ValueError, "this forest has no stages"),
    ],
)
def test_bad_constraints_are_refused_and_leave_the_model_empty(constraints, error, message):
    with pm.Model() as model, pytest.raises(error, match=f"interaction_constraints .*{message}"):
        pc.NormalBART("f", X, sigma=1, interaction_constraints=constraints)
    assert not model.named_vars


def test_the_error_gives_the_name_of_the_stage():
    with pytest.raises(ValueError, match=r"The forest's stage is called '\(stage\)'"):
        staged([["a", "stage"]])
