"""Takes a spec through the stages, to a designed filter, a folder of code or a running filter."""

import numbers
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import filtersmith_runtime as rt
from filtersmith.design.base import Design
from filtersmith.design.choice import choose
from filtersmith.design.filter import Filter
from filtersmith.design.realisation import well_conditioned
from filtersmith.errors import BuildError, DesignError, FiltersmithWarning
from filtersmith.kernel.schedule import schedule
from filtersmith.lowering.lower import lower as lower_model
from filtersmith.plots.charts import draw
from filtersmith.plots.figures import save
from filtersmith.progress import Progress, silent
from filtersmith.system.system import System
from filtersmith.targets.bundle import Bundle, emit
from filtersmith.tasks.drift import measure_drift
from filtersmith.tasks.folders import write_bundle
from filtersmith.tasks.reporting import report_build, report_path
from filtersmith.tasks.specs import Source, Spec, load_spec
from filtersmith_runtime.code import Backend

Precision = Literal["double", "single"]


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
    if design is not None and not isinstance(design, Design):
        raise DesignError(
            f"The design is {design!r:.80}.\nPass one such as fs.Kalman(), with the brackets."
        )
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
    report: str | os.PathLike[str] | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Writes NAME.py, NAME.c, NAME.h and manifest.json into a folder. Returns the manifest.

    With them come an example, a self-test, a CMake file, and under host/ the runtime's own code.
    It replaces only files that an earlier build wrote, and that nobody has edited since.
    A reading more than `gate` deviations from its prediction is left out, and counted.
    `fixed_step` leaves out the code for uneven steps. `plot` names a picture of the certificate,
    and `report` an HTML file.
    """
    spec, report = load_spec(spec), report and report_path(report)
    filter = design_filter(spec, design=design, parameters=parameters, progress=progress)
    filter = replace(_gated(filter, gate), rates=None if fixed_step else filter.rates)
    if plot is not None and not filter.charts:
        raise BuildError(f"{filter.design} has no certificate to draw. Leave the plot out.")
    progress("Generating the code", None)
    bundle = _bundle(filter, precision, spec, examples=True)
    if precision == "single":
        progress("Measuring the drift", None)
        bundle = _with_drift(bundle, filter, spec, parameters)
    write_bundle(bundle, Path(output))
    if plot is not None:
        save(draw(filter.charts), Path(plot))
    if report:
        progress("Writing the report", None)
        report_build(report, spec, parameters, filter, bundle.manifest)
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
    spec = load_spec(spec)
    filter = design_filter(spec, design=design, parameters=parameters, progress=progress)
    progress("Compiling", None)
    return _bundle(_gated(filter, gate), precision, spec).load(backend)


def _bundle(filter: Filter, precision: str, spec: Spec, examples: bool = False) -> Bundle:
    filter = well_conditioned(filter) if precision == "single" else filter
    return emit(
        filter, schedule(filter, precision), spec.path.name if spec.path else None, examples
    )


def _with_drift(
    bundle: Bundle, filter: Filter, spec: Spec, parameters: Mapping[str, Any] | None
) -> Bundle:
    try:
        pair = [each.load("c") for each in (bundle, _bundle(filter, "double", spec))]
    except rt.FilterError as error:
        message = f"The drift of single precision was not measured. {error}"
        warnings.warn(message, FiltersmithWarning, stacklevel=3)
        return bundle
    drift = measure_drift(pair[0], pair[1], spec, parameters)
    return replace(bundle, manifest=bundle.manifest | {"drift": drift})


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
