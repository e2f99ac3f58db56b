"""Keeps the outline of a long record in bounded memory."""

import numpy as np

from filtersmith.system.arrays import Array

MAX_BUCKETS = 1000


class Envelope:
    """The least and the greatest value of each column, in buckets of `width` rows.

    The width doubles as rows come, so no spike is lost. A bucket with no value holds NaN.
    """

    def __init__(self, columns: int) -> None:
        self.rows, self.width = 0, 1
        self.low, self.high = np.empty((0, columns)), np.empty((0, columns))

    def add(self, values: Array) -> None:
        if not len(values):
            return
        while self.rows + len(values) > self.width * MAX_BUCKETS:
            self.width *= 2
            pairs = np.arange(0, len(self.low), 2)
            self.low = np.fmin.reduceat(self.low, pairs)
            self.high = np.fmax.reduceat(self.high, pairs)
        filled = self.rows % self.width
        starts = np.arange(-filled, len(values), self.width).clip(0)
        self.low = _extended(self.low, np.fmin, values, starts, bool(filled))
        self.high = _extended(self.high, np.fmax, values, starts, bool(filled))
        self.rows += len(values)


def _extended(old: Array, pick: np.ufunc, values: Array, starts: Array, joins: bool) -> Array:
    new = pick.reduceat(values, starts)
    if joins:
        new[0] = pick(new[0], old[-1])
    return np.vstack([old[: len(old) - joins], new])
