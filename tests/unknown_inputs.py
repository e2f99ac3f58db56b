"""Models with unknown inputs, among them those of Chavan and Palanthandalam-Madapusi."""

import numpy as np
import scipy.linalg
import sympy

import filtersmith as fs

SPIRAL = [[0.0725, 1, 0.2072], [-0.6158, 0.0725, 0.2339], [0, 0, -0.1449]]
PAIRS = [(-0.95, -0.04, 0.025), (0.97, -0.06, 0.05), (0.95, -0.05, 0.1)]
PAIRS += [(0.98, -0.04, 0.05), (0.95, -0.08, 0.05), (0.95, -0.06, 0.1)]

# Each is A, H and C.
MINIMUM_PHASE = [[1.1, -0.6, 1], [0.5, 0, 1], [0, 0.2, 0.3]], [[2], [0], [0]], [[0, 0.4, 1]]
NON_MINIMUM_PHASE = SPIRAL, [[0], [0], [4]], [[5.005, 0, 0]]
TWO_SENSORS = SPIRAL, [[0], [0], [4]], [[5.005, 0, 0], [0, 0.1, 0]]
FOUR_STATES = (
    [[0.5, -0.6, 0, 0], [0.5, 0, 0, 0], [0, 0, -0.5, -0.6], [0, 0, 0.5, 0]],
    [[4, 0], [0, 0], [0, 4], [0, 0]],
    [[0.25, 1.05, 0.25, 1.1], [0.25, 1.15, 0.25, 1], [0.25, 1.05, 0.25, 1.1]],
)
TWELVE_STATES = (
    scipy.linalg.block_diag(*([[a, b], [c, 1]] for a, b, c in PAIRS)),
    np.kron([[0.4, 0], [0.2, 0], [0.2, 0], [0, 0.2], [0, 0.2], [0, 0.2]], [[1], [0]]),
    [
        [0.25, 2, 0, 0, 0, 0, 0.5, 2, 0, 0, 0, 0],
        [0, 0, 0.5, 2, 0, 0, 0, 0, 0.5, 2, 0, 0],
        [0, 0, 0, 0, 0.5, 1, 0, 0, 0, 0, 0.5, 1],
    ],
)


def driven(A, H, C, F=None, *, q=0, r=0, continuous=False, dt=1, model=None):
    """x⁺ = A x + H e + w, y = C x + F e + v."""
    A, H, C = (sympy.Matrix(each) for each in (A, H, C))
    F = sympy.zeros(C.rows, H.cols) if F is None else sympy.Matrix(F)
    model = model or fs.Model("driven", dt=dt)
    x, e = model.state("x", A.rows, variance=0), model.unknown_input("e", H.cols)
    w, v = model.noise("w", A.rows, variance=q), model.noise("v", C.rows, variance=r)
    model.equation((fs.rate if continuous else fs.next)(x), A * x + H * e + w)
    model.measure("y", C * x + F * e + v)
    return model


def rooms(*sensors, size=6, variance=0):
    """The chain, with sensors in those rooms, counted from 1."""
    model = fs.Model("rooms", dt=1)
    alpha, beta = (model.parameter(name, 0.1, within=(0, 1)) for name in ("alpha", "beta"))
    e = model.unknown_input("e", 2, signal=[sympy.Mod(fs.t, 17) / 17, sympy.sin(fs.t / 5)])
    x = model.compartments("x", size, exchange=alpha, loss=beta, inflow={0: e[0], size - 1: e[1]})
    v = model.noise("v", len(sensors), variance=variance)
    model.measure("y", [x[room - 1] + v[i] for i, room in enumerate(sensors)])
    return model


def random_integers(seed, largest=5):
    """A, H, C and F of any shape, sparse enough to be degenerate often."""
    random = np.random.default_rng(seed)
    n, p, m = random.integers(1, [largest + 1, 4, 4])

    def draw(rows, columns, share):
        return random.integers(-3, 4, (rows, columns)) * (random.random((rows, columns)) < share)

    return draw(n, n, 0.6), draw(n, p, 0.5), draw(m, n, 0.5), draw(m, p, 0.3 * (seed % 2))
