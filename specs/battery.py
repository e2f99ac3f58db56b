"""A lithium-ion cell as a circuit: its state of charge, from the current and the terminal voltage.

The open-circuit voltage is taken as a straight line, which holds from about 20 to 80 % of charge.
"""

import sympy

import filtersmith as fs

model = fs.Model("battery", dt=1)

positive = (0, None)
capacity = model.parameter("capacity", 2.5 * 3600, within=positive)  # A s
R0 = model.parameter("R0", 0.03, within=positive)  # Ω, in series
R1 = model.parameter("R1", 0.015, within=positive)  # Ω, across C1
C1 = model.parameter("C1", 2000, within=positive)  # F
empty = model.parameter("empty", 3.4)  # V, the line at no charge
slope = model.parameter("slope", 0.7, within=positive)  # V, from there to full

charge = model.state("charge", initial=0.7, variance=0.2**2)
polarisation = model.state("polarisation", variance=0.01**2)
pulses = sympy.Piecewise((2, sympy.Mod(fs.t, 240) < 60), (-0.5, True))
current = model.input("current", signal=pulses)  # A, out of the cell

true_current = current + model.noise("ammeter", variance=0.05**2)
model.equation(capacity * fs.rate(charge), -true_current)
model.equation(C1 * fs.rate(polarisation), true_current - polarisation / R1)

terminal = empty + slope * charge - polarisation - R0 * current
model.measure("voltage", terminal + model.noise("voltmeter", variance=0.002**2))
