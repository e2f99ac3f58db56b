"""Runs the generated C, through ctypes."""

import ctypes
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from filtersmith_runtime import toolchain
from filtersmith_runtime.engine import OK, Array, Outcome
from filtersmith_runtime.errors import FilterError, NoNativeCode
from filtersmith_runtime.folder import Folder


class _Batch(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("filter", "y", "u", "estimates", "std")),
        *((name, ctypes.c_int64) for name in ("rows", "done", "gaps")),
    )


class Library:
    """The compiled code of one folder, checked against its manifest."""

    def __init__(self, folder: Folder, dtype: np.dtype[np.floating]) -> None:
        files, prefix = folder.manifest["files"], folder.manifest["prefix"]
        try:
            sources = {files[kind]: folder.text(kind) for kind in ("source", "header")}
        except FilterError as error:
            raise NoNativeCode(str(error)) from None
        sources[toolchain.MAIN] = (
            f'#include "{files["source"]}"\n'
            f"#define OWN(name) {prefix}##name\n"
            f"#define COUNT(name) {prefix.upper()}##name\n"
        ) + Path(__file__).with_name("entry.c").read_text("utf-8")
        self.code, self.dtype = toolchain.load_library(sources), dtype
        self.code.runtimeLogLikelihood.restype = ctypes.c_double
        layout = (ctypes.c_int64 * 6)()
        self.code.runtimeLayout(layout)
        *sizes, self.filter_bytes = layout
        if sizes != [*folder.sizes, dtype.itemsize]:
            raise folder.damaged(f"{files['source']} and the manifest are not of the same build")


class NativeEngine:
    def __init__(self, library: Library) -> None:
        self._code, self._dtype = library.code, library.dtype
        self._memory = np.zeros(library.filter_bytes // 8 + 1)
        self._filter = ctypes.c_void_p(self._memory.ctypes.data)
        self._code.runtimeInit(self._filter)

    def configure(self, parameters: Sequence[float]) -> bool:
        with np.errstate(over="ignore"):
            values = np.array(parameters, dtype=self._dtype)
        status = self._code.runtimeConfigure(self._filter, ctypes.c_void_p(values.ctypes.data))
        return bool(status == OK)

    def reset(self) -> None:
        self._code.runtimeReset(self._filter)

    def run(self, y: Array, u: Array, estimates: Array, std: Array) -> Outcome:
        batch = self._batch((y, u, estimates, std), len(y))
        status = self._code.runtimeRun(ctypes.byref(batch))
        return Outcome(min(status, OK), batch.done, batch.gaps)

    def stepper(self, y: Array, u: Array, estimate: Array, std: Array) -> Callable[[], int]:
        return partial(self._code.runtimeRun, ctypes.byref(self._batch((y, u, estimate, std), 1)))

    def log_likelihood(self) -> float:
        return float(self._code.runtimeLogLikelihood(self._filter))

    def _batch(self, arrays: tuple[Array, ...], rows: int) -> _Batch:
        batch = _Batch(self._filter, *(array.ctypes.data for array in arrays), rows)
        batch.keeps_alive = (self._memory, arrays)
        return batch
