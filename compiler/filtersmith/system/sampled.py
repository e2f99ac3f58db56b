"""Puts numbers into a system, and samples it if it is continuous."""

from dataclasses import dataclass, replace

import numpy as np
import sympy

from filtersmith.errors import DesignError, listing
from filtersmith.system.arrays import (
    Array,
    bind,
    block_diagonal,
    map_linearly,
    multiply,
    sandwich,
    tidy,
)
from filtersmith.system.flow import Flow
from filtersmith.system.point import Point
from filtersmith.system.system import Rows, Sparse, System


@dataclass(frozen=True)
class Sampled:
    """A `System` from row to row, as arrays. Its noises are independent between rows."""

    dynamics: Rows[Array]
    sensors: Rows[Array]
    outputs: Rows[Array]
    lead: Array
    noises: tuple[str, ...]
    noise_covariance: Array
    initial: Array
    initial_covariance: Array


def sample(system: System, keep_tunable: bool = False) -> Sampled:
    """The system at its parameters' values. With `keep_tunable`, those stay symbols."""
    point = Point(
        {p.symbol: p.value for p in system.parameters if not (p.tunable and keep_tunable)}
    )

    def rows(symbolic: Rows[Sparse]) -> Rows[Array]:
        parts = (symbolic.state, symbolic.input, symbolic.noise, symbolic.offset)
        return Rows(symbolic.names, *(bind(part, point) for part in parts))

    bound = Sampled(
        rows(system.dynamics),
        rows(system.sensors),
        rows(system.outputs),
        bind(system.lead, point),
        system.noises,
        bind(system.noise_covariance, point),
        bind(system.initial, point)[:, 0],
        bind(system.initial_covariance, point),
    )
    return _integrate(bound, system) if system.continuous else bound


def _integrate(bound: Sampled, system: System) -> Sampled:
    rates, E = bound.dynamics, bound.lead
    A, n = rates.state, len(rates.names)
    if A.dtype == object:
        names = sorted({s.name for v in A.flat for s in sympy.sympify(v).free_symbols})
        raise DesignError(
            f"{listing(names)} cannot be tunable: the model is continuous, and the matrix "
            "exponential that samples it is computed at build time.\n"
            "Drop tunable=True and rebuild with --set, or write difference equations.",
            system.origins.get(names[0]),
        )
    with np.errstate(over="ignore", invalid="ignore"):
        flow = Flow(A, float(system.dt))
        Q = map_linearly(flow.covariance, sandwich(rates.noise, bound.noise_covariance))
    if not np.isfinite(flow.transition).all() or (Q.dtype != object and not np.isfinite(Q).all()):
        raise DesignError(
            f"The model grows past the range of floating point within one step of "
            f"{float(system.dt):g}.\nCheck the signs in its equations, or shorten dt."
        )

    # x - E u obeys the same equation without the rate of u, and is forced by (B + A E) u.
    forcing = tidy(rates.input + multiply(A, E))
    linear = np.diag([float(each.hold == "linear") for each in system.inputs])
    ramp = multiply(flow.ramp, multiply(forcing, linear))
    B = tidy(multiply(flow.step, forcing) - ramp - multiply(flow.transition, E))

    # What the white noise adds over a step becomes n new noises, ahead of the declared ones.
    def widened(rows: Rows[Array]) -> Rows[Array]:
        return replace(rows, noise=np.hstack([np.zeros((len(rows.names), n)), rows.noise]))

    G = np.eye(n, n + len(bound.noises))
    return replace(
        bound,
        dynamics=Rows(rates.names, flow.transition, B, G, multiply(flow.step, rates.offset)),
        sensors=widened(bound.sensors),
        outputs=widened(bound.outputs),
        lead=tidy(E + ramp),
        noises=(*(f"the noise on {name}" for name in rates.names), *bound.noises),
        noise_covariance=block_diagonal(Q, bound.noise_covariance),
    )
