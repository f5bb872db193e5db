"""The density of a model's measured rows, given its simulators' runs."""

import math
from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from botorch_gpplus.linalg.leave_one_out import leave_one_out
from botorch_gpplus.linalg.recordable import may_record
from botorch_gpplus.linalg.tape import Tape
from botorch_gpplus.modules.base import EnsembleModule
from botorch_gpplus.modules.readings import without
from botorch_gpplus.modules.terms import Term

# Particles are emulated in groups whose cross-covariances have at most this many entries,
# which is 4 MB. If they all fit in one group, their operations are replayed from a tape.
MAX_ENTRIES = 2**19
# Of a source with more rows a random choice is read, which can only widen the intervals.
MAX_MEASUREMENTS = 300
MAX_RUNS = 2000
# A gradient below this is rounding.
ROUNDING = 1e-10
# The log standard deviation of the size of a bias, about what the user has stated.
STATED_LOG_STD = 0.5
# A stated bias of zero counts as this log of a share of the response's spread, which is 6e-6.
LEAST_LOG_SIZE = -12


class Moments(NamedTuple):
    """The measured rows as the runs predict them, each `outputs x particles x m (x m)`."""

    residual: Tensor
    covariance: Tensor
    noise: Tensor


class _Free(NamedTuple):
    """The `entries` of one of the model's parameters that only the measured rows depend on."""

    module: EnsembleModule
    name: str
    path: str
    samples: Tensor
    entries: Tensor


