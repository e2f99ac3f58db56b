"""A steel rod, heated at one end by an unknown flux."""

import sympy

import filtersmith as fs

model = fs.Model("flux_rod", dt=2)
z = model.axis("z", length=0.05, cells=20)
T = model.field("T", z)
k = model.parameter("k", 45, within=(0, None))
rho_c = model.parameter("rho_c", 3.6e6, within=(0, None))
flux = model.unknown_input("flux", drift=500, signal=2e4 * sympy.sin(fs.t / 60) ** 2)
model.equation(rho_c * fs.rate(T), k * fs.grad(fs.grad(T)))
model.equation(-k * fs.at(fs.grad(T), 0), flux)
model.equation(fs.at(T, 0.05), 0)
model.measure("near", fs.at(T, 0.008) + model.noise("n1", variance=0.05**2))
model.measure("far", fs.at(T, 0.03) + model.noise("n2", variance=0.05**2))
model.estimate("surface", fs.at(T, 0))
