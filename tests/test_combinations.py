"""Each kind of model with each design and command works, or is refused with a remedy.

The expected outcomes are read from the table in docs/designs.md.
"""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HEAD = """\
import sympy
import filtersmith as fs

model = fs.Model("plant", dt=0.5)
u = model.input("u", signal=sympy.sin(fs.t))
w = model.noise("w", variance=0.5)
v = model.noise("v", variance=model.parameter("r", 0.1, within=(0, None)))
"""
LUMPED = 'x, s = model.state("x", variance=1), model.state("s", variance=1)\n'
SECOND = 'model.equation(fs.next(s), 0.4 * s + x)\nmodel.measure("y", s + v)\n'


def discrete(right):
    return f"{LUMPED}model.equation(fs.next(x), {right} + w + 1)\n{SECOND}"


MODELS = {
    "discrete": discrete("0.5 * x + u"),
    "continuous": LUMPED + "model.equation(fs.rate(x), u + w + 1 - x)\n"
    'model.equation(fs.rate(s), x - 2 * s)\nmodel.measure("y", s + v)\n',
    "PDE": 'T = model.field("T", model.axis("z", length=4, cells=4))\n'
    "model.equation(fs.rate(T), 0.5 * fs.grad(fs.grad(T)))\n"
    "model.equation(fs.at(T, 0), u + w)\nmodel.equation(fs.at(T, 4), 0)\n"
    'model.measure("y", fs.at(T, 1) + v)\n',
    "delayed": discrete("0.5 * fs.delay(x, 1) + fs.delay(u, 1.25)"),
    "uncertain": discrete('model.uncertain("a", 0.2, 0.6) * x + u'),
    "perturbed": discrete('(0.5 + model.perturbation("d", (1, 1), 0.1)[0]) * x + u'),
    "unknown input": discrete('0.5 * x + u + model.unknown_input("e")'),
    "drifting input": discrete('0.5 * x + u + model.unknown_input("e", drift=0.3)'),
}
DESIGNS = {
    "Kalman": "Kalman()",
    "steady": "Kalman(steady=True)",
    "Compensated": "Compensated(k2=0.1)",
    "InputReconstruction": "InputReconstruction()",
    "RobustH2": "RobustH2()",
    "SampledData": "SampledData()",
    "MinimaxKalman": "MinimaxKalman()",
}


def documented(kind, design):
    text = (Path(__file__).parents[1] / "docs/designs.md").read_text()
    rows = {
        cells[0]: cells[1:]
        for cells in (re.split(r" *\| *", line)[1:-1] or [""] for line in text.splitlines())
    }
    return rows[kind][[title.strip("`") for title in rows["Model"]].index(design)]


def table(path):
    return np.genfromtxt(path, delimiter=",", skip_header=1)


def assert_refused(result):
    cause, *remedy = result.stderr.strip().splitlines()
    assert cause and remedy and not result.stdout


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", MODELS)
def test_build_and_run(kind, design, cli):
    Path("spec.py").write_text(f"{HEAD}{MODELS[kind]}design = fs.{DESIGNS[design]}\n")
    expected = documented(kind, design)
    if expected == "no":
        assert_refused(cli("build", "spec.py", "-o", "built", status=2))
        return
    manifest = json.loads(cli("build", "spec.py", "-o", "built", "--json").stdout)
    assert any("nominal value" in note for note in manifest["notes"]) == ("nominal" in expected)
    cli("simulate", "spec.py", "--steps", 60, "-o", "log.csv")
    for smooth in ([], ["--smooth"]):
        if smooth and "fixed" in expected:
            assert_refused(cli("run", "built", "log.csv", "-o", "c.csv", *smooth, status=2))
            continue
        for backend in ("c", "python"):
            cli("run", "built", "log.csv", "-o", f"{backend}.csv", "--backend", backend, *smooth)
        assert np.isfinite(table("c.csv")[10:-5]).all()
        assert_allclose(table("c.csv")[3:], table("python.csv")[3:], rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("kind", MODELS)
def test_the_other_commands_and_the_default_design(kind, cli):
    Path("spec.py").write_text(HEAD + MODELS[kind])
    assert json.loads(cli("analyze", "spec.py", "--json").stdout)["spectral_radius"] < 1
    cli("simulate", "spec.py", "--steps", 400, "-o", "log.csv")
    notes = json.loads(cli("run", "spec.py", "log.csv", "-o", "out.csv", "--json").stdout)["notes"]
    chosen = next(design for design in DESIGNS if f"so {design}()" in notes[0])
    assert "default" in documented(kind, chosen)
    arguments = ["fit", "spec.py", "log.csv", "--free", "r", "--set", "r=0.3", "--json"]
    if kind == "unknown input":
        assert_refused(cli(*arguments, status=2))
    else:
        found = json.loads(cli(*arguments).stdout)["parameters"]["r"]
        assert abs(found["value"] - 0.1) < 4 * found["std"] < 0.6
