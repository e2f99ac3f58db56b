"""What a design produces: a recursion on numbers, and a certificate."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from filtersmith.errors import DesignError, counted
from filtersmith.system.arrays import Array
from filtersmith.system.system import Channel, Constant


@dataclass(frozen=True)
class Affine:
    """Named rows of the form  state·x + input·u + offset."""

    names: tuple[str, ...]
    state: Array
    input: Array
    offset: Array


@dataclass(frozen=True)
class Recursion:
    """How the filter's state x moves. On each row, in this order:

    x ← x + lead·u                     except on the first row, where x = initial
    x ← x + K (y − sensors(x, u))      with K fixed, or from a covariance
    report outputs(x, u)
    x ← dynamics(x, u)
    """

    dynamics: Affine
    sensors: Affine
    outputs: Affine
    lead: Array
    initial: Array


@dataclass(frozen=True)
class Scales:
    """Variances that give "large" a meaning in the model's own units.

    `resolution` is the variance of each state that the sensors can just tell from noise, and
    `excess` is how many times that the prior's variance is; 0 for a state that reaches no sensor.
    `states`, `sensors` and `outputs` also count the priors: an unknown start is far wider.
    """

    resolution: Array
    excess: Array
    states: Array
    sensors: Array
    outputs: Array


@dataclass(frozen=True)
class Covariance:
    """A gain that follows from the covariance P of the error, one sensor at a time.

    P starts at `initial`, and is far wider for the states marked `unknown`. A prediction adds
    `process`. The sensors' noises are independent, with variances `sensor`. No innovation's
    variance is below its `floor`, and `exact` marks the sensors for which that can be 0.
    `valid` lists the matrices that tuning must keep positive semidefinite.
    """

    process: Array
    sensor: Array
    floor: Array
    exact: Array
    initial: Array
    unknown: Array
    scales: Scales | None = None
    valid: tuple[Array, ...] = ()


@dataclass(frozen=True)
class FixedGain:
    """A constant update gain, states × sensors, with the outputs' standard deviations.

    `whitening` turns the innovations into independent ones of unit variance. `misfit` is what
    a row adds to −2 log-likelihood besides their squares.
    """

    gain: Array
    deviations: Array
    whitening: Array
    misfit: float


@dataclass(frozen=True, repr=False)
class Filter:
    """A designed filter. `certificate` holds what is known of it, and `notes` what to heed.

    It has a fixed gain, a covariance recursion, or both. With both, the gain serves until a
    sensor is missing, and again once the covariance is back where it started.
    """

    name: str
    dt: float
    design: str
    inputs: tuple[Channel, ...]
    parameters: tuple[Constant, ...]
    recursion: Recursion
    fixed: FixedGain | None = None
    covariance: Covariance | None = None
    certificate: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        sizes = (
            counted(len(self.recursion.initial), "state"),
            counted(len(self.recursion.sensors.names), "sensor"),
            counted(len(self.recursion.outputs.names), "output"),
        )
        return f"<Filter {self.name!r}: {self.design}, {', '.join(sizes)}>"

    def to_scipy(self) -> Any:
        """A fixed-gain filter as a discrete `scipy.signal.StateSpace`.

        Its inputs are the sensors, then the known inputs, then a constant 1 if the model has
        constant terms. Its outputs are the estimates after each row's update. Its state is the
        prediction, less the share of the coming input where that has a linear hold.
        """
        import scipy.signal

        return scipy.signal.StateSpace(*self._state_space(), dt=self.dt)

    def to_control(self) -> Any:
        """The system of `to_scipy`, as a `control.StateSpace` with named signals."""
        try:
            import control
        except ImportError:
            raise DesignError(
                "to_control needs python-control. Install it with `pip install control`."
            ) from None
        A, B, C, D = self._state_space()
        inputs = [*self.recursion.sensors.names, *(each.name for each in self.inputs), "1"]
        # python-control reads a dot as "system.signal".
        inputs, outputs = (
            [name.replace(".", "_") for name in names]
            for names in (inputs[: B.shape[1]], self.recursion.outputs.names)
        )
        return control.ss(A, B, C, D, self.dt, inputs=inputs, outputs=outputs)

    def _state_space(self) -> tuple[Array, Array, Array, Array]:
        if self.fixed is None:
            raise DesignError(
                f"{self.design} has a gain that varies in time, so it is no state-space system.\n"
                "Design a fixed filter, such as fs.Kalman(steady=True)."
            )
        r, K = self.recursion, self.fixed.gain
        n, m = K.shape
        p = len(self.inputs)
        # Each signal as rows over the vector [state; y; u; 1].
        state, y, u, one = np.split(np.eye(n + m + p + 1), [n, n + m, n + m + p])

        def apply(rows: Affine, x: Array) -> Array:
            return np.asarray(rows.state @ x + rows.input @ u + rows.offset[:, None] * one)

        predicted = state + r.lead @ u
        updated = predicted + K @ (y - apply(r.sensors, predicted))
        whole = np.vstack([apply(r.dynamics, updated), apply(r.outputs, updated)])
        whole = whole if whole[:, -1].any() else whole[:, :-1]
        return whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]
