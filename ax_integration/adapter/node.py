"""The generation strategy, and its one node."""

from typing import Any

from ax.adapter.base import Adapter
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.core.observation import ObservationFeatures
from ax.exceptions.core import UnsupportedError, UserInputError
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec

from ax_integration import hooks
from ax_integration.adapter.analyses import prepare_for_analyses
from ax_integration.adapter.base import NODE_NAME, GPPlusAdapter, GPPlusGenerators
from ax_integration.adapter.ranking import correct_rankings
from ax_integration.data.trial_data import TrialData
from ax_integration.settings import GPPlusSettings, SettingsError
from ax_integration.storage import fits, notes
from ax_integration.storage.identity import identity_of
from botorch_gpplus.limits import check_size
from botorch_gpplus.policy.compose import Policy


def node_with(settings: GPPlusSettings) -> "GPPlusNode":
    spec = GeneratorSpec(GPPlusGenerators.GPPLUS, generator_kwargs={"settings": settings})
    return GPPlusNode(NODE_NAME, [spec])


def settings_of(strategy: GenerationStrategy | None) -> GPPlusSettings:
    specs = [] if strategy is None else strategy.current_node.generator_specs
    if not specs or specs[0].generator_enum is not GPPlusGenerators.GPPLUS:
        raise SettingsError(
            "The client has no gpplus_strategy: set one as its generation strategy."
        )
    return specs[0].generator_kwargs["settings"]


def fitted_adapter(experiment: Experiment, strategy: GenerationStrategy | None) -> GPPlusAdapter:
    """The strategy's own adapter, which keeps its fitted models, brought up to date."""
    settings_of(strategy)
    assert strategy is not None
    spec = strategy.current_node.generator_spec
    spec.fit(experiment=experiment)
    assert isinstance(spec.fitted_adapter, GPPlusAdapter)
    fits.recall(experiment, spec.fitted_adapter.generator.surrogates.models)
    return spec.fitted_adapter


def _has_adapter(strategy: GenerationStrategy, experiment: Experiment) -> bool:
    try:
        adapter = strategy.current_node.generator_spec.fitted_adapter
    except UserInputError:  # it has never been fitted
        return False
    return isinstance(adapter, GPPlusAdapter) and adapter.serves(experiment, settings_of(strategy))


class GPPlusStrategy(GenerationStrategy):
    """Ends a batch early rather than losing it, and keeps Ax's best-point calls on the target."""

    def __setattr__(self, name: str, value: Any) -> None:
        """A loaded strategy gives its experiment back what Ax's JSON or database has dropped."""
        super().__setattr__(name, value)
        if isinstance(value, Experiment):
            carried = vars(self.current_node).pop("carried_notes", None)
            if carried is not None:
                notes.restore(value, carried)
            correct_rankings(value, settings_of(self))
            notes.keep_notes(value, write=carried is None)

    def gen(
        self,
        experiment: Experiment,
        data: Data | None = None,
        n: int | None = None,
        fixed_features: ObservationFeatures | None = None,
        num_trials: int = 1,
    ) -> list[list[GeneratorRun]]:
        check_size("The request", "points to choose", num_trials * (n or 1))
        if data is not None and data != experiment.lookup_data():
            raise UnsupportedError("gpplus_strategy reads the experiment's data: attach it there.")
        policy = settings_of(self).policy
        runs = self.plan(experiment, policy, max(1, num_trials), n or 1, fixed_features)
        hooks.generator_runs(self).extend(runs)
        fits.write_to_own_database(experiment)
        return [[run] for run in runs]

    def plan(
        self,
        experiment: Experiment,
        policy: Policy,
        count: int,
        arms: int,
        fixed_features: ObservationFeatures | None,
    ) -> list[GeneratorRun]:
        """From one to `count` runs, of which the strategy keeps no trace but their fits."""
        self.experiment = experiment
        identity_of(experiment)  # so that any save from here on has it
        # A suggestion reads the experiment itself, so Ax need not prepare the adapter's data again.
        if not _has_adapter(self, experiment):
            TrialData(experiment, settings_of(self))  # our messages come before Ax's own
            fitted_adapter(experiment, self)
        adapter = self.current_node.generator_spec.fitted_adapter
        assert isinstance(adapter, GPPlusAdapter)
        models = adapter.generator.surrogates.models
        fits.recall(experiment, models)
        runs = adapter.runs(policy, count, arms, fixed_features)
        fits.keep(experiment, models)
        return runs

    @property
    def adapter(self) -> Adapter | None:
        """The adapter on the experiment as it stands, also straight after loading.

        Fetching it is all that Ax's best-point calls and cards do before they read the experiment,
        and Ax has no other hook there. So reading it may fit a model, and
        `prepare_for_analyses` writes the best arm on the experiment. This package itself
        calls `fitted_adapter`, which leaves the experiment as it is.
        """
        try:
            experiment = self.experiment
        except ValueError:
            return None
        if not experiment.trials or experiment.optimization_config is None:
            return None
        return prepare_for_analyses(experiment, fitted_adapter(experiment, self).generator)


class GPPlusNode(GenerationNode):
    """Makes the strategy that holds it a `GPPlusStrategy`.

    Ax's JSON and SQL decoders build every strategy as the base class, but they do keep a node's.
    A strategy hands itself to its nodes as it is built, which is the moment to restore its class.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if type(value) is GenerationStrategy and len(value.nodes_by_name) == 1:
            hooks.set_class(value, GPPlusStrategy)
