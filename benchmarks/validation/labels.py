"""The page's cross-validation against the error on new designs, with many labels."""

import logging

import numpy as np
import pandas as pd
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

from ax_integration import attach_results, gpplus_strategy, hooks
from ax_integration.adapter.node import fitted_adapter
from ax_integration.data.objectives import Outcome
from ax_integration.reports.model_cards import ModelCards
from ax_integration.reports.outlook import client_outlook

NOISE = 0.2
NEW_ROWS = 600


def errors(count: int, rows: int, is_even: bool, rng: np.random.Generator) -> dict[str, float]:
    """Root mean squared errors, where each of `count` labels shifts a wave in two directions.

    The labels have equally many rows if `is_even`, and are otherwise drawn at random.
    """
    labels = [f"label {i}" for i in range(count)]
    offsets, phases = rng.normal(size=(2, count))

    def table(size: int) -> pd.DataFrame:
        x = rng.random(size)
        codes = np.resize(np.arange(count), size) if is_even else rng.integers(count, size=size)
        y = offsets[codes] + np.sin(4 * x + phases[codes]) + rng.normal(0, NOISE, size)
        return pd.DataFrame({"x": x, "kind": np.array(labels)[codes], "y": y})

    logging.getLogger("ax.api.client").setLevel(logging.WARNING)
    client = Client()
    kind = ChoiceParameterConfig("kind", list(labels), "str", is_ordered=False)
    client.configure_experiment([RangeParameterConfig("x", (0, 1), "float"), kind], name="labels")
    client.configure_optimization("y")
    client.set_generation_strategy(gpplus_strategy(seed=0))
    attach_results(client, table(rows))
    outlook = client_outlook(client)
    assert outlook is not None
    predictor = fitted_adapter(hooks.experiment_of(client), hooks.strategy_of(client)).predictor
    cards = ModelCards(predictor, outlook, Outcome.of("y"), "y")
    (card,) = cards.validation()
    new = table(NEW_ROWS)
    mean, _ = predictor.at("y", new.to_dict("records"), noisy=True)
    return {
        "held_out": float((card.df.observed - card.df["mean"]).pow(2).mean() ** 0.5),
        "expected": cards.expected_error(card.df),
        "true": float((new.y - mean).pow(2).mean() ** 0.5),
    }
