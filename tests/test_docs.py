"""The manual's code runs, and what is exported is documented."""

import importlib
import os
import re
import shlex
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient

from ax_integration import campaign_status, cli, cost_trace, load_campaign
from benchmarks import data

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
ENGINEERING = ROOT / "docs/engineering.md"
QUICK_PAGES = [page for page in PAGES if page != ENGINEERING]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
SEARCH_WORDS = (
    "multi-fidelity, categorical inputs, multi-objective, constraints, batches, spreadsheets, "
    "transfer learning, active learning, hierarchical spaces, early stopping, outliers, "
    "surrogate model, calibration, gpu, cluster"
)


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def output_of(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout


@pytest.mark.parametrize("page", list(filter(code_of, QUICK_PAGES)), ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore:Corrected trial")
def test_code_blocks_run(page, tmp_path, monkeypatch, quick_fits):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(code_of(page), page.name, "exec"), names)
    assert names.keys() & {"client", "model", "emulator"}


@pytest.mark.slow
# The guide tells its reader what to do about a suspect, and the part must be as good with one.
@pytest.mark.filterwarnings("ignore::botorch_gpplus.fit.OutlierWarning")
def test_the_engineers_guide_ends_with_a_light_part_that_works(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(code_of(ENGINEERING), ENGINEERING.name, "exec"), names)
    solve = names["solve"]
    design = names["design"]
    spreads = pd.Series({"root": 0.3, "tip": 0.3, "thickness": 0.05})
    errors = np.random.default_rng(0).normal(size=(2000, 3)) * spreads.to_numpy()
    made = pd.Series(design)[spreads.index].to_numpy(float) + errors
    parts = pd.DataFrame(solve(design | dict(zip(spreads.index, x, strict=True))) for x in made)
    assert ((parts.stress > 1) | (parts.sag > 1.5)).mean() < 0.15
    assert solve(design)["mass"] < 140
    assert (names["table"].diff().dropna() <= 0).all(axis=None)
    assert "The design as it is made" in (tmp_path / "bracket.html").read_text()


def follow_the_lab_guide(folder, run_script, run_command):
    """Its set-up script and then each command, with results typed into each sheet in between."""
    guide = (ROOT / "docs/lab.md").read_text()
    run_script(re.search(r"```python\n(.*?)```", guide, re.DOTALL)[1])
    old = {"resin": 30, "oven": 120, "filler": "talc", "test": "screen", "yield_pct": 68}
    pd.DataFrame([old | {"impurity": "<0.5"}]).to_excel(folder / "old.xlsx", index=False)
    printed = []
    for line in re.findall(r"^botorch-gpplus (.*)", guide, re.MULTILINE):
        arguments = shlex.split(line)
        if arguments[0] == "record":
            sheet = pd.read_excel(folder / arguments[2])
            typed = (95 - (sheet.resin - 42) ** 2 / 8).round(1).tolist()
            impurity = ["<0.5" if resin < 45 else resin / 40 for resin in sheet.resin]
            if len(typed) == 8:
                typed[2] = "failed"
                typed[7] = impurity[7] = "pending"
            sheet = sheet.assign(yield_pct=typed, impurity=impurity)
            sheet.to_excel(folder / arguments[2], index=False)
        printed.append(run_command(arguments))
    assert printed[2] in guide and "Predicted best" in printed[6]
    client = load_campaign(folder / "primer.json")
    assert list(cost_trace(client).status).count("completed") == 9
    assert campaign_status(client).best.value > 90
    assert "Best result" in (folder / "primer.html").read_text()


def test_the_lab_guides_commands_run(tmp_path, monkeypatch, capsys, quick_fits):
    def run_command(arguments):
        assert cli.main(arguments) == 0, capsys.readouterr().err
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    follow_the_lab_guide(tmp_path, lambda script: exec(script, {}), run_command)


@pytest.mark.parametrize("word", SEARCH_WORDS.split(", "))
def test_the_navigation_and_a_heading_have_the_word_that_users_search_for(word):
    assert word in (ROOT / "mkdocs.yml").read_text().split("\nnav:")[1].lower()
    assert any(re.search(rf"^#+ .*{word}", page.read_text(), re.I | re.M) for page in PAGES)


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r'(?:\]\(|src=")(?!http)([^)"#]+)', page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_lists_every_export():
    sections = re.findall(
        r"## `([\w.]+)`\n(.*?)(?=\n## )", (ROOT / "docs/api.md").read_text(), re.DOTALL
    )
    assert len(sections) == 7
    for module, text in sections:
        assert [n for n in importlib.import_module(module).__all__ if f"`{n}" not in text] == []


def test_the_core_loads_neither_ax_nor_plotly():
    script = "import sys, botorch_gpplus; print({'ax', 'plotly'} & set(sys.modules))"
    assert output_of(sys.executable, "-c", script, cwd=ROOT).strip() == "set()"


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_stored_with_small_pictures(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in cells)
    assert "image/png" in str(cells) and path.stat().st_size < 600_000


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks(path, monkeypatch):
    if path.stem == "flyer_plates":
        data.al5083()  # skips without the data
    monkeypatch.setenv("GPPLUS_SMOKE", "1")
    book = nbformat.read(path, as_version=4)
    NotebookClient(book, resources={"metadata": {"path": path.parent}}).execute()
    assert "application/vnd.plotly" in str(book.cells)


@pytest.mark.slow
def test_demo(tmp_path):
    assert "Spend per source" in output_of(sys.executable, ROOT / "examples/demo.py", cwd=tmp_path)
    page = (tmp_path / "demo.html").read_text()
    assert "Best result" in page


@pytest.mark.slow
def test_real_data_example(tmp_path):
    data.cofs()  # skips without the data
    printed = output_of(sys.executable, ROOT / "examples/real_data.py", cwd=tmp_path)
    assert "HOIP: best target value" in printed and "COFs: best target value" in printed


@pytest.mark.slow
def test_flyer_plate_example(tmp_path):
    data.al5083()
    printed = output_of(sys.executable, ROOT / "examples/flyer_plates.py", "30", cwd=tmp_path)
    assert "width_ratio" in printed and (tmp_path / "flyer_plates.html").exists()


@pytest.mark.slow
def test_the_command_of_a_wheel_runs_the_lab_guide(tmp_path):
    output_of("git", "clone", "--quiet", ROOT, "clone", cwd=tmp_path)
    output_of(sys.executable, "-m", "build", "--wheel", "-o", "dist", "clone", cwd=tmp_path)
    venv.create(tmp_path / "env", with_pip=True)
    python = tmp_path / "env/bin/python"
    (wheel,) = (tmp_path / "dist").glob("*.whl")
    output_of(python, "-m", "pip", "install", "--no-deps", wheel, cwd=tmp_path)
    # The dependencies are borrowed, since the next test installs them.
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    command = tmp_path / "env/bin/botorch-gpplus"
    follow_the_lab_guide(
        tmp_path,
        lambda script: output_of(python, "-c", script, cwd=tmp_path),
        lambda arguments: output_of(command, *arguments, cwd=tmp_path),
    )
    refused = subprocess.run([command, "status", "none.json"], cwd=tmp_path, capture_output=True)
    assert refused.returncode == 1 and len(refused.stderr.splitlines()) == 1


@pytest.mark.slow
def test_a_wheel_and_a_git_url_run_the_readme(tmp_path):
    output_of("git", "clone", "--quiet", ROOT, "clone", cwd=tmp_path)
    output_of(sys.executable, "-m", "build", "--wheel", "-o", "dist", "clone", cwd=tmp_path)
    venv.create(tmp_path / "env", with_pip=True)
    python = tmp_path / "env/bin/python"
    install = (python, "-m", "pip", "install", "--no-compile", "-c", ROOT / "constraints.txt")
    output_of(*install, "torch==2.13.0", cwd=tmp_path)
    for source in (*(tmp_path / "dist").glob("*.whl"), f"git+{ROOT.as_uri()}"):
        output_of(*install, source, cwd=tmp_path)
        typed = {path.parent.name for path in tmp_path.glob("env/lib/*/site-packages/*/py.typed")}
        assert {"botorch_gpplus", "ax_integration"} <= typed
        assert "BestTrial(" in output_of(python, "-c", code_of(PAGES[0]), cwd=tmp_path)
        output_of(python, "-m", "pip", "uninstall", "--yes", "botorch-gpplus", cwd=tmp_path)
