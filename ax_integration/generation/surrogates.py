"""One model for each outcome, fitted when it is needed and warm-started from the last fit."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from ax.exceptions.core import AxOptimizationWarning, DataRequiredError
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from ax_integration.generation.ledger import Ledger, Record, State
from ax_integration.generation.outcomes import Outcome
from ax_integration.space.coder import Coder
from botorch_gpplus import LatentVariableGP, MultiSourceGP
from botorch_gpplus.fit import Sampler
from botorch_gpplus.modules import SourceLikelihood

# Not-positive-definite, NaN and linear algebra errors are all RuntimeErrors.
NUMERICAL_ERRORS = (ModelFittingError, RuntimeError)
FALLBACK_FLOOR = 1e-3


def observations(
    coder: Coder, records: Sequence[Record], outcome: Outcome
) -> tuple[Tensor, Tensor]:
    """The inputs, and `n x 2` values and variances, of the records that measured `outcome`."""
    rows = [(r.parameters, outcome.read(r.measurements)) for r in records]
    rows = [row for row in rows if math.isfinite(row[1][0])]
    if not rows:
        raise DataRequiredError(f"No trial has reported {[name for name, _ in outcome.weights]}.")
    return coder.encode([row[0] for row in rows]), coder.tensor([row[1] for row in rows])


def build(coder: Coder, X: Tensor, data: Tensor, floor: float | None = None) -> LatentVariableGP:
    Y, Yvar = data[:, :1], data[:, 1:]
    options: dict[str, Any] = {
        "cat_dims": [i for i in coder.levels if i != coder.source_dim],
        "num_levels": coder.levels,
        # The search evaluates every member thousands of times, and half of them steer it as well.
        "fitter": Sampler(draws_per_chain=3),
    }
    if floor is not None:
        options["likelihood"] = SourceLikelihood(floor=floor)
    elif not Yvar.isnan().all():
        options["train_Yvar"] = Yvar
        if Yvar.isnan().any():
            options["likelihood"] = SourceLikelihood(partly_observed=True)
    if coder.source_dim is None:
        return LatentVariableGP(X, Y, **options)
    return MultiSourceGP(X, Y, source_dim=coder.source_dim, target_source=coder.target, **options)


def carry_over(old: LatentVariableGP, new: LatentVariableGP) -> bool:
    """Give `new` the hyperparameters of `old`, if it has the same kinds."""
    state = old.state_dict()
    if old.layout != new.layout or state.keys() != new.state_dict().keys():
        return False
    new.load_state_dict(state)
    return True


class Surrogates:
    def __init__(self) -> None:
        self._fitted: dict[object, tuple[Tensor, LatentVariableGP]] = {}

    def of(self, ledger: Ledger, outcome: Outcome, seed: int) -> LatentVariableGP:
        X, data = observations(ledger.coder, ledger.having(State.DONE), outcome)
        return self._model(outcome, ledger.coder, X, data, seed)

    def cost(self, ledger: Ledger, seed: int) -> Callable[[Tensor], Tensor]:
        """The cost learnt from the reported metric: the upper end, to keep within the budget."""
        coder = ledger.coder
        records = [r for r in ledger.records if ledger.reported_cost(r) is not None]
        ratios = [[math.log(r.cost / ledger.usual_cost[r.source]), math.nan] for r in records]
        X = coder.encode([record.parameters for record in records])
        usual = coder.tensor([ledger.usual_cost[source] for source in coder.sources])
        model = self._model("cost", coder, X, coder.tensor(ratios), seed)
        varies = any(abs(ratio) > 1e-9 for ratio, _ in ratios)

        def predict(X: Tensor) -> Tensor:
            cost = model.layout.sources(X).squeeze(-3) @ usual
            if not varies:
                return cost
            posterior = model.posterior(X.unsqueeze(-2), observation_noise=True)
            return cost * (posterior.mean + 2 * posterior.variance.sqrt())[..., 0, 0].exp()

        return predict

    def _model(
        self, key: object, coder: Coder, X: Tensor, data: Tensor, seed: int
    ) -> LatentVariableGP:
        table = torch.cat([X, data.nan_to_num(-1)], -1)
        model = build(coder, X, data)
        if key in self._fitted:
            seen, previous = self._fitted[key]
            if previous.layout == model.layout and torch.equal(seen, table):
                return previous
            carry_over(previous, model)
        try:
            _fit(model, seed)
        except NUMERICAL_ERRORS as error:
            message = f"The model fit failed ({error}); retrying with more noise."
            warnings.warn(message, AxOptimizationWarning, stacklevel=2)
            model = build(coder, X, data, FALLBACK_FLOOR)
            _fit(model, seed + 1)
            return model
        self._fitted[key] = (table, model)
        return model


def _fit(model: LatentVariableGP, seed: int) -> None:
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), seed=seed)
    model.mixture  # noqa: B018  (factorise now, while a failure can still be retried)
