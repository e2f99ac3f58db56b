"""A transmission line with a stub, whose load is uncertain. One end's voltage tells of another's.

A source, a load and the stub's load each end 200 m of lossless line, and the three lines meet.
The constants are those of Korogui and Geromel, "Robust H2 filtering for discrete LTI systems with
linear fractional representation". Voltages are departures from the operating point.
Move the ends of the stub's reflection coefficient with --set gamma_min=0.5 --set gamma_max=0.8.
"""

import sympy

import filtersmith as fs

model = fs.Model("stub_line", dt=1e-6)  # A wave takes one row from an end to the junction.

positive = (0, None)
L = model.parameter("L", 0.26e-6, within=positive)  # H/m
C = model.parameter("C", 95e-12, within=positive)  # F/m
Zg = model.parameter("Zg", 1000, within=positive)  # the source, Ω
Zc = model.parameter("Zc", 2000, within=positive)  # the load, Ω
kappa = model.parameter("kappa", 10)  # gain of the probe
gamma_min = model.parameter("gamma_min", 0)
gamma_max = model.parameter("gamma_max", 0.9)
gamma_d = model.uncertain("gamma_d", gamma_min, gamma_max)

# The waves that arrive at the load, the stub's end and the source; and from those, at the junction.
incident = model.state("incident", 3)
returning = model.state("returning", 3)
V = model.noise("V", variance=1)  # of the source

Z0 = sympy.sqrt(L / C)
reflected = sympy.diag((Zc - Z0) / (Zc + Z0), gamma_d, (Zg - Z0) / (Zg + Z0)) * incident
launched = sympy.Matrix([0, 0, Z0 / (Z0 + Zg) * V])
junction = 2 * sum(returning) / 3  # Each line meets the other two in parallel.
model.equation(fs.next(returning), reflected + launched)
model.equation(fs.next(incident), [junction - wave for wave in returning])

voltage = incident + reflected
model.measure("load", kappa * voltage[0] + model.noise("n", variance=1))
model.estimate("stub", kappa * voltage[1])

design = fs.RobustH2()
