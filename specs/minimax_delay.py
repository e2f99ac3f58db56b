"""A delayed plant with uncertain noise levels and bounded perturbations.

It is the example of Hsiao and Pan (1996). They state a delay of 1.5 rows, but their printed gain
is that of a delay of 1: --set delay=1.
"""

import sympy

import filtersmith as fs

model = fs.Model("minimax_delay", dt=1)

delay = model.parameter("delay", 1.5)

A0 = sympy.Matrix([[0, -0.1], [-0.2, -0.1]]) + model.perturbation("dA0", (2, 2), norm=0.02)
A1 = sympy.Matrix([[0, 0.2], [0.2, 0.01]]) + model.perturbation("dA1", (2, 2), norm=0.01)
C = 0.1 * sympy.eye(2) + model.perturbation("dC", (2, 2), norm=0.03)

x = model.state("x", 2, variance=1)
v = model.noise("v", 2, variance=[0.4, 0.1], tolerance=0.1)
e = model.noise("e", 2, variance=0.3, tolerance=0.2)

model.equation(fs.next(x), A0 * x + A1 * fs.delay(x, delay) + v)
model.measure("y", C * x + e)

design = fs.MinimaxKalman(steady=True)
