import pytest
import torch
from torch.testing import assert_close

from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.linalg.tape import Tape
from botorch_gpplus.outcomes.warp_search import WarpSearch
from tests.fit.test_objective import OPTIONS
from tests.helpers import multi_source, training_data


@pytest.mark.parametrize("name", [*OPTIONS, "warp"])
def test_a_replayed_gradient_equals_autograds(name):
    X, Y = training_data()
    model, search = multi_source(X, Y, **OPTIONS.get(name, {})), None
    if name == "warp":
        search = WarpSearch(X, model.train_targets, model.discounted, torch.zeros(()).double())
        search.bind(model.layout)
    objective, generator = Objective(model, sampling=True, search=search), torch.Generator()
    for count in (3, 3, 2):  # recorded, replayed, and padded
        points = objective.starts(count, generator, 0.5)
        replayed = objective.value_and_gradient(points)
        value = objective(points.requires_grad_())
        assert_close(replayed, (value, *torch.autograd.grad(value.sum(), points)))


def test_a_function_that_branches_is_called_again():
    tape = Tape(lambda x: (x.exp() if x.sum() > 0 else -x,), torch.ones(2))
    assert_close(tape(-torch.ones(2)), (torch.ones(2),))


@pytest.mark.parametrize(
    "index, replayable", [(lambda x: [2, 0], True), (lambda x: x[0] > 0, False)]
)
def test_indexing_is_replayed_unless_it_is_by_a_mask(index, replayable):
    def function(x):
        doubled = x.clone()
        doubled[..., index(x)] = 2 * x[..., index(x)]
        return (doubled,)

    tape, other = Tape(function, torch.ones(2, 3)), torch.tensor([[1.0, -2, 3], [4, 5, 6]])
    assert_close(tape(other), function(other))
    assert tape.replayable == replayable
