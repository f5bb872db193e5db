"""The policy's models, by Ax's metrics and trials."""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import compress

from ax.exceptions.core import AxOptimizationWarning, DataRequiredError
from torch import Tensor

from ax_integration.data.objectives import Outcome
from ax_integration.data.records import NO_TRIAL, Record
from ax_integration.data.trial_data import TrialData
from ax_integration.settings import GPPlusSettings
from botorch_gpplus import LatentVariableGP
from botorch_gpplus.fit import OutlierWarning
from botorch_gpplus.policy.campaign import Readings
from botorch_gpplus.policy.models import Models, cost_overruns


def measuring(records: Sequence[Record], outcome: Outcome) -> list[Record]:
    return [record for record in records if math.isfinite(record.read(outcome)[0])]


def discounted(trial_data: TrialData, outcome: Outcome, model: LatentVariableGP) -> list[Record]:
    """The records whose `outcome` its `model` took for a typing error."""
    return list(compress(measuring(trial_data.training_data, outcome), model.discounted.tolist()))


class Surrogates:
    """Also warns of the results that a model discounts, once for each."""

    def __init__(self, settings: GPPlusSettings) -> None:
        self.models = Models(settings.robust, settings.learn_warp, AxOptimizationWarning)
        self._announced: set[tuple[str, str]] = set()

    def of(self, trial_data: TrialData, outcome: Outcome) -> LatentVariableGP:
        readings = trial_data.readings(outcome)
        if not readings.measured.any():
            names = [name for name, _ in outcome.weights]
            raise DataRequiredError(f"No trial has reported {names}.")
        model = self.models.of(trial_data.campaign, readings)
        self._announce(trial_data, readings, model.discounted)
        return model

    def warn_of_outliers(self, trial_data: TrialData) -> None:
        """Those of the models that a suggestion has fitted."""
        campaign = trial_data.campaign
        for readings in filter(None, (*campaign.readings, cost_overruns(campaign))):
            if (outliers := self.models.discounted(campaign, readings)) is not None:
                self._announce(trial_data, readings, outliers)

    def _announce(self, trial_data: TrialData, readings: Readings, outliers: Tensor) -> None:
        if not outliers.any():
            return
        name = " + ".join(metric for metric, _ in readings.terms)
        name = name or str(trial_data.settings.cost_metric)
        measured = compress([*trial_data.history, *trial_data.records], readings.measured.tolist())
        records = list(compress(measured, outliers.tolist()))
        trials = [r.trial_index for r in records if r.trial_index != NO_TRIAL]
        rows = Counter(r.source for r in records if r.trial_index == NO_TRIAL)
        found = [f"trial {index}" for index in trials]
        found += [f"{count} of the rows of history {table!r}" for table, count in rows.items()]
        if new := [where for where in found if (name, where) not in self._announced]:
            self._announced |= {(name, where) for where in new}
            message = (
                f"The other results contradict {name!r} in {', '.join(new)}, so the model "
                "discounts it. Check for typing errors; CampaignOverview() shows what was expected."
            )
            warnings.warn(message, OutlierWarning, stacklevel=3)
