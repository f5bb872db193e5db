import importlib
import shutil

import pandas as pd
import pytest
import torch

from benchmarks import checkpoints, runner
from benchmarks.__main__ import STUDIES as STUDY_NAMES
from benchmarks.calibration.kennedy_ohagan import KennedyOHagan
from benchmarks.calibration.problems import PROBLEMS as STUDIES
from benchmarks.emulation import study as emulation
from benchmarks.report import PAGES, write_tables
from benchmarks.runner import load_results, results_file, run_jobs
from botorch_gpplus.test_functions import Beam, Borehole, BoreholeMixed, MixedHartmannMultiSource


def test_known_values_of_the_test_functions():
    centre = Borehole().bounds.mean(0)
    assert Borehole()(centre) == pytest.approx(70.87, abs=0.01)
    assert Beam()(centre.new_tensor([0.15, 0.3, 5, 12000, 30])) == pytest.approx(0.009645, abs=1e-6)
    hartmann, mixed, coded = MixedHartmannMultiSource(), BoreholeMixed(), centre.clone()
    assert hartmann(hartmann.optimizers) == pytest.approx(-3.32237, abs=1e-4)
    coded[[0, 5]], centre[[0, 5]] = 3.0, mixed.level_values[3]
    assert mixed(coded) == Borehole()(centre)


def test_an_interrupted_run_resumes(tmp_path):
    path, calls, jobs = tmp_path / "study.jsonl", [], [("p", "m", seed) for seed in range(3)]

    def run(problem, method, seed):
        calls.append(seed)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return {"value": 2 * seed}

    with pytest.raises(KeyboardInterrupt):
        run_jobs(path, jobs, run)
    run_jobs(path, jobs, run)
    assert calls == [0, 1, 1, 2] and list(load_results(path).value) == [0, 2, 4]


def test_a_new_version_reruns_our_method_alone_and_is_never_mixed_with_the_old(
    tmp_path, monkeypatch
):
    path, jobs = tmp_path / "study.jsonl", [("p", m, s) for m in ("ours", "peer") for s in (0, 1)]
    run_jobs(path, jobs, lambda *_: {"value": "old"}, ["peer"])
    monkeypatch.setattr(runner, "code_version", lambda: "next")
    run_jobs(path, jobs[:1], lambda *_: {"value": "new"}, ["peer"])
    with pytest.raises(ValueError, match="mixes results"):
        load_results(path, ["peer"])
    run_jobs(path, jobs, lambda *_: {"value": "new"}, ["peer"])
    assert list(load_results(path, ["peer"]).value) == ["new", "new", "old", "old"]


def test_tables_replace_their_block(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("a\n<!-- t -->\n<!-- end -->\nb<!-- end -->")
    write_tables({"t": pd.DataFrame({"old": [1]})}, tmp_path)
    write_tables({"t": pd.DataFrame({"x": [0.12345]}, ["row"])}, tmp_path)
    table = "|  | x |\n| --- | --- |\n| row | 0.123 |\n"
    assert page.read_text() == f"a\n<!-- t -->\n{table}<!-- end -->\nb<!-- end -->"


@pytest.mark.parametrize("name", STUDY_NAMES)
def test_the_published_tables_are_those_of_the_stored_results(name, tmp_path):
    study = importlib.import_module(f"benchmarks.{name}.study")
    pages = shutil.copytree(PAGES, tmp_path / "pages")
    results = load_results(results_file(name), getattr(study, "PEERS", ()))
    write_tables(study.tables(results), pages)
    for page in pages.iterdir():
        assert page.read_text() == (PAGES / page.name).read_text()


@pytest.mark.usefixtures("quick_fits")
def test_checkpoints_are_measured_beside_axs_own(tmp_path):
    rows = checkpoints.measure(8, {"JSON": str(tmp_path / "a.json")}, tmp_path)
    assert list(rows) == ["JSON, 8 trials", "Ax's `save_to_json_file`, 8 trials"]


@pytest.mark.parametrize("modular", [False, True])
def test_the_calibration_baseline_finds_an_identifiable_parameter(modular):
    study = STUDIES["Decay"](0)
    model = KennedyOHagan(study.train_X[:, :-1], study.train_Y[:, 0], study.priors)
    model.fit(modular)
    assert float(model.zeta(model.theta)) == pytest.approx(study.truth[1], abs=0.3)
    torch.testing.assert_close(
        model.predict(study.test_X[:, :-1])[0], study.test_Y[:, 0], atol=0.1, rtol=0
    )


def test_the_default_beats_the_stock_model_on_real_categorical_data():
    ours, stock = (
        emulation.run("NTA", method, 50) for method in (emulation.OURS, "MixedSingleTaskGP")
    )
    assert ours["nrmse"] < stock["nrmse"] and ours["nis"] < stock["nis"]
