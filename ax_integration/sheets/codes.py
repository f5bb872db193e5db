"""Check codes, which tie a row to its campaign and its trial, whatever settings are then used."""

import zlib

from ax.core.base_trial import BaseTrial

from ax_integration import hooks
from ax_integration.storage.identity import IDENTITY
from botorch_gpplus import tables

# In a trial's `run_metadata`: its codes.
KEPT_CODES = "gpplus_checks"
# Format 3 has one code there instead, and only if the trial's settings were changed.
KEPT_IN_FORMAT_3 = "gpplus_check"


def codes_of(trial: BaseTrial) -> list[str]:
    """The codes that a sheet may show for this trial. A new sheet gets the first.

    A campaign of format 3 has no identity, so its sheets were coded by its name.
    """
    if KEPT_CODES in trial.run_metadata:
        return trial.run_metadata[KEPT_CODES]
    experiment = trial.experiment
    name = experiment.name if experiment.has_name else None
    by_name = trial.run_metadata.get(KEPT_IN_FORMAT_3) or _code(name, trial)
    identity = hooks.properties(experiment).get(IDENTITY)
    return [_code(identity, trial), by_name] if identity else [by_name]


def give_code(trial: BaseTrial) -> None:
    """A trial that was started just now is on no older sheet, so it has one code only."""
    trial.update_run_metadata({KEPT_CODES: codes_of(trial)[:1]})


def keep_codes(trial: BaseTrial) -> None:
    """Let the trial's codes outlast a change of its settings."""
    trial.update_run_metadata({KEPT_CODES: codes_of(trial)})


def _code(campaign: str | None, trial: BaseTrial) -> str:
    # The settings tell apart two copies of one campaign that have each gone their own way.
    settings = sorted((key, str(tables.plain(v))) for key, v in trial.arms[0].parameters.items())
    # The letter keeps a spreadsheet from taking a code such as 12345e67 for a number.
    return f"k{zlib.crc32(repr((campaign, trial.index, settings)).encode()):08x}"
