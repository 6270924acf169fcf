"""Settings and fits that all the tests share."""

import pytest
from hypothesis import settings

from tests.analyst import fit
from tests.survey_models import ordinal_model

# Every run tries the same examples, and none fails because a kernel took time to compile.
settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture(scope="session")
def ordinal_fit():
    """The survey's ordinal model, and two chains of 150 draws. Change only copies of them."""
    model = ordinal_model()
    return model, fit(150, chains=2, model=model)
