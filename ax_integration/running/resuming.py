"""Taking up a saved campaign. The client states today's problem, and the checkpoint its past."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

from ax.api.client import Client
from ax.core.arm import Arm
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.parameter import DerivedParameter, FixedParameter, Parameter, RangeParameter
from ax.core.search_space import SearchSpace

from ax_integration import hooks
from ax_integration.data.typed import NOTE, notes_of, retyped
from ax_integration.settings import GPPlusSettings, SettingsError
from ax_integration.sheets.superseded import former_results
from ax_integration.storage import internals
from ax_integration.storage.identity import IDENTITY, identity_of
from ax_integration.storage.meaning import differences, domain, same
from ax_integration.storage.results import is_rounding
from ax_integration.strategy import settings_of


def resume(client: Client, saved: Client, title: str, is_stale: bool) -> None:
    """Give `client` the trials of `saved`, unless that is a different campaign.

    A client `is_stale` if it came from the checkpoint, and someone has changed that since. Where
    the two differ, the client's version may then be the older one.
    """
    ours = hooks.experiment_of(client)
    theirs = hooks.experiment_of(saved)
    if is_stale:
        _refuse_to_undo(client, saved, title)
    space = _with_saved_additions(ours.search_space, theirs.search_space)
    _refuse_superseded(ours, theirs, title)
    conflicts = list(_trial_conflicts(ours, theirs, space))
    edits = []
    is_behind = not _facts(theirs) <= _facts(ours)
    # A client that has every saved result is that campaign, whatever was edited in it since.
    if conflicts or is_behind:
        edits = differences(
            (theirs.search_space, theirs.optimization_config), (space, ours.optimization_config)
        )
        conflicts[:0] = [*_space_conflicts(space, theirs), *_objective_conflicts(ours, theirs)]
        if edits and ours.has_name and theirs.has_name and ours.name != theirs.name:
            conflicts.append(f"it is named {theirs.name!r}, not {ours.name!r}, and {edits[0]}")
        if conflicts:
            raise SettingsError(
                f"{title} holds a campaign with other parameters, objectives or trials than the "
                f"client's: {_listed(conflicts)}. Save elsewhere, or pass that location as the "
                "client."
            )
    if edits := [*edits, *_corrections(ours, theirs)]:
        message = f"The campaign in {title} goes on with these edits. {_listed(edits, 20)}."
        warnings.warn(message, UserWarning, stacklevel=5)
    identity = hooks.properties(theirs).get(IDENTITY, identity_of(ours))
    is_renamed = identity != identity_of(ours)
    hooks.properties(ours)[IDENTITY] = identity
    for index, name in _results(ours):  # a saved "<0.5" must not qualify the client's own 0.5
        if index in theirs.trials and name in notes_of(theirs.trials[index]):
            ours.trials[index].run_metadata.setdefault(NOTE + name, None)
    if is_behind:
        _catch_up(ours, theirs, space)
    for index, trial in theirs.trials.items():  # with the receipts of jobs
        ours.trials[index].update_run_metadata(trial.run_metadata | ours.trials[index].run_metadata)
    strategy = hooks.strategy_of(client)
    saved_strategy = hooks.strategy_of(saved)
    assert strategy is not None
    if is_behind and saved_strategy is not None:
        _keep_settings(settings_of(strategy), settings_of(saved_strategy), ours)
    if is_behind or is_renamed:
        client.set_experiment(ours)  # these two write to the client's database, if it has one
        client.set_generation_strategy(strategy)


def _refuse_to_undo(client: Client, saved: Client, title: str) -> None:
    ours = hooks.experiment_of(client)
    theirs = hooks.experiment_of(saved)
    edits = differences(
        (ours.search_space, ours.optimization_config),
        (theirs.search_space, theirs.optimization_config),
    )
    if changes := [*edits, *_corrections(theirs, ours)]:
        raise SettingsError(
            f"{title} holds changes that this client has not seen: {_listed(changes)}. Pass the "
            "location as the client, or load it again with load_campaign."
        )


def _refuse_superseded(ours: Experiment, theirs: Experiment, title: str) -> None:
    """A script that attaches its old table again would undo what a sheet has corrected."""
    saved = _results(theirs)
    for (index, name), value in _results(ours).items():
        if index not in theirs.trials or same(value, saved.get((index, name))):
            continue
        former = (name, value)
        was_replaced = former in former_results(theirs.trials[index])
        if was_replaced and former not in former_results(ours.trials[index]):
            raise SettingsError(
                f"In {title}, {name!r} of trial {index} was corrected, and the client still has "
                f"the old value {value:.15g}. Correct it there too, or pass that location as the "
                "client."
            )


def _listed(phrases: list[str], most: int = 5) -> str:
    rest = f"; and {len(phrases) - most} more" if len(phrases) > most else ""
    return "; ".join(phrases[:most]) + rest


def _results(experiment: Experiment) -> dict[tuple[int, str], float]:
    table = experiment.lookup_data().df[["trial_index", "metric_name", "mean"]]
    return {(index, name): mean for index, name, mean in table.itertuples(index=False)}


def _facts(experiment: Experiment) -> set[Any]:
    """Which trials there are, which have ended, and what they measured."""
    ended = {(i, t.status) for i, t in experiment.trials.items() if t.status.is_terminal}
    return {*experiment.trials, *ended, *_results(experiment)}


def _corrections(ours: Experiment, theirs: Experiment) -> Iterator[str]:
    today = _results(ours)
    for (index, name), old in _results(theirs).items():
        new = today.get((index, name), old)
        was_rounded = same(old, round(old, 10)) and is_rounding(new, old)  # by Ax's own storage
        if not (same(new, old) or was_rounded or math.isnan(new)):
            yield f"{name!r} of trial {index}: {old:.15g} becomes {new:.15g}"
    for index in sorted(ours.trials.keys() & theirs.trials.keys()):
        for name in retyped(theirs.trials[index], ours.trials[index]):
            if (index, name) in today:
                yield f"{name!r} of trial {index} is typed otherwise"


def _with_saved_additions(space: SearchSpace, saved: SearchSpace) -> SearchSpace:
    """`space`, with what the saved one knows of parameters that were added or disabled.

    One that `space` lacks stays, disabled. So a script that adds it halfway can run again.
    """
    space = space.clone()
    for name, parameter in saved.parameters.items():
        if isinstance(parameter, DerivedParameter):
            continue
        backfill = parameter.backfill_value
        today = space.parameters.get(name)
        if today is None and (parameter.is_disabled or backfill is not None):
            space.add_parameter(parameter.clone())
            if not parameter.is_disabled:
                space[name].disable(backfill)
        elif today and not isinstance(today, DerivedParameter) and today.backfill_value is None:
            hooks.restore_edits(today, backfill, today.default_value)
    return space


def _space_conflicts(space: SearchSpace, theirs: Experiment) -> Iterator[str]:
    """What leaves the saved trials without a place in `space`, or says that they are unrelated."""
    saved = theirs.search_space.parameters
    for name, old in saved.items():
        new = space.parameters.get(name)
        if new is None:
            yield f"the client lacks its parameter {name!r} (disable one to stop tuning it)"
        elif new.parameter_type != old.parameter_type:
            kinds = [p.parameter_type.name.lower() for p in (old, new)]
            yield f"its parameter {name!r} is {kinds[0]}, not {kinds[1]}"
        elif not _overlap(old, new):
            yield f"its parameter {name!r} is {domain(old).text}, not {domain(new).text}"
    for name, new in space.parameters.items():
        if not (name in saved or isinstance(new, DerivedParameter)) and new.backfill_value is None:
            yield f"it has no parameter {name!r} (give a new one a backfill_value)"


def _overlap(first: Parameter, second: Parameter) -> bool:
    if isinstance(first, DerivedParameter) or isinstance(second, DerivedParameter):
        return same(domain(first).value, domain(second).value)
    if isinstance(first, RangeParameter) and isinstance(second, RangeParameter):
        return first.lower <= second.upper and second.lower <= first.upper
    listed: Any
    listed, other = (second, first) if isinstance(first, RangeParameter) else (first, second)
    values = [listed.value] if isinstance(listed, FixedParameter) else listed.values
    return any(other.validate(value) for value in values)


def _objective_conflicts(ours: Experiment, theirs: Experiment) -> Iterator[str]:
    old = theirs.optimization_config
    new = ours.optimization_config
    if old is not None and new is not None:
        known = old.metric_names | theirs.lookup_data().metric_names
        if known.isdisjoint(new.objective.metric_names):
            yield (
                f"its objective is {old.objective.expression}, and it never measured "
                + " or ".join(map(repr, new.objective.metric_names))
            )


def _trial_conflicts(ours: Experiment, theirs: Experiment, space: SearchSpace) -> Iterator[str]:
    derived = {n for n, p in space.parameters.items() if isinstance(p, DerivedParameter)}
    backfill = space.backfill_values()

    def designs(arms: list[Arm]) -> list[dict[str, Any]]:
        return [
            backfill | {n: v for n, v in a.parameters.items() if n not in derived} for a in arms
        ]

    for index in sorted(ours.trials.keys() & theirs.trials.keys()):
        old = theirs.trials[index]
        new = ours.trials[index]
        if designs(old.arms) != designs(new.arms):
            yield f"its trial {index} is {designs(old.arms)}, not {designs(new.arms)}"
        elif old.status.is_terminal and new.status.is_terminal and old.status != new.status:
            yield f"its trial {index} is {old.status.name}, not {new.status.name}"


def _catch_up(ours: Experiment, theirs: Experiment, space: SearchSpace) -> None:
    internals.inherit(ours, theirs)
    for name, parameter in space.parameters.items():
        if name not in ours.search_space.parameters:
            ours.search_space.add_parameter(parameter)
        elif not isinstance(parameter, DerivedParameter):
            edits = parameter.backfill_value, parameter.default_value
            hooks.restore_edits(ours.search_space[name], *edits)
    for name, metric in theirs.metrics.items():
        if name not in ours.metrics:
            ours.add_metric(metric)
    names: dict[tuple[int, str], str] = {}  # of the saved arms, in the client
    for index, trial in sorted(theirs.trials.items()):
        if index not in ours.trials:
            internals.move_trial(trial, ours, index)
        elif trial.status.is_terminal and not ours.trials[index].status.is_terminal:
            internals.copy_status(trial, ours.trials[index])
        arms = zip(trial.arms, ours.trials[index].arms, strict=True)
        names |= {(index, old.name): new.name for old, new in arms}
    if (baseline := ours.status_quo or theirs.status_quo) is not None:
        internals.set_baseline(ours, baseline, space.backfill_values())
    known = _results(ours)
    table = theirs.lookup_data().full_df
    is_new = [key not in known for key in zip(table.trial_index, table.metric_name, strict=True)]
    if any(is_new):
        table = table[is_new]
        arms_named = zip(table.trial_index, table.arm_name, strict=True)
        table = table.assign(arm_name=[names.get(key, key[1]) for key in arms_named])
        ours.attach_data(Data(df=table))


def _keep_settings(settings: GPPlusSettings, saved: GPPlusSettings, ours: Experiment) -> None:
    """The seed that was drawn, the tables, and the costs of retired sources, which were paid."""
    if settings.history is None:
        settings.history = saved.history
    if settings.descriptors is None:
        settings.descriptors = saved.descriptors
    if settings.seed is None:
        settings.seed = saved.seed
    if settings.source == saved.source and settings.source in ours.search_space.parameters:
        source = ours.search_space[settings.source]
        retired = [pair for pair in saved.costs if not source.validate(pair[0])]
        settings.costs = [*settings.costs, *(p for p in retired if p[0] not in settings.cost_of)]
