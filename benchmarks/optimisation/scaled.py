"""A problem in the columns that stock BoTorch models take."""

from functools import partial

import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms.input import NumericToCategoricalEncoding
from botorch.utils.transforms import normalize, unnormalize
from torch import Tensor
from torch.nn.functional import one_hot

from benchmarks.optimisation.problems import Problem


class Scaled:
    """The unit cube, with category codes kept and the source as a fidelity that rises with cost."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.dim = problem, problem.dim
        self.last_fit: dict[str, Tensor] = {}
        count = len(problem.costs)
        ranks = torch.tensor(problem.costs).argsort(descending=True, stable=True).argsort()
        self.fidelities = 1 - ranks.double() / count
        self.box = problem.bounds[:, :-1].clone()
        self.box[1, list(problem.levels)] = 1
        self.bounds = torch.cat(
            [normalize(problem.bounds[:, :-1], self.box), torch.tensor([[0.0], [1.0]])], -1
        )

    def encode(self, X: Tensor) -> Tensor:
        return torch.cat([normalize(X[:, :-1], self.box), self.fidelities[X[:, -1:].long()]], -1)

    def source(self, U: Tensor) -> Tensor:
        return (U[..., -1:] - self.fidelities).abs().argmin(-1, keepdim=True)

    def decode(self, U: Tensor) -> Tensor:
        rows = self.problem.candidates
        if rows is not None:
            return rows[torch.cdist(U, self.encode(rows)).argmin(-1)]
        X = torch.cat([unnormalize(U[:, :-1], self.box), self.source(U)], -1)
        return X.clamp(*self.problem.bounds)

    def unused(self, X: Tensor, sources: list[int]) -> Tensor:
        rows = self.problem.candidates
        new = torch.cdist(rows, X, p=1).amin(-1) > 0
        return self.encode(rows[new & torch.isin(rows[:, -1], torch.tensor(sources))])

    def utility(self) -> InverseCostWeightedUtility:
        costs = torch.tensor(self.problem.costs, dtype=torch.double) / self.problem.costs[0]
        return InverseCostWeightedUtility(
            GenericDeterministicModel(lambda U: costs[self.source(U)])
        )

    def project(self, U: Tensor) -> Tensor:
        return project_to_target_fidelity(U, {self.dim: 1.0}, d=self.dim + 1)

    def settings(self, sources: list[int]) -> list[dict[int, float]]:
        return [{self.dim: float(self.fidelities[source])} for source in sources]

    def one_hot(self) -> NumericToCategoricalEncoding | None:
        levels = self.problem.levels
        encoders = {i: partial(one_hot, num_classes=count) for i, count in levels.items()}
        return NumericToCategoricalEncoding(self.dim + 1, levels, encoders) if levels else None

    def sample(self, count: int) -> Tensor:
        U = torch.rand(count, self.dim + 1, dtype=torch.double)
        for column, levels in self.problem.levels.items():
            U[:, column] = torch.randint(levels, (count,))
        U[:, -1] = 1
        return U
