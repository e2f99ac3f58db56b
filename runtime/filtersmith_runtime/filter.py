"""The loaded filter: the same calls, whichever back end does the work."""

import math
import numbers
import os
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from filtersmith_runtime.arrays import align, as_intervals, as_outputs, as_rows, fill_row
from filtersmith_runtime.code import Backend, Code
from filtersmith_runtime.engine import Array, Engine, Outcome, Rows
from filtersmith_runtime.errors import FilterError
from filtersmith_runtime.folder import Folder
from filtersmith_runtime.outcomes import check
from filtersmith_runtime.result import Estimate, Result
from filtersmith_runtime.smoothing import smooth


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
    """A filter, as `load` returns it. It pickles, with its code and its progress.

    `sensors`, `inputs` and `outputs` name the columns of y, u and the estimates. `run` and
    `smooth` stand alone; `step` and `feed` carry on from one another until `reset`. Those two give
    each output `lags` rows late. A `timed` filter can take the time of each row, in the unit of dt.
    """

    def __init__(self, folder: Folder, backend: Backend) -> None:
        self._code, self._asked = Code(folder, backend), backend
        self.backend = self._code.backend
        self.manifest: dict[str, Any] = folder.manifest
        self.sensors: tuple[str, ...] = tuple(self.manifest["sensors"])
        self.inputs: tuple[str, ...] = tuple(each["name"] for each in self.manifest["inputs"])
        self.outputs: tuple[str, ...] = tuple(self.manifest["outputs"])
        self.lags: tuple[int, ...] = tuple(self.manifest["lags"])
        self.timed: bool = self.manifest["timed"]
        self.can_smooth = "smoother" in self.manifest["host"]
        self._parameters = {each["name"]: float(each["value"]) for each in folder.tunable}
        self._engine, self._rows = self._code.filter.new(), 0
        self._clock: tuple[float, float] | None = None  # The first time given, and the last.

    def __repr__(self) -> str:
        return f"<Filter {self.manifest['name']!r}, through the {self.backend} back end>"

    def __reduce__(self) -> tuple[Any, ...]:
        progress = self.backend, self._parameters, self._rows, self._clock, self._engine.save()
        return Filter, (self._code.folder, self._asked), progress

    def __setstate__(self, progress: tuple[Any, ...]) -> None:
        backend, parameters, self._rows, self._clock, saved = progress
        self.set_parameters(parameters)
        if not self._rows:
            self.reset()
        elif backend == self.backend:
            self._engine.restore(saved)
        else:
            raise FilterError(
                f"This filter has taken rows through the {backend} back end, which is not the one "
                "here.\nReset it before pickling, or load it with the same backend in both places."
            )

    def run(
        self,
        y: Any,
        u: Any = None,
        *,
        time: Any = None,
        innovations: bool = False,
        out: Any = None,
        workers: int | None = None,
    ) -> Result:
        """Filters whole records, each from the prior.

        y has the shape (steps, sensors) or (series, steps, sensors), with NaN where a reading is
        missing. u and `time` are alike, and may be one record for all series. u can be left out if
        the spec gives every input a signal. `out` is an earlier result, or two arrays, to reuse.
        Many series share the `workers` threads, by default one for each core.
        """
        rows = self._prepare(y, u, time, out, self._code.dtype, innovations)
        if workers is not None and not (isinstance(workers, numbers.Integral) and workers > 0):
            raise FilterError(f"workers is {workers!r}. Give a whole number above 0.")
        likelihood, rejected = np.empty(rows.y.shape[:-2]), 0
        if (
            self.backend == "c"
            and rows.y.ndim == 3
            and len(rows.y)
            and time is None
            and not innovations
        ):
            from filtersmith_runtime.many import run_many

            if counts := run_many(self._code, self._tuned, rows, likelihood, workers):
                check(Outcome(0, 0, counts[0]), rows, self.manifest)
                return self._aligned(rows, likelihood, counts[1])
        engine = self._tuned(self._code.filter)
        for series in np.ndindex(likelihood.shape):
            engine.reset()
            self._check(engine.run(rows.part(series)), rows, series)
            likelihood[series], rejected = engine.log_likelihood(), rejected + engine.rejected()
        return self._aligned(rows, likelihood, rejected)

    def smooth(self, y: Any, u: Any = None, *, time: Any = None, out: Any = None) -> Result:
        """As `run`, but each estimate uses the whole record. It works in double precision.

        Beyond the arrays, which may be memory-mapped, its memory grows as the root of the rows,
        and by a few numbers a row with `time`.
        """
        if not self.can_smooth:
            raise FilterError(
                f"{self.manifest.get('design')} keeps no covariance, so it cannot smooth.\n"
                "Use a Kalman design; give an unknown input a drift."
            )
        rows = self._prepare(y, u, time, out, np.dtype(float), False)
        if self.timed and rows.elapsed is None:
            steps = np.broadcast_to(float(self.manifest["dt"]), rows.y.shape[:-1])
            rows = rows._replace(elapsed=steps)
        likelihood, rejected = np.empty(rows.y.shape[:-2]), 0
        for series in np.ndindex(likelihood.shape):
            forward, backward = (self._tuned(self._code.smoother) for _ in range(2))
            outcome, likelihood[series], outliers = smooth(forward, backward, rows.part(series))
            self._check(outcome, rows, series)
            rejected += outliers
        return self._aligned(rows, likelihood, rejected)

    def feed(
        self, y: Any, u: Any = None, *, time: Any = None, innovations: bool = False, out: Any = None
    ) -> Result:
        """Many `step`s at once, for a record that comes in pieces. y is (steps, sensors).

        The result's log-likelihood and outliers are those of all rows since the last reset.
        """
        first = self._rows
        if first and (time is None) != (self._clock is None):
            raise FilterError(
                "Some rows have a time, and some have none. Give it for all, or reset."
            )
        rows = self._prepare(y, u, time, out, self._code.dtype, innovations, first, self._clock)
        if rows.y.ndim != 2:
            raise FilterError(f"y has shape {rows.y.shape}, but feed takes one series. Use run.")
        outcome = self._engine.run(rows)
        self._rows += outcome.rows
        if time is not None and outcome.rows:
            times = np.asarray(time, dtype=float)
            self._clock = self._clock[0] if self._clock else times[0], times[outcome.rows - 1]
        check(outcome, rows, self.manifest, first)
        found = rows.estimates, rows.std, self.log_likelihood, rows.extra, self.rejected
        return Result(self.outputs, *found)

    def step(self, y: Any, u: Any = None, time: float | None = None) -> Estimate:
        """Updates with one row of readings, returns its estimates, then predicts with u."""
        found = self._quick(y, u) if time is None and self._clock is None else None
        if type(found) is Estimate:
            self._rows += 1
            return found
        row = self._row
        if found is None:
            fill_row(row.y[0], y, "y", self.sensors)
            if u is not None:
                fill_row(row.u[0], u, "u", self.inputs)
            times = None if time is None else [time]
            self.feed(row.y, None if u is None else row.u, time=times, out=row[3:5])
        else:  # The row was taken, with a status other than OK.
            self._rows += found > 0
            check(Outcome(min(found, 0), 0, found > 0), row, self.manifest, self._rows)
        estimate = row.estimates[0].copy().view(Estimate)
        estimate._names, estimate._std = self.outputs, row.std.tobytes()
        return estimate

    def reset(self) -> None:
        """Makes the next `step` the first row again. Tuned parameters stay."""
        self._engine.reset()
        self._rows, self._clock = 0, None

    @property
    def log_likelihood(self) -> float:
        """That of the rows given to `step` and `feed` since the last reset; NaN if it has none."""
        return self._engine.log_likelihood()

    @property
    def rejected(self) -> int:
        """How many of those rows' readings the gate left out."""
        return self._engine.rejected()

    @property
    def parameters(self) -> dict[str, float]:
        """The tunable parameters, with their values now."""
        return dict(self._parameters)

    def set_parameters(self, values: Mapping[str, float]) -> None:
        """Retunes the filter from its next step on. The prior changes at the next reset or run."""
        domains = {each["name"]: each["within"] for each in self._code.folder.tunable}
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

    def signals(self, rows: int, first_row: int = 0, *, times: Any = None) -> dict[str, Array]:
        """Each input that the spec gives a signal: on those rows, or at `times` from the start."""
        if times is None:
            times = np.arange(first_row, first_row + rows) * self.manifest["dt"]
        if not any(each["signal"] for each in self.manifest["inputs"]):
            return {}
        return {self.inputs[i]: values for i, values in self._code.module.signals(times).items()}

    @cached_property
    def _row(self) -> Rows:
        sizes = map(len, (self.sensors, self.inputs, self.outputs, self.outputs))
        y, u, estimate, std = (np.zeros((1, size), self._code.dtype) for size in sizes)
        return Rows(y, u, None, estimate, std)

    @cached_property
    def _quick(self) -> Callable[[Any, Any], Any]:
        from filtersmith_runtime.stepper import quick_step

        return quick_step(self._engine, self._row, self.outputs)

    def _tuned(self, pattern: Engine) -> Engine:
        engine = pattern.new()
        if self._parameters:
            engine.configure(list(self._parameters.values()))
            engine.reset()
        return engine

    def _prepare(
        self,
        y: Any,
        u: Any,
        time: Any,
        out: Any,
        dtype: np.dtype[Any],
        innovations: bool,
        first_row: int = 0,
        clock: tuple[float, float] | None = None,
    ) -> Rows:
        y, elapsed = as_rows(y, "y", self.sensors, dtype), None
        shape = y.shape[:-1]
        if time is not None:
            if not self.timed:
                raise FilterError(
                    f"This filter steps by {self.manifest['dt']:g} only, so it takes no time.\n"
                    "Give it even rows, with NaN in those that were skipped. Uneven steps need the "
                    "time-varying Kalman filter of a continuous model without delays."
                )
            elapsed = as_intervals(time, shape, clock[1] if clock else None, first_row)
            with np.errstate(over="ignore"):
                elapsed = np.broadcast_to(elapsed.astype(dtype, copy=False), shape)
        if u is None and self.inputs:
            if time is not None:
                time = np.asarray(time, dtype=float)
                time = time - (clock[0] if clock else time[..., :1])
            given = self.signals(shape[-1], first_row, times=time)
            if needed := [name for name in self.inputs if name not in given]:
                raise FilterError(f"The filter needs the inputs {needed}. Pass them as u.")
            u = np.stack([given[name] for name in self.inputs], axis=-1)
        u = as_rows(np.empty((*shape, 0)) if u is None else u, "u", self.inputs, dtype)
        if u.shape[:-1] not in (shape, shape[-1:]):
            raise FilterError(
                f"y has shape {y.shape} and u has {u.shape}.\nGive one row of u for each row of y."
            )
        estimates, std = as_outputs(out, (*shape, len(self.outputs)), dtype, y, u)
        u = u if u.ndim == y.ndim else np.broadcast_to(u, (*shape, len(self.inputs)))
        return Rows(y, u, elapsed, estimates, std, np.empty_like(y) if innovations else None)

    def _check(self, outcome: Outcome, rows: Rows, series: tuple[int, ...]) -> None:
        where = f" of series {series[0]}" if series else ""
        check(outcome, rows.part(series), self.manifest, 0, where)

    def _aligned(self, rows: Rows, likelihood: Array, rejected: int) -> Result:
        for array in (rows.estimates, rows.std):
            align(array, self.lags)
        total = likelihood if likelihood.ndim else float(likelihood)
        return Result(self.outputs, rows.estimates, rows.std, total, rows.extra, rejected)
