import math

import control
import numpy as np
import pytest
import scipy.signal
import sympy
from hypothesis import given
from hypothesis import strategies as st

import filtersmith as fs
from filtersmith.model.values import exact


@given(st.integers(-(10**9), 10**9), st.integers(-20, 20))
def test_typed_decimals_are_exact(digits, exponent):
    number = sympy.Float(float(f"{digits}e{exponent}"))
    assert exact(number) == digits * sympy.Integer(10) ** exponent


@given(st.floats(-1e300, 1e300))
def test_no_float_moves_by_more_than_rounding(value):
    assert abs(float(exact(sympy.Float(value))) - value) <= 4 * math.ulp(value)


def test_a_wrong_shape_gives_both():
    with pytest.raises(fs.SpecError, match="C has shape 1×3, but the other matrices need 1×2"):
        fs.from_matrices(A=np.eye(2), C=[[1, 0, 0]], Q=1, R=1, dt=1)


@pytest.mark.parametrize(
    "system", [control.tf(1, [1, -0.5], 0.2), scipy.signal.dlti(1, [1, -0.5], dt=0.2)]
)
def test_a_discrete_system_brings_its_sample_time(system):
    lowered = fs.lower(fs.from_control(system, Q=1, R=1))
    assert not lowered.continuous and float(lowered.dt) == 0.2
    assert float(lowered.matrices["A"][0]) == 0.5
