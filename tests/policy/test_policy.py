"""Policies on campaigns that are made by hand, with no Ax."""

import subprocess
import sys
from dataclasses import replace

import pytest
import torch

from botorch_gpplus.acquisition.belief import Belief
from botorch_gpplus.acquisition.costs import cost_from
from botorch_gpplus.acquisition.improvement import improvement_on
from botorch_gpplus.acquisition.objectives import ObjectivesAndConstraints
from botorch_gpplus.modules.layout import Layout
from botorch_gpplus.policy import POLICIES
from botorch_gpplus.policy.allowed import Allowed
from botorch_gpplus.policy.batches import WithoutWaiting
from botorch_gpplus.policy.campaign import Campaign, Columns, Readings, Source, State, Trial
from botorch_gpplus.policy.models import Models
from botorch_gpplus.policy.prospects import Prospects
from botorch_gpplus.policy.stopping import Finished, Waiting
from botorch_gpplus.space.search_space import Space

BOUNDS = torch.tensor([[0, 0, 0], [1, 1, 1]], dtype=torch.double)
ALLOWED = Allowed(Space(BOUNDS, {2: BOUNDS[:, 2].contiguous()}, [2]))
COSTS = (5.0, 1.0)


def rows(count, source, seed=0):
    X = torch.quasirandom.SobolEngine(3, True, seed).draw(count, dtype=torch.double)
    X[:, 2] = source
    return X


def campaign_of(X, *outputs, limits=None, **fields):
    """Two inputs and a source. The outputs without `limits` are minimised."""
    layout, limits = Layout(3, {2: 2}, 2), limits or {}
    return Campaign(
        Columns(layout, BOUNDS, [0, 1]),
        X,
        tuple(Trial(State.DONE, source, COSTS[source]) for source in X[:, 2].long().tolist()),
        tuple(Readings(((f"y{i}", 1),), y, y * torch.nan) for i, y in enumerate(outputs)),
        ObjectivesAndConstraints(
            len(outputs), [False] * (len(outputs) - len(limits)), limits, None
        ),
        tuple(Source({2: code}, cost) for code, cost in enumerate(COSTS)),
        cost_from(COSTS, layout),
        seed=0,
        **fields,
    )


def bowl(X):
    return (X[:, :2] - 0.7).square().sum(-1) - X[:, 2]


@pytest.mark.slow
def test_the_policies_load_no_ax():
    code = "import sys, botorch_gpplus.policy; sys.exit('ax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.usefixtures("quick_fits")
@pytest.mark.parametrize("name", POLICIES)
def test_a_policy_changes_nothing_repeats_itself_and_keeps_the_budget(name):
    X = torch.cat([rows(10, 1), rows(4, 0, seed=1)])
    campaign = campaign_of(X, bowl(X), budget=42)
    first, second = (POLICIES[name].propose(campaign, ALLOWED, Models(), 4) for _ in range(2))
    assert [p.row.tolist() for p in first] == [p.row.tolist() for p in second]
    assert len(campaign.X) == len(campaign.trials) == 14
    assert sum(p.cost for p in first) <= 12 and all(p.reason.endswith(".") for p in first)
    with pytest.raises(Finished, match="30 of the budget of 30"):
        POLICIES[name].propose(replace(campaign, budget=30), ALLOWED, Models(), 1)


def test_a_batch_that_must_be_full_goes_on_with_the_cheap_design():
    X = BOUNDS[:0]
    campaign, policy = campaign_of(X, bowl(X)), POLICIES["ei"]
    for proposal in policy.propose(campaign, ALLOWED, Models(), 99):
        campaign = campaign.with_proposal(proposal)
    with pytest.raises(Waiting):
        policy.propose(campaign, ALLOWED, Models(), 1)
    more = WithoutWaiting(policy).propose(campaign, ALLOWED, Models(), 3)
    assert [p.row[2] for p in more] == [1, 1, 1]


def test_the_predicted_best_is_found_on_its_limit():
    """The least a + b with a b ≥ 0.16 is 0.8."""
    X = rows(40, 0)
    campaign = campaign_of(X, X[:, :2].sum(-1), X[:, :2].prod(-1), limits={1: (0.16, None)})
    row = Prospects(campaign, ALLOWED, Models()).best_design(0)
    assert row[:2].sum() == pytest.approx(0.8, abs=0.01) and row[2] == 0


@pytest.mark.parametrize("noise", [0, 0.03])
def test_a_large_batch_is_not_one_design_many_times(noise):
    X = rows(25, 0, seed=3)
    campaign = campaign_of(X, bowl(X) + noise * torch.randn(25))
    allowed = replace(ALLOWED, fixed={2: 0})
    batch = torch.stack([p.row for p in POLICIES["ei"].propose(campaign, allowed, Models(), 10)])
    assert len(batch) == 10 and ALLOWED.space.crowd_sizes(batch, 0.02).max() <= 6
    assert bowl(batch).min() < 0.02


def test_a_likely_fail_is_worth_far_less_than_its_chance_of_a_pass():
    X = rows(30, 0)
    passes = (X[:, 0] < 0.5).double()
    campaign = campaign_of(X, -X[:, 0], passes, limits={1: (0.5, None)})
    gain, verdicts = campaign.readings
    campaign = replace(campaign, readings=(gain, verdicts._replace(pass_fail=True)))
    belief = Belief(Models().joint(campaign))
    improvement = improvement_on(belief, campaign.objectives, X)
    mean, std = belief.gaussians(X.new_tensor([[0.9, 0.5, 0]]))
    z = (mean[0, 1] - improvement.opt_config.constraints[1][0]) / std[0, 1]
    sure = improvement(mean + mean.new_tensor([0, 1e3]), std)
    assert z < 0 and (improvement(mean, std) - sure).item() == pytest.approx(
        torch.special.log_ndtr(z / 0.3).item()
    )
