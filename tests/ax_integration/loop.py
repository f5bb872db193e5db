"""A small experiment, whose cheap source always looks better than the target."""

import contextlib

from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.exceptions.core import OptimizationComplete

from ax_integration import gpplus_strategy

COSTS = {"cheap": 1, "lab": 5}
X = RangeParameterConfig("x", (0, 1), "float")
METAL = ChoiceParameterConfig("metal", ["Fe", "Cu", "Ni"], "str", is_ordered=False)
METHOD = ChoiceParameterConfig("method", ["cheap", "lab"], "str", is_ordered=False)
SINGLE = {"source": None, "target_source": None, "costs": None, "initial": None}


def measure(point):
    offset = {"Fe": 0.3, "Cu": 0.0, "Ni": 0.6}[point.get("metal", "Cu")]
    return {"y": (point["x"] - 0.3) ** 2 + offset - 5 * (point.get("method", "lab") != "lab")}


def make_client(parameters=(X, METAL, METHOD), objective="-y", limits=None, rules=None, **options):
    client = Client()
    client.configure_experiment(list(parameters), parameter_constraints=rules, name="test")
    client.configure_optimization(objective, outcome_constraints=limits)
    defaults = {"source": "method", "target_source": "lab", "costs": COSTS, "initial": 3, "seed": 0}
    client.set_generation_strategy(gpplus_strategy(**defaults | options))
    return client


def run(client, steps, evaluate=measure, batch=1, **options):
    points = []
    with contextlib.suppress(OptimizationComplete):
        for _ in range(steps):
            for index, point in client.get_next_trials(batch, **options).items():
                client.complete_trial(index, evaluate(point))
                points.append(point)
    return points


def tell(client, point, **metrics):
    client.complete_trial(client.attach_trial(point), metrics)
