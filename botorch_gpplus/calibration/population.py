"""Sequential Monte Carlo: Metropolis chains, led from the prior to the posterior by tempering.

The chains form ensembles that never exchange particles, so ensembles that end up alike are evidence
of convergence. Starting from the whole prior, they find separate modes and weigh them.
"""

from collections.abc import Sequence
from typing import Any

import torch
from botorch.exceptions import ModelFittingError
from torch import Tensor

from botorch_gpplus import progress
from botorch_gpplus.calibration.measurements import Measurements, log_prior
from botorch_gpplus.modules.calibration import LOGIT_LIMIT

# The usual number of independent chains for R̂.
NUM_ENSEMBLES = 4
# Each step of the tempering keeps this share of the effective particles, the usual half.
KEPT_SHARE = 0.5
# The inverse temperatures that a step may rise to: twenty a decade, from 1e-12 to one.
LADDER = [10 ** (rung / 20) for rung in range(-240, 1)]
# The best rate for a random walk in many dimensions (Roberts, Gelman and Gilks, 1997).
TARGET_ACCEPTANCE = 0.234
# Of the proposals' Student t: the heaviest tails that still have a variance.
FREEDOM = 3
# The share of moves that try to jump between modes. ter Braak (2006) has a tenth, for far longer
# chains than these.
JUMP_SHARE = 0.2
# Keeps a proposal's covariance positive definite where resampling has left few distinct particles.
RIDGE = 1e-6
LEAST_VARIANCE = 1e-18
# Stands for a log density of minus infinity, whose differences would be NaN.
IMPOSSIBLE = -1e100


