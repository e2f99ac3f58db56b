"""The options that several commands share."""

from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])


def _pairs(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> Any:
    pairs: dict[str, Any] = {}
    for text in texts:
        # A number holds no equals sign, but a header may, and so may the first place in a name.
        at = text.rfind("=") if option.name == "parameters" else text.find("=", 1)
        if at < 1:
            raise click.BadParameter(f"{text!r} is not of the form {option.metavar}.")
        name, value = text[:at], text[at + 1 :]
        if name in pairs:
            raise click.BadParameter(f"{name} is given twice.")
        pairs[name] = _number(name, value) if option.name == "parameters" else value
    return pairs


def _number(name: str, text: str) -> float:
    try:
        return float(Fraction(text) if "/" in text else text)
    except (ValueError, ArithmeticError):
        raise click.BadParameter(f"{name} must be a number, not {text!r}.") from None


parameters = click.option(
    "--set",
    "parameters",
    metavar="NAME=VALUE",
    multiple=True,
    callback=_pairs,
    help="Override a parameter. May be repeated.",
)
columns = click.option(
    "--column",
    "columns",
    metavar="NAME=HEADER",
    multiple=True,
    callback=_pairs,
    help="Read a sensor or an input from a column of another name. May be repeated.",
)
missing = click.option(
    "--missing",
    metavar="CODE",
    multiple=True,
    help="A text or a number, such as -9999, that marks a missing value. May be repeated.",
)
as_json = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON document on standard output."
)


def output(metavar: str, help: str) -> Callable[[Command], Command]:
    kind = click.Path(path_type=Path, readable=False)
    return click.option("-o", "--output", metavar=metavar, type=kind, required=True, help=help)


def _together(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


# How a log is read: the keywords of `read_record`.
reading = _together(
    columns,
    click.option("--time", metavar="HEADER", help="The column of times: numbers or timestamps."),
    missing,
)
# Where many files are worked on: the keywords of `spread`.
spreading = _together(
    click.option(
        "--workers",
        type=click.IntRange(min=1),
        help="How many files to work on at once.  [default: one for each core]",
    ),
    click.option("--cluster", metavar="ADDRESS", help="Work on the Dask cluster at this address."),
)
