"""Every use of Ax's private attributes. tests/ax_integration/test_hooks.py pins each one."""

import inspect
from types import FrameType
from typing import Any

from ax.api.client import Client
from ax.core.base_trial import BaseTrial
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.core.parameter import Parameter
from ax.core.types import TParamValue
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch.botorch_modular.surrogate import Surrogate


def experiment_of(client: Any) -> Experiment:
    if not isinstance(client, Client) and not hasattr(client, "get_next_trial"):
        kind = type(client).__name__
        raise TypeError(f"client must be an Ax Client or AxClient, or a location, got {kind}.")
    return client._experiment if isinstance(client, Client) else client.experiment


def strategy_of(client: Any) -> GenerationStrategy | None:
    if isinstance(client, Client):
        return client._maybe_generation_strategy
    return client.generation_strategy


def generator_runs(strategy: GenerationStrategy) -> list[GeneratorRun]:
    return strategy._generator_runs


def set_best_arm(experiment: Experiment, best: Any) -> None:
    for _, trial in sorted(experiment.trials.items(), reverse=True):
        if trial.generator_runs:
            trial.generator_runs[0]._best_arm_predictions = best
            return


def restore_edits(parameter: Parameter, backfill: TParamValue, default: TParamValue) -> None:
    """Ax takes a backfill value only when a parameter is made."""
    parameter._backfill_value = backfill
    parameter._default_value = default


def save_trials(client: Any, trials: list[BaseTrial]) -> None:
    """Write the trials to the client's own database, if it has one, in one go."""
    client._save_or_update_trials_in_db_if_possible(experiment_of(client), trials)


def introduce(client: Any) -> None:
    """Give the strategy its experiment, which an `AxClient` does only at the first suggestion."""
    strategy = strategy_of(client)
    if strategy is not None and strategy._experiment is None:
        strategy.experiment = experiment_of(client)


def properties(owner: Experiment | BaseTrial) -> dict[str, Any]:
    """What Ax stores with an experiment or a trial on others' behalf."""
    return owner._properties


def outcomes_in_use(acquisition: Acquisition) -> list[int] | None:
    """The places among its surrogate's outcomes of those that it has kept; None for all."""
    kept = acquisition._subset_idcs
    return None if kept is None else kept.tolist()


def callers() -> list[FrameType]:
    """The calls that led to the function that asks, from the nearest outwards."""
    frames = []
    frame = inspect.currentframe()
    while frame is not None:
        frames.append(frame)
        frame = frame.f_back
    del frames[:2]  # a list that held this frame would be a cycle, and keep every caller alive
    return frames


def set_class(instance: GenerationStrategy | Experiment | Surrogate, kind: type) -> None:
    """Ax makes and decodes only its own classes, and has no hook to use another."""
    instance.__class__ = kind
