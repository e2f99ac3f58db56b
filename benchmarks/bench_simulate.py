"""Simulating a chain of 2,000 compartments, discrete and continuous."""

from functools import partial

import filtersmith as fs
from timing import seconds, show

for kind in ("discrete", "continuous"):
    model = fs.Model("chain", dt=1)
    inflow = model.noise("w", 2000, variance=1)
    x = model.compartments(
        "x", 2000, exchange=0.3, loss=0.01, inflow=inflow, continuous=kind == "continuous"
    )
    model.measure("y", x[5] + model.noise("v", variance=1))
    lowering, _ = seconds(partial(fs.lower, model))
    whole, _ = seconds(partial(fs.simulate, model, 1000))
    show(f"1,000 rows of a {kind} model", f"{whole:.1f} s")
    show("  of which deriving the matrices", f"{lowering:.1f} s")
