"""Each read from a GPU stalls it. Here the calls that would read are counted on the CPU."""

from contextlib import contextmanager

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from botorch_gpplus import CostAwareExpectedImprovement
from botorch_gpplus.fit.hamiltonian import Chains
from botorch_gpplus.fit.objective import Objective
from botorch_gpplus.fit.optimize import maximize
from tests.helpers import fit, inputs, multi_source, training_data


@contextmanager
def counting():
    reads = []

    class Copies(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func in (torch.Tensor.cpu, torch.Tensor.tolist):
                reads.append(func)
            return func(*args, **kwargs or {})

    class Waits(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
            if func is torch.ops.aten.index.Tensor:  # only a mask makes the shape depend on data
                if any(index is not None and index.dtype == torch.bool for index in args[1]):
                    reads.append(func)
            elif waits.intersection(func.tags) or "check_errors" in func.__name__:
                reads.append(func)
            return func(*args, **kwargs or {})

    with Copies(), Waits():
        yield reads


def test_the_count_sees_each_kind_of_read():
    x = torch.ones(2)
    with counting() as reads:
        x.tolist(), x.cpu(), bool(x[0]), x[x > 0], x.nonzero(), torch.linalg.cholesky(x.diag())
    assert len(reads) == 6


def started():
    objective = Objective(multi_source(*training_data()), sampling=True)
    return objective, objective.starts(2, torch.Generator().manual_seed(0), 0.5)


def test_the_sampler_reads_nothing():
    chains = Chains(*started(), torch.Generator())
    with counting() as reads:
        chains.warm_up(2)
    assert reads == []


def test_the_optimiser_reads_once_a_step(monkeypatch):
    objective, points = started()
    steps, original = [], objective.value_and_gradient
    original(points)  # records the tape
    original(points / 2)  # and checks it
    monkeypatch.setattr(objective, "value_and_gradient", lambda x: steps.append(1) or original(x))
    with counting() as reads:
        maximize(objective, points, 8)
    assert len(steps) >= 8 and len(reads) == len(steps) + 2  # the starts and the bounds


@pytest.mark.parametrize("skewed", [False, True])
def test_a_step_of_the_search_reads_nothing_but_its_result(skewed):
    X, Y = training_data(40)
    model = fit(multi_source(X, (2 * Y).exp() if skewed else Y))
    assert model.response.is_warped == skewed
    acquisition, rows = (
        CostAwareExpectedImprovement(model, [5, 1], X_pending=X[:1]),
        inputs(6).requires_grad_(),
    )
    acquisition.rule.formula.value(
        rows
    )  # what does not depend on the rows is worked out on first use
    with counting() as reads:
        acquisition.rule.formula.value(rows).sum().backward()
    assert reads == [] and rows.grad.any()
