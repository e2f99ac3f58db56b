"""Shows progress, notices, results and errors, each on the right stream."""

import json
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from filtersmith.errors import FiltersmithError
from filtersmith.progress import Progress

BACKENDS = {"c": "the compiled C", "python": "the generated Python"}
_LOG_SECONDS = 3.0


@contextmanager
def working() -> Iterator[Progress]:
    """Runs a command's work. A user's mistake ends it with a message and status 2."""
    from filtersmith_runtime import FilterError

    caught: list[warnings.WarningMessage] = []
    try:
        with (
            warnings.catch_warnings(record=True) as caught,
            (_bar if sys.stderr.isatty() else _log)() as progress,
        ):
            warnings.simplefilter("default", UserWarning)
            yield progress
    except (FiltersmithError, FilterError) as error:
        failure, status = str(error), 2
    except MemoryError:
        failure, status = "This needs more memory than there is. Use a smaller model.", 2
    except KeyboardInterrupt:
        failure, status = "Interrupted. No output was changed.", 130
    else:
        failure, status = "", 0
    finally:
        for message in dict.fromkeys(str(each.message) for each in caught):
            click.echo(f"Warning: {message}", err=True)
    if status:
        click.echo(failure, err=True)
        raise SystemExit(status)


def finish(as_json: bool, document: Any, lines: Iterable[str], notes: Iterable[str] = ()) -> None:
    """Prints a command's result, for a program or for a person."""
    from filtersmith.targets.manifest import jsonable

    for note in notes:
        click.echo(f"Note: {note}", err=True)
    click.echo(json.dumps(jsonable(document), indent=2) if as_json else "\n".join(lines))


@contextmanager
def _bar() -> Iterator[Progress]:
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:

        def show(activity: str, fraction: float | None) -> None:
            if not bar.tasks or bar.tasks[0].description != activity:
                for task in bar.task_ids:
                    bar.remove_task(task)
                bar.add_task(activity, total=None if fraction is None else 1)
            bar.update(bar.task_ids[0], completed=fraction)

        show("Starting", None)
        yield show


@contextmanager
def _log() -> Iterator[Progress]:
    """Where there is no terminal, a line now and then: none at all for short work."""
    latest, done = ["Starting"], threading.Event()

    def report() -> None:
        while not done.wait(_LOG_SECONDS):
            click.echo(f"{latest[0]} ...", err=True)

    def note(activity: str, fraction: float | None) -> None:
        latest[0] = activity if fraction is None else f"{activity}: {fraction:.0%}"

    threading.Thread(target=report, daemon=True).start()
    try:
        yield note
    finally:
        done.set()
