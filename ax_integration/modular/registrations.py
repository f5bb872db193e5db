"""Lets Ax's Modular BoTorch generator build the models and acquisition functions. Run on import."""

import copy
from dataclasses import replace
from typing import Any

from ax.core.search_space import SearchSpaceDigest
from ax.exceptions.core import UnsupportedError
from ax.generators.torch.botorch_modular.surrogate import Surrogate, submodel_input_constructor
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.storage.botorch_modular_registry import (
    LIKELIHOOD_REGISTRY,
    REVERSE_LIKELIHOOD_REGISTRY,
    register_acquisition_function,
    register_kernel,
    register_model,
)
from ax.storage.json_store.registry import CORE_ENCODER_REGISTRY
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from ax_integration.modular.label_codes import LabelCodes, parameter_columns
from ax_integration.modular.stored_parts import register_parts
from ax_integration.modular.tracking import (
    TrackingAwareSurrogate,
    make_tracking_aware,
    stored_as_plain,
)
from ax_integration.settings import SettingsError
from botorch_gpplus import (
    CompositeAcquisition,
    CostAwareExpectedImprovement,
    LatentVariableGP,
    MultiSourceGP,
)
from botorch_gpplus.acquisition.belief import submodels
from botorch_gpplus.acquisition.costs import Costs
from botorch_gpplus.acquisition.objectives import Limits
from botorch_gpplus.modules import LatentKernel, SourceLikelihood
from botorch_gpplus.tables import suggestion


@submodel_input_constructor.register(LatentVariableGP)
def _model_inputs(
    botorch_model_class: type[LatentVariableGP],
    model_config: ModelConfig,
    dataset: SupervisedDataset,
    search_space_digest: SearchSpaceDigest,
    surrogate: Surrogate,
) -> dict[str, Any]:
    make_tracking_aware(surrogate)
    digest = search_space_digest
    options = dict(model_config.model_options)
    if digest.hierarchical_dependencies or dataset.feature_names != digest.feature_names:
        raise UnsupportedError(
            f"{botorch_model_class.__name__} takes no dependent parameters or other experiments."
        )
    has_source = issubclass(botorch_model_class, MultiSourceGP)
    source = _source_name(digest, options.pop("source_dim", None)) if has_source else None
    codes = LabelCodes(digest, as_labels=[source] if source else [])
    # Ax builds any stock modules. Its default Normalize would rescale codes, and is not needed.
    transforms = model_config.input_transform_classes
    stock = replace(
        model_config,
        model_options={},
        input_transform_classes=transforms if isinstance(transforms, list) else None,
    )
    plain = SearchSpaceDigest(digest.feature_names, digest.bounds)
    built = submodel_input_constructor(
        SingleTaskGP,
        model_config=stock,
        dataset=dataset,
        search_space_digest=plain,
        surrogate=surrogate,
    )
    inputs = {name: value for name, value in built.items() if value is not None}
    if codes.levels:
        kernel = inputs.get("covar_module")
        if "input_transform" in inputs or not isinstance(kernel, LatentKernel | None):
            raise UnsupportedError(
                "With categorical parameters, leave input_transform_classes and stock kernels "
                "out of the ModelConfig: Ax would size them for its one-hot columns."
            )
        inputs |= {
            "train_X": codes.transform(inputs["train_X"]),
            "input_transform": codes,
            "cat_dims": [column for column in codes.levels if codes.names[column] != source],
            "num_levels": codes.levels,
        }
    if source is not None and _is_continuous_fidelity(digest, source):
        inputs["data_fidelities"] = [codes.names.index(source)]
        inputs["target_fidelity"] = digest.target_values[digest.feature_names.index(source)]
    elif source is not None:
        inputs["source_dim"] = codes.names.index(source)
        if inputs["source_dim"] not in codes.levels:
            raise SettingsError(f"source_dim {source!r} must be a choice parameter.")
        options.setdefault("target_source", _declared_target(digest, source))
        if isinstance(options["target_source"], str):
            raise SettingsError(
                "Ax hands a model no labels: give target_source as its place in the parameter's "
                f"values, not as {options['target_source']!r}."
            )
    return inputs | options


def _source_name(digest: SearchSpaceDigest, given: str | int | None) -> str:
    """By name, by one of Ax's columns, or else the task or fidelity parameter."""
    groups = parameter_columns(digest)
    declared = digest.task_features + digest.fidelity_features
    given = declared[0] if given is None and declared else given
    width = len(digest.feature_names)
    if isinstance(given, int) and -width <= given < width:
        return next(name for name, columns in groups.items() if given % width in columns)
    if given not in groups:
        raise SettingsError(
            f"MultiSourceGP needs the source parameter's name as source_dim in model_options, got "
            f"{given!r}. {suggestion(given, groups)}"
        )
    return str(given)


