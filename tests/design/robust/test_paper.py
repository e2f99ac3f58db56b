from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize

import filtersmith as fs
from filtersmith.design.robust import multipliers
from uncertain import TABLE, cost, explicit_line, lag, lag_plant, line_plant

PAPER = fs.RobustH2(refine=False)


@pytest.mark.parametrize(("row", "order"), [(3, 10), (5, 6)])
def test_the_published_bounds(row, order):
    low, high, lower, upper = TABLE[row]
    filter = fs.design_filter(explicit_line(low, high), design=PAPER)
    c = filter.certificate
    assert c["lower"] == pytest.approx(lower, abs=5e-4)
    assert 0.99 * upper <= c["upper"] <= 1.005 * upper
    assert c["order"] == order
    worst = max(cost(filter.to_scipy(), line_plant(g)) for g in np.linspace(low, high, 41))
    assert c["lower"] <= worst <= c["upper"]


@pytest.mark.parametrize("strictly_proper", [False, True])
def test_the_lower_bound_is_that_of_the_first_theorem(strictly_proper):
    """Inequalities 12 to 14, as printed, for two vertices that both bind."""
    model = lag(-0.8, 0.7)
    A, ones, Dy = np.diag([-0.8, 0.7]), np.ones((1, 2)), np.array([[0, 1]])
    X, L, worst = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 1)), cp.Variable()
    K = np.zeros((1, 1)) if strictly_proper else cp.Variable((1, 1))

    def positive(corner, middle, last):
        zero = np.zeros((1, 2))
        rows = [[corner, middle.T, last.T], [middle, X, zero.T], [last, zero, np.eye(1)]]
        return cp.bmat(rows) >> 0

    constraints = [positive(X, X @ A + L @ ones, ones - K @ ones)]
    for row in np.eye(2):
        W = cp.Variable((2, 2), symmetric=True)
        constraints += [positive(W, X @ np.outer(row, [1, 0]) + L @ Dy, -K @ Dy)]
        constraints += [cp.trace(W) <= worst]
    expected = cp.Problem(cp.Minimize(worst), constraints).solve(cp.CLARABEL)
    filter = fs.design_filter(model, design=fs.RobustH2(False, strictly_proper))
    assert filter.certificate["lower"] == pytest.approx(expected, rel=1e-6)
    costs = [cost(filter.to_scipy(), lag_plant(a)) for a in np.linspace(-0.8, 0.7, 31)]
    assert expected <= max(costs) <= filter.certificate["upper"]


def test_a_point_just_outside_the_inequality_is_no_guarantee(monkeypatch):
    solve = multipliers.solve

    def overreach(programme, margin, seconds):
        """Moves the solver's point until the least eigenvalue is −3e-5."""
        good = solve(programme, margin, seconds)

        def least(step):
            P = good.P[0] * (1 + step)
            matrix = programme.decrease(P, programme.vertices[0], good.first)
            return np.linalg.eigvalsh(matrix)[0] + 3e-5

        step = scipy.optimize.brentq(least, 0, 1)
        return replace(good, P=[good.P[0] * (1 + step), *good.P[1:]])

    monkeypatch.setattr(multipliers, "solve", overreach)
    filter = fs.design_filter(lag(), design=PAPER)
    assert filter.certificate["upper"] is None
    assert "No proof was found" in filter.notes[0]


def test_a_solver_that_fails_costs_the_refined_method_nothing(monkeypatch):
    def fail(*arguments, **options):
        raise cp.SolverError

    monkeypatch.setattr(cp.Problem, "solve", fail)
    assert fs.design_filter(lag(), design=PAPER).certificate["upper"] is None
    assert fs.design_filter(lag(), design=fs.RobustH2()).certificate["gap"] < 0.005
