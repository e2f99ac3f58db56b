"""The commands that make a filter and run it."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

import filtersmith as fs
from filtersmith.cli import options
from filtersmith.cli.terminal import finish, working
from filtersmith.errors import counted, listing

_BACKENDS = {"c": "the compiled C", "python": "the generated Python"}


@click.command()
@options.as_json
def demo(as_json: bool) -> None:
    """Compile a shipped spec, and run it on simulated data."""
    with working() as progress:
        done = fs.demo(progress=progress)
    lines = [
        f"Compiled the spec {done.name} to {done.design}.",
        f"Filtered {done.rows:,} simulated rows, with {done.missing:,} readings missing, through "
        f"{_BACKENDS[done.backend]} in {done.seconds * 1e3:.1f} ms.",
        "",
        f"  {'estimate':10}{'true RMS error':>16}{'reported std':>16}",
        *(f"  {name:10}{true:16.3f}{said:16.3f}" for name, (true, said) in done.errors.items()),
        "",
        "Next: `filtersmith new NAME` writes a spec to edit.",
    ]
    finish(as_json, asdict(done), lines)


@click.command()
@click.argument("name")
@options.as_json
def new(name: str, as_json: bool) -> None:
    """Write NAME.py, a commented spec to start from."""
    with working():
        path = fs.new(name)
    finish(as_json, {"path": str(path)}, [f"Wrote {path}. Its first lines say what to do next."])


@click.command()
@click.argument("spec")
@options.output("DIR", "The folder to write into.")
@click.option(
    "--precision",
    type=click.Choice(["double", "single"]),
    default="double",
    show_default=True,
    help="The floating-point type of the C.",
)
@options.parameters
@options.as_json
def build(spec: str, output: Path, as_json: bool, **settings: Any) -> None:
    """Design the filter, and write it as Python and C."""
    with working() as progress:
        manifest = fs.build(spec, output, progress=progress, **settings)
    kernel = manifest["kernel"]
    sizes = [counted(len(manifest[f"{kind}s"]), kind) for kind in ("state", "sensor", "output")]
    lines = [
        f"Wrote {listing([*manifest['files'].values(), 'manifest.json'])} in {output}.",
        f"{manifest['design']}: {', '.join(sizes)}; {kernel['form']}, "
        f"{kernel['operations']:,} operations a row.",
    ]
    finish(as_json, manifest, lines, manifest["notes"])


@click.command()
@click.argument("spec")
@click.option("--steps", type=int, default=1000, show_default=True, help="The number of rows.")
@click.option("--seed", type=int, default=0, show_default=True, help="Seeds the random draws.")
@options.output("OUT.csv", "The file to write.")
@options.parameters
@options.as_json
def simulate(spec: str, steps: int, output: Path, as_json: bool, **settings: Any) -> None:
    """Draw inputs, measurements and true values from the model."""
    with working() as progress:
        done = fs.simulate_to_file(spec, steps, output, progress=progress, **settings)
    line = f"Wrote {counted(done.rows, 'row')} of {listing(done.columns)} to {output}."
    finish(as_json, asdict(done), [line], done.notes)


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
        f"Filtered {counted(done.rows, 'row')}{gaps} through {_BACKENDS[done.backend]}. "
        f"The log-likelihood is {done.log_likelihood:.8g}.",
        f"Wrote {listing(done.outputs)}, with standard deviations, to {output}.",
    ]
    finish(as_json, asdict(done), lines, done.notes)
