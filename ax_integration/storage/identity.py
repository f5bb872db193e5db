"""What tells one campaign from another of the same name and seed."""

import uuid

from ax.core.experiment import Experiment

from ax_integration import hooks

IDENTITY = "gpplus_identity"


def identity_of(experiment: Experiment) -> str:
    """The campaign's random identity. It is drawn at first use, and stored with the experiment."""
    return hooks.properties(experiment).setdefault(IDENTITY, uuid.uuid4().hex)
