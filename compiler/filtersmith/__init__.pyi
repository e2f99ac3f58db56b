from .design.kalman import Kalman
from .errors import (
    BuildError,
    DataError,
    DesignError,
    FiltersmithError,
    FiltersmithWarning,
    SpecError,
)
from .model.model import Model
from .model.operators import next, rate, t
from .model.state_space import from_control, from_matrices
from .tasks.building import build, compile, design_filter, lower
from .tasks.running import run
from .tasks.simulating import simulate, simulate_to_file
from .tasks.specs import load_spec
from .tasks.starting import demo, new

__version__: str

__all__ = [
    "BuildError",
    "DataError",
    "DesignError",
    "FiltersmithError",
    "FiltersmithWarning",
    "Kalman",
    "Model",
    "SpecError",
    "build",
    "compile",
    "demo",
    "design_filter",
    "from_control",
    "from_matrices",
    "load_spec",
    "lower",
    "new",
    "next",
    "rate",
    "run",
    "simulate",
    "simulate_to_file",
    "t",
]
