"""BoTorch's `MultiTaskGP` on a pool with history."""

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import MultiTaskGP

from benchmarks.scoreboard.campaign import Campaign
from benchmarks.scoreboard.peers.single_fidelity import fitted
from benchmarks.scoreboard.peers.space import Space


def multi_task(campaign: Campaign) -> None:
    """On one-hot labels, with log EI. It starts at the history's best design."""
    problem, history = campaign.problem, campaign.history
    space = Space(problem)
    pool = problem.pool[problem.pool[:, -1] == 0]

    def encoded(rows: np.ndarray) -> torch.Tensor:
        U = space.encode(rows)
        U[:, -1] = torch.tensor(rows[:, -1])
        return U if space.one_hot() is None else space.one_hot()(U)

    earlier = problem.outputs(history)[:, 0]
    tried = [int((pool[:, :-1] == history[earlier.argmin(), :-1]).all(-1).argmax())]
    campaign.evaluate(pool[tried[0]])
    while campaign.left >= 1:
        X = encoded(np.vstack([history, campaign.rows]))
        Y = -torch.tensor(np.concatenate([earlier, campaign.y])).unsqueeze(-1)
        model = fitted(MultiTaskGP(X, Y, task_feature=-1, output_tasks=[0]))
        with torch.no_grad():
            values = LogExpectedImprovement(model, -campaign.y.min())(encoded(pool).unsqueeze(-2))
        values[tried] = -torch.inf
        tried.append(int(values.argmax()))
        campaign.evaluate(pool[tried[-1]])
