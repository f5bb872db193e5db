"""What people do by hand with a cheap source, and what a table has to give at most."""

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.means import LinearMean

from benchmarks.scoreboard.campaign import TOLERANCE, Campaign
from benchmarks.scoreboard.peers.single_fidelity import fitted
from benchmarks.scoreboard.peers.space import Space, initial_rows, initial_size

CHEAP_SHARE = 0.3


def funnel(campaign: Campaign) -> None:
    """Random cheap runs for three tenths of the budget, then the target on their best, in order.

    The source is the dearest one of which that buys as many runs as the target has left.
    """
    problem = campaign.problem
    runs = (CHEAP_SHARE * problem.budget / np.array(problem.costs) + TOLERANCE).astype(int)
    cheap = sorted(range(1, len(runs)), key=lambda source: runs[source])
    enough = (1 - CHEAP_SHARE) * problem.budget
    source = next((source for source in cheap if runs[source] >= enough), cheap[-1])
    for row in initial_rows(problem, source, runs[source], campaign.seed):
        campaign.evaluate(row)
    ranked = campaign.ranked()[:, :-1]
    if problem.pool is not None:
        ranked = ranked[(ranked[:, None] == problem.designs(0)).all(-1).any(-1)]
    others = initial_rows(problem, 0, 2 * int(problem.budget), campaign.seed + 1)[:, :-1]
    others = others[~(others[:, None] == ranked).all(-1).any(-1)]
    for design in np.vstack([ranked, others])[: int(campaign.left)]:
        campaign.evaluate(np.append(design, 0))


class _TrendInLastInput(LinearMean):
    def forward(self, X: torch.Tensor) -> torch.Tensor:
        return super().forward(X[..., -1:])


def free_readings(campaign: Campaign) -> None:
    """A stock GP that is given every cheap reading for nothing, as a further input and a trend."""
    problem = campaign.problem
    designs = problem.designs(0)
    space = Space(problem)
    U = space.encode(np.column_stack([designs, np.zeros(len(designs))]))
    U[:, -1] = torch.tensor(problem.truth(designs, 1))
    if (one_hot := space.one_hot()) is not None:
        U = one_hot(U)
    U = Normalize(U.shape[-1])(U)
    first = initial_size(problem, problem.budget)
    tried = np.random.default_rng(campaign.seed).permutation(len(designs))[:first].tolist()
    for index in tried:
        campaign.evaluate(np.append(designs[index], 0))
    while campaign.left >= 1:
        Y = -torch.tensor(campaign.y).unsqueeze(-1)
        model = fitted(SingleTaskGP(U[tried], Y, mean_module=_TrendInLastInput(1)))
        with torch.no_grad():
            values = LogExpectedImprovement(model, Y.max())(U.unsqueeze(-2))
        values[tried] = -torch.inf
        tried.append(int(values.argmax()))
        campaign.evaluate(np.append(designs[tried[-1]], 0))
