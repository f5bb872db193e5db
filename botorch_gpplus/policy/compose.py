"""What a policy is, and how one is put together from a start and a rule."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from botorch_gpplus import progress
from botorch_gpplus.policy.allowed import Allowed
from botorch_gpplus.policy.campaign import Campaign, Proposal
from botorch_gpplus.policy.fallback import at_random, until_measured
from botorch_gpplus.policy.models import NUMERICAL_ERRORS, Models
from botorch_gpplus.policy.repeats import repeat_on_request, stop_when_exhausted
from botorch_gpplus.policy.rule import Rule
from botorch_gpplus.policy.stopping import ModelFailed, Stop, stop_without_progress
from botorch_gpplus.policy.turn import Turn
from botorch_gpplus.process_state import no_garbage_collection

# It proposes a trial, raises a `Stop`, or returns None to leave the turn to the next step.
Step = Callable[[Turn], Proposal | None]
AFTER_THE_START: tuple[Step, ...] = (
    repeat_on_request,
    stop_when_exhausted,
    stop_without_progress,
    until_measured,
)


class Policy(Protocol):
    def propose(
        self, campaign: Campaign, allowed: Allowed, models: Models, count: int
    ) -> list[Proposal]:
        """From one to `count` proposals. Where there is none, it raises a `Stop`."""
        ...


@dataclass(frozen=True)
class StartThenRule:
    """The `start` proposes for as long as it has a trial, and the `rule` from then on.

    A batch is chosen trial by trial, each with the earlier ones pending.
    """

    start: Step
    rule: type[Rule]

    @progress.shown("Suggesting")
    def propose(
        self, campaign: Campaign, allowed: Allowed, models: Models, count: int
    ) -> list[Proposal]:
        self.rule.check(campaign)
        proposals: list[Proposal] = []
        turn = None
        while len(proposals) < count:
            progress.step(f"trial {len(proposals) + 1} of {count}")
            try:
                with no_garbage_collection:
                    turn = Turn(campaign, allowed, models, earlier=turn)
                    proposals.append(self._next(turn))
            except Stop:
                if not proposals:
                    raise
                break
            campaign = campaign.with_proposal(proposals[-1])
        return proposals

    def _next(self, turn: Turn) -> Proposal:
        for step in (self.start, *AFTER_THE_START):
            if (proposal := step(turn)) is not None:
                return proposal
        try:
            return self.rule.at(turn).choose(turn)
        except NUMERICAL_ERRORS as error:
            return at_random(turn, ModelFailed(f"The model could not be used ({error})"))
