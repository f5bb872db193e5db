import logging
import math
import warnings

import pytest
import torch

from benchmarks.data import MissingDataError
from botorch_gpplus import progress
from botorch_gpplus.fit import OutlierWarning, effort
from botorch_gpplus.policy import default

torch.set_num_threads(1)
# Or what a test prints would depend on how busy the computer is.
progress.DELAY_SECONDS = math.inf


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    logging.getLogger("ax.api.client").setLevel(logging.ERROR)


@pytest.fixture
def quick_fits(monkeypatch):
    """For tests of plumbing, where the quality of the fit does not matter."""
    monkeypatch.setattr(effort, "effort_for", lambda rows: effort.Effort(2, 3, 1))
    # So poor a fit may doubt a sound result. pytest restores the filters after each test.
    warnings.filterwarnings("ignore", category=OutlierWarning)


@pytest.fixture
def trusting(monkeypatch):
    """For tests of the other limits on cheap trials, whatever a fit makes of the source."""
    monkeypatch.setattr(default, "MIN_TRUST", 0)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingDataError as error:
        pytest.skip(str(error))
