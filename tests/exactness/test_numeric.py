"""The sampler of `pc.Numeric` is exact, for each shape of outcome and for any weights."""

import numpy as np
import pymc as pm
import pytest

import pymc_cloglog as pc
from pymc_cloglog.numeric import extension
from pymc_cloglog.numeric.term import NumericTerm
from tests.exactness.joint import assert_joint_is_kept
from tests.exactness.monte_carlo import (
    INTERPRETED,
    Biased,
    assert_means,
    evaluator,
    run_chain,
    stack,
)
from tests.numeric.oracle import SHAPES, Oracle, tables

X = {"x": np.arange(8.0)}


def build(shape, y, weights=None, offset=0.0):
    (bins, limits), rows = tables(shape), {"x": X["x"][: len(y)]}
    with pm.Model() as model:
        f = pc.NormalBART("f", rows, m=2, mu=0.0, sigma=pm.Data("sigma", 0.8))
        r = pc.LogGammaBART("r", rows, m=2, sigma=0.7)
        given = {"bins": bins, "limits": limits, "weights": weights}
        pc.Numeric("y", f, r + offset, observed=pm.Data("outcome", y), **given)
    log_precision = pm.math.log(model["y_precision"]) + r + offset
    return model, {"bends": model["y_bends"], "loc": f, "log_precision": log_precision}


def check_joint(shape):
    model, watched = build(shape, SHAPES[shape][:8], offset=-1.5)
    assert set(pc.BARTGibbs(model=model, compile_kwargs=INTERPRETED).paths.values()) == {
        "conjugate"
    }

    def simulate(rng, values):
        y = Oracle(*tables(shape), **values).draw(rng, 8)

        def closeness(values):
            """This stands for the likelihood. It is high where the parameters suit the data."""
            centres = Oracle(*tables(shape), **values).outcome(values["loc"])
            return -np.log(abs(y - centres) + np.exp(-values["log_precision"] / 2)).sum()

        return {"outcome": y}, closeness

    assert_joint_is_kept(model, watched, simulate, n=700, sweeps=10)  # These make four rounds.


@pytest.mark.parametrize("shape", SHAPES)
def test_the_joint_distribution_is_kept(shape):
    check_joint(shape)


def test_a_transformation_without_its_jacobian_is_noticed(monkeypatch):
    correct = extension.BendsBlock._log_likelihood

    def broken(self, widths):
        counts, *others = correct(self, widths)
        return 0 * counts, *others

    monkeypatch.setattr(extension.BendsBlock, "_log_likelihood", broken)
    with pytest.raises(Biased):
        check_joint("signed")


def check_weights():
    """Compare a chain with draws from the prior that are weighted by the likelihood."""
    y, weights = np.array([-0.8, 0.1, 2.5]), np.array([0.4, 2.0, 1.6])
    model, watched = build("signed", y, weights, offset=-3.0)
    evaluate = evaluator(model, watched)
    chain = stack([evaluate(point) for point in run_chain(model, 2500, sweeps=3)])
    draws = pm.draw(list(watched.values()), 6000, random_seed=1, **INTERPRETED)
    prior, (bins, limits) = dict(zip(watched, draws, strict=True)), tables("signed")
    each = [Oracle(bins, limits, *values).densities(y) for values in zip(*draws, strict=True)]
    regular, wild = np.moveaxis(each, 1, 0)
    whole, part = np.divmod(weights, 1)
    likelihood = (0.9 * regular + 0.1 * wild) ** whole * (0.9 * regular**part + 0.1 * wild**part)
    shares = likelihood.prod(axis=1) / likelihood.prod(axis=1).sum()
    means = {name: shares @ x for name, x in prior.items()}
    errors = {name: np.sqrt(shares**2 @ (x - means[name]) ** 2) for name, x in prior.items()}
    assert_means(chain, means, errors)


def test_whole_and_fractional_weights():
    check_weights()


def test_a_fractional_weight_that_is_rounded_up_is_noticed(monkeypatch):
    prepare = NumericTerm.prepare

    def broken(self, **data):
        prepare(self, **data | {"weights": np.ceil(data["weights"])})

    monkeypatch.setattr(NumericTerm, "prepare", broken)
    with pytest.raises(Biased):
        check_weights()
