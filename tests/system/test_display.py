import numpy as np

import filtersmith as fs


def test_text_and_latex_keep_the_parameters():
    system = fs.lower("heater")
    assert "Ub/CpS" in str(system) and "x' = A x + B u + G w + a" in str(system)
    assert r"\frac{Ub}{CpS}" in system.latex() and r"\dot{x}" in system.latex()


def test_a_large_matrix_is_listed_by_its_entries():
    text = str(fs.lower(fs.from_matrices(A=0.5 * np.eye(99), C=np.eye(1, 99), Q=1, R=1, dt=1)))
    assert "A[x_3, x_3] = 0.5" in text and "39 more entries of A" in text
