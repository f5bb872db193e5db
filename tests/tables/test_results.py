"""A result is read as it was meant, left out as not run yet, or refused."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_gpplus import Emulator, tables
from botorch_gpplus.tables import TableError, TableWarning

pytestmark = pytest.mark.filterwarnings("error::botorch_gpplus.tables.TableWarning")


def results(table, **options):
    table = tables.read_table(table, names=["x", "y"], **options)
    return tables.read_results(tables.column_of(table, "y")).tolist()


def text_file(folder, separator, x, y):
    pd.DataFrame({"x": x, "y": y}).to_csv(folder / "runs.csv", sep=separator, index=False)
    return folder / "runs.csv"


def book_file(folder, cells, header="y"):
    """A cell is a value, or a value and its number format."""
    book = openpyxl.Workbook()
    book.active.append(["x", header])
    for cell in cells:
        value, style = cell if isinstance(cell, tuple) else (cell, "General")
        book.active.append([0.5, value])
        book.active.cell(book.active.max_row, 2).number_format = style
    book.save(folder / "runs.xlsx")
    return folder / "runs.xlsx"


@pytest.mark.parametrize(
    "separator, x, y, ours, meant",
    [
        (";", "0.5", ["2,340", "1,007"], True, None),
        ("\t", "0.5", ["2.340", "870"], True, None),
        (";", "0,5", ["2.340", "870"], True, None),
        (";", "3", ["2.340", "870"], False, None),
        (";", "0,5", ["2,340", "1,007"], True, [2.34, 1.007]),
        (";", "0.5", ["2,340", "1,5"], True, [2.34, 1.5]),
        (";", "0.5", ["2.340", "870,5"], True, [2340, 870.5]),
        (";", "0.5", ["2.340", "0.87"], True, [2.34, 0.87]),
        (";", "0.5", ["2.340", "7"], False, [2.34, 7]),
        (";", "0,5", ["2.340", "07"], False, [2340, 7]),
        (",", "0.5", ["2.340", "7"], True, [2.34, 7]),
        (",", "3", ["2.340", "7"], False, [2.34, 7]),
        (",", "0.5", ["2,340", "870"], False, [2340, 870]),
    ],
)
def test_the_users_own_cells_settle_a_mark(tmp_path, separator, x, y, ours, meant):
    path = text_file(tmp_path, separator, x, y)
    if meant is None:
        with pytest.raises(TableError, match=r"'y' .*rows 2 .*2.34 or 2340.*separate thousands"):
            results(path, written=["x"] * ours)
    else:
        assert results(path, written=["x"] * ours) == meant


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.integers(-3_000_000, 3_000_000), min_size=1, max_size=3),
    st.sampled_from([0, 1, 3]),
    st.sampled_from([",.", ".,", " ,"]),
    st.sampled_from(";\t"),
)
def test_typed_numbers_are_right_or_refused(tmp_path_factory, digits, decimals, marks, separator):
    meant = [number / 10**decimals for number in digits]
    typed = [f"{number:,.{decimals}f}".translate(str.maketrans(",.", marks)) for number in meant]
    path = text_file(tmp_path_factory.getbasetemp(), separator, "0.25", typed)
    try:
        assert results(path, written=["x"]) == meant
    except TableError as error:
        assert "separate thousands" in str(error)


def test_a_doubt_matters_only_where_it_is_read(tmp_path):
    assert results(text_file(tmp_path, ";", "1.215", [3, 4])) == [3, 4]
    assert results(pd.DataFrame({"y": ["1.215", "7"]})) == [1.215, 7]
    assert results(book_file(tmp_path, [1.215, 7])) == [1.215, 7]
    (tmp_path / "one.csv").write_text("y\n1.215\n7\n")
    assert results(tmp_path / "one.csv") == [1.215, 7]
    with pytest.raises(TableError, match=r"'x' .*1.215 or 1215"):
        Emulator.fit(text_file(tmp_path, ";", ["1.215", "1.300"], [3, 4]))


def test_a_remark_in_a_row_that_is_not_run_leaves_the_mark_settled(tmp_path):
    path = text_file(tmp_path, ";", ["1.200", "1.300", "not sure"], ["0,5", "0,7", "tbd"])
    assert list(tables.read_numbers(tables.read_table(path).x[:2])) == [1200, 1300]


def test_percent_formats(tmp_path):
    mixed = [61, (0.57, "0%"), 64]
    whole = [(0.61, "0%"), (0.575, "0.0%")]
    for cells, options in ((mixed, {}), (whole[:1], {}), (whole, {"written": ["x"]})):
        with pytest.raises(TableError, match=r"\('(57|61)%'\).*percent format"):
            results(book_file(tmp_path, cells), **options)
    assert results(book_file(tmp_path, whole)) == [0.61, 0.575]
    assert results(book_file(tmp_path, mixed, "y (%)")) == [61, 57, 64]
    assert results(book_file(tmp_path, [61, (57, '0"%"'), (64, r"0\%")])) == [61, 57, 64]


@pytest.mark.parametrize(
    "stored, calculated, meant", [(0, False, None), (0, True, 0), (14, False, 14)]
)
def test_a_formulas_stored_value(tmp_path, stored, calculated, meant):
    """XlsxWriter, and pandas through it, store 0 and ask for a calculation on opening."""
    path = book_file(tmp_path, [7, "=B2*2", 0])
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            text = old.read(name).decode().replace("<v />", "<v/>").replace("<v></v>", "<v/>")
            text = text.replace("<v/>", f"<v>{stored}</v>")
            new.writestr(name, text.replace('fullCalcOnLoad="1"', "") if calculated else text)
    if meant is None:
        with pytest.raises(TableError, match=r"rows 3 \('=B2\*2'\)\. Have a spreadsheet calculate"):
            results(path)
    else:
        assert results(path) == [7, meant, 0]


@pytest.mark.parametrize(
    "header",
    ["Y /%", "y (g per 100 g)", "y [mPa·s]", "y, MPa", "y in mm", "y%", "y\n(HV)", "y (-)"],
)
def test_a_header_may_have_a_unit(tmp_path, header):
    assert results(pd.DataFrame({"x": 1, header: [3, 4]})) == [3, 4]
    assert results(book_file(tmp_path, [3, 4], header)) == [3, 4]


def test_a_header_with_a_unit_must_be_the_only_match():
    for header in ("y/x", "y (SD)", "y (predicted, MPa)", "y (2)", "yy (MPa)"):
        with pytest.raises(TableError, match="no column 'y'"):
            results(pd.DataFrame({header: [3]}))
    with pytest.raises(TableError, match=r"\['y \(MPa\)', 'y \(psi\)'\] may each be 'y'"):
        results(pd.DataFrame({"y (MPa)": [3], "y (psi)": [435]}))
    assert results(pd.DataFrame({"y (psi)": [435], "Y": [3]})) == [3]
    table = pd.DataFrame({"co (g)": [1], "T (K)": [300]})
    assert tables.read_table(table, names=["Co", "CO", "T (°C)"]).equals(table)


def test_an_optional_column_with_an_unknown_unit_is_not_passed_over():
    table = tables.read_table(pd.DataFrame({"resin parts per hundred": [30]}), names=["resin"])
    with pytest.raises(TableError, match="Did you mean 'resin parts per hundred'"):
        tables.refuse_misspelt(table, ["resin"], ["resin"], "table")


def test_rows_that_are_not_run_yet_are_counted(tmp_path, quick_fits):
    y = [0.5, "PENDING", 1.5, None, "tbd", 2, " Not run", 4]
    path = text_file(tmp_path, ",", np.linspace(0, 1, 8), y)
    with pytest.warns(TableWarning, match=r"Left out 4 of the 8 rows .*\[3, 5, 6, 8\]"):
        assert repr(Emulator.fit(path, seed=0)).startswith("Emulator of 4 rows")
    with pytest.raises(TableError, match="no result yet"):
        Emulator.fit(pd.DataFrame({"x": [1, 2], "y": "pending"}))


@pytest.mark.parametrize("cell", ["failed", "n.d.", "trace", "-", "?", "≥90%", "pass", True])
def test_no_other_word_means_not_run_yet(cell):
    values = pd.Series([1.5, cell], name="y")
    assert not tables.is_pending(values).any()
    with pytest.raises(TableError, match=r"'y' .*rows 1 "):
        tables.read_results(values)
