"""The line with a stub, on all eight rows of the paper's table: its method, and the refined one."""

import sys
from functools import partial
from pathlib import Path

import numpy as np

import filtersmith as fs
from timing import seconds, show

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from uncertain import TABLE, cost, explicit_line, line_plant

for low, high, printed_lower, printed_upper in TABLE:
    row, ends = f"{low:4} to {high}", {"gamma_min": low, "gamma_max": high}
    paper = partial(fs.design_filter, explicit_line(low, high), design=fs.RobustH2(refine=False))
    runs = [seconds(paper), seconds(partial(fs.design_filter, "stub_line", parameters=ends))]
    plants = [line_plant(gamma) for gamma in np.linspace(low, high, 201)]
    for (time, filter), method in zip(runs, ("paper", "refined"), strict=True):
        c, emitted = filter.certificate, filter.to_scipy()
        assert c["lower"] <= max(cost(emitted, plant) for plant in plants) <= c["upper"]
        what = f"{row}, {method}: {c['lower']:.4f} to {c['upper']:.4f}, order {c['order']}"
        show(what, f"{time:.1f} s", "120 s")
        if method == "paper":
            show("  lower, less the printed", f"{c['lower'] - printed_lower:+.0e}", "±5e-4")
            show("  upper, over the printed", f"{c['upper'] / printed_upper - 1:+.2%}", "+0.5%")
        else:
            show("  proven gap", f"{c['gap']:.2%}", "1%")
            show("  the nominal Kalman filter's worst", f"{c['nominal_worst_cost']:.4f}")
