"""What the models expect of the target, in the user's names and units."""

import warnings
from dataclasses import dataclass
from typing import Any

from ax.exceptions.core import AxOptimizationWarning
from scipy import stats
from torch import Tensor

from ax_integration.adapter.predictions import MIN_RESULTS
from ax_integration.adapter.surrogates import Surrogates, measuring
from ax_integration.data.objectives import Outcome
from ax_integration.data.trial_data import TrialData
from ax_integration.space.candidates import Candidates
from ax_integration.space.reading import printed
from botorch_gpplus.analysis.view import View, view_of
from botorch_gpplus.policy.allowed import Allowed
from botorch_gpplus.policy.models import NUMERICAL_ERRORS
from botorch_gpplus.policy.prospects import Prospects

# Below this, Student's t has no mean. The model's prior on the target's scale is worth as much.
MIN_DEGREES_OF_FREEDOM = 2


@dataclass(frozen=True)
class PredictedBest:
    """A design, and the target's noise-free value there, with its 95% interval.

    For a set point these are the metric's own values, not its distance from that point.
    """

    parameters: dict[str, Any]
    mean: float
    lower: float
    upper: float


class Outlook:
    def __init__(self, trial_data: TrialData, surrogates: Surrogates) -> None:
        self.trial_data = trial_data
        self.surrogates = surrogates
        self.candidates = None
        if trial_data.settings.candidates is not None:
            self.candidates = Candidates(trial_data.encoder, trial_data.settings, under_way=True)
        listed = None if self.candidates is None else self.candidates.X
        allowed = Allowed(trial_data.encoder.space(), candidates=listed)
        self.prospects = Prospects(trial_data.campaign, allowed, surrogates.models)

    def view(self, outcome: Outcome) -> View:
        return view_of(self.surrogates.of(self.trial_data, outcome))

    def spread(self, count: int) -> Tensor:
        """Some designs that stand for all of them."""
        return self.prospects.allowed.target_sample(self.trial_data.campaign.layout, count)

    def predicted_best(self, objective: int) -> PredictedBest | None:
        """The design with the best expected value; None if none is likely to be feasible."""
        if (row := self.prospects.best_design(objective)) is None:
            return None
        outcome = self.trial_data.opt_config.objectives[objective]
        view = self.view(outcome)
        X = row.unsqueeze(0)
        ends = stats.t.interval(0.95, self._degrees_of_freedom(outcome))
        lower, upper = view.quantiles(X, X.new_tensor(ends)).flatten().tolist()
        return PredictedBest(self._parameters(row), view.predict(X)[0].item(), lower, upper)

    def _degrees_of_freedom(self, outcome: Outcome) -> int:
        """Of the Student's t that takes the place of the posterior's Gaussian in an interval.

        The model's priors are scaled by the spread of the target's own results, which a few of them
        often understate. As in a regression, the target's offset takes one degree, and its slope on
        the other sources a second.
        """
        rows = measuring(self.trial_data.training_data, outcome)
        count = sum(record.source == self.trial_data.settings.target_source for record in rows)
        return max(MIN_DEGREES_OF_FREEDOM, count - (1 if count == len(rows) else 2))

    def expected_gain(self, objective: int) -> float | None:
        """None while the target has no result to improve on."""
        return self.most_promising(objective)[1] if self.trial_data.results() else None

    def most_promising(self, objective: int) -> tuple[Tensor, float]:
        """The row whose trial is expected to add most to the best value, and how much."""
        trial_data = self.trial_data
        results = trial_data.encoder.encode([record.parameters for record in trial_data.results()])
        power = trial_data.opt_config.powers[objective]
        return self.prospects.most_promising(objective, results, power)

    def _parameters(self, row: Tensor) -> dict[str, Any]:
        encoder = self.trial_data.encoder
        if self.candidates is None:
            point = encoder.decode(row)
        else:
            point = encoder.completed(self.candidates.point(row))
        return {name: printed(encoder.search_space[name], value) for name, value in point.items()}


def outlook_of(trial_data: TrialData, surrogates: Surrogates) -> Outlook | None:
    """None until the target has a result, and every outcome enough of them for a model."""
    outcomes = trial_data.opt_config.outcomes
    target = trial_data.settings.target_source
    rows = [measuring(trial_data.training_data, outcome) for outcome in outcomes]
    if min(map(len, rows)) < MIN_RESULTS or not any(record.source == target for record in rows[0]):
        return None
    try:
        for outcome in outcomes:
            surrogates.of(trial_data, outcome)
    except NUMERICAL_ERRORS as error:
        message = f"The model could not be used ({error}), so nothing is predicted."
        warnings.warn(message, AxOptimizationWarning, stacklevel=2)
        return None
    return Outlook(trial_data, surrogates)
