"""The checks themselves, without a model: what they catch, and what they must let pass."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest

from benchmarks import data
from botorch_gpplus import tables
from botorch_gpplus.tables import TableError, TableWarning
from botorch_gpplus.tables.roles import find_columns

# pandas 2 warns when these tests append a row with empty cells.
pytestmark = pytest.mark.filterwarnings("error", "ignore:The behavior of DataFrame concatenation")
SAID = (TableError, TableWarning)


def read(table, response="y", source=None, categorical=(), inputs=None):
    table = tables.data_rows(table, read=inputs and [*inputs, response, source])
    tables.read_numbers(tables.column_of(table, response))
    return find_columns(table, response, source, list(categorical), [], {}, inputs)


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    heat, alloy = rng.integers(90, 110, 24) * 10.0, np.resize(["steel", "brass", "zinc"], 24)
    return pd.DataFrame({"heat": heat, "alloy": alloy, "y": rng.normal(20, 2, 24).round(2)})


def with_row(table, *cells, at=99):
    return pd.concat([table, pd.DataFrame([cells], [at], table.columns)])


def with_column(values, rows=24):
    cells = np.resize(np.array(values, dtype=object), rows)
    return pd.DataFrame({"c": cells, "y": np.random.default_rng(0).random(rows)})


@pytest.mark.parametrize("word", ["Total", "Average", "Σ", "Grand total:", "Mean (n=24)"])
@pytest.mark.parametrize("statistic", ["sum", "mean"])
def test_totals_and_averages_are_known_by_their_name(table, word, statistic):
    heat, y = table[["heat", "y"]].agg(statistic).round(2)
    with pytest.raises(TableError, match=r"Row 99 .*totals or averages.*Drop it"):
        read(with_row(table, heat, word, y))
    with pytest.raises(TableError, match="Row 99 "):
        read(with_row(table, heat, word, y)[::-1], inputs=["heat"])


def test_other_summaries(table):
    spread = with_row(table, round(table.heat.std(), 1), "SD", round(table.y.std(), 2))
    block = table[:12]
    subtotal = pd.concat([with_row(block, None, "Subtotal", block.y.sum()), table[12:]])
    numbers = table[["heat", "y"]]
    indexed = with_row(numbers, *numbers.mean().round(1), at="Mean")
    stale = with_row(table, 1.0, "Total", 2.0)
    grouped = pd.concat([with_row(block, 1.0, "zinc Average", 2.0), table[12:]])
    twice = with_row(pd.concat([with_row(block, 1.0, "Total", 2.0), table[12:]]), 1.0, "Total", 3.0)
    for word, untidy in {
        "zinc Average": grouped,
        "'Total'": twice,
        "SD": spread,
        "Subtotal": subtotal,
        "Mean": indexed,
        "Total": stale,
    }.items():
        with pytest.raises(TableError, match=f"{word}.* is named as a row of totals"):
            read(untidy)


def test_designs_that_add_up_are_not_summaries():
    corners = [*itertools.product([10, 20], [0.1, 0.7], [3, 4]), (15, 0.4, 3.5)]
    design = pd.DataFrame(corners, columns=["a", "b", "c"])
    pooling = pd.DataFrame({"pool": ["max", "sum", "mean"], "width": [16, 48, 32]})
    doubling = pd.DataFrame({"a": [1, 1, 2, 4], "b": [0.5, 0.5, 1, 2]})
    mixtures = pd.DataFrame([*np.eye(3), [0.333, 0.333, 0.333]])
    for clean in (design, design.assign(y=design.sum(axis=1)), pooling, doubling, mixtures):
        assert tables.data_rows(clean).equals(clean)


def test_a_known_label_or_a_remark_names_no_summary(table):
    graded = with_row(table, 1.0, "Average", 2.0)
    assert len(tables.data_rows(graded, labels={"alloy": ["average"]})) == 25
    remarks = ["total loss of the sample", "SD", "mean of two", *[None] * 21]
    assert len(tables.data_rows(table.assign(notes=remarks))) == 24


@pytest.mark.parametrize(
    "spell, remedy",
    [
        ("{:.0f} °C".format, "Remove the unit"),
        ("{:.0f}K".format, "Remove the unit"),
        ("{:.0f}\u00a0mg/mL".format, "Remove the unit"),
        ("{:.0f} Grad".format, "Remove the unit"),
        ("{:.0f}%".format, "Remove the unit"),
        ("{:,.0f}".format, "thousands"),
        ("${:.2f}".format, "Convert it"),
        ("{:.0f} ± 5".format, "Put numbers"),
        (lambda v: "<1000" if v < 1000 else v, r"\('<1000'\).*in place of each limit"),
        (lambda v: "n.d." if v < 1050 else str(v), r"rows \d+ \('n.d.'\)"),
        (lambda v: "RT" if v < 1030 else v, r"rows \d+ \('RT'\)"),
    ],
)
def test_numbers_that_became_text(table, spell, remedy):
    for column in ("heat", "y"):
        with pytest.raises(SAID, match=f"'{column}'.*{remedy}"):
            read(table.assign(**{column: table.heat.map(spell)}))


def test_a_few_sizes_may_be_labels():
    with pytest.warns(TableWarning, match="read as labels"):
        assert read(with_column(["5 mm", "8 mm"]))[0].labels == ["5 mm", "8 mm"]
    assert read(with_column(["5 mm", "8 mm"]), categorical=["c"])[0].labels == ["5 mm", "8 mm"]


@pytest.mark.parametrize(
    "labels",
    [
        ["316L", "304L", "17-4PH"],
        ["2D", "3D"],
        ["1a", "2a", "3b"],
        ["3A", "4A", "5A"],
        ["1-butanol", "2-butanol", "2-MeTHF"],
        ["<20", "20-40", ">40"],
        ["-", "salt", "acid"],
        ["1:1", "1:2"],
        ["mean", "max", "sum"],
        ["Poor", "Good", "Average"],
    ],
)
def test_names_with_digits_are_labels(labels):
    assert read(with_column(labels))[0].labels == sorted(labels)


@pytest.mark.parametrize("categorical", [[], ["c"]])
def test_labels_may_be_close_but_not_differ_by_a_stray_stop(categorical):
    for pair in ("hexane/hexene", "A+/A-", "6-31G/6-31G*", "v1.1/v11", "steel/stel"):
        common, rare = pair.split("/")
        assert (
            len(read(with_column([common] * 23 + [rare]), categorical=categorical)[0].labels) == 2
        )
    with pytest.raises(TableError, match=r"'steel' and 'steel\.'.* rows 23 "):
        read(with_column(["steel"] * 23 + ["steel."]), categorical=categorical)


def test_case_matters_when_the_user_says_so():
    table = with_column(["Co"] * 23 + ["CO"])
    with pytest.raises(TableError, match="`categorical` if they are different things"):
        read(table)
    assert read(table, categorical=["c"])[0].labels == ["CO", "Co"]
    with pytest.raises(TableError, match="differ only by"):
        read(with_column(["Co", "Co "]), categorical=["c"])
    with pytest.raises(TableError, match=r"'Steel' and 'steel'.*rename one"):
        read(with_column(["steel"] * 23 + ["Steel"]), categorical=["c"])


def test_a_word_in_several_spellings_is_one_label():
    table = with_column(["steel", "zinc", "steel", "Steel", "STEEL ", "ｓｔｅｅｌ"], rows=6)
    for rows in (table, table[::-1].astype({"c": "category"})):
        assert read(rows)[0].labels == ["steel", "zinc"]
    assert list(read(table)[0].read(table)) == [0, 1, 0, 0, 0, 0]
    sources = with_column(["HF", "HF", "hf", "LF"]).assign(x=np.linspace(0, 1, 24) ** 2)
    assert read(sources, source="c")[-1].labels == ["HF", "LF"]


@pytest.mark.parametrize("typed, times", [("real.", 1), ("re-al", 5)])
def test_a_source_with_other_punctuation_does_not_pass_for_a_new_one(typed, times):
    table = with_column(["real"] * 2 + [typed] * times + ["model"] * 24)
    with pytest.raises(TableError, match="differ only by"):
        read(table.assign(x=np.linspace(0, 1, 24) ** 2), source="c")


def test_labels_are_checked_against_known_ones():
    assert tables.find_labels(pd.Series(["CO", "Co", "Ni"]), known=["Co", "CO"]) == [
        "CO",
        "Co",
        "Ni",
    ]
    with pytest.raises(TableError, match=r"rows 0 \('Steel'\)"):
        tables.find_labels(pd.Series(["Steel", "Steel"]), known=["steel"])
    garbled = "año".encode("cp1252").decode("cp1250")
    with pytest.raises(TableError, match=r"seems to mean 'año'.*CSV UTF-8"):
        tables.find_labels(pd.Series([garbled, "zinc"]), known=["año"])
    assert tables.find_labels(pd.Series(["β-Sn", "медь"]), known=["δ-Sn", "цинк"])


def test_files_that_pandas_reads_without_complaint(table):
    text = table.to_csv(index=False)
    header, body = text.split("\n", 1)
    twice = pd.concat([table[:4], table[4:8].reset_index(drop=True)])
    for file, message in [
        (twice.to_csv(), "'Unnamed: 0' looks like an id: a saved index"),
        (twice.reset_index().to_csv(index=False), "'index' looks like an id"),
        ("Trial 7,,\n" + text, "header seems to be in row 0.*skiprows"),
        ("Trial 7\nMarch\n" + text.replace(",", ";"), "row 1.*skiprows.*sep=';'"),
        ("Trial 7\n" + text, "header seems to be in row 0"),
        (f"{header}\n°C,,[MPa]\n{body}", r"'heat' has its unit below the header.*'°C'.*skiprows"),
        (text + text, r"repeats the header, in rows 24 "),
        (text.replace(",", "\t"), r"wrong separator. Pass sep='\\t'"),
        (table.to_csv(sep=";", decimal=",", index=False), "sep=';'"),
        (header + "\n" + body.replace("\n", ".5,\n").replace(".0,", ".5,"), "index_col=False"),
        (table[["heat", "y", "y"]].to_csv(index=False), "'y.1' looks like a second column 'y'"),
        (text.replace("zinc", "#REF!"), "a spreadsheet's errors"),
        ("heat,y\n950,1\n990,2\n1.020,3\n1.100,4\n", r"thousands separator.*rows 2 \(1.02\)"),
    ]:
        with pytest.raises(SAID, match=message):
            read(pd.read_csv(io.StringIO(file)))
    assert read(pd.read_csv(io.StringIO(text.replace("\n", ",,\n")))) == read(table)


def test_inputs_picks_the_columns(table):
    noted = with_row(table.assign(run=range(24), notes=None), None, None, None, 24, "to do")
    assert [column.name for column in read(noted, inputs=["heat"])] == ["heat"]
    assert [column.name for column in read(noted[:24], inputs=["run", "heat"])] == ["heat", "run"]
    for options, message in [
        ({"inputs": ["haet"]}, "Did you mean 'heat'"),
        ({"inputs": ["heat", "y"]}, "two roles"),
        ({"inputs": ["heat"], "categorical": ["alloy"]}, "not in inputs"),
    ]:
        with pytest.raises(TableError, match=message):
            read(table, **options)


def test_a_description_keeps_labels_as_text():
    columns = [tables.Column("a<b", ["<i>", "$x$", "R&D"]), tables.Column("from", ["fem", "lab"])]
    X = np.array([[0, 0], [1, 0], [1, 1]])
    shown = tables.describe("Emulator", columns, X, {"y": np.array([1.0, 2, np.nan])}, 1)
    assert shown.rows == [
        ("y", "response", "1 to 2"),
        ("a<b", "3 labels (1 untried)", "'<i>', '$x$', 'R&D'"),
        ("from", "source", "'fem': 2 rows"),
        ("from", "target source", "'lab': 1 row"),
    ]
    assert "<i>" in shown.text() and "<i>" not in shown.html() and "R&amp;D" in shown.html()


@pytest.mark.parametrize(
    "name, response, source",
    [
        ("al5083", "shot104_v1", "kind"),
        ("aryl_halides", "yield", "aryl_halide"),
        ("cofs", "HF", None),
        ("direct_arylation", "yield", None),
        ("dns_rom", "toughness", "source"),
        ("nmt_curves", "perplexity", None),
        ("nta_m2ax", "BBulkmodulus", None),
        ("redoxmers", "ered", None),
    ],
)
def test_real_tables_and_samples_of_them_draw_no_warning(name, response, source):
    whole = (
        pd.read_csv(data._path(f"{name}.csv"))
        .drop(columns=["entry"], errors="ignore")
        .dropna(axis=1)
    )
    assert read(whole, response, source)
    for seed, rows in enumerate([12, 20, 30, 60] * 2):
        sample = whole.sample(rows, random_state=seed)
        assert read(sample, response, source, inputs=list(whole.columns.drop(response)))


@pytest.mark.parametrize("digits", [2, 15])
@pytest.mark.parametrize("statistics", [["sum"], ["mean"], ["sum", "mean"], ["mean", "std"]])
def test_totals_and_averages_are_known_by_their_arithmetic(table, statistics, digits):
    numbers = table[["heat", "y"]][1:]  # with the first row, the mean heat is one of its levels
    summary = numbers.agg(statistics).round(digits).set_axis(range(99, 99 + len(statistics)))
    for untidy in (pd.concat([numbers, summary]), pd.concat([summary[:1], numbers])):
        with pytest.raises(TableError, match="Row 99 of table holds the totals or averages"):
            tables.data_rows(untidy)


def test_a_centre_point_is_told_from_an_average():
    rng = np.random.default_rng(0)
    corners = pd.DataFrame(itertools.product([10, 20], [0.1, 0.7], [3, 4]), columns=[*"abc"])
    lattice = [row for row in itertools.product(range(4), repeat=3) if sum(row) == 3]
    for design in (corners, pd.DataFrame(lattice, columns=[*"abc"]) / 3):
        centred = with_row(design, *design.mean())
        for _ in range(20):
            exact = centred @ rng.normal(size=3)
            for y in (exact, (exact + rng.normal(size=len(exact))).round(1)):
                assert len(tables.data_rows(centred.assign(y=y))) == len(centred)
        measured = design.assign(y=rng.normal(50, 10, len(design)).round(2))
        with pytest.raises(TableError, match="holds the totals or averages"):
            tables.data_rows(with_row(measured, *measured.mean()))


def test_each_kind_of_bad_cell_gets_its_remedy():
    with pytest.raises(TableError, match=r"Remove the unit.*below a detection limit"):
        tables.read_numbers(pd.Series([1, "2 kg", "n.d."], name="y"))
