"""Turns a Filter into a Kernel, and decides between loops and straight-line code."""

import math
from contextlib import suppress

from filtersmith.design.filter import Filter
from filtersmith.errors import BuildError
from filtersmith.kernel.builder import Builder, pruned
from filtersmith.kernel.covariance import CovarianceSteps
from filtersmith.kernel.expressions import Const, Ref
from filtersmith.kernel.fixed import find_gap, fixed_step
from filtersmith.kernel.liveness import simplify
from filtersmith.kernel.mean import Mean
from filtersmith.kernel.statements import PRECISIONS, Assign, Kernel, Return, Status, walk
from filtersmith.kernel.tables import store_tunable_tables
from filtersmith.kernel.tuning import configure, tunable_entries
from filtersmith.kernel.unroll import TooLarge, unroll

# With gcc, straight-line code stops being faster at about this size, and is slow to compile.
MAX_UNROLLED_STATEMENTS = 700
_MAX_UNROLLED_TERMS = 12_000  # Before zeros and dead code are dropped.


def schedule(filter: Filter, precision: str = "double", may_unroll: bool = True) -> Kernel:
    if precision not in PRECISIONS:
        raise BuildError(f'The precision is {precision!r}. Use "double" or "single".')
    b = Builder(PRECISIONS[precision], tunable_entries(filter))
    looped = _looped(b, filter)
    if may_unroll:
        with suppress(TooLarge):
            kernel = simplify(unroll(looped, _MAX_UNROLLED_TERMS))
            if sum(isinstance(s, Assign) for s in walk(kernel.step)) <= MAX_UNROLLED_STATEMENTS:
                return kernel
    return store_tunable_tables(b, looped)


def _looped(b: Builder, filter: Filter) -> Kernel:
    mean = Mean(b, filter.recursion)
    varying = filter.covariance and CovarianceSteps(mean, filter.covariance)
    settled = Ref(b.state("settled", "whether the fixed gain applies", integer=True))

    with b.block() as setup:
        configure(b, filter)

    with b.block() as reset:
        mean.reset()
        if varying:
            varying.reset()
        if varying and filter.fixed:
            b.set(settled, 1)

    with b.block() as step:
        mean.refuse_bad_input()
        if varying and filter.fixed:
            with b.when(find_gap(mean) | ~settled, rare=True):
                varying.step()
                with b.section("settle", "Returns to the fixed gain once P is back at its limit."):
                    b.set(settled, ~varying.is_away())
                    with b.when(settled):
                        varying.restore()
            with b.otherwise():
                fixed_step(mean, filter.fixed, may_be_missing=False)
        elif varying:
            varying.step()
        elif filter.fixed:
            fixed_step(mean, filter.fixed, may_be_missing=True)
        mean.refuse_divergence()
        if not varying:
            with b.when(find_gap(mean), rare=True):
                b.emit(Return(Status.GAP))

    misfit = mean.misfit + varying.misfit if varying else mean.misfit
    if not varying and filter.fixed and filter.fixed.whitening is None:
        misfit = Const(math.nan)
    return Kernel(pruned(setup), pruned(reset), pruned(step), -0.5 * misfit, b.precision)
