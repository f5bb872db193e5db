"""Fixed standard normal draws for the paper's probabilistic embedding and calibration."""

import torch
from torch import Tensor

from botorch_gpplus.modules.base import EnsembleModule


class NoiseDraws(EnsembleModule):
    """Gives each sample its own ε. The draws are fixed, so objectives and predictions repeat.

    A fit evaluates each start as `train_draws` samples and folds them into one covariance; the
    fitted model keeps `predict_draws` samples.
    """

    epsilon: Tensor

    def __init__(
        self, shape: tuple[int, ...], train_draws: int, predict_draws: int, seed: int
    ) -> None:
        super().__init__()
        for name, count in (("train_draws", train_draws), ("predict_draws", predict_draws)):
            if not isinstance(count, int) or count < 1:
                raise ValueError(f"{name} must be a positive integer, got {count!r}.")
        self.train_draws = train_draws
        self.predict_draws = predict_draws
        self.period = predict_draws
        generator = torch.Generator().manual_seed(seed)
        size = (max(train_draws, predict_draws), *shape)
        draws = torch.randn(size, generator=generator, dtype=torch.double, device="cpu")
        self.register_buffer("epsilon", draws)

    def forward(self, num_samples: int) -> Tensor:
        return self.epsilon[torch.arange(num_samples, device=self.epsilon.device) % self.period]
