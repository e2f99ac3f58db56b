"""A heater and a thermistor on a TCLab board. The heater's own temperature is not measured.

The model and its four thermal constants are those that Alexander Dowling's lab fitted to its sine
test (github.com/dowlinglab/pyomo-doe). Set Tamb to the log's first reading: --set Tamb=22.84.
"""

import sympy

import filtersmith as fs

model = fs.Model("heater", dt=1)

positive = (0, None)
Ua = model.parameter("Ua", 0.0417052, within=positive)  # heater to room, W/K
Ub = model.parameter("Ub", 0.00944071, within=positive)  # heater to sensor, W/K
CpH = model.parameter("CpH", 1 / 0.165909, within=positive)  # heater, J/K
CpS = model.parameter("CpS", 1 / 5.83576, within=positive)  # sensor, J/K
Tamb = model.parameter("Tamb", 22.2)  # room, °C
q = model.parameter("q", 0.05, within=positive)  # density of the heat that the model misses, W² s
r = model.parameter("r", 0.01, within=positive)  # variance of a reading, K²

Th = model.state("Th", initial=Tamb, variance=1)
Ts = model.state("Ts", initial=Tamb, variance=1)
Q1 = model.input("Q1", signal=50 + 50 * sympy.sin(2 * sympy.pi * fs.t / 300))  # power, %
draught = model.noise("draught", variance=q)

model.equation(CpH * fs.rate(Th), Ua * (Tamb - Th) + Ub * (Ts - Th) + 0.032 * Q1 + draught)
model.equation(CpS * fs.rate(Ts), Ub * (Th - Ts))
model.measure("T1", Ts + model.noise("jitter", variance=r))

design = fs.Kalman()
