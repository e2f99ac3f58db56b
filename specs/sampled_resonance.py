"""A lightly damped resonance, sampled about six times a cycle, and followed by a held output.

--set ahead=1 predicts one period ahead, and --set ahead=-1 smooths.
"""

import filtersmith as fs

model = fs.Model("sampled_resonance", dt=1)

damping = model.parameter("damping", 0.2, within=(0, None))
r = model.parameter("r", 1e-4, within=(0, None))  # variance of a reading
ahead = model.parameter("ahead", 0)

position = model.state("position", variance=1.25)
velocity = model.state("velocity", variance=1.25)
force = model.noise("force", variance=1)

model.equation(fs.rate(position), velocity)
model.equation(fs.rate(velocity), -position - 2 * damping * velocity + force)
model.measure("y", position + model.noise("jitter", variance=r))
model.estimate("position", position)

design = fs.SampledData(ahead=ahead)
