"""The command gives one plain answer. tests/test_docs.py runs a whole week with it."""

from pathlib import Path

import pandas as pd
import pytest
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

from ax_integration import cli, hooks, load_campaign, save_campaign
from ax_integration.strategy import trial_data_of
from tests.ax_integration.loop import SINGLE, X, make_client

pytestmark = pytest.mark.usefixtures("quick_fits")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    def run(line):
        try:
            status = cli.main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    save_campaign(make_client([X], **SINGLE, budget=3), "c.json")
    return run


@pytest.mark.parametrize("name", ["", "attach", "suggest", "record", "status", "report"])
def test_help(command, name):
    status, out, _ = command(f"{name} --help")
    assert status == 0 and out.startswith(f"usage: botorch-gpplus {name}")


@pytest.mark.parametrize(
    "line, cause",
    [
        ("status none.json", "none.json"),
        ("status notes.json", "not a saved campaign"),
        ("record c.json none.csv", "none.csv: No such file"),
        ("record c.json old.csv", "go to `botorch-gpplus attach`"),
        ("attach c.json old.csv --sem y", "joined by '='"),
        ("attach c.json old.csv --sem y=error", "no column 'error'"),
        ("suggest c.json 2 old.csv", "another name"),
        ("suggest c.json -1 a.csv", "at least 0"),
        ("suggest c.json 1000000 a.csv", "limit"),
        ("suggest c.json 2 a.csv --fixed x=0,5", "takes a number"),
        ("suggest c.json 2 a.csv --fixed x=nan", "nan"),
        ("suggest c.json 2 a.csv --fixed x=0.1 --fixed x=0.2", "twice"),
        ("suggest c.json 2 a.csv --fixed xx=0.5", "Did you mean 'x'"),
        ("suggest c.json 2 a.csv --fixed x=7", "--fixed has 'x': 7.0. It must be a number from 0"),
        ("record old.csv c.json", "The campaign comes first"),
        ("report c.json c.json", ".html"),
    ],
)
def test_a_refusal_is_one_line_and_changes_nothing(command, line, cause):
    Path("old.csv").write_text("x,y\n0.5,1\n")
    Path("notes.json").write_text("[]")
    before = {path: path.read_bytes() for path in Path().glob("[!.]*")}
    status, out, err = command(line)
    assert (status, out, len(err.splitlines())) == (1, "", 1) and cause in err
    assert {path: path.read_bytes() for path in Path().glob("[!.]*")} == before


def test_an_older_sheet_is_taken_only_on_request(command):
    command("suggest c.json 1")
    for name, value in (("old", 95), ("new", 9.5)):
        Path(f"{name}.csv").write_text(f"trial_index,y\n0,{value}\n")
        command(f"record c.json {name}.csv")
    status, out, err = command("record c.json old.csv")
    assert (status, err) == (0, "") and "trial 0: y = 95," in out and "pass --revert" in out
    assert "from 9.5 to 95" in command("record c.json old.csv --revert")[1]


def test_a_url_that_is_out_of_place_is_not_repeated(command):
    for start in ("", "status c.json", "suggest c.json"):
        status, _, err = command(f"{start} sqlite:///c.db?password=secret")
        assert status == 2 and "secret" not in err


def test_warnings_and_the_end_of_the_budget(command):
    status, out, err = command("suggest c.json 5 a.csv")
    assert (status, out) == (0, "Wrote a.csv: trials 0-2.\n")
    assert err.startswith("Warning: The batch has 3 of 5 trials")
    pd.read_csv("a.csv").assign(y=1).to_csv("a.csv", index=False)
    assert command("record c.json a.csv") == (0, "Completed: trials 0-2.\n", "")
    pd.read_csv("a.csv").assign(y=[1, 1, 2]).to_csv("a.csv", index=False)
    status, out, err = command("record c.json a.csv")
    assert out.endswith("Corrected trial 2: y from 1 to 2.\n") and not err
    status, _, err = command("suggest c.json 1 b.csv")
    assert status == 1 and "budget" in err and not Path("b.csv").exists()


def test_options_reach_a_database_of_several_campaigns(command):
    parameters = [
        X,
        RangeParameterConfig("n", (1, 9), "int"),
        ChoiceParameterConfig("lot", ["010", "10"], "str", False),
        ChoiceParameterConfig("dry", [True, False], "bool", False),
    ]
    for name in ("one", "two"):
        client = make_client(parameters, **SINGLE)
        hooks.experiment_of(client).name = name
        save_campaign(client, "c.db")
    status, _, err = command("status c.db")
    assert status == 1 and "'one', 'two'" in err and "--name" in err
    assert command("suggest c.db 1 a.xlsx --name two --fixed x=1 n=4 lot=010 dry=False")[0] == 0
    sheet = pd.read_excel("a.xlsx", dtype={"lot": str})
    with pd.ExcelWriter("a.xlsx") as book:
        for tab, y in (("Mon", 1), ("Tue", 2)):
            sheet.assign(y=y, error=0.1).to_excel(book, sheet_name=tab, index=False)
    assert "--sheet" in command("record c.db a.xlsx --name two")[2]
    assert command("record c.db a.xlsx --name two --sheet Tue --sem y=error")[0] == 0
    (record,) = trial_data_of(load_campaign("c.db", name="two")).records
    assert record.parameters == {"x": 1, "n": 4, "lot": "010", "dry": False}
    assert record.measurements == {"y": (2, 0.1)}
    assert command("suggest c.db 0 --name one")[:2] == (0, "No trial is running.\n")


def test_a_spent_budget_can_be_raised(command):
    command("suggest c.json 3")
    assert command("suggest c.json 1")[0] == 1
    assert command("suggest c.json 1 a.csv --budget 5")[1] == "Wrote a.csv: trial 3.\n"
    assert "4 of 5" in command("status c.json")[1]
