"""A policy on a problem, without Ax. It sees what `gpplus_strategy` would show it."""

import numpy as np
import torch
from torch import Tensor

from benchmarks.scoreboard.campaign import Campaign as Run
from botorch_gpplus.acquisition.costs import cost_from
from botorch_gpplus.acquisition.objectives import ObjectivesAndConstraints
from botorch_gpplus.modules.layout import Layout
from botorch_gpplus.policy.allowed import Allowed
from botorch_gpplus.policy.campaign import Campaign, Columns, Readings, Source, State, Trial
from botorch_gpplus.policy.compose import Policy
from botorch_gpplus.policy.models import Models
from botorch_gpplus.policy.stopping import Exhausted, Finished
from botorch_gpplus.space.search_space import Space


class Translation:
    """A problem in the model's columns: the unit cube, with codes for labels and the source."""

    def __init__(self, run: Run, use_cheap: bool) -> None:
        problem = self.problem = run.problem
        self.run = run
        self.costs = problem.costs if use_cheap else problem.costs[:1]
        self.has_choice = len(self.costs) > 1
        self.is_fidelity = self.has_choice and problem.continuous
        self.history = run.history if use_cheap else run.history[:0]
        self.lower = problem.bounds[0]
        self.width = problem.bounds[1] - problem.bounds[0]
        self.width[list(problem.levels)] = 1
        last = problem.dim
        # Ax calls every choice of two values ordered.
        levels = {column: count for column, count in problem.levels.items() if count > 2}
        if self.is_fidelity:
            layout = Layout(last + 1, levels, fidelity_dim=last)
        elif self.has_choice or len(self.history):
            count = len(self.costs) + bool(len(self.history))
            layout = Layout(last + 1, levels | {last: count}, last)
        else:
            layout = Layout(last, levels)
        upper = [layout.levels.get(column, 2) - 1 for column in range(layout.num_dims)]
        bounds = torch.tensor([[0] * len(upper), upper], dtype=torch.double)
        self.columns = Columns(layout, bounds, list(range(last)))
        counts = problem.levels | ({} if layout.source_dim is None else {last: len(self.costs)})
        choices = {i: torch.arange(count, dtype=torch.double) for i, count in counts.items()}
        self.pool = problem.pool
        if self.pool is not None:
            self.pool = self.pool[self.pool[:, -1] < len(self.costs)]
        listed = None if self.pool is None else self.encode(self.pool)
        self.allowed = Allowed(Space(bounds, choices, list(layout.levels)), candidates=listed)

    def encode(self, rows: np.ndarray) -> Tensor:
        source = 1 - rows[:, -1] if self.is_fidelity else rows[:, -1]
        X = np.column_stack([(rows[:, :-1] - self.lower) / self.width, source])
        return torch.tensor(X[:, : self.columns.layout.num_dims])

    def decode(self, row: Tensor) -> np.ndarray:
        if self.pool is not None:
            return self.pool[int((self.allowed.candidates == row).all(-1).nonzero()[0])]
        unit = row[: self.problem.dim].numpy()
        design = np.clip(self.lower + self.width * unit, *self.problem.bounds)
        source = float(row[-1]) if self.has_choice else 0
        return np.append(design, 1 - source if self.is_fidelity else source)

    def campaign(self, trials: list[Trial]) -> Campaign:
        problem, run = self.problem, self.run
        costs = list(self.costs)
        reported = None
        if problem.cost_factor is not None:
            reported = torch.tensor(run.costs)
            for source in np.unique(run.rows[:, -1]).astype(int):
                costs[source] = run.costs[run.rows[:, -1] == source].mean()
        places = [1.0, 0.0] if self.is_fidelity else list(map(float, range(len(costs))))
        sources = [
            Source({problem.dim: place} if self.has_choice else {}, cost)
            for place, cost in zip(places, costs, strict=True)
        ]
        prices = costs + costs[:1] * bool(len(self.history))
        Y = torch.tensor(np.vstack([problem.outputs(self.history), run.Y]))
        first = problem.num_objectives
        limits = {first + i: (None, limit) for i, limit in enumerate(problem.limits)}
        reference = problem.reference if first > 1 else None
        return Campaign(
            self.columns,
            self.encode(np.vstack([self.history, run.rows])),
            tuple(trials),
            tuple(
                Readings(((name, 1.0),), y, torch.full_like(y, torch.nan))
                for name, y in zip(problem.metrics, Y.T, strict=True)
            ),
            ObjectivesAndConstraints(Y.shape[1], [False] * first, limits, reference),
            tuple(sources),
            cost_from(
                dict(zip(places, costs, strict=True)) if self.is_fidelity else prices,
                self.columns.layout,
            ),
            run.seed,
            problem.budget,
            reported,
        )


def with_policy(run: Run, policy: Policy, use_cheap: bool = True) -> None:
    """Ask and tell until the policy stops."""
    translation = Translation(run, use_cheap)
    models = Models()
    trials: list[Trial] = []
    while True:
        campaign = translation.campaign(trials)
        try:
            proposals = policy.propose(campaign, translation.allowed, models, run.problem.batch)
        except (Finished, Exhausted):
            return
        for proposal in proposals:
            run.evaluate(translation.decode(proposal.row))
            started = campaign.with_proposal(proposal).trials[-1]
            trials.append(started._replace(state=State.DONE, cost=run.costs[-1], is_proposed=False))