class Move:
    """A Crank-Nicolson move of some `columns`, which keeps a Student t fitted to other ensembles.

    In that distribution's standard units, x' = √(1 − ρ²) x + ρ √w ε, where ε is normal and w is a
    draw of the t's variance given x. So the move follows ridges, and takes longer steps in the
    tails. Each chain draws its own ρ, about a size that adapts to the acceptance rate. A few chains
    instead add the gap between two other particles, which can take them to another mode.

    `bounded` marks the columns that are logits. They move on the scale of the user's units, on
    which a trade-off between parameters is straighter.
    """

    def __init__(self, columns: Tensor, bounded: Tensor, options: dict[str, Any]) -> None:
        self.columns = columns
        self.bounded = bounded[columns]
        self.options = options
        self.log_size = torch.zeros((), dtype=torch.double, device=columns.device)

    def propose(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Map `particles x d` points to the moved ones, and their log Hastings ratios."""
        start = points[:, self.columns].unflatten(0, (NUM_ENSEMBLES, -1))
        *shape, width = start.shape
        own = start.sigmoid().where(self.bounded, start)
        others = torch.cat([own.roll(shift, 0) for shift in range(1, NUM_ENSEMBLES)], 1)
        centre = others.mean(1, keepdim=True)
        covariance = (others - centre).mT @ (others - centre) / others.shape[1]
        ridge = torch.diag_embed(RIDGE * covariance.diagonal(dim1=-2, dim2=-1) + LEAST_VARIANCE)
        root = torch.linalg.cholesky_ex(covariance + ridge).L.mT
        old = torch.linalg.solve_triangular(root, own - centre, upper=True, left=False)

        rho = (self.log_size + torch.randn(*shape, 1, **self.options)).exp().clamp_max(1)
        chi = torch.randn(*shape, FREEDOM + width, **self.options).square().sum(-1, keepdim=True)
        spread = ((FREEDOM + old.square().sum(-1, keepdim=True)) / chi).sqrt()
        new = (1 - rho.square()).sqrt() * old + rho * spread * torch.randn(
            old.shape, **self.options
        )
        near, far = (FREEDOM + x.square().sum(-1) for x in (old, new))
        jumps = torch.rand(shape, **self.options) < JUMP_SHARE
        ratio = ((FREEDOM + width) / 2 * (far / near).log()).where(~jumps, 0)
        pairs = (torch.rand(2, shape[1], **self.options) * others.shape[1]).long()
        gap = others[:, pairs[0]] - others[:, pairs[1]]
        moved = (own + gap).where(jumps.unsqueeze(-1), centre + new @ root)

        end = moved.logit(eps=1e-12).where(self.bounded, moved)  # far enough out to have no density
        # The sigmoid's slope is proportional to cosh(x / 2)⁻².
        ratio += 2 * ((end / 2).cosh() / (start / 2).cosh()).log().where(self.bounded, 0).sum(-1)
        return points.index_copy(1, self.columns, end.flatten(0, 1)), ratio.flatten()

    def accepts(self, log_ratio: Tensor) -> Tensor:
        accepted = torch.rand(log_ratio.shape, **self.options).log() < log_ratio
        self.log_size = (self.log_size + accepted.double().mean() - TARGET_ACCEPTANCE).clamp_max(0)
        return accepted


class Population:
    """Particles in blocks of columns: ζ, which the responses share, then each one's nuisances.

    At inverse temperature β the target is q^(1 − β) p^β, for the posterior p and a normal q that is
    about the prior.
    """

    def __init__(
        self, parts: Sequence[Measurements], ensemble_size: int, generator: torch.Generator
    ) -> None:
        self.parts = parts
        self.count = NUM_ENSEMBLES * ensemble_size
        like = parts[0].y
        seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))
        generator = torch.Generator(like.device).manual_seed(seed)
        self.options: dict[str, Any] = {
            "generator": generator,
            "dtype": like.dtype,
            "device": like.device,
        }
        self.calibration = parts[0].held.covar_module.numeric.calibration
        self.names = [f"zeta_{column}" for column in parts[0].layout.calibration_priors]
        specs = [self.calibration.specs[name] for name in self.names]
        sizes = [len(specs), *(part.size for part in parts for _ in range(part.outputs))]
        self.blocks = like.new_tensor([i for i, n in enumerate(sizes) for _ in range(n)]).long()
        columns = [[spec.loc, spec.scale, spec.bounds[1] == LOGIT_LIMIT] for spec in specs]
        self.loc, self.scale, bounded = like.new_tensor(columns + [[0, 1, 0]] * sum(sizes[1:])).T
        self.bounded = bounded.bool()
        self.inverse_temperature = 0.0
        self.sweeps = 0
        self.points = self.loc + self.scale * torch.randn(self.count, sum(sizes), **self.options)

        self.own_moves = [self.move(block) for block in range(len(sizes))]
        self.joint_moves = [self.move(0, block) for block in range(1, len(sizes))]
        self.emulators = [part.replayed(part.emulate, self.zeta) for part in parts]
        self.emulations = self._emulate(self.points)
        self.densities = [
            part.replayed(part.log_density, self.zeta, *rest)
            for part, *rest in zip(parts, self.nuisances(), self.emulations, strict=True)
        ]
        self.values = self._values(self.points, self.emulations)

    @property
    def zeta(self) -> Tensor:
        return self.points[:, : len(self.names)]

    def nuisances(self, points: Tensor | None = None) -> list[Tensor]:
        """For each part, `outputs x particles x size`."""
        rest = (self.points if points is None else points)[:, len(self.names) :]
        pairs = zip(
            self.parts, rest.split([p.outputs * p.size for p in self.parts], 1), strict=True
        )
        return [own.unflatten(1, (part.outputs, part.size)).transpose(0, 1) for part, own in pairs]

    def move(self, *blocks: int) -> Move:
        chosen = (self.blocks.unsqueeze(-1) == self.blocks.new_tensor(blocks)).any(-1)
        return Move(chosen.nonzero()[:, 0], self.bounded, self.options)

    def log_prior(self, zeta: Tensor) -> Tensor:
        pairs = zip(self.names, zeta.T, strict=True)
        return torch.stack([log_prior(self.calibration, name, raw) for name, raw in pairs]).sum(0)

    def _emulate(self, points: Tensor) -> list[Tensor]:
        return [emulate(points[:, : len(self.names)]) for emulate in self.emulators]

    def _values(self, points: Tensor, emulations: list[Tensor]) -> Tensor:
        """log q and log p, `2 x blocks x particles`."""
        zeta = points[:, : len(self.names)]
        triples = zip(self.densities, self.nuisances(points), emulations, strict=True)
        terms = [density(zeta, own, emulation) for density, own, emulation in triples]
        posterior = torch.cat([self.log_prior(zeta).unsqueeze(0), *terms])
        squares = ((points - self.loc) / self.scale).square()
        start = torch.zeros_like(posterior).index_add(0, self.blocks, -0.5 * squares.T)
        return torch.stack([start, posterior.nan_to_num(*[IMPOSSIBLE] * 3)])

    def _gain(self, values: Tensor) -> Tensor:
        change = values - self.values
        return (1 - self.inverse_temperature) * change[0] + self.inverse_temperature * change[1]

    def sweep(self) -> Tensor:
        """Move ζ alone, then with one response's nuisances, then all nuisances. Returns ζ."""
        self.sweeps += 1
        progress.step("drawing the parameters")
        for move in (self.own_moves[0], self.joint_moves[self.sweeps % len(self.joint_moves)]):
            points, ratio = move.propose(self.points)
            emulations = self._emulate(points)
            values = self._values(points, emulations)
            accepted = move.accepts(self._gain(values).sum(0) + ratio)
            self.points = points.where(accepted.unsqueeze(-1), self.points)
            self.values = values.where(accepted, self.values)
            pairs = zip(emulations, self.emulations, strict=True)
            self.emulations = [new.where(accepted[:, None, None], old) for new, old in pairs]

        # Given ζ the responses are independent, so each accepts its own move.
        points = self.points
        ratios = torch.zeros_like(self.values[0])
        for block, move in enumerate(self.own_moves[1:], 1):
            points, ratios[block] = move.propose(points)
        values = self._values(points, self.emulations)
        gains = zip(self.own_moves[1:], (self._gain(values) + ratios)[1:], strict=True)
        accepted = torch.stack([accepted, *(move.accepts(gain) for move, gain in gains)])
        self.points = points.where(accepted[self.blocks].T, self.points)
        self.values = values.where(accepted, self.values)
        return self.zeta

    def anneal(self) -> None:
        """Raise the inverse temperature to one, each time by as much as the particles can bear."""
        while self.inverse_temperature < 1:
            excess = (self.values[1] - self.values[0]).sum(0).view(NUM_ENSEMBLES, -1)
            if not excess.amax() > IMPOSSIBLE / 10:
                raise ModelFittingError(
                    "No value of the parameters gives the measurements a density."
                )
            rungs = [rung for rung in LADDER if rung > self.inverse_temperature]
            rises = excess.new_tensor(rungs) - self.inverse_temperature
            weights = (rises[:, None, None] * excess).softmax(-1)
            kept = weights.square().sum(-1).reciprocal().mean(-1)
            # Particles without a density are lost at any rise.
            possible = (excess > IMPOSSIBLE / 10).sum() / NUM_ENSEMBLES
            choice = max(0, int((kept >= KEPT_SHARE * possible).sum()) - 1)
            self.inverse_temperature = rungs[choice]
            self._resample(weights[choice])
            # A random walk needs steps in proportion to its dimensions.
            for _ in range(2 + len(self.names) // 3):
                self.sweep()

    def _resample(self, weights: Tensor) -> None:
        """Systematic resampling in each ensemble. Survivors keep their place and their sample."""
        size = weights.shape[-1]
        offset = torch.rand(NUM_ENSEMBLES, 1, **self.options)
        counts = (size * weights.cumsum(-1) + offset).floor().long()
        counts[:, -1] = size
        counts = counts.clamp_max(size).diff(prepend=torch.zeros_like(counts[:, :1])).flatten()
        index = torch.arange(self.count, device=counts.device)
        index[counts == 0] = index.repeat_interleave((counts - 1).clamp_min(0))
        self.points = self.points[index]
        self.emulations = self._emulate(self.points)
        self.values = self._values(self.points, self.emulations)


def convergence(trace: Tensor) -> tuple[Tensor, Tensor]:
    """Each parameter's R̂ and effective sample size, from `sweeps x particles x k` draws.

    R̂ = √(1 + B / W), for the variance B between the ensembles and W within them. The effective
    sample size is the number of chains times the variance of a draw over that of a chain's mean.
    Both are taken on the normal scores of the draws, and of their distances from the median, and
    the worse is returned (Vehtari et al., 2021).
    """
    pooled = trace.flatten(0, 1)
    both = torch.stack([pooled, (pooled - pooled.median(0).values).abs()])
    ranks = both.argsort(1).argsort(1).to(trace)
    scores = torch.special.ndtri((ranks + 0.5) / len(pooled)).view(2, *trace.shape)
    ensembles = scores.unflatten(2, (NUM_ENSEMBLES, -1))
    r_hat = (1 + ensembles.mean((1, 3)).var(1) / ensembles.var((1, 3)).mean(1)).sqrt()
    effective = trace.shape[1] * scores.var((1, 2)) / scores.mean(1).var(1)
    return r_hat.amax(0), effective.amin(0)
