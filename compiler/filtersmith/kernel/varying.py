"""Schedules what all filters with a varying gain share, however they keep their covariance."""

import math
from abc import ABC, abstractmethod

import numpy as np

from filtersmith.design.filter import Covariance
from filtersmith.kernel.builder import axis
from filtersmith.kernel.expressions import ONE, Const, Expr, Ref, Variable, call
from filtersmith.kernel.flow import Flow
from filtersmith.kernel.mean import Mean
from filtersmith.kernel.sensors import Sensor, each_sensor


class Varying(ABC):
    """The phases of a row. `results` holds what the caller can ask for between rows."""

    def __init__(self, mean: Mean, covariance: Covariance, gate: float | None = None) -> None:
        self.mean, self.covariance, self.b, self._gate = mean, covariance, mean.b, gate
        (self.n,) = mean.x.shape
        self._product = Ref(self.b.state("product", "a product whose logarithm adds to misfit"))
        self._rejected = Ref(self.b.state("rejected", "how many outliers there were", integer=True))
        self.results = {"log_likelihood": -0.5 * (mean.misfit + call("log", self._product))}
        if gate:
            self.results["rejected"] = self._rejected

    def reset(self) -> None:
        self.b.set(self._product, ONE)
        if self._gate:
            self.b.set(self._rejected, 0)
        self._reset()

    def step(self) -> None:
        self.mean.arrive()
        self._correct_and_report()
        with self.b.section("predict", "Moves the state and its covariance on to the next row."):
            self.mean.predict()
            self._predict(None)

    def step_after(self, flow: Flow) -> None:
        b = self.b
        with b.when(flow.running):
            flow.cover(flow.elapsed)
            with b.section("catch_up", "Moves the state and its covariance on by the interval."):
                flow.predict_mean()
                self._predict(flow)
        flow.hold()
        self._correct_and_report()

    def is_away(self) -> Expr:
        """Whether a variance is still above where it began."""
        b, i = self.b, axis("i", self.n)
        near = np.diag(self.covariance.initial) * (1 + b.precision.epsilon ** (2 / 3))
        return b.any("away", (self._state_variance(i) > b.lookup("settled_variance", near, i), i))

    def _correct_and_report(self) -> None:
        b, mean = self.b, self.mean
        with b.section("update", "Corrects the state with each sensor that has a reading."):
            reading = mean.readings()
            for sensor in each_sensor(mean, self.covariance):
                self._before(sensor)
                v = self._innovation(sensor, reading)
                with b.when(~call("isnan", mean.y[sensor.index])):
                    self._update(sensor, v)
            self._updated()
        with b.section("report", "Writes the estimates and their standard deviations."):
            mean.report()
            with b.when(mean.wants_std):
                variance, o = b.work("variance", *mean.std.shape), axis("o", *mean.std.shape)
                self._variances(variance)
                b.set(mean.std[o], call("sqrt", variance[o]))

    def _innovation(self, sensor: Sensor, reading: Variable) -> Ref:
        b, x, v = self.b, self.mean.x, Ref(self.b.work("v"))
        b.sum(v, -sensor.weight * x[sensor.column], sensor.terms, reading[sensor.index])
        b.set(self.mean.miss[sensor.index], v)
        return v

    def _passes(self, sensor: Sensor, v: Expr, variance: Expr) -> Expr:
        """Whether the gate lets an innovation through. It counts those that it stops."""
        if not self._gate:
            return Const(1)
        b, outlier = self.b, Ref(self.b.work("outlier", integer=True))
        b.set(outlier, (variance > 0.0) & (v * v > self._gate**2 * variance))
        with b.when(outlier, rare=True):
            b.set(self._rejected, call("min", self._rejected, 2**31 - 2) + 1)
            b.set(self.mean.weight[sensor.index], 1.0 / variance)
        return ~outlier

    def _count(self, sensor: Sensor, v: Expr, s: Expr, inverse: Expr, maybe_zero: bool) -> None:
        """Adds an innovation of variance s to the likelihood.

        The variances are multiplied up, since a logarithm on each row would cost the most.
        """
        b, misfit, product = self.b, self.mean.misfit, self._product
        bound = 10.0 ** round(math.log10(b.precision.largest) / 4)
        b.set(self.mean.weight[sensor.index], inverse)
        with b.when(s > 0.0 if maybe_zero else 1):
            b.set(misfit, misfit + v * v * inverse)
            b.set(product, product * (2 * math.pi * s))
            with b.when((product > bound) | (product < 1 / bound), rare=True):
                b.set(misfit, misfit + call("log", product))
                b.set(product, ONE)

    def _before(self, sensor: Sensor) -> None:  # noqa: B027
        """What comes before each sensor, whether it has a reading or not."""

    @abstractmethod
    def restore(self) -> None:
        """Puts the covariance back where it began."""

    @abstractmethod
    def _state_variance(self, i: Expr) -> Expr: ...

    @abstractmethod
    def _reset(self) -> None: ...

    @abstractmethod
    def _update(self, sensor: Sensor, v: Ref) -> None:
        """Takes in a reading whose innovation is v."""

    @abstractmethod
    def _updated(self) -> None:
        """What follows the last sensor."""

    @abstractmethod
    def _variances(self, variance: Variable) -> None:
        """Writes the outputs' variances."""

    @abstractmethod
    def _predict(self, flow: Flow | None) -> None:
        """Moves the covariance on by one row, or by the flow's interval."""
