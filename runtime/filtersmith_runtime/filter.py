"""The loaded filter: the same calls, whichever back end does the work."""

import math
import numbers
import os
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

import numpy as np

from filtersmith_runtime.arrays import as_rows, fill_row
from filtersmith_runtime.engine import BAD_INPUT, GAP, OK, Array, Engine, Outcome
from filtersmith_runtime.errors import FilterError, FilterWarning, NoNativeCode
from filtersmith_runtime.folder import Folder
from filtersmith_runtime.python_engine import PythonEngine, import_module
from filtersmith_runtime.result import Estimate, Result

Backend = Literal["auto", "c", "python"]


def load(
    folder: str | os.PathLike[str],
    backend: Backend = "auto",
    parameters: Mapping[str, float] | None = None,
) -> "Filter":
    """Loads a folder that `filtersmith build` wrote. It holds code, so load only what you trust.

    "auto" compiles the C once and caches it; without a compiler it warns and runs the Python.
    `parameters` sets tunable parameters, by name.
    """
    if backend not in ("auto", "c", "python"):
        raise FilterError(f'The backend is {backend!r}. Use "auto", "c" or "python".')
    loaded = Filter(Folder(Path(folder)), backend)
    if parameters:
        loaded.set_parameters(parameters)
        loaded.reset()
    return loaded


