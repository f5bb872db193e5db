"""The control of a batch: an earlier design, which shows whether the batch reads high or low."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from ax_integration.data.records import Record, State, replicates
from ax_integration.data.trial_data import TrialData
from ax_integration.settings import SettingsError, check_count
from ax_integration.space.encoder import Parameters

REASON = "It is the control, and repeats trial {}."


def named_control(trial_data: TrialData, index: int, fixed: Mapping[str, Any]) -> Record:
    check_count("control", index)
    records = [record for record in trial_data.records if record.trial_index == index]
    if len(records) != 1:
        raise SettingsError(f"control is {index}, which is not the index of a trial of one design.")
    if records[0].state is State.FAILED:
        raise SettingsError(f"The control, trial {index}, failed, so it can't show a drift.")
    if not records[0].allowed:
        raise SettingsError(f"The control, trial {index}, is outside today's search space.")
    if not _fits(records[0], fixed):
        raise SettingsError(f"The control, trial {index}, does not have the settings {fixed}.")
    return records[0]


def chosen_control(
    trial_data: TrialData, fixed: Mapping[str, Any], planned: Sequence[Parameters]
) -> Record | None:
    """The design that has run in most batches, and else a middling one, far from any limit.

    It runs on the target if some of the `planned` trials do, and else on their usual source.
    """
    settings = trial_data.settings
    sources = Counter(point.get(settings.source or "") for point in planned)
    source = settings.target_source
    if source not in sources:
        source = sources.most_common(1)[0][0]
    records = [
        record
        for record in trial_data.having(State.DONE, State.PENDING)
        if record.allowed and record.source == source and _fits(record, fixed)
    ]
    usable = [record for record in records if _shows_drift(trial_data, record)]
    if not usable:
        return next(iter(records), None)
    usable.sort(key=lambda record: trial_data.opt_config.gains(record.measurements)[0])
    rank = {id(record): abs(i - len(usable) // 2) for i, record in enumerate(usable)}
    runs = max(
        replicates(usable), key=lambda runs: (len({r.batch for r in runs}), -rank[id(runs[0])])
    )
    return min(runs, key=lambda record: record.trial_index)


def _fits(record: Record, fixed: Mapping[str, Any]) -> bool:
    return all(record.parameters.get(name) == value for name, value in fixed.items())


def _shows_drift(trial_data: TrialData, record: Record) -> bool:
    """Whether its objectives are numbers that can move either way."""
    if not trial_data.is_measured(record):
        return False
    metrics = [name for outcome in trial_data.opt_config.objectives for name, _ in outcome.weights]
    return not any(
        name in record.typed or record.measurements[name][0] in trial_data.bounds.of(record, name)
        for name in metrics
    )
