"""Maps each parameter's domain onto the whole line, where a step of 1 is large in any unit."""

import math
from dataclasses import dataclass

from scipy.special import expit

_MAX_EXPONENT = 600.0


@dataclass(frozen=True)
class Coordinate:
    """The logarithm of the distance to the domain's end, or the logit if it has two.

    With no end, it is asinh(value / scale): even near zero, and a logarithm far from it.
    """

    name: str
    low: float
    high: float
    scale: float = 1.0

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def value(self, t: float) -> float:
        t = max(-_MAX_EXPONENT, min(t, _MAX_EXPONENT))
        match math.isfinite(self.low), math.isfinite(self.high):
            case True, True:
                part = (self.high - self.low) * float(expit(-abs(t)))
                return self.low + part if t < 0 else self.high - part
            case True, False:
                return self.low + math.exp(t)
            case False, True:
                return self.high - math.exp(-t)
        return self.scale * math.sinh(t)

    def place(self, value: float) -> float:
        """The inverse of `value`."""
        if not self.bounded:
            return math.asinh(value / self.scale)
        above, below = (math.log(d) if d < math.inf else 0.0 for d in self._distances(value))
        return above - below

    def slope(self, value: float) -> float:
        """d value / d t."""
        if not self.bounded:
            return math.hypot(self.scale, value)
        return 1 / sum(1 / distance for distance in self._distances(value))

    def _distances(self, value: float) -> tuple[float, float]:
        return value - self.low, self.high - value
