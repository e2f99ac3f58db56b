"""Schedules the first rows after an unknown or a vague start.

A covariance that is far wider than the noise loses the noise to rounding. So that part is kept
apart, as weighted columns: the whole covariance is P + Σ d_c A_c A_c'. Bierman's update works on
such columns without cancelling, and they are added to P once they are small enough. An unknown
start is a column so wide that its width no longer shows in the result.
"""

from collections.abc import Callable

import numpy as np

from filtersmith.design.filter import Covariance
from filtersmith.kernel.builder import axis
from filtersmith.kernel.expressions import ZERO, Expr, Ref, Variable, call
from filtersmith.kernel.flow import Dense
from filtersmith.kernel.mean import Mean
from filtersmith.kernel.products import Product, sparse_rows
from filtersmith.kernel.rounding import net, significant
from filtersmith.kernel.sensors import Sensor
from filtersmith.kernel.unknown import Unknown, rounded, wide
from filtersmith.system.arrays import blocks, tidy
from filtersmith.system.covariance import factor


class Start:
    """The wide part of the prior. `narrow` is the rest, with which P begins."""

    def __init__(self, mean: Mean, covariance: Covariance, exact: bool) -> None:
        """`exact` says that a sensor may have no noise, so that zeros must stay exact."""
        self._mean, self._exact = mean, exact
        self.narrow = covariance.initial.copy()
        self.count, self.unknown = 0, Unknown(mean.b, covariance.unknown, covariance.scales)
        # Told what each sensor does to each column, for whoever must undo it.
        self.record: Callable[..., None] = lambda *place, **values: None
        if (scales := covariance.scales) is None:
            return
        b, n = mean.b, len(self.narrow)
        self._limit = rounded(wide(b) * scales.resolution)
        columns, weights = [covariance.unknown], [self.unknown.weights]
        for group in blocks(self.narrow):
            block = tidy(self.narrow[np.ix_(group, group)])
            if (scales.excess[group] > wide(b)).any():
                if block.dtype != object:
                    within, d = factor(block)
                elif len(group) == 1:
                    within, d = np.ones((1, 1)), block[0]
                else:
                    continue
                columns.append(np.eye(n)[:, group] @ within)
                weights.append(d)
                self.narrow[np.ix_(group, group)] = 0.0
        self._columns, self._weights = np.hstack(columns).T, np.concatenate(weights)
        self.count = q = len(self._columns)

        self.A = b.state("A", "the directions in which the start is wide", q, n, indexed=q > 1)
        self.d = b.state("d", "the variance in each of those", q, indexed=q > 1)
        self.active = Ref(b.state("starting", "whether A and d are in use", integer=True))

    def reset(self) -> None:
        b, A = self._mean.b, self.A
        b.set(self.active, 1)
        self.unknown.reset()
        rows, values = sparse_rows(self._columns)
        t = axis("t", self.count)
        b.set(self.d[t], b.lookup("start_variance", self._weights, t))
        with b.loop("col", self.count, kept=True) as c:
            b.set(A[c, axis("i", A.shape[1])], 0)
            if len(rows) == 1:
                row, weight = (
                    b.lookup("start_row", rows[0], c),
                    b.lookup("start_weight", values[0], c),
                )
                b.set(A[c, row], weight)
            else:
                with b.loop("t", len(rows)) as t:
                    row, weight = (
                        b.table("start_row", rows)[t, c],
                        b.table("start_weight", values)[t, c],
                    )
                    b.set(A[c, row], weight)

    def whole_variance(self, sensor: Sensor, s: Expr) -> Ref:
        """The variance of an innovation, of which P and the noise make up `s`."""
        b, whole = self._mean.b, self._mean.b.let("whole", s)
        with b.when(self.active, rare=True), b.loop("col", self.count, kept=True) as c:
            seen = Ref(b.work("seen"))
            b.sum(seen, sensor.weight * self.A[c, sensor.column], sensor.terms)
            b.set(whole, whole + self.d[c] * seen * seen)
        return whole

    def update(self, sensor: Sensor, k: Variable, s: Ref, v: Ref) -> None:
        """Widens an update that gave the gain `k`, and the variance `s` of the innovation `v`."""
        b, A, d, x = self._mean.b, self.A, self.d, self._mean.x
        i = axis("i", *x.shape)
        with b.loop("col", self.count, kept=True) as c:
            seen, terms = Ref(b.work("seen")), Ref(b.work("terms"))
            b.sum(seen, sensor.weight * A[c, sensor.column], sensor.terms)
            b.sum(terms, abs(sensor.weight * A[c, sensor.column]), sensor.terms)
            self.record(sensor, c, seen=0.0, pull=0.0, keep=1.0)
            with b.when(significant(b, abs(seen), terms)):
                self.record(sensor, c, seen=seen)
                wider = b.let("wider", s + d[c] * seen * seen)
                rest = b.work("rest", *x.shape)
                b.set(rest[i], A[c, i] - seen * k[i])
                b.set(A[c, i], net(b, rest[i], abs(A[c, i])))
                with b.when(wider > 0.0 if sensor.exact else 1):
                    pull = b.let("pull", d[c] * seen / wider)
                    self.record(sensor, c, pull=pull, keep=s / wider)
                    b.set(k[i], k[i] + pull * A[c, i])
                    b.set(x[i], x[i] + pull * v * A[c, i])
                    b.set(d[c], d[c] * (s / wider))
                    b.set(s, wider)
        self.unknown.discount(sensor, s)

    def widen(self, variance: Variable) -> None:
        """Adds the start's share to the outputs' variances: infinity where they are unknown."""
        b, A, o = self._mean.b, self.A, axis("o", *variance.shape)
        with b.loop("col", self.count, kept=True) as c:
            share = b.work("share", *variance.shape)
            self._mean.L.apply(share.__getitem__, lambda _, column: A[c, column])
            b.set(variance[o], variance[o] + self.d[c] * share[o] * share[o])
        self.unknown.mark(variance)

    def predict(self, F: Product | Dense, P: Variable) -> None:
        """Moves the columns on, and adds them to P once that is safe."""
        b, A, d = self._mean.b, self.A, self.d
        n = A.shape[1]
        i, j = axis("i", n), axis("j", n)
        moved, terms, spread = b.work("moved", n), b.work("sizes", n), b.work("spread", n)
        b.set(spread[i], ZERO)
        with b.loop("col", self.count, kept=True) as c:
            F.apply(moved.__getitem__, lambda _, column: A[c, column])
            if self._exact:
                F.apply(terms.__getitem__, lambda _, column: abs(A[c, column]), weigh=abs)
            b.set(A[c, i], net(b, moved[i], terms[i]) if self._exact else moved[i])
            b.set(spread[i], spread[i] + d[c] * moved[i] * moved[i])
        limit = call("max", b.lookup("narrow", self._limit, i), P[i, i])
        with b.when(~b.any("wide", (spread[i] > limit, i))):
            b.comment("The start no longer dwarfs the noise, so P can hold it.")
            with b.loop("col", self.count, kept=True) as c:
                b.set(P[i, j], P[i, j] + d[c] * A[c, i] * A[c, j])
            b.set(self.active, 0)
