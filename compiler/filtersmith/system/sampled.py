"""Puts numbers into a system, and samples it if it is continuous."""

from dataclasses import replace

import numpy as np
import sympy

from filtersmith.errors import DesignError, listing
from filtersmith.system.arrays import Array, bind, multiply, tidy
from filtersmith.system.bound import Bound, Tap, with_past
from filtersmith.system.integrate import integrate
from filtersmith.system.point import Point
from filtersmith.system.system import Rows, Sparse, System


def bind_system(system: System, point: Point) -> Bound:
    """The matrices at `point`, as they are: of rates, if the system is continuous."""

    def rows(symbolic: Rows[Sparse]) -> Rows[Array]:
        parts = (symbolic.state, symbolic.input, symbolic.noise, symbolic.offset)
        return Rows(symbolic.names, *(bind(part, point) for part in parts))

    return Bound(
        rows(system.dynamics),
        rows(system.sensors),
        rows(system.outputs),
        bind(system.lead, point),
        system.noises,
        bind(system.noise_covariance, point),
        bind(system.initial, point)[:, 0],
        bind(system.initial_covariance, point),
        bind(system.unknown_start, system.nominal),
        bind(system.start, point),
    )


def sample(system: System, keep_tunable: bool = False) -> Bound:
    """The system from row to row, at its parameters' values. Tunable ones may stay symbols.

    Only known inputs have taps. Sampling may add states after the system's own.
    """
    point = system.point([p.symbol for p in system.parameters if p.tunable and keep_tunable])
    bound = bind_system(system, point)
    if not system.continuous:
        return replace(bound, taps=tuple(Tap(e.input or 0, int(e.steps)) for e in system.echoes))
    if (A := bound.dynamics.state).dtype == object:
        names = sorted({s.name for v in A.flat for s in sympy.sympify(v).free_symbols})
        raise DesignError(
            f"{listing(names)} cannot be tunable: the model is continuous, and the matrix "
            "exponential that samples it is computed at build time.\n"
            "Drop tunable=True and rebuild with --set, or write difference equations.",
            system.origins.get(names[0]),
        )
    sampled = integrate(bound, system, point)
    return stack_taps(sampled, {j: system.inputs[j].name for j in system.unknown})


def stack_taps(bound: Bound, inputs: dict[int, str]) -> Bound:
    """The system that holds as states the past of those inputs, given by index and name."""
    p = bound.lead.shape[1]
    for j, name in inputs.items():
        if not (taps := [c for c, tap in enumerate(bound.taps) if tap.input == j]):
            continue
        n, length = len(bound.initial), max(bound.taps[c].rows for c in taps)
        bound = with_past(bound, [f"{name}[-{k + 1}]" for k in range(length)], np.zeros(n))
        bound.dynamics.input[n, j] = bound.start[n:, j] = 1
        kept = [c for c in range(p + len(bound.taps)) if c - p not in taps]
        source = np.eye(n + length)[[n + bound.taps[c].rows - 1 for c in taps]]
        dynamics, sensors, outputs = (
            _moved(rows, np.add(taps, p), source, kept)
            for rows in (bound.dynamics, bound.sensors, bound.outputs)
        )
        others = tuple(tap for tap in bound.taps if tap.input != j)
        bound = replace(bound, dynamics=dynamics, sensors=sensors, outputs=outputs, taps=others)
    return bound


def _moved(rows: Rows[Array], taps: Array, source: Array, kept: list[int]) -> Rows[Array]:
    state = tidy(rows.state + multiply(rows.input[:, taps], source))
    return replace(rows, state=state, input=rows.input[:, kept])
