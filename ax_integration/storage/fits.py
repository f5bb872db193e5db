"""The last fits, kept with the experiment so that a loaded campaign need not start from scratch.

They are only a cache. Any that can't be read or written are done without.
"""

import base64
import contextlib
import json
import zlib

from ax.core.experiment import Experiment

from ax_integration import hooks
from ax_integration.settings import FORMAT_VERSION
from botorch_gpplus.fit.record import Fit
from botorch_gpplus.policy.models import LastFit, Models

# The experiment's property. It is one compressed text, whose checksum shows any damage, and in
# which Ax's JSON finds no NaN to refuse.
FITS = "gpplus_fits"
# Every save writes it, so fits that take more characters than this are not kept.
MAX_LENGTH = 4_000_000


def keep(experiment: Experiment, models: Models) -> None:
    if not models.last_fits:
        return
    fits = [
        [terms, last.setting, last.rows, last.fit.to_dict()]
        for terms, last in models.last_fits.items()
    ]
    content = json.dumps({"version": FORMAT_VERSION, "fits": fits}).encode()
    text = base64.b64encode(zlib.compress(content, level=1)).decode()
    hooks.properties(experiment)[FITS] = text if len(text) <= MAX_LENGTH else ""


def recall(experiment: Experiment, models: Models) -> None:
    """Give the stored fits to `models`, unless they have their own."""
    if models.last_fits or not (text := hooks.properties(experiment).get(FITS)):
        return
    with contextlib.suppress(ValueError, TypeError, LookupError, RuntimeError, zlib.error):
        stored = json.loads(zlib.decompress(base64.b64decode(text)))
        if stored["version"] == FORMAT_VERSION:
            models.last_fits = {
                tuple(map(tuple, terms)): LastFit(setting, rows, Fit.from_dict(fit))
                for terms, setting, rows, fit in stored["fits"]
            }


def write_to_own_database(experiment: Experiment) -> None:
    """After a suggestion, Ax saves none of the experiment's properties to a client's database."""
    if experiment.db_id is None or FITS not in hooks.properties(experiment):
        return
    from ax.storage.sqa_store.db import get_engine  # these need SQLAlchemy
    from ax.storage.sqa_store.sqa_classes import SQAExperiment
    from sqlalchemy.exc import SQLAlchemyError
    from sqlalchemy.orm import Session, lazyload

    with contextlib.suppress(SQLAlchemyError, ValueError), Session(get_engine()) as session:
        if session.get_bind().dialect.name == "sqlite":
            session.connection().exec_driver_sql("BEGIN IMMEDIATE")
        options = [lazyload("*")]
        row = session.get(SQAExperiment, experiment.db_id, options=options, with_for_update=True)
        if row is not None and row.name == experiment.name:
            # Only this one, so that what someone else has stored in the others stays.
            row.properties = (row.properties or {}) | {FITS: hooks.properties(experiment)[FITS]}
            session.commit()
