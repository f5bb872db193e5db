"""The generation strategy."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch
from ax.adapter.base import Adapter
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.core.observation import ObservationFeatures
from ax.core.utils import extend_pending_observations
from ax.exceptions.core import DataRequiredError, OptimizationComplete, UnsupportedError
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec

from ax_integration import hooks
from ax_integration.generation.adapter import GPPlusGenerators, best_arm
from ax_integration.generation.ledger import Ledger
from ax_integration.settings import CostModel, GPPlusSettings, SettingsError, as_columns, as_pairs
from botorch_gpplus import CompositeAcquisition, SafeAcquisition
from botorch_gpplus.limits import available_device
from botorch_gpplus.tables import Label, plain


def gpplus_strategy(
    source: str | None = None,
    target_source: Label | None = None,
    costs: Mapping[Any, float] | None = None,
    *,
    initial: Mapping[Any, int] | int | None = None,
    candidates: pd.DataFrame | None = None,
    seed: int | None = None,
    budget: float | None = None,
    patience: int | None = None,
    acquisition: str | type = "safe",
    cost_metric: str | None = None,
    cost_model: CostModel | None = None,
    device: str | torch.device | None = None,
) -> GenerationStrategy:
    """A strategy that picks both the design and the source of each trial.

    When it is done, asking for a trial raises Ax's `OptimizationComplete`, with the reason.

    Args:
        source: The choice parameter that names the source. Single-fidelity if None.
        target_source: Its value that counts as the truth.
        costs: The cost of one trial of each source.
        initial: The size of each source's initial design. Attached trials count towards it.
        candidates: A column per parameter, the source too. Only its rows are suggested, once each.
        seed: Makes the campaign repeat.
        budget: The total cost not to exceed, running and failed trials included. Without a source
            or a cost function, each trial costs 1.
        patience: Stop after this many model-chosen trials without a better target value.
        acquisition: "safe", or "composite" for the published rule.
        cost_metric: A metric in which trials report their cost. The cost is then learnt as a
            function of the design, and `costs` is a first guess.
        cost_model: A BoTorch cost model. Its input has a column for each tunable parameter, in
            order: numbers as they are, other choices and the source as their place in `values`.
        device: Where to fit and optimise. The CPU if None.

    Example:
        >>> client.set_generation_strategy(gpplus_strategy("method", "dft", {"dft": 40, "md": 1}))
    """
    names: dict[Any, str] = {SafeAcquisition: "safe", CompositeAcquisition: "composite"}
    settings = GPPlusSettings(
        source=source,
        target_source=plain(target_source),
        costs=[] if costs is None else as_pairs("costs", costs),
        initial=as_pairs("initial", initial) if isinstance(initial, Mapping) else plain(initial),
        candidates=None if candidates is None else as_columns(candidates),
        seed=plain(seed),
        budget=plain(budget),
        patience=plain(patience),
        acquisition=names.get(acquisition, str(acquisition)),
        cost_metric=cost_metric,
        cost_model=cost_model,
        device=None if device is None else str(available_device(device)),
    )
    return strategy_with(settings)


def strategy_with(settings: GPPlusSettings) -> GenerationStrategy:
    spec = GeneratorSpec(GPPlusGenerators.GPPLUS, generator_kwargs={"settings": settings})
    return GPPlusStrategy(nodes=[GPPlusNode("GPPlus", [spec])], name="GPPlus")


def settings_of(strategy: GenerationStrategy | None) -> GPPlusSettings:
    specs = [] if strategy is None else strategy.current_node.generator_specs
    if not specs or specs[0].generator_enum is not GPPlusGenerators.GPPLUS:
        raise SettingsError(
            "The client has no gpplus_strategy: set one as its generation strategy."
        )
    return specs[0].generator_kwargs["settings"]


def ledger_of(client: Any) -> Ledger:
    """The ledger of a `Client` or an `AxClient`."""
    return Ledger(hooks.experiment_of(client), settings_of(hooks.strategy_of(client)))


class GPPlusStrategy(GenerationStrategy):
    """Ends a batch early rather than losing it, and keeps Ax's best-point calls on the target."""

    def gen(
        self,
        experiment: Experiment,
        data: Data | None = None,
        n: int | None = None,
        fixed_features: ObservationFeatures | None = None,
        num_trials: int = 1,
    ) -> list[list[GeneratorRun]]:
        if data is not None and data != experiment.lookup_data():
            raise UnsupportedError("gpplus_strategy reads the experiment's data: attach it there.")
        self.experiment = experiment
        Ledger(experiment, settings_of(self))  # our messages come before Ax's own
        runs: list[GeneratorRun] = []
        batch: dict[str, list[ObservationFeatures]] = {}
        while len(runs) < max(1, num_trials):
            try:
                run = self.current_node.gen(
                    experiment=experiment,
                    pending_observations=batch,
                    skip_fit=bool(runs),
                    n=n,
                    fixed_features=fixed_features,
                )
            except (OptimizationComplete, DataRequiredError):
                if not runs:
                    raise
                break
            assert run is not None
            extend_pending_observations(experiment, batch, run)
            runs.append(run)
        hooks.generator_runs(self).extend(runs)
        return [[run] for run in runs]

    @property
    def adapter(self) -> Adapter | None:
        """The adapter on the experiment as it stands, also straight after loading.

        Ax's best-point calls fetch this, and then read the best arm off the last generator run.
        """
        try:
            experiment = self.experiment
        except ValueError:
            return None
        if not experiment.trials or experiment.optimization_config is None:
            return None
        hooks.set_best_arm(experiment, best_arm(Ledger(experiment, settings_of(self))))
        spec = self.current_node.generator_spec
        spec.fit(experiment=experiment)
        return spec.fitted_adapter


class GPPlusNode(GenerationNode):
    """Makes the strategy that holds it a `GPPlusStrategy`; Ax loads them all as the base class."""

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if type(value) is GenerationStrategy and len(value.nodes_by_name) == 1:
            value.__class__ = GPPlusStrategy
