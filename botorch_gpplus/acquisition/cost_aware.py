"""The default formula: cheap trials earn their place through the target."""

import torch
from torch import Tensor

from botorch_gpplus.acquisition.belief import Belief, Insight
from botorch_gpplus.acquisition.costs import Cost
from botorch_gpplus.acquisition.formula import Formula
from botorch_gpplus.acquisition.improvement import improvement_on
from botorch_gpplus.acquisition.objectives import ObjectivesAndConstraints
from botorch_gpplus.acquisition.outlier_check import OutlierCheck

# Keeps the log of a share finite.
TINY = 1e-12


class ImprovementPerCost(Formula):
    """log[EI(x) ρ²(x, s) / cost(x, s)], for a trial of source s at the design x.

    EI is the target's `Improvement`. ρ² is the share of the target's posterior variance at x that a
    cheap trial would remove, and is 1 for the target. Gantzler et al. (doi:10.1039/d3dd00117b) use
    the correlation ρ in place of its square. A target trial is also worth any `OutlierCheck`.

    Args:
        belief: The posterior.
        cost: That of each row.
        objectives: What is sought.
        baseline: The designs that a target trial has to improve on, `b x d`, at the target.
        cheap_baseline: Those that a cheap trial has to improve on. None if only the target's rows
            are to be valued.
        exploration: The factor on the objectives' standard deviation in a target trial's EI.
    """

    @torch.no_grad()
    def __init__(
        self,
        belief: Belief,
        cost: Cost,
        objectives: ObjectivesAndConstraints,
        baseline: Tensor,
        cheap_baseline: Tensor | None = None,
        exploration: float = 1.0,
    ) -> None:
        super().__init__(belief, cost)
        self.objectives = objectives
        self.baseline = baseline
        self.improvement = improvement_on(belief, objectives, baseline)
        self.cheap_improvement = None
        if cheap_baseline is not None:
            self.cheap_improvement = improvement_on(belief, objectives, cheap_baseline)
        self.exploration = belief.pending.new_ones(belief.num_outputs)
        self.exploration[objectives.objective_outputs] = exploration
        outputs = [(model, i) for model in belief.models for i in range(model.num_outputs)]
        signed = zip(objectives.objective_outputs, objectives.signs, strict=True)
        checks = (OutlierCheck(*outputs[output], sign) for output, sign in signed)
        self.checks = [check for check in checks if len(check.points)]

    def merit(self, mean: Tensor) -> Tensor:
        return self.objectives.merit(mean)

    def promising(self, X: Tensor) -> Tensor:
        return torch.cat([super().promising(X), *(check.points for check in self.checks)])

    def share(self, insight: Insight) -> Tensor:
        """ρ², `n`: the mean of the objectives' own, or with constraints of all that is at stake."""
        if not self.objectives.constraints:
            return insight.share.mean(-1).clamp(TINY, 1)
        stakes = self._stakes(insight.mean, insight.std)
        return ((stakes * insight.share).sum(-1) / stakes.sum(-1)).clamp(TINY, 1)

    def _stakes(self, mean: Tensor, std: Tensor) -> Tensor:
        """`n x m`: the squared change in log EI if an output is one standard deviation off.

        A mass that is known exactly has no stake, and nor has a limit that is surely met.
        """
        steps = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device)
        moved = mean + torch.cat([0 * steps[:1], steps, -steps]).unsqueeze(1) * std
        values = self.improvement(moved.flatten(0, 1), std.expand_as(moved).flatten(0, 1))
        values = values.view(moved.shape[:-1])
        return (values[1:] - values[:1]).square().unflatten(0, (2, -1)).sum(0).T + TINY

    def value(self, X: Tensor) -> Tensor:
        on_target = self.layout.on_target(X)
        if self.cheap_improvement is None:
            mean, std = self.belief.gaussians(X)
            gain = self.improvement(mean, std * self.exploration)
        else:
            insight = self.belief.insight(X)
            cheap = self.cheap_improvement(insight.mean, insight.std) + self.share(insight).log()
            gain = self.improvement(insight.mean, insight.std * self.exploration)
            gain = gain.where(on_target, cheap)
        for check in self.checks:
            gain = gain.logaddexp(check(X)).where(on_target, gain)
        return gain - self.cost(X).log()
