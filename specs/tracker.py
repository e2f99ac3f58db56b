"""A target that moves in a plane, pushed by random forces, and seen by noisy position fixes."""

import sympy

import filtersmith as fs

model = fs.Model("tracker", dt=0.1)
dt = model.dt

# Both can be retuned in the generated code, without building again.
q = model.parameter("q", 0.5, within=(0, None), tunable=True)  # density of the acceleration, m²/s³
r = model.parameter("r", 4.0, within=(0, None), tunable=True)  # variance of a fix, m²

# What white acceleration adds to position and velocity over one step.
kick = q * sympy.Matrix([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])

for axis in "xy":
    position = model.state(axis)  # No variance: the first fixes say where it is.
    velocity = model.state(f"v{axis}", variance=100)
    w = model.noise(f"kick_{axis}", 2, variance=kick)

    model.equation(fs.next(position), position + dt * velocity + w[0])
    model.equation(fs.next(velocity), velocity + w[1])
    model.measure(f"fix_{axis}", position + model.noise(f"error_{axis}", variance=r))

design = fs.Kalman()
