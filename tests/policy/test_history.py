"""Campaigns whose only other source is a table of earlier results."""

from dataclasses import replace

import pytest
import torch

from botorch_gpplus.policy.allowed import Allowed
from botorch_gpplus.policy.campaign import Source
from botorch_gpplus.policy.default import COLLECTING, ImprovementRule
from botorch_gpplus.policy.models import Models
from botorch_gpplus.policy.turn import Turn
from botorch_gpplus.space.search_space import Space
from tests.policy.test_policy import BOUNDS, bowl, campaign_of, rows

ON_TARGET = Allowed(Space(BOUNDS, {2: BOUNDS[:1, 2]}, [2]))


def with_history(count, own):
    X = torch.cat([rows(count, 1), own])
    campaign = campaign_of(X, bowl(X))
    return replace(campaign, trials=campaign.trials[count:], sources=(Source({}, 5.0),))


@pytest.mark.usefixtures("quick_fits")
@pytest.mark.parametrize(
    "history, trials, factor", [(40, 3, COLLECTING), (40, 4, 1), (150, 10, 1), (9, 1, 1)]
)
def test_the_target_explores_again_after_a_trial_for_every_ten_rows(history, trials, factor):
    turn = Turn(with_history(history, rows(trials, 0, seed=1)), ON_TARGET, Models())
    assert ImprovementRule.at(turn).formula.exploration.item() == factor
