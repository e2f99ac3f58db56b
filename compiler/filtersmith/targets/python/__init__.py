"""Python: one module, which needs numpy only if the kernel has loops or an input has a signal."""

from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from filtersmith.kernel.expressions import Role
from filtersmith.kernel.statements import Kernel, Status
from filtersmith.targets.python.arrays import ArrayPrinter
from filtersmith.targets.python.printer import PythonPrinter
from filtersmith.targets.python.signals import print_signals
from filtersmith.targets.rendering import render


def emit(
    kernel: Kernel, manifest: Mapping[str, Any], signals: Sequence[sympy.Expr | None]
) -> dict[str, str]:
    """The file's text, by name. `signals` holds an expression in time for some inputs."""
    py = (PythonPrinter if kernel.unrolled else ArrayPrinter)(kernel)
    routines = {name: py.routine(block) for name, block in kernel.routines.items()}
    log_likelihood = py.result(kernel.log_likelihood)
    signal_texts, signal_modules = print_signals(signals)
    text = render(
        "python/filter.py.jinja",
        manifest=manifest,
        py=py,
        Status=Status,
        routines=routines,
        log_likelihood=log_likelihood,
        looped=not kernel.unrolled,
        tables=kernel.variables(Role.TABLE),
        tunable=[each for each in manifest["parameters"] if each["tunable"]],
        signals=signal_texts,
        signal_modules=signal_modules,
    )
    return {manifest["files"]["python"]: text}
