"""A campaign in, proposals out: the start, the budget, batches, repeats and stopping."""

from botorch_gpplus.policy.compose import StartThenRule
from botorch_gpplus.policy.learning import LearningRule
from botorch_gpplus.policy.published import PublishedRule
from botorch_gpplus.policy.screening import screening_start
from botorch_gpplus.policy.start import spread_start
from botorch_gpplus.policy.vetting import VettingRule

POLICIES = {
    "ei": StartThenRule(screening_start, VettingRule),
    "composite": StartThenRule(spread_start, PublishedRule),
    "learn": StartThenRule(spread_start, LearningRule),
}
