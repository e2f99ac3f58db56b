"""A drug in the gut, blood and tissue. Blood samples tell when it was taken, and how much."""

import sympy

import filtersmith as fs

model = fs.Model("drug", dt=0.25)  # h

positive = (0, None)
ka = model.parameter("ka", 1.2, within=positive)  # from gut to blood, 1/h
k12 = model.parameter("k12", 0.4, within=positive)  # from blood to tissue, 1/h
k21 = model.parameter("k21", 0.2, within=positive)  # and back, 1/h
ke = model.parameter("ke", 0.15, within=positive)  # elimination, 1/h
volume = model.parameter("volume", 30, within=positive)  # of the blood's compartment, L

twice_a_day = sympy.Piecewise((100, sympy.Mod(fs.t, 12) < 1), (0, True))
dose = model.unknown_input("dose", drift=40, signal=twice_a_day)  # mg/h
amount = model.compartments(
    "amount",
    3,
    transfer={(0, 1): ka, (1, 2): k12, (2, 1): k21},
    loss={1: ke},
    inflow={0: dose},
    continuous=True,
    variance=0,
)
model.measure("plasma", amount[1] / volume + model.noise("assay", variance=0.02**2))  # mg/L

design = fs.InputReconstruction(delay=4)
