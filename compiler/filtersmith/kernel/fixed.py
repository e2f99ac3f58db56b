"""Schedules a step with a fixed gain."""

from filtersmith.design.filter import FixedGain
from filtersmith.kernel.builder import axis
from filtersmith.kernel.expressions import ZERO, Ref, call
from filtersmith.kernel.mean import Mean
from filtersmith.kernel.products import Product


def find_gap(mean: Mean) -> Ref:
    """A flag: whether a sensor is missing on this row."""
    s = axis("s", *mean.y.shape)
    return mean.b.any("gap", (call("isnan", mean.y[s]), s))


def fixed_step(mean: Mean, fixed: FixedGain, may_be_missing: bool) -> None:
    b, x = mean.b, mean.x
    with b.section("advance", "One row with the fixed gain: update, report, predict."):
        mean.arrive()
        b.comment("The innovations.")
        v, s = b.work("innovation", *mean.y.shape), axis("s", *mean.y.shape)
        reading = mean.readings()
        Product(b, "H", mean.recursion.sensors.state).apply(
            v.__getitem__, lambda _, column: -x[column], reading.__getitem__
        )
        if may_be_missing:
            b.set(v[s], call("select", call("isnan", mean.y[s]), ZERO, v[s]))
        b.comment("Update.")
        Product(b, "K", fixed.gain).times(x, v, x.__getitem__)
        if fixed.whitening is not None and (count := len(fixed.whitening)):
            with b.when(~find_gap(mean) if may_be_missing else 1):
                white, t = b.work("white", count), axis("t", count)
                Product(b, "W", fixed.whitening).times(white, v)
                b.sum(mean.misfit, white[t] * white[t], t, mean.misfit + fixed.misfit)
        b.comment("Report.")
        mean.report()
        with b.when(mean.wants_std):
            o = axis("o", *mean.std.shape)
            b.set(mean.std[o], b.lookup("deviation", fixed.deviations, o))
        b.comment("Predict.")
        mean.predict()
