"""Registers the strategy with Ax's JSON and SQL storage, on import."""

import copy
import warnings
from dataclasses import fields
from typing import Any

import torch
from ax.exceptions.core import AxStorageWarning
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.storage.json_store.decoder import generation_node_from_json
from ax.storage.json_store.encoders import (
    experiment_to_dict,
    generation_node_to_dict,
    generation_strategy_to_dict,
)
from ax.storage.json_store.registry import (
    CORE_CLASS_DECODER_REGISTRY,
    CORE_DECODER_REGISTRY,
    CORE_ENCODER_REGISTRY,
)
from botorch.models.cost import AffineFidelityCostModel, FixedCostModel

from ax_integration import hooks
from ax_integration.adapter.base import GPPlusGenerators
from ax_integration.adapter.node import GPPlusNode, GPPlusStrategy
from ax_integration.adapter.ranking import RankedExperiment
from ax_integration.settings import FORMAT_VERSION, GPPlusSettings, SettingsError
from ax_integration.storage import notes


def _settings_to_dict(settings: GPPlusSettings) -> dict[str, Any]:
    stored = {field.name: getattr(settings, field.name) for field in fields(settings)}
    model: Any = settings.cost_model
    if type(model) is AffineFidelityCostModel:
        weights = list(
            map(list, zip(model.fidelity_dims, model.get_buffer("weights").tolist(), strict=True))
        )
        stored["cost_model"] = {"kind": "affine", "weights": weights, "fixed": model.fixed_cost}
    elif type(model) is FixedCostModel:
        stored["cost_model"] = {"kind": "fixed", "fixed": model.get_buffer("fixed_cost").tolist()}
    elif model is not None:
        message = "A cost_model of your own is code, and is not saved. Give it to load_campaign."
        warnings.warn(message, AxStorageWarning, stacklevel=2)
        stored |= {"cost_model": None, "cost_model_lost": True}
    return {"__type": GPPlusSettings.__name__, **stored}


def _settings_from_dict(**stored: Any) -> GPPlusSettings:
    if stored["version"] > FORMAT_VERSION:
        raise SettingsError(
            f"The strategy was saved in format {stored['version']}, and this version reads up to "
            f"{FORMAT_VERSION}. Upgrade botorch-gpplus."
        )
    if model := stored["cost_model"]:
        if model["kind"] == "affine":
            stored["cost_model"] = AffineFidelityCostModel(dict(model["weights"]), model["fixed"])
        else:
            stored["cost_model"] = FixedCostModel(torch.tensor(model["fixed"], dtype=torch.double))
    if stored["acquisition"] == "safe":  # its name up to version 3
        stored["acquisition"] = "ei"
    stored.pop("edits", None)  # which `_node_from_json` has read
    stored["version"] = FORMAT_VERSION  # older ones lack fields, whose defaults mean the same
    return GPPlusSettings(**stored)


def _node_from_json(stored: dict[str, Any]) -> GPPlusNode:
    # Versions 2 and 3 have one kind of note, among the settings.
    settings = stored["generator_specs"][0]["generator_kwargs"]["settings"]
    carried = stored.pop(notes.CARRIED, {notes.EDITS: settings.get("edits")})
    node = generation_node_from_json(stored)
    loaded = GPPlusNode(node.name, node.generator_specs)
    vars(loaded)["carried_notes"] = carried  # until its strategy meets the experiment
    return loaded


def _strategy_to_dict(strategy: GPPlusStrategy) -> dict[str, Any]:
    # As the base class, whose `adapter` can't raise: Ax empties the file before it encodes.
    base: GenerationStrategy = copy.copy(strategy)
    hooks.set_class(base, GenerationStrategy)
    stored = generation_strategy_to_dict(base)
    if (experiment := stored["experiment"]) is not None:
        taken = notes.of_aims(experiment) | notes.of_edits(experiment)
        taken |= notes.of_results(experiment)
        stored["nodes"] = [generation_node_to_dict(strategy.current_node) | {notes.CARRIED: taken}]
    return stored


def _experiment_to_dict(experiment: RankedExperiment) -> dict[str, Any]:
    return experiment_to_dict(experiment) | {"__type": "Experiment"}


CORE_ENCODER_REGISTRY[RankedExperiment] = _experiment_to_dict
CORE_ENCODER_REGISTRY[notes.NotedExperiment] = _experiment_to_dict
CORE_ENCODER_REGISTRY[GPPlusSettings] = _settings_to_dict
CORE_DECODER_REGISTRY[GPPlusSettings.__name__] = _settings_from_dict
CORE_DECODER_REGISTRY[GPPlusGenerators.__name__] = GPPlusGenerators
CORE_ENCODER_REGISTRY[GPPlusStrategy] = _strategy_to_dict
CORE_ENCODER_REGISTRY[GPPlusNode] = generation_node_to_dict
CORE_CLASS_DECODER_REGISTRY[GPPlusNode.__name__] = _node_from_json
