"""Samples a continuous system exactly, with its noise, its inputs' holds and its delays.

A step is cut at each phase where a delayed input passes a sample, or a probe looks at the state.
Between those, every input is a straight line.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache
from itertools import pairwise
from typing import NamedTuple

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


class Probe(NamedTuple):
    """Takes row·[x; inputs and echoes; 1] within a step, which runs from phase 0 up to 1.

    It sums the values at `phases`, and the integral over the phases from `begin` to `end`.
    """

    row: Array
    phases: frozenset[Fraction] = frozenset()
    begin: Fraction = Fraction(0)
    end: Fraction = Fraction(0)


class Probed(NamedTuple):
    """A sampled system, and what the probes take in a step:  rows + lead·(the next inputs)."""

    bound: Bound
    rows: Rows[Array]
    lead: Array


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
    """The system from row to row. `bound` holds its rates at `point`."""
    return integrate_with(bound, system, point, ()).bound


def integrate_with(bound: Bound, system: System, point: Point, probes: Sequence[Probe]) -> Probed:
    """As `integrate`. The noise that each probe takes in is one of the result's noises."""
    inputs, p, n = _Inputs(system), len(system.inputs), len(system.states)
    read = {j for rows in (system.sensors, system.outputs) for _, j in rows.input.todok()}
    looks = [
        (column, echo, bind(echo.weights, point))
        for column, echo in enumerate(system.echoes, p)
        if echo.weights is not None and column in read
    ]
    late = [
        Probe(
            padded(weights[0], p + len(system.echoes) + 1),
            frozenset([Fraction(-echo.steps.p, echo.steps.q) % 1]),
        )
        for _, echo, weights in looks
    ]
    with np.errstate(over="ignore", invalid="ignore"):
        step, Q = _one_step(bound, float(system.dt), inputs, [*late, *probes])
    if any(m.dtype != object and not np.isfinite(m).all() for m in (step, Q)):
        raise DesignError(
            f"The model grows past the range of floating point within one step of "
            f"{float(system.dt):g}.\nCheck the signs in its equations, or shorten dt."
        )

    # What the white noise adds over a step becomes new noises, ahead of the declared ones.
    width, now = p + len(inputs.taps), inputs.at(Fraction(0), Fraction(0))

    def on_a_row(rows: Rows[Array]) -> Rows[Array]:
        noise = np.hstack([np.zeros((len(rows.names), len(Q))), rows.noise])
        return replace(rows, input=multiply(rows.input, now[:, :width]), noise=noise)

    result = replace(bound, sensors=on_a_row(bound.sensors), outputs=on_a_row(bound.outputs))
    moving = list(range(n))
    for column, echo, weights in looks:
        moving.append(size := len(result.initial))
        names = [f"{echo.name} in {k} rows" for k in range(math.ceil(echo.steps) - 1, 0, -1)]
        result = with_past(result, [*names, echo.name], padded(weights, 0, size - n)[0])
        last = np.eye(1, len(result.initial), len(result.initial) - 1)
        sensors, outputs = (
            replace(new, state=tidy(new.state + multiply(old.input[:, [column]], last)))
            for new, old in ((result.sensors, bound.sensors), (result.outputs, bound.outputs))
        )
        result = replace(result, sensors=sensors, outputs=outputs)

    size, cuts = len(result.initial), [n, n + width, -1]
    place = padded(np.eye(size)[:, moving], 0, len(probes))
    F, B, lead, offset = map(tidy, np.split(multiply(place, step), cuts, axis=1))
    names = [f"probe {i}" for i in range(len(probes))]
    sources = [*(result.dynamics.names[i] for i in moving), *names]
    result = replace(
        result,
        dynamics=Rows(
            result.dynamics.names,
            np.hstack([F, result.dynamics.state[:, n:]]),
            B,
            padded(place, 0, len(bound.noises)),
            offset,
        ),
        lead=lead,
        noises=(*(f"the noise on {name}" for name in sources), *bound.noises),
        noise_covariance=tidy(block_diagonal(Q, bound.noise_covariance)),
        taps=inputs.taps,
    )
    F, B, lead, offset = np.split(step[len(moving) :], cuts, axis=1)
    noise = np.eye(len(probes), len(result.noises), len(moving))
    return Probed(result, Rows(tuple(names), padded(F, 0, size - n), B, noise, offset), lead)


def _one_step(
    bound: Bound, dt: float, inputs: _Inputs, probes: Sequence[Probe]
) -> tuple[Array, Array]:
    """The next state and what each probe takes, as rows over [x; samples; 1]; their covariance."""
    rates, zero, k = bound.dynamics, Fraction(0), len(probes)
    n, p = bound.lead.shape
    E = padded(bound.lead, 0, rates.input.shape[1] - p)
    density = sandwich(rates.noise, bound.noise_covariance)

    def over(samples: Array, constant: Array | None = None) -> Array:
        ones = np.zeros((len(samples), 1)) if constant is None else constant
        return np.hstack([np.zeros((len(samples), n)), samples, ones])

    # x − E u obeys the same equation without the rate of u, and is forced by (B + A E) u.
    signals = np.vstack(
        [np.hstack([rates.state, rates.input, rates.offset]), *(each.row for each in probes)]
    )
    A, forcing, offset = map(tidy, np.split(signals, [n, -1], axis=1))
    forcing = tidy(forcing + multiply(A, E))

    @cache
    def glide(length: Fraction, live: tuple[int, ...]) -> tuple[Flow, Array]:
        """The flow of the states and of the probes that integrate, and the noise that it adds."""
        more = len(live) - n
        per_step = np.vstack([tidy(A[:n]), tidy(A[list(live[n:])] / dt)])
        flow = Flow(padded(per_step, 0, more), dt * float(length))
        return flow, map_linearly(flow.covariance, padded(density, more, more))

    jump = over(multiply(E, inputs.at(zero, zero)))
    rows = padded(tidy(np.eye(*jump.shape) - jump), k)
    Q = np.zeros((n + k, n + k))
    cuts = {at for each in probes for at in (*each.phases, each.begin, each.end)}
    for begin, end in pairwise(sorted({zero, Fraction(1), *inputs.phases, *cuts})):
        first, last = inputs.at(begin, begin), inputs.at(end, begin)
        level = over(multiply(forcing, first), offset)
        if looking := [i for i, each in enumerate(probes, n) if begin in each.phases]:
            select = np.eye(n + k)[:, looking]
            copy = np.eye(n + k) + multiply(select, padded(A[looking], 0, k))
            rows = tidy(multiply(copy, rows) + multiply(select, level[looking]))
            Q = sandwich(copy, Q)
        live = [*range(n), *(i for i, q in enumerate(probes, n) if q.begin <= begin < q.end)]
        flow, added = glide(end - begin, tuple(live))
        place = np.eye(n + k)[:, live]
        take = place.T / np.where(np.array(live) < n, 1, dt)[:, None]
        driven = multiply(flow.step, multiply(take, level))
        driven = driven + multiply(flow.ramp, multiply(take, over(multiply(forcing, last - first))))
        F = np.eye(n + k)
        F[np.ix_(live, live)] = flow.transition
        rows = tidy(multiply(F, rows) + multiply(place, driven))
        added = sandwich(place, added) if k else added
        Q = tidy(sandwich(F, Q) + added) if begin else added
    arrival = padded(over(multiply(bound.lead, inputs.next_row())), k)
    return tidy(rows + arrival), Q
