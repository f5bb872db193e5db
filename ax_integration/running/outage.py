"""Failures in a row may be a bug's or a licence server's, and then say nothing of the designs."""

from ax.core.experiment import Experiment

from ax_integration.data.trial_data import TrialData
from ax_integration.running.executors.evaluation import RECEIPT
from ax_integration.storage import internals

# In a failed trial's `run_metadata`: whether it is among the failures that stopped a campaign.
IN_DOUBT = "gpplus_in_doubt"


class Outage:
    """One trial in doubt is evaluated again. If it works, so are the others."""

    def __init__(self, experiment: Experiment, trial_data: TrialData) -> None:
        self.trials = experiment.trials
        self.ruled_out = {record.trial_index for record in trial_data.records if not record.allowed}
        self.streak: list[int] = []
        self.probed: int | None = None

    def failed(self, index: int) -> None:
        self.streak.append(index)

    def declare(self) -> None:
        """Put the failures since the last success in doubt."""
        for index in self.streak:
            self.trials[index].update_run_metadata({IN_DOUBT: True})

    def probe(self) -> list[int]:
        """Reopen the last trial in doubt, since the first may have broken before the outage."""
        last = self._in_doubt()[-1:]
        self.probed = next(iter(last), None)
        return self._reopened(last)

    def succeeded(self, index: int) -> list[int]:
        """Note a success, and return the trials that it reopens."""
        self.streak.clear()
        if index == self.probed:
            return self._reopened(self._in_doubt())
        if self.probed is not None and self.trials[self.probed].status.is_failed:
            for other in self._in_doubt():  # evaluations work, so the designs were the cause
                self.trials[other].update_run_metadata({IN_DOUBT: False})
        return []

    def _in_doubt(self) -> list[int]:
        return [
            index
            for index, trial in sorted(self.trials.items())
            if trial.status.is_failed and trial.run_metadata.get(IN_DOUBT)
            if index not in self.ruled_out
        ]

    def _reopened(self, indices: list[int]) -> list[int]:
        for index in indices:
            internals.reopen(self.trials[index])
            self.trials[index].update_run_metadata(dict.fromkeys((IN_DOUBT, RECEIPT, "failure")))
        return indices
