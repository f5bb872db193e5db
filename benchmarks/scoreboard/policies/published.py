"""The GP+ paper's rule, after the default's start."""

from botorch_gpplus.policy.compose import StartThenRule
from botorch_gpplus.policy.published import PublishedRule
from botorch_gpplus.policy.screening import screening_start

POLICY = StartThenRule(screening_start, PublishedRule)
