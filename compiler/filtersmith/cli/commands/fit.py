"""`filtersmith fit`."""

import math
from pathlib import Path
from typing import Any

import click

import filtersmith as fs
from filtersmith.cli import options
from filtersmith.cli.columns import aligned
from filtersmith.cli.terminal import finish, working
from filtersmith.errors import counted


@click.command()
@click.argument("spec")
@click.argument("data", nargs=-1, required=True)
@click.option(
    "--free",
    metavar="A,B",
    multiple=True,
    required=True,
    help="The parameters to fit. The search starts at their declared values, or at --set.",
)
@click.option(
    "-o",
    "--output",
    metavar="OUT.json",
    type=click.Path(path_type=Path, readable=False),
    help="Write the values as JSON, for --parameters of the other commands.",
)
@options.reading
@options.parameters
@options.as_json
def fit(spec: str, data: tuple[str, ...], as_json: bool, **settings: Any) -> None:
    """Fit parameters to one log or several, by maximum likelihood."""
    with working() as progress:
        done = fs.fit(spec, data, progress=progress, **settings)
    rows = [
        [
            name,
            f"{each.value:.6g}",
            f"{float(format(each.std, '.3g')):g}" if math.isfinite(each.std) else "unbounded",
            "" if each.determined else "not determined",
        ]
        for name, each in done.parameters.items()
    ]
    lines = [
        *aligned([["parameter", "value", "standard error", ""], *rows]),
        "",
        f"The log-likelihood of {counted(done.rows, 'row')} is {done.log_likelihood:.8g}.",
        done.verdict,
        *(fault for check in done.innovations for fault in check.faults),
    ]
    if output := settings["output"]:
        lines.append(f"Wrote {output}. Other commands take it as --parameters {output}.")
    finish(as_json, done.to_dict(), lines, done.notes)
