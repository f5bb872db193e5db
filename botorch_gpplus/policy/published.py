"""The GP+ paper's rule."""

import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise.utils import get_train_targets

from botorch_gpplus.acquisition.belief import evaluated_inputs
from botorch_gpplus.acquisition.composite import Composite
from botorch_gpplus.optim.search import Found
from botorch_gpplus.policy.campaign import Campaign
from botorch_gpplus.policy.rule import Rule
from botorch_gpplus.policy.situation import Situation


class PublishedRule(Rule):
    """Each source has to beat its own best result that the fit did not discount."""

    @torch.no_grad()
    def __init__(self, situation: Situation) -> None:
        super().__init__(situation)
        belief = situation.belief
        (model,) = belief.fitted
        X = evaluated_inputs(model)[~model.discounted]
        y = get_train_targets(model, transformed=False).flatten()[~model.discounted]
        if len(belief.pending):
            X = torch.cat([X, belief.pending])
            y = torch.cat([y, belief.marginals(belief.pending)[0].flatten()])
        if (eligible := situation.eligible(X)).any():
            X = X[eligible]
            y = y[eligible]
        (sign,) = situation.objectives.signs
        self.formula = Composite(belief, situation.cost, sign, X, y)

    @classmethod
    def check(cls, campaign: Campaign) -> None:
        if campaign.layout.fidelity_dim is not None:
            raise UnsupportedError(
                "acquisition='composite' is not defined for a continuous fidelity. Use the "
                "default acquisition, or make the source a choice parameter."
            )
        if len(campaign.readings) > 1 or campaign.objectives.set_points:
            raise UnsupportedError(
                "acquisition='composite' takes one objective, with no outcome constraints and no "
                "set point; the default acquisition handles all of these."
            )

    def reason(self, campaign: Campaign, found: Found) -> str:
        return f"It has the highest value of the published rule, {float(found.scores.max()):.2g}."
