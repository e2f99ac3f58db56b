"""A lossy transmission line in soil, driven by a step, with a noisy sensor of its inlet current.

This is the dimensionless line of Neveux and Blanco, "Robust Filtering for TDR Traces" (2008). The
filter knows only an apparent permittivity, and compensates for how the true one varies with depth.
"""

import sympy

import filtersmith as fs

model = fs.Model("soil_line", dt=0.04)
z = model.axis("z", length=1, cells=50)
i, v = model.field("i", z), model.field("v", z)
eps = model.parameter("eps", 17.25)  # or any expression in z
u = model.input("u", signal=1 - sympy.exp(-((fs.t / 0.6) ** 2)))

model.equation(fs.rate(i), -fs.grad(v) - 0.05 * i)
model.equation(eps * fs.rate(v), -fs.grad(i) - 0.5 * v)
model.equation(fs.at(v, 0), u + model.noise("w", variance=4e-8))
model.equation(fs.at(i, 1), fs.at(v, 1) / 10)
model.measure("y", fs.at(i, 0) + model.noise("n", variance=9e-4))
model.estimate("current", fs.at(i, 0))

design = fs.Compensated(k1=0.1, k2=0.01, on=[v])
