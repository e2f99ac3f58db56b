"""Reads what a filter needs from a log: its sensors, its inputs and the time."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypedDict, Unpack

import numpy as np

import filtersmith_runtime as rt
from filtersmith.data.reader import open_table
from filtersmith.errors import DataError
from filtersmith.system.arrays import Array
from filtersmith.tasks.running import _locate, _require_inputs

# The path of a file, or a data frame.
Data: TypeAlias = str | os.PathLike[str] | Any


class Reading(TypedDict, total=False):
    """How a log is read."""

    columns: Mapping[str, str] | None
    time: str | None
    missing: Sequence[str]


@dataclass(frozen=True)
class Record:
    """A whole log, as `filter.run(y, u, time=time)` takes it.

    `time` is None where the filter steps by dt. Rows that the log skipped are then rows of NaN.
    """

    y: Array
    u: Array | None
    time: Array | None
    notes: tuple[str, ...]


def read_record(data: Data, filter: rt.Filter, **reading: Unpack[Reading]) -> Record:
    """Reads a file or a data frame, under the rules and with the options of `run`."""
    if reading.get("time") or not isinstance(data, str | os.PathLike):
        raise DataError("Only files without a time column can be read.")
    with open_table(Path(data), reading.get("missing", ())) as table:
        positions = _locate(table, filter, reading.get("columns") or {})
        pieces = list(table.pieces(list(positions.values()), len(table.header)))
        if not pieces:
            raise DataError(f"{data} has column names but no rows.")
        values = np.concatenate([values for values, _ in pieces])
        given = dict(zip(positions, values.T, strict=True))
        _require_inputs(table, filter, given, [line for _, lines in pieces for line in lines])
    given = filter.signals(len(values)) | given
    y = np.array([given[name] for name in filter.sensors]).T
    u = np.array([given[name] for name in filter.inputs]).T if filter.inputs else None
    return Record(y, u, None, ())
