"""Sampling refuses a forest whose rows would be taken for classes, and too large a trace."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_cloglog as pc
from pymc_cloglog.sampling.refusals import check_model
from tests.analyst import fit, interpreted

N = 12
X, LABELS = np.linspace(0, 1, N)[:, None], np.arange(N) % 3
COUNTS = 1 + np.eye(3, dtype=int)[LABELS]


def softmax(f):
    return pm.math.softmax(f, axis=-1)


def means():
    return pm.Normal.dist([-1.0, 0.0, 1.0])


BY_ROW = {
    "logits": lambda f: pm.Categorical("y", logit_p=f, observed=LABELS),
    "a softmax": lambda f: pm.Categorical("y", softmax(f + 1), observed=pm.Data("d", LABELS)),
    "some rows": lambda f: pm.Categorical("y", logit_p=f[2:], observed=LABELS[2:]),
    "latent classes": lambda f: pm.Categorical("y", logit_p=f, shape=N),
    "counts": lambda f: pm.Multinomial("y", 4, softmax(f), observed=COUNTS),
    "dispersed counts": lambda f: pm.DirichletMultinomial("y", 4, pt.exp(f), observed=COUNTS),
    "shares": lambda f: pm.Dirichlet("y", pt.exp(f), observed=COUNTS / 4),
    "weights": lambda f: pm.Mixture("y", softmax(f), means(), observed=X[:, 0]),
    "weights of a list": lambda f: pm.Mixture(
        "y", softmax(f), [pm.Normal.dist(k) for k in range(3)], observed=X[:, 0]
    ),
}


@pytest.mark.parametrize("case", BY_ROW)
def test_a_forest_without_outputs_is_refused_and_the_cure_is_not(case):
    with pm.Model():
        BY_ROW[case](pc.NormalBART("f", X, m=2, sigma=1.0))
        with pytest.raises(ValueError, match=r"forest 'f' has one value a row.*outputs=K"):
            fit(1)
    with pm.Model() as model:
        BY_ROW[case](pc.NormalBART("f", X, m=2, sigma=1.0, outputs=3))
    check_model(model)


ALTERNATIVES = {
    "one vector of counts": lambda f: pm.Multinomial("y", 12, softmax(f), observed=LABELS),
    "as many vectors as rows": lambda f: pm.Multinomial(
        "y", 1, softmax(f), observed=np.eye(N, dtype=int)
    ),
    "many choices": lambda f: pm.Categorical("y", logit_p=f, observed=np.tile(LABELS, 5)),
    "as many choices as rows": lambda f: pm.Categorical("y", logit_p=f, observed=4 * LABELS),
    "sets of choices": lambda f: pm.Categorical(
        "y", logit_p=f.reshape((4, 3)), observed=LABELS[:4]
    ),
    "logits by hand": lambda f: pm.Categorical(
        "y", logit_p=pt.stack([0 * f, f, 2 * f], axis=1), observed=LABELS
    ),
    "correlated errors": lambda f: pm.MvNormal("y", f, np.eye(N) + 0.5, observed=X[:, 0]),
    "extra zeros": lambda f: pm.ZeroInflatedPoisson("y", pt.sigmoid(f), 2.0, observed=LABELS),
}


@pytest.mark.filterwarnings("ignore:The trees of .f. hardly move")  # in two draws
@pytest.mark.parametrize("case", ALTERNATIVES)
def test_a_forest_over_the_alternatives_is_sampled(case):
    with pm.Model():
        ALTERNATIVES[case](pc.NormalBART("f", X, m=2, sigma=1.0))
        assert fit(2, bart_gibbs={"sweeps": 1}).posterior["f"].std() > 0


@pytest.mark.parametrize(("levels", "cure"), [(3, "more sweeps"), (600, "600 levels of 'shop'")])
def test_a_trace_of_too_many_trees_names_its_own_cure(levels, cure):
    shop = pd.Categorical(np.arange(6000) % levels)
    with pm.Model(), pytest.raises(MemoryError, match=cure) as caught:
        pc.LogGammaBART("r", pd.DataFrame({"shop": shop}), store=False)
        interpreted(pm.sample, 10**7, chains=100, cores=1, quiet=True)
    assert "store=False" not in str(caught.value)
