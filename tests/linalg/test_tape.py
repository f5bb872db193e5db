from functools import partial

import numpy as np
import pytest
import torch
from botorch.models.cost import AffineFidelityCostModel
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms import Normalize
from gpytorch.means import ZeroMean
from gpytorch.priors import NormalPrior
from torch.testing import assert_close

from botorch_gpplus import paper_defaults
from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.linalg.recordable import may_record
from botorch_gpplus.linalg.tape import Tape
from botorch_gpplus.modules import BasisMean, Polynomial, SourceLikelihood
from botorch_gpplus.outcomes.warp_search import WarpSearch
from tests.fit.test_objective import OPTIONS
from tests.helpers import multi_source, training_data


@pytest.mark.parametrize("name", [*OPTIONS, "warp"])
def test_a_replayed_gradient_equals_autograds(name):
    X, Y = training_data()
    model, search = multi_source(X, Y, **OPTIONS.get(name, {})), None
    if name == "warp":
        search = WarpSearch(
            X, model.train_targets, model.discounted, torch.zeros(()).double(), model.sides
        )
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


def test_a_recording_that_differs_from_a_plain_call_is_dropped():
    tape = Tape(lambda x: (x + torch.from_numpy(np.square(x.numpy())),), torch.ones(2))
    for x in (1.0, 2.0, 3.0):
        assert_close(tape(torch.full((2,), x)), (torch.full((2,), x + x * x),))
    assert not tape.replayable


class OwnMean(ZeroMean):
    pass


class OwnPrior(NormalPrior):
    pass


@pytest.mark.parametrize(
    "options, expected",
    [
        ({}, True),
        (paper_defaults(), True),
        ({"mean_module": BasisMean([torch.sin, Polynomial(2)])}, True),
        ({"mean_module": ZeroMean(), "input_transform": Normalize(4, indices=[0])}, True),
        ({"mean_module": BasisMean({1: [lambda x: x]})}, False),
        ({"mean_module": BasisMean([partial(torch.no_grad()(lambda x, k: k * x), k=2)])}, False),
        ({"mean_module": OwnMean()}, False),
        ({"likelihood": SourceLikelihood(prior=OwnPrior(0.0, 1.0))}, False),
    ],
)
def test_only_known_code_may_be_recorded(options, expected):
    model = multi_source(*training_data(), **options)
    assert may_record(model) == expected
    objective = Objective(model)
    objective.value_and_gradient(objective.current())
    assert bool(objective._replayed.tapes) == expected


def test_a_cost_model_is_judged_by_the_function_that_it_holds():
    assert may_record(AffineFidelityCostModel())
    assert not may_record(GenericDeterministicModel(lambda X: X))


def test_a_basis_that_reads_python_state_is_not_frozen():
    state = {"frequency": 1.0}
    mean = BasisMean([lambda x: torch.sin(state["frequency"] * x)])
    objective = Objective(multi_source(*training_data(), mean_module=mean))
    generator = torch.Generator().manual_seed(0)
    for frequency in (1.0, 1.0, 3.0):
        state["frequency"] = frequency
        points = objective.starts(2, generator, 0.5)
        assert_close(objective.value_and_gradient(points)[0], objective(points))
