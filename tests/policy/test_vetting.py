"""Cheap trials that vet the target's finalists, among a finite set of designs."""

from dataclasses import replace

import pytest
import torch

from botorch_gpplus.acquisition.belief import Belief
from botorch_gpplus.acquisition.cost_aware import ImprovementPerCost
from botorch_gpplus.policy import vetting
from botorch_gpplus.policy.campaign import Source, State
from botorch_gpplus.policy.models import Models
from botorch_gpplus.policy.turn import Turn
from tests.policy.test_policy import ALLOWED, bowl, campaign_of, rows

DESIGNS = 60


def listed(cheap=DESIGNS):
    return replace(ALLOWED, candidates=torch.cat([rows(DESIGNS, 0), rows(DESIGNS, 1)[:cheap]]))


def rugged(X):
    """Each design has a quirk that no neighbour shows. The cheap source sees it too."""
    return bowl(X) + 0.2 * torch.sin(90 * X[:, 0]) * torch.cos(70 * X[:, 1])


def after_ten_pairs(cheap_cost, **fields):
    X = torch.cat([rows(10, 1), rows(10, 0)])
    campaign = campaign_of(X, rugged(X), **fields)
    costs = torch.tensor([5.0, cheap_cost], dtype=torch.double)
    price = type(campaign.price)(lambda X: costs[X[..., 2].long()])
    sources = (Source({2: 0}, 5.0), Source({2: 1}, cheap_cost))
    return replace(campaign, sources=sources, price=price)


def next_turn(campaign, allowed):
    turn = Turn(campaign, allowed, Models())
    rule = vetting.VettingRule.at(turn)
    return rule, rule.choose(turn)


@pytest.mark.usefixtures("quick_fits")
def test_the_gain_is_that_of_conditioning_on_each_reading():
    campaign = after_ten_pairs(1.0)
    model = Models(robust=False, learn_warp=False).joint(campaign)
    baseline = rows(10, 0)
    formula = ImprovementPerCost(Belief(model), campaign.price, campaign.objectives, baseline)
    with torch.no_grad():
        X = rows(DESIGNS, 0)[10:]
        scores, order = formula.value(X).topk(6)
        twins = formula.layout.at_source(X[order], 1)
        pairs = torch.stack([X[order], twins], -2)
        posterior = model.posterior(pairs)
        noise = model.observation_variance(twins)[:, 0]
        best = model.posterior(baseline).mean.min()
    covariance = posterior.distribution.covariance_matrix
    shift = covariance[:, 0, 1] / (covariance[:, 1, 1] + noise).sqrt()
    std = (covariance[:, 0, 0] - shift.square()).sqrt()
    normal = torch.distributions.Normal(0, 1)
    readings = normal.icdf((torch.arange(20_000, dtype=torch.double) + 0.5) / 20_000)
    u = (best - posterior.mean[:, 0, 0] - readings.unsqueeze(-1) * shift) / std
    after = std * (u * normal.cdf(u) + normal.log_prob(u).exp())
    before = after.mean(0)
    rival = before[[1, 0, 0, 0, 0, 0]]
    expected = after.maximum(rival).mean(0) / before[0] - 1
    assert expected.max() > 0.05
    gains = vetting.vetting_gains(formula, scores, twins)
    torch.testing.assert_close(gains, expected, rtol=0.15, atol=0.02)


def test_a_finalist_is_vetted_only_if_that_is_worth_its_cost():
    rule, proposal = next_turn(after_ten_pairs(0.05), listed())
    assert proposal.row[2] == 1 and "of the target's cost" in proposal.reason
    with torch.no_grad():
        values = rule.formula.value(rows(DESIGNS, 0)[10:])
        own = rule.formula.value(rule.layout.at_source(proposal.row.unsqueeze(0)))
    assert own > values.median()
    # A reading at most doubles the next trial's value, and only half of that lasts.
    assert next_turn(after_ten_pairs(2.5), listed())[1].row[2] == 0


@pytest.mark.usefixtures("quick_fits")
@pytest.mark.parametrize("cheap, budget", [(10, 100), (DESIGNS, 65)])
def test_only_listed_rows_that_leave_a_target_trial_are_vetted(cheap, budget):
    _, proposal = next_turn(after_ten_pairs(0.05, budget=budget), listed(cheap))
    assert proposal.row[2] == 0 and "likely to change that choice" in proposal.reason


@pytest.mark.usefixtures("quick_fits")
def test_nothing_is_vetted_in_a_continuous_space_or_beside_pending_trials():
    campaign = after_ten_pairs(0.05)
    trials = (*campaign.trials[:-1], campaign.trials[-1]._replace(state=State.PENDING))
    cases = [
        (campaign, ALLOWED),
        (campaign, replace(listed(), is_sample=True)),
        (replace(campaign, trials=trials), listed()),
    ]
    assert not any(vetting.VettingRule.at(Turn(*case, Models())).vets for case in cases)
