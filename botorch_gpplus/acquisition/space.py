"""A box with discrete columns and linear constraints: sampling it, and moving about in it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from botorch.exceptions.errors import InfeasibilityError
from botorch.optim.parameter_constraints import evaluate_feasibility
from botorch.utils.sampling import get_polytope_samples
from torch import Tensor

Constraint = tuple[Tensor, Tensor, float]
MAX_NEIGHBOURS = 32
MAX_ENUMERATED = 4096


def _cancel(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, -second, rtol=1e-10, atol=1e-12)


@dataclass
class Space:
    """
    Attributes:
        bounds: `2 x d`.
        choices: The sorted values of each column that is not continuous.
        unordered: Those of them whose values are codes.
        inequalities: BoTorch's `(indices, coefficients, rhs)`, for Σ c x ≥ rhs.
        equalities: The same, for Σ c x = rhs.
    """

    bounds: Tensor
    choices: Mapping[int, Tensor] = field(default_factory=dict)
    unordered: Sequence[int] = ()
    inequalities: Sequence[Constraint] = ()
    equalities: Sequence[Constraint] = ()

    def constrained(
        self, inequalities: Sequence[Constraint], equalities: Sequence[Constraint]
    ) -> "Space":
        """With these constraints. Two opposite inequalities become the equality that they mean."""
        planes = []
        for indices, coefficients, rhs in inequalities:
            normal = torch.zeros_like(self.bounds[0]).index_add(0, indices, coefficients)
            planes.append(torch.cat([normal, normal.new_tensor([rhs])]) / normal.norm())
        kept, pinned = [], list(equalities)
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

    def fixed(self, values: Mapping[int, float]) -> "Space":
        single = {column: self.bounds.new_tensor([value]) for column, value in values.items()}
        bounds = self.bounds.clone()
        for column, value in values.items():
            if not math.isnan(value):
                bounds[:, column] = value
        return replace(self, bounds=bounds, choices={**self.choices, **single})

    def feasible(self, X: Tensor, tolerance: float = 1e-9) -> Tensor:
        return evaluate_feasibility(
            X.unsqueeze(-2), list(self.inequalities), list(self.equalities), tolerance=tolerance
        )

    def contains(self, X: Tensor) -> Tensor:
        """Whether each row is within the bounds and constraints, and on the allowed values."""
        return ((self.snap(X) - X).abs() <= 1e-7).all(-1) & self.feasible(X, tolerance=1e-7)

    def enumerated(self) -> Tensor | None:
        """Every feasible point, if there are few."""
        if self.continuous or math.prod(map(len, self.choices.values())) > MAX_ENUMERATED:
            return None
        columns = [self.choices[i] for i in range(len(self.choices))]
        X = torch.cartesian_prod(*columns).view(-1, len(columns))
        return X[self.feasible(X)]

    def snap(self, X: Tensor) -> Tensor:
        X = X.clamp(*self.bounds)
        for column, values in self.choices.items():
            middles = (values[1:] + values[:-1]) / 2
            X[:, column] = values[torch.bucketize(X[:, column].contiguous(), middles)]
        return X

    def balanced(self, X: Tensor, held: int | None = None) -> Tensor:
        """Restore each equality, letting its columns but `held` take up the excess in turn."""
        for indices, coefficients, rhs in self.equalities:
            # Continuous columns go last, as they can take up what rounding leaves.
            terms = zip(indices.tolist(), coefficients.tolist(), strict=True)
            for column, weight in sorted(terms, key=lambda term: term[0] not in self.choices):
                if column != held and weight:
                    X = X.clone()
                    X[:, column] += (rhs - X[:, indices] @ coefficients) / weight
                    X = self.snap(X)
        return X

    def sample(self, n: int, seed: int) -> Tensor:
        """Up to n feasible points, spread by a Sobol sequence whose first points are the same."""
        engine = torch.quasirandom.SobolEngine(self.bounds.shape[-1], scramble=True, seed=seed)
        unit = engine.draw(n * (8 if self.inequalities else 1), dtype=torch.double).to(self.bounds)
        X = self.bounds[0] + (self.bounds[1] - self.bounds[0]) * unit
        for column, values in self.choices.items():
            X[:, column] = values[(unit[:, column] * len(values)).long().clamp_max(len(values) - 1)]
        inside = X[self.feasible(X)][:n]
        if len(inside) >= n // 8:
            return inside
        X = self._walk(X[:n], seed)
        return torch.cat([inside, X[self.feasible(X)]])[:n]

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
                n_burnin=200,
                n_thinning=4,
            )
        except (ValueError, InfeasibilityError) as error:
            raise ValueError(f"No point satisfies the parameter constraints: {error}") from error
        return self.balanced(self.snap(X))

    def perturbed(self, X: Tensor, n: int, generator: torch.Generator) -> Tensor:
        """Up to n feasible points around the rows of X, at a range of distances."""
        shape = (n, X.shape[-1])
        noise = torch.randn(shape, generator=generator, device="cpu").to(X)
        radius = torch.logspace(-2, -0.5, n, dtype=X.dtype, device=X.device).unsqueeze(-1)
        noise[:, list(self.unordered)] = 0
        centres = X.repeat(math.ceil(n / len(X)), 1)[:n].nan_to_num()
        moved = self.snap(centres + radius * noise * (self.bounds[1] - self.bounds[0]))
        moved = self.balanced(moved)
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
            blocks.append(self.balanced(block.flatten(0, 1), held=column).view_as(block))
        return torch.cat(blocks, 1)

    def distance(self, X: Tensor, others: Tensor, exact_steps: bool = True) -> Tensor:
        """Each row's distance to the nearest of `others`, in the unit cube's maximum norm.

        Rows that differ in a code are at least 1 apart, and with `exact_steps` so are those that
        differ in an ordered, discrete column.
        """
        if not len(others) or not len(X):
            return X.new_full((len(X),), math.inf)
        scale = (self.bounds[1] - self.bounds[0]).clamp_min(1e-12)
        for column, values in self.choices.items():
            if exact_steps or column in self.unordered:
                scale[column] = values.diff().min() if len(values) > 1 else 1e-9
        others = (others / scale).nan_to_num()
        parts = (X / scale).nan_to_num().split(max(1, 2**22 // len(others)))
        return torch.cat([torch.cdist(part, others, p=math.inf).amin(-1) for part in parts])
