"""What a campaign holds at one moment, to tell later what has to be written."""

from dataclasses import dataclass, field
from typing import Any

from ax.core.base_trial import BaseTrial
from ax.core.experiment import Experiment

from ax_integration import hooks
from ax_integration.adapter.node import GPPlusStrategy, settings_of
from ax_integration.storage.results import Rows, rows_by_trial


@dataclass(frozen=True)
class Snapshot:
    """The default is that of an empty store. A setting is replaced, and never changed in place."""

    problem: str = ""
    properties: dict[str, str] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    trials: dict[int, str] = field(default_factory=dict)
    results: dict[int, Rows] = field(default_factory=dict)

    @classmethod
    def of(cls, client: Any) -> "Snapshot":
        experiment = hooks.experiment_of(client)
        strategy = hooks.strategy_of(client)
        return cls(
            _problem(experiment),
            {key: repr(value) for key, value in hooks.properties(experiment).items()},
            dict(vars(settings_of(strategy))) if isinstance(strategy, GPPlusStrategy) else {},
            {index: _trial(trial) for index, trial in experiment.trials.items()},
            rows_by_trial(experiment.lookup_data()),
        )

    def trials_changed_since(self, earlier: "Snapshot") -> list[int]:
        return [
            index
            for index, trial in sorted(self.trials.items())
            if trial != earlier.trials.get(index)
            or self.results.get(index) != earlier.results.get(index)
        ]


def _problem(experiment: Experiment) -> str:
    parts: list[Any] = [vars(parameter) for parameter in experiment.parameters.values()]
    parts += [experiment.search_space.parameter_constraints, sorted(experiment.metrics)]
    parts.append(experiment.status_quo)
    if (config := experiment.optimization_config) is not None:
        parts += [config.objective.expression, *(c.expression for c in config.all_constraints)]
    return repr(parts)


def _trial(trial: BaseTrial) -> str:
    arms = [(arm.name, arm.parameters) for arm in trial.arms]
    notes = (trial.run_metadata, trial.stop_metadata, hooks.properties(trial))
    abandoned = [arm.name for arm in trial.abandoned_arms]
    return repr((trial.status, trial.status_reason, arms, abandoned, notes))
