"""The three kinds of checkpoint."""

import os
import uuid

import pytest
from ax.api.client import Client
from ax.api.configs import StorageConfig
from ax.storage.sqa_store import db

from ax_integration import hooks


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
