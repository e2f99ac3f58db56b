"""Draws the README's picture: `python docs/picture.py`."""

from pathlib import Path

import filtersmith as fs
from filtersmith.plots.figures import panels, save

readme, spec = (Path(__file__).parents[1] / "README.md").read_text(), {}
exec(readme.split("```python")[1].split("```")[0], spec)
record = fs.simulate(spec["model"], 120, seed=2)
result = fs.compile(spec["model"]).smooth(record["plasma"])
time, dose, band = record["time"], result["dose"], 2 * result["dose_std"]

figure, (seen, found) = panels(2, height=1.7, sharex=True)
seen.plot(time, record["plasma"], ".", color="0.3", markersize=4)
seen.set(ylabel="mg/L")
seen.set_title("Measured: the drug in the blood", loc="left")
found.fill_between(time, dose - band, dose + band, alpha=0.2, linewidth=0, label="±2 deviations")
found.plot(time, dose, label="estimate")
found.plot(time, record["dose"], "k--", linewidth=1, label="truth")
found.set(xlabel="hours", ylabel="mg/h")
found.set_title("Recovered: the dose that nobody measured", loc="left")
found.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
save(figure, Path(__file__).with_suffix(".png"))
