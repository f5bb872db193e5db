"""The command `botorch-gpplus`: a week at the bench, with no Python."""

import argparse
import io
import logging
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from ax.core.parameter import Parameter, ParameterType
from ax.exceptions.core import AxError, AxOptimizationWarning

from ax_integration import (
    attach_results,
    campaign_status,
    hooks,
    record_results,
    suggest_batch,
    write_overview,
)
from ax_integration.reports.text import trials_text
from ax_integration.storage.access import reading
from botorch_gpplus import tables
from botorch_gpplus.fit import OutlierWarning
from botorch_gpplus.limits import MAX_BATCH

PROGRAM = "botorch-gpplus"
REFUSED = 1
INTERRUPTED = 130
# Other warnings are meant for programmers.
SHOWN_WARNINGS = (AxOptimizationWarning, OutlierWarning, tables.TableWarning)
# What a message of the library calls each part of the command.
SPELLINGS = {
    r"\battach_results\b": f"`{PROGRAM} attach`",
    r"\brecord_results\b": f"`{PROGRAM} record`",
    r"\bsuggest_batch\b": f"`{PROGRAM} suggest`",
    r"(?<=[ `])(sheet|name)=(?=[`.,'\" ])": r"--\1",
    r"\bas name:": "as --name:",
    r"\brevert=True\b": "--revert",
    r"\bfixed_parameters\b": "--fixed",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack a label's letters
    logged = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            for category in SHOWN_WARNINGS:
                warnings.simplefilter("always", category)
            answer = options.run(options)
    except KeyboardInterrupt:
        _say(f"{PROGRAM}: Interrupted. `{PROGRAM} status` shows what the campaign holds.")
        return INTERRUPTED
    except Exception as error:
        _say(f"{PROGRAM}: {_reason(error)}")
        return REFUSED
    finally:
        logging.disable(logged)
    print(answer)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        if _spelt(message) not in " ".join(answer.splitlines()):
            _say(f"Warning: {message}")
    return 0


def _say(message: str) -> None:
    print(_spelt(message), file=sys.stderr)


def _spelt(message: str) -> str:
    for pattern, spelling in SPELLINGS.items():
        message = re.sub(pattern, spelling, message)
    return message


def _reason(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror and error.filename:
        text = f"{error.filename}: {error.strerror}."
    elif isinstance(error, ValueError | OSError | ImportError | AxError):
        text = str(error)
    else:
        text = f"{type(error).__name__}: {error}"
    return " ".join([text.strip(), *getattr(error, "__notes__", [])])


def _attach(options: argparse.Namespace) -> str:
    sem = _named("--sem", options.sem)
    indices = attach_results(
        options.campaign, options.table, sem, sheet=options.sheet, name=options.name
    )
    return f"Attached: {trials_text(indices)}." if indices else "The table has no new rows."


def _suggest(options: argparse.Namespace) -> str:
    fixed: dict[str, Any] = _named("--fixed", options.fixed)
    if fixed:
        parameters = hooks.experiment_of(reading(options.campaign, options.name)).parameters
        fixed = {name: _value(parameters.get(name), text) for name, text in fixed.items()}
    sheet = suggest_batch(
        options.campaign,
        options.count,
        shared=options.shared,
        fixed=fixed,
        control=options.control,
        budget=options.budget,
        path=options.path,
        name=options.name,
    )
    if sheet.empty:
        return "No trial is running."
    if options.path is None:
        return sheet.to_string(index=False, na_rep="", float_format="{:.12g}".format)
    return f"Wrote {options.path}: {trials_text(sheet.iloc[:, 0].tolist())}."


def _record(options: argparse.Namespace) -> str:
    sem = _named("--sem", options.sem)
    account = record_results(
        options.campaign,
        options.table,
        sem,
        sheet=options.sheet,
        name=options.name,
        revert=options.revert,
    )
    return _spelt(repr(account))


def _status(options: argparse.Namespace) -> str:
    return repr(campaign_status(reading(options.campaign, options.name)))


def _report(options: argparse.Namespace) -> str:
    # The page replaces whatever is there, which must never be a campaign or a sheet.
    if Path(options.page).suffix.lower() not in (".html", ".htm"):
        raise ValueError("The name of the page must end in .html.")
    write_overview(reading(options.campaign, options.name), options.page)
    return f"Wrote {options.page}."


def _named(option: str, pairs: Sequence[str]) -> dict[str, str]:
    values: dict[str, str] = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not equals:
            raise ValueError(f"{option} takes a name and a value, joined by '='. It got {pair!r}.")
        if name in values:
            raise ValueError(f"{option} names {name!r} twice.")
        values[name] = value
    return values


def _value(parameter: Parameter | None, text: str) -> Any:
    """The text as a value of the parameter's type. `suggest_batch` checks that it is allowed."""
    if parameter is None or parameter.parameter_type is ParameterType.STRING:
        return text
    if parameter.parameter_type is ParameterType.BOOL:
        return {"true": True, "false": False}.get(text.lower(), text)
    try:
        number = float(text)
    except ValueError:
        raise ValueError(f"{parameter.name!r} takes a number such as 1.5, not {text!r}.") from None
    return tables.plain(number) if parameter.parameter_type is ParameterType.INT else number


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # It repeats an argument that is out of place, and a database's URL may hold a password.
        super().error(re.sub(r"\S+://.*", "a URL", message))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=PROGRAM,
        description="Run a campaign from spreadsheets. Python's save_campaign sets one up.",
    )
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    def command(name: str, run: Callable[..., str], text: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text)
        sub.add_argument("campaign", help="a .json file, a SQLite file or a database's URL")
        sub.add_argument("--name", help="the campaign's name, in a database that holds several")
        sub.set_defaults(run=run)
        return sub

    _add_table(command("attach", _attach, "Add a table of past results as new trials."))
    suggest = command("suggest", _suggest, "Start a batch of trials, and write its sheet.")
    suggest.add_argument(
        "count", type=int, help=f"how many, up to {MAX_BATCH:,}; 0 lists the running trials again"
    )
    suggest.add_argument("path", nargs="?", help="the .xlsx or .csv file; without it, it prints")
    _add_list(suggest, "--shared", "PARAMETER", "it takes one value in the whole batch")
    _add_list(suggest, "--fixed", "PARAMETER=VALUE", "it takes this value in the whole batch")
    suggest.add_argument(
        "--control",
        nargs="?",
        type=int,
        const=True,
        default=False,
        metavar="TRIAL",
        help="one row repeats an earlier trial, or this one, to show any drift",
    )
    suggest.add_argument(
        "--budget", type=float, metavar="TOTAL", help="the campaign's total cost from here on"
    )
    record = command("record", _record, "Record the results that were typed into a sheet.")
    _add_table(record)
    record.add_argument(
        "--revert", action="store_true", help="go back to values that were corrected since"
    )
    command("status", _status, "Say what is spent, what is best, and what more may gain.")
    report = command("report", _report, "Write the campaign's overview as one web page.")
    report.add_argument("page", help="the .html file to write")
    return parser


def _add_table(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", help="the .xlsx or .csv file with the results")
    parser.add_argument("--sheet", metavar="TAB", help="the tab, in a workbook that has several")
    _add_list(parser, "--sem", "METRIC=COLUMN", "the column of a metric's standard errors")


def _add_list(parser: argparse.ArgumentParser, option: str, form: str, text: str) -> None:
    parser.add_argument(option, action="extend", nargs="+", default=[], metavar=form, help=text)


if __name__ == "__main__":
    sys.exit(main())
