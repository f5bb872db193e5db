"""The page's cross-validation against the error on new designs. Run with -s to see the figures."""

import numpy as np
import pandas as pd
import pytest
from ax.api.configs import ChoiceParameterConfig

from ax_integration import attach_results, hooks
from ax_integration.data.objectives import Outcome
from ax_integration.reports.model_cards import ModelCards
from ax_integration.reports.outlook import client_outlook
from tests.ax_integration.loop import SINGLE, X, make_client

LABELS, ROWS, NOISE = [f"label {i}" for i in range(12)], 40, 0.2


def squared_errors(seed):
    rng = np.random.default_rng(seed)
    offsets, phases = rng.normal(size=(2, len(LABELS)))

    def table(count):
        x, codes = rng.random(count), np.resize(np.arange(len(LABELS)), count)
        y = offsets[codes] + np.sin(4 * x + phases[codes]) + rng.normal(0, NOISE, count)
        return pd.DataFrame({"x": x, "kind": np.array(LABELS)[codes], "y": y})

    client = make_client([X, ChoiceParameterConfig("kind", LABELS, "str", False)], **SINGLE)
    attach_results(client, table(ROWS))
    hooks.introduce(client)
    predictor, new = hooks.strategy_of(client).adapter.predictor, table(600)
    (card,) = ModelCards(predictor, client_outlook(client), Outcome.of("y"), "y").validation()
    mean, _ = predictor.at("y", new.to_dict("records"), noisy=True)
    return ((card.df.observed - card.df["mean"]) ** 2).mean(), ((new.y - mean) ** 2).mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_many_labels_do_not_flatter_it():
    shown, true = np.mean([squared_errors(seed) for seed in range(6)], 0) ** 0.5
    print(f"The page's error is {shown:.2f}, and that on new designs {true:.2f}.")
    assert 0.8 < shown / true < 1.35
