"""Gets a new user going: a spec to edit, and a demonstration."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from filtersmith.data.atomic import replacing
from filtersmith.errors import DataError
from filtersmith.progress import Progress, silent
from filtersmith.system.arrays import Array
from filtersmith.tasks.building import compile
from filtersmith.tasks.simulating import simulate
from filtersmith.tasks.specs import load_spec, shipped_specs

_DEMO_ROWS = 20_000
_DEMO_GAPS = 0.1


@dataclass(frozen=True)
class DemoSummary:
    """For each output, `errors` holds the RMS of its true error and of the deviation reported."""

    name: str
    design: str
    backend: str
    rows: int
    missing: int
    seconds: float
    log_likelihood: float
    errors: dict[str, tuple[float, float]]


def new(name: str | os.PathLike[str]) -> Path:
    """Writes NAME.py, a commented spec to start from, and returns its path."""
    path = Path(name)
    if not path.stem.strip(". "):
        raise DataError(f"{str(name)!r} is no name for a spec. Try `filtersmith new tank`.")
    path = path if path.suffix == ".py" else path.with_name(f"{path.name}.py")
    if os.path.lexists(path):
        raise DataError(f"{path} exists already. Choose another name.")
    template = Path(__file__).with_name("new_spec.txt").read_text("utf-8")
    quoted = f'"{path.stem}"' if path.stem.isidentifier() else repr(path.stem)
    with replacing(path) as file:
        file.write(template.replace('"NAME"', quoted))
    return path


def demo(*, progress: Progress = silent) -> DemoSummary:
    """Compiles the shipped tracker, and runs it on simulated data with readings missing."""
    spec = load_spec(shipped_specs()["tracker"])
    filter = compile(spec, progress=progress)
    progress("Simulating", None)
    truth = simulate(spec, _DEMO_ROWS, seed=1)
    y = np.column_stack([truth[name] for name in filter.sensors])
    y[np.random.default_rng(1).random(y.shape) < _DEMO_GAPS] = np.nan
    started = time.perf_counter()
    result = filter.run(y)
    seconds = time.perf_counter() - started

    known = np.isfinite(result.std).all(axis=1)
    errors = {
        name: (_rms((result[name] - truth[name])[known]), _rms(result[f"{name}_std"][known]))
        for name in filter.outputs
    }
    return DemoSummary(
        filter.manifest["name"],
        filter.manifest["design"],
        filter.backend,
        len(y),
        int(np.isnan(y).sum()),
        seconds,
        result.log_likelihood,
        errors,
    )


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
