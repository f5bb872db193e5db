"""The search's gradient is recorded once, and must be right at every later point."""

import pytest
import torch
from botorch.models import ModelListGP
from torch.testing import assert_close

from botorch_gpplus import CompositeAcquisition, CostAwareExpectedImprovement, LearningAcquisition
from botorch_gpplus.optim.gradient import FIRST_STEP, GradientSteps
from botorch_gpplus.space.search_space import Space
from tests.helpers import BOUNDS, fit, inputs, multi_source, training_data

ACQUISITIONS = {
    "plain": lambda a, _: CostAwareExpectedImprovement(a, [5, 1]),
    "skewed": lambda _, b: CostAwareExpectedImprovement(b, [5, 1]),
    "pending": lambda a, _: CostAwareExpectedImprovement(a, [5, 1], X_pending=inputs(2)),
    "constrained": lambda a, b: CostAwareExpectedImprovement(
        ModelListGP(a, b), [5, 1], constraints={1: (0.5, 20)}
    ),
    "two objectives": lambda a, b: CostAwareExpectedImprovement(
        ModelListGP(a, b), [5, 1], maximize=[True, False]
    ),
    "learning": lambda a, _: LearningAcquisition(a, [5, 1], inputs(16)),
    "composite": lambda a, _: CompositeAcquisition(a, [5, 1]),
}


@pytest.fixture(scope="module")
def models():
    torch.manual_seed(0)
    X, Y = training_data(40)
    plain, skewed = fit(multi_source(X, Y)), fit(multi_source(X, (3 * Y).exp(), robust=False))
    assert skewed.response.is_warped
    return plain, skewed


@pytest.mark.parametrize("name", ACQUISITIONS)
def test_the_gradient_is_replayed_and_equals_autograds(models, name):
    acquisition = ACQUISITIONS[name](*models)
    space = Space(BOUNDS, {2: torch.arange(3.0), 3: torch.arange(2.0)}, [2, 3])
    steps = GradientSteps(acquisition.rule.formula.value, space)
    acquisition.rule.formula.value(inputs(1))  # as in a search, which scores its starts first
    for _ in range(3):
        points = inputs(5) / FIRST_STEP
        assert_close(steps.replayed(points), steps.replayed.function(points))
    assert steps.replayed.tapes[5].replayable
