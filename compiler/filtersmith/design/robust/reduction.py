"""Removes the states that a filter does not need."""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from filtersmith.design.robust.plant import Estimator, Plant, gramian
from filtersmith.system.arrays import Array


def reduced(estimator: Estimator, plants: Sequence[Plant], limit: float) -> Estimator:
    """A balanced truncation of low order whose cost on each plant is at most `limit`.

    If there is none, it is the whole balanced filter.
    """
    whole = balanced(estimator, 1e-10)
    suspects = list(plants)

    def suffices(k: int) -> bool:
        candidate = whole.truncated(k)
        for i, plant in enumerate(suspects):
            if not candidate.cost(plant) <= limit:
                suspects.insert(0, suspects.pop(i))  # The next order is likely to fail here too.
                return False
        return True

    return whole.truncated(bisect_left(range(whole.order), True, key=suffices))


def balanced(f: Estimator, least: float) -> Estimator:
    """The realisation with equal diagonal Gramians, less the states below a share of its gain."""
    reach, sight = _root(gramian(f.A, f.B @ f.B.T)), _root(gramian(f.A.T, f.C.T @ f.C))
    U, hankel, Vt = np.linalg.svd(sight.T @ reach)
    kept = hankel > least * max(hankel.max(initial=0), abs(f.D).max())
    into, back = sight @ U[:, kept], reach @ Vt[kept].T / np.sqrt(hankel[kept])
    into = np.linalg.solve(into.T @ back, into.T)
    # An SVD leaves each state's sign to chance.
    B = into @ f.B
    signs = np.where(B[np.arange(len(B)), abs(B).argmax(axis=1)] < 0, -1, 1)
    into, back = signs[:, None] * into, back * signs
    return Estimator(into @ f.A @ back, into @ f.B, f.C @ back, f.D)


def _root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))
