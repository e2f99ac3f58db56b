"""Finds the states that sensors cannot see, in floating point and whatever their units."""

import numpy as np
import scipy.linalg

from filtersmith.system.arrays import Array

_RANK_TOLERANCE = 1e-10
# Rounding scatters a repeated eigenvalue; within this distance it counts as on the unit circle.
CIRCLE = 1e-7


def spectral_radius(matrix: Array) -> float:
    return float(max(abs(np.linalg.eigvals(matrix)), default=0.0))


def visibility(F: Array, H: Array) -> Array:
    """For each state, the gain of its strongest path to a sensor; 0 if there is none.

    It scales inversely with the state's unit, so multiplying by it removes the unit.
    """
    links = abs(F) / max(1.0, spectral_radius(abs(F)))
    source, target = np.nonzero(links.T)
    strength = abs(H).max(axis=0, initial=0.0)
    for _ in range(len(F)):
        before = strength.copy()
        np.maximum.at(strength, source, before[target] * links[target, source])
        if (strength <= before * (1 + 1e-9)).all():
            break
    return np.asarray(strength)


def hidden_states(F: Array, H: Array, low: float = 0.0, high: float = np.inf) -> list[int]:
    """The states that move in a mode that H never shows, of magnitude from `low` to `high`."""
    scale = visibility(F, H)
    scale[scale < 1e-150] = 1.0
    F, H = F * scale[:, None] / scale, H / scale
    hidden = _unobservable_subspace(F, H)
    if not hidden.size:
        return []
    _, basis, count = scipy.linalg.schur(
        (hidden.T @ F @ hidden).astype(complex), "complex", sort=lambda z: low <= abs(z) <= high
    )
    share = np.linalg.norm(hidden @ basis[:, :count], axis=1)
    return [int(i) for i in np.flatnonzero(share > 1e-6)]


def _unobservable_subspace(F: Array, H: Array) -> Array:
    """An orthonormal basis, by the staircase: the rows of H, H F, … until nothing is new."""
    seen = np.zeros((0, len(F)))
    rows = H
    while len(seen) < len(F):
        rows = rows[rows.any(axis=1)]
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        for _ in range(2):
            rows = rows - rows @ seen.T @ seen
        _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
        new = directions[sizes > _RANK_TOLERANCE]
        if not len(new):
            break
        seen = np.vstack([seen, new])
        rows = new @ F
        rows[abs(rows) <= _RANK_TOLERANCE * (abs(new) @ abs(F))] = 0
    return np.asarray(scipy.linalg.null_space(seen)) if len(seen) else np.eye(len(F))
