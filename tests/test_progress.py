import pytest

from botorch_gpplus import progress
from botorch_gpplus.policy import POLICIES
from botorch_gpplus.policy.models import Models
from tests.helpers import inputs, multi_source, training_data
from tests.policy.test_policy import ALLOWED, bowl, campaign_of, rows


@pytest.mark.usefixtures("quick_fits")
def test_a_call_that_outlasts_the_delay_has_one_line_for_all_its_parts(monkeypatch, capsys):
    X = rows(12, 0)
    campaign = campaign_of(X, bowl(X))
    for delay, is_shown in ((1e6, False), (0, True)):
        monkeypatch.setattr(progress, "DELAY_SECONDS", delay)
        POLICIES["ei"].propose(campaign, ALLOWED, Models(), 2)
        text = capsys.readouterr().err
        assert ("Suggesting: step 1, trial 1 of 2" in text) == is_shown and "Fitting" not in text


def test_a_long_prediction_is_shown_unless_its_caller_hides_it(monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    model, X = multi_source(*training_data()), inputs(30_000)
    with progress.shown("Quietly", hide=True):
        model.posterior(X)
    assert not capsys.readouterr().err
    model.posterior(X)
    assert "Predicting" in capsys.readouterr().err
