import functools

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.test_functions.sensitivity_analysis import Ishigami

from benchmarks.emulation.problems import PROBLEMS, single_source
from botorch_gpplus import Emulator, LatentVariableGP, analysis, paper_defaults
from botorch_gpplus.analysis import plots
from botorch_gpplus.fit import MultiStart, Sampler
from tests.helpers import fit, multi_source, training_data

SHORT = Sampler(num_chains=2, num_transitions=8, draws_per_chain=2)
MARKUP = "<b>$x$</b>"


def test_scores_by_hand():
    y, mean = torch.tensor([0.0, 2.0]), torch.tensor([0.0, -1.0])
    scores = analysis.prediction_scores(y, mean, torch.ones(2) / 1.959964)
    assert scores == pytest.approx({"nrmse": 1.5, "nis": 42 / 2**0.5, "coverage": 0.5})


@pytest.mark.parametrize(
    "name, main, total",
    [
        ("Ishigami", [0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437]),
        (
            "Borehole",
            [0.83, 0, 0, 0.042, 0, 0.041, 0.039, 0.009],
            [0.868, 0, 0, 0.054, 0, 0.054, 0.051, 0.013],
        ),
        (
            "Wing",
            [0.125, 0, 0.22, 0, 0, 0.002, 0.142, 0.412, 0.085, 0.003],
            [0.128, 0, 0.225, 0, 0, 0.002, 0.146, 0.42, 0.087, 0.003],
        ),
    ],
)
def test_sobol_matches_exact_and_published_values(name, main, total):
    split = single_source(Ishigami(b=0.1), 250, 0) if name == "Ishigami" else PROBLEMS[name](0)
    indices = analysis.sobol(fit(LatentVariableGP(split.train_X, split.train_Y, fitter=SHORT)))
    assert list(indices["main"]) == pytest.approx(main, abs=0.05)
    assert list(indices["total"]) == pytest.approx(total, abs=0.05)


def study(faulty):
    rng = np.random.default_rng(1)
    effects = {"a": 0.0, "b": 0.05, MARKUP: 0.6, "d": 0.65, "e": 8.0 if faulty else 0.3}
    table = pd.DataFrame(
        {"x": rng.random(90), "idle": rng.random(90), "kind": np.resize(list(effects), 90)}
    )
    table["from"] = np.resize(["lab", "good", "other"], 90)
    truth = table.x + table.kind.map(effects)
    table["y"] = truth + 0.05 * rng.normal(size=90) + 0.2 * (table["from"] != "lab")
    if faulty:
        table.loc[table["from"] == "other", "y"] = rng.normal(size=30)
        table.loc[[3, 40], "y"] += [1.5, -1.5]
    return table.set_axis([f"r{i}" for i in range(90)])


@functools.cache
def emulator(faulty):
    return Emulator.fit(study(faulty), source="from", target_source="lab", seed=0)


@pytest.mark.slow
def test_sobol_of_a_categorical():
    indices, share = emulator(False).sobol(), np.var([0, 0.05, 0.6, 0.65, 0.3])
    assert list(indices.index) == ["idle", "kind", "x"]
    assert indices["main"]["kind"] == pytest.approx(share / (share + 1 / 12), abs=0.05)
    assert indices["total"]["idle"] < 0.01


def test_the_papers_measures_are_its_parameters():
    model = fit(multi_source(*training_data(), **paper_defaults()), fitter=MultiStart(num_starts=2))
    table, kernel = analysis.relevance(model), model.covar_module
    assert list(table["10^omega"][:2]) == pytest.approx(
        (10**kernel.numeric.omega).flatten().tolist()
    )
    distances = torch.pdist(kernel.embeddings[0].map.weight_0[0]).detach()
    assert table["S_cat"][2] == pytest.approx(distances.mean())


def test_the_latent_map_keeps_the_gaps_between_levels():
    table = analysis.latent_positions(emulator(False), "kind").loc[["a", "b", MARKUP, "d", "e"]]
    gaps = torch.pdist(torch.tensor(table[["z1", "z2"]].to_numpy()))
    effects = torch.tensor([[0.0], [0.05], [0.6], [0.65], [0.3]])
    assert gaps.tolist() == pytest.approx(
        (torch.pdist(effects) / study(False).y.std()).tolist(), abs=0.25
    )
    assert (table.var1 > 0).all()


@pytest.mark.filterwarnings("ignore:The other rows contradict")
def test_source_table():
    good = analysis.source_table(emulator(False)).loc["good"]
    assert good.rows == 30 and good.correlation > 0.97
    assert good.bias == pytest.approx(0.2, abs=0.05) and good.noise == pytest.approx(0.05, rel=0.5)
    assert abs(analysis.source_table(emulator(True)).correlation["other"]) < 0.4


@pytest.mark.filterwarnings("ignore:The other rows contradict")
def test_planted_faults_are_found_and_clean_data_raise_no_alarm():
    assert set(analysis.suspect_rows(emulator(True)).index) == {"r3", "r40"}
    found = analysis.outlying_levels(emulator(True))
    assert set(zip(found.column, found.level, strict=True)) == {("kind", "e"), ("from", "other")}
    assert analysis.suspect_rows(emulator(False)).empty
    assert analysis.outlying_levels(emulator(False)).empty


def test_plots_keep_labels_as_text():
    subject = emulator(False)
    figures = [plots.latent_map(subject, "kind"), plots.source_slices(subject, "kind")]
    trace = pd.DataFrame(
        {"trial_index": [0], "source": MARKUP, "cumulative_cost": 1, "best_value": 2}
    )
    figures += [plots.source_history(trace), plots.cost_curve({MARKUP: trace})]
    figures.append(plots.sensitivity(pd.DataFrame({"main": 1, "total": 1}, [MARKUP])))
    for figure in figures:
        shown = str(figure.to_dict())
        assert "&lt;b&gt;&#36;x&#36;&lt;/b&gt;" in shown and MARKUP not in shown
    curves = plots.source_slices(subject, "x", at={"kind": "d"}).data
    lab = next(curve for curve in curves if curve.name == "lab")
    assert np.abs(lab.y - lab.x - 0.65).max() < 0.1
    assert (
        sum(len(points.x) for points in plots.predicted_against_observed(subject.model).data[1:])
        == 90
    )
