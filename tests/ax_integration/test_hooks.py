"""Private parts of Ax, BoTorch and GPyTorch that the plugin uses. A failure here says one moved."""

import inspect
from concurrent.futures import ProcessPoolExecutor

import pytest
from ax.adapter.base import Adapter
from ax.adapter.torch import TorchAdapter
from ax.api.client import Client
from ax.generators.torch.botorch_modular import utils
from botorch import fit
from botorch.acquisition import analytic
from botorch.models import SingleTaskGP
from gpytorch.likelihoods import GaussianLikelihood

from ax_integration import hooks
from ax_integration.adapter.node import GPPlusStrategy
from tests.ax_integration.loop import make_client, run


@pytest.mark.parametrize(
    "owner, name, arguments",
    [
        (Adapter, "_compute_in_design", {"search_space", "experiment_data"}),
        (Adapter, "_cross_validate", {"cv_training_data", "cv_test_points"}),
        (TorchAdapter, "_array_to_tensor", {"array"}),
        (Client, "_save_or_update_trials_in_db_if_possible", {"experiment", "trials"}),
        (fit, "_fit_fallback", {"mll", "closure", "optimizer", "max_attempts"}),
        (analytic, "_log_ei_helper", {"u"}),
        (SingleTaskGP, "_apply_noise", {"X", "mvn", "observation_noise"}),
        (GaussianLikelihood, "_shaped_noise_covar", {"base_shape", "params"}),
    ],
)
def test_functions(owner, name, arguments):
    assert arguments <= set(inspect.signature(getattr(owner, name)).parameters)


def test_ax_attributes():
    client = make_client()
    run(client, 2)
    strategy, experiment = hooks.strategy_of(client), hooks.experiment_of(client)
    assert hooks.generator_runs(strategy)[-1] is strategy.last_generator_run
    hooks.set_best_arm(experiment, (experiment.trials[1].arm, None))
    assert experiment.trials[1].generator_run.best_arm_predictions[0].name == "1_0"
    hooks.restore_edits(x := experiment.search_space["x"], 0.1, 0.2)
    assert (x.backfill_value, x.default_value) == (0.1, 0.2)
    assert "_supports_batched_models" in inspect.getsource(utils.use_model_list)
    assert type(strategy.clone_reset()) is GPPlusStrategy


def test_process_pool_attributes():
    with ProcessPoolExecutor(1) as pool:
        assert {"_max_workers", "_mp_context", "_initializer", "_initargs"} <= set(vars(pool))
