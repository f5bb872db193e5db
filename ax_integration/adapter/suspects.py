"""The trials with a reading that a model rejects. They are no results until they are confirmed."""

import warnings
from collections import Counter
from typing import NamedTuple

import torch
from ax.exceptions.core import AxOptimizationWarning

from ax_integration.adapter.surrogates import Surrogates, discounted, measuring
from ax_integration.data.objectives import Outcome
from ax_integration.data.records import NO_TRIAL, Record
from ax_integration.data.trial_data import TrialData
from botorch_gpplus.acquisition.outlier_check import SETTLED
from botorch_gpplus.fit import OutlierWarning
from botorch_gpplus.outcomes.outliers import MIN_VALUES
from botorch_gpplus.policy.models import NUMERICAL_ERRORS


class Doubt(NamedTuple):
    """A reading that its model discounts.

    Attributes:
        is_checked: Whether its source has another reading at or beside its design.
        is_confirmed: Whether that one is nearer to it than to what the model expects.
    """

    record: Record
    is_checked: bool
    is_confirmed: bool


class Suspects:
    """It fits a model only if that may discount a reading.

    Attributes:
        outliers: The trials with a reading of an objective or a constraint that is discounted.
        records: Those of them that no other trial has confirmed.
        confirmed: The rest of them.
    """

    def __init__(self, trial_data: TrialData, surrogates: Surrogates) -> None:
        self.trial_data = trial_data
        self._doubts: list[Doubt] = []
        for outcome in trial_data.opt_config.outcomes:
            try:
                self._doubts += _doubts(trial_data, surrogates, outcome)
            except NUMERICAL_ERRORS as error:
                message = f"The model could not be used ({error}), so no outlier is marked."
                warnings.warn(message, AxOptimizationWarning, stacklevel=2)
        self.outliers = [doubt.record for doubt in self._doubts]
        self.records = [doubt.record for doubt in self._doubts if not doubt.is_confirmed]
        self.confirmed = [doubt.record for doubt in self._doubts if doubt.is_confirmed]

    @property
    def trials(self) -> list[int]:
        return sorted({record.trial_index for record in self.records})

    @property
    def hopefuls(self) -> list[int]:
        """The suspects that are not checked yet, and would be the best or on the front."""
        checked = [d.record for d in self._doubts if d.is_checked and not d.is_confirmed]
        leaders = [record.parameters for record in self.trial_data.front(without=checked)]
        unchecked = [doubt.record for doubt in self._doubts if not doubt.is_checked]
        return sorted({r.trial_index for r in unchecked if r.parameters in leaders})

    def stalled(self) -> int:
        """The model's trials since the last better result. A hopeful counts once it is checked."""
        front = self.trial_data.front(without=self.records)
        latest = max((record.trial_index for record in front), default=-1)
        hopefuls = self.hopefuls
        indices = [record.trial_index for record in self.trial_data.guided]
        return sum(index > latest and index not in hopefuls for index in indices)

    def warn_if_better(self) -> None:
        for index in self.hopefuls:
            message = (
                f"Trial {index} would be better, but the other results contradict it, so it is "
                "left out. It is a typing error or a narrow optimum: check its value, or run the "
                "design again."
            )
            warnings.warn(message, OutlierWarning, stacklevel=3)


@torch.no_grad()
def _doubts(trial_data: TrialData, surrogates: Surrogates, outcome: Outcome) -> list[Doubt]:
    encoder = trial_data.encoder
    trials = measuring(trial_data.training_trials, outcome)
    most = max(Counter(record.source for record in trials).values(), default=0)
    if not trial_data.settings.robust or most < (1 if encoder.fidelity else MIN_VALUES):
        return []
    model = surrogates.of(trial_data, outcome)
    rejected = [r for r in discounted(trial_data, outcome, model) if r.trial_index != NO_TRIAL]
    if not rejected:
        return []
    X = encoder.encode([record.parameters for record in trials])
    space = encoder.space()
    doubts = []
    for record in rejected:
        row = encoder.encode([record.parameters])
        is_near = (space.distance(X, row, exact_steps=False) <= SETTLED).tolist()
        checks = [
            outcome.read(other.measurements)[0]
            for other, near in zip(trials, is_near, strict=True)
            if near and other is not record and other.source == record.source
        ]
        own = outcome.read(record.measurements)[0]
        expected = float(model.posterior(row).mean)
        is_confirmed = any(abs(value - own) < abs(value - expected) for value in checks)
        doubts.append(Doubt(record, bool(checks), is_confirmed))
    return doubts
