"""Several filters' results on one log: as values, as a table and as a report."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from filtersmith.analysis.innovations import InnovationCheck
from filtersmith.report.drawing import Mark, colours, plot
from filtersmith.report.model import left_out
from filtersmith.report.page import Block, Section, Table, Text, figure, write_page
from filtersmith.report.results import MAX_ESTIMATES, MAX_SENSORS, reduction_note, spread
from filtersmith.report.traces import BAND, TIME, Traces

FORMAT = 1
_MAX_ERRORS = 8


@dataclass(frozen=True)
class Contender:
    """One filter's results. `operations` is the cost of a row, and `scored` counts the readings
    in `log_likelihood`. `consistent` says whether its `innovations` pass, if that can be told.

    For each output whose true value is known, `coverage` is the share of rows on which that lies
    within two standard deviations.
    """

    label: str
    design: str
    operations: int
    log_likelihood: float
    scored: int
    consistent: bool | None
    innovations: tuple[InnovationCheck, ...]
    summary: tuple[str, ...]
    rms_error: dict[str, float] = field(default_factory=dict)
    coverage: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Comparison:
    """What `compare` found. `refused` gives the reason for each filter that could not be had."""

    filters: tuple[Contender, ...]
    refused: dict[str, str]
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, **asdict(self)}

    def table(self) -> list[list[str]]:
        """A header, and a row for each figure, with a column for each filter."""
        every, words = self.filters, {True: "pass", False: "fail", None: "–"}
        rows = [
            ["", *(each.label for each in every)],
            ["operations a row", *(figure(each.operations) for each in every)],
            ["log-likelihood", *(figure(each.log_likelihood, 8) for each in every)],
            ["readings scored", *(figure(each.scored) for each in every)],
            ["innovation checks", *(words[each.consistent] for each in every)],
        ]
        names = list(dict.fromkeys(name for each in every for name in each.rms_error))
        for name in (names[i] for i in spread(len(names), _MAX_ERRORS)):
            rows.append([f"RMS error of {name}", *(figure(c.rms_error.get(name)) for c in every)])
            shares = (f"{c.coverage[name]:.1%}" if name in c.coverage else "–" for c in every)
            rows.append([f"{name} within {BAND:g} deviations", *shares])
        return rows


class Outlines(NamedTuple):
    """What is drawn of one filter: its run, the true values that it is judged by, its errors."""

    run: Traces
    truth: Traces
    errors: Traces


def write_comparison(
    path: Path, title: str, comparison: Comparison, outlines: Sequence[Outlines]
) -> None:
    header, *rows = comparison.table()
    remarks: list[Block] = []
    for each in comparison.filters:
        faults = [fault for check in each.innovations for fault in check.faults]
        if lines := [*each.summary, *faults[:MAX_SENSORS]]:
            remarks += [Text(each.label, "heading"), *map(Text, lines)]
    for label, reason in comparison.refused.items():
        remarks += [Text(label, "heading"), Text(reason, "bad")]
    key = (
        "A higher log-likelihood means better predictions of the readings. Honest standard "
        f"deviations have the true value within {BAND:g} of them on about 95 % of the rows."
    )
    notes = (Text(note, "note") for note in (key, *comparison.notes))
    runs, truths, errors = (
        dict(zip(header[1:], each, strict=True)) for each in zip(*outlines, strict=True)
    )
    first = outlines[0].run
    behind = {
        first.outputs[o]: first.reading(i, f"readings of {first.sensors[i]}")
        for i, o in first.matches().items()
    }
    for truth in truths.values():
        behind |= {name: truth.estimate(o, "ink", "true") for o, name in enumerate(truth.outputs)}
    sections = [
        Section("Results", [Table(header, rows), *notes]),
        Section("Estimates", [*reduction_note(first), *_overlays(runs, behind)]),
        Section("Errors", _overlays(errors, {}, "{} less its true value")),
        Section("Remarks", remarks),
    ]
    write_page(path, "Comparison", f"{title}.", sections)


def _overlays(runs: dict[str, Traces], behind: dict[str, Mark], title: str = "{}") -> list[Block]:
    """A plot for each output, by name, over what lies `behind` it."""
    names = list(dict.fromkeys(name for run in runs.values() for name in run.outputs))
    wanted = [names.index(name) for name in behind]
    blocks: list[Block] = []
    for name in (names[i] for i in spread(len(names), MAX_ESTIMATES, wanted)):
        marks = [behind[name]] if name in behind else []
        marks += [
            run.estimate(run.outputs.index(name), f"{colour} soft", label)
            for (label, run), colour in zip(runs.items(), colours(), strict=False)
            if name in run.outputs
        ]
        blocks.append(plot(title.format(name), marks, TIME))
    return [*blocks, *left_out(len(names) - len(blocks), "estimate")]
