"""The last fit is stored with a campaign, and is only a cache."""

import pytest
from ax.api.client import Client

from ax_integration import (
    campaign_status,
    gpplus_strategy,
    hooks,
    load_campaign,
    record_results,
    save_campaign,
    suggest_batch,
)
from ax_integration.storage.fits import FITS
from botorch_gpplus.fit import sampler
from tests.ax_integration.loop import METAL, SINGLE, X, make_client, measure, run, tell
from tests.ax_integration.storage.stores import moved_to, named

pytestmark = pytest.mark.usefixtures("quick_fits")


@pytest.fixture
def cold_fits(monkeypatch):
    def initialize(model, *arguments, own=sampler.initialize):
        sizes.append(len(model.train_targets))
        return own(model, *arguments)

    sizes = []
    monkeypatch.setattr(sampler, "initialize", initialize)
    return sizes


def under_way(client=None):
    client = client or make_client([X, METAL], **SINGLE)
    for i in range(9):
        point = {"x": (0.37 * i) % 1, "metal": METAL.values[i % 3]}
        tell(client, point, **measure(point))
    run(client, 1)
    return client


def next_point(client):
    (point,) = client.get_next_trials(1).values()
    return point


def test_a_loaded_campaign_goes_on_as_if_it_had_never_stopped(store, name, cold_fits):
    client = named(under_way(), name)
    for _ in range(2):  # after a new result, and then with the rows of the stored fit
        save_campaign(client, store)
        cold_fits.clear()
        loaded = next_point(load_campaign(store, name=name))
        assert not cold_fits
        assert loaded == pytest.approx(next_point(client), abs=1e-6)


def test_axs_own_json_keeps_the_fit(tmp_path, cold_fits):
    under_way().save_to_json_file(path := str(tmp_path / "ax.json"))
    next_point(Client.load_from_json_file(path))
    assert cold_fits == [9]


def test_a_clients_own_database_keeps_the_fit(own, cold_fits):
    under_way(moved_to(own, make_client([X, METAL], **SINGLE)))
    next_point(Client.load_from_database("test", own))
    assert cold_fits == [9]


def test_a_damaged_or_stale_fit_costs_only_time(tmp_path, cold_fits):
    def suggested(edit, **settings):
        client = load_campaign(path)
        properties = hooks.properties(hooks.experiment_of(client))
        properties[FITS] = edit(properties[FITS])
        client.set_generation_strategy(gpplus_strategy(seed=0, **settings))
        cold_fits.clear()
        point = next_point(client)
        assert cold_fits == [10]
        return point

    save_campaign(under_way(), path := tmp_path / "c.json")
    without = suggested(lambda text: None)
    for damage in (lambda t: t[:-99], lambda t: t[:99] + "AAAA" + t[103:], lambda t: {"a": 1}):
        assert suggested(damage) == without
    suggested(lambda text: text, robust=False)


def test_a_look_stores_nothing(tmp_path):
    save_campaign(under_way(), path := tmp_path / "c.json")
    before = path.read_bytes()
    client = load_campaign(path)
    campaign_status(client)
    suggest_batch(client, 0)
    save_campaign(client, path)
    assert path.read_bytes() == before


@pytest.mark.filterwarnings("ignore:Corrected trial")
def test_someone_elses_fit_is_no_change_to_a_file(tmp_path):
    client = under_way()
    sheet = suggest_batch(client, 1)
    record_results(client, sheet.assign(y=0.5))
    save_campaign(client, path := tmp_path / "c.json")
    other = load_campaign(path)
    hooks.strategy_of(other).gen(hooks.experiment_of(other))
    before = path.read_bytes()
    save_campaign(other, path)
    assert path.read_bytes() != before
    record_results(client, sheet.assign(y=0.25))
    save_campaign(client, path)
