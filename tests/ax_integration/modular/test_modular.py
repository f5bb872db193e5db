"""The models and acquisition functions inside Ax's Modular BoTorch generator."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from ax.adapter.cross_validation import cross_validate
from ax.adapter.registry import Generators, MBM_X_trans, Mixed_transforms
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.core.parameter import ParameterType, RangeParameter
from ax.exceptions.core import UnsupportedError
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, Surrogate, SurrogateSpec
from ax.service.ax_client import AxClient, ObjectiveProperties
from ax.storage.json_store.decoder import object_from_json
from ax.storage.json_store.encoder import object_to_json
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.priors import NormalPrior

from ax_integration import gpplus_strategy, hooks
from botorch_gpplus import (
    CompositeAcquisition,
    CostAwareExpectedImprovement,
    LatentVariableGP,
    MultiSourceGP,
    paper_defaults,
)
from botorch_gpplus import modules as m
from botorch_gpplus.fit import MultiStart
from tests.ax_integration.loop import METAL, METHOD, make_client, measure, tell
from tests.helpers import fit, moments, multi_source, training_data

pytestmark = pytest.mark.usefixtures("quick_fits")
WIDE = RangeParameterConfig("x", (-1, 2), "float")
DIE = ChoiceParameterConfig("die", [7, 11, 20], "int", is_ordered=False)
QUICK_SEARCH = {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 128}}
BY_NAME = {"model_options": {"source_dim": "method", "target_source": 1}}


def own_strategy(parameters, model, config=None, objective="-y", limits=None, **options):
    surrogate = SurrogateSpec([ModelConfig(model, **config or {})])
    spec = GeneratorSpec(
        Generators.BOTORCH_MODULAR,
        {"surrogate_spec": surrogate, **options},
        {"model_gen_options": QUICK_SEARCH},
    )
    client = make_client(parameters, objective, limits)
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode("model", [spec])]))
    for i, x in enumerate(np.linspace(-1, 2, 18)):
        point = {"x": float(x), "metal": METAL.values[i % 3], "die": DIE.values[i // 2 % 3]}
        point = {p.name: point.get(p.name, METHOD.values[i % 2]) for p in parameters}
        tell(client, point, **measure(point), **({"w": float(x)} if limits else {}))
    return client


def ask(client, count=1, **fixed):
    return list(client.get_next_trials(count, fixed or None).values())


@pytest.mark.parametrize(
    "options",
    [{}, {"transforms": Mixed_transforms}, {"botorch_acqf_class": LogExpectedImprovement}],
)
def test_labels_reach_the_embeddings(options):
    client = own_strategy([METAL, WIDE, DIE], LatentVariableGP, **options)
    (point,) = ask(client)
    assert point["metal"] == "Cu" and point["x"] == pytest.approx(0.3, abs=0.35)
    adapter = hooks.strategy_of(client).adapter
    for model in getattr(adapter.botorch_model, "models", [adapter.botorch_model]):
        assert model.layout.num_dims == 3 and list(model.layout.levels.values()) == [3, 3]
    errors = [f.observed.data.means - f.predicted.means for f in cross_validate(adapter)]
    assert np.median(np.abs(errors)) < 0.2


@pytest.mark.parametrize("kind", [CostAwareExpectedImprovement, CompositeAcquisition])
def test_our_acquisitions_choose_the_source_and_survive_saving(kind, tmp_path):
    options = {"botorch_acqf_class": kind, "botorch_acqf_options": {"costs": [1, 5]}}
    client = own_strategy([METAL, METHOD, WIDE], MultiSourceGP, BY_NAME, **options)
    (point,) = ask(client, method="lab")
    assert point["metal"] == "Cu" and point["x"] == pytest.approx(0.3, abs=0.35)
    client.save_to_json_file(tmp_path / "a.json")
    client = Client.load_from_json_file(tmp_path / "a.json")
    assert len({tuple(point.values()) for point in ask(client, 2)}) == 2
    lab, cheap = client.predict([point, point | {"method": "cheap"}])
    assert lab["y"][0] - cheap["y"][0] == pytest.approx(5, abs=0.5)


@pytest.mark.parametrize("objective, limit", [("-y", "w >= 1"), ("-y, w", "w >= 1")])
def test_our_acquisition_keeps_axs_constraints_and_thresholds(objective, limit):
    options = {
        "botorch_acqf_class": CostAwareExpectedImprovement,
        "objective": objective,
        "limits": [limit],
    }
    (point,) = ask(own_strategy([WIDE, METAL], LatentVariableGP, **options))
    assert point["x"] > 0.9 and point["metal"] == "Cu"


@pytest.mark.parametrize(
    "config, options, error, message",
    [
        ({}, {}, ValueError, "source_dim in model_options"),
        ({"model_options": {"source_dim": "methd"}}, {}, ValueError, "Did you mean 'method'"),
        ({"model_options": {"source_dim": "x"}}, {}, ValueError, "must be a choice"),
        ({"model_options": {"source_dim": 1, "target_source": "lab"}}, {}, ValueError, "its place"),
        (BY_NAME | {"input_transform_classes": [Normalize]}, {}, UnsupportedError, "one-hot"),
        (BY_NAME, {"botorch_acqf_class": CostAwareExpectedImprovement}, ValueError, "needs costs"),
        (
            BY_NAME,
            {"botorch_acqf_class": CompositeAcquisition, "limits": ["w <= 1"]},
            UnsupportedError,
            "no constraints",
        ),
    ],
)
def test_what_is_missing_is_named(config, options, error, message):
    with pytest.raises(error, match=message):
        ask(own_strategy([WIDE, METHOD, METAL], MultiSourceGP, config, **options))


def tracked(model, everywhere, kind=LogExpectedImprovement, **options):
    """The tracking metric sorts before the objective, and is best where that is worst."""
    client = own_strategy([WIDE], model, botorch_acqf_class=kind, **options)
    for index, trial in hooks.experiment_of(client).trials.items():
        if everywhere or index % 3 == 0:
            client.attach_data(index, {"hardness": -trial.arm.parameters["x"]})
    return client


def test_ax_fails_to_build_expected_improvement_beside_a_tracking_metric():
    """Once Ax has mended this, `TrackingAwareSurrogate` is no longer needed."""
    with pytest.raises(NotImplementedError, match="block designs"):
        ask(tracked(SingleTaskGP, everywhere=False))


@pytest.mark.parametrize(
    "kind, everywhere",
    [
        (LogExpectedImprovement, False),
        (LogExpectedImprovement, True),
        (qLogExpectedImprovement, False),
    ],
)
def test_with_our_model_it_works_and_the_metric_is_still_predicted(kind, everywhere, tmp_path):
    client = tracked(LatentVariableGP, everywhere, kind)
    client.save_to_json_file(path := tmp_path / "a.json")
    client = Client.load_from_json_file(path)
    assert ask(client)[0]["x"] == pytest.approx(0.3, abs=0.35)
    assert client.predict([{"x": 1.0}])[0]["hardness"][0] == pytest.approx(-1, abs=0.3)


def test_such_a_strategy_of_format_3_goes_on():
    path = Path(__file__).parents[2] / "fixtures" / "own-generator-3.json"
    assert ask(Client.load_from_json_file(path))[0]["x"] == pytest.approx(0.3, abs=0.35)


def test_the_best_value_is_the_objectives_beside_a_constraint_and_a_tracking_metric(monkeypatch):
    seen = []
    original = qLogExpectedImprovement.__init__

    def noting(self, model, best_f, **options):
        seen.append(float(best_f))
        original(self, model, best_f, **options)

    monkeypatch.setattr(qLogExpectedImprovement, "__init__", noting)
    options = {"limits": ["w <= 5"], "transforms": MBM_X_trans}
    client = tracked(LatentVariableGP, False, qLogExpectedImprovement, **options)
    ask(client)
    data = hooks.experiment_of(client).lookup_data().df
    assert seen == [pytest.approx(-data[data.metric_name == "y"]["mean"].min())]


def test_a_surrogate_that_the_user_made_is_stored_as_axs_own():
    surrogate = Surrogate(SurrogateSpec([ModelConfig(LatentVariableGP)]))
    client = tracked(LatentVariableGP, False, surrogate=surrogate, surrogate_spec=None)
    ask(client)
    assert type(object_from_json(object_to_json(surrogate))) is Surrogate
    assert len(surrogate.training_data) == 2


def test_botorchs_input_constructors_are_its_own():
    for kind, constructor in ACQF_INPUT_CONSTRUCTOR_REGISTRY.items():
        if kind.__module__.startswith("botorch."):
            assert "ax_integration" not in constructor.__code__.co_filename


@pytest.mark.parametrize(
    "config",
    [
        {"covar_module_class": m.LatentKernel, "likelihood_class": m.SourceLikelihood},
        {"model_options": paper_defaults() | {"fitter": MultiStart(num_starts=1)}},
    ],
)
def test_a_strategy_that_names_our_modules_survives_saving(config, tmp_path):
    own_strategy([WIDE, METAL], LatentVariableGP, config).save_to_json_file(tmp_path / "a.json")
    client = Client.load_from_json_file(tmp_path / "a.json")
    assert len(ask(client)) == 1
    client.save_to_json_file(tmp_path / "a.json")
    assert len(ask(Client.load_from_json_file(tmp_path / "a.json"))) == 1


@pytest.mark.parametrize(
    "options",
    [
        paper_defaults(correlation=m.Matern(1.5)),
        {
            "mean_module": m.BasisMean({1: [torch.sin, m.Polynomial(2)]}, None, NormalPrior(0, 2)),
            "covar_module": m.LatentKernel(embedding=[m.MappedEmbedding([2], hidden=(3,))]),
            "likelihood": m.SourceLikelihood(fixed=(0.01, 0.02)),
        },
    ],
)
def test_stored_modules_give_the_same_fit(options):
    fitter = MultiStart(num_starts=1, max_iterations=5, bounds={"log_variance": (-1, 1)})
    options = options | {"fitter": fitter, "robust": False}
    loaded = object_from_json(json.loads(json.dumps(object_to_json(options))))
    X, Y = training_data()
    first, second = (fit(multi_source(X, Y, **given), seed=0) for given in (options, loaded))
    torch.testing.assert_close(moments(first, X), moments(second, X), rtol=0, atol=0)


def test_a_range_fidelity_reaches_the_model_as_one():
    client = own_strategy([WIDE], MultiSourceGP)
    experiment = hooks.experiment_of(client)
    mesh = RangeParameter(
        "mesh", ParameterType.FLOAT, 1, 4, is_fidelity=True, target_value=4, backfill_value=4
    )
    experiment.add_parameters_to_search_space([mesh])
    tell(client, {"x": 0.5, "mesh": 2.0}, y=1.0)
    strategy = hooks.strategy_of(client)
    strategy.fit(experiment)
    layout = strategy.adapter.botorch_model.layout
    assert (layout.fidelity_dim, layout.target_fidelity) == (1, 4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("ours", [True, False])
def test_feature_importances_name_the_input_that_matters(ours):
    surrogate = SurrogateSpec([ModelConfig(LatentVariableGP)])
    spec = GeneratorSpec(
        Generators.BOTORCH_MODULAR,
        {"surrogate_spec": surrogate},
        {"model_gen_options": QUICK_SEARCH},
    )
    own = GenerationStrategy(nodes=[GenerationNode("model", [spec])])
    client = AxClient(gpplus_strategy() if ours else own, verbose_logging=False)
    client.create_experiment(
        [
            {"name": "idle", "type": "range", "bounds": [0.0, 0.01]},
            {"name": "x", "type": "range", "bounds": [0.0, 100.0]},
        ],
        objectives={"y": ObjectiveProperties(minimize=True)},
    )
    for idle, x in torch.rand(20, 2).tolist():
        _, index = client.attach_trial({"idle": 0.01 * idle, "x": 100 * x})
        client.complete_trial(index, {"y": float(np.sin(6 * x))})
    client.get_next_trial()
    shares = client.generation_strategy.adapter.feature_importances("y")
    assert sum(shares.values()) == pytest.approx(1)
    assert shares["x"] > 2 * shares["idle"]
    assert client.get_feature_importances().data["data"]
