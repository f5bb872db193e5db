"""The later points of a batch, against searches that score everything anew."""

import math

import pytest
import torch

from botorch_gpplus import CompositeAcquisition, CostAwareExpectedImprovement
from botorch_gpplus import optimize_acqf_multi_source as optimize
from botorch_gpplus.optim.local import LocalSearch
from botorch_gpplus.optim.shortlist import Shortlist
from botorch_gpplus.space.search_space import FEW_PAIRS, Space
from tests.helpers import BOUNDS, fit, inputs, multi_source, training_data


@pytest.fixture(scope="module")
def model():
    torch.manual_seed(0)
    return fit(multi_source(*training_data(14)))


def best_of(shortlist, scores):
    rows, found = shortlist.rescored(lambda X: scores[X[:, 0].long()], len(scores))
    assert torch.equal(found, scores[rows[:, 0].long()])
    return int(rows[found.argmax()]), len(rows)


def shortlist_of(scores):
    shortlist = Shortlist()
    shortlist.add(torch.arange(len(scores)).double()[:, None], scores, torch.randn_like(scores) > 0)
    return shortlist


@pytest.mark.parametrize("fall", [0.01, 1, 100])
def test_the_best_row_is_found_while_scores_only_fall(fall):
    scores = torch.randn(2000, dtype=torch.double)
    shortlist = shortlist_of(scores)
    for _ in range(60):
        scores = scores - fall * torch.rand_like(scores) ** 4
        scores[scores.argmax()] = -math.inf
        best, count = best_of(shortlist, scores)
        assert best == scores.argmax() and (fall > 0.01 or count < 200)


def test_a_rise_and_rows_that_were_barred_are_noticed():
    scores = torch.randn(2000, dtype=torch.double)
    shortlist = shortlist_of(scores.where(scores < 1, -math.inf))
    assert best_of(shortlist, scores)[0] == scores.argmax()
    reversed_ = 20 - scores
    assert best_of(shortlist, reversed_)[0] == reversed_.argmax()


@pytest.mark.usefixtures("trusting")
@pytest.mark.parametrize("kind", [CostAwareExpectedImprovement, CompositeAcquisition])
def test_a_batch_from_a_list_is_the_plain_one_for_about_one_pass(model, kind, monkeypatch):
    candidates = inputs(6000)
    plain = candidates[:0]
    for _ in range(6):
        point, _ = optimize(kind(model, [3, 1], X_pending=plain), candidates=candidates)
        plain = torch.cat([plain, point])
    scored = []
    weighted = LocalSearch.weighted
    monkeypatch.setattr(
        LocalSearch, "weighted", lambda self, X: scored.append(len(X)) or weighted(self, X)
    )
    assert torch.equal(optimize(kind(model, [3, 1]), q=6, candidates=candidates)[0], plain)
    assert sum(scored) < 2 * len(candidates)


def test_later_points_in_a_box_are_nearly_as_good_as_a_whole_searchs(model):
    options = {"fixed_features": {3: 0}, "seed": 0}
    X, values = optimize(CostAwareExpectedImprovement(model, [3, 1]), BOUNDS, 8, **options)
    whole = [
        optimize(CostAwareExpectedImprovement(model, [3, 1], X_pending=X[:i]), BOUNDS, **options)[1]
        for i in range(1, 8)
    ]
    assert values[1:].exp().sum() > 0.8 * torch.cat(whole).exp().sum()
    assert len(X.unique(dim=0)) == 8 and (X[:, 3] == 0).all()


@pytest.mark.parametrize("dtype", [torch.double, torch.float])
@pytest.mark.parametrize("radius", [1e-11, 1e-3])
def test_rows_are_apart_where_their_distance_says_so(radius, dtype):
    bounds = torch.tensor([[0, 1e3, 0, 1], [1, 1e3 + 1, 2, 1]], dtype=dtype)
    space = Space(bounds, {2: torch.arange(3).to(dtype), 3: bounds[0, 3:]}, [2, 3])
    X = (inputs(FEW_PAIRS // 16) + torch.tensor([0, 1e3, 0, 0])).to(dtype)
    others = X[:200].clone()
    others[:, :2] += 1.5 * radius * (2 * torch.rand(200, 2) - 1)
    others[:9, 0] = X[:9, 0] = math.nan
    apart = space.is_apart(X, others, radius)
    assert torch.equal(apart, space.distance(X, others) > radius) and 50 < (~apart).sum() < 250
