"""A system with numbers in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from filtersmith.system.arrays import Array, multiply, padded, sandwich, tidy
from filtersmith.system.system import Rows


class Tap(NamedTuple):
    """An input, by its index, as it was some rows ago. Before the first row it is as on that."""

    input: int
    rows: int


@dataclass(frozen=True)
class Bound:
    """The matrices of a `System`, as arrays.

    From row to row, the noises are independent, and u holds the inputs and then the `taps`.
    """

    dynamics: Rows[Array]
    sensors: Rows[Array]
    outputs: Rows[Array]
    lead: Array
    noises: tuple[str, ...]
    noise_covariance: Array
    initial: Array
    initial_covariance: Array
    unknown_start: Array
    start: Array
    taps: tuple[Tap, ...] = ()


def with_past(bound: Bound, names: Sequence[str], weights: Array) -> Bound:
    """The system with more states, each of which takes the value of the one before it.

    They all start at weights·x. The first one's row of the dynamics is zero, for the caller to
    fill in; the new arrays are the caller's own.
    """
    n, k = len(bound.initial), len(names)
    T = np.vstack([np.eye(n), np.tile(weights, (k, 1))])
    d = bound.dynamics
    state = padded(d.state, k, k)
    state[n:, n:] = np.eye(k, k=-1)
    others = (padded(part, k) for part in (d.input, d.noise, d.offset))
    return replace(
        bound,
        dynamics=Rows((*d.names, *names), state, *others),
        sensors=replace(bound.sensors, state=padded(bound.sensors.state, 0, k)),
        outputs=replace(bound.outputs, state=padded(bound.outputs.state, 0, k)),
        lead=padded(bound.lead, k),
        initial=multiply(T, bound.initial[:, None])[:, 0],
        initial_covariance=tidy(sandwich(T, bound.initial_covariance)),
        unknown_start=multiply(T, bound.unknown_start),
        start=multiply(T, bound.start),
    )
