"""Fits a model's parameters to logs, by maximum likelihood."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Unpack

import sympy

from filtersmith.analysis.innovations import InnovationCheck, InnovationTally, verdict
from filtersmith.data.atomic import refuse_to_overwrite
from filtersmith.data.parameters import FORMAT, write_parameters
from filtersmith.data.reader import file_of
from filtersmith.design.base import Design
from filtersmith.design.compensated import Compensated
from filtersmith.design.kalman import Kalman
from filtersmith.errors import DataError, DesignError, FiltersmithWarning, SpecError, listing
from filtersmith.fitting.estimate import estimate
from filtersmith.fitting.likelihood import Likelihood, Log
from filtersmith.fitting.template import load
from filtersmith.fitting.trials import Trials
from filtersmith.model import declarations as declared
from filtersmith.progress import Progress, silent
from filtersmith.system.arrays import Array
from filtersmith.tasks.records import Data, Reading, read_record
from filtersmith.tasks.specs import Source, Spec, load_spec
from filtersmith_runtime import FilterError
from filtersmith_runtime.code import Backend

MAX_FREE = 100


@dataclass(frozen=True)
class Fitted:
    """A parameter's value and standard error, which is infinite if the data sets no limit.

    One that is `of_design`, such as the k2 of `Compensated()`, is no parameter of the model.
    """

    value: float
    std: float
    determined: bool
    of_design: bool


@dataclass(frozen=True)
class Fit:
    """What `fit` found. `values` is what to pass on as `parameters`.

    `correlation` is that of the errors, in the order of `parameters`. `fixed` holds the values that
    were set and not fitted. `innovations` checks the fitted model, and `verdict` sums that up.
    """

    model: str
    parameters: dict[str, Fitted]
    fixed: dict[str, float]
    log_likelihood: float
    correlation: Array
    rows: int
    trials: int
    converged: bool
    innovations: tuple[InnovationCheck, ...]
    verdict: str
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def values(self) -> dict[str, float]:
        fitted = self.parameters.items()
        return self.fixed | {name: each.value for name, each in fitted if not each.of_design}

    def to_dict(self) -> dict[str, Any]:
        """The content of the parameter file."""
        return {"format": FORMAT, **asdict(self)}


def fit(
    spec: Source,
    data: Data | Sequence[Data],
    free: str | Sequence[str],
    *,
    output: str | os.PathLike[str] | None = None,
    parameters: Mapping[str, Any] | None = None,
    backend: Backend = "auto",
    progress: Progress = silent,
    **reading: Unpack[Reading],
) -> Fit:
    """Finds the values of the `free` parameters under which the data is most likely.

    `data` is a file or a data frame, or a list of them, each of which starts from the prior. They
    are read as `run` reads them. The search starts at the declared values, or at `parameters`, and
    stays within each domain. `output` names a parameter file to write. What the data cannot
    determine gives a FiltersmithWarning.
    """
    spec, sources = load_spec(spec), list(data) if isinstance(data, list | tuple) else [data]
    if not sources:
        raise DataError("There is no data to fit to. Give at least one log.")
    files = [file_of(each) for each in sources]
    if output is not None:
        refuse_to_overwrite(Path(output), spec.path, *files)
        if (
            Path(output).suffix.lower() != ".json"
        ):  # As in `-o logs/*.csv`, with the name forgotten.
            raise DataError(f"Cannot write parameters to {output}. End its name with .json.")
    progress("Deriving the matrices", None)
    design, notes = _design(spec)
    names = _names(spec, free)
    trials = Trials(spec.model, design, parameters or {}, names)
    if strangers := [name for name in names if name not in trials.start]:
        known = [*(each.name for each in spec.model._declared(declared.Parameter)), *trials.own]
        raise SpecError(
            f"The model has no parameter named {listing(strangers)}.\nIts parameters are: "
            f"{listing(known, 40)}. To fit a variance or a start, declare a parameter for it."
        )
    start = {name: trials.start[name] for name in dict.fromkeys([*names, *trials.start])}

    progress("Reading", None)
    logs, remarks = _read(trials, sources, reading)
    likelihood = Likelihood(trials, logs, backend)
    progress("Compiling", None)
    try:
        found = estimate(likelihood, start, trials.domains, progress)
    except FilterError as error:
        raise DesignError(f"The fit cannot start from these values. {error}") from None

    log_likelihood, innovations = likelihood.whole(found.values)
    tally = InnovationTally(trials.system.sensors.names)
    for each in innovations:
        tally.add(each)
    for name in trials.own.keys() & start.keys():
        notes += (
            f"{name} belongs to the design, so --parameters leaves it out. To keep it, write "
            f"{name.rstrip('_')}={found.values[name]:.3g} in the spec's design.",
        )
    checks, precision = tally.checks(), found.precision
    passed, sentence = verdict(checks)
    if passed is False:
        notes += (
            "The standard errors assume a right model, which this is not. Free its noise variances "
            "too, if they are not; or start elsewhere, since this may be a lesser maximum.",
        )
    result = Fit(
        spec.model.name,
        {
            name: Fitted(
                value, float(precision.std[i]), bool(precision.determined[i]), name in trials.own
            )
            for i, (name, value) in enumerate(found.values.items())
        },
        {name: value for name, value in trials.overridden.items() if name not in start},
        log_likelihood,
        precision.correlation,
        sum(len(log.y) for log in logs),
        likelihood.trials,
        found.converged,
        checks,
        sentence,
        found.warnings,
        (*notes, *remarks, *found.notes),
    )
    if output is not None:
        write_parameters(output, result.to_dict())
    for warning in result.warnings:
        warnings.warn(warning, FiltersmithWarning, stacklevel=2)
    return result


def _names(spec: Spec, free: str | Sequence[str]) -> list[str]:
    """Commas part names, unless the whole text is a parameter's name."""
    whole = {each.name for each in spec.model._declared(declared.Parameter)}
    texts = map(str, [free] if isinstance(free, str) else free)
    parts = (part for text in texts for part in ([text] if text in whole else text.split(",")))
    names = [*dict.fromkeys(part if part in whole else part.strip() for part in parts if part)]
    if not 0 < len(names) <= MAX_FREE:
        raise SpecError(
            f"{len(names)} parameters are free. Name from 1 to {MAX_FREE} of them, as in "
            f"--free A,B.\nThe model's parameters are: {listing(sorted(whole), 40)}."
        )
    return names


