"""Takes a spec through the stages, to a designed filter, a folder of code or a running filter."""

import json
import numbers
import os
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import filtersmith_runtime as rt
from filtersmith.data.atomic import replacing
from filtersmith.design.base import Design
from filtersmith.design.choice import choose
from filtersmith.design.filter import Filter
from filtersmith.errors import BuildError
from filtersmith.kernel.schedule import schedule
from filtersmith.lowering.lower import lower as lower_model
from filtersmith.plots.charts import draw
from filtersmith.plots.figures import save
from filtersmith.progress import Progress, silent
from filtersmith.system.system import System
from filtersmith.targets.bundle import MANIFEST, Bundle, emit
from filtersmith.targets.seal import is_sealed
from filtersmith.tasks.specs import Source, load_spec

Precision = Literal["double", "single"]
Backend = Literal["auto", "c", "python"]


def lower(spec: Source, *, parameters: Mapping[str, Any] | None = None) -> System:
    """The state-space form of a model, or of a spec given by its path or name.

    `parameters` overrides declared values, by name, here and in every call that takes it.
    """
    return lower_model(load_spec(spec).model, parameters)


def design_filter(
    spec: Source,
    *,
    design: Design | None = None,
    parameters: Mapping[str, Any] | None = None,
    progress: Progress = silent,
) -> Filter:
    """The filter and its certificate, by `design`, or else the spec's, or else one that suits."""
    spec = load_spec(spec)
    progress("Deriving the matrices", None)
    system = lower_model(spec.model, parameters)
    progress("Designing the filter", None)
    if design := design or spec.design:
        return design.apply(system, progress)
    design, reason = choose(system)
    filter = design.apply(system, progress)
    return replace(
        filter, notes=(f"No design was named, so {design} is used: {reason}.", *filter.notes)
    )


def build(
    spec: Source,
    output: str | os.PathLike[str],
    *,
    design: Design | None = None,
    parameters: Mapping[str, Any] | None = None,
    precision: Precision = "double",
    gate: float | None = None,
    fixed_step: bool = False,
    plot: str | os.PathLike[str] | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Writes NAME.py, NAME.c, NAME.h and manifest.json into a folder. Returns the manifest.

    It replaces only files that an earlier build wrote, and that nobody has edited since.
    A reading more than `gate` deviations from its prediction is left out, and counted.
    `fixed_step` leaves out the code for uneven steps. `plot` names a picture of the certificate.
    """
    spec = load_spec(spec)
    filter = design_filter(spec, design=design, parameters=parameters, progress=progress)
    filter = replace(_gated(filter, gate), rates=None if fixed_step else filter.rates)
    progress("Generating the code", None)
    bundle = emit(filter, schedule(filter, precision), spec.path.name if spec.path else None)
    if plot is not None:
        if not filter.charts:
            raise BuildError(f"{filter.design} has no certificate to draw. Leave the plot out.")
        save(draw(filter.charts), Path(plot))
    write_bundle(bundle, Path(output))
    return bundle.manifest


def compile(
    spec: Source,
    *,
    design: Design | None = None,
    parameters: Mapping[str, Any] | None = None,
    precision: Precision = "double",
    gate: float | None = None,
    backend: Backend = "auto",
    progress: Progress = silent,
) -> rt.Filter:
    """Builds a filter and loads it, keeping no folder."""
    with tempfile.TemporaryDirectory() as folder:
        build(
            spec,
            folder,
            design=design,
            parameters=parameters,
            precision=precision,
            gate=gate,
            progress=progress,
        )
        progress("Compiling", None)
        return rt.load(folder, backend)


def _gated(filter: Filter, gate: float | None) -> Filter:
    if gate is None:
        return filter
    if not (isinstance(gate, numbers.Real) and 0 < float(gate) < 1e6):
        raise BuildError(f"The gate is {gate!r}. Give a number of standard deviations, such as 4.")
    if filter.covariance is None:
        raise BuildError(
            f"{filter.design} keeps no covariance, which a gate needs to judge a reading by.\n"
            "Use a Kalman design, or mark the outliers as missing before they reach the filter."
        )
    return replace(filter, gate=float(gate))


def write_bundle(bundle: Bundle, folder: Path) -> None:
    if os.path.lexists(folder) and not folder.is_dir():
        raise BuildError(f"{folder} is a file. Name a folder to build into.")
    for name in bundle.files:
        if os.path.lexists(folder / name) and not _is_ours(folder / name):
            raise BuildError(
                f"{folder / name} exists, and is not as a build left it, so nothing was written.\n"
                "Build into another folder, or move that file away."
            )
    # Every file is written before any is put in place, and the manifest is put in place last.
    with ExitStack() as drafts:
        for name, text in reversed(bundle.files.items()):
            file = drafts.enter_context(replacing(folder / name))
            file.write(text)
            file.flush()


def _is_ours(path: Path) -> bool:
    try:
        text = path.read_text("utf-8")
        if path.name == MANIFEST:
            return bool(json.loads(text)["generator"] == "filtersmith")
    except (OSError, ValueError, LookupError, TypeError):
        return False
    return is_sealed(text)
