"""Ax's own JSON, and a client's own database, keep our campaigns exactly."""

import copy
import json

import pytest
from ax.api.client import Client

from ax_integration import edit_parameter, hooks, load_campaign, run_campaign, save_campaign
from ax_integration.adapter.ranking import RankedExperiment
from ax_integration.storage.access import changing, identity_of
from ax_integration.storage.meaning import differences
from tests.ax_integration.loop import make_client, tell
from tests.ax_integration.storage.stores import add_result, full_disk, moved_to, readings

pytestmark = pytest.mark.filterwarnings("ignore:Objective expression", "ignore::DeprecationWarning")
DESIGN = {"x": 0.25, "metal": "Fe", "method": "lab"}
VALUES = [7.7e-13, -1 / 3, 6.02214076123456e23]
AIMS = [
    ("-abs(y - 62), 2*z", ["a + 3*b <= 2", "c - d >= 1e-12", "e <= 4"]),
    ("-(y - 7)**2", ["b + c >= 1"]),
    ("y", ["p + q <= 10", "q <= 4", "r + s <= 1.1 * baseline"]),
]


def changes(first, second):
    experiments = map(hooks.experiment_of, (first, second))
    return differences(*[(e.search_space, e.optimization_config) for e in experiments])


def reloaded(config):
    return Client.load_from_database("test", config)


def values_of(client):
    return list(readings(client).values())


@pytest.mark.parametrize("aims", AIMS)
def test_axs_json_is_exact(tmp_path, aims):
    client = loaded = make_client(objective=aims[0], limits=aims[1])
    for y in VALUES:
        tell(client, DESIGN, y=(y, abs(y) / 7))
    for load in (Client.load_from_json_file, load_campaign):
        loaded.save_to_json_file(tmp_path / "a.json")
        loaded = load(tmp_path / "a.json")
        assert values_of(loaded) == VALUES and not changes(client, loaded)
        assert readings(loaded, column="sem") == readings(client, column="sem")


def test_we_open_a_file_of_axs_in_which_two_sums_clash(tmp_path):
    client = make_client(limits=["p + q <= 10", "p + r <= 10", "p <= 4"])
    client.save_to_json_file(tmp_path / "a.json")
    assert not changes(client, load_campaign(tmp_path / "a.json"))


def test_a_number_that_was_edited_in_axs_json_stands(tmp_path):
    tell(client := make_client(), DESIGN, y=81.5)
    client.save_to_json_file(path := tmp_path / "a.json")
    stored = json.loads(path.read_text())
    table = stored["experiment"]["data_by_trial"]["0"]["value"][0][1]["df"]
    table["value"] = table["value"].replace("81.5", "18.5")
    path.write_text(json.dumps(stored))
    assert values_of(load_campaign(path)) == [18.5]


@pytest.mark.parametrize("aims", AIMS)
def test_a_clients_own_database_is_exact(own, aims):
    tell(early := make_client(objective="-(y - 1)**2"), DESIGN, y=VALUES[0])
    client = moved_to(own, early)
    add_result(client, VALUES[1])
    client.configure_optimization(*aims)
    tell(client, DESIGN, y=VALUES[2])
    for load in (reloaded, reloaded, lambda config: load_campaign(config.url)):
        loaded = load(own)  # Ax writes it all back, rounded
        assert values_of(loaded) == VALUES and not changes(client, loaded)
        assert identity_of(hooks.experiment_of(loaded)) == identity_of(hooks.experiment_of(client))


def test_ax_does_not_spoil_a_database_of_ours(own, tmp_path):
    client = make_client(objective=AIMS[0][0], limits=AIMS[0][1])
    tell(client, DESIGN, y=VALUES[0])
    save_campaign(client, own.url)
    load_campaign(own.url).save_to_json_file(path := tmp_path / "a.json")
    reloaded(own)
    for loaded in (load_campaign(own.url), Client.load_from_json_file(path)):
        assert values_of(loaded) == VALUES[:1] and not changes(client, loaded)


def test_a_note_does_not_outlive_a_correction(own, tmp_path):
    tell(client := moved_to(own, make_client()), DESIGN, y=VALUES[0])
    save_campaign(client, path := tmp_path / "a.json")
    for location in (own.url, path):
        with changing(location) as opened:
            opened.attach_data(0, {"y": 0.0})
        assert values_of(load_campaign(location)) == [0.0]
    assert values_of(reloaded(own)) == [0.0]


def test_the_next_call_stores_what_a_failed_write_did_not(own):
    client = moved_to(own, make_client())
    for write in (
        lambda: add_result(client, 1.0),
        lambda: edit_parameter(client, "x", bounds=(0, 3)),
    ):
        with pytest.raises(OSError, match=r"own\.db"), full_disk(100):
            write()
        with changing(client):
            loaded = load_campaign(own.url)
            assert values_of(loaded) == [1.0] and not changes(client, loaded)
    tell(client, DESIGN, y=2.0)
    client.attach_data(0, {"y": 3.0})  # Ax must find the row that we wrote
    assert values_of(reloaded(own)) == [3.0, 2.0]


def test_two_clients_do_not_both_get_a_trial(own):
    first = moved_to(own, make_client())
    second = reloaded(own)
    add_result(first, 1.0)
    with pytest.raises(ValueError, match="Someone else has stored a trial 0"):
        add_result(second, 2.0)
    assert values_of(reloaded(own)) == [1.0]


def test_a_client_leaves_what_another_has_changed(own):
    first = moved_to(own, make_client())
    edit_parameter(reloaded(own), "x", bounds=(0, 3))
    with changing(first):
        hooks.properties(hooks.experiment_of(first))["batch"] = 7
    experiment = hooks.experiment_of(reloaded(own))
    assert experiment.search_space["x"].upper == 3 and hooks.properties(experiment)["batch"] == 7


def test_a_run_and_its_checkpoints_identity_reach_the_database(own, tmp_path):
    save_campaign(first := make_client(), path := tmp_path / "a.json")
    client = moved_to(own, make_client())
    run_campaign(client, lambda _: VALUES[0], max_trials=1, save_to=path, progress=False)
    loaded = reloaded(own)
    assert values_of(loaded) == VALUES[:1]
    assert identity_of(hooks.experiment_of(loaded)) == identity_of(hooks.experiment_of(first))


def test_only_that_experiment_is_hooked(own, tmp_path):
    client = moved_to(own, make_client())
    assert type(hooks.experiment_of(make_client())) is RankedExperiment
    assert copy.deepcopy(hooks.experiment_of(client)) == hooks.experiment_of(client)
    client.save_to_json_file(tmp_path / "a.json")
    loaded = Client.load_from_json_file(tmp_path / "a.json")
    assert type(hooks.experiment_of(loaded)) is RankedExperiment