class Measurements:
    """One `CalibrationGP` as a function of ζ and of its nuisance parameters.

    These are all that the simulators' rows say nothing about: the measurements' bias, noise and
    mean. Everything else is held at one of the model's samples, particle p at sample p mod K. So
    the runs are factorised once, and a new ζ costs m n² for m measured rows and n runs. New
    nuisances cost m³.

    ζ is `particles x k`, unconstrained. Nuisances are `outputs x particles x size`, in the units
    of their `ParameterSpec`.
    """

    def __init__(self, model: Any) -> None:
        self.model = model.train()
        self.layout = model.layout
        self.outputs = model.num_outputs
        self.X = model.transform_inputs(model.train_inputs[0]).detach().double()
        self.y = model.train_targets.double()
        outlier_mask = model.discounted
        first = self.X.reshape(-1, *self.X.shape[-2:])[0]
        sources = first[:, self.layout.source_dim].long()
        measured = first.isnan().any(-1)
        self.rows = _chosen(sources, measured, MAX_MEASUREMENTS)
        self.runs = _chosen(sources, ~measured, MAX_RUNS)
        self.simulators: list[int] = sources[self.runs].unique().tolist()
        self.outlier_mask = outlier_mask[..., self.rows].reshape(self.outputs, -1)
        is_target = sources[self.rows] == self.layout.target_source
        # A second instrument may have a bias of its own, which is no fault of the simulator.
        self.checked = is_target if is_target.any() else ~is_target

        self.held = held = model.ensemble.precise_copy()
        runs = self.X[..., self.runs, :]
        self.run_terms = held.terms(runs)
        noise, residual = without(
            outlier_mask[..., self.runs],
            held.train_noise(self.X)[..., self.runs],
            self.y[..., None, self.runs] - held.mean(runs),
        )
        covariance = held.covariance(self.run_terms, self.run_terms)
        self.factor = psd_safe_cholesky(covariance + torch.diag_embed(noise))
        self.weights = torch.cholesky_solve(residual.unsqueeze(-1), self.factor)
        self.num_samples = self.factor.shape[-3]
        # Runs may be rougher than the emulator can resolve, and then their leave-one-out errors
        # exceed its variance. Measurements are at least as rough as the smoothest simulator. A
        # learnt noise includes that roughness, but to a stated one it must be added.
        known = held.noise_is_known(self.X)
        errors, _ = leave_one_out(covariance, noise, residual)
        excess = errors.error.square() - errors.variance + noise * ~known[..., self.runs]
        used = (self.layout.sources(runs) * ~outlier_mask[..., None, self.runs, None]).squeeze(-3)
        by_source = excess.mean(-2, keepdim=True) @ used / used.sum(-2, keepdim=True).clamp_min(1)
        least = by_source[..., self.simulators].amin(-1, keepdim=True).clamp_min(0)
        self.roughness = least * known[..., self.rows]
        self.shared = {
            code: _overlap(held.terms(self._inputs(code)), self.run_terms)
            for code in (None, *self.simulators)
        }

        self.moving = model.ensemble.precise_copy()
        self.parameters = self._find_free()
        self.sizes = [len(part.entries) for part in self.parameters]
        self.size = sum(self.sizes)
        # A bias has three parts of one size: an offset, a gain and a shape.
        spread = getattr(held.covar_module.discrepancy, "spread", self.y.new_ones(())).flatten()
        relative = model.stated_bias() / (3**0.5 * spread)
        self.stated_size = relative.log().clamp_min(LEAST_LOG_SIZE).view(-1, 1, 1)
        self._loaded = 0

    def _inputs(self, simulator: int | None) -> Tensor:
        X = self.X[..., self.rows, :]
        return X if simulator is None else self.layout.at_source(X, simulator)

    @torch.enable_grad()
    def _find_free(self) -> list[_Free]:
        """Autograd tells which entries reach the measured rows and not the runs."""
        ensemble = self.moving
        rank = len(self.layout.batch_shape)
        found = [
            (module, name, f"{path}.{name}")
            for path, module in ensemble.named_modules()
            if isinstance(module, EnsembleModule)
            for name in module.specs
        ]
        values = [getattr(module, name).requires_grad_() for module, name, _ in found]

        def reaches(rows: Tensor, *parts: Tensor) -> list[Tensor]:
            parts += (ensemble.mean(self.X[..., rows, :]), ensemble.train_noise(self.X)[..., rows])
            # Uneven weights, so that no two rows' gradients cancel.
            total = sum((p * (2 + torch.ones_like(p).cumsum(-1).sin())).sum() for p in parts)
            slopes = torch.autograd.grad(total, values, materialize_grads=True)  # type: ignore[arg-type]
            return [slope.abs().flatten(0, rank).amax(0).flatten() for slope in slopes]

        runs, measured = (ensemble.terms(self.X[..., rows, :]) for rows in (self.runs, self.rows))
        by_runs = reaches(self.runs, *(part for term in runs for part in term if part is not None))
        by_measured = reaches(self.rows, ensemble.covariance(measured, measured))
        ensemble.requires_grad_(False)
        free = []
        for (module, name, path), value, theirs, own in zip(
            found, values, by_runs, by_measured, strict=True
        ):
            # The rest of the kernel stays, so that an emulation depends on ζ alone.
            is_bias = module in ensemble.covar_module.source_models
            may_move = is_bias or not path.startswith("covar_module")
            entries = ((theirs == 0) & (own > ROUNDING) & may_move).nonzero()[:, 0]
            free.append(_Free(module, name, path, value.detach().clone(), entries))
        return free

    def _load(self, zeta: Tensor, nuisance: Tensor) -> None:
        """Make the particles the samples of `moving`."""
        rank = len(self.layout.batch_shape)
        count = len(zeta)
        nuisance = nuisance.reshape(*self.layout.batch_shape, count, self.size)
        for part, points in zip(self.parameters, nuisance.split(self.sizes, -1), strict=True):
            parameter = getattr(part.module, part.name)
            spec = part.module.specs[part.name]
            if count != self._loaded:
                index = torch.arange(count, device=zeta.device) % part.samples.shape[rank]
                parameter.data = part.samples.index_select(rank, index)
            if len(part.entries):
                flat = parameter.data.view(*points.shape[:-1], -1)
                flat.index_copy_(-1, part.entries, spec.loc + spec.scale * points)
        calibration = self.moving.covar_module.numeric.calibration
        for column, values in zip(self.layout.calibration_priors, zeta.T, strict=True):
            getattr(calibration, f"zeta_{column}").data.copy_(values)
        self._loaded = count

    def store(self, zeta: Tensor, nuisance: Tensor) -> None:
        """Give each of the model's samples the values of one of its particles, from all over."""
        own = torch.arange(self.num_samples, device=zeta.device)
        rounds = max(1, len(zeta) // self.num_samples)
        index = (own + self.num_samples * (own % rounds)) % len(zeta)
        self._load(zeta[index], nuisance[:, index])
        for part in self.parameters:
            parameter = self.model.ensemble.get_parameter(part.path)
            parameter.data = getattr(part.module, part.name).data.to(parameter).clone()

    def log_prior(self, nuisance: Tensor) -> Tensor:
        """The nuisances' prior density, `outputs x particles`."""
        total = nuisance.new_zeros(nuisance.shape[:-1])
        for part, points in zip(self.parameters, nuisance.split(self.sizes, -1), strict=True):
            if len(part.entries):
                spec = part.module.specs[part.name]
                raw = spec.loc + spec.scale * points
                density = log_prior(part.module, part.name, raw, part.entries)
                if part.name == "log_size":
                    stated = -0.5 * ((raw - self.stated_size) / STATED_LOG_STD).square()
                    density = density.where(self.stated_size.isnan(), stated)
                total += density.sum(-1)
        return total

    def _by_sample(self, values: Tensor) -> Tensor:
        """`... x (c K) x m x f` to `... x K x (c m) x f`."""
        return values.unflatten(-3, (-1, self.num_samples)).transpose(-4, -3).flatten(-3, -2)

    def _by_particle(self, values: Tensor, rows: int) -> Tensor:
        return values.unflatten(-2, (-1, rows)).transpose(-4, -3).flatten(-4, -3)

    def _flat(self, values: Tensor, *shape: int) -> Tensor:
        """Broadcast to `outputs x particles x shape`."""
        values = values.expand(*self.layout.batch_shape, self._loaded, *shape)
        return values.reshape(self.outputs, self._loaded, *shape)

    def _emulate(self, simulator: int | None, with_covariance: bool) -> Tensor:
        terms = self.moving.terms(self._inputs(simulator))
        rows = len(self.rows)
        shape = (*self.layout.batch_shape, self._loaded, -1, -1)
        gain = terms[0].loadings
        own = [Term((t.loadings / gain).expand(shape), t.features) for t in terms]
        own, runs = (list(compress(t, self.shared[simulator])) for t in (own, self.run_terms))
        stacked = [
            Term(*(None if part is None else self._by_sample(part.expand(shape)) for part in term))  # type: ignore[arg-type]
            for term in own
        ]
        cross = self.held.covariance(stacked, runs)
        mean = self._flat(self._by_particle(cross @ self.weights, rows), rows, 1)
        if not with_covariance:
            return mean
        explained = torch.linalg.solve_triangular(self.factor.mT, cross, upper=True, left=False)
        explained = self._by_particle(explained, rows)
        covariance = self.moving.covariance(own, own) - explained @ explained.mT
        return torch.cat([mean, self._flat(covariance, rows, rows)], -1)

    def emulate(
        self, zeta: Tensor, simulator: int | None = None, with_covariance: bool = True
    ) -> Tensor:
        """What the runs say of the measured rows, per unit of gain: the dear part of `moments`.

        The result is `outputs x particles x m x (1 + m)`: the mean, and beside it the covariance.
        A `simulator` stands in for the measured sources.
        """
        # Every group has the same number of particles for each sample, and the last is padded.
        entries = self.outputs * self.num_samples * len(self.rows) * len(self.runs)
        rounds = math.ceil(len(zeta) / self.num_samples)
        groups = math.ceil(rounds / max(1, MAX_ENTRIES // entries))
        size = math.ceil(rounds / groups) * self.num_samples
        results = []
        for index in (torch.arange(groups * size, device=zeta.device) % len(zeta)).split(size):
            self._load(zeta.index_select(0, index), zeta.new_zeros(self.outputs, size, self.size))
            results.append(self._emulate(simulator, with_covariance))
        return torch.cat(results, 1)[:, : len(zeta)]

    def simulate(self, zeta: Tensor, simulator: int) -> Tensor:
        """A simulator's mean response at the measured rows, `outputs x particles x m`."""
        mean = self.emulate(zeta, simulator, with_covariance=False).squeeze(-1)
        self._load(zeta, zeta.new_zeros(self.outputs, len(zeta), self.size))
        X = self._inputs(simulator)
        gain = self.moving.terms(X)[0].loadings.squeeze(-1)
        return self._flat(self.moving.mean(X), len(self.rows)) + mean * self._flat(
            gain, len(self.rows)
        )

    def moments(
        self, zeta: Tensor, nuisance: Tensor, emulation: Tensor, simulator: int | None = None
    ) -> Moments:
        """Add the nuisances to an emulation that was made with the same `zeta` and `simulator`."""
        self._load(zeta, nuisance)
        terms = self.moving.terms(self._inputs(simulator))
        rows = len(self.rows)
        gain = self._flat(terms[0].loadings.squeeze(-1), rows)
        covariance = emulation[..., 1:] * (gain.unsqueeze(-1) * gain.unsqueeze(-2))
        if bias := [
            t for t, shared in zip(terms, self.shared[simulator], strict=True) if not shared
        ]:
            covariance += self._flat(self.moving.covariance(bias, bias), rows, rows)
        # The mean is always the measurements', since it holds any bias of a stated form.
        residual = self.y[..., None, self.rows] - self.moving.mean(self._inputs(None))
        noise = self.moving.train_noise(self.X, self.rows) + self.roughness
        residual = self._flat(residual, rows) - gain * emulation[..., 0]
        return Moments(residual, covariance, self._flat(noise, rows))

    def log_density(self, zeta: Tensor, nuisance: Tensor, emulation: Tensor) -> Tensor:
        """Of the measurements and the nuisances, `outputs x particles`, up to a constant."""
        squares, log_determinant = surprise(
            self.moments(zeta, nuisance, emulation), self.outlier_mask
        )
        return self.log_prior(nuisance) - 0.5 * (squares + log_determinant)

    def replayed(self, function: Callable[..., Tensor], *examples: Tensor) -> Callable[..., Tensor]:
        """`function` without Python's overhead, for arguments shaped like the `examples`.

        The first has a row for each particle. A tape keeps every matrix, so large ones get none.
        """
        rows = len(self.rows) + len(self.runs)
        entries = self.outputs * len(examples[0]) * len(self.rows) * rows
        if entries > MAX_ENTRIES or not may_record(self.moving):
            return function

        def unpacked(flat: Tensor) -> tuple[Tensor]:
            parts = flat.split([example.numel() for example in examples])
            return (function(*map(Tensor.view_as, parts, examples)),)

        tape = Tape(unpacked, torch.cat([example.flatten() for example in examples]))
        return lambda *values: tape(torch.cat([value.flatten() for value in values]))[0]


def _chosen(sources: Tensor, among: Tensor, limit: int) -> Tensor:
    """The numbers of up to `limit` rows of each source."""
    order = torch.randperm(len(among), generator=torch.Generator().manual_seed(0), device="cpu")
    order = order.to(among.device)
    rows = [order[sources[order] == code][:limit] for code in sources[among].unique()]
    return torch.cat(rows).sort().values


def _overlap(left: list[Term], right: list[Term]) -> list[bool]:
    """Which terms tie the two sets of rows together. The others are a bias of one alone."""
    return [
        bool((a.loadings.flatten(0, -2).any(0) & b.loadings.flatten(0, -2).any(0)).any())
        for a, b in zip(left, right, strict=True)
    ]


def surprise(moments: Moments, outlier_mask: Tensor) -> tuple[Tensor, Tensor]:
    """χ² and the log determinant, without the outliers. χ² is infinite where it fails."""
    noise, residual = without(outlier_mask, moments.noise, moments.residual)
    factor, failed = torch.linalg.cholesky_ex(moments.covariance + torch.diag_embed(noise))
    whitened = torch.linalg.solve_triangular(factor, residual.unsqueeze(-1), upper=False)
    squares = whitened.square().sum((-2, -1))
    log_determinant = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    sound = (failed == 0) & (squares + log_determinant).isfinite()
    return squares.where(sound, math.inf), log_determinant.where(sound, 0)


def log_prior(
    module: EnsembleModule, name: str, raw: Tensor, entries: Tensor | None = None
) -> Tensor:
    """The density of raw values of a parameter, or of some of its `entries`; −inf out of bounds."""
    spec = module.specs[name]
    prior = getattr(module, f"{name}_prior")
    inside = raw.clamp(*spec.bounds)
    values = inside if spec.transform is None else spec.transform(inside)
    if entries is None or not prior.batch_shape:
        density = prior.log_prob(values)
    else:  # a prior with a value for each entry needs them all in place
        shape = getattr(module, name).shape[len(module.layout.batch_shape) + 1 :]
        full = values[..., :1].repeat_interleave(shape.numel(), -1).index_copy(-1, entries, values)
        density = prior.log_prob(full.unflatten(-1, shape)).flatten(-len(shape))[..., entries]
    if spec.transform is not None:
        density = density + spec.transform.log_abs_det_jacobian(inside, values)
    return density.where(inside == raw, -math.inf)
