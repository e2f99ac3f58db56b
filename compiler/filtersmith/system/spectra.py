"""Estimates what a large, sparse step does over many rows, without its eigenvalues."""

import math
from typing import Any

import numpy as np

# Past this many states, work that grows with their cube is replaced by repeated products.
LARGE = 400


def growth_per_row(F: Any, rows: int) -> float:
    """The factor by which an arbitrary state grows, over the later half of that many rows."""
    x, total = np.random.default_rng(0).standard_normal(F.shape[0]), 0.0
    for row in range(2 * (half := rows // 2)):
        x = F @ x
        if not 0 < (size := float(np.linalg.norm(x))) < math.inf:
            return size
        x, total = x / size, total + math.log(size) * (row >= half)
    return math.exp(total / half)
