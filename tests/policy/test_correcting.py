"""A cheap source whose constraint is biased."""

from dataclasses import replace

import pytest
import torch

from botorch_gpplus.acquisition.belief import Belief
from botorch_gpplus.acquisition.cost_aware import ImprovementPerCost
from botorch_gpplus.acquisition.tabulated import TabulatedBelief
from botorch_gpplus.acquisition.tolerances import Tolerances
from botorch_gpplus.models.scale import Scales
from botorch_gpplus.policy import POLICIES, correcting, rollouts
from botorch_gpplus.policy.models import Models
from botorch_gpplus.policy.prospects import Prospects
from botorch_gpplus.policy.turn import SimulatedModels, Turn
from tests.policy.test_policy import ALLOWED, campaign_of, rows


def mass(X):
    return X[:, :2].sum(-1)


def stress(X):
    """The cheap source reads 30% low. The lightest design that meets 1 has a mass of 1."""
    return (1 - 0.3 * X[:, 2]) / (0.5 + X[:, :2]).prod(-1)


def after_collecting(*target_rows, constraint=stress):
    X = torch.cat([rows(15, 1), torch.tensor(target_rows, dtype=torch.double)])
    campaign = campaign_of(X, mass(X), constraint(X), limits={1: (None, 1)}, budget=80)
    trials = tuple(trial._replace(is_guided=True) for trial in campaign.trials)
    return replace(campaign, trials=trials)


@pytest.mark.parametrize(
    "limit, result, predicted, margin, expected",
    [
        (100, 150, 120, 0, 80),  # a factor
        (100, 150, 120, -0.5, 70),
        (-4, -2, -1, 0, -2),
        (0, 0.3, 0.1, 0, -0.2),  # an offset
        (5, -1, 2, 0.5, 9.5),
    ],
)
def test_a_limit_moves_with_the_bias(limit, result, predicted, margin, expected):
    assert correcting.moved_limit(limit, result, predicted, margin) == pytest.approx(expected)


def test_one_target_trial_corrects_the_bias():
    known, models, reasons = [[0.337, 0.337, 0]], Models(), []
    while len(known) == 1 or known[-1][2]:
        (proposal,) = POLICIES["ei"].propose(after_collecting(*known), ALLOWED, models, 1)
        known.append(proposal.row.tolist())
        reasons.append(proposal.reason)
    assert known[1] == [0.337, 0.337, 1] and reasons[0] == correcting.PAIRS
    assert reasons[-1] == correcting.COLLECTS and len(reasons) <= 5
    row = proposal.row.unsqueeze(0)
    # The cheap source's own optimum has a stress of 1.43, and the margin adds a mass of 0.06.
    assert stress(row) < 1.03 and mass(row) < 1.25


@pytest.mark.usefixtures("quick_fits")
def test_a_result_that_belies_the_correction_ends_it():
    def unrelated(X):
        return stress(X).where(X[:, 2] == 1, 6 * X[:, 0])

    known = [[0.2, 0.4, 0], [0.2, 0.4, 1], [0.8, 0.6, 0], [0.8, 0.6, 1]]
    campaign = after_collecting(*known, constraint=unrelated)
    assert POLICIES["ei"].propose(campaign, ALLOWED, Models(), 1)[0].phase == "model"


@pytest.mark.usefixtures("quick_fits")
def test_a_bias_that_is_a_factor_is_borne_out_where_the_offset_changes():
    def halved(X):
        return (1 - 0.5 * X[:, 2]) / (0.5 + X[:, :2]).prod(-1)

    known = [[0.05, 0.1, 0], [0.05, 0.1, 1], [0.7, 0.6, 0], [0.7, 0.6, 1]]
    campaign = after_collecting(*known, constraint=halved)
    (proposal,) = POLICIES["ei"].propose(campaign, ALLOWED, Models(), 1)
    assert proposal.reason == correcting.SCREENS


