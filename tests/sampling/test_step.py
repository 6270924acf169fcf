"""The step keeps PyMC's contracts: statistics, starting values and state."""

import numpy as np
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from tests.analyst import fit, interpreted
from tests.survey_models import X, ordinal_model


def test_the_step_works_with_the_progress_bar(capsys):
    idata = fit(model=ordinal_model(), quiet=False, progressbar=True)
    assert "Progress" in "".join(capsys.readouterr())
    assert idata.sample_stats["leaves_per_tree"].min() >= 1


def test_initvals_start_the_chain(ordinal_fit):
    model, idata = ordinal_fit
    start = {name: idata.posterior[name].values[0, -1] for name in ("r_trees", "y_gamma")}
    with model:
        step = interpreted(pc.BARTGibbs, sweeps=1)
        cold, warm = (fit(1, tune=0, step=step, initvals=given) for given in (None, start))

    def splits(table):
        ages = np.sort(X["age"])
        return set(np.searchsorted(ages, table[(ages[0] < table) & (table < ages[-1])]))

    kept = [
        len(splits(i.posterior["r_trees"].values[0, 0]) & splits(start["r_trees"]))
        for i in (cold, warm)
    ]
    assert kept[1] > kept[0]


def test_sampling_state_replays_a_chain():
    with ordinal_model() as model:
        step, point = interpreted(pc.BARTGibbs, rng=1), interpreted(model.initial_point)
        other = interpreted(pc.BARTGibbs, rng=2)
    for _ in range(3):
        point, _ = step.step(point)
    other.sampling_state = step.sampling_state
    ours, theirs = step.step(point)[0], other.step(point)[0]
    for name in point:
        assert_allclose(ours[name], theirs[name])
