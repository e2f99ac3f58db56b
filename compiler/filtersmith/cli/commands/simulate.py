"""`filtersmith simulate`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

import filtersmith as fs
from filtersmith.cli import options
from filtersmith.cli.terminal import finish, working
from filtersmith.errors import counted, listing


@click.command()
@click.argument("spec")
@click.option("--steps", type=int, default=1000, show_default=True, help="The number of rows.")
@click.option("--seed", type=int, default=0, show_default=True, help="Seeds the random draws.")
@click.option(
    "--draw",
    type=click.Choice(["nominal", "random", "extreme"]),
    default="nominal",
    show_default=True,
    help="Take what is uncertain as nominal, at random within its bounds, or at those bounds.",
)
@options.output("OUT.csv", "A .csv, .tsv or .parquet file, or - for standard output.")
@options.parameters
@options.as_json
def simulate(spec: str, steps: int, output: Path, as_json: bool, **settings: Any) -> None:
    """Draw inputs, measurements and true values from the model."""
    options.refuse_two_on_stdout(output, as_json)
    piped = str(output) == "-"
    with working(quiet=piped) as progress:
        done = fs.simulate_to_file(spec, steps, output, progress=progress, **settings)
    place = "standard output" if piped else output
    lines = [f"Wrote {counted(done.rows, 'row')} of {listing(done.columns)} to {place}."]
    constants = [f"{name} = {value:.6g}" for name, value in done.drawn.get("constants", {}).items()]
    lines += [f"Drew {listing(constants)}."] if constants else []
    finish(as_json, asdict(done), lines, done.notes, piped)
