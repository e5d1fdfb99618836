"""Along a narrow curved valley, convex steps vanish long before its end."""

import cvxpy as cp
import pytest

from support import solve

# Each gives an objective with a weight w, a start on the valley's floor, and the least value.
SMOOTH = {
    "a parabola": lambda x, y, w: ((x - 30) ** 2 + w * (y - x**2) ** 2, (-1, 1), 0),
    "a wave": lambda x, y, w: ((x / 20 - 1) ** 2 + w * (y - cp.nlp.sin(x)) ** 2, (0, 0), 0),
}
EXACT = {
    "a parabola": lambda x, y, w: ((x - 1) ** 2 + w * cp.abs(y - x**2), (-1.2, 1.44), 0),
    "a circle": lambda x, y, w: (x + w * cp.abs(x**2 + y**2 - 1), (0.8, 0.6), -1),
    "one side": lambda x, y, w: (
        (x - 1) ** 2 + (y - 1) ** 2 + w * cp.pos(y - x**2),
        (0.3, 0.09),
        0,
    ),
}


def descend(valley, weight, **options):
    x, y = cp.Variable(), cp.Variable()
    cost, start, least = valley(x, y, weight)
    result = solve(cp.Minimize(cost), x0={x: start[0], y: start[1]}, **options)
    return result.status, result.value - least


@pytest.mark.parametrize("valley", SMOOTH.values(), ids=SMOOTH)
def test_newton_steps_go_on_to_the_end(valley):
    assert descend(valley, 1e6) == ("converged", pytest.approx(0, abs=1e-6))


@pytest.mark.parametrize("weight", [1e5, 1e7])
@pytest.mark.parametrize("valley", EXACT.values(), ids=EXACT)
def test_a_heavy_exact_penalty_hides_no_slope(valley, weight):
    assert descend(valley, weight) == ("converged", pytest.approx(0, abs=1e-6))


@pytest.mark.parametrize("valley", EXACT.values(), ids=EXACT)
def test_a_textbook_method_admits_that_it_is_stuck(valley):
    status, _ = descend(valley, 1e8, method="nmbdca", max_iter=20)
    assert status in ("stalled", "max_iter")


ENDLESS = {
    "a logarithm": lambda x, y, z: (-y, [y == cp.log(x)]),
    "a wave": lambda x, y, z: (-x, [y == cp.nlp.sin(x)]),
    "a helix": lambda x, y, z: (-z, [x == cp.nlp.cos(z), y == cp.nlp.sin(z)]),
    "a parabola": lambda x, y, z: (-x + 100 * (y - x**2) ** 2, []),
}


@pytest.mark.parametrize("model", ENDLESS.values(), ids=ENDLESS)
def test_an_endless_curve_has_no_critical_point(model):
    cost, rows = model(cp.Variable(), cp.Variable(), cp.Variable())
    result = solve(cp.Minimize(cost), rows, seed=0, max_iter=200)
    assert result.status != "converged" and result.value < -100


@pytest.mark.parametrize("constant", [1e3, 1e6])
def test_a_constant_excuses_no_slope(constant):
    x, y = cp.Variable(), cp.Variable()
    cost = constant + x + 1e6 * cp.abs(x**2 + y**2 - 1)
    result = solve(cp.Minimize(cost), x0={x: 0.8, y: 0.6})
    assert result.status == "converged" and x.value == pytest.approx(-1, abs=1e-4)
