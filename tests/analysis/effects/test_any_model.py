"""The summaries and their plots serve a forest under any likelihood."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pytensor.tensor import exp, sigmoid

import pymc_cloglog as pc
from tests.prior_forests import prior_draws

N = 30
DF = pd.DataFrame({"age": np.linspace(20, 80, N), "sex": np.resize(["f", "m", "m"], N)})
Y, Z, CUTS = np.arange(N) % 3, np.arange(N) % 2, np.array([-0.5, 0.5])
SURVIVAL = partial(pc.predict_survival, times=[1.0, 2.0])


def f(name="f", **options):
    return pc.NormalBART(name, DF, m=6, sigma=0.5, beta=1.0, **options)


def causal():
    return f() + pm.Data("z", Z) * f("gain")


def two(likelihood, mean, scale, observed):
    both = f(outputs=2)
    return likelihood("y", mu=mean(both[:, 0]), sigma=scale(both[:, 1]), observed=observed)


# The likelihood, what to predict if not the default, and what a larger f means.
MODELS = {
    "negative binomial": (
        lambda: pm.NegativeBinomial("y", exp(f()), 2, observed=Y),
        None,
        "higher y",
    ),
    "zero-inflated": (
        lambda: pm.ZeroInflatedPoisson("y", 0.7, exp(-f()), observed=Y),
        None,
        "lower y",
    ),
    "binomial": (
        lambda: pm.Binomial("y", pm.Data("n", Y + 2), logit_p=f(), observed=Y),
        None,
        "higher y",
    ),
    "softmax": (lambda: pm.Categorical("y", logit_p=f(outputs=3), observed=Y), None, ""),
    "bernoulli": (lambda: pm.Bernoulli("y", logit_p=f(), observed=Z), None, "higher y"),
    "ordered logistic": (lambda: pm.OrderedLogistic("y", f(), CUTS, observed=Y), None, "higher y"),
    "ordered probit": (lambda: pm.OrderedProbit("y", f(), CUTS, observed=Y), None, "higher y"),
    "logit link": (lambda: pc.Ordinal("y", f(), CUTS, link="logit", observed=Y), None, "higher y"),
    "probit link": (lambda: pc.Binary("y", f(), 0.0, link="probit", observed=Z), None, "higher y"),
    "logit hazard": (
        lambda: pc.DiscreteSurvival("y", f(), CUTS, event=Z, link="logit", observed=Z + 1),
        SURVIVAL,
        "earlier y",
    ),
    "student": (lambda: pm.StudentT("y", 3, mu=f(), observed=Y), None, "higher y"),
    "quantile": (
        lambda: pm.AsymmetricLaplace("y", mu=f(), b=1, q=0.9, observed=Y),
        partial(pc.predict_quantiles, q=[0.5, 0.9]),
        "higher y",
    ),
    "normal scale": (lambda: two(pm.Normal, lambda x: x, exp, Y), None, ""),
    "gamma scale": (lambda: two(pm.Gamma, exp, exp, Y + 1), None, ""),
    "beta": (lambda: pm.Beta("y", mu=sigmoid(f()), nu=5, observed=(Y + 1) / 4), None, "higher y"),
    "failure time": (
        lambda: pm.Censored("y", pm.Weibull.dist(2, exp(f())), None, 3 - Z * Y, observed=1 + 0 * Y),
        SURVIVAL,
        "later y",
    ),
    "tobit": (
        lambda: pm.Censored("y", pm.Normal.dist(f()), lower=0, observed=1.0 * Y),
        None,
        "higher y",
    ),
    "causal normal": (lambda: pm.Normal("y", causal(), observed=Y), None, "higher y"),
    "causal ordinal": (lambda: pc.Ordinal("y", causal(), CUTS, observed=Y), None, "lower y"),
    "causal survival": (
        lambda: pc.PiecewiseExponential(
            "y", causal(), CUTS, bins=[0, 1], observed=Y + DF["age"] / 100
        ),
        SURVIVAL,
        "earlier y",
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There is little overlap")
@pytest.mark.parametrize("case", MODELS)
def test_summaries_equal_predictions_at_rows_set_by_hand(case):
    build, given, meaning = MODELS[case]
    with pm.Model() as model:
        build()
        idata = prior_draws(model)
        found = pc.effect(idata, {"sex": "f"}, {"sex": "m"}, predict=given)
        predict = given or (pc.predict_proba if "category" in found.dims else pc.predict_mean)
        women, men = (
            predict(idata, data=DF.assign(sex=sex, z=Z, n=Y + 2)).mean("row") for sex in "fm"
        )
        assert abs(found).max() > 0
        assert_allclose(found, women - men, atol=1e-12)
        curves = pc.partial_dependence(idata, "sex", predict=predict)
        assert_allclose(curves["sex"], np.stack([women, men], axis=2), atol=1e-12)
        assert (
            pc.project(idata, "sex", var_name="f").effects["sex"].attrs["larger_means"] == meaning
        )
    pc.plot_partial_effects(curves, backend="none")
    pc.plot_effect(found, backend="none")


def test_outputs_are_summarised_one_by_one():
    with pm.Model() as model:
        MODELS["normal scale"][0]()
        idata = prior_draws(model)
        curves = pc.partial_dependence(idata, grid=3)
        rows = pc.partial_dependence(idata, grid=3, individual=True)
        summary, inclusion = pc.project(idata), pc.variable_inclusion(idata)
        for k, meaning in enumerate(["higher y", ""]):
            alone = pc.project(idata, var_name=f"f[{k}]")
            assert alone.effects["age"].attrs["larger_means"] == meaning
            assert_allclose(summary.effects["age"].sel(output=k), alone.effects["age"])
            assert_allclose(summary.importance.sel(output=k), alone.importance)
            own = pc.partial_dependence(idata, "sex", var_name=f"f[{k}]", individual=True)
            assert_allclose(own["sex"], rows["sex"].sel(output=k))
        women = pc.predict(idata, "f", DF.assign(sex="f"))
    assert_allclose(rows["sex"].sel(at="f"), women, atol=1e-12)
    assert_allclose(curves["sex"].sel(at="f"), women.mean("row"), atol=1e-12)
    assert summary.r_squared.dims == ("chain", "draw", "output") and curves["age"].name == "f"
    plots = map(pc.plot_importance, [inclusion, summary.importance])
    for plot in [*plots, *map(pc.plot_partial_effects, [curves, rows, summary.effects])]:
        figure = plot.get_viz("figure")
        assert figure.legends[0].get_title().get_text() == "output"
        plt.close(figure)


def test_a_causal_forests_effects_are_its_second_forest():
    with pm.Model() as model:
        MODELS["causal normal"][0]()
        idata = prior_draws(model)
        found = pc.effect(idata, {"z": 1}, {"z": 0}, individual=True)
        assert_allclose(found, pc.predict(idata, "gain"), atol=1e-12)
