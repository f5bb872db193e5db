"""Asks the policy for trials, and gives its answers in Ax's terms."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ax.exceptions.core import (
    AxOptimizationWarning,
    DataRequiredError,
    OptimizationShouldStop,
    SearchSpaceExhausted,
    UnsupportedError,
)
from ax.exceptions.model import ModelError
from ax.generators.base import Generator
from botorch import exceptions

from ax_integration.adapter.request import Request
from ax_integration.adapter.surrogates import Surrogates
from ax_integration.adapter.suspects import Suspects
from ax_integration.data.trial_data import TrialData
from ax_integration.settings import GPPlusSettings, SettingsError
from ax_integration.space.candidates import Candidates
from ax_integration.space.encoder import Parameters
from botorch_gpplus.policy.campaign import Proposal
from botorch_gpplus.policy.compose import Policy
from botorch_gpplus.policy.repeats import NotAllowedError
from botorch_gpplus.policy.stopping import Exhausted, Finished, ModelFailed, Waiting

AX_ERRORS: dict[type[Exception], type[Exception]] = {
    Finished: OptimizationShouldStop,
    Exhausted: SearchSpaceExhausted,
    Waiting: DataRequiredError,
    ModelFailed: ModelError,
    exceptions.UnsupportedError: UnsupportedError,
}
# A trial's parameters, and the notes to keep with it.
Suggestion = tuple[Parameters, dict[str, Any]]


class GPPlusGenerator(Generator):
    def __init__(self, settings: GPPlusSettings) -> None:
        self.settings = settings
        self.surrogates = Surrogates(settings)
        self._table: tuple[object, Candidates] | None = None

    @property
    def can_predict(self) -> bool:
        return True

    @property
    def can_model_in_sample(self) -> bool:
        return True

    def suggest(
        self, policy: Policy, trial_data: TrialData, fixed: Mapping[str, Any], count: int
    ) -> list[Suggestion]:
        """From one to `count` suggestions."""
        if self.settings.cost_model_lost:
            raise SettingsError(
                "This strategy's cost_model could not be saved. Give it to load_campaign."
            )
        trial_data.warn_of_omissions()
        request = Request(trial_data, fixed, self._candidates(trial_data, fixed))
        models = self.surrogates.models
        campaign = trial_data.campaign
        if campaign.patience is not None and len(trial_data.guided) >= campaign.patience:
            campaign = replace(campaign, stalled=Suspects(trial_data, self.surrogates).stalled())
        try:
            proposals = policy.propose(campaign, request.allowed, models, count)
        except tuple(AX_ERRORS) as error:
            raise AX_ERRORS[type(error)](str(error)) from None
        except NotAllowedError:
            raise SettingsError(
                f"fixed_parameters {request.fixed} break a parameter constraint or a rule, or are "
                "not among the candidates."
            ) from None
        self.surrogates.warn_of_outliers(trial_data)
        for proposal in proposals:
            if proposal.warning is not None:
                warnings.warn(proposal.warning, AxOptimizationWarning, stacklevel=2)
        return [(request.parameters(p.row), _notes(p, trial_data.fingerprint)) for p in proposals]

    def _candidates(self, trial_data: TrialData, fixed: Mapping[str, Any]) -> Candidates | None:
        if self.settings.candidates is None:
            return None
        encoder = trial_data.encoder
        scales = [(axis.limits, axis.values, axis.labels) for axis in encoder.axes]
        rules = repr((encoder.search_space.parameter_constraints, encoder.branches.conditions))
        asked = None if encoder.fidelity is None else fixed.get(encoder.fidelity.axis.name)
        key = (id(self.settings.candidates), scales, rules, encoder.disabled, encoder.device, asked)
        if self._table is None or self._table[0] != key:
            under_way = bool(trial_data.records)
            self._table = (key, Candidates(encoder, self.settings, under_way, asked))
        return self._table[1]


def _notes(proposal: Proposal, problem: int) -> dict[str, Any]:
    notes = {"phase": proposal.phase, "cost": proposal.cost, "reason": proposal.reason}
    if proposal.is_guided:
        notes["guided"] = True
    if proposal.phase == "model":
        notes["problem"] = problem
    return notes | dict(proposal.figures)
