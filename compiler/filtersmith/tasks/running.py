"""Runs a filter over a log, into a file or a data frame."""

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import polars as pl

import filtersmith_runtime as rt
from filtersmith.data.atomic import refuse_to_overwrite
from filtersmith.data.frames import as_given
from filtersmith.data.reader import file_of
from filtersmith.data.writer import STANDARD, as_frame, check_format, frame_writer, is_parquet
from filtersmith.errors import DesignError, listing
from filtersmith.progress import Progress, silent
from filtersmith.tasks.estimating import filtered, has_deviation, smoothed
from filtersmith.tasks.records import Data, Log, Piece, Reading, check, open_log

if TYPE_CHECKING:  # A built folder runs without the compiler, and so without waiting for sympy.
    from filtersmith.design.base import Design
    from filtersmith.tasks.reporting import RunReport
    from filtersmith.tasks.specs import Source
    from filtersmith_runtime.code import Backend

_MANIFEST = "manifest.json"
_CALIBRATION_ROWS = (20, 5000)  # The fewest, and the most.


@dataclass(frozen=True)
class RunSummary:
    """What `run` did.

    `missing` counts the readings that the log's rows lacked, `skipped` the rows that its times
    left out, and `rejected` the readings that the gate left out. `columns` are those written.
    """

    rows: int
    log_likelihood: float
    missing: int
    skipped: int
    rejected: int
    smoothed: bool
    backend: str
    outputs: tuple[str, ...]
    columns: tuple[str, ...]
    notes: tuple[str, ...]


def run(
    source: "Source | rt.Filter",
    data: Data,
    output: str | os.PathLike[str] | None = None,
    *,
    design: "Design | None" = None,
    parameters: Mapping[str, Any] | None = None,
    smooth: bool = False,
    gate: float | None = None,
    report: str | os.PathLike[str] | None = None,
    backend: "Backend" = "auto",
    progress: Progress = silent,
    **reading: Unpack[Reading],
) -> Any:
    """Filters a log with a spec, a model, a built folder or a loaded filter.

    `data` is a file, "-" for standard input, or a data frame. Each of its rows gets NAME and, where
    it is known, NAME_std. With an `output` (.csv, .tsv, .parquet or "-") they are written there,
    and a summary is returned. Without one they are returned: as a polars frame for a polars frame,
    and otherwise as a pandas frame, with the data's index and with the summary in `attrs`.

    With `smooth`, each estimate uses the whole log. `gate` leaves out readings that are more than
    that many deviations off. Sensors and inputs are read from the columns of their names, or from
    those that `columns` maps them to; `time` names a column of times. The other options of reading
    are `time_unit`, `time_format`, `missing`, `input_gaps`, `blank_rows`, `decimal`, `encoding`
    and `sheet`, as on the command line. `report` names an HTML file to write too.
    """
    check(reading)
    path, file = None if output is None else Path(output), file_of(data)
    outputs = [path] if path and path != STANDARD else []
    for each in outputs:
        check_format(each)
        refuse_to_overwrite(each, file)
    if report is not None:
        from filtersmith.tasks.reporting import RunReport, report_path

        outputs.append(report_path(report))
        refuse_to_overwrite(outputs[-1], file, path)
    filter = load(
        source,
        outputs,
        design=design,
        parameters=parameters,
        smooth=smooth,
        gate=gate,
        backend=backend,
        progress=progress,
    )
    with open_log(data, filter, reading) as log:
        frames: list[pl.DataFrame] = []
        pieces = _calibrated(
            log, filter, log.pieces(progress, "Reading" if smooth else "Filtering")
        )
        outline = None if report is None else RunReport(report, filter)
        summary = _estimate(log, pieces, filter, path, frames, outline, smooth, progress)
    if outline:
        progress("Writing the report", None)
        spec = None if isinstance(source, rt.Filter) or is_built(source) else source
        outline.write(Path(log.table.name).name, smooth, summary.notes, spec, parameters)
    if path is not None:
        return summary
    frame = pl.concat(frames)
    frame.columns = list(summary.columns)
    return as_given(frame, data, log.time_name is not None, asdict(summary))


