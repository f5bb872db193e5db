"""The private parts of Ax that sheets need. tests/ax_integration/sheets pins each one."""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Mapping
from itertools import count
from typing import Any

from ax.core.arm import Arm
from ax.core.experiment import Experiment
from ax.core.generator_run import ArmWeight, GeneratorRun
from ax.core.trial import Trial

from ax_integration import hooks


def save_strategy(client: Any) -> None:
    """Write the strategy to the client's own database, if it has one."""
    client._save_generation_strategy_to_db_if_possible(hooks.strategy_of(client))


def new_trial(experiment: Experiment, index: int) -> Trial:
    """Ax looks through all the experiment's trials for each new one, so it is shown none."""
    trials = experiment._trials
    experiment._trials = {}
    try:
        trials[index] = trial = Trial(experiment, index=index)
    finally:
        experiment._trials = trials
    return trial


def undoer(experiment: Experiment) -> Callable[[], None]:
    """A function that removes the trials that are added from here on, with their arms and data."""
    indices = set(experiment.trials)
    names = set(experiment.arms_by_name)
    data = experiment.data

    def undo() -> None:
        for index in experiment.trials.keys() - indices:
            trial = experiment._trials.pop(index)
            experiment._trial_indices_by_status[trial.status].remove(index)
        for name in experiment.arms_by_name.keys() - names:
            del experiment.arms_by_signature[experiment.arms_by_name.pop(name).signature]
        experiment.data = data

    return undo


def replace_arms(client: Any, points: Mapping[int, dict[str, Any]]) -> dict[int, str]:
    """Give trials other parameters, which Ax allows only before they run, and name the arms."""
    experiment = hooks.experiment_of(client)
    strategy = hooks.strategy_of(client)
    assert strategy is not None
    users = Counter(name for trial in experiment.trials.values() for name in trial.arms_by_name)
    # A strategy from a database has its own copy of each run, and would write the old arm back.
    copies: dict[int | None, list[GeneratorRun]] = defaultdict(list)
    for run in hooks.generator_runs(strategy):
        if run.db_id is not None:
            copies[run.db_id].append(run)
    names = {}
    for index, point in points.items():
        (own,) = experiment.trials[index].generator_runs
        old = own.arms[0]
        users[old.name] -= 1
        if not users[old.name] and old != experiment.status_quo:
            experiment.arms_by_name.pop(old.name, None)
            experiment.arms_by_signature.pop(old.signature, None)
        arm = Arm(point)
        proposed = (f"{index}_{k}" for k in count())
        free = next(name for name in proposed if name not in experiment.arms_by_name)
        experiment._name_and_store_arm_if_not_exists(arm, free)
        users[arm.name] += 1
        if old.db_id is not None:
            arm.db_id = old.db_id
        for run in (own, *copies[own.db_id]):
            run._arm_weight_table = OrderedDict({arm.signature: ArmWeight(arm, 1.0)})
        names[index] = arm.name
    return names
