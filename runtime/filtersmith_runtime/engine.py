"""What a back end provides: one running instance of the generated code."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

Array = NDArray[Any]

OK, GAP, BAD_INPUT, BAD_PARAMETER, DIVERGED = 0, 1, -1, -2, -3


class Outcome(NamedTuple):
    """How a run ended: the failing status or OK, the rows done, and how many gave GAP."""

    status: int
    rows: int
    gaps: int


class Engine(Protocol):
    """All arrays are C-contiguous, of the filter's type and of the right shape."""

    def configure(self, parameters: Sequence[float]) -> bool:
        """Whether the tunable parameters were accepted."""

    def reset(self) -> None: ...

    def run(self, y: Array, u: Array, estimates: Array, std: Array) -> Outcome: ...

    def stepper(self, y: Array, u: Array, estimate: Array, std: Array) -> Callable[[], int]:
        """A function that takes one row from these buffers, and returns its status."""

    def log_likelihood(self) -> float: ...
