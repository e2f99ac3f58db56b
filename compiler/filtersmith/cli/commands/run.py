"""`filtersmith run`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

import filtersmith as fs
from filtersmith.cli import options
from filtersmith.cli.terminal import BACKENDS, finish, working
from filtersmith.errors import counted, listing


@click.command()
@click.argument("source", metavar="SPEC_OR_DIR")
@click.argument("data")
@options.output("OUT.csv", "The file to write: NAME and NAME_std for each row of DATA.")
@options.columns
@options.missing
@options.parameters
@click.option(
    "--backend",
    type=click.Choice(["auto", "c", "python"]),
    default="auto",
    show_default=True,
    help="Which generated code to run. auto takes the C if it can be compiled.",
)
@options.as_json
def run(source: str, data: str, output: Path, as_json: bool, **settings: Any) -> None:
    """Filter a CSV file, with a spec or a built folder."""
    with working() as progress:
        done = fs.run(source, data, output, progress=progress, **settings)
    gaps = f", with {counted(done.missing, 'reading')} missing," if done.missing else ""
    lines = [
        f"Filtered {counted(done.rows, 'row')}{gaps} through {BACKENDS[done.backend]}. "
        f"The log-likelihood is {done.log_likelihood:.8g}.",
        f"Wrote {listing(done.outputs)}, with standard deviations, to {output}.",
    ]
    finish(as_json, asdict(done), lines, done.notes)
