"""TDR traces from a simulator that shares no code with the product, and files to hold them."""

import numpy as np
import scipy.special


def simulated(eps, length=0.102, offset=0.1263, window=3, points=251, sigma=0, air=200, head=110):
    """A step, sent through layers of equal delay that scatter it. `sigma` is in S/m."""
    step, start, rise = window / 6000, window / 8, 0.024  # All in apparent metres.
    counts = round(offset / step), round(length * eps**0.5 / step)
    Z = np.repeat([50, head, air / eps**0.5], [1, *counts])
    leak = np.repeat([0, 0, sigma * 377 / air * length / counts[1]], [1, *counts])
    a, b, g = 1 / Z[:-1], 1 / Z[1:], (leak[:-1] + leak[1:]) / 2
    distance = np.arange(12_001) * step / 2
    right, left, echo = np.zeros(len(Z)), np.zeros(len(Z)), []
    for value in scipy.special.ndtr((distance - start) / rise):
        right[0] = value
        v = 2 * (a * right[:-1] + b * left[1:]) / (a + b + g)
        right[1:], left[:-1], left[-1] = v - left[1:], v - right[:-1], right[-1]
        echo.append(left[0])
    return np.interp(np.linspace(0, window, points), distance, echo)


def campbell(path, trace, length=0.102, offset=0.1263, window=3, speed=1, more=(1, 0)):
    header = [4, speed, len(trace), 1.4 * speed, window * speed, length, offset, *more]
    path.write_text("".join(f"{value:.7g}\r\n" for value in (*header, *trace)))
    return path
