"""`filtersmith new`."""

import click

import filtersmith as fs
from filtersmith.cli import options
from filtersmith.cli.terminal import finish, working


@click.command()
@click.argument("name")
@options.as_json
def new(name: str, as_json: bool) -> None:
    """Write NAME.py, a commented spec to start from."""
    with working():
        path = fs.new(name)
    finish(as_json, {"path": str(path)}, [f"Wrote {path}. Its first lines say what to do next."])
