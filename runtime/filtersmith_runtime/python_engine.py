"""Runs the generated Python module."""

from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np

from filtersmith_runtime.engine import GAP, OK, Array, Outcome
from filtersmith_runtime.folder import Folder


def import_module(folder: Folder) -> ModuleType:
    """The module, run from its text: that leaves no bytecode behind, and can use no stale one."""
    name = folder.manifest["files"]["python"]
    module, source = ModuleType(folder.manifest["prefix"]), folder.text("python")
    try:
        exec(compile(source, str(folder.path / name), "exec"), vars(module))
        lists = module.SENSORS, module.INPUTS, module.OUTPUTS, getattr(module, "PARAMETERS", ())
        module.Filter()
    except Exception as error:
        raise folder.damaged(f"{name} does not load ({error})") from error
    if list(map(len, lists)) != folder.sizes:
        raise folder.damaged(f"{name} and the manifest are not of the same build")
    return module


class PythonEngine:
    def __init__(self, module: ModuleType) -> None:
        self._filter = module.Filter()
        self._names = list(getattr(module, "PARAMETERS", ()))
        self._takes_arrays = hasattr(module, "np")

    def configure(self, parameters: Sequence[float]) -> bool:
        try:
            self._filter.set_parameters(zip(self._names, parameters, strict=True))
        except ValueError:
            return False
        return True

    def reset(self) -> None:
        self._filter.reset()

    def run(self, y: Array, u: Array, estimates: Array, std: Array) -> Outcome:
        step, gaps = self._filter._step, 0
        rows = (
            a.astype(float) if self._takes_arrays else map(np.ndarray.tolist, a) for a in (y, u)
        )
        with np.errstate(over="ignore"):
            for k, status in enumerate(map(step, *rows, estimates, std)):
                if status < OK:
                    return Outcome(status, k, gaps)
                gaps += status == GAP
        return Outcome(OK, len(y), gaps)

    def stepper(self, y: Array, u: Array, estimate: Array, std: Array) -> Callable[[], int]:
        def step() -> int:
            outcome = self.run(y[None], u[None], estimate[None], std[None])
            return GAP if outcome.gaps else outcome.status

        return step

    def log_likelihood(self) -> float:
        return float(self._filter.log_likelihood)
