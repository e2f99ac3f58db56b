"""Schedules the kernels that only the runtime uses, each where it is valid."""

from filtersmith.design.filter import Filter
from filtersmith.kernel.schedule import Program
from filtersmith.kernel.smoother import Smoother
from filtersmith.kernel.statements import Kernel


def host_kernels(filter: Filter, main: Kernel) -> dict[str, Kernel]:
    kernels = {"smoother": _smoother(filter)}
    return {name: kernel for name, kernel in kernels.items() if kernel}


def _smoother(filter: Filter) -> Kernel | None:
    """Its variances are differences, so it works in double precision whatever the filter's."""
    if filter.covariance is None:
        return None
    program = Program(filter, "double")
    smoother = Smoother(program.mean, filter.covariance, filter.gate)
    program.add_varying(smoother, by_rows=not program.flow)
    program.add("retrace", lambda: smoother.retrace(program.flow))
    return program.kernel(smoother.results, may_unroll=False)
