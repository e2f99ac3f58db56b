"""Draws a record from a model: its inputs, its measurements and the truth."""

import numbers
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import sympy

from filtersmith.data.atomic import refuse_to_overwrite
from filtersmith.data.writer import table_writer
from filtersmith.errors import SpecError, listing
from filtersmith.lowering.lower import lower
from filtersmith.model.operators import t
from filtersmith.progress import Progress, silent
from filtersmith.system.arrays import Array
from filtersmith.system.covariance import factor
from filtersmith.system.sampled import sample
from filtersmith.system.system import Channel, Rows, System
from filtersmith.system.walks import with_random_walks
from filtersmith.tasks.specs import Source, load_spec

MAX_STEPS = 10**9
_CELLS_PER_PIECE = 200_000
_LEVEL_ROWS = 25  # How long an input without a signal stays at each random level.


@dataclass(frozen=True)
class SimulationSummary:
    """What `simulate_to_file` wrote."""

    rows: int
    columns: tuple[str, ...]
    notes: tuple[str, ...]


def simulate(
    spec: Source, steps: int, *, seed: int = 0, parameters: Mapping[str, Any] | None = None
) -> dict[str, Array]:
    """A column for the time, and for each input, sensor, state and estimate, by name.

    The start is drawn from the prior; an unknown start is at its initial value. An input without
    a signal steps between random levels of unit variance. A longer record begins with a shorter.
    """
    pieces = list(_pieces(lower(load_spec(spec).model, parameters), steps, seed))
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def simulate_to_file(
    spec: Source,
    steps: int,
    output: str | os.PathLike[str],
    *,
    seed: int = 0,
    parameters: Mapping[str, Any] | None = None,
    progress: Progress = silent,
) -> SimulationSummary:
    """Writes the record of `simulate` as CSV, in bounded memory."""
    spec = load_spec(spec)
    refuse_to_overwrite(Path(output), spec.path)
    system = lower(spec.model, parameters)
    pieces = _pieces(system, steps, seed)
    piece, rows = next(pieces), 0
    names = tuple(piece)
    with table_writer(Path(output), names) as write:
        while piece:
            write(np.column_stack(list(piece.values())))
            rows += len(piece[names[0]])
            progress("Simulating", rows / steps)
            piece = next(pieces, {})
    notes = system.notes
    if bare := [each.name for each in system.inputs if each.signal is each.drift is None]:
        notes += (
            f"No signal is declared for {listing(bare)}, so random steps of size 1 are used.",
        )
    return SimulationSummary(rows, names, notes)


def _pieces(system: System, steps: int, seed: int) -> Iterator[dict[str, Array]]:
    if not (isinstance(steps, numbers.Integral) and 1 <= steps <= MAX_STEPS):
        raise SpecError(f"steps is {steps!r}. Ask for a whole number from 1 to {MAX_STEPS:,}.")
    if not (isinstance(seed, numbers.Integral) and seed >= 0):
        raise SpecError(f"The seed is {seed!r}. Use a whole number, 0 or above.")
    system = with_random_walks(system, keep_signals=True)
    model, dt = sample(system), float(system.dt)
    noise, *levels = np.random.default_rng(seed).spawn(1 + len(system.inputs))
    x = model.initial + _root(model.initial_covariance) @ noise.standard_normal(len(model.initial))
    root, F = _root(model.noise_covariance), model.dynamics.state
    transition = scipy.sparse.csr_array(F) if 20 * np.count_nonzero(F) < F.size else F
    width = len(x) + len(root) + len(model.sensors.names) + len(model.outputs.names)
    size = _LEVEL_ROWS * max(1, _CELLS_PER_PIECE // (width * _LEVEL_ROWS))
    longest = max((tap.rows for tap in model.taps), default=0)

    for first in range(0, steps, size):
        time = np.arange(first, min(first + size, steps)) * dt
        u = np.empty((len(time), len(system.inputs)))
        for j, channel in enumerate(system.inputs):
            u[:, j] = _input(system, channel, time, levels[j])
        w = noise.standard_normal((len(time), len(root))) @ root.T
        states, arriving = np.empty((len(time), len(x))), u @ model.lead.T
        if not first:
            arriving[0] = model.start @ u[0]
            past = np.tile(u[0], (longest, 1))
        past = np.vstack([past[len(past) - longest :], u])
        u = np.column_stack([u, *(past[longest - lag : -lag, j] for j, lag in model.taps)])
        with np.errstate(over="ignore", invalid="ignore"):
            for k, forcing in enumerate(_forcing(model.dynamics, u, w)):
                states[k] = x = x + arriving[k]
                x = transition @ x + forcing
        if not np.isfinite(states).all():
            row = first + int(np.argmin(np.isfinite(states).all(axis=1)))
            raise SpecError(f"The model is unstable, and overflows at row {row}. Use fewer steps.")

        columns = {"time": time} | {c.name: u[:, j] for j, c in enumerate(system.inputs)}
        for rows in (model.sensors, model.outputs):
            values = states @ rows.state.T + _forcing(rows, u, w)
            columns |= dict(zip(rows.names, values.T, strict=True))
        yield columns | dict(zip(system.states, states.T, strict=False))


def _root(covariance: Array) -> Array:
    """A square S with S S' = covariance."""
    columns, weights = factor(covariance)
    return np.pad(columns * np.sqrt(weights), ((0, 0), (0, len(covariance) - len(weights))))


def _forcing(rows: Rows[Array], u: Array, w: Array) -> Array:
    return np.asarray(u @ rows.input.T + w @ rows.noise.T + rows.offset.T)


def _input(system: System, channel: Channel, time: Array, random: np.random.Generator) -> Array:
    if channel.signal is None:
        levels = random.standard_normal(-(-len(time) // _LEVEL_ROWS))
        return np.repeat(levels, _LEVEL_ROWS)[: len(time)]
    with np.errstate(all="ignore"):
        values = sympy.lambdify(t, system.nominal(channel.signal), ["scipy", "numpy"])(time)
    values = np.broadcast_to(values, time.shape)
    if (bad := ~np.isfinite(values) | (values.imag != 0)).any():
        raise SpecError(
            f"The signal of {channel.name} is {values[bad][0]} at t = {time[bad][0]:g}.\n"
            "Make it a finite real number on every row.",
            system.origins[channel.name],
        )
    return np.asarray(values.real)
