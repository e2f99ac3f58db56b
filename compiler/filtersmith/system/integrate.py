"""Samples a continuous system exactly, with its noise, its inputs' holds and its delays.

A step is cut at each phase where a delayed input passes a sample, or a delayed sensor looks at
the state. Between those, every input is a straight line.
"""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import numpy as np

from filtersmith.errors import DesignError
from filtersmith.system.arrays import (
    Array,
    bind,
    block_diagonal,
    map_linearly,
    multiply,
    padded,
    sandwich,
    tidy,
)
from filtersmith.system.bound import Bound, Tap, with_past
from filtersmith.system.flow import Flow
from filtersmith.system.point import Point
from filtersmith.system.system import Rows, System


class _Inputs:
    """The system's inputs and echoes within a step, in terms of samples.

    The samples are those of this row, the `taps`, and then those of the next row.
    """

    def __init__(self, system: System) -> None:
        self._p = p = len(system.inputs)
        self._linear = [each.hold == "linear" for each in system.inputs]
        self._delays = {j: (j, Fraction(0)) for j in range(p)} | {
            p + c: (echo.input, Fraction(echo.steps.p, echo.steps.q))
            for c, echo in enumerate(system.echoes)
            if echo.input is not None
        }
        self._columns = p + len(system.echoes)
        self.phases = {steps % 1 for _, steps in self._delays.values()}
        used = {
            Tap(j, rows)
            for j, steps in self._delays.values()
            for rows in range(math.floor(steps) - self._linear[j], math.ceil(steps) + 1)
        }
        self.taps = tuple(sorted(tap for tap in used if tap.rows > 0))
        self._samples = [
            *(Tap(j, 0) for j in range(p)),
            *self.taps,
            *(Tap(j, -1) for j in range(p)),
        ]

    def at(self, phase: Fraction, since: Fraction) -> Array:
        """Their weights at `phase`, on the straight line that they are on just after `since`."""
        weights = np.zeros((self._columns, len(self._samples)))
        for column, (j, steps) in self._delays.items():
            rows = math.ceil(steps - since)
            share = float(phase - steps + rows) if self._linear[j] else 0.0
            weights[column, self._samples.index(Tap(j, rows))] = 1 - share
            if share:
                weights[column, self._samples.index(Tap(j, rows - 1))] = share
        return weights

    def next_row(self) -> Array:
        return np.eye(self._p, len(self._samples), len(self._samples) - self._p)


def integrate(bound: Bound, system: System, point: Point) -> Bound:
    inputs, p, n = _Inputs(system), len(system.inputs), len(system.states)
    looks = [(p + c, echo) for c, echo in enumerate(system.echoes) if echo.weights is not None]
    weights = [bind(echo.weights, point) for _, echo in looks]
    phases = [Fraction(-echo.steps.p, echo.steps.q) % 1 for _, echo in looks]
    with np.errstate(over="ignore", invalid="ignore"):
        step, Q = _one_step(
            bound, float(system.dt), inputs, list(zip(phases, weights, strict=True))
        )
    if any(m.dtype != object and not np.isfinite(m).all() for m in (step, Q)):
        raise DesignError(
            f"The model grows past the range of floating point within one step of "
            f"{float(system.dt):g}.\nCheck the signs in its equations, or shorten dt."
        )

    # What the white noise adds over a step becomes new noises, ahead of the declared ones.
    width, now = p + len(inputs.taps), inputs.at(Fraction(0), Fraction(0))

    def read(rows: Rows[Array]) -> Rows[Array]:
        noise = np.hstack([np.zeros((len(rows.names), len(Q))), rows.noise])
        return replace(rows, input=multiply(rows.input, now[:, :width]), noise=noise)

    result = replace(bound, sensors=read(bound.sensors), outputs=read(bound.outputs))
    moving = list(range(n))
    for (column, echo), weight in zip(looks, weights, strict=True):
        moving.append(size := len(result.initial))
        names = [f"{echo.name} in {k} rows" for k in range(math.ceil(echo.steps) - 1, 0, -1)]
        result = with_past(result, [*names, echo.name], padded(weight, 0, size - n)[0])
        last = np.eye(1, len(result.initial), len(result.initial) - 1)
        sensors, outputs = (
            replace(new, state=tidy(new.state + multiply(old.input[:, [column]], last)))
            for new, old in ((result.sensors, bound.sensors), (result.outputs, bound.outputs))
        )
        result = replace(result, sensors=sensors, outputs=outputs)

    size = len(result.initial)
    place = np.eye(size)[:, moving]
    F, B, lead, offset = map(tidy, np.split(multiply(place, step), [n, n + width, -1], axis=1))
    return replace(
        result,
        dynamics=Rows(
            result.dynamics.names,
            np.hstack([F, result.dynamics.state[:, n:]]),
            B,
            padded(place, 0, len(bound.noises)),
            offset,
        ),
        lead=lead,
        noises=(*(f"the noise on {result.dynamics.names[i]}" for i in moving), *bound.noises),
        noise_covariance=tidy(block_diagonal(Q, bound.noise_covariance)),
        taps=inputs.taps,
    )


def _one_step(
    bound: Bound, dt: float, inputs: _Inputs, looks: list[tuple[Fraction, Array]]
) -> tuple[Array, Array]:
    """The next state and each look at it, as rows over [x; samples; 1], and their covariance."""
    rates, zero = bound.dynamics, Fraction(0)
    A, (n, p) = rates.state, bound.lead.shape
    E = padded(bound.lead, 0, rates.input.shape[1] - p)
    density = sandwich(rates.noise, bound.noise_covariance)

    def over(samples: Array, constant: Array | None = None) -> Array:
        ones = np.zeros((len(samples), 1)) if constant is None else constant
        return np.hstack([np.zeros((len(samples), n)), samples, ones])

    # x − E u obeys the same equation without the rate of u, and is forced by (B + A E) u.
    forcing = tidy(rates.input + multiply(A, E))
    jump = over(multiply(E, inputs.at(zero, zero)))
    rows = padded(tidy(np.eye(*jump.shape) - jump), len(looks))
    Q = np.zeros((len(rows), len(rows)))
    for begin, end in pairwise(
        sorted({zero, Fraction(1), *inputs.phases, *(at for at, _ in looks)})
    ):
        first, last = inputs.at(begin, begin), inputs.at(end, begin)
        for i, (phase, weights) in enumerate(looks):
            if phase == begin:
                select = np.eye(len(rows), 1, -(n + i))
                copy = np.eye(len(rows)) + multiply(select, padded(weights, 0, len(looks)))
                direct = multiply(select, multiply(weights, over(multiply(E, first))))
                rows, Q = tidy(multiply(copy, rows) + direct), sandwich(copy, Q)
        flow = Flow(A, dt * float(end - begin))
        F = block_diagonal(flow.transition, np.eye(len(looks)))
        driven = multiply(flow.step, over(multiply(forcing, first), rates.offset))
        driven = driven + multiply(flow.ramp, over(multiply(forcing, last - first)))
        rows = tidy(multiply(F, rows) + padded(driven, len(looks)))
        added = padded(map_linearly(flow.covariance, density), len(looks), len(looks))
        Q = tidy(sandwich(F, Q) + added) if begin else added
    arrival = padded(over(multiply(bound.lead, inputs.next_row())), len(looks))
    return tidy(rows + arrival), Q
