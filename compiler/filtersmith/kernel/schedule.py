"""Turns a Filter into a Kernel, and decides between loops and straight-line code."""

import math
from collections.abc import Callable
from contextlib import suppress

from filtersmith.design.filter import Filter
from filtersmith.errors import BuildError
from filtersmith.kernel import factored
from filtersmith.kernel import flow as flows
from filtersmith.kernel.builder import Builder, pruned
from filtersmith.kernel.cost import operations
from filtersmith.kernel.covariance import CovarianceSteps
from filtersmith.kernel.expressions import Const, Expr, Ref
from filtersmith.kernel.fixed import find_gap, fixed_step
from filtersmith.kernel.liveness import simplify
from filtersmith.kernel.mean import Mean
from filtersmith.kernel.statements import PRECISIONS, Assign, Block, Kernel, Return, Status, walk
from filtersmith.kernel.tables import store_tunable_tables
from filtersmith.kernel.tuning import configure, tunable_entries
from filtersmith.kernel.unroll import TooLarge, unroll
from filtersmith.kernel.varying import Varying

# With gcc, straight-line code stops being faster at about this size, and is slow to compile.
MAX_UNROLLED_STATEMENTS = 700
_MAX_UNROLLED_STATES = 100  # More are mostly delay lines, which a loop shifts just as well.
_MAX_UNROLLED_TERMS = 12_000  # Before zeros and dead code are dropped.


class Program:
    """Collects the routines of one kernel."""

    def __init__(self, filter: Filter, precision: str) -> None:
        if precision not in PRECISIONS:
            raise BuildError(f'The precision is {precision!r}. Use "double" or "single".')
        self.filter, self.b = filter, Builder(PRECISIONS[precision], tunable_entries(filter))
        self.mean = Mean(self.b, filter.recursion)
        self.flow = None
        if filter.rates and len(filter.rates.offset) <= flows.MAX_STATES:
            self.flow = flows.Flow(self.mean, filter, filter.rates)
        self._routines: dict[str, Block] = {}
        if any(each.tunable for each in filter.parameters):
            self.add("set_parameters", lambda: configure(self.b, filter))
            if self.flow:
                self.add("set_parameters", self.flow.forget)
        self.add("reset", self.mean.reset)
        if self.flow:
            self.add("reset", self.flow.reset)

    def add(self, routine: str, write: Callable[[], None]) -> None:
        """Appends what `write` writes to a routine."""
        with self.b.block() as body:
            write()
        self._routines[routine] = self._routines.get(routine, ()) + pruned(body)

    def add_row(self, routine: str, write: Callable[[], None]) -> None:
        """A routine that takes one row, between the checks of what goes in and comes out."""
        timed = self.flow.is_bad() if self.flow and routine == "step_after" else Const(0)
        self.add(routine, lambda: self.mean.refuse_bad_input(timed))
        self.add(routine, write)
        self.add(routine, self.mean.refuse_divergence)

    def add_varying(self, varying: Varying, by_rows: bool = True) -> None:
        self.add("reset", varying.reset)
        if by_rows:
            self.add_row("step", varying.step)
        if flow := self.flow:
            self.add_row("step_after", lambda: varying.step_after(flow))

    def kernel(self, results: dict[str, Expr], may_unroll: bool) -> Kernel:
        looped = Kernel(self._routines, results, self.b.precision)
        small = may_unroll and self.mean.x.shape[0] <= _MAX_UNROLLED_STATES
        if small and operations(looped.routines["step"]) <= 2 * _MAX_UNROLLED_TERMS:
            with suppress(TooLarge):
                kernel = simplify(unroll(looped, _MAX_UNROLLED_TERMS, lambda step: _size(step) > 3))
                if _size(kernel.routines["step"]) <= 1:
                    return kernel
        return simplify(store_tunable_tables(self.b, looped))


def schedule(filter: Filter, precision: str = "double", may_unroll: bool = True) -> Kernel:
    """The kernel that goes into firmware: no row costs more than a fixed number of operations."""
    program = Program(filter, precision)
    mean, fixed = program.mean, filter.fixed
    if filter.covariance is None:
        assert fixed, "a filter has a gain or a covariance"
        program.add_row("step", lambda: fixed_step(mean, fixed, may_be_missing=True))
        program.add("step", lambda: _report_gap(mean))
        misfit = Const(math.nan) if fixed.whitening is None else mean.misfit
        results = {"log_likelihood": -0.5 * misfit}
    else:
        fragile = precision == "single" and mean.x.shape[0] <= factored.MAX_STATES
        form = factored.FactoredSteps if fragile else CovarianceSteps
        varying = form(mean, filter.covariance, filter.gate)
        settles = fixed is not None and not filter.gate
        program.add_varying(varying, by_rows=not settles)
        if settles:
            _add_settling(program, varying)
        results = varying.results
    program.add("innovations", mean.innovations)
    return program.kernel(results, may_unroll)


def _size(step: Block) -> float:
    """Its statements, as a share of the most that are left unrolled."""
    return sum(isinstance(each, Assign) for each in walk(step)) / MAX_UNROLLED_STATEMENTS


def _report_gap(mean: Mean) -> None:
    with mean.b.when(find_gap(mean), rare=True):
        mean.b.emit(Return(Status.GAP))


def _add_settling(program: Program, varying: Varying) -> None:
    """A step with the fixed gain, which wakes the covariance at a gap until it has settled."""
    b, mean = program.b, program.mean
    settled = Ref(b.state("settled", "whether the fixed gain applies", integer=True))

    def step() -> None:
        assert program.filter.fixed
        with b.when(find_gap(mean) | ~settled, rare=True):
            varying.step()
            with b.section("settle", "Returns to the fixed gain once P is back at its limit."):
                b.set(settled, ~varying.is_away())
                with b.when(settled):
                    varying.restore()
        with b.otherwise():
            fixed_step(mean, program.filter.fixed, may_be_missing=False)

    program.add("reset", lambda: b.set(settled, 1))
    program.add_row("step", step)
