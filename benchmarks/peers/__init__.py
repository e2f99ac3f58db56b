"""Other filters, each at its best. Each takes a Case, and gives a call that returns the filtered
means and their standard deviations."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Case:
    """x⁺ = A x + noise(Q), y = C x + noise(R), from a prior of mean 0 and covariance P."""

    A: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    P: np.ndarray
    y: np.ndarray


def deviations(covariances):
    return np.sqrt(np.maximum(np.diagonal(covariances, axis1=-2, axis2=-1), 0))
