"""The progress bar of a long answer."""

import numpy as np
import pytest

import pymc_cloglog as pc
from pymc_cloglog.data import progress
from pymc_cloglog.data.progress import track
from tests.prior_forests import awkward_table, deep_forest


@pytest.fixture
def terminal(monkeypatch):
    """Make the output a terminal, and every call a long one."""
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(progress, "_INTERVAL", 0)


def test_a_long_answer_shows_a_bar_unless_silenced(terminal, capsys):
    model, trace = deep_forest(awkward_table(30)[["holes", "flag"]], None)
    for function in (pc.predict_proba, pc.explain, pc.average):
        with pc.show_progress(False):
            function(trace, model=model)
        assert capsys.readouterr() == ("", "")
        function(trace, model=model)
        out, err = capsys.readouterr()
        assert "Computing" in err and not out


def test_a_short_answer_and_a_file_get_no_bar(terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", np.inf)
    assert list(track(range(3))) == [0, 1, 2]
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.delenv("FORCE_COLOR")
    assert list(track(range(3))) == [0, 1, 2]
    assert capsys.readouterr() == ("", "")


def test_inner_loops_share_the_bar_and_an_error_ends_it(terminal):
    shares = []
    with pytest.raises(ZeroDivisionError):
        for outer in track(range(4)):
            for _ in track(range(2)):
                shares.append(progress._bar.share / (outer < 2))
    assert shares == [0, 1 / 8, 2 / 8, 3 / 8]
    assert progress._bar.display is None and not progress._bar.loops


def test_the_setting_must_be_a_flag():
    with pytest.raises(TypeError, match="shown must be True or False, but is 'no'"):
        pc.show_progress("no")
