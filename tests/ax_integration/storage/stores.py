"""The three kinds of store."""

import contextlib
import os
import resource
import signal
import uuid

import pytest
from ax.api.client import Client
from ax.api.configs import StorageConfig
from ax.storage.sqa_store import db

from ax_integration import hooks
from ax_integration.storage.access import changing


@pytest.fixture(params=["state.json", "state.db", "postgres"])
def store(request, tmp_path):
    return postgres_url() if request.param == "postgres" else tmp_path / request.param


@pytest.fixture
def name():
    """Tests share one PostgreSQL database."""
    return f"test-{uuid.uuid4().hex}"


@pytest.fixture
def no_ax_engine(monkeypatch):
    """Ax's one engine stays with the first URL that it is given."""
    monkeypatch.setattr(db, "SESSION_FACTORY", None)


@pytest.fixture
def own(tmp_path, no_ax_engine):
    """The settings of a client with a database of its own."""
    db.init_engine_and_session_factory(url := f"sqlite:///{tmp_path}/own.db")
    db.create_all_tables(db.get_engine())
    return StorageConfig(url=url)


def moved_to(config, template):
    client = Client(config)
    client.set_experiment(hooks.experiment_of(template))
    client.set_generation_strategy(hooks.strategy_of(template))
    return client


@contextlib.contextmanager
def full_disk(room):
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def readings(client, metric="y", column="mean"):
    table = hooks.experiment_of(client).lookup_data().df.query("metric_name == @metric")
    return dict(zip(table.trial_index, table[column], strict=True))


def add_result(client, y, name=None):
    """As our own calls do it: straight into the experiment, and not through the client."""
    with changing(client, name) as opened:
        design = {"x": 0.5, "metal": "Cu", "method": "lab"}
        _, index = hooks.experiment_of(opened).attach_trial([design])
        trial = hooks.experiment_of(opened).trials[index]
        trial.update_trial_data([(float("nan"), {"y": y})])
        trial.mark_completed()


def postgres_url():
    return os.environ.get("GPPLUS_POSTGRES") or pytest.skip("GPPLUS_POSTGRES names no database.")


def url_of(store):
    return store if "://" in str(store) else f"sqlite:///{store}"


def named(client, name):
    hooks.experiment_of(client).name = name
    return client


def loaded_by_ax(store, name):
    if str(store).endswith(".json"):
        return Client.load_from_json_file(store)
    with db.session_context(url_of(store)):
        loaded = Client.load_from_database(name, StorageConfig(url=url_of(store)))
    client = Client()
    client.set_experiment(hooks.experiment_of(loaded))
    client.set_generation_strategy(hooks.strategy_of(loaded))
    return client
