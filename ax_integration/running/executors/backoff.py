"""Trying a scheduler's command again, ever less often."""

import time
import warnings

from ax_integration.running.executors.evaluation import CampaignError

# Seconds between tries. Their sum, 95, outlasts a restart of Slurm's controller.
DELAYS: tuple[float, ...] = (1, 2, 4, 8, 16, 32, 32)


class Backoff:
    """Never sleeps, so results are recorded while a command waits for its next try."""

    def __init__(self, action: str) -> None:
        self.action = action
        self.succeeded()

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self.next_try

    def succeeded(self) -> None:
        self.failures = 0
        self.next_try = 0.0
        self.cause = ""

    def failed(self, error: Exception) -> None:
        self.cause = str(getattr(error, "stderr", None) or error).strip()
        if not self.failures:
            message = f"{self.action} failed, and will be tried again: {self.cause}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        self.next_try = time.monotonic() + DELAYS[min(self.failures, len(DELAYS) - 1)]
        self.failures += 1

    def allow_another_try(self) -> None:
        self.failures = min(self.failures, len(DELAYS))

    def check(self) -> None:
        """Raise if the last try has failed too."""
        if self.failures > len(DELAYS):
            raise CampaignError(
                f"{self.action} failed {self.failures} times in a row: {self.cause}\n"
                "No trial was failed for it. Run the campaign again to go on."
            )
