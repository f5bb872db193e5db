"""What the models expect of the target: its best design, and the gain of one more trial."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from ax.exceptions.core import AxOptimizationWarning
from scipy import stats
from torch import Tensor

from ax_integration.adapter.predictions import MIN_RESULTS
from ax_integration.data.objectives import Outcome
from ax_integration.data.records import State
from ax_integration.data.trial_data import TrialData
from ax_integration.generation.surrogates import NUMERICAL_ERRORS, Surrogates, measuring
from ax_integration.space.candidates import Candidates
from ax_integration.space.reading import printed
from botorch_gpplus.analysis.view import View, view_of
from botorch_gpplus.space.success import SuccessModel

# The search starts from this many designs, and then looks around its best few, several times.
NUM_DESIGNS, NUM_LEADERS, NUM_NEARBY, NUM_ROUNDS = 512, 4, 128, 6
# Expectations are sums over these points of a standard normal. They reach far out, since the gain
# of a campaign that is nearly done lies in the tail.
NODES = torch.linspace(-5, 5, 101, dtype=torch.double, device="cpu")
# A design can be the predicted best if it is at least this likely to run, and meet the constraints.
MIN_CHANCE = 0.5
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
    """Looks at every design that is allowed on the target, whether it has been tried or not."""

    def __init__(self, trial_data: TrialData, surrogates: Surrogates) -> None:
        self.trial_data, self.surrogates = trial_data, surrogates
        encoder, settings = trial_data.encoder, trial_data.settings
        self.space = encoder.space().fixed(encoder.at(settings.target_source))
        self.candidates = None
        if settings.candidates is None:
            listed = self.space.enumerated()
        else:
            self.candidates = Candidates(encoder, settings, under_way=True)
            listed = self.candidates.X[encoder.on_target(self.candidates.X)]
        self.is_listed = listed is not None
        self.designs = self.space.sample(NUM_DESIGNS, seed=0) if listed is None else listed

    def view(self, outcome: Outcome) -> View:
        return view_of(self.surrogates.of(self.trial_data, outcome))

    def spread(self, count: int) -> Tensor:
        """Some designs that stand for all of them."""
        if not self.is_listed:
            return self.designs[:count]
        generator = torch.Generator().manual_seed(0)
        order = torch.randperm(len(self.designs), generator=generator, device="cpu")
        return self.designs[order[:count].to(self.designs.device)]

    def predicted_best(self, objective: int) -> PredictedBest | None:
        """The design with the best expected value; None if none is likely to be feasible."""
        outcome = self.trial_data.opt_config.objectives[objective]
        view = self.view(outcome)

        def merit(X: Tensor) -> Tensor:
            expected = _expectation(self._worth(objective, view.quantiles(X, NODES)))
            return expected.where(self._chance(X) >= MIN_CHANCE, -math.inf)

        row, value = self._maximum(merit)
        if not math.isfinite(value):
            return None
        X, ends = row.unsqueeze(0), stats.t.interval(0.95, self._degrees_of_freedom(outcome))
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
        return max(0.0, self.most_promising(objective)[1]) if self.trial_data.results() else None

    def most_promising(self, objective: int) -> tuple[Tensor, float]:
        """The design whose trial is expected to add most to the best value, and how much.

        This is the expected improvement on the best posterior mean among the target's results.
        A noisy trial moves the mean at its design by only a share of the design's uncertainty.
        """
        trial_data = self.trial_data
        view = self.view(trial_data.opt_config.objectives[objective])
        tried = trial_data.encoder.encode([record.parameters for record in trial_data.results()])
        best = _expectation(self._worth(objective, view.quantiles(tried, NODES))).max()

        def gain(X: Tensor) -> Tensor:
            (mean, std), noisy = view.predict(X), view.predict(X, noise=True)[1]
            updated = mean + (view.quantiles(X, NODES) - mean) * (std / noisy)
            improvement = (self._worth(objective, updated) - best).clamp_min(0)
            return _expectation(improvement) * self._chance(X)

        return self._maximum(gain)

    def _worth(self, objective: int, values: Tensor) -> Tensor:
        """Values of an objective's outcome in the objective's own units, where more is better."""
        opt_config = self.trial_data.opt_config
        outputs = values.unsqueeze(-1).expand(*values.shape, opt_config.num_outputs)
        return opt_config.signs[objective] * opt_config.objective_values(outputs)[..., objective]

    @cached_property
    def _success(self) -> SuccessModel | None:
        encoder, failed = self.trial_data.encoder, self.trial_data.inputs(State.FAILED)
        worked = self.trial_data.inputs(State.DONE)
        if not (len(failed) and len(worked)):
            return None
        return SuccessModel(encoder.space(), worked, failed, encoder.source_dim)

    def _chance(self, X: Tensor) -> Tensor:
        """That a trial meets every constraint, and runs as well as a design is able to."""
        chance = torch.ones_like(X[:, 0])
        for outcome, (lower, upper) in self.trial_data.opt_config.limits.items():
            values = self.view(outcome).quantiles(X, NODES)
            chance = chance * _expectation(((lower <= values) & (values <= upper)).to(X))
        if self._success is not None:
            # Relative to the safest design, so that failures at random rule nothing out.
            safest = self._success.log_chance(self.spread(NUM_DESIGNS)).max()
            chance = chance * (self._success.log_chance(X) - safest).exp().clamp_max(1)
        return chance

    @torch.no_grad()
    def _maximum(self, score: Callable[[Tensor], Tensor]) -> tuple[Tensor, float]:
        X, generator = self.designs, torch.Generator().manual_seed(0)
        if not self.is_listed:
            tried = self.trial_data.encoder.at_target(self.trial_data.inputs(State.DONE))
            X = torch.cat([X, tried[self.space.contains(tried)]])
        if not len(X):
            return X, -math.inf
        scores = torch.cat([score(part) for part in X.split(NUM_DESIGNS)])
        for _ in range(0 if self.is_listed else NUM_ROUNDS):
            leaders = X[scores.argsort(descending=True)[:NUM_LEADERS]]
            steps = self.space.neighbours(leaders[:1]).flatten(0, 1)
            nearby = torch.cat([self.space.perturbed(leaders, NUM_NEARBY, generator), steps])
            nearby = nearby[self.space.contains(nearby)]
            X, scores = torch.cat([X, nearby]), torch.cat([scores, score(nearby)])
        return X[scores.argmax()], float(scores.max())

    def _parameters(self, row: Tensor) -> dict[str, Any]:
        encoder = self.trial_data.encoder
        if self.candidates is None:
            point = encoder.decode(row)
        else:
            point = encoder.completed(self.candidates.point(row))
        return {name: printed(encoder.search_space[name], value) for name, value in point.items()}


def outlook_of(trial_data: TrialData, surrogates: Surrogates) -> Outlook | None:
    """None until the target has a result, and every outcome enough of them for a model."""
    outcomes, target = trial_data.opt_config.outcomes, trial_data.settings.target_source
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


def _expectation(values: Tensor) -> Tensor:
    """Of a function of a standard normal, from its `nodes x n` values."""
    return (-0.5 * NODES.square()).softmax(0).to(values) @ values
