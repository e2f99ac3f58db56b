import numpy as np
import pytest
from numpy.testing import assert_array_equal

import filtersmith as fs


def test_the_noises_have_their_declared_statistics():
    model = fs.Model("lag", dt=0.5)
    x = model.state("x", variance=0.75)
    model.equation(fs.rate(x), -2 * x + model.noise("w", variance=3))
    model.measure("y", x + 5 + model.noise("v", variance=0.04))
    record = fs.simulate(model, 40_000)
    assert record["x"].var() == pytest.approx(3 / 4, rel=0.03)
    assert np.corrcoef(record["x"][1:], record["x"][:-1])[0, 1] == pytest.approx(1 / np.e, abs=0.02)
    assert np.mean((record["y"] - record["x"] - 5) ** 2) == pytest.approx(0.04, rel=0.03)


def test_a_seed_fixes_the_record_whatever_its_length():
    short, long = fs.simulate("heater", 50, seed=4), fs.simulate("heater", 90, seed=4)
    assert_array_equal(short["T1"], long["T1"][:50])
    assert (short["T1"] != fs.simulate("heater", 50, seed=5)["T1"]).all()
