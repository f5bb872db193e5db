"""No job is ended by a time limit that the user has not chosen."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import submitit

from ax_integration.running.executors.time_limit import job_time_limit


@pytest.fixture
def on_slurm(tmp_path, monkeypatch):
    monkeypatch.setattr(submitit.SlurmExecutor, "affinity", classmethod(lambda _: 2))
    return submitit.AutoExecutor(tmp_path, cluster="slurm")


def script_of(executor):
    return executor._executor._make_submission_file_text("true", "uid")


def test_the_limit_follows_each_campaigns_timeout(on_slurm):
    for hours, minutes in ((1, 64), (10, 604)):
        with job_time_limit(on_slurm, hours * 3600):
            assert f"#SBATCH --time={minutes}\n" in script_of(on_slurm)
    with pytest.raises(ValueError, match=r"five minutes.*timeout="), job_time_limit(on_slurm, None):
        pass


@pytest.mark.parametrize("timeout", [None, 3600])
@pytest.mark.parametrize(
    "own", [{"timeout_min": 5}, {"slurm_time": 5}, {"slurm_additional_parameters": {"time": 5}}]
)
def test_the_users_limit_stands(on_slurm, own, timeout):
    on_slurm.update_parameters(**own)
    with job_time_limit(on_slurm, timeout):
        assert "#SBATCH --time=5\n" in script_of(on_slurm)


def test_a_local_job_may_run_for_long(tmp_path):
    executor = submitit.AutoExecutor(tmp_path, cluster="local")
    with job_time_limit(executor, None):
        assert executor._executor.parameters["timeout_min"] > 30 * 24 * 60
    with ThreadPoolExecutor(1) as pool, job_time_limit(pool, None):
        assert pool.submit(abs, -1).result() == 1
