"""A metal rod, heated at one end and cooled by the air, with two thermometers along it.

The filter gives the temperature of the heated end, where there is no thermometer, and the heat
that a draught takes from the far end. Temperatures are above the room's, in K.
"""

import sympy

import filtersmith as fs

model = fs.Model("heated_rod", dt=1)

positive = (0, None)
conductivity = model.parameter("conductivity", 110, within=positive)  # brass, W/(m K)
capacity = model.parameter("capacity", 3.2e6, within=positive)  # J/(m³ K)
cooling = model.parameter("cooling", 4000, within=positive)  # through the side, W/(m³ K)
area = model.parameter("area", 8e-5, within=positive)  # m²

z = model.axis("z", length=0.3, cells=30)
T = model.field("T", z, variance=0.25)
power = model.input("power", signal=2 + 2 * sympy.sin(2 * sympy.pi * fs.t / 400))  # W
draught = model.unknown_input("draught", drift=0.01)  # W

flow = -conductivity * area * fs.grad(T)
model.equation(capacity * area * fs.rate(T), -fs.grad(flow) - cooling * area * T)
model.equation(fs.at(flow, 0), power + model.noise("ripple", variance=0.01))
model.equation(fs.at(flow, 0.3), draught)

jitter = model.noise("jitter", 2, variance=0.0025)
model.measure("near", fs.at(T, 0.06) + jitter[0])
model.measure("far", fs.at(T, 0.245) + jitter[1])
model.estimate("hot_end", fs.at(T, 0))

design = fs.Kalman()
