"""Whatever a user does, in any order, the campaign keeps its promises."""

import contextlib
import tempfile
from pathlib import Path

import pytest
from ax.api.client import Client
from ax.core.parameter import ParameterType, RangeParameter
from ax.exceptions.core import DataRequiredError, OptimizationComplete
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from ax_integration import add_source, best_trial, cost_trace
from ax_integration.hooks import experiment_of
from tests.ax_integration.loop import COSTS, METAL, SINGLE, X, make_client, run

PRICES = COSTS | {"mesh": 2, None: 1}
some_are_running = precondition(lambda self: self.running)


def loss(point):
    bias = -5 * (point.get("method", "lab") != "lab")
    return round((point["x"] - 0.3) ** 2 + 0.2 * len(set(point["metal"]) - set("Cu")) + bias, 6)


class Campaign(RuleBasedStateMachine):
    """Keeps its own account of the trials, to hold the strategy's against."""

    @initialize(several=st.booleans(), purchases=st.sampled_from([7, 14]))
    def start(self, several, purchases):
        self.budget = purchases * (4 if several else 1)
        options = {"initial": 2} if several else SINGLE | {"parameters": [X, METAL]}
        self.client = make_client(**options | {"initial": 2, "budget": self.budget})
        points = run(self.client, 4 if several else 2, lambda p: {"y": (loss(p), 0.0)})
        self.results, self.running, self.failed = dict(enumerate(points)), {}, {}

    @property
    def space(self):
        return experiment_of(self.client).search_space

    def is_allowed(self, point):
        point = self.space.backfill_values() | point
        held = {n: p.default_value for n, p in self.space.parameters.items() if p.is_disabled}
        return self.space.check_membership(point) and held.items() <= point.items()

    def take(self, choice):
        index = sorted(self.running)[choice % len(self.running)]
        return index, self.running.pop(index)

    @rule(count=st.integers(1, 2))
    def ask(self, count):
        with contextlib.suppress(OptimizationComplete, DataRequiredError):
            points = self.client.get_next_trials(count)
            for point in points.values():
                assert set(point) == set(self.space.parameters) and self.is_allowed(point)
            self.running |= points

    @some_are_running
    @rule(choice=st.integers(0, 3))
    def tell(self, choice):
        index, self.results[index] = self.take(choice)
        self.client.complete_trial(index, {"y": (loss(self.results[index]), 0.0)})

    @some_are_running
    @rule(choice=st.integers(0, 3))
    def fail(self, choice):
        index, self.failed[index] = self.take(choice)
        self.client.mark_trial_failed(index)

    @some_are_running
    @rule(choice=st.integers(0, 3))
    def abandon(self, choice):
        self.client.mark_trial_abandoned(self.take(choice)[0])

    @rule(data=st.data(), reload=st.booleans())
    def edit_and_ask(self, data, reload):
        kind = data.draw(st.sampled_from(["bounds", "labels", "sources", "add", "disable"]))
        experiment = experiment_of(self.client)
        if kind == "bounds":
            bounds = data.draw(st.sampled_from([(0, 0.4), (0.5, 1), (-1, 2)]))
            self.space["x"].update_range(*bounds)
        elif kind == "labels" and not self.space["metal"].is_disabled:
            metals = data.draw(st.permutations(["Fe", "Cu", "Ni", "Zn"]))
            self.space["metal"].set_values(metals[: data.draw(st.integers(2, 4))])
        elif kind == "sources" and "method" in self.space.parameters:
            if "mesh" in self.space["method"].values:
                self.space["method"].set_values(["lab", "cheap"])
            else:
                add_source(self.client, "mesh", PRICES["mesh"], initial=1)
                self.space["method"].set_values(["mesh", "lab"])
        elif kind == "add" and "stir" not in self.space.parameters:
            stir = RangeParameter("stir", ParameterType.INT, 1, 9, backfill_value=2)
            experiment.add_parameters_to_search_space([stir])
        elif kind == "disable":
            experiment.disable_parameters_in_search_space({"metal": self.space["metal"].values[0]})
        if reload:
            self.save_and_load()
        self.ask(1)

    @rule()
    def save_and_load(self):
        with tempfile.TemporaryDirectory() as folder:
            self.client.save_to_json_file(Path(folder, "a.json"))
            before, self.client = self.edits(), Client.load_from_json_file(Path(folder, "a.json"))
        assert self.edits() == before

    def edits(self):
        return [(p.backfill_value, p.default_value) for p in self.space.parameters.values()]

    @invariant()
    def the_budget_holds_and_no_result_is_lost(self):
        def cost(points):
            return sum(PRICES[point.get("method")] for point in points.values())

        finished, trace = self.results | self.failed, cost_trace(self.client)
        assert list(trace.trial_index) == sorted(finished)
        assert trace.cumulative_cost.iloc[-1] == cost(finished) <= self.budget - cost(self.running)
        data = experiment_of(self.client).lookup_data().df.set_index("trial_index")["mean"]
        assert data.to_dict() == pytest.approx({i: loss(p) for i, p in self.results.items()})

    @invariant()
    def the_best_is_the_best_that_is_allowed_today(self):
        on_target = [p for p in self.results.values() if p.get("method", "lab") == "lab"]
        losses = [loss(point) for point in on_target if self.is_allowed(point)]
        if not losses:
            with pytest.raises(DataRequiredError):
                best_trial(self.client)
            return
        best = best_trial(self.client)
        assert self.is_allowed(best.parameters) and best.value == pytest.approx(min(losses))


@pytest.mark.slow
def test_any_order(quick_fits):
    options = settings(
        max_examples=6,
        stateful_step_count=14,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
        phases=["generate"],
    )
    run_state_machine_as_test(seed(0)(Campaign), settings=options)
