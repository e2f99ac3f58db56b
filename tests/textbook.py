"""Dense filters from the textbook, which share no code with the product, and random models."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

import filtersmith as fs


@dataclass
class Plant:
    """x[k+1] = A x + B u + w,  y = C x + D u + v,  with S = E[w v']."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    S: np.ndarray
    x0: np.ndarray
    P0: np.ndarray

    def model(self, name="plant"):
        matrices = {letter: getattr(self, letter) for letter in "ABCDQR"}
        S = self.S if self.S.any() else None
        return fs.from_matrices(**matrices, S=S, dt=1, initial=self.x0, variance=self.P0, name=name)

    def record(self, rng, steps, missing=0.2):
        n, m = self.S.shape
        u = rng.normal(size=(steps, self.B.shape[1]))
        joint = np.block([[self.Q, self.S], [self.S.T, self.R]])
        noise = rng.multivariate_normal(np.zeros(n + m), joint, steps)
        x, y = rng.multivariate_normal(self.x0, self.P0), np.empty((steps, m))
        for k in range(steps):
            y[k] = self.C @ x + self.D @ u[k] + noise[k, n:]
            x = self.A @ x + self.B @ u[k] + noise[k, :n]
        y[rng.random(y.shape) < missing] = np.nan
        return y, u


def kalman(plant, y, u):
    """The filtered means, their standard deviations and the log-likelihood."""
    p, x, P = plant, plant.x0, plant.P0
    means, deviations, likelihood = [], [], 0.0
    for y_k, u_k in zip(y, u, strict=True):
        seen = ~np.isnan(y_k)
        C, S = p.C[seen], p.S[:, seen]
        v = y_k[seen] - C @ x - p.D[seen] @ u_k
        V = C @ P @ C.T + p.R[np.ix_(seen, seen)]
        inverse = np.linalg.inv(V)
        likelihood -= (v @ inverse @ v + np.linalg.slogdet(2 * np.pi * V)[1]) / 2
        means.append(x + P @ C.T @ inverse @ v)
        deviations.append(np.sqrt(np.maximum(np.diag(P - P @ C.T @ inverse @ C @ P), 0)))
        predictor = (p.A @ P @ C.T + S) @ inverse
        x = p.A @ x + p.B @ u_k + predictor @ v
        P = p.A @ P @ p.A.T + p.Q - predictor @ V @ predictor.T
        P = (P + P.T) / 2
    return np.array(means), np.array(deviations), likelihood


def smoother(plant, y, u):
    """Every state given every reading, by conditioning their joint distribution."""
    p, (n, m), steps = plant, plant.S.shape, len(y)
    joint = np.block([[p.Q, p.S], [p.S.T, p.R]])
    sources = scipy.linalg.block_diag(p.P0, *[joint] * steps)
    x, X, states, readings = p.x0, np.eye(n, len(sources)), [], []
    for k in range(steps):
        noise = np.eye(n + m, len(sources), n + k * (n + m))
        states.append(np.c_[x, X])
        readings.append(np.c_[p.C @ x + p.D @ u[k], p.C @ X + noise[n:]])
        x, X = p.A @ x + p.B @ u[k], p.A @ X + noise[:n]
    seen = ~np.isnan(y.ravel())
    X, Y = np.vstack(states), np.vstack(readings)[seen]
    cross = X[:, 1:] @ sources @ Y[:, 1:].T
    gain = np.linalg.solve(Y[:, 1:] @ sources @ Y[:, 1:].T, cross.T).T
    means = X[:, 0] + gain @ (y.ravel()[seen] - Y[:, 0])
    variances = np.diag(X[:, 1:] @ sources @ X[:, 1:].T - gain @ cross.T)
    return means.reshape(steps, n), variances.reshape(steps, n)


def random_plant(rng, n, m, density=0.6, coupling="none"):
    """`coupling` is "none", "sensors" (correlated) or "all" (shared with the state too)."""

    def sparse(rows, columns):
        return rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < density)

    A = sparse(n, n) + np.eye(n) * rng.choice([0, 1], n)
    A *= rng.uniform(0.5, 1.0) / max(0.5, *abs(np.linalg.eigvals(A)))
    G = np.zeros((n + m, n + 2 * m))
    G[:n, : max(1, n - 1)] = sparse(n, max(1, n - 1))
    G[n:, n : n + m] = np.diag(rng.uniform(0.3, 1, m))
    if coupling != "none":
        G[n:, n + m :] = sparse(m, m)
    if coupling == "all":
        G[n:, :n] = sparse(m, n)
    W, root = G @ G.T, sparse(n, n)
    Q, R, S = W[:n, :n], W[n:, n:], W[:n, n:]
    P0 = root @ root.T + 0.1 * np.eye(n)
    return Plant(A, sparse(n, 2), sparse(m, n), sparse(m, 2), Q, R, S, rng.normal(size=n), P0)
