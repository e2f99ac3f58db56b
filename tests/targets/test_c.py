"""The generated C, as firmware would use it: through its header, without the runtime."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import filtersmith as fs
from building import SANITIZERS, STRICT, build, call
from textbook import kalman, random_plant

MAIN = """
#include <math.h>
#include <stdio.h>
#include "plant.h"

static const plant_real y[][PLANT_SENSORS] = {%s}, u[][PLANT_INPUTS] = {%s};

int main(void)
{
    plant_filter f;
    plant_real estimate[PLANT_ESTIMATES], std[PLANT_ESTIMATES];
    if (plant_init(&f) != PLANT_OK)
        return 1;
    for (unsigned k = 0; k < sizeof y / sizeof y[0]; ++k) {
        if (plant_step(&f, y[k], u[k], estimate, k %% 2 ? std : NULL) != PLANT_OK)
            return 2;
        printf("%%.17g\\n", (double)estimate[PLANT_ESTIMATE_x_1]);
    }
    return 0;
}
"""


def initialiser(rows):
    return ", ".join(map(str, rows.tolist())).translate({91: "{", 93: "}"}).replace("nan", "NAN")


@pytest.mark.parametrize("looped", [False, True])
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-9), ("single", 1e-3)])
def test_clean_under_the_sanitizers_and_from_cpp(looped, precision, tolerance, tmp_path):
    rng = np.random.default_rng(3)
    plant = random_plant(rng, 3, 2, coupling="sensors")
    y, u = plant.record(rng, 20)
    build(plant.model(), tmp_path, looped=looped, precision=precision)
    (tmp_path / "main.c").write_text(MAIN % (initialiser(y), initialiser(u)))
    call("gcc", *STRICT, *SANITIZERS, "-O1", "-Wdouble-promotion", "-c", "plant.c", cwd=tmp_path)
    caller = ["-Wno-narrowing", "-x", "c++", "main.c", "-x", "none"]
    call("g++", *SANITIZERS, *caller, "plant.o", "-o", "main", cwd=tmp_path)
    printed = np.array(call("./main", cwd=tmp_path).split(), dtype=float)
    assert_allclose(printed, kalman(plant, y, u)[0][:, 1], atol=tolerance)


def test_no_mutable_global_and_no_library_but_math(tmp_path):
    fs.build("tracker", tmp_path)
    call("gcc", *STRICT, "-O2", "-fno-stack-protector", "-c", "tracker.c", cwd=tmp_path)
    symbols = [line.split()[-2:] for line in call("nm", "tracker.o", cwd=tmp_path).splitlines()]
    assert {name for kind, name in symbols if kind == "U"} <= {"log", "sqrt"}
    assert not [name for kind, name in symbols if kind in "bBdDC"]
    assert all(name.startswith("tracker_") for kind, name in symbols if kind in "TR")
