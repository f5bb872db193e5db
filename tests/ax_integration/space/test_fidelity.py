"""A range parameter as the source, with the rest of the strategy."""

import numpy as np
import pandas as pd
import pytest
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.exceptions.core import UnsupportedError
from botorch.models.cost import AffineFidelityCostModel

from ax_integration import CampaignOverview, attach_results, best_trial, cost_trace, pareto_front
from tests.ax_integration.loop import METAL, X, make_client, run, tell

CELLS = RangeParameterConfig("cells", (20, 400), "int")
MESH = {"source": "cells", "target_source": 400, "costs": {20: 1, 400: 20}, "initial": None}


def solve(point):
    """Coarse meshes misplace the optimum, and always look better."""
    error = 4 / point["cells"] if "cells" in point else point["step"]
    offset = {"Fe": 0.3, "Cu": 0.0, "Ni": 0.6}[point.get("metal", "Cu")]
    x = point.get("x", 0.6)
    return {"y": (x - 0.6 + error) ** 2 + offset - 3 * error, "w": x, "hours": 0.1 / error + x}


def mesh_client(parameters=(X, CELLS), **options):
    return make_client(parameters, **MESH | options)


@pytest.mark.slow
def test_the_targets_optimum_is_found_although_coarse_meshes_misplace_it():
    """An occasional campaign stops short of it, so three are run."""
    found = []
    for seed in range(3):
        client = mesh_client(budget=130, seed=seed)
        run(client, 60, solve)
        found.append(best_trial(client).parameters["x"])
    assert np.median(np.abs(np.array(found) - 0.59)) < 0.02


@pytest.mark.slow
def test_the_fidelity_is_chosen_and_only_the_target_counts():
    client = mesh_client(budget=130)
    points, trace = run(client, 60, solve), cost_trace(client)
    cells = np.array([point["cells"] for point in points])
    assert best_trial(client).parameters["cells"] == 400
    assert trace["cumulative_cost"].tolist() == pytest.approx(np.cumsum(cells / 20))
    assert trace["cumulative_cost"].max() <= 130 and trace["source"].tolist() == cells.tolist()
    assert len(set(cells)) > 2 and cells[cells < 400].max() <= 230
    (page,) = client.compute_analyses([CampaignOverview()], display=False)
    cards = {card.name: card for card in page.flatten()}
    assert list(cards["SourceHistoryPlot"].get_figure().layout.yaxis.tickvals or []) == []
    trust = cards["FidelityTrust"].df.set_index("fidelity")
    assert trust.loc[400, "rms_bias"] == 0 and trust.loc[20, "bias"] < -0.3


@pytest.mark.usefixtures("quick_fits")
class TestPlumbing:
    def test_a_log_scale_with_the_target_at_the_lower_end_survives_saving(self, tmp_path):
        step = RangeParameterConfig("step", (0.003, 0.3), "float", scaling="log")
        options = {"source": "step", "target_source": 0.003, "costs": {0.003: 9, 0.03: 2, 0.3: 1}}
        client = make_client((step, X, METAL), limits=["w <= 0.5"], initial=2, **options)
        points = run(client, 3, solve, batch=2)
        client.save_to_json_file(str(tmp_path / "saved.json"))
        client = Client.load_from_json_file(str(tmp_path / "saved.json"))
        points += run(client, 1, solve, batch=2) + run(
            client, 1, solve, fixed_parameters={"step": 0.1}
        )
        steps = [point["step"] for point in points]
        assert steps[:2] == [0.003] * 2 and steps[-1] == 0.1
        paid = np.interp(steps, [0.003, 0.03, 0.3], [9, 2, 1])
        assert cost_trace(client)["cumulative_cost"].tolist() == pytest.approx(paid.cumsum())
        tell(client, {"step": 0.003, "x": 0.1, "metal": "Fe"}, y=1.0, w=0.1)
        assert best_trial(client).parameters["step"] == 0.003

    def test_candidates_may_leave_the_fidelity_out(self):
        table = pd.DataFrame({"x": [0.1, 0.35, 0.6, 0.8, 0.95]})
        client = mesh_client(candidates=table, initial=2, forbid=["cells < 30 and x > 0.7"])
        points = run(client, 8, solve) + run(client, 1, solve, fixed_parameters={"cells": 333})
        assert {point["x"] for point in points} <= set(table["x"]) and points[-1]["cells"] == 333
        assert len({tuple(point.values()) for point in points}) == 9
        assert not any(point["cells"] < 30 and point["x"] > 0.7 for point in points)

    def test_candidates_may_list_it(self):
        table = pd.DataFrame({"x": np.linspace(0, 1, 9), "cells": np.resize([400, 50, 90], 9)})
        points = run(mesh_client(candidates=table, initial=1), 20, solve)
        assert pd.DataFrame(points).sort_values("x").to_numpy().tolist() == table.values.tolist()

    def test_a_finite_set_of_designs_runs_out(self):
        client = mesh_client((METAL, CELLS), budget=1000, initial=1)
        for metal in ("Fe", "Ni"):
            client.complete_trial(
                client.attach_trial({"metal": metal, "cells": 400}), {"y": (1, 0)}
            )
        assert len(run(client, 30, lambda point: {"y": (solve(point)["y"], 0)})) < 20
        assert best_trial(client).parameters == {"metal": "Cu", "cells": 400}

    @pytest.mark.parametrize(
        "options, paid",
        [
            ({"cost_model": AffineFidelityCostModel({1: 0.05}, 2)}, lambda p: 2 + p["cells"] / 20),
            ({"cost_metric": "hours"}, lambda p: solve(p)["hours"]),
        ],
    )
    def test_costs_from_a_model_or_a_metric(self, options, paid):
        client = mesh_client(objective="-y, w", costs=None, initial=2, **options)
        client.configure_tracking_metrics(["hours"])
        points = run(client, 8, solve)
        spent = cost_trace(client)["cumulative_cost"].tolist()
        assert spent == pytest.approx(np.cumsum([paid(point) for point in points]))
        assert set(pareto_front(client)["cells"]) == {400}

    def test_old_results_and_history_teach_at_their_own_fidelity(self):
        old = pd.DataFrame({"x": np.linspace(0, 1, 8), "cells": np.resize([25, 70], 8)})
        old["y"] = [solve(row)["y"] for _, row in old.iterrows()]
        client = mesh_client(history={"a": old, "b": old.drop(columns="cells")}, initial=2)
        attach_results(client, old)
        points = run(client, 3, solve)
        assert [point["cells"] for point in points[:2]] == [400, 400]
        assert len(cost_trace(client)) == 11 and best_trial(client).trial_index >= 8


@pytest.mark.parametrize(
    "options, message",
    [
        ({"target_source": 200, "costs": {20: 1, 200: 2, 400: 3}}, "must be an end of 'cells'"),
        ({"costs": {50: 1, 400: 20}}, "an entry for each end"),
        ({"costs": {"coarse": 1, 400: 20}}, "'coarse' is not a number"),
        ({"initial": {10: 3}}, "outside the bounds"),
        ({"acquisition": "composite"}, "not defined for a continuous fidelity"),
    ],
)
def test_what_cannot_be_meant_is_refused(options, message):
    with pytest.raises((ValueError, UnsupportedError), match=message):
        mesh_client(**options).get_next_trials(1)
