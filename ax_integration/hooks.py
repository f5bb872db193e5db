"""Every use of Ax's private attributes. tests/ax_integration/test_hooks.py pins each one."""

from typing import Any

from ax.api.client import Client
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.generation_strategy.generation_strategy import GenerationStrategy


def experiment_of(client: Any) -> Experiment:
    if not isinstance(client, Client) and not hasattr(client, "get_next_trial"):
        raise TypeError(f"client must be an Ax Client or AxClient, got {type(client).__name__}.")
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
