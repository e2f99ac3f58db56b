"""Uncertain models, and the exact cost of a built filter on them, with no code of the product's."""

import numpy as np
import scipy.linalg

import filtersmith as fs

# Table II of Korogui and Geromel: the ends of Γ_d, then J_L and J_H.
TABLE = [
    (0.8, 0.9, 0.3804, 0.4024),
    (0.5, 0.9, 0.3963, 0.5117),
    (0.3, 0.9, 0.4000, 0.5760),
    (0.0, 0.9, 0.4012, 0.6701),
    (-0.3, 0.9, 0.4010, 0.7658),
    (0.5, 0.8, 0.3215, 0.3597),
    (0.0, 0.8, 0.3216, 0.4333),
    (-0.3, 0.8, 0.3216, 0.4981),
]


def line_matrices():
    """The paper's equations 38 to 42, as corrected: [A B], E, C and D."""
    Z0 = np.sqrt(0.26e-3 / 95e-9)
    g, c, m, share = (1e3 - Z0) / (1e3 + Z0), (2e3 - Z0) / (2e3 + Z0), -1 / 3, Z0 / (Z0 + 1e3)
    t = 1 + m
    AB, E, C = np.eye(6, 8, 3), np.zeros((6, 2)), np.zeros((2, 8))
    AB[3:] = 0
    AB[3:, 0] = m * c, t * c / (1 + c), t * (1 + g) * c / (1 + c)
    AB[3:, 2] = t * (1 + c) * g / (1 + g), t * g / (1 + g), m * g
    AB[3:, 6] = share * t * (1 + c), share * t, share * m * (1 + g)
    E[3:] = [[1, 0], [0, 1], [(1 + g) / (1 + c), 0]]
    C[0, 1] = t * (1 + c)
    C[1, [0, 1, 2, 6]] = t * c / (1 + c), m, t * g / (1 + g), t * share
    return AB, E, C, np.diag([-1.0, 0.0])


def explicit_line(low, high):
    """The line with a stub, in the paper's own realisation."""
    AB, E, C, D = line_matrices()
    model = fs.Model("explicit_line", dt=1e-6)
    x, q, w = model.state("x", 6), model.variable("q", 2), model.noise("w", 2, variance=1)
    model.equation(fs.next(x), AB * x.col_join(w) + E * q)
    model.lft(q, C * x.col_join(w) + D * q, [low * np.eye(2), high * np.eye(2)])
    model.measure("load", 10 * x[0] + w[1])
    model.estimate("stub", 10 * x[1])
    return model


def line_plant(gamma):
    AB, E, C, D = line_matrices()
    closed = AB + E @ np.linalg.solve(np.eye(2) - gamma * D, gamma * C)
    return closed[:, :6], closed[:, 6:], 10 * np.eye(1, 6), [[0, 1]], 10 * np.eye(1, 6, 1), [[0, 0]]


def cost(filter, plant):
    """The steady error variance of a scipy filter on (A, B, C, D, L, M), under unit white noise."""
    A, B, C, D, L, M = map(np.atleast_2d, plant)
    G, K = filter.B[:, : len(C)], filter.D[:, : len(C)]
    joint = np.block([[A, np.zeros((len(A), len(filter.A)))], [G @ C, filter.A]])
    driven, error = np.vstack([B, G @ D]), np.hstack([L - K @ C, -filter.C])
    P = scipy.linalg.solve_discrete_lyapunov(joint, driven @ driven.T, method="bilinear")
    return np.trace(error @ P @ error.T) + np.sum((M - K @ D) ** 2)


def spring(low=2, high=6, damping=0.3, delay=0, forced=False, unit=1):
    """A mass on an uncertain spring. Its position is in that `unit`, and its speed is wanted."""
    model = fs.Model("spring", dt=0.1)
    k, x, v = model.uncertain("k", low, high), model.state("x"), model.state("v")
    force = model.noise("w", variance=1)
    if forced:
        force += fs.delay(model.input("u", hold="linear"), 0.15) - 9.8
    model.equation(fs.rate(x) * unit, v)
    model.equation(fs.rate(v), -k * x * unit - damping * v + force)
    model.measure("y", fs.delay(x, delay) + model.noise("n", variance=1e-3 / unit**2))
    model.estimate("speed", v)
    return model


def spring_plant(k, damping=0.3):
    """Sampled by Van Loan's exponential."""
    A = np.array([[0, 1], [-k, -damping]])
    whole = scipy.linalg.expm(0.1 * np.block([[A, np.diag([0, 1])], [0 * A, -A.T]]))
    F = whole[:2, :2]
    B = np.hstack([np.linalg.cholesky(whole[:2, 2:] @ F.T), np.zeros((2, 1))])
    return F, B, [[1, 0]], [[0, 0, 1e-3**0.5]], [[0, 1]], [[0, 0, 0]]


def lag(low=0.2, high=0.8, pole=lambda a: a, variance=lambda a: 1, reading=1):
    """One state, whose pole and whose noise's variance are functions of an uncertain a."""
    model = fs.Model("lag", dt=1)
    a, x = model.uncertain("a", low, high), model.state("x")
    model.equation(fs.next(x), pole(a) * x + model.noise("w", variance=variance(a)))
    model.measure("y", x + model.noise("v", variance=reading))
    return model


def lag_plant(pole, variance=1):
    return pole, [[variance**0.5, 0]], 1, [[0, 1]], 1, [[0, 0]]
