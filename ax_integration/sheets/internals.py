"""The private parts of Ax that sheets need. tests/ax_integration/sheets pins each one."""

from collections import OrderedDict
from itertools import count
from typing import Any

from ax.core.arm import Arm
from ax.core.generator_run import ArmWeight
from ax.core.trial import Trial

from ax_integration import hooks


def save_strategy(client: Any) -> None:
    """Write the strategy to the client's own database, if it has one."""
    client._save_generation_strategy_to_db_if_possible(hooks.strategy_of(client))


def replace_arm(client: Any, trial: Trial, parameters: dict[str, Any]) -> Arm:
    """Give a trial other parameters, which Ax allows only before it runs."""
    experiment, strategy, own = trial.experiment, hooks.strategy_of(client), trial.generator_run
    assert strategy is not None and own is not None
    arm, old = Arm(parameters), own.arms[0]
    users = [t for t in experiment.trials.values() if old.name in t.arms_by_name]
    if len(users) == 1 and old != experiment.status_quo:
        experiment.arms_by_name.pop(old.name, None)
        experiment.arms_by_signature.pop(old.signature, None)
    names = (f"{trial.index}_{k}" for k in count())
    free = next(name for name in names if name not in experiment.arms_by_name)
    experiment._name_and_store_arm_if_not_exists(arm, free)
    if old.db_id is not None:
        arm.db_id = old.db_id
    # A strategy from a database has its own copy of the run, and would write the old arm back.
    copies = [run for run in hooks.generator_runs(strategy) if own.db_id and run.db_id == own.db_id]
    for run in (own, *copies):
        run._arm_weight_table = OrderedDict({arm.signature: ArmWeight(arm, 1.0)})
    return arm