class Filter:
    """A filter, as `load` returns it.

    `sensors`, `inputs` and `outputs` name the columns of y, u and the estimates. `run` stands
    alone; `step` and `feed` carry on from one another until `reset`.
    """

    def __init__(self, folder: Folder, backend: Backend) -> None:
        self._folder = folder
        self.manifest: dict[str, Any] = folder.manifest
        self.sensors: tuple[str, ...] = tuple(self.manifest["sensors"])
        self.inputs: tuple[str, ...] = tuple(each["name"] for each in self.manifest["inputs"])
        self.outputs: tuple[str, ...] = tuple(self.manifest["outputs"])
        self._dtype = np.dtype("f4" if self.manifest["precision"] == "single" else "f8")
        self._parameters = {each["name"]: float(each["value"]) for each in folder.tunable}
        self.backend, self._new_engine = self._choose(backend)

        self._engine, self._rows = self._new_engine(), 0
        sizes = map(len, (self.sensors, self.inputs, self.outputs, self.outputs))
        self._y, self._u, estimate, self._std = (np.zeros(n, self._dtype) for n in sizes)
        self._estimate = estimate.view(Estimate)
        self._step = self._engine.stepper(self._y, self._u, estimate, self._std)

    def __repr__(self) -> str:
        return f"<Filter {self.manifest['name']!r}, through the {self.backend} back end>"

    def run(self, y: Any, u: Any = None) -> Result:
        """Filters whole records, each from the prior.

        y has the shape (steps, sensors) or (series, steps, sensors), with NaN where a reading is
        missing. u is alike, and may be one record for all series. It can be left out if the spec
        gives every input a signal.
        """
        y, u, estimates, std = self._prepare(y, u, first_row=0)
        engine = self._new_engine()
        if self._parameters:
            engine.configure(list(self._parameters.values()))
        likelihood, gaps = np.empty(y.shape[:-2]), 0
        for series in np.ndindex(likelihood.shape):
            record = y[series], u[series] if u.ndim == 3 else u
            engine.reset()
            outcome = engine.run(*record, estimates[series], std[series])
            self._check(outcome, *record, 0, f" of series {series[0]}" if series else "")
            likelihood[series], gaps = engine.log_likelihood(), gaps + outcome.gaps
        _warn_of_gaps(gaps)
        return Result(
            self.outputs, estimates, std, likelihood if y.ndim == 3 else float(likelihood)
        )

    def feed(self, y: Any, u: Any = None) -> Result:
        """Many `step`s at once, for a record that comes in pieces. y is (steps, sensors).

        The result's log-likelihood is that of all rows since the last reset.
        """
        first = self._rows
        y, u, estimates, std = self._prepare(y, u, first)
        if y.ndim != 2:
            raise FilterError(
                f"y has shape {y.shape}, but feed takes one series. Use run for many."
            )
        outcome = self._engine.run(y, u, estimates, std)
        self._rows += outcome.rows
        self._check(outcome, y, u, first)
        _warn_of_gaps(outcome.gaps)
        return Result(self.outputs, estimates, std, self.log_likelihood)

    def step(self, y: Any, u: Any = None) -> Estimate:
        """Updates with one row of readings, returns its estimates, then predicts with u."""
        fill_row(self._y, y, "y", self.sensors)
        if u is not None:
            fill_row(self._u, u, "u", self.inputs)
        elif self.inputs:
            self._u[:] = self._signals(self._rows, 1)[0]
        if status := self._step():
            self._check(Outcome(min(status, OK), 0, 0), self._y[None], self._u[None], self._rows)
            _warn_of_gaps(status == GAP)
        self._rows += 1
        estimate = self._estimate.copy()
        estimate._names, estimate._std = self.outputs, self._std.copy()
        return estimate

    def reset(self) -> None:
        """Makes the next `step` the first row again. Tuned parameters stay."""
        self._engine.reset()
        self._rows = 0

    @property
    def log_likelihood(self) -> float:
        """That of the rows given to `step` and `feed` since the last reset."""
        return self._engine.log_likelihood()

    @property
    def parameters(self) -> dict[str, float]:
        """The tunable parameters, with their values now."""
        return dict(self._parameters)

    def set_parameters(self, values: Mapping[str, float]) -> None:
        """Retunes the filter from its next step on. The prior changes at the next reset or run."""
        domains = {each["name"]: each["within"] for each in self._folder.tunable}
        for name, value in values.items():
            if name not in domains:
                raise FilterError(
                    f"{name} is not a tunable parameter; this filter has {list(domains) or 'none'}."
                    "\nDeclare it with tunable=True, or build again with --set."
                )
            low, high = domains[name]
            low, high = -math.inf if low is None else low, math.inf if high is None else high
            if not (isinstance(value, numbers.Real) and low < float(value) < high):
                raise FilterError(f"{name} = {value!r} is outside its domain ({low:g}, {high:g}).")
        merged = self._parameters | {name: float(value) for name, value in values.items()}
        if values and not self._engine.configure(list(merged.values())):
            raise FilterError(
                f"{merged} gives no valid model: a variance is negative or indefinite, or a "
                "coefficient is not finite.\nChoose other values; the earlier ones still hold."
            )
        self._parameters = merged

    def signals(self, rows: int, first_row: int = 0) -> dict[str, Array]:
        """The values on those rows of each input that the spec gives a signal."""
        if not any(each["signal"] for each in self.manifest["inputs"]):
            return {}
        times = np.arange(first_row, first_row + rows) * self.manifest["dt"]
        return {self.inputs[i]: values for i, values in self._module.signals(times).items()}

    @cached_property
    def _module(self) -> ModuleType:
        return import_module(self._folder)

    def _choose(self, backend: Backend) -> tuple[str, Callable[[], Engine]]:
        if backend != "python":
            # Imported here, so that importing the runtime stays as quick as importing numpy.
            from filtersmith_runtime.native_engine import Library, NativeEngine

            try:
                return "c", partial(NativeEngine, Library(self._folder, self._dtype))
            except NoNativeCode as error:
                if backend == "c":
                    raise
                notice = f"Running the generated Python, which is slower than the C. {error}"
                warnings.warn(notice, FilterWarning, stacklevel=4)
        return "python", partial(PythonEngine, self._module)

    def _signals(self, first_row: int, rows: int) -> Array:
        given = self.signals(rows, first_row)
        if needed := [name for name in self.inputs if name not in given]:
            raise FilterError(f"The filter needs the inputs {needed}. Pass them as u.")
        return np.array([given[name] for name in self.inputs]).reshape(len(self.inputs), rows).T

    def _prepare(self, y: Any, u: Any, first_row: int) -> tuple[Array, Array, Array, Array]:
        y = as_rows(y, "y", self.sensors, self._dtype)
        u = self._signals(first_row, y.shape[-2]) if u is None else u
        u = as_rows(u, "u", self.inputs, self._dtype)
        if u.shape[:-1] not in (y.shape[:-1], y.shape[-2:-1]):
            raise FilterError(
                f"y has shape {y.shape} and u has {u.shape}.\nGive one row of u for each row of y."
            )
        shape = (*y.shape[:-1], len(self.outputs))
        return y, u, np.empty(shape, self._dtype), np.empty(shape, self._dtype)

    def _check(
        self, outcome: Outcome, y: Array, u: Array, first_row: int, series: str = ""
    ) -> None:
        if outcome.status == OK:
            return
        k = outcome.rows
        row = f"row {first_row + k}{series}"
        if outcome.status != BAD_INPUT:
            raise FilterError(
                f"The filter diverged at {row}: an estimate is no longer finite.\n"
                "Look for an unstable state that the sensors do not see, or a very large value."
            )
        for name, value in zip(self.inputs, u[k], strict=True):
            if not np.isfinite(value):
                raise FilterError(
                    f"The input {name} is {value} at {row}.\n"
                    "Only sensors may be missing: give every known input a finite value."
                )
        name = self.sensors[int(np.argmax(np.isinf(y[k])))]
        raise FilterError(
            f"The sensor {name} is infinite at {row}.\nUse NaN for a missing reading."
        )


def _warn_of_gaps(gaps: int) -> None:
    if gaps:
        warnings.warn(
            "A sensor was missing, which this fixed gain was not designed for. On and after such "
            "rows the deviations are too small, and the likelihood leaves those rows out.",
            FilterWarning,
            stacklevel=3,
        )
