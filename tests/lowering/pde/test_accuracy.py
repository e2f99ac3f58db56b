"""The grid against closed forms."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import sympy

import filtersmith as fs
from filtersmith import at, grad, rate
from grids import PULSE, bar, line, orders, pulse


def errors(make, exact, until, sizes=(20, 40, 80)):
    """The greatest error of the output `x`, on each grid."""
    runs = (fs.simulate(model, round(until / float(model.dt)) + 1) for model in map(make, sizes))
    return [abs(run["x"] - exact(run["time"])).max() for run in runs]


def settled(model, steps=300):
    return {name: column[-1] for name, column in fs.simulate(model, steps).items()}


@pytest.mark.parametrize("courant", [0.5, 1.6])
@pytest.mark.parametrize(("end", "echo"), [("matched", 0), ("open", 1), ("shorted", -1)])
def test_a_lossless_line_converges_at_second_order(end, echo, courant):
    found = []
    for cells in (40, 80, 160):
        run = fs.simulate(line(cells, courant / cells, end), round(3.6 * cells / courant))
        t = run["time"]
        current = pulse(t) - 2 * echo * pulse(t - 2)
        inside = pulse(t - 0.37) + echo * (pulse(t - 1.63) - pulse(t - 2.37))
        found.append([abs(run["current"] - current).max(), abs(run["inside"] - inside).max()])
    assert orders(found).min() > 1.85
    assert max(found[-1]) < 0.01


@pytest.mark.parametrize("dt", [lambda cells: 0.4 / cells**2, lambda cells: 0.01])
def test_a_heated_rod_converges_at_second_order(dt):
    def rod(cells):
        model, _, T = bar(dt(cells), cells)
        model.equation(rate(T), grad(grad(T)))
        model.equation(-at(grad(T), 0), model.input("q", signal=1))
        model.equation(at(T, 1), 0)
        model.estimate("x", at(T, 0.43))
        return model

    def exact(t):
        k = (np.arange(20_000)[:, None] + 0.5) * np.pi
        modes = np.cos(0.43 * k[:300]) / k[:300] ** 2 * np.exp(-(k[:300] ** 2) * t)
        return np.where(t > 0, 0.57 - 2 * modes.sum(axis=0), 0)

    found = errors(rod, exact, 0.2, (10, 20, 40))
    assert orders(found).min() > 1.85 and found[-1] < 1e-4


def test_a_mixed_condition_and_a_starting_profile():
    k = scipy.optimize.brentq(lambda k: k * np.tan(k) - 3, 0, 1.5)

    def cooling(cells):
        model, _, T = bar(0.02, cells, initial=lambda z: sympy.cos(k * z))
        model.equation(rate(T), grad(grad(T)))
        model.equation(at(grad(T), 0), 0)
        model.equation(at(grad(T) + 3 * T, 1), 0)
        model.estimate("x", at(grad(T), 0.5))
        return model

    found = errors(cooling, lambda t: -k * np.sin(k / 2) * np.exp(-k * k * t), 1)
    assert orders(found).min() > 1.9 and found[-1] < 1e-4


def test_a_string_written_with_its_second_derivative():
    def string(cells):
        model, z, x = bar(0.8 / cells, cells)
        speed = model.field("speed", z)
        model.equation(rate(x), speed)
        model.equation(rate(speed), grad(grad(x)))
        model.equation(at(x, 0), model.input("u", signal=PULSE))
        model.equation(at(speed + grad(x), 1), 0)
        model.estimate("x", at(x, 0.5))
        return model

    found = errors(string, lambda t: pulse(t - 0.5), 3)
    assert orders(found).min() > 1.85 and found[-1] < 2e-3


@pytest.mark.parametrize("speed", [1, -1])
def test_advection_carries_a_pulse_either_way(speed):
    def pipe(cells):
        model, _, T = bar(0.8 / cells, cells)
        model.equation(rate(T) + speed * grad(T), -0.3 * T)
        model.equation(at(T, int(speed < 0)), model.input("u", hold="linear", signal=PULSE))
        model.estimate("x", at(T, int(speed > 0)))
        return model

    found = errors(pipe, lambda t: np.exp(-0.3) * pulse(t - 1), 3, (40, 80, 160))
    assert orders(found).min() > 1.85 and found[-1] < 2e-3


def test_advection_with_diffusion_follows_ogata_and_banks():
    model, _, T = bar(0.01, 150, length=3)
    model.equation(rate(T), 0.05 * grad(grad(T)) - grad(T))
    model.equation(at(T, 0), 1)
    model.equation(at(grad(T), 3), 0)
    model.estimate("x", at(T, 1))
    run = fs.simulate(model, 200)
    t, erfc = run["time"][1:], scipy.special.erfc
    width = np.sqrt(0.2 * t)
    exact = (erfc((1 - t) / width) + np.exp(20) * erfc((1 + t) / width)) / 2
    np.testing.assert_allclose(run["x"][1:], exact, atol=2e-3)


@pytest.mark.parametrize("edge", [0.5, 0.333])
@pytest.mark.parametrize("written", ["nested", "flux"])
def test_layers_conduct_in_series_wherever_they_meet(edge, written):
    model, z, T = bar(1, 10)
    k = sympy.Piecewise((2, z < edge), (0.1, True))
    flux = -k * grad(T)
    if written == "flux":
        model.equation(q := model.field("q", z), flux)
        flux = q
    model.equation(rate(T), -grad(flux))
    model.equation(at(T, 0), 1)
    model.equation(at(T, 1), 0)
    model.estimate("heat", at(flux, 0))
    model.estimate("near", at(T, edge + 0.02))
    heat, last = 1 / (edge / 2 + (1 - edge) / 0.1), settled(model)
    assert last["heat"] == pytest.approx(heat, rel=1e-8)
    assert last["near"] == pytest.approx(heat * (0.98 - edge) / 0.1, rel=1e-8)


def test_a_jump_in_a_line_reflects_at_second_order():
    def stepped(cells):
        model, z, v = bar(0.9 / cells, cells)
        i = model.field("i", z)
        model.equation(rate(i), -grad(v))
        model.equation(rate(v), -grad(i) / (1 + 3 * sympy.Heaviside(z - 1 / 3)))
        model.equation(at(v + i, 0), 2 * model.input("u", signal=PULSE))
        model.equation(at(i - 2 * v, 1), 0)
        model.estimate("x", at(v, 0))
        return model

    # On both grids the jump lies a third of the way through a cell.
    coarse, fine = errors(stepped, lambda t: pulse(t) - pulse(t - 2 / 3) / 3, 3, (40, 160))
    assert fine < coarse / 15 and fine < 2e-4


def test_sources_that_are_piecewise_or_at_a_point_deliver_all_their_heat():
    model, z, T = bar(1, 10, length=2)
    u = model.input("u", signal=3)
    source = sympy.Piecewise((u, (z > 0.25) & (z < 0.7)), (0, True))
    model.equation(rate(T), grad(grad(T)) + source + 5 * sympy.DiracDelta(z - 0.93))
    model.equation(at(grad(T), 0), 0)
    model.equation(at(T, 2), 0)
    model.estimate("heat", -at(grad(T), 2))
    assert settled(model)["heat"] == pytest.approx(3 * 0.45 + 5, rel=1e-9)


def test_a_counterflow_exchanger_has_the_textbook_effectiveness():
    model, z, hot = bar(0.04, 25)
    cold = model.field("cold", z)
    model.equation(rate(hot) + grad(hot), 2 * (cold - hot))
    model.equation(rate(cold) - grad(cold), 2 * (hot - cold))
    model.equation([at(hot, 0), at(cold, 1)], [1, 0])
    model.estimate("out", at(cold, 0))
    assert settled(model, 600)["out"] == pytest.approx(2 / 3, abs=1e-4)


def test_a_ring_joins_its_ends():
    def ring(cells):
        model, _, T = bar(0.005, cells, initial=lambda z: sympy.sin(2 * sympy.pi * z + 1))
        model.equation(rate(T), grad(grad(T)))
        model.equation(at(T, 0), at(T, 1))
        model.equation(at(grad(T), 0), at(grad(T), 1))
        model.estimate("x", at(T, 1))
        return model

    found = errors(ring, lambda t: np.sin(1) * np.exp(-4 * np.pi**2 * t), 0.1, (10, 20, 40))
    assert orders(found).min() > 1.9


@pytest.mark.parametrize("as_state", [True, False])
def test_a_capacitor_ends_a_line(as_state):
    def loaded(cells):
        model, z, v = bar(0.9 / cells, cells)
        i = model.field("i", z)
        model.equation([rate(i), rate(v)], [-grad(v), -grad(i)])
        model.equation(at(v + i, 0), 2 * model.input("u", signal=PULSE))
        held = at(v, 1)
        if as_state:
            model.equation(held := model.state("held", variance=0), at(v, 1))
        model.equation(0.4 * rate(held), at(i, 1))
        model.estimate("x", held)
        return model

    def exact(t):  # 0.4 x' + x = 2 pulse(t − 1)
        s, r = t - 1.8, 0.18 / 0.8
        rise = scipy.special.erfc(r - s / 0.18)
        return 2 * r * np.sqrt(np.pi) * np.exp(r * r - s / 0.4) * rise

    found = errors(loaded, exact, 3.5)
    assert orders(found).min() > 1.85 and found[-1] < 1e-3


def test_two_axes_meet_at_a_junction():
    model, _, T = bar(1, 5)
    S = model.field("S", model.axis("x", 3, 8))
    model.equation(rate(T), grad(grad(T)))
    model.equation(rate(S), 2 * grad(grad(S)))
    model.equation([at(T, 0), at(S, 3)], [10, 0])
    model.equation([at(T, 1), at(grad(T), 1)], [at(S, 0), 2 * at(grad(S), 0)])
    model.estimate("joint", at(S, 0))
    assert settled(model)["joint"] == pytest.approx(6)


def test_coupled_lines_carry_each_mode_at_its_speed():
    model, z, v = bar(0.01, 60)
    w, i, j = (model.field(name, z) for name in "wij")
    model.equation([rate(i) + 0.44 * rate(j), rate(j) + 0.44 * rate(i)], [-grad(v), -grad(w)])
    model.equation([rate(v), rate(w)], [-grad(i), -grad(j)])
    model.equation([at(v, 0), at(w, 0)], [model.input("u", signal=PULSE), 0])
    model.equation([at(i, 1), at(j, 1)], 0)
    model.estimate("x", at(w, 0.3))
    run = fs.simulate(model, 150)
    t = run["time"]
    exact = (pulse(t - 0.3 * 1.2) - pulse(t - 0.3 * 0.56**0.5)) / 2
    np.testing.assert_allclose(run["x"], exact, atol=4e-3)


def test_a_delayed_input_and_a_delayed_sensor():
    def late(cells):
        model, z, v = bar(0.8 / cells, cells)
        i = model.field("i", z)
        model.equation([rate(i), rate(v)], [-grad(v), -grad(i)])
        model.equation(at(v, 0), fs.delay(model.input("u", signal=PULSE), 0.2))
        model.equation(at(v - i, 1), 0)
        model.estimate("x", fs.delay(at(v, 0.5), 0.12))
        return model

    found = errors(late, lambda t: pulse(t - 0.82), 3)
    assert orders(found).min() > 1.85 and found[-1] < 2e-3


def test_a_flow_that_returns_after_a_delay():
    model, _, T = bar(0.01, 80)
    model.equation(rate(T), -grad(T))
    inflow = model.input("u", hold="linear", signal=PULSE)
    model.equation(at(T, 0), inflow + 0.5 * fs.delay(at(T, 1), 0.3))
    model.estimate("x", at(T, 0.5))
    run = fs.simulate(model, 330)
    exact = pulse(run["time"] - 0.5) + 0.5 * pulse(run["time"] - 1.8)
    np.testing.assert_allclose(run["x"], exact, atol=6e-3)


@pytest.mark.parametrize(("power", "root"), [(1, scipy.special.jn_zeros(0, 1)[0]), (2, np.pi)])
@pytest.mark.parametrize("symmetry_is_stated", [True, False])
def test_a_cylinder_and_a_sphere_cool_at_second_order(power, root, symmetry_is_stated):
    def shape(r):
        return sympy.besselj(0, root * r) if power == 1 else sympy.sinc(root * r)

    def body(cells):
        model = fs.Model("body", dt=0.01)
        r = model.axis("r", length=1, cells=cells)
        T = model.field("T", r, initial=shape(r))
        model.equation(rate(T), grad(r**power * grad(T)) / r**power)
        model.equation(at(T, 1), 0)
        if symmetry_is_stated:
            model.equation(at(grad(T), 0), 0)
        model.estimate("x", at(T, 0.37))
        return model

    found = errors(body, lambda t: float(shape(0.37)) * np.exp(-(root**2) * t), 0.2, (10, 20))
    assert orders(found).min() > 1.85 and found[-1] < 1e-3
