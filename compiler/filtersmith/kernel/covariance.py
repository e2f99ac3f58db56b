"""Schedules a step whose gain follows from a covariance, one sensor at a time."""

import math
from itertools import groupby

import numpy as np

from filtersmith.design.filter import Covariance
from filtersmith.kernel.builder import axis, upper
from filtersmith.kernel.expressions import ONE, ZERO, Expr, Ref, Variable, call
from filtersmith.kernel.mean import Mean
from filtersmith.kernel.products import Product, add_symmetric, sparse_rows
from filtersmith.kernel.rounding import net, net_variance
from filtersmith.kernel.start import Start
from filtersmith.kernel.statements import Mirror
from filtersmith.system.arrays import blocks, pattern

_MAX_SENSOR_RUNS = 6


class CovarianceSteps:
    """The covariance P, and the statements of a row that use it."""

    def __init__(self, mean: Mean, covariance: Covariance) -> None:
        self._mean, self._covariance, self._b = mean, covariance, mean.b
        (self._n,) = mean.x.shape
        self._H = mean.recursion.sensors.state
        self._exact = covariance.exact.tolist()
        self._start = Start(mean, covariance, any(self._exact))
        self._P = mean.b.state(
            "P",
            "the covariance of the state's error",
            self._n,
            self._n,
            symmetric=True,
            groups=self._independent_groups(),
        )
        self._product = Ref(mean.b.state("product", "a product whose logarithm adds to misfit"))

    @property
    def misfit(self) -> Expr:
        """What this adds to `Mean.misfit`."""
        return call("log", self._product)

    def reset(self) -> None:
        self.restore()
        self._b.set(self._product, ONE)
        if self._start.count:
            self._start.reset()

    def restore(self) -> None:
        """Puts P back where it began."""
        self._b.set(self._P[axis("i", self._n), axis("j", self._n)], ZERO)
        add_symmetric(self._b, "prior", self._P, self._start.narrow)

    def is_away(self) -> Expr:
        """Whether a variance is still above where it began."""
        b, i = self._b, axis("i", self._n)
        near = np.diag(self._covariance.initial) * (1 + b.precision.epsilon ** (2 / 3))
        return b.any("away", (self._P[i, i] > b.lookup("settled_variance", near, i), i))

    def step(self) -> None:
        b = self._b
        with b.section("update", "Corrects the state with each sensor that has a reading."):
            self._mean.arrive()
            reading = self._mean.readings()
            for first, stop in self._sensor_runs():
                with b.loop("s", stop, first) as s:
                    b.comment("Sensor", self._mean.recursion.sensors.names, s)
                    with b.when(~call("isnan", self._mean.y[s])):
                        self._update(reading[s], s, first, stop)
            i = axis("i", self._n)
            b.comment("Rounding must not leave a variance below zero.")
            b.set(self._P[i, i], call("max", self._P[i, i], ZERO))
            b.emit(Mirror(self._P))
        with b.section("report", "Writes the estimates and their standard deviations."):
            self._mean.report()
            with b.when(self._mean.wants_std):
                self._report_deviations()
        with b.section("predict", "Moves the state and its covariance on to the next row."):
            self._mean.predict()
            self._predict()

    def _independent_groups(self) -> tuple[int, ...]:
        """A label for each state, shared by those whose errors can come to be correlated."""
        together = pattern(self._H).astype(float)
        matrices = (self._mean.recursion.dynamics.state, self._covariance.process)
        links = sum(pattern(m) for m in (*matrices, self._covariance.initial))
        labels = np.zeros(self._n, dtype=int)
        for label, members in enumerate(blocks(links + together.T @ together)):
            labels[members] = label
        return tuple(labels.tolist())

    def _sensor_runs(self) -> list[tuple[int, int]]:
        """Ranges of sensors that take the same form of update, and so can share a loop."""
        single = pattern(self._H).sum(axis=1) == 1
        kinds = list(zip(single, self._exact, strict=True))
        runs = [list(run) for _, run in groupby(range(len(kinds)), kinds.__getitem__)]
        if len(runs) > _MAX_SENSOR_RUNS:
            return [(0, len(kinds))]
        return [(run[0], run[-1] + 1) for run in runs]

    def _update(self, reading: Expr, sensor: Expr, first: int, stop: int) -> None:
        b, P, x, start = self._b, self._P, self._mean.x, self._start
        i, at = axis("i", self._n), sensor - first
        exact = any(self._exact[first:stop])
        r = b.lookup("R", self._covariance.sensor[first:stop], at)
        floor = b.lookup("least", self._covariance.floor[first:stop], at)
        columns, weights = sparse_rows(self._H[first:stop])
        t = axis("t", len(columns))
        if single := len(columns) == 1 and bool(pattern(weights).all()):
            h, column = b.lookup("H_weight", weights[0], at), b.lookup("H_column", columns[0], at)
        else:
            h, column = b.table("H_weight", weights)[t, at], b.table("H_column", columns)[t, at]

        g, k = b.work("g", self._n), b.work("k", self._n)
        v, s, inverse = Ref(b.work("v")), Ref(b.work("var")), Ref(b.work("inverse"))
        b.sum(v, -h * x[column], t, reading)
        b.sum(g[i], h * upper(P, i, column), t)
        b.sum(s, h * g[column], t)
        if exact:
            terms = Ref(b.work("terms"))
            b.sum(terms, h * h * P[column, column], t)
            b.set(s, net_variance(b, s, terms))
        b.set(s, s + r)
        b.set(s, call("max", s, floor))
        b.set(inverse, call("select", s > 0.0, 1.0 / s, ZERO) if exact else 1.0 / s)
        b.set(k[i], g[i] * inverse)
        b.set(x[i], x[i] + k[i] * v)
        with b.when(s > 0.0 if exact else 1):
            self._shrink((h, column, t), g, k, r, exact, single)
        if start.count:
            with b.when(start.active, rare=True):
                start.update((h, column, t), k, s, v, exact)
                if start.unknowns:
                    with b.when(
                        (start.left > 0) & (s > b.lookup("new", start.unseen_before, sensor))
                    ):
                        b.comment("A reading that fixes an unknown start has no likelihood.")
                        b.set(start.left, start.left - 1)
                        b.set(s, ZERO)
                b.set(inverse, call("select", s > 0.0, 1.0 / s, ZERO))
        with b.when(s > 0.0 if exact or start.unknowns else 1):
            self._add_likelihood(v * v * inverse, s)

    def _shrink(
        self,
        h: tuple[Expr, Expr, Expr],
        g: Variable,
        k: Variable,
        r: Expr,
        exact: bool,
        single: bool,
    ) -> None:
        """P ← P − k g', restoring what cancellation loses of the identity P h = r k.

        For a sensor that reads a `single` state, the identity gives that state's row outright.
        """
        b, P, (weight, column, t) = self._b, self._P, h
        i, j = axis("i", self._n), axis("j", self._n)
        shrunk = P[i, j] - k[i] * g[j]
        b.set(P[i, j], net(b, shrunk, abs(P[i, j])) if exact else shrunk)
        if single:
            with b.when(call("!=", weight, ZERO)):
                b.set(upper(P, i, column), k[i] * (r / weight))
            return
        with b.when(r > 0.0 if exact else 1):
            b.comment("Joseph's correction: zero, but for rounding.")
            e, excess = b.work("e", self._n), Ref(b.work("excess"))
            b.sum(e[i], weight * upper(P, i, column), t, -(r * k[i]))
            b.sum(excess, weight * e[column], t)
            b.set(e[i], e[i] - 0.5 * excess * k[i])
            b.set(P[i, j], P[i, j] - e[i] * k[j] - k[i] * e[j])

    def _add_likelihood(self, surprise: Expr, variance: Expr) -> None:
        """The variances are multiplied up, since a logarithm on each row would cost the most."""
        b, misfit, product = self._b, self._mean.misfit, self._product
        bound = 10.0 ** round(math.log10(b.precision.largest) / 4)
        b.set(misfit, misfit + surprise)
        b.set(product, product * (2 * math.pi * variance))
        with b.when((product > bound) | (product < 1 / bound), rare=True):
            b.set(misfit, misfit + call("log", product))
            b.set(product, ONE)

    def _report_deviations(self) -> None:
        b, P, L, std = self._b, self._P, self._mean.recursion.outputs.state, self._mean.std
        variance, o = b.work("variance", *std.shape), axis("o", *std.shape)
        several = (pattern(L).sum(axis=1) > 1)[:, None]
        Product(b, "L", np.where(several, 0.0, L)).apply(
            variance.__getitem__, lambda _, column: P[column, column], weigh=lambda w: w * w
        )
        if several.any():
            rows = np.flatnonzero(several)
            mixed, LP = Product(b, "L", L[rows]), b.work("LP", len(rows), self._n)
            quadratic, j, t = b.work("LPL", len(rows)), axis("j", self._n), axis("t", len(rows))
            mixed.apply(lambda row: LP[row, j], lambda _, column: P[column, j])
            mixed.apply(quadratic.__getitem__, lambda row, column: LP[row, column])
            b.set(variance[b.lookup("mixed_output", rows, t)], call("max", quadratic[t], ZERO))
        if self._start.count:
            with b.when(self._start.active, rare=True):
                self._start.widen(variance)
        b.set(std[o], call("sqrt", variance[o]))

    def _predict(self) -> None:
        b, P, F, n = self._b, self._P, self._mean.F, self._n
        i, j, FP, terms = axis("i", n), axis("j", n), b.work("FP", n, n), b.work("sizes", n)
        b.comment("P = F P F' + Q")
        if any(self._exact):
            F.apply(terms.__getitem__, lambda _, column: P[column, column], weigh=lambda w: w * w)
        F.apply(lambda row: FP[row, j], lambda _, column: P[column, j])
        F.apply(lambda row: P[i, row], lambda _, column: FP[i, column])
        if any(self._exact):
            b.set(P[i, i], net_variance(b, P[i, i], terms[i]))
        add_symmetric(b, "Q", P, self._covariance.process)
        if self._start.count:
            with b.when(self._start.active, rare=True):
                self._start.predict(P)
