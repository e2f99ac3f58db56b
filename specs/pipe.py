"""Hot water runs down a pipe into a tank. The tank's thermometer reports late, too."""

import sympy

import filtersmith as fs

model = fs.Model("pipe", dt=2)  # s

positive = (0, None)
transit = model.parameter("transit", 37, within=positive)  # s, down the pipe
mixing = model.parameter("mixing", 90, within=positive)  # s, the tank's volume over the flow
kept = model.parameter("kept", 0.9, within=(0, 1))  # the share of the heat that the pipe keeps
room = model.parameter("room", 18)  # °C

inlet = model.input("inlet", signal=50 + 10 * sympy.sign(sympy.sin(fs.t / 70)))  # °C
tank = model.state("tank", initial=45, variance=25)

arriving = room + kept * (fs.delay(inlet, transit) - room)
model.equation(mixing * fs.rate(tank), arriving - tank + model.noise("eddies", variance=4))
model.measure("thermometer", fs.delay(tank, 5) + model.noise("jitter", variance=0.1**2))
