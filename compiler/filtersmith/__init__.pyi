from .design.compensated import Compensated
from .design.kalman import Kalman
from .design.minimax import MinimaxKalman
from .design.reconstruction import InputReconstruction
from .design.robust import RobustH2
from .design.sampled_data import SampledData
from .errors import (
    BuildError,
    DataError,
    DesignError,
    FiltersmithError,
    FiltersmithWarning,
    SpecError,
)
from .model.model import Model
from .model.operators import at, delay, grad, next, rate, t
from .model.state_space import from_control, from_matrices
from .tasks.analyzing import analyze
from .tasks.building import build, compile, design_filter, lower
from .tasks.comparing import compare
from .tasks.fitting import fit
from .tasks.placing import place_sensors
from .tasks.probing import tdr
from .tasks.running import run
from .tasks.simulating import simulate, simulate_to_file
from .tasks.specs import load_spec
from .tasks.spreading import run_many
from .tasks.starting import demo, new

__version__: str

__all__ = [
    "BuildError",
    "Compensated",
    "DataError",
    "DesignError",
    "FiltersmithError",
    "FiltersmithWarning",
    "InputReconstruction",
    "Kalman",
    "MinimaxKalman",
    "Model",
    "RobustH2",
    "SampledData",
    "SpecError",
    "analyze",
    "at",
    "build",
    "compare",
    "compile",
    "delay",
    "demo",
    "design_filter",
    "fit",
    "from_control",
    "from_matrices",
    "grad",
    "load_spec",
    "lower",
    "new",
    "next",
    "place_sensors",
    "rate",
    "run",
    "run_many",
    "simulate",
    "simulate_to_file",
    "t",
    "tdr",
]
