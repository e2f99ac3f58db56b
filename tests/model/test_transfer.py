import control
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import filtersmith as fs

TOP, BOTTOM = [3, 0.5, 1], [2, 0.6, 0.4]


def response(*system, size=None, **options):
    model = fs.Model("shaped", dt=0.5)
    model.measure("y", model.transfer("x", model.input("u", size), *system, **options))
    return fs.simulate(model, 60)


@pytest.mark.parametrize(
    "system",
    [
        (TOP, BOTTOM),
        ([0, 0, *TOP], np.array([0, *BOTTOM])),
        (control.tf(TOP, BOTTOM),),
        (control.ss(control.tf(TOP, BOTTOM)),),
        (scipy.signal.lti(TOP, BOTTOM),),
        (scipy.signal.lti(TOP, BOTTOM).to_zpk(),),
    ],
)
def test_a_continuous_transfer_function(system):
    record = response(*system)
    expected = scipy.signal.lsim((TOP, BOTTOM), record["u"], record["time"], interp=False)[1]
    assert_allclose(record["y"], expected, atol=1e-10)


def test_a_discrete_one():
    for record in (
        response([1, 2], BOTTOM, continuous=False),
        response(control.tf([1, 2], BOTTOM, 0.5)),
        response(scipy.signal.dlti([1, 2], BOTTOM)),
    ):
        assert_allclose(
            record["y"], scipy.signal.lfilter([0, 1, 2], BOTTOM, record["u"]), atol=1e-12
        )


def test_several_inputs_and_outputs():
    system = scipy.signal.dlti([[0.5]], [[1, 2]], [[1], [3]], [[0, 1], [0, 0]], dt=0.5)
    record = response(system, size=2)
    expected = scipy.signal.dlsim(system, np.c_[record["u_0"], record["u_1"]])[1]
    assert_allclose(np.c_[record["y_0"], record["y_1"]], expected, atol=1e-12)


def test_coefficients_may_hold_parameters_and_a_gain_needs_no_state():
    model = fs.Model("lag", dt=1)
    tau, u = model.parameter("tau", 2), model.input("u", signal=1)
    model.measure("y", model.transfer("x", model.transfer("gain", u, 6, 2), 1, [tau, 1]))
    record = fs.simulate(model, 5, parameters={"tau": 4})
    assert_allclose(record["y"], -3 * np.expm1(-record["time"] / 4))


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (([1, 0, 0], [1, 1]), "Add a fast pole"),
        (([1], [0, 0]), "is zero"),
        (([1, 2],), "no denominator"),
        (([1], np.ones(60)), "past the limit"),
        ((control.tf([1, 0, 0], [1, 1]),), "no state-space form"),
        ((control.tf([1], [1, 1], 0.1),), "sampled at 0.1"),
        ((control.ss(-1, [[1, 1]], 1, [[0, 0]]),), "takes 2"),
    ],
)
def test_mistakes(system, message):
    with pytest.raises(fs.SpecError, match=message):
        response(*system)
