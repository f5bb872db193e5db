"""The front door: settings in, a `GenerationStrategy` out."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from ax.generation_strategy.generation_strategy import GenerationStrategy

from ax_integration import hooks
from ax_integration.adapter.node import GPPlusStrategy, node_with, settings_of
from ax_integration.data.trial_data import TrialData
from ax_integration.settings import (
    CostModel,
    GPPlusSettings,
    as_columns,
    as_descriptors,
    as_entries,
    as_named_tables,
    as_pairs,
)
from botorch_gpplus import (
    CompositeAcquisition,
    CostAwareExpectedImprovement,
    LearningAcquisition,
)
from botorch_gpplus.limits import available_device
from botorch_gpplus.tables import Label, Table, plain


def gpplus_strategy(
    source: str | None = None,
    target_source: Label | None = None,
    costs: Mapping[Any, float] | None = None,
    *,
    initial: Mapping[Any, int] | int | None = None,
    candidates: Table | None = None,
    seed: int | None = None,
    budget: float | None = None,
    patience: int | None = None,
    acquisition: str | type = "ei",
    cost_metric: str | None = None,
    cost_model: CostModel | None = None,
    device: str | torch.device | None = None,
    forbid: Sequence[str] | None = None,
    history: Mapping[str, Table] | None = None,
    descriptors: Mapping[str, Table] | None = None,
    robust: bool = True,
    learn_warp: bool | None = None,
    outcome_bounds: Mapping[str, Any] | None = None,
    tolerances: Mapping[str, float] | None = None,
    reliability: float | None = None,
) -> GenerationStrategy:
    """Make a generation strategy that chooses both the design and the source of each trial.

    Without arguments, it does single-fidelity optimisation. When the campaign is over, asking for
    a trial raises Ax's `OptimizationComplete`, with the reason. Each table may be a DataFrame, or
    the path of a .csv or .xlsx file.

    Args:
        source: The name of the parameter that says where a trial is evaluated. It is a choice
            parameter, or a range parameter for a continuous fidelity such as a mesh size.
        target_source: The value of `source` whose results count as the truth. For a range, it
            must be one of the two ends.
        costs: The cost of one trial of each source. For a range, give the cost at both ends, and
            at any values between them. Other costs are interpolated linearly.
        initial: The number of trials in the initial design: a dict by source, or one number for
            every source. Attached trials count towards it. By default the design is small, and a
            cheap source's last initial trials search for its own optimum. With a `budget`, the
            target's first trial waits for them.
        candidates: A table of the only points that may be suggested, each at most once. It has a
            column for each parameter, including the source. If a continuous fidelity has no
            column, it is chosen from eight values.
        seed: A seed, which makes the suggestions reproducible.
        budget: The limit on the total cost. Running, failed and attached trials count too.
            Without `costs`, `cost_metric` or `cost_model`, each trial costs 1.
        patience: Stop after this many trials without a better target result. The initial design
            does not count.
        acquisition: "ei" is `CostAwareExpectedImprovement`. "composite" is the GP+ paper's
            acquisition function. "learn" is active learning, which reduces the error of the
            target's prediction everywhere.
        cost_metric: The name of a metric in which each trial reports its cost. The cost is then
            learnt as a function of the design, and `costs` is only a first guess.
        cost_model: A BoTorch cost model. Its input has a column for each tunable parameter, in
            order. A number is passed as it is. The source, and any other choice, is passed as its
            position in `values`. Ax sorts numeric `values`, so list those in ascending order.
        device: The device on which to fit and optimise. The default is the CPU.
        forbid: Rules for designs that are never suggested or reported as the best, such as
            "solvent == 'ether' and heat > 35". They are parsed, and never run as code.
        history: Earlier campaigns for transfer learning, as a dict from names to tables. A table
            has a column for each parameter and metric. The model learns from the new trials how
            far to trust each table.
        descriptors: A dict from the name of a choice parameter to a table of its labels'
            properties, indexed by label. They let the model predict a label before it is tried.
        robust: Whether the models may ignore a result as an outlier, if the others contradict it.
        learn_warp: Whether the models may transform a skewed metric. None allows it, as True does.
        outcome_bounds: The least and the greatest value that a metric can have, by its name, such
            as {"yield_pct": (0, 100), "impurity": (0, None)}. They are the target's. To bound other
            sources too, give a dict by source in place of the pair.
        tolerances: The standard deviation of each input as it is made, by its name. The campaign
            then seeks the design that is best when it is made.
        reliability: With `tolerances`, the chance with which that design must meet the outcome
            constraints.

    Example:
        >>> client.set_generation_strategy(gpplus_strategy("method", "dft", {"dft": 40, "md": 1}))
    """
    names: dict[Any, str] = {
        CostAwareExpectedImprovement: "ei",
        CompositeAcquisition: "composite",
        LearningAcquisition: "learn",
    }
    settings = GPPlusSettings(
        source=source,
        target_source=plain(target_source),
        costs=[] if costs is None else as_pairs("costs", costs),
        initial=as_pairs("initial", initial) if isinstance(initial, Mapping) else plain(initial),
        candidates=None if candidates is None else as_columns(candidates, "candidates", source),
        seed=plain(seed),
        budget=plain(budget),
        patience=plain(patience),
        acquisition=names.get(acquisition, str(acquisition)),
        cost_metric=cost_metric,
        cost_model=cost_model,
        device=None if device is None else str(available_device(device)),
        forbid=[] if forbid is None else cast(list[str], forbid),
        history=None if history is None else as_named_tables("history", history, source),
        descriptors=None if descriptors is None else as_descriptors(descriptors),
        robust=plain(robust),
        learn_warp=plain(learn_warp),
        outcome_bounds=as_entries("outcome_bounds", outcome_bounds),
        tolerances=as_entries("tolerances", tolerances),
        reliability=plain(reliability),
    )
    return strategy_with(settings)


def strategy_with(settings: GPPlusSettings) -> GenerationStrategy:
    return GPPlusStrategy(nodes=[node_with(settings)], name="GPPlus")


def trial_data_of(client: Any) -> TrialData:
    """The trial data of a `Client` or an `AxClient`."""
    return TrialData(hooks.experiment_of(client), settings_of(hooks.strategy_of(client)))
