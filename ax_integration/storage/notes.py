"""Notes of what Ax's own storage drops, from which a loaded experiment gets it back.

Ax rounds results, and keeps one metric of a constraint on a sum. Its JSON also drops backfill
values, and its databases drop the weights and set points of objectives. In Ax's JSON the notes
travel with the strategy. Everywhere else they are properties of the experiment and its trials.
"""

from collections.abc import Iterator
from typing import Any

from ax.core.base_trial import BaseTrial
from ax.core.experiment import Experiment
from ax.core.map_metric import MapMetric
from ax.core.objective import Objective
from ax.core.optimization_config import OptimizationConfig
from ax.core.outcome_constraint import OutcomeConstraint

from ax_integration import hooks
from ax_integration.adapter.ranking import RankedExperiment
from ax_integration.storage import results
from ax_integration.storage.identity import identity_of
from ax_integration.storage.screening import check_formula

Notes = dict[str, Any]
# The member of a node, in Ax's JSON, that holds the others.
CARRIED = "gpplus_notes"
OBJECTIVE = "gpplus_objective"
SUMS = "gpplus_sums"
EDITS = "gpplus_edits"
RESULTS = "gpplus_results"


def of_aims(experiment: Experiment) -> Notes:
    if (config := experiment.optimization_config) is None:
        return {}
    sums = [limit for limit in config.outcome_constraints if len(limit.metric_names) > 1]
    return {
        OBJECTIVE: None if _is_plain(config.objective) else config.objective.expression,
        SUMS: [limit.expression for limit in sums],
    }


def of_edits(experiment: Experiment) -> Notes:
    """The name, backfill value and disabled value of each parameter that has either."""
    edits = [[p.name, p.backfill_value, p.default_value] for p in experiment.parameters.values()]
    return {EDITS: [edit for edit in edits if edit[1:] != [None, None]]}


def of_results(experiment: Experiment) -> Notes:
    tables = results.rows_by_trial(experiment.lookup_data()).values()
    return {RESULTS: [results.as_text(rows) for rows in tables]}


class NotedExperiment(RankedExperiment):
    """An experiment in a client's own database. Ax saves its notes with what they are about."""

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "_optimization_config":
            hooks.properties(self).update(of_aims(self))
        elif name == "data":
            _note_results(self)


def keep_notes(experiment: Experiment, write: bool) -> None:
    """Keep notes if `experiment` is in a client's own database. `write` stores the first ones."""
    if experiment.db_id is None or type(experiment) not in (Experiment, RankedExperiment):
        return
    identity_of(experiment)
    hooks.properties(experiment).update(of_aims(experiment))
    trials = _note_results(experiment)
    if write:
        from ax.storage.sqa_store import save  # needs SQLAlchemy

        save.update_properties_on_experiment(experiment)
        for trial in trials:
            if trial.db_id is not None:
                save.update_properties_on_trial(trial)
    hooks.set_class(experiment, NotedExperiment)


def _note_results(experiment: Experiment) -> list[BaseTrial]:
    """Bring each trial's note up to date, and return the trials that have one."""
    tables = results.rows_by_trial(experiment.lookup_data())
    for index, trial in experiment.trials.items():
        hooks.properties(trial).pop(RESULTS, None)
        if index in tables:
            hooks.properties(trial)[RESULTS] = results.as_text(tables[index])
    return [trial for index, trial in experiment.trials.items() if index in tables]


def restore(experiment: Experiment, carried: Notes) -> None:
    """Apply the notes in the properties, and those that a strategy has `carried`.

    A note counts only where the experiment holds what Ax would have made of it. The notes are
    then removed, since nothing would keep them up to date.
    """
    if isinstance(experiment, NotedExperiment):  # Ax decodes a strategy after each save of it
        return
    properties = hooks.properties(experiment)
    notes = {key: properties.pop(key, None) for key in (OBJECTIVE, SUMS, EDITS)}
    texts = [hooks.properties(trial).pop(RESULTS, None) for trial in experiment.trials.values()]
    notes[RESULTS] = [text for text in texts if text]
    notes |= {key: note for key, note in carried.items() if note}
    for name, backfill, default in notes[EDITS] or []:
        hooks.restore_edits(experiment.search_space[name], backfill, default)
    if (config := experiment.optimization_config) is not None:
        restore_aims(config, notes)
        for name in sorted(config.metric_names - experiment.metrics.keys()):
            experiment.add_metric(MapMetric(name))
    if notes[RESULTS]:
        _restore_results(experiment, notes[RESULTS])


def restore_aims(config: OptimizationConfig, notes: Notes) -> None:
    if (expression := notes.get(OBJECTIVE)) and _is_plain(config.objective):
        check_formula(expression)
        signatures = config.objective.metric_name_to_signature
        objective = Objective(expression, metric_name_to_signature=signatures)
        is_known = set(objective.metric_names) == set(config.objective.metric_names)
        if is_known and _directions(objective) == _directions(config.objective):
            config.objective = objective
    limits = [_as_expression(limit) for limit in config.outcome_constraints]
    for whole in sums_in(notes):
        if cut := [i for i, limit in enumerate(limits) if _is_cut_from(limit, whole)]:
            limits[cut[0]] = whole
    if any(len(limit.metric_names) > 1 for limit in limits):
        config.outcome_constraints = limits  # type: ignore[misc]


def sums_in(notes: Notes) -> Iterator[OutcomeConstraint]:
    for expression in notes.get(SUMS) or []:
        check_formula(expression)
        names = OutcomeConstraint(expression, metric_name_to_signature={}).metric_names
        yield OutcomeConstraint(expression, metric_name_to_signature={n: n for n in names})


def _as_expression(limit: OutcomeConstraint) -> OutcomeConstraint:
    """From a database, a sum comes as a class that Ax's JSON writes but can't read."""
    if len(limit.metric_names) == 1:
        return limit
    return OutcomeConstraint(
        limit.expression, metric_name_to_signature=limit.metric_name_to_signature
    )


def _restore_results(experiment: Experiment, texts: list[str]) -> None:
    tables = results.rows_by_trial(experiment.lookup_data())
    for exact in map(results.from_text, texts):
        index = exact[0]["trial_index"]
        if results.are_rounded(exact, tables.get(index, [])):
            tables[index] = exact
    experiment.data = results.data_from(tables.values())


def _directions(objective: Objective) -> dict[str, bool]:
    is_up = [weight > 0 for _, weight in objective.metric_weights]
    return dict(zip(objective.metric_names, is_up, strict=True))


def _is_plain(objective: Objective) -> bool:
    """Whether metrics and their directions say it all."""
    terms = [name if is_up else f"-{name}" for name, is_up in _directions(objective).items()]
    return objective.expression.replace(" ", "") == ",".join(terms).replace(" ", "")


def _is_cut_from(limit: OutcomeConstraint, whole: OutcomeConstraint) -> bool:
    is_first = limit.metric_names == whole.metric_names[:1]
    return is_first and (limit.op, limit.bound) == (whole.op, whole.bound)
