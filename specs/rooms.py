"""Six rooms in a row. Heat of unknown power enters the first and the last.

The thermometers are in rooms 2 and 5, so neither is where the heat enters. The model is the example
of Chavan and Palanthandalam-Madapusi. Try `filtersmith analyze rooms`.
"""

import sympy

import filtersmith as fs

model = fs.Model("rooms", dt=1)

alpha = model.parameter("alpha", 0.1, within=(0, 1))  # exchange between neighbours, a row
beta = model.parameter("beta", 0.1, within=(0, 1))  # loss to the outside, a row

sawtooth, sine = sympy.Mod(fs.t, 40) / 40, sympy.sin(2 * sympy.pi * fs.t / 60)
e = model.unknown_input("e", 2, signal=[sawtooth, sine])
x = model.compartments("x", 6, exchange=alpha, loss=beta, inflow={0: e[0], 5: e[1]})

v = model.noise("v", 2, variance=1e-6)
model.measure("y", [x[1] + v[0], x[4] + v[1]])

design = fs.InputReconstruction()
