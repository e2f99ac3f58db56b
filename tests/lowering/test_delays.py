"""Delays, against a direct simulation of the equations that hold them."""

import numpy as np
import pytest
import scipy.integrate
import scipy.signal
import sympy
from numpy.testing import assert_allclose

import filtersmith as fs
from building import every_form


def past(values, k):
    """values[k], interpolated, and as at first before that."""
    return np.interp(k, np.arange(len(values)), values)


def discrete(**prior):
    model = fs.Model("echoes", dt=0.5)
    x = model.state("x", 2, initial=[1, -2], **prior)
    u = model.input("u", signal=2 + sympy.sin(3 * fs.t))
    model.equation(fs.next(x[0]), 0.5 * x[0] - 0.2 * fs.delay(x[1], 1.5) + fs.delay(u, 3.5))
    model.equation(fs.next(x[1]), 0.3 * fs.delay(2 * x[1] + u + 1, 3.5) + fs.delay(u, 0.625))
    model.estimate("z", fs.delay(x[0], 0.75) + fs.delay(u, 1))
    return model, x


def direct(u, start=(1.0, -2.0)):
    a, b = [start[0]], [start[1]]
    for k in range(len(u)):
        a, b = (
            [*a, 0.5 * a[k] - 0.2 * past(b, k - 3) + past(u, k - 7)],
            [*b, 0.3 * (2 * past(b, k - 7) + past(u, k - 7) + 1) + past(u, k - 1.25)],
        )
    k = np.arange(len(u))
    return past(a, k - 1.5) + past(u, k - 2), np.array(b[:-1])


def test_delays_of_3_and_7_steps(tmp_path):
    model, x = discrete(variance=0)
    model.measure("y", x[1] + model.noise("v", variance=1))
    record = fs.simulate(model, 40)
    expected, _ = direct(record["u"])
    assert_allclose(record["z"], expected, atol=1e-12)
    for filter in every_form(model, tmp_path):
        assert_allclose(filter.run(np.full(40, np.nan))["z"], expected, atol=1e-12)
    system = fs.lower(model)
    assert len(system.states) == 2 + 7 + 2
    assert sum("interpolated" in note for note in system.notes) == 2


def test_the_history_of_an_unknown_start_is_that_start(backend):
    model, x = discrete()
    model.measure("y", fs.delay(x[1], 1) + model.noise("v", variance=1))
    u = np.random.default_rng(0).normal(size=200)
    expected, second = direct(u, start=(1.0, 5.0))
    result = fs.compile(model, backend=backend).run(past(second, np.arange(200) - 2), u)
    assert_allclose(result["z"], expected, atol=1e-9)


def test_a_long_input_delay_costs_no_state(backend):
    model = fs.Model("pipe", dt=1)
    x, u = model.state("x", variance=0), model.input("u")
    model.equation(fs.next(x), fs.delay(u, 5000))
    model.measure("y", x + model.noise("v", variance=1))
    filter, u = fs.compile(model, backend=backend), np.arange(12_000.0)
    assert filter.manifest["states"] == ["x"]
    assert_allclose(filter.run(u, u)["x"], np.maximum(u - 5001, 0))


def test_a_loop_through_a_delayed_variable():
    model = fs.Model("reflections", dt=1)
    x, u, wave = model.state("x"), model.input("u"), model.variable("wave")
    model.equation(wave, u - 0.5 * fs.delay(wave, 2))
    model.equation(fs.next(x), wave)
    record = fs.simulate(model, 80)
    assert_allclose(record["x"][1:3], record["u"][0] / 1.5)
    assert_allclose(record["x"][3:], record["u"][2:-1] - 0.5 * record["x"][1:-2], atol=1e-12)


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_a_continuous_model_is_exact(hold, backend):
    model = fs.Model("duct", dt=0.5)
    x, u = model.state("x", initial=1, variance=0), model.input("u", hold=hold)
    model.equation(fs.rate(x), -x + fs.delay(u, 1.3) - 2 * fs.delay(u, 0.2))
    model.measure("y", x + model.noise("v", variance=1))
    model.estimate("z", fs.delay(x + 3 * u, 0.85) + fs.delay(x, 1))
    u = np.random.default_rng(0).normal(size=12)

    def held(t):
        return past(u, t / 0.5 if hold == "linear" else np.floor(t / 0.5))

    fine, states = 0.05 * np.arange(111), [1.0]
    for t in fine[:-1]:
        push = scipy.integrate.quad(
            lambda s, t=t: np.exp(s - 0.05) * (held(t + s - 1.3) - 2 * held(t + s - 0.2)), 0, 0.05
        )
        states.append(np.exp(-0.05) * states[-1] + push[0])
    t = 0.5 * np.arange(12)
    expected = (
        np.interp(t - 0.85, fine, states) + 3 * held(t - 0.85) + np.interp(t - 1, fine, states)
    )
    result = fs.compile(model, backend=backend).run(np.full(12, np.nan), u)
    assert_allclose(result["z"], expected, atol=1e-10)


def test_a_late_sensor_of_a_noisy_continuous_state(backend):
    model = fs.Model("late", dt=1)
    x = model.state("x", variance=0.5)
    model.equation(fs.rate(x), -x + model.noise("w", variance=1))
    model.measure("y", fs.delay(x, 1.25))
    y = np.random.default_rng(0).normal(size=8)
    result = fs.compile(model, backend=backend).run(y)
    assert_allclose(result["x"][3:], np.exp(-1.25) * y[3:])
    assert_allclose(result["x_std"][3:] ** 2, -np.expm1(-2.5) / 2)


def test_a_steady_filter_with_a_delay_goes_to_scipy():
    model = fs.Model("pipe", dt=1)
    x, u = model.state("x"), model.input("u")
    model.equation(fs.next(x), 0.9 * x + fs.delay(u, 3) + model.noise("w", variance=1))
    model.measure("y", x + model.noise("v", variance=1))
    y, u = np.random.default_rng(0).normal(size=(2, 20))
    u[0], design = 0, fs.Kalman(steady=True)
    exported = fs.design_filter(model, design=design).to_scipy()
    expected = fs.compile(model, design=design).run(y, u).estimates
    assert_allclose(scipy.signal.dlsim(exported, np.c_[y, u])[1], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("advance", "time", "message"),
    [(fs.rate, 1, "delayed state x"), (fs.next, -1, "must be from 0"), (fs.next, 9000, "limit")],
)
def test_what_cannot_be_delayed_is_refused(advance, time, message):
    model = fs.Model("bad", dt=1)
    x = model.state("x")
    model.equation(advance(x), -fs.delay(x, time))
    with pytest.raises(fs.SpecError, match=message):
        fs.lower(model)


def test_a_delayed_perturbation_has_its_earlier_value():
    model = fs.Model("varying", dt=1)
    x, d = model.state("x", initial=1), model.perturbation("d", (1, 1), 0.5)[0]
    model.equation(fs.next(x), x + fs.delay(d * x, 2))
    record = fs.simulate(model, 60, draw="random")
    assert_allclose(np.diff(record["x"])[2:], (record["d_0_0"] * record["x"])[:-3], atol=1e-12)


def test_the_past_of_a_signal_that_holds_a_delay_starts_at_its_first_value():
    model = fs.Model("nested", dt=1)
    x, both = model.state("x", initial=2), model.variable("both")
    model.equation(fs.next(x), 0.1 * fs.delay(both, 1))
    model.equation(both, x + fs.delay(x, 2))
    assert_allclose(fs.simulate(model, 4)["x"], [2, 0.4, 0.4, 0.24])
