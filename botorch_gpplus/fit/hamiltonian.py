"""Hamiltonian Monte Carlo with all chains in one batch, and no read from the device."""

import torch
from torch import Tensor

from botorch_gpplus.fit.objective import Objective

# Points are in units of their prior's standard deviation, so a trajectory of ten steps of a quarter
# crosses most of the prior.
LEAPFROG_STEPS = 10
FIRST_STEP = 0.25
# Near the optimum of 0.65 (Beskos et al. 2013).
TARGET_ACCEPTANCE = 0.7
# Each trajectory's step varies by this share, so that none keeps returning to its start.
JITTER = 0.3
# How quickly the step adapts: early in the warm-up, later in it, and after it. The mass adapts at
# this share of that rate, as it is estimated from one trajectory.
FAST = 1.0
MEDIUM = 0.6
SLOW = 0.3
MASS_RATE = 0.25
# The random directions that estimate the curvature at the start, and the length of each.
NUM_PROBES = 4
PROBE_LENGTH = 1e-3
# The jumps that each transition ends with, and their standard deviation.
MAX_JUMPS = 2
JUMP_WIDTH = 1.5
# Log densities of draws in k dimensions differ by about √k. A chain is stuck if it lies this far,
# plus that many √k, below the best.
STRAGGLER_GAP = 10
STRAGGLER_SPREADS = 3


class Chains:
    """Chains at `points`, `batch x chains x size`, each with its own step and diagonal mass."""

    def __init__(
        self,
        objective: Objective,
        points: Tensor,
        generator: torch.Generator,
        step: Tensor | float = FIRST_STEP,
    ) -> None:
        self.objective = objective
        indices = points.new_tensor(objective.jump_indices).unsqueeze(-1)
        self._jumps = (indices == torch.arange(objective.size, device=points.device)).to(points)
        seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))
        self.generator = torch.Generator(points.device).manual_seed(seed)
        self.points = points
        self.value, self.gradient = self.objective.value_and_gradient(points)
        self.step = step * points.new_ones(*points.shape[:-1], 1)
        self.mass = self._curvature()

    def _draw(self, like: Tensor, normal: bool = False) -> Tensor:
        # Shared by the batch, so a data set's fit does not depend on what it is batched with.
        shape = like.shape[len(self.objective.batch_shape) :]
        sample = torch.randn if normal else torch.rand
        return sample(shape, generator=self.generator, dtype=like.dtype, device=like.device)

    def _curvature(self) -> Tensor:
        """Row norms of the Hessian, from differences of the gradient in random directions."""
        squares = torch.zeros_like(self.points)
        for _ in range(NUM_PROBES):
            moved = self.points + PROBE_LENGTH * self._draw(self.points, normal=True).sign()
            moved = moved.clamp(self.objective.lower, self.objective.upper)
            squares += (self.objective.value_and_gradient(moved)[1] - self.gradient).square()
        return ((squares / NUM_PROBES).sqrt() / PROBE_LENGTH).clamp_min(1)

    def advance(self, num_steps: int, adaptation: float) -> None:
        """Make one transition of `num_steps` leapfrog steps, then tune at rate `adaptation`."""
        stride = self.step * (1 + JITTER * (2 * self._draw(self.step) - 1)) * self.mass.rsqrt()
        kick = self._draw(self.points, normal=True)
        points = self.points
        momentum = kick + 0.5 * stride * self.gradient
        squares = torch.zeros_like(points)
        for step in range(num_steps):
            free = torch.addcmul(points, stride, momentum)
            inside = free.clamp(self.objective.lower, self.objective.upper)
            points = (2 * inside - free).clamp(self.objective.lower, self.objective.upper)
            momentum = momentum.where(inside == free, -momentum)  # bounce off the bounds
            value, gradient = self.objective.value_and_gradient(points)
            momentum = momentum.addcmul(stride, gradient, value=1 if step < num_steps - 1 else 0.5)
            squares.addcmul_(gradient, gradient)
        gain = value - self.value + 0.5 * (kick.square() - momentum.square()).sum(-1)
        chance = gain.clamp_max(0).exp().nan_to_num(0).unsqueeze(-1)
        accepted = self._draw(chance) < chance
        self._accept(accepted, points, value, gradient)
        self.step = (self.step * (adaptation * (chance - TARGET_ACCEPTANCE)).exp()).clamp_max(1)
        # At equilibrium the mean squared gradient is the mean curvature.
        curvature = (squares / num_steps).clamp_min(1)
        self.mass = self.mass.lerp(curvature, MASS_RATE * adaptation).where(accepted, self.mass)
        for _ in range(min(len(self._jumps), MAX_JUMPS)):
            self.jump()

    def warm_up(self, transitions: int) -> None:
        for done in range(transitions):
            self.advance(LEAPFROG_STEPS, adaptation=FAST)
            if 2 * done + 1 >= transitions:
                self.replace_stragglers()

    def jump(self) -> None:
        """A Metropolis move of one coordinate, as wide as its prior, where leapfrog steps crawl."""
        direction = self._jumps[(self._draw(self.value) * len(self._jumps)).long()]
        points = self.points + JUMP_WIDTH * self._draw(self.step, normal=True) * direction
        inside = points.clamp(self.objective.lower, self.objective.upper)
        value, gradient = self.objective.value_and_gradient(inside)
        chance = (value - self.value).exp().unsqueeze(-1) * (inside == points).all(-1, True)
        self._accept(self._draw(chance) < chance, points, value, gradient)

    def _accept(self, accepted: Tensor, points: Tensor, value: Tensor, gradient: Tensor) -> None:
        self.points = points.where(accepted, self.points)
        self.gradient = gradient.where(accepted, self.gradient)
        self.value = value.where(accepted.squeeze(-1), self.value)

    def replace_stragglers(self) -> None:
        """Move to the best chain any that is further below it than sampling explains."""
        best, index = self.value.max(-1, keepdim=True)
        behind = self.value < best - STRAGGLER_GAP - STRAGGLER_SPREADS * self.objective.size**0.5
        for name in ("points", "gradient", "step", "mass"):
            state = getattr(self, name)
            leader = state.take_along_dim(index.unsqueeze(-1), -2)
            setattr(self, name, leader.where(behind.unsqueeze(-1), state))
        self.value = best.where(behind, self.value)
