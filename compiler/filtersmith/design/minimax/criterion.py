"""Hsiao and Pan's test of robust stability, on the joint matrix of the plant and the error."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from filtersmith.design.filter import Recursion
from filtersmith.design.minimax.structure import LEAST_DECAY, NotProven, blocks_of
from filtersmith.system.arrays import Array
from filtersmith.system.system import System

_MAX_CONDITION = 1e7  # Past this, eigenvectors are independent by rounding alone.


class Criterion(NamedTuple):
    """‖Aᵏ‖ ≤ M rᵏ for the joint matrix A, and no perturbation of A has a norm above `size`."""

    M: float
    r: float
    size: float

    @property
    def h(self) -> float:
        return self.M * self.size / self.r if self.r else math.inf

    @property
    def value(self) -> float:
        """r (1 + h). Stability is proven if it is below 1."""
        return self.r + self.M * self.size

    @property
    def margin(self) -> float:
        if self.r > 1 - LEAST_DECAY:
            return 0.0
        return (1 - self.r) / (self.M * self.size) if self.size else math.inf


def criterion(system: System, recursion: Recursion, gain: Array) -> Criterion | None:
    """The test for that update gain. None where it does not apply."""
    if system.continuous:
        return None
    try:
        dynamics, sensors = (
            sum(block.norm for block in blocks_of(system, rows.state))
            for rows in (system.dynamics, system.sensors)
        )
    except NotProven:
        return None
    A, C = recursion.dynamics.state, recursion.sensors.state
    F = A @ gain
    parts = (A, A - F @ C)
    V = scipy.linalg.block_diag(*(np.linalg.eig(part).eigenvectors for part in parts))
    if not (M := float(np.linalg.cond(V))) < _MAX_CONDITION:
        return None
    # This is the spectral radius if V is right, and makes the bound true even if it is not.
    r = float(np.linalg.norm(np.linalg.solve(V, scipy.linalg.block_diag(*parts) @ V), 2))
    return Criterion(M, r, 2 * dynamics + sensors * float(np.linalg.norm(F, 2)))
