"""By default the chains run until they agree, within a limit on their work."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import pymc_cloglog as pc
from pymc_cloglog.estimators import sampling
from tests.estimators.cases import X, case


@pytest.fixture
def checks(monkeypatch):
    """Shorten the runs. A test lists the verdicts, and finds the traces that were checked."""
    verdicts, traces = [], []

    def check(idata, model):
        traces.append(idata)
        return verdicts.pop(0)

    monkeypatch.setattr(sampling, "_RUN", 8)
    monkeypatch.setattr(sampling, "_disagreement", check)
    return verdicts, traces


def fit(**options):
    survival, y = case("survival", proportional=True, chains=2)
    return survival.set_params(draws=None, tune=2).set_params(**options).fit(X, y)


def test_the_chains_go_on_until_they_agree_with_one_step_and_one_result(checks, monkeypatch):
    verdicts, traces = checks
    built, build = [], pc.BARTGibbs.__init__
    monkeypatch.setattr(pc.BARTGibbs, "__init__", lambda *a, **k: built.append(build(*a, **k)))
    verdicts += [["apart"], ["apart"], []] * 2
    assert np.array_equal(fit().predict(X), fit().predict(X))
    assert len(built) == 2 and not verdicts
    first, second, third = traces[:3]
    assert second.posterior["draw"].values.tolist() == [3, 5, 7, *range(8, 16)]
    assert second.posterior["f_trees"].sel(draw=7).equals(first.posterior["f_trees"].sel(draw=7))
    sweeps = [int(x.sample_stats["sweeps"][0, -1]) for x in (first, second, third)]
    assert sweeps == [6, 12, 24] and third.posterior.sizes["draw"] == 12


def test_chains_that_never_agree_stop_at_the_limit_and_warn(checks, monkeypatch):
    verdicts, traces = checks
    monkeypatch.setattr(sampling, "_most_sweeps", lambda *_: 40)
    verdicts += [["at first"], ["later"], ["still apart"]]
    with pytest.warns(ConvergenceWarning, match="still apart") as caught:
        fit()
    assert len(caught) == 1
    assert [int(x.sample_stats["sweeps"][0, -1]) for x in traces] == [6, 12, 22]


def test_a_number_of_draws_is_obeyed(checks):
    verdicts, traces = checks
    verdicts += [["apart"]]
    with pytest.warns(ConvergenceWarning, match="apart"):
        fit(draws=5)
    assert [x.posterior.sizes["draw"] for x in traces] == [5]


def test_ctrl_c_in_a_later_run_leaves_no_fit(checks, monkeypatch):
    verdicts, traces = checks
    verdicts += [["apart"]]
    step = pc.BARTGibbs.step

    def interrupted(self, point):
        if traces and not self.tune and self.draws_left == 4:
            raise KeyboardInterrupt
        return step(self, point)

    monkeypatch.setattr(pc.BARTGibbs, "step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit()


@pytest.mark.parametrize(("most", "runs"), [(100, [12, 24, 58]), (20, [14]), (11, [])])
def test_the_runs_share_the_limit(most, runs):
    assert sampling._further_sweeps(6, most) == runs
