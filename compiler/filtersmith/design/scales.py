"""Measures how finely the sensors resolve each state, so that "vague" needs no unit."""

import numpy as np
import scipy.linalg

from filtersmith.analysis.observability import spectral_radius
from filtersmith.design.filter import Scales
from filtersmith.system.arrays import Array, blocks

# States that drive each other are of comparable size, however faintly a sensor sees some of
# them. This is the most that their variances may differ by, once balanced.
_SPREAD = 1e8


def measure_scales(F: Array, H: Array, L: Array, Q: Array, r: Array, prior: Array) -> Scales:
    """The scales of x⁺ = F x + noise(Q), y = H x + noise(r), z = L x, over about n rows."""
    F = F / max(1.0, spectral_radius(F))
    noise = _gramian(F, Q)
    resolution, seen = _resolution(F, H, r + _variances(H, noise), np.diag(noise))

    spread = noise + _gramian(F, prior)
    sensors = _positive(r + _variances(H, spread))
    states = _positive(_resolution(F, H, sensors, np.diag(spread))[0])
    outputs = _positive(_variances(L, spread + _gramian(F, np.diag(states))))
    excess = np.divide(np.diag(prior), resolution, out=np.zeros(len(F)), where=seen)
    return Scales(resolution, excess, states, sensors, outputs)


def _resolution(F: Array, H: Array, sensors: Array, noise: Array) -> tuple[Array, Array]:
    """The variance of each state that shows as one noise variance, and whether it shows at all."""
    weights = np.divide(1, sensors, out=np.zeros(len(H)), where=sensors > 0)
    information = np.diag(_gramian(F.T, H.T * weights @ H))
    seen = information > 1e-250
    result = np.divide(1, information, out=np.full(len(F), np.inf), where=seen)
    for group in blocks(F, "strong"):
        if len(group) > 1:
            coupling = F[np.ix_(group, group)] * (1 - np.eye(len(group)))
            size = scipy.linalg.matrix_balance(coupling, permute=False, separate=True)[1][0] ** 2
            result[group] = np.minimum(result[group], _SPREAD * size * min(result[group] / size))
    result[np.isinf(result)] = 0
    # A state that no sensor sees takes its size from those that drive it.
    inherited = np.diag(_gramian(F, np.diag(result)))
    return np.maximum(np.where(result > 0, result, inherited), noise), seen


def _gramian(F: Array, W: Array) -> Array:
    """Σ Fᵏ W F'ᵏ over at least as many steps as there are states."""
    for _ in range(len(F).bit_length()):
        W, F = W + F @ W @ F.T, F @ F
    return W


def _variances(rows: Array, covariance: Array) -> Array:
    return np.maximum((rows @ covariance * rows).sum(axis=1), 0)


def _positive(variances: Array) -> Array:
    """Where nothing random reaches a signal it has no scale, and then any will do."""
    return np.where(variances > 0, variances, 1.0)
