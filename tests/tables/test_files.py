"""Files as people save them give the clean table, or an error that names the cause and the row."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ax_integration import add_source, attach_results, best_trial
from ax_integration.strategy import trial_data_of
from botorch_gpplus import Emulator, tables
from botorch_gpplus.tables import TableError, TableWarning, grids
from tests.ax_integration.loop import COSTS, make_client

pytestmark = pytest.mark.filterwarnings("error::botorch_gpplus.tables.TableWarning")
LABELS = {"steel": ["Güte A", "007", "None"]}
CLEAN = {"load": [1200, 950.5, -3], "steel": ["Güte A", "007", "None"], "wear": [0.125, 2, 47.125]}
TEXT = "load,steel,wear\n1200,Güte A,0.125\n950.5,007,2\n-3,None,47.125\n"
GERMAN = "load;steel;wear\n1.200;Güte A;0,125\n950,5;007;2\n-3;None;47,125\n"


def read(path, labels=LABELS):
    table = tables.data_rows(tables.read_table(path, names=CLEAN, labels=labels), read=CLEAN)
    columns = [tables.Column(name, labels.get(name)) for name in CLEAN]
    return {
        c.name: [c.labels[v] if c.labels else v for v in c.read(table).tolist()] for c in columns
    }


def saved(folder, text, encoding="utf-8"):
    (folder / "runs.csv").write_bytes(text.encode(encoding))
    return folder / "runs.csv"


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "runs.xlsx")
    return folder / "runs.xlsx"


ROWS = [list(CLEAN), *map(list, zip(*CLEAN.values(), strict=True))]
TEXTS = {
    "tabs": TEXT.replace(",", "\t"),
    "bars and spaces": TEXT.replace(",", " | "),
    "old Mac line ends": TEXT.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "spaced thousands": GERMAN.replace("1.200", "1\u00a0200"),
    "quoted thousands": TEXT.replace("1200", '"1,200"'),
    "stated separator": "sep=;\n" + GERMAN,
    "preamble": "Rig 2, March\nResponse;wear\n\n" + GERMAN + ";;\n",
    "units": TEXT.replace("\n", "\nkN,,mm\n", 1),
    "joined files": TEXT.replace("\n-3", "\nload,steel,wear\n-3"),
    "case": TEXT.upper(),
    "digits as numbers": TEXT.replace("007", "7"),
    "typographic minus": TEXT.replace("-3", "−3"),
    "trailing minus": TEXT.replace("-3", "3.0-"),
    "separate accents": TEXT.replace("ü", "u\u0308"),
    "Markdown": f"```csv\n{TEXT}```\n",
}


@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
def test_ways_to_write_it(tmp_path, text):
    assert read(saved(tmp_path, text)) == CLEAN


@pytest.mark.parametrize(
    "encoding, label",
    [
        ("utf-8-sig", "Güte A"),
        ("utf-16", "Güte A"),
        ("utf-16-be", "Güte A"),
        ("cp1252", "Güte A"),
        ("mac_roman", "Güte A"),
        ("cp1250", "Łódź"),
        ("cp1251", "сталь"),
        ("cp932", "ステンレス"),
    ],
)
def test_encodings(tmp_path, encoding, label):
    path, labels = saved(tmp_path, TEXT.replace("Güte A", label), encoding), [label, "007", "None"]
    assert read(path, {"steel": labels})["steel"] == labels


def test_an_encoding_is_found_without_known_names(tmp_path):
    text = "сплав,износ\n" + "нержавеющая сталь,1\nчугун серый,2\nлатунь литейная,3\n" * 5
    assert list(tables.read_table(saved(tmp_path, text, "cp1251"))) == ["сплав", "износ"]


def test_garbled_letters_are_refused_with_advice(tmp_path):
    garbled = TEXT.encode().decode("cp1252")
    with pytest.raises(TableError, match=r"unknown labels.*CSV UTF-8"):
        read(saved(tmp_path, garbled))
    # Nothing else would miss a column that is optional.
    with pytest.raises(TableError, match=r"seems to mean 'Güte'.*CSV UTF-8"):
        tables.read_table(saved(tmp_path, "x,GÃ¼te (HV)\n1,2\n"), names=["x", "Güte"])


def test_letters_far_down_a_file_are_read(tmp_path):
    text = "steel,notes\n" + f"mild,{'x' * 100}\n" * 3000 + "Güte A,y\n"
    assert tables.read_table(saved(tmp_path, text)).steel.iloc[-1] == "Güte A"


def test_the_table_is_found_in_a_workbook(tmp_path):
    moved = [["Wear trials"], [], *([None, *row] for row in ROWS)]
    path = workbook(tmp_path, notes=[["Ask about the load"]], data=moved)
    assert read(path) == CLEAN and list(tables.read_table(path, names=CLEAN).index) == [4, 5, 6]
    with pytest.raises(TableError, match=r"several sheets .*'week1', 'week2'"):
        read(workbook(tmp_path, week1=ROWS, week2=ROWS))
    with pytest.raises(TableError, match=r"'wear' .*rows 5 \('=C2\*2'\)"):
        read(workbook(tmp_path, data=[*ROWS, [1, "007", "=C2*2"]]))


@pytest.mark.parametrize(
    "text, message",
    [
        ("Title\n\n" + TEXT.replace(",2\n", ",two\n"), r"'wear' .*rows 5 \('two'\)"),
        ("load;steel;wear\n1,200;007;1\n950;007;2\n", r"'load' .*rows 2 .*\(1.2 or 1200\?\)"),
        (TEXT.replace("950.5", "950,5"), "Row 3 .*more cells than the header"),
        (TEXT.replace("007", '"007'), "unclosed quotation mark"),
        (TEXT.replace("wear", "WEAR,Wear"), "Did you mean 'WEAR' or 'Wear'"),
        (TEXT.replace("950.5", "Inf"), "'load' has infinite values, in rows 3"),
        (TEXT.replace("-3", "(3)"), r"'load' .*rows 4 \('\(3\)'\)"),
        ("\n \n", "is empty"),
    ],
)
def test_what_would_need_a_guess(tmp_path, text, message):
    with pytest.raises(TableError, match=message):
        read(saved(tmp_path, text))


def test_a_last_row_of_totals_is_left_out_with_a_warning(tmp_path):
    with pytest.warns(TableWarning, match="Row 5 .*totals or averages, and is left out"):
        assert read(saved(tmp_path, TEXT + "2147.5,Total,49.25\n")) == CLEAN
    assert len(tables.read_table(saved(tmp_path, TEXT + "800,Average,3.5\n"))) == 4


def test_cells_may_repeat_the_unit_of_their_header(tmp_path):
    text = "load (kg),gap [m],size (mm)\n12 kg,3 mm,10 mm\n1.5kg,4 m,20 mm\n"
    table = tables.read_table(saved(tmp_path, text), labels={"size (mm)": []})
    assert table.to_numpy().tolist() == [[12, "3 mm", "10 mm"], [1.5, "4", "20 mm"]]


def test_a_tab_is_named_if_several_have_results(tmp_path):
    design = [row[:2] for row in ROWS]
    wider = [[*row, "gloss" if row is ROWS[0] else 5] for row in ROWS[:2]]
    options = {"names": [*CLEAN, "gloss"], "results": ["wear", "gloss"]}
    assert len(tables.read_table(workbook(tmp_path, plan=design, data=ROWS), **options)) == 3
    path = workbook(tmp_path, **{"Round 1": wider, "Round 2": ROWS})
    with pytest.raises(TableError, match=r"\['Round 1', 'Round 2'\].*sheet='Round 2'"):
        tables.read_table(path, **options)
    assert list(tables.read_table(path, sheet="round 2", **options).wear) == CLEAN["wear"]
    with pytest.raises(TableError, match=r"no sheet 'Round 3'.*'Round 1', 'Round 2'"):
        Emulator.fit(path, "wear", sheet="Round 3")
    for other in (saved(tmp_path, TEXT), pd.DataFrame(CLEAN)):
        with pytest.raises(TableError, match=r"is no \.xlsx file"):
            tables.read_table(other, sheet="Round 2")


def test_a_header_alone_is_refused(tmp_path):
    with pytest.raises(TableError, match="has no rows"):
        Emulator.fit(saved(tmp_path, "load,steel,wear\n"), "wear", categorical=["steel"])


def test_a_label_matches_only_if_no_other_can(tmp_path):
    labels = ["Co", "CO", "1.1", "1.10", "Ni"]
    assert list(tables.read_codes(pd.Series(["CO ", "1.10", " NI"]), labels)) == [1, 3, 4]
    for cell, meant in (("co", "'Co' or 'CO'"), (1.1, "'1.1' or '1.10'")):
        with pytest.raises(TableError, match=f"may mean {meant}"):
            tables.read_codes(pd.Series([cell]), labels)
    table = tables.read_table(saved(tmp_path, "v,y\n1.10,1\n1.1,2\n"), labels={"v": []})
    assert list(table.v) == ["1.10", "1.1"]


def test_files_that_are_too_large_or_no_table(tmp_path, monkeypatch):
    path = workbook(tmp_path, data=ROWS)
    (tmp_path / "cut.xlsx").write_bytes(path.read_bytes()[:900])
    with pytest.raises(TableError, match="damaged"):
        read(tmp_path / "cut.xlsx")
    monkeypatch.setattr(grids, "MAX_BYTES", 1_000_000)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/media/scan.bmp", bytes(3_000_000))
    with pytest.raises(TableError, match=r"unpacks to 3 MB, and the limit .* 1 MB"):
        read(path)
    with pytest.raises(TableError, match="has 2 MB"):
        read(saved(tmp_path, "x" * 2_000_000))


def test_every_entry_point_takes_a_path(tmp_path, quick_fits):
    x = np.linspace(0.05, 0.95, 6).round(2)
    table = pd.DataFrame({"X ": x, "Metal": ["fe", "CU"] * 3, "Method": "LAB", "Y": x**2})
    path, other = tmp_path / "runs.csv", tmp_path / "other.xlsx"
    table.to_csv(path, sep=";", decimal=",", index=False)
    pd.DataFrame({"mass": [56, 64, 59]}, ["FE", "Cu", "Ni"]).to_excel(other)
    client = make_client(history={"old": path}, candidates=path, descriptors={"metal": other})
    assert attach_results(client, str(path)) == list(range(6))
    assert best_trial(client).parameters == {"x": 0.05, "metal": "Fe", "method": "lab"}
    assert [row.parameters["metal"] for row in trial_data_of(client).history] == ["Fe", "Cu"] * 3
    table.assign(Method="mesh").to_excel(other, index=False)
    add_source(client, "mesh", COSTS["cheap"], candidates=other)
    (point,) = client.get_next_trials(1).values()
    assert point["method"] == "mesh" and point["x"] in x
    emulator = Emulator.fit(path, "y", inputs=["x", "metal"], seed=0)
    assert list(emulator.predict(path)["mean"]) == pytest.approx(x**2, abs=0.1)


@pytest.mark.filterwarnings("ignore:table has no column")
def test_only_a_column_that_is_most_like_an_absent_metric_is_a_misspelling():
    table = pd.DataFrame({"x": [0.2, 0.7], "metal": "Fe", "method": "lab", "hardness_hot": [1, 3]})
    client = make_client(objective="hardness_hot, hardness_cold")
    noted = table.assign(hardness_cold_sd=0.1, hardness_hot_old=2)
    assert attach_results(client, noted, sem={"hardness_hot": "hardness_cold_sd"}) == [0, 1]
    with pytest.raises(TableError, match=r"no column 'hardness_cold'. Did you mean 'hardnes_cold'"):
        attach_results(client, table.assign(hardnes_cold=2))


@pytest.mark.parametrize(
    "ending",
    [
        ";153,5;52,4275",
        ";614;209,71\n;153,5;52,43",
        "Mean;;52,4\nSD;;20\n\nAll were run twice.;;",
    ],
)
def test_rows_that_add_up_are_left_out_whatever_they_are_called(tmp_path, ending):
    text = "run;load;wear\nA;120;31,5\nB;190;47,25\nC;171;80,06\nD;133;50,9\n"
    with pytest.warns(TableWarning, match="Row [67] .*totals or averages, and is left out"):
        table = tables.read_table(saved(tmp_path, text + ending), names=["load", "wear"])
    assert list(tables.data_rows(table, read=["load", "wear"]).wear) == [31.5, 47.25, 80.06, 50.9]


def test_an_average_among_known_labels_is_left_out(tmp_path):
    with pytest.warns(TableWarning, match="with 'Mean' in column 'steel'"):
        assert read(saved(tmp_path, TEXT + ",Mean,3.5\n")) == CLEAN


def test_a_name_may_end_in_the_unit_of_its_header():
    names = ["time_h", "yield_pct", "heat_c", "dose_mg_per_l", "gap_um", "load_kg"]
    headers = ["Time (h)", "Yield %", "Heat [°C]", "Dose (mg/L)", "Gap (µm)", "Load (lb)"]
    table = tables.read_table(pd.DataFrame([range(6)], columns=headers), names=names)
    assert list(table.columns) == [*names[:5], "Load (lb)"]
