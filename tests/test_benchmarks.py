import importlib
import re
import shutil
import subprocess

import pandas as pd
import pytest
import torch

from benchmarks import checkpoints
from benchmarks.__main__ import STUDIES as STUDY_NAMES
from benchmarks.calibration.kennedy_ohagan import KennedyOHagan
from benchmarks.calibration.problems import PROBLEMS as STUDIES
from benchmarks.report import PAGES, published, write_tables
from benchmarks.runner import RESULTS, Runner, library_commit, load_results, machine, read
from benchmarks.scoreboard.fits import methods as fits
from botorch_gpplus.test_functions import Beam, Borehole, BoreholeMixed, MixedHartmannMultiSource


def test_every_command_that_the_manual_names_can_be_imported():
    manual = "".join(page.read_text() for page in PAGES.parent.rglob("*.md"))
    modules = set(re.findall(r"python -m (benchmarks\.\w+)", manual))
    assert "benchmarks.early_stopping" in modules
    for module in modules:
        importlib.import_module(module)


def test_known_values_of_the_test_functions():
    centre = Borehole().bounds.mean(0)
    assert Borehole()(centre) == pytest.approx(70.87, abs=0.01)
    assert Beam()(centre.new_tensor([0.15, 0.3, 5, 12000, 30])) == pytest.approx(0.009645, abs=1e-6)
    hartmann, mixed, coded = MixedHartmannMultiSource(), BoreholeMixed(), centre.clone()
    assert hartmann(hartmann.optimizers) == pytest.approx(-3.32237, abs=1e-4)
    coded[[0, 5]], centre[[0, 5]] = 3.0, mixed.level_values[3]
    assert mixed(coded) == Borehole()(centre)


def test_an_interrupted_run_resumes_and_a_failed_job_is_tried_again(tmp_path):
    calls, jobs = [], [("p", "m", seed) for seed in range(3)]

    def run(problem, method, seed):
        calls.append(seed)
        if len(calls) in (2, 3):
            raise KeyboardInterrupt if len(calls) == 2 else ZeroDivisionError
        return {"value": 2 * seed}

    runner = Runner(tmp_path, run, "a")
    with pytest.raises(KeyboardInterrupt):
        runner(jobs)
    assert runner(jobs) == [("p", "m", 1)] and runner(jobs) == []
    assert calls == [0, 1, 1, 2, 1] and list(load_results(tmp_path, ["m"]).value) == [0, 2, 4]


def test_a_new_commit_replaces_our_results_alone_and_is_never_mixed_with_the_old(tmp_path):
    methods = ["ours", "ours too", "peer"]
    jobs = [("p", method, seed) for method in methods for seed in (0, 1)]
    Runner(tmp_path, lambda *_: {"value": "old"}, "a", ["peer"])(jobs)
    runner = Runner(tmp_path, lambda *_: {"value": "new"}, "b", ["peer"])
    runner(jobs[:1])
    assert list(read(tmp_path, "ours")) == [("p", 0)]
    with pytest.raises(ValueError, match="mixes the commits"):
        load_results(tmp_path, methods, ["peer"])
    runner(jobs)
    assert list(load_results(tmp_path, methods, ["peer"]).value) == ["new"] * 4 + ["old"] * 2


def test_the_recorded_commit_follows_the_library_and_not_the_docs(tmp_path):
    def after(name, text, commit=False):
        (tmp_path / name).write_text(text)
        git = ["git", "-C", tmp_path, "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for arguments in [["init"], ["add", "."], ["commit", "-m", name]] * commit:
            subprocess.run([*git, *arguments], check=True, capture_output=True)
        return library_commit(tmp_path)

    (tmp_path / "botorch_gpplus").mkdir()
    first = after("botorch_gpplus/a.py", "1", commit=True)
    assert after("README.md", "text", commit=True) == first
    edits = [after(f"botorch_gpplus/{name}.py", text) for name, text in ("a2", "a3", "b1", "b2")]
    assert len(set(edits)) == 4 and all(edit.startswith(f"{first}+") for edit in edits)


def test_a_restart_or_another_processor_makes_another_machine(tmp_path):
    boot = tmp_path / "sys/kernel/random/boot_id"
    boot.parent.mkdir(parents=True)

    def digest(start="a", family=25, clock=2600):
        boot.write_text(start)
        info = f"cpu family\t: {family}\nmodel\t\t: 1\nmodel name\t: EPYC\ncpu MHz\t\t: {clock}\n"
        (tmp_path / "cpuinfo").write_text(info)
        return machine(tmp_path)

    assert digest() == digest(clock=3100)
    assert len({digest(), digest(start="b"), digest(family=26)}) == 3


def test_tables_replace_their_block(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("a\n<!-- t -->\n<!-- end -->\nb<!-- end -->")
    write_tables({"t": pd.DataFrame({"old": [1]})}, tmp_path)
    write_tables({"t": pd.DataFrame({"x": [0.12345]}, ["row"])}, tmp_path)
    table = "|  | x |\n| --- | --- |\n| row | 0.123 |\n"
    assert page.read_text() == f"a\n<!-- t -->\n{table}<!-- end -->\nb<!-- end -->"
    assert published(tmp_path) == {"t"}


@pytest.mark.parametrize("name", STUDY_NAMES)
def test_the_published_tables_are_those_of_the_stored_results(name, tmp_path):
    study = importlib.import_module(f"benchmarks.{name}.study")
    pages = shutil.copytree(PAGES, tmp_path / "pages")
    results = load_results(
        RESULTS / name, [job[1] for job in study.jobs(10)], getattr(study, "PEERS", ())
    )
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
    ours, stock = (fits.run("NTA", method, 50) for method in ("current", fits.STOCK))
    assert ours["nrmse"] < stock["nrmse"] and ours["nis"] < stock["nis"]