def _design(spec: Spec) -> tuple[Design, tuple[str, ...]]:
    """The time-varying Kalman filter of the model that the spec's design believes in."""
    for each in spec.model._declared(declared.Unknown):
        if None in each.drifts:
            raise DesignError(
                f"The unknown input {each.name} may be anything at all, so the data has no "
                f"likelihood.\nGive it a drift, which may be a parameter to fit; or fit on a log "
                f"in which {each.name} is known, with a spec that declares it by model.input.",
                each.where,
            )
    if isinstance(spec.design, Compensated):
        return spec.design, ()
    if spec.design is None or spec.design == Kalman():
        return Kalman(), ()
    note = "The fit uses the time-varying Kalman filter's likelihood."
    return Kalman(), (f"{note} Its values serve {spec.design} too.",)


def _read(
    trials: Trials, sources: Sequence[Data], reading: Reading
) -> tuple[list[Log], tuple[str, ...]]:
    filter = trials.filter(trials.start)
    inputs = (
        replace(each, signal=sympy.nan) if j in trials.signals else each
        for j, each in enumerate(filter.inputs)
    )
    rates = filter.rates if reading.get("time") is not None else None
    reader = load(replace(filter, inputs=tuple(inputs), rates=rates), "python")
    records = [read_record(each, reader, **reading) for each in sources]
    logs = [Log(each.y, each.u, each.time) for each in records]
    return logs, tuple(dict.fromkeys(note for each in records for note in each.notes))
