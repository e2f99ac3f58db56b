"""The heater on a TCLab board, with its power unknown: one thermistor has to tell it.

The model and its four thermal constants are those that Alexander Dowling's lab fitted to its sine
test (github.com/dowlinglab/pyomo-doe). Set Tamb to the log's first reading: --set Tamb=22.84.
An exact inverse would give only noise, as `filtersmith analyze heater_power` shows.
"""

import sympy

import filtersmith as fs

model = fs.Model("heater_power", dt=1)

positive = (0, None)
Ua = model.parameter("Ua", 0.0417052, within=positive)  # heater to room, W/K
Ub = model.parameter("Ub", 0.00944071, within=positive)  # heater to sensor, W/K
CpH = model.parameter("CpH", 1 / 0.165909, within=positive)  # heater, J/K
CpS = model.parameter("CpS", 1 / 5.83576, within=positive)  # sensor, J/K
Tamb = model.parameter("Tamb", 22.2)  # room, °C
r = model.parameter("r", 0.01, within=positive)  # variance of a reading, K²

Th = model.state("Th", initial=Tamb, variance=1)
Ts = model.state("Ts", initial=Tamb, variance=1)
sine = 50 + 50 * sympy.sin(2 * sympy.pi * fs.t / 300)
Q1 = model.unknown_input("Q1", drift=1, signal=sine)  # power, %

model.equation(CpH * fs.rate(Th), Ua * (Tamb - Th) + Ub * (Ts - Th) + 0.032 * Q1)
model.equation(CpS * fs.rate(Ts), Ub * (Th - Ts))
model.measure("T1", Ts + model.noise("jitter", variance=r))

design = fs.InputReconstruction()
