"""What each source has cost, and how far it is to be trusted."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ax_integration.adapter.surrogates import measuring
from ax_integration.data.objectives import Outcome
from ax_integration.data.trial_data import TrialData
from ax_integration.reports.outlook import Outlook
from ax_integration.space.encoder import OWN_TRIALS
from botorch_gpplus.analysis.sources import NUM_DESIGNS, agreement

TRUST = ["correlation", "lower", "upper", "bias", "rms_bias", "noise", "rows"]


def source_trust(trial_data: TrialData, outlook: Outlook | None, outcome: Outcome) -> pd.DataFrame:
    """A row for each source: `trials`, `spent`, its `agreement`, and the model's `rows` of it.

    The agreement is over the whole search space, and NaN without an `outlook` or for a source that
    has no result. A table of history is a source whose `trials` are its rows. A trial of a
    continuous fidelity counts for the nearest value that has an initial design.
    """
    encoder = trial_data.encoder
    rows = {}
    places = {source: encoder.at(source) for source in encoder.sources}
    for code, source in enumerate(encoder.all_sources):
        if source not in (None, OWN_TRIALS, *places):
            places[source] = {encoder.source_dim or 0: float(code)}
    learnt = measuring(trial_data.training_data, outcome)
    measured = Counter(encoder.start_of(record.source) for record in learnt)
    records = [record for record in (*trial_data.records, *trial_data.history) if record.ran]
    for source, place in places.items():
        own = [record for record in records if encoder.start_of(record.source) == source]
        spent = math.fsum(record.cost for record in own if not math.isnan(record.cost))
        row: dict[str, Any] = {"trials": len(own), "spent": spent, "rows": measured[source]}
        if outlook is not None and measured[source]:
            row |= agreement_at(outlook, outcome, place)
        if source == trial_data.settings.target_source:
            row |= {"correlation": 1.0, "lower": 1.0, "upper": 1.0}
        rows[OWN_TRIALS if source is None else source] = row
    index = pd.Index(list(rows), name="source")
    return pd.DataFrame(list(rows.values()), index, ["trials", "spent", *TRUST])


def weakest_trust(
    trial_data: TrialData, outlook: Outlook | None, outcomes: Mapping[Outcome, str]
) -> pd.DataFrame:
    """Each source's row for the `metric` in which its correlation is nearest to zero."""
    tables = [
        source_trust(trial_data, outlook, outcome).loc[:, :"upper"].assign(metric=name)
        for outcome, name in outcomes.items()
    ]
    sizes = np.array([table["correlation"].abs().fillna(np.inf) for table in tables])
    return pd.concat([tables[which].iloc[[i]] for i, which in enumerate(sizes.argmin(0))])


def agreement_at(outlook: Outlook, outcome: Outcome, place: dict[int, float]) -> dict[str, float]:
    """The `agreement` of the source that has these coordinates, by column."""
    X = outlook.spread(NUM_DESIGNS)
    own = X.clone()
    own[:, list(place)] = X.new_tensor(list(place.values()))
    return agreement(outlook.view(outcome).model, X, own)
