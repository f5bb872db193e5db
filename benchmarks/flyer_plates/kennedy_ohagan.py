"""A modular Kennedy-O'Hagan fit for responses that have no design inputs."""

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

CHAINS, STEPS = 32, 1500


class Emulators:
    """A stock GP for each column of Y, over the unit cube, with its leave-one-out variance."""

    def __init__(self, U: Tensor, Y: Tensor) -> None:
        self.U, self.centre, self.spread, parts = U, Y.mean(0), Y.std(0), []
        for y in ((Y - self.centre) / self.spread).T:
            model = SingleTaskGP(U, y.unsqueeze(-1), outcome_transform=None)
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            with torch.no_grad():
                K = model.covar_module(U).to_dense() + model.likelihood.noise * torch.eye(len(U))
                precision, mean = torch.linalg.inv(K), model.mean_module.constant
                weights = precision @ (y - mean)
                variance = (weights / precision.diagonal()).square().mean()
                parts.append((model.covar_module.lengthscale, weights, mean, variance))
        self.lengths, self.weights, self.means, self.variances = (
            torch.stack(part).detach() for part in zip(*parts, strict=True)
        )

    def __call__(self, U: Tensor) -> Tensor:
        """Map `n x k` parameters to `n x m` standardised responses."""
        squares = torch.cdist(U / self.lengths, self.U / self.lengths).square()
        return self.means + ((-0.5 * squares).exp() @ self.weights.unsqueeze(-1))[..., 0].T

    def calibrate(self, y: Tensor, variance: Tensor) -> Tensor:
        """Draws of the parameters, under a flat prior, by differential evolution.

        Each response has an independent discrepancy, whose shared size is sampled too: it is
        log-normal, about 5% of the response's spread.
        """
        y, known = (y - self.centre) / self.spread, variance / self.spread**2 + self.variances

        def density(points: Tensor) -> Tensor:
            U, log_size = points[:, :-1], points[:, -1:]
            total = known + (2 * log_size).exp()
            value = -0.5 * ((y - self(U)).square() / total + total.log()).sum(-1)
            value = value - 0.5 * ((log_size[:, 0] + 3) / 1.5).square()
            return value.where(((U >= 0) & (U <= 1)).all(-1), -torch.inf)

        points = torch.rand(CHAINS, self.U.shape[-1] + 1, dtype=torch.double)
        points[:, -1] = -1 - points[:, -1]
        value, trace = density(points), []
        for _ in range(STEPS):
            gap = points[torch.randperm(CHAINS)] - points[torch.randperm(CHAINS)]
            moved = points + 0.6 * torch.rand(CHAINS, 1) * gap * (torch.rand_like(gap) < 0.5)
            new = density(moved)
            accepted = torch.rand(CHAINS).log() < new - value
            points, value = moved.where(accepted[:, None], points), new.where(accepted, value)
            trace.append(points[:, :-1])
        return torch.cat(trace[STEPS // 2 :: 10])
