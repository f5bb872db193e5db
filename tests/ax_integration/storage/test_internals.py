"""Private parts of Ax and of the executors. A failure here says that one moved."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import submitit
from ax.core.trial_status import TrialStatus

from ax_integration import hooks
from ax_integration.storage import internals
from tests.ax_integration.loop import make_client
from tests.ax_integration.running.local_dask import local_dask

DESIGN = {"x": 0.5, "metal": "Cu", "method": "lab"}


def test_experiments_and_trials():
    first, second = make_client(), make_client()
    second.attach_trial(DESIGN)
    first.mark_trial_failed(first.attach_trial(DESIGN), "burnt")
    first.attach_trial(DESIGN | {"x": 0.1})
    saved, ours = hooks.experiment_of(first), hooks.experiment_of(second)
    assert not internals.without_trials(saved).trials and len(saved.trials) == 2
    internals.copy_status(saved.trials[0], ours.trials[0])
    assert ours.trials[0].status_reason == "burnt"
    assert ours.trials[0].time_completed == saved.trials[0].time_completed
    internals.reopen(saved.trials[0])
    assert saved.trials[0].status_reason is saved.trials[0].time_completed is None
    internals.move_trial(saved.trials[1], ours, 1)
    assert ours.trials[1].experiment is ours and "1_0" in ours.arms_by_name
    assert ours.trial_indices_by_status[TrialStatus.RUNNING] == {1}
    internals.inherit(ours, saved)
    assert ours.time_created == saved.time_created
    internals.set_baseline(ours, ours.trials[1].arm, {"stir": 2})
    assert (ours.status_quo.name, ours.status_quo.parameters["stir"]) == ("1_0", 2)


def test_pools():
    with ProcessPoolExecutor(3, initializer=print, initargs=(1,)) as pool:
        assert internals.is_process_pool(pool) and internals.pool_size(pool) == 3
        assert internals.pool_arguments(pool)[2:] == (print, (1,))
    with ThreadPoolExecutor(2) as pool:
        assert not internals.is_process_pool(pool) and internals.pool_size(pool) == 2
        assert internals.dask_behind(pool) is None


def test_dask():
    with local_dask(0) as dask:
        client, options = internals.dask_behind(dask.get_executor(retries=2))
        assert client is dask and options == {"retries": 2}


def test_submitit(tmp_path):
    assert internals.result_delay(submitit.LocalJob(tmp_path, "1")) > 0
