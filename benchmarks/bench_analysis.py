"""The analysis of long chains of rooms, in symbols and in numbers, and a sensor search."""

import numpy as np

import filtersmith as fs
from timing import seconds, show


def chain(size, exchange=0.1):
    """Heat enters both ends, and the sensors are one room in from each."""
    model = fs.Model("rooms", dt=1)
    alpha = model.parameter("alpha", exchange, within=(0, 1))
    beta = model.parameter("beta", 0.1, within=(0, 1))
    e, v = model.unknown_input("e", 2), model.noise("v", 2, variance=1e-6)
    x = model.compartments("x", size, exchange=alpha, loss=beta, inflow={0: e[0], size - 1: e[1]})
    model.measure("y", [x[1] + v[0], x[size - 2] + v[1]])
    return model


def inner_modes(size, exchange=0.1):
    """The zeros: the modes of the rooms between the sensors, with those held at 0."""
    angles = np.pi * np.arange(size - 4, 0, -1) / (size - 3)
    return 0.9 - 2 * exchange * (1 - np.cos(angles))


fs.analyze(chain(6), budget=0)  # The imports are not what is measured.

time, found = seconds(lambda: fs.analyze(chain(50), budget=60))
values = dict.fromkeys(found.symbolic.convergent_when.free_symbols, 0.1)
closed = sorted(float(zero.subs(values)) for zero in found.symbolic.zeros)
np.testing.assert_allclose(closed, inner_modes(50))
show("50 rooms, symbolic in alpha and beta", f"{time:.1f} s", "10 s")

for kind, exchange in (("exact ranks", 0.1), ("floating point", np.pi / 30)):
    time, found = seconds(lambda exchange=exchange: fs.analyze(chain(1000, exchange), budget=0))
    np.testing.assert_allclose(found.zeros, inner_modes(1000, exchange), atol=1e-9)
    assert (found.tolerance is None) == (kind == "exact ranks")
    show(f"1,000 rooms, {kind}", f"{time:.1f} s", "60 s")

time, ranking = seconds(lambda: fs.place_sensors(chain(20), 2))
assert ranking[0].sensors == ("x_0", "x_19")
show(f"ranking {len(ranking)} placements in 20 rooms", f"{time:.1f} s")
