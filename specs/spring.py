"""A mass on a spring whose stiffness is known only within bounds. Its position tells its speed."""

import filtersmith as fs

model = fs.Model("spring", dt=0.1)

mass = model.parameter("mass", 1, within=(0, None))  # kg
damping = model.parameter("damping", 0.6, within=(0, None))  # N s/m
stiffness = model.uncertain("stiffness", 3, 6)  # N/m

position, speed = model.state("position", variance=0.2), model.state("speed", variance=1)
buffeting = model.noise("buffeting", variance=1)  # N² s
model.equation(fs.rate(position), speed)
model.equation(mass * fs.rate(speed), buffeting - stiffness * position - damping * speed)
model.measure("gauge", position + model.noise("jitter", variance=0.1**2))
model.estimate("speed", speed)
