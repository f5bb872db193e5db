"""One request's fixed parameters and candidates, as the rows that the policy may propose."""

from collections.abc import Mapping
from typing import Any

from ax.core.parameter import ChoiceParameter, FixedParameter, Parameter, RangeParameter
from torch import Tensor

from ax_integration.adapter.tolerances import tolerances_of
from ax_integration.data.trial_data import TrialData
from ax_integration.settings import SettingsError
from ax_integration.space.candidates import Candidates
from ax_integration.space.encoder import Parameters
from botorch_gpplus.policy.allowed import Allowed
from botorch_gpplus.policy.campaign import State
from botorch_gpplus.tables import suggestion

# A longer list of numbers is given by its first two and its last.
MAX_LISTED = 8


class Request:
    """Today's search space, narrowed to the `fixed` parameters and to the candidates."""

    def __init__(
        self, trial_data: TrialData, fixed: Mapping[str, Any], candidates: Candidates | None
    ) -> None:
        encoder = trial_data.encoder
        for name, value in fixed.items():
            parameter = encoder.search_space.parameters.get(name)
            if parameter is None or not parameter.validate(value):
                known = encoder.search_space.parameters if parameter is None else None
                hint = suggestion(name, known) if known else _what_fits(parameter)
                raise SettingsError(f"fixed_parameters has {name!r}: {value!r}. {hint}")
        self.trial_data = trial_data
        self.fixed = encoder.branches.with_parents(fixed)
        self.candidates = candidates
        rungs = None
        if (fidelity := encoder.fidelity) is not None:
            rungs = encoder.tensor(fidelity.axis.encode([*fidelity.ladder(), *fidelity.starts]))
            rungs = rungs.unique()
        listed = None if candidates is None else candidates.X
        held = encoder.columns(self.fixed)
        self.allowed = Allowed(encoder.space(), held, listed, rungs, tolerances_of(trial_data))
        if self.allowed.space.forbidden is not None:
            self._check_rules()

    def _check_rules(self) -> None:
        encoder = self.trial_data.encoder
        settings = encoder.settings
        space = self.allowed.space
        if self.candidates is not None:
            X = self.candidates.X
            what = "None of the candidates is"
        else:
            X = space.fixed(encoder.at(settings.target_source)).probes()
            what = "No design was found that is"
        if not encoder.on_target(X).any():
            where = "" if settings.source is None else " on the target source"
            raise SettingsError(
                f"forbid leaves nothing. {what} allowed{where} by {settings.forbid}."
            )
        if not self.fixed or self.candidates is not None:
            return
        if settings.source not in self.fixed:
            space = space.useful_to(encoder.at_target)
        if not len(space.fixed(self.allowed.fixed).probes()):
            raise SettingsError(
                f"With fixed_parameters {self.fixed}, forbid leaves nothing: {settings.forbid}."
            )

    def parameters(self, row: Tensor) -> Parameters:
        """A row's parameters, to the last digit where they were given or have been run before."""
        encoder = self.trial_data.encoder
        if self.candidates is not None:
            return encoder.completed(self.candidates.point(row))
        earlier = [record for record in self.trial_data.having(State.DONE) if record.placed]
        for index in (row == self.trial_data.campaign.rows(State.DONE)).all(-1).nonzero()[:1]:
            point = encoder.implied | earlier[index].parameters
            return encoder.completed({name: point[name] for name in encoder.names if name in point})
        given = encoder.disabled | self.fixed
        exact = {name: encoder.search_space[name].cast(value) for name, value in given.items()}
        return encoder.completed(encoder.decode(row) | exact)


def _what_fits(parameter: Parameter | None) -> str:
    if isinstance(parameter, RangeParameter):
        kind = "a whole number" if parameter.python_type is int else "a number"
        return f"It must be {kind} from {parameter.lower:.12g} to {parameter.upper:.12g}."
    if isinstance(parameter, FixedParameter):
        return f"It must be {parameter.value!r}."
    if not isinstance(parameter, ChoiceParameter):
        return "It follows from other parameters."
    texts = [f"{v:.12g}" if isinstance(v, float) else repr(v) for v in parameter.values]
    if parameter.is_numeric and len(texts) > MAX_LISTED:
        texts = [*texts[:2], "...", texts[-1]]
    return f"It must be one of {', '.join(texts)}."
