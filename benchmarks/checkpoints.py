"""What a checkpoint costs beside a suggestion: `python -m benchmarks.checkpoints [URL]`.

URL is a PostgreSQL database to measure too. The table goes into docs/storage.md.
"""

import argparse
import logging
import statistics
import tempfile
import time
import uuid
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig

from ax_integration import attach_results, gpplus_strategy, hooks
from ax_integration.storage.access import open_store
from benchmarks.report import PAGES, as_text, write_tables

NAMES = [f"x{column}" for column in range(6)]
REPEATS = 5


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def loss(points: pd.DataFrame) -> pd.Series:
    return np.sin(4 * points).sum(axis=1)


def campaign(trials: int) -> Client:
    client = Client()
    parameters = [RangeParameterConfig(name, (0, 1), "float") for name in NAMES]
    client.configure_experiment(parameters, name=f"benchmark-{uuid.uuid4().hex}")
    client.configure_optimization("-loss")
    client.set_generation_strategy(gpplus_strategy(seed=0))
    table = pd.DataFrame(np.random.default_rng(0).random((trials, len(NAMES))), columns=NAMES)
    attach_results(client, table.assign(loss=loss(table)))
    return client


def complete(client: Client, index: int) -> None:
    """With the true loss: a made-up one is an outlier, and would make the next fit start afresh."""
    point = hooks.experiment_of(client).trials[index].arms[0].parameters
    client.complete_trial(index, {"loss": loss(pd.DataFrame([point])).item()})


def measure(trials: int, places: dict[str, str], folder: Path) -> dict[str, dict[str, object]]:
    client = campaign(trials)
    experiment = hooks.experiment_of(client)
    suggesting = []
    for _ in range(2):  # the second fit starts from the first, as in a running campaign
        suggesting.append(seconds(partial(client.get_next_trials, 1)))
        complete(client, len(experiment.trials) - 1)
    stores = {title: open_store(place) for title, place in places.items()}
    stock = "Ax's `save_to_json_file`"
    saving: dict[str, list[float]] = {title: [] for title in [*stores, stock]}
    for store in stores.values():
        store.save(client)
    for repeat in range(REPEATS):
        index = client.attach_trial(dict.fromkeys(NAMES, repeat / REPEATS))
        complete(client, index)
        experiment.lookup_data().df  # noqa: B018 (Ax builds this once for all its readers)
        for title, store in stores.items():
            saving[title].append(seconds(partial(store.save, client)))
    saving[stock].append(seconds(partial(client.save_to_json_file, str(folder / "stock.json"))))
    loading = {title: partial(store.load, experiment.name) for title, store in stores.items()}
    loading[stock] = partial(Client.load_from_json_file, str(folder / "stock.json"))
    return {
        f"{title}, {trials:,} trials": {
            "Save (ms)": 1000 * statistics.median(times),
            "Suggestion (s)": min(suggesting),
            "Save / suggestion": f"{statistics.median(times) / min(suggesting):.2%}",
            "Load (s)": seconds(loading[title]),
        }
        for title, times in saving.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("postgres", nargs="?", metavar="URL")
    url = parser.parse_args().postgres
    torch.set_num_threads(1)
    logging.disable(logging.INFO)
    rows = {}
    for trials in (100, 1000):
        with tempfile.TemporaryDirectory() as folder:
            places = {"JSON": f"{folder}/a.json", "SQLite": f"{folder}/a.db"}
            rows |= measure(trials, places | ({"PostgreSQL": url} if url else {}), Path(folder))
            size = Path(places["JSON"]).stat().st_size
            print(f"The JSON file of {trials:,} trials has {size / 1e6:.2f} MB.")
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(as_text(table))
    write_tables({"checkpoints": table}, PAGES.parent)


if __name__ == "__main__":
    main()
