"""Runs a filter over a data file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import filtersmith_runtime as rt
from filtersmith.data.atomic import refuse_to_overwrite
from filtersmith.data.reader import Table, open_table
from filtersmith.data.writer import table_writer
from filtersmith.errors import DataError, listing
from filtersmith.progress import Progress, silent
from filtersmith.system.arrays import Array
from filtersmith.targets.bundle import MANIFEST
from filtersmith.tasks.building import Backend, compile
from filtersmith.tasks.specs import Source, load_spec


@dataclass(frozen=True)
class RunSummary:
    """What `run` did. `missing` counts the readings that the data lacked."""

    rows: int
    log_likelihood: float
    missing: int
    backend: str
    outputs: tuple[str, ...]
    notes: tuple[str, ...]


def run(
    source: Source,
    data: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    columns: Mapping[str, str] | None = None,
    missing: Sequence[str] = (),
    parameters: Mapping[str, Any] | None = None,
    backend: Backend = "auto",
    progress: Progress = silent,
) -> RunSummary:
    """Filters a CSV file with a spec or a built folder, and writes NAME and NAME_std for each row.

    Sensors and inputs are read from the columns of their names; `columns` maps a name to another
    header. `missing` lists further texts or numbers that mark a missing reading.
    """
    data, output = Path(data), Path(output)
    refuse_to_overwrite(output, data)
    with open_table(data, missing) as table:
        filter = _load(source, output, parameters, backend, progress)
        positions = _locate(table, filter, columns or {})
        notes = [*filter.manifest.get("notes", ())]
        if stood_in := [name for name in filter.inputs if name not in positions]:
            notes.append(
                f"The data has no column for {listing(stood_in)}: the spec's signal is used."
            )
        names = [key for name in filter.outputs for key in (name, f"{name}_std")]
        rows = gaps = 0
        with table_writer(output, names) as write:
            for values, lines in table.pieces(
                list(positions.values()), len(names) + len(table.header)
            ):
                given = dict(zip(positions, values.T, strict=True))
                _require_inputs(table, filter, given, lines)
                given = filter.signals(len(lines), rows) | given
                y = np.array([given[name] for name in filter.sensors]).T
                u = np.array([given[name] for name in filter.inputs]).T if filter.inputs else None
                result = filter.feed(y, u)
                write(np.stack([result.estimates, result.std], axis=-1).reshape(len(y), -1))
                rows, gaps = rows + len(y), gaps + int(np.isnan(y).sum())
                progress("Filtering", table.fraction_read)
            if not rows:
                raise DataError(f"{data} has column names but no rows.")
    return RunSummary(
        rows, filter.log_likelihood, gaps, filter.backend, filter.outputs, tuple(notes)
    )


def _load(
    source: Source,
    output: Path,
    parameters: Mapping[str, Any] | None,
    backend: Backend,
    progress: Progress,
) -> rt.Filter:
    if isinstance(source, str | os.PathLike) and os.path.lexists(Path(source, MANIFEST)):
        progress("Compiling", None)
        filter = rt.load(source, backend, parameters)
        files = (MANIFEST, *filter.manifest["files"].values())
        refuse_to_overwrite(output, *(Path(source, name) for name in files))
        return filter
    spec = load_spec(source)
    refuse_to_overwrite(output, spec.path)
    return compile(spec, parameters=parameters, backend=backend, progress=progress)


def _locate(table: Table, filter: rt.Filter, columns: Mapping[str, str]) -> dict[str, int]:
    """The column of each sensor and input, but for inputs whose signal stands in."""
    wanted = (*filter.sensors, *filter.inputs)
    if strangers := [name for name in columns if name not in wanted]:
        raise DataError(
            f"A column is given for {listing(strangers)}, which the filter does not read.\n"
            f"Write --column NAME=HEADER, where NAME is one of {listing(wanted, 40)}."
        )
    optional = filter.signals(0).keys() - columns.keys()
    positions = {}
    for name in wanted:
        header = columns.get(name, name)
        if (position := table.find(header)) is not None:
            positions[name] = position
        elif name not in optional:
            raise table.absent(header, name)
    return positions


def _require_inputs(
    table: Table, filter: rt.Filter, given: Mapping[str, Array], lines: list[int]
) -> None:
    for name in filter.inputs:
        if name in given and (gaps := np.isnan(given[name])).any():
            problem = f"the input {name} is missing.\nOnly sensors may have gaps: fill it in."
            raise DataError(table.complaint(lines[int(np.argmax(gaps))], problem))
