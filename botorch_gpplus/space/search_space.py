"""The designs that may be suggested: sampling them, and moving about among them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from botorch.exceptions.errors import InfeasibilityError
from botorch.optim.parameter_constraints import evaluate_feasibility
from botorch.utils.sampling import get_polytope_samples
from torch import Tensor

from botorch_gpplus.modules.dependents import Dependents
from botorch_gpplus.space.forbidden import Forbidden
from botorch_gpplus.space.lookup import key_of
from botorch_gpplus.space.subsets import Subsets

Constraint = tuple[Tensor, Tensor, float]
# An ordered column with more values than this is searched in jumps of powers of two.
MAX_NEIGHBOURS = 32
# Scoring this many points costs about as much as a local search, so a smaller space is listed.
MAX_ENUMERATED = 4096
# So many points are drawn to see whether the rules allow any.
NUM_PROBES = 64
# How many points are tried when rules leave too few of the first ones.
MAX_DRAWS = 2**15
# A draw is this many times larger than needed if constraints will reject some of it.
OVERSAMPLING = 8
# Steps of BoTorch's walk in a polytope before its first point, and between points. Its defaults,
# 10,000 and 32, take seconds, and starts for a search need not be exactly uniform.
BURN_IN = 200
THINNING = 4
# Newton's steps out of a forbidden region aim at its edge, and then ever further beyond it: by
# these shares of their own length, and of `NUDGE` in the unit cube.
OVERSHOOTS = (0, 1e-6, 1e-4, 1e-2, 0.1, 0.3, 1, 3)
NUDGE = 1e-4
# Rounding that is allowed for: in our own arithmetic, and in a point that was written down.
ROUNDING = 1e-9
REPORTED_ROUNDING = 1e-7
# The logs, to base ten, of the least and the greatest spread around a point, in the unit cube.
LOG_RADII = (-2, -0.5)
# Distances are computed in blocks of this many pairs, which is 32 MB.
MAX_PAIRS = 2**22
# Up to this many pairs, it is quickest to compare them all.
FEW_PAIRS = 2**14
# The relative rounding that is allowed for in a row's key.
KEY_ROUNDING = 1e-14


def _cancel(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, -second, rtol=ROUNDING / 10, atol=ROUNDING / 1000)


@dataclass
class Space:
    """A box with discrete columns, linear constraints, forbidden regions and dependent columns.

    Attributes:
        bounds: `2 x d`.
        choices: The sorted values of each column that is not continuous.
        unordered: Those of them whose values are codes.
        inequalities: BoTorch's `(indices, coefficients, rhs)`, for Σ c x ≥ rhs.
        equalities: The same, for Σ c x = rhs.
        forbidden: Rules for what to keep out of.
        dependents: The columns that may be inactive. A point holds placeholders in those.
    """

    bounds: Tensor
    choices: Mapping[int, Tensor] = field(default_factory=dict)
    unordered: Sequence[int] = ()
    inequalities: Sequence[Constraint] = ()
    equalities: Sequence[Constraint] = ()
    forbidden: Forbidden | None = None
    dependents: Dependents | None = None

    def constrained(
        self, inequalities: Sequence[Constraint], equalities: Sequence[Constraint]
    ) -> "Space":
        """With these constraints. Two opposite inequalities become the equality that they mean."""
        planes = []
        for indices, coefficients, rhs in inequalities:
            normal = torch.zeros_like(self.bounds[0]).index_add(0, indices, coefficients)
            planes.append(torch.cat([normal, normal.new_tensor([rhs])]) / normal.norm())
        kept = []
        pinned = list(equalities)
        for i, constraint in enumerate(inequalities):
            opposite = [j for j, plane in enumerate(planes) if _cancel(planes[i], plane)]
            if not opposite:
                kept.append(constraint)
            elif i < opposite[0]:
                pinned.append(constraint)
        return replace(self, inequalities=kept, equalities=pinned)

    @property
    def continuous(self) -> list[int]:
        return [i for i in range(self.bounds.shape[-1]) if i not in self.choices]

    @cached_property
    def subsets(self) -> Subsets | None:
        return None if self.forbidden is None else Subsets.of(self.forbidden, self.bounds)

    def fixed(self, values: Mapping[int, float]) -> "Space":
        """With these columns held, and those that can then never be active."""
        held = self._held(values)
        if self.dependents is None:
            return held
        return held._held(self.dependents.ruled_out(held.choices))

    def _held(self, values: Mapping[int, float]) -> "Space":
        single = {column: self.bounds.new_tensor([value]) for column, value in values.items()}
        bounds = self.bounds.clone()
        for column, value in values.items():
            if not math.isnan(value):
                bounds[:, column] = value
        return replace(self, bounds=bounds, choices={**self.choices, **single})

    def useful_to(self, at_target: Callable[[Tensor], Tensor]) -> "Space":
        """Without the cheap rows whose design may not be run on the target."""
        if self.forbidden is None:
            return self
        return replace(self, forbidden=self.forbidden.also_at(at_target))

    def feasible(self, X: Tensor, tolerance: float = ROUNDING) -> Tensor:
        """Whether each row meets the constraints and breaks no rule. Rules have no tolerance."""
        met = evaluate_feasibility(
            X.unsqueeze(-2), list(self.inequalities), list(self.equalities), tolerance=tolerance
        )
        return met if self.forbidden is None else met & ~self.forbidden(X)

    def blanked(self, X: Tensor) -> Tensor:
        """X with placeholders in its inactive columns."""
        return X if self.dependents is None else self.dependents.transform(X)

    def contains(self, X: Tensor) -> Tensor:
        """Whether each row is within the bounds and constraints, and on the allowed values."""
        on_grid = ((self.snap(X) - X).abs() <= REPORTED_ROUNDING).all(-1)
        return on_grid & self.feasible(X, REPORTED_ROUNDING)

    def enumerated(self) -> Tensor | None:
        """Every feasible point, if there are few."""
        if self.continuous or math.prod(map(len, self.choices.values())) > MAX_ENUMERATED:
            return None
        columns = [self.choices[i] for i in range(len(self.choices))]
        X = torch.cartesian_prod(*columns).view(-1, len(columns))
        if self.dependents is not None:
            X = self.blanked(X).unique(dim=0)
        return X[self.feasible(X)]

    def probes(self) -> Tensor:
        """Some feasible points. If there are none, the rules are taken to leave nothing."""
        listed = self.enumerated()
        return self.sample(NUM_PROBES, seed=0) if listed is None else listed

    def snap(self, X: Tensor) -> Tensor:
        """The nearest rows within the bounds and on the allowed values."""
        X = X.clamp(*self.bounds)
        for column, values in self.choices.items():
            middles = (values[1:] + values[:-1]) / 2
            X[:, column] = values[torch.bucketize(X[:, column].contiguous(), middles)]
        return self.blanked(X)

    def balanced(self, X: Tensor, held: int | None = None) -> Tensor:
        """Restore each equality, letting its columns take up the excess in turn.

        The column `held` stays as it is, and so does one that is switched off.
        """
        for indices, coefficients, rhs in self.equalities:
            is_off = None if self.subsets is None else self.subsets.is_off(X)
            # Continuous columns go last, as they can take up what rounding leaves.
            terms = zip(indices.tolist(), coefficients.tolist(), strict=True)
            for column, weight in sorted(terms, key=lambda term: term[0] not in self.choices):
                if column != held and weight:
                    step = (rhs - X[:, indices] @ coefficients) / weight
                    X = X.clone()
                    X[:, column] += step if is_off is None else step * ~is_off[:, column]
                    X = self.snap(X)
        return X

    def _on_faces(self, X: Tensor, priority: Tensor) -> Tensor:
        """Switch columns off as the rules demand, and scale the rest to meet the constraints."""
        assert self.subsets is not None
        X = self.subsets.switched_off(X, priority)
        for position, (i, coefficients, rhs) in enumerate([*self.inequalities, *self.equalities]):
            lack = rhs - X[:, i] @ coefficients
            lack = lack.clamp_min(0) if position < len(self.inequalities) else lack
            amounts = (X - self.bounds[0]).masked_fill(self.subsets.is_off(X), 0)[:, i]
            growth = (lack / (amounts @ coefficients.abs())).nan_to_num(0, 0, 0)
            X[:, i] += growth.unsqueeze(-1) * amounts * coefficients.sign()
        return self.balanced(self.snap(X))

    def mended(self, X: Tensor, stepwise: bool = False) -> Tensor:
        """X with its forbidden rows moved to the nearest edge, as far as that succeeds.

        The smallest of too many ingredients are switched off. Then continuous columns move, and
        with `stepwise` also ordered, discrete ones.
        """
        if self.subsets is not None and len(X):
            moved = self._on_faces(X, self.subsets.amounts(X))
            X = moved.where(self.subsets.forbidden(X).unsqueeze(-1), X)
        steps = [i for i, v in self.choices.items() if i not in self.unordered and len(v) > 1]
        free = self.continuous + (steps if stepwise else [])
        if self.forbidden is None or not free or not len(X):
            return X
        X = X.clone()
        width = torch.zeros_like(self.bounds[0])
        width[free] = self.bounds.diff(dim=0)[0, free]
        for overshoot in OVERSHOOTS:
            with torch.enable_grad():
                point = X.detach().requires_grad_()
                depth = self.forbidden.margins(point, free).max(-1).values
                rows = (depth > 0) & depth.isfinite()
                if not (rows.any() and depth.requires_grad):
                    break
                (slope,) = torch.autograd.grad(depth[rows].sum(), point)
            inside = X[rows]
            slope = slope[rows].nan_to_num(0, 0, 0) * width
            blocked = torch.where(slope > 0, inside <= self.bounds[0], inside >= self.bounds[1])
            slope = slope.masked_fill(blocked, 0)
            norm = slope.norm(dim=-1, keepdim=True).clamp_min(1e-30)
            length = (depth.detach()[rows, None].to(X) / norm).clamp_max(2)  # across the cube
            length = length * (1 + overshoot) + NUDGE * overshoot
            X[rows] = self.balanced(self.snap(inside - length * width * slope / norm))
        return X

    def sample(self, n: int, seed: int) -> Tensor:
        """Up to n feasible points, spread by a Sobol sequence whose first points are the same."""
        if self.forbidden is None:
            return self._spread(n, seed)
        if self.subsets is not None and len(X := self._spread_on_faces(n, seed)) > n // 4:
            return X
        linear = replace(self, forbidden=None)
        # A polytope is walked point by point, which is too slow for the larger draw.
        larger = OVERSAMPLING * n if self.inequalities or self.equalities else MAX_DRAWS
        for count in (2 * n, larger):
            X = linear._spread(max(count, n), seed)
            inside = X[self.feasible(X)][:n]
            if len(inside) > n // 4:
                return inside
        X = self.mended(self.mended(X[: 4 * n]), stepwise=True)
        X = X[self.feasible(X)]
        return torch.cat([inside, X[self.distance(X, inside) > 0]])[:n]

    def _sobol(self, n: int, seed: int, extra: int = 0) -> tuple[Tensor, Tensor]:
        """Points in the box, `n x d`, and `n x extra` more coordinates of the same sequence."""
        d = self.bounds.shape[-1]
        engine = torch.quasirandom.SobolEngine(d + extra, scramble=True, seed=seed)
        unit = engine.draw(n, dtype=torch.double).to(self.bounds)
        X = self.bounds[0] + (self.bounds[1] - self.bounds[0]) * unit[:, :d]
        for column, values in self.choices.items():
            X[:, column] = values[(unit[:, column] * len(values)).long().clamp_max(len(values) - 1)]
        return self.blanked(X), unit[:, d:]

    def _spread(self, n: int, seed: int) -> Tensor:
        X, _ = self._sobol(n * (OVERSAMPLING if self.inequalities else 1), seed)
        inside = X[self.feasible(X)][:n]
        if len(inside) >= n // OVERSAMPLING:
            return inside
        X = self._walk(X[:n], seed)
        return torch.cat([inside, X[self.feasible(X)]])[:n]

    def _spread_on_faces(self, n: int, seed: int) -> Tensor:
        """The sequence also orders the columns to switch off, so no subset is favoured."""
        assert self.subsets is not None
        X = self._on_faces(*self._sobol(OVERSAMPLING * n, seed, len(self.subsets.columns)))
        return X[self.feasible(X)][:n]

    def _walk(self, X: Tensor, seed: int) -> Tensor:
        """Redraw the constrained columns inside a polytope too thin for rejection."""
        constraints = [*self.inequalities, *self.equalities]
        columns = sorted({i for indices, _, _ in constraints for i in indices.tolist()})
        free = [i for i in columns if self.bounds[0, i] < self.bounds[1, i]]
        constant = self.bounds[0].index_fill(0, X.new_tensor(free, dtype=torch.long), 0)

        def restricted(given: Sequence[Constraint]) -> list[Constraint]:
            result = []
            for indices, coefficients, rhs in given:
                dense = X.new_zeros(X.shape[-1]).index_add(0, indices, coefficients)
                if dense[free].any():
                    positions = torch.arange(len(free), device=X.device)
                    result.append((positions, dense[free], rhs - float(dense @ constant)))
            return result

        try:
            X[:, free] = get_polytope_samples(
                len(X),
                self.bounds[:, free],
                restricted(self.inequalities),
                restricted(self.equalities),
                seed=seed,
                n_burnin=BURN_IN,
                n_thinning=THINNING,
            )
        except (ValueError, InfeasibilityError) as error:
            raise ValueError(f"No point satisfies the parameter constraints: {error}") from error
        return self.balanced(self.snap(X))

    def perturbed(self, X: Tensor, n: int, generator: torch.Generator) -> Tensor:
        """Up to n feasible points around the rows of X, at a range of distances."""
        shape = (n, X.shape[-1])
        noise = torch.randn(shape, generator=generator, device="cpu").to(X)
        radius = torch.logspace(*LOG_RADII, n, dtype=X.dtype, device=X.device).unsqueeze(-1)
        noise[:, list(self.unordered)] = 0
        centres = X.repeat(math.ceil(n / len(X)), 1)[:n].nan_to_num()
        moved = self.snap(centres + radius * noise * (self.bounds[1] - self.bounds[0]))
        moved = self.mended(self.balanced(moved))
        return moved[self.feasible(moved)]

    def neighbours(self, X: Tensor) -> Tensor:
        """`n x k x d`: each row, and the row with one discrete column changed, and `balanced`."""
        blocks = [X.unsqueeze(1)]
        for column, values in self.choices.items():
            if len(values) == 1:
                continue
            options = values.expand(len(X), -1)
            if column not in self.unordered and len(values) > MAX_NEIGHBOURS:
                jumps = 2 ** torch.arange(int(math.log2(len(values))), device=X.device)
                index = torch.bucketize(X[:, column].contiguous(), values).unsqueeze(-1)
                options = values[(index + torch.cat([jumps, -jumps])).clamp(0, len(values) - 1)]
            block = X.unsqueeze(1).repeat(1, options.shape[-1], 1)
            block[..., column] = options
            rows = block.flatten(0, 1)
            rows = rows if self.dependents is None else self.snap(rows)
            blocks.append(self.balanced(rows, held=column).view_as(block))
        return torch.cat(blocks, 1)

    def distance(self, X: Tensor, others: Tensor, exact_steps: bool = True) -> Tensor:
        """Each row's distance to the nearest of `others`, in the unit cube's maximum norm.

        Rows that differ in a code are at least 1 apart, and with `exact_steps` so are those that
        differ in an ordered, discrete column.
        """
        if not len(others) or not len(X):
            return X.new_full((len(X),), math.inf)
        scale = self._units(exact_steps)
        others = (others / scale).nan_to_num()
        parts = (X / scale).nan_to_num().split(max(1, MAX_PAIRS // len(others)))
        return torch.cat([torch.cdist(part, others, p=math.inf).amin(-1) for part in parts])

    def is_apart(self, X: Tensor, others: Tensor, radius: float) -> Tensor:
        """Whether each row's `distance` to `others` exceeds a small radius, in linear time."""
        if len(X) * len(others) <= FEW_PAIRS:
            return self.distance(X, others) > radius
        # Rows within the radius have keys that are near too, and few others have.
        unit = self._units(exact_steps=True)
        scaled = (X / unit).nan_to_num().double()
        own = key_of(scaled)
        keys = key_of(others / unit).sort().values
        reach = X.shape[-1] * (radius + KEY_ROUNDING * (1 + scaled.abs().amax(-1)))
        is_near = torch.searchsorted(keys, own - reach) < torch.searchsorted(keys, own + reach)
        return (~is_near).masked_scatter(is_near, self.distance(X[is_near], others) > radius)

    def crowd_sizes(self, X: Tensor, radius: float) -> Tensor:
        """How many rows of X lie within that `distance` of each, itself included."""
        unit = (X / self._units(exact_steps=False)).nan_to_num()
        return (torch.cdist(unit, unit, p=math.inf) < radius).sum(-1)

    def _units(self, exact_steps: bool) -> Tensor:
        """What counts as a distance of one in each column."""
        scale = (self.bounds[1] - self.bounds[0]).clamp_min(1e-12)
        for column, values in self.choices.items():
            if exact_steps or column in self.unordered:
                scale[column] = values.diff().min() if len(values) > 1 else ROUNDING
        return scale
