"""The Nile's yearly flow at Aswan, as a level that wanders and a reading that scatters about it.

This is the local level model of Durbin and Koopman, Time Series Analysis by State Space Methods,
chapter 2. The two variances are guesses, to be fitted to a log with a column `volume`:

    filtersmith fit nile nile.csv --free q,r
"""

import filtersmith as fs

model = fs.Model("nile", dt=1)

q = model.parameter("q", 1000, within=(0, None))  # variance of a year's change in the level
r = model.parameter("r", 10000, within=(0, None))  # variance of a year's flow about the level

level = model.state("level")  # No variance: the first year says where it is.

model.equation(fs.next(level), level + model.noise("change", variance=q))
model.measure("volume", level + model.noise("scatter", variance=r))

design = fs.Kalman()