def load(
    source: "Source | rt.Filter",
    outputs: Sequence[Path],
    *,
    design: "Design | None",
    parameters: Mapping[str, Any] | None,
    gate: float | None,
    backend: "Backend",
    smooth: bool,
    progress: Progress,
) -> rt.Filter:
    """A filter of our own, at its first row. It refuses `outputs` that would replace its source."""
    sources: list[Path | None] = []
    if isinstance(source, rt.Filter):
        filter = copy.copy(source)
        filter.set_parameters(parameters or {})
        filter.reset()
    elif isinstance(source, str | os.PathLike) and is_built(source):
        progress("Compiling", None)
        filter = rt.load(source, backend, parameters)
        sources = [Path(source, name) for name in (_MANIFEST, *filter.manifest["files"].values())]
    else:
        from filtersmith.tasks.building import compile
        from filtersmith.tasks.specs import load_spec

        spec = load_spec(source)
        filter = compile(
            spec,
            design=design,
            parameters=parameters,
            gate=gate,
            backend=backend,
            progress=progress,
        )
        sources, design = [spec.path], None
    if design is not None or gate not in (None, filter.manifest["gate"]):
        raise DesignError(
            "This filter is built already, and its design and its gate are part of its code.\n"
            "Run the spec instead, or build it again with them."
        )
    if smooth and not filter.can_smooth:
        raise DesignError(
            f"{filter.manifest['design']} keeps no covariance, which smoothing needs.\n"
            "Leave smoothing out, or use a Kalman design, with a drift for each unknown input."
        )
    for output in outputs:
        refuse_to_overwrite(output, *sources)
    return filter


def is_built(source: Any) -> bool:
    """Whether it names a built folder, and so no spec."""
    return isinstance(source, str | os.PathLike) and os.path.lexists(Path(source, _MANIFEST))


def _calibrated(log: Log, filter: rt.Filter, pieces: Iterator[Piece]) -> Iterator[Piece]:
    """Chooses on the first piece what the design left to the data, unless the user has set it."""
    defaults = {each["name"]: each["value"] for each in filter.manifest["parameters"]}
    names = filter.manifest["calibrated"]
    if not names or any(filter.parameters[name] != defaults[name] for name in names):
        return pieces
    from filtersmith.tasks.calibrating import calibrate

    first = next(pieces)
    if (rows := min(len(first.y), _CALIBRATION_ROWS[1])) < _CALIBRATION_ROWS[0]:
        log.table.notes.append(f"Too few rows came at first to choose {listing(names)} by.")
    else:
        chosen = calibrate(filter, first[:rows].y, first[:rows].u)
        filter.set_parameters(chosen)
        filter.reset()
        values = listing(f"{name} = {value:.3g}" for name, value in chosen.items())
        log.table.notes.append(f"Chose {values} by the likelihood of the first {rows:,} rows.")
    return chain([first], pieces)


def _estimate(
    log: Log,
    pieces: Iterator[Piece],
    filter: rt.Filter,
    path: Path | None,
    frames: list[pl.DataFrame],
    outline: "RunReport | None",
    smooth: bool,
    progress: Progress,
) -> RunSummary:
    """Writes the estimates to `path`, or with none adds them to `frames`."""
    known = np.column_stack([[True] * len(filter.outputs), has_deviation(filter)]).ravel()
    keys = [key for name in filter.outputs for key in (name, f"{name}_std")]
    names = [key for key, wanted in zip(keys, known, strict=True) if wanted]
    if (heading := log.time_name) is not None:
        while heading in names:
            heading += "_"
        names.insert(0, heading)
    rows = samples = gaps = 0
    with ExitStack() as stack:
        write = frames.append if path is None else stack.enter_context(frame_writer(path, names))
        # The usual place for temporary files may be in memory, but the output's is a disk.
        folder = None
        if path and path != STANDARD and (path.is_file() or not path.exists()):
            folder = path.resolve().parent
        estimates = (
            smoothed(pieces, filter, folder, progress) if smooth else filtered(pieces, filter)
        )
        for piece, result in stack.enter_context(closing(estimates)):
            samples += len(piece.y)
            if outline:
                outline.add(piece.y, piece.u, piece.time, result)
            if piece.kept.any():
                write(_frame(piece, result, known, typed=path is None or is_parquet(path)))
                rows += int(piece.kept.sum())
                gaps += int(np.isnan(piece.y).sum()) - int((~piece.kept).sum()) * piece.y.shape[1]
    return RunSummary(
        rows=rows,
        log_likelihood=result.log_likelihood,
        missing=gaps,
        skipped=samples - rows,
        rejected=result.rejected,
        smoothed=smooth,
        backend=filter.backend,
        outputs=filter.outputs,
        columns=tuple(names),
        notes=(*filter.manifest.get("notes", ()), *log.table.notes),
    )


def _frame(piece: Piece, result: rt.Result, known: Any, typed: bool) -> pl.DataFrame:
    values = np.stack([result.estimates, result.std], axis=-1).reshape(len(piece.y), -1)
    frame = as_frame(values[:, known] if piece.kept.all() else values[piece.kept][:, known])
    if piece.times is None:
        return frame
    return frame.insert_column(0, (piece.times.values if typed else piece.times.texts).alias("t"))
