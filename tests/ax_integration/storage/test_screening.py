"""A stored campaign may hold formulas, and no programs."""

import contextlib
import json
import sqlite3

import pytest
from ax.api.configs import DerivedParameterConfig, RangeParameterConfig
from ax.core.derived_metric import ExpressionDerivedMetric
from ax.exceptions.core import UnsupportedError

from ax_integration import hooks, load_campaign, run_campaign, save_campaign
from ax_integration.data.set_points import set_points
from ax_integration.storage.screening import check_formula, check_name
from tests.ax_integration.loop import METAL, METHOD, X, make_client, measure

# It prints 42 if it is run.
PROGRAM = "print(6 * 7)"
SPACE = [X, RangeParameterConfig("z", (0, 1), "float"), METAL, METHOD]
SPACE += [DerivedParameterConfig("rest", "1 - x", "float")]


def campaign():
    return make_client(SPACE, "-abs(y - 62)", ["a + b <= 1", "mass <= 2"], ["x + z <= 1.5"])


@pytest.mark.parametrize(
    "text",
    [
        "-abs(size - 62)",
        "-(size - 62.5)**2, -Abs(ph - 7), 2*val.loss",
        "-(3*y - 6e1)^2",
        "mass <= 1.1 * baseline",
        "flow rate / 3 + µ + f(x) + a:b >= -7e-09",
    ],
)
def test_formulas_pass(text):
    assert check_formula(text) is None


def test_a_name_may_have_a_unit():
    assert check_name("density (g/cm^3)") is None


@pytest.mark.parametrize(
    "text",
    [
        PROGRAM,
        f"abs({PROGRAM})",
        "(y).real",
        "(y)*baseline.real",
        "print__lparen____rparen__",
        'y + "1"',
        "y + 99999999!",
        "9**9**9*y",
        "((9**99)**99)*y",
        "1e999999999*y",
        "(y,)*99",
        "(" * 5000,
    ],
)
def test_programs_do_not(text):
    for check in (check_formula, check_name):
        with pytest.raises(ValueError, match="not a plain formula"):
            check(text)


def in_aims(stored):
    return stored["optimization_config"]


@pytest.mark.parametrize(
    "part_of, key",
    [
        (lambda e: in_aims(e)["objective"], "expression"),
        (lambda e: in_aims(e)["outcome_constraints"][0], "expression"),
        (lambda e: in_aims(e)["outcome_constraints"][1]["metric"], "name"),
        (lambda e: e["search_space"]["parameter_constraints"][0], "inequality"),
        (lambda e: e["search_space"]["parameters"][-1], "expression_str"),
        (lambda e: e["tracking_metrics"][-1], "expression_str"),
    ],
)
def test_json_is_checked_before_ax_reads_it(tmp_path, capsys, part_of, key):
    client = campaign()
    ratio = ExpressionDerivedMetric("ratio", ["a", "b"], "a / b**2")
    hooks.experiment_of(client).add_metric(ratio)
    save_campaign(client, path := tmp_path / "a.json")
    assert "ratio" in hooks.experiment_of(load_campaign(path)).metrics
    stored = json.loads(path.read_text())
    part_of(stored["experiment"])[key] = PROGRAM
    path.write_text(json.dumps(stored))
    for load in (load_campaign, lambda p: run_campaign(campaign(), measure, 9, save_to=p)):
        with pytest.raises(ValueError, match="not a plain formula"):
            load(path)
    assert "42" not in capsys.readouterr().out


@pytest.mark.parametrize(
    "update",
    [
        f"parameter_v2 set expression_str = '{PROGRAM}' where name = 'rest'",
        f"""parameter_constraint_v2 set constraint_dict = '{{"{PROGRAM}": 1}}'""",
        f"""parameter_constraint_v2 set constraint_dict = '{{"x": "{PROGRAM}"}}'""",
        f"parameter_constraint_v2 set bound = '{PROGRAM}'",
        f"metric_v2 set name = '{PROGRAM}' where name = 'a'",
        f"metric_v2 set properties = replace(properties, 'abs(y - 62)', '{PROGRAM}')",
        f"experiment_v2 set properties = replace(properties, 'a + b', '{PROGRAM}')",
    ],
)
def test_a_database_is_checked_before_ax_reads_it(tmp_path, capsys, update):
    save_campaign(campaign(), path := tmp_path / "a.db")
    with contextlib.closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(f"update {update}")
    with pytest.raises(ValueError, match="not a plain formula"):
        load_campaign(path)
    assert "42" not in capsys.readouterr().out


def test_what_ax_takes_for_a_name_is_not_run_by_us(capsys):
    config = hooks.experiment_of(make_client(objective="y + 0*print(42)")).optimization_config
    with pytest.raises(UnsupportedError):
        set_points(config.objective)
    assert "42" not in capsys.readouterr().out
