"""Schedules the kernels that only the runtime uses, each where it is valid."""

from dataclasses import replace

from filtersmith.design.filter import Filter
from filtersmith.kernel.increments import Increments, first_row
from filtersmith.kernel.lanes import in_lanes
from filtersmith.kernel.schedule import Program
from filtersmith.kernel.shared import Shared
from filtersmith.kernel.smoother import Smoother
from filtersmith.kernel.statements import Kernel

_MAX_UNROLLED_SHARED = 10  # Past this many states, loops follow the gains as quickly.


def host_kernels(filter: Filter, main: Kernel) -> dict[str, Kernel]:
    """All are in double precision. All but the smoother only give the same results sooner."""
    kernels = {"smoother": _smoother(filter)}
    if main.precision.name == "double" and not (filter.fixed or filter.gate):
        kernels["shared"] = _shared(replace(filter, rates=None))
        if main.unrolled:
            kernels["lanes"] = in_lanes(main)
        elif "step_after" not in main.routines and "set_parameters" not in main.routines:
            kernels["increments"] = _increments(filter)
    return {name: kernel for name, kernel in kernels.items() if kernel}


def _smoother(filter: Filter) -> Kernel | None:
    if filter.covariance is None:
        return None
    program = Program(filter, "double")
    smoother = Smoother(program.mean, filter.covariance, filter.gate)
    program.add_varying(smoother, by_rows=not program.flow)
    program.add("retrace", lambda: smoother.retrace(program.flow))
    return program.kernel(smoother.results, may_unroll=False)


def _shared(filter: Filter) -> Kernel:
    assert filter.covariance
    program = Program(filter, "double")
    shared = Shared(program.mean, filter.covariance)
    program.add_varying(shared)
    program.add_row("follow", shared.follow)
    return program.kernel(shared.results, may_unroll=shared.n <= _MAX_UNROLLED_SHARED)


def _increments(filter: Filter) -> Kernel | None:
    """Its variances are running sums, so it is not for exact sensors or a start that is wide."""
    covariance = filter.covariance
    if covariance is None or covariance.exact.any() or covariance.unknown.size:
        return None
    if (first := first_row(filter.recursion, covariance)) is None:
        return None
    program = Program(filter, "double")
    increments = Increments(program.mean, covariance, first)
    if increments.start.count:
        return None
    program.add_varying(increments)
    program.add("innovations", program.mean.innovations)
    return program.kernel(increments.results, may_unroll=False)
