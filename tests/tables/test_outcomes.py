import numpy as np
import pandas as pd
import pytest

from botorch_gpplus import tables
from botorch_gpplus.tables import TableError


def read(cells, **options):
    return tables.read_outcomes(pd.Series(cells, name="y"), **options)


def test_a_limit_is_a_result_and_keeps_its_text():
    found = read([12, " <0.5", "≥ 90%", ">=1e2", "≤-3", "tbd", "7.5"])
    np.testing.assert_equal(found.values, [12, 0.5, 90, 100, -3, np.nan, 7.5])
    assert found.censored.tolist() == [0, -1, 1, 1, -1, 0, 0]
    assert found.typed == [None, "<0.5", "≥ 90%", ">=1e2", "≤-3", None, None]
    assert not found.pass_fail


def test_a_limit_in_a_file_has_the_files_decimal_mark_and_unit(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text("x;y (%)\n1;0,25\n2;<0,1\n3;>0,9%\n4;0,5\n")
    found = tables.read_outcomes(tables.read_table(path, names=["x", "y"])["y"])
    assert found.values.tolist() == [0.25, 0.1, 0.9, 0.5]
    assert found.censored.tolist() == [0, -1, 1, 0]


def test_a_limit_in_percent_is_refused_beside_fractions():
    with pytest.raises(TableError, match="may be fractions"):
        read([0.8, "≥90%"])
    assert read(["≥90%"], earlier=[70.0]).values.tolist() == [90]


@pytest.mark.parametrize(
    "cells", [[True, False], ["Pass", "FAIL "], ["yes", "no"], ["ok", 0], ["1", "false"]]
)
def test_verdicts_are_ones_and_zeros(cells):
    found = read(cells)
    assert found.pass_fail and found.values.tolist() == [1, 0]
    np.testing.assert_equal(read([*cells, None, "tbd"]).values, [1, 0, np.nan, np.nan])


def test_fail_alone_is_a_verdict_only_in_a_column_that_is_known_to_hold_them():
    with pytest.raises(TableError, match=r"write 'no'.*write 'failed'"):
        read(["fail", 1])
    assert read(["fail", 1], pass_fail=True).values.tolist() == [0, 1]
    assert tables.holds_verdicts(pd.Series(["fail", 2.5])) is False


@pytest.mark.parametrize(
    "cells", [["pass", 2.5], ["pass", "failed"], [2.5, "fail"], [2.5, "~3"], [2.5, "<LOD"]]
)
def test_other_cells_are_refused(cells):
    with pytest.raises(TableError, match=r"'y' .*rows 1 "):
        read(cells)


def test_n_a_on_our_own_sheet_is_no_blank(tmp_path):
    path = tmp_path / "sheet.csv"
    path.write_text("x,y\n1,2.5\n2,N/A\n")
    options = {"names": ["x", "y"], "results": ["y"]}
    assert np.isnan(tables.read_outcomes(tables.read_table(path, **options)["y"]).values[1])
    with pytest.raises(TableError, match="N/A"):
        tables.read_outcomes(tables.read_table(path, written=["x"], **options)["y"])
