"""Every public name documents its true parameters, and has an example that runs."""

import doctest
import inspect
import re

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_cloglog as pc


@pytest.mark.parametrize("name", pc.__all__)
def test_each_parameter_has_its_own_entry(name):
    public = getattr(pc, name)
    section = inspect.getdoc(public).split("Parameters\n----------\n")[1].split("\n\n")[0]
    documented = re.findall(r"^(?:(\w+) : .+|\*\*(\w+))$", section, re.MULTILINE)
    has_init = hasattr(public, "competence") or public is pc.Fit
    call = public.__init__ if has_init else public.__new__ if inspect.isclass(public) else public
    wanted = set(inspect.signature(call).parameters) - {"self", "cls"}
    assert set(map("".join, documented)) == wanted


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("name", pc.__all__)
def test_the_example_runs(name, short_sampling):
    names = {"az": az, "np": np, "pm": pm, "pc": pc}
    example = doctest.DocTestParser().get_doctest(getattr(pc, name).__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert attempted and not failed
