"""Schedules many series that have the same gaps: the first finds the gains, and the rest follow."""

from filtersmith.design.filter import Covariance
from filtersmith.kernel.builder import axis
from filtersmith.kernel.covariance import CovarianceSteps
from filtersmith.kernel.expressions import Ref, Role, Variable, call
from filtersmith.kernel.mean import Mean
from filtersmith.kernel.sensors import Sensor, each_sensor


class Shared(CovarianceSteps):
    def __init__(self, mean: Mean, covariance: Covariance) -> None:
        super().__init__(mean, covariance)
        self._gain = Variable("gain", Role.RECORD, (*mean.y.shape, self.n))
        self._inverse = Variable("inverse", Role.RECORD, mean.y.shape)

    def follow(self) -> None:
        """One row with the recorded gains. Its likelihood lacks the terms that all series share."""
        b, mean, i = self.b, self.mean, axis("i", self.n)
        mean.arrive()
        reading = mean.readings()
        for sensor in each_sensor(mean, self.covariance):
            with b.when(~call("isnan", mean.y[sensor.index])):
                v = self._innovation(sensor, reading)
                b.set(mean.x[i], mean.x[i] + self._gain[sensor.index, i] * v)
                b.set(mean.misfit, mean.misfit + v * v * self._inverse[sensor.index])
        mean.report()
        mean.predict()

    def _taken(self, sensor: Sensor, v: Ref, k: Variable, inverse: Ref, narrow: bool) -> None:
        if not narrow:
            self.b.set(self._gain[sensor.index, axis("i", self.n)], k[axis("i", self.n)])
            self.b.set(self._inverse[sensor.index], inverse)