def _is_continuous_fidelity(digest: SearchSpaceDigest, name: str) -> bool:
    column = parameter_columns(digest)[name][0]
    return column in digest.fidelity_features and column not in digest.discrete_choices


def _declared_target(digest: SearchSpaceDigest, source: str) -> int:
    column = parameter_columns(digest)[source][0]
    if column not in digest.target_values:
        return 0
    return list(digest.discrete_choices[column]).index(digest.target_values[column])


@acqf_input_constructor(CostAwareExpectedImprovement)
def _cost_aware_inputs(
    model: Model,
    costs: Costs | None = None,
    budget: float | None = None,
    posterior_transform: ScalarizedPosteriorTransform | None = None,
    constraints_tuple: tuple[Tensor, Tensor] | None = None,
    ref_point: Tensor | None = None,
    X_pending: Tensor | None = None,
) -> dict[str, Any]:
    """Ax gives the directions as weights, and thresholds as if all were maximised."""
    transform: Any = posterior_transform
    weights = [1.0] if transform is None else transform.weights.tolist()
    outputs = [i for i, weight in enumerate(weights) if weight]
    if len(outputs) > 1 and ref_point is None:
        raise UnsupportedError("In Ax's own generator, each objective must be a single metric.")
    limits = {} if constraints_tuple is None else _limits(*constraints_tuple)
    # A metric may be an objective and be constrained, so each role gets an output of its own.
    parts: Any = [copy.deepcopy(submodels(model)[i]) for i in [*outputs, *limits]]
    codes = getattr(parts[0], "input_transform", None)
    if isinstance(codes, LabelCodes):
        for part in parts:
            part.train()
            del part.input_transform
            part._original_train_inputs = None  # without a transform, BoTorch lets it go stale
    if costs is None and parts[0].layout.num_sources > 1:
        raise SettingsError("botorch_acqf_options needs costs: a list with one for each source.")
    signs = [1 if weights[i] > 0 else -1 for i in outputs]
    thresholds = None if ref_point is None else zip(signs, ref_point.tolist(), strict=True)
    return {
        "model": ModelListGP(*parts) if len(parts) > 1 else parts[0],
        "costs": [1.0] if costs is None else costs,
        "maximize": [sign > 0 for sign in signs],
        "constraints": dict(enumerate(limits.values(), start=len(outputs))),
        "ref_point": None if thresholds is None else [s * t for s, t in thresholds],
        "budget": budget,
        "X_pending": X_pending,
        "input_transform": codes if isinstance(codes, LabelCodes) else None,
    }


@acqf_input_constructor(CompositeAcquisition)
def _composite_inputs(
    model: Model,
    costs: Costs | None = None,
    budget: float | None = None,
    posterior_transform: ScalarizedPosteriorTransform | None = None,
    constraints_tuple: tuple[Tensor, Tensor] | None = None,
    ref_point: Tensor | None = None,
    X_pending: Tensor | None = None,
) -> dict[str, Any]:
    if constraints_tuple is not None or ref_point is not None:
        raise UnsupportedError("CompositeAcquisition takes one objective and no constraints.")
    inputs = _cost_aware_inputs(model, costs, budget, posterior_transform, X_pending=X_pending)
    del inputs["constraints"], inputs["ref_point"]
    return inputs | {"maximize": inputs["maximize"][0]}


def _limits(weights: Tensor, bounds: Tensor) -> dict[int, Limits]:
    """Ax's weights @ y ≤ bounds, as the lower and upper limit of each output."""
    limits: dict[int, Limits] = {}
    for row, bound in zip(weights, bounds.flatten().tolist(), strict=True):
        if row.count_nonzero() > 1:
            raise UnsupportedError("In Ax's own generator, a constraint must be on one metric.")
        output = int(row.abs().argmax())
        (lower, upper) = limits.get(output, (None, None))
        limit = bound / float(row[output])
        if row[output] > 0:
            limits[output] = (lower, limit if upper is None else min(upper, limit))
        else:
            limits[output] = (limit if lower is None else max(lower, limit), upper)
    return limits


# Ax's own switch for one model per metric, which it must be able to pick out one by one.
LatentVariableGP._supports_batched_models = False
register_model(LatentVariableGP)
register_model(MultiSourceGP)
register_acquisition_function(CostAwareExpectedImprovement)
register_acquisition_function(CompositeAcquisition)
CORE_ENCODER_REGISTRY[TrackingAwareSurrogate] = stored_as_plain
register_kernel(LatentKernel)
LIKELIHOOD_REGISTRY[SourceLikelihood] = SourceLikelihood.__name__
REVERSE_LIKELIHOOD_REGISTRY[SourceLikelihood.__name__] = SourceLikelihood
register_parts()
