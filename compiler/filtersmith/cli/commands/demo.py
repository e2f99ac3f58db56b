"""`filtersmith demo`."""

from dataclasses import asdict

import click

import filtersmith as fs
from filtersmith.cli import options
from filtersmith.cli.terminal import BACKENDS, finish, working


@click.command()
@options.as_json
def demo(as_json: bool) -> None:
    """Compile a shipped spec, and run it on simulated data."""
    with working() as progress:
        done = fs.demo(progress=progress)
    lines = [
        f"Compiled the spec {done.name} to {done.design}.",
        f"Filtered {done.rows:,} simulated rows, with {done.missing:,} readings missing, through "
        f"{BACKENDS[done.backend]} in {done.seconds * 1e3:.1f} ms.",
        "",
        f"  {'estimate':10}{'true RMS error':>16}{'reported std':>16}",
        *(f"  {name:10}{true:16.3f}{said:16.3f}" for name, (true, said) in done.errors.items()),
        "",
        "Next: `filtersmith new NAME` writes a spec to edit.",
    ]
    finish(as_json, asdict(done), lines)