def test_without_a_check_the_best_design_that_met_the_limits_is_collected(monkeypatch):
    monkeypatch.setattr(correcting, "CHEAP_TRIALS", (0, 0))
    monkeypatch.setattr(correcting, "MIN_CHANCE", 2)
    campaign = after_collecting([0.337, 0.337, 0], [0.337, 0.337, 1])
    (proposal,) = POLICIES["ei"].propose(campaign, ALLOWED, Models(), 1)
    designs = rows(15, 1) * torch.tensor([1, 1, 0])
    # The limit of 1 moves to 0.7, and a fifth further.
    met = designs[0.7 * stress(designs) <= 0.64]
    assert proposal.row.tolist() == met[mass(met).argmin()].tolist()


def simulated(campaign, allowed=ALLOWED):
    return rollouts.Rollouts(Prospects(campaign, allowed, Models(learn_warp=False)))


def round_of(futures, belief):
    models = SimulatedModels(belief, futures.campaign.price)
    return correcting._Round(Turn(futures.campaign, futures.allowed, models), (2, 1))


@pytest.mark.usefixtures("quick_fits")
def test_a_forecast_measures_the_bias_after_its_simulated_results():
    futures = simulated(after_collecting([0.9, 0.9, 0]))
    before = round_of(futures, futures.belief)
    twin = before.twins
    table = TabulatedBelief(Belief(futures.belief.model), twin, twin[:0])
    values = table.mean[0] + 3 * table.variance[0].sqrt()
    readings = Scales(table.scales, twin).to_results(values.unsqueeze(0))
    models = [
        model.condition_on_observations(twin, reading)
        for model, reading in zip(table.fitted, readings.split(1, -1), strict=True)
    ]
    move = torch.cat([model.posterior(twin).mean for model in models], -1) - before.predicted
    after = round_of(futures, table.given(0, values))
    assert (move > 0).all()
    torch.testing.assert_close(after.predicted - before.predicted, move, rtol=0.01, atol=0)


@pytest.mark.usefixtures("quick_fits")
def test_a_forecast_takes_no_tolerance_for_a_bias():
    """Both sources read the same, and the parts' scatter adds 0.16 to what counts."""

    def made(X, errors):
        return X + errors.unsqueeze(1) * X.new_tensor([0.1, 0, 0])

    known = [[x, x**2, source] for x in (0.3, 0.5, 0.7, 0.8) for source in (0, 1)]
    campaign = after_collecting(*known, constraint=lambda X: 1.5 - X[:, 0])
    futures = simulated(campaign, replace(ALLOWED, tolerances=Tolerances(made, 1)))
    own = round_of(futures, futures.belief)
    assert (own.results - own.predicted).abs().max() < 0.08


def test_a_verdict_measures_no_bias():
    campaign = after_collecting([0.3, 0.3, 0])
    assert correcting.corrects(campaign, [1]) == [1]
    weight, load = campaign.readings
    verdicts = load._replace(mean=(load.mean < 1).double(), pass_fail=True)
    assert correcting.corrects(replace(campaign, readings=(weight, verdicts)), [1]) == []


def test_a_cheap_trial_is_valued_by_the_output_that_is_in_doubt():
    """Near the limit, a source that gives only the mass says nothing that matters."""
    X = torch.cat([rows(20, 1), rows(12, 0, seed=1)])
    wavy = (stress(X) + 0.3 * torch.sin(14 * X[:, 0])).where(X[:, 2] == 0, torch.nan)
    campaign = campaign_of(X, mass(X), wavy, limits={1: (None, 1)})
    belief = Belief(Models().joint(campaign))
    heavy = X.new_tensor([[1, 1, 0]])
    formula = ImprovementPerCost(belief, campaign.price, campaign.objectives, heavy, heavy)
    insight = belief.insight(X.new_tensor([[0.4, 0.45, 1]]))
    insight = insight._replace(share=X.new_tensor([[0.9, 0]]))
    assert formula.share(insight) < 0.1
