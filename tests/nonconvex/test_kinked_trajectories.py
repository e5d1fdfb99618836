"""Long chains of equalities with cones and kinks, held against smooth or convex twins."""

import cvxpy as cp
import numpy as np
import pytest

from support import solve

STEPS = 80


def by_newton(objective, rules, **options):
    result = solve(cp.Minimize(objective), rules, time_limit=60, **options)
    assert (result.status, result.route[:6]) == ("converged", "Newton")
    assert result.iterations < 25
    return result


def flight(duration, force):
    place, speed, dt = cp.Variable((STEPS + 1, 3)), cp.Variable((STEPS + 1, 3)), duration / STEPS
    return [
        cp.diff(place) == dt * speed[:-1],
        cp.diff(speed) == dt * force,
        place[0] == 0,
        speed[[0, -1]] == 0,
        place[-1] == [5, 3, 0],
    ]


@pytest.mark.parametrize("spelling", ["norm", "cone"])
def test_the_quickest_move_under_a_friction_cone(spelling):
    force, duration = cp.Variable((STEPS, 3)), cp.Variable(bounds=[0.5, 9])
    sideways, grip = force[:, :2], 0.5 * (force[:, 2] + 9.81)
    cone = (
        cp.SOC(grip, sideways, axis=1) if spelling == "cone" else cp.norm(sideways, axis=1) <= grip
    )
    result = by_newton(duration, [*flight(duration, force), cone, force[:, 2] == 0])
    assert result.value == pytest.approx(2 * (34**0.5 / 4.905) ** 0.5, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("order", [1, 2])
def test_least_fuel_in_a_free_time_coasts_exactly(order, unit):
    thrust, duration = cp.Variable((STEPS, 3)), cp.Variable(bounds=[0.5, 9])
    force = thrust / unit
    use, limit = cp.sum(cp.norm(force, order, axis=1)) / STEPS, cp.norm(force, axis=1) <= 3
    result = by_newton(duration * use + duration, [*flight(duration, force), limit])
    assert not thrust.value[STEPS // 2].any()
    best = duration.value
    convex = [
        cp.Problem(cp.Minimize(time * use + time), [*flight(time, force), limit]).solve("CLARABEL")
        for time in (best, 0.95 * best, 1.05 * best)
    ]
    assert result.value == pytest.approx(convex[0], rel=1e-5) and np.argmin(convex) == 0


def test_the_duals_of_cones_at_their_tips():
    def model(bend):
        x, t = cp.Variable((6, 2)), cp.Variable(6)
        target, cones = np.random.default_rng(0).normal(size=(6, 2)), cp.SOC(t, x, axis=1)
        total = cp.sum(t) + bend * cp.sum(cp.nlp.sin(t)) if bend else cp.sum(t)
        return cp.sum_squares(x - target) / 2 + total, cones, x

    (objective, ours, x), (convex, theirs, _) = model(1e-9), model(0)
    by_newton(objective, [ours])
    cp.Problem(cp.Minimize(convex), [theirs]).solve("CLARABEL")
    assert (np.abs(x.value) < 1e-6).all(axis=1).any()
    np.testing.assert_allclose(ours.dual_value[1], theirs.dual_value[1], atol=1e-3)


LOSSES = {
    "two hinges": lambda p: 0.9 * cp.pos(p) - 1.1 * cp.neg(p),
    "modulus": lambda p: p - 0.1 * cp.abs(p),
    "minimum": lambda p: cp.minimum(0.9 * p, 1.1 * p),
}


@pytest.mark.parametrize("unit", [1.0, 1e3])
@pytest.mark.parametrize("stored", LOSSES.values(), ids=LOSSES)
def test_a_battery_whose_losses_stand_in_an_equality(stored, unit):
    prices = 3 + np.sin(np.arange(STEPS) / 4) + 0.2 * np.random.default_rng(0).normal(size=STEPS)

    def battery(unit):
        level, power = cp.Variable(STEPS + 1, bounds=[0, 9 * unit]), cp.Variable(STEPS)
        rules = [level[[0, -1]] == 5 * unit, power <= 2 * unit, power >= -2 * unit]
        return power, cp.diff(level) + 0.002 / unit * cp.square(level[:-1]), rules

    power, kept, rules = battery(unit)
    result = by_newton(prices @ power, [*rules, kept == stored(power)])
    # At positive prices nothing is thrown away, so the convex relaxation is exact.
    power, kept, rules = battery(1.0)
    relaxed = cp.Problem(cp.Minimize(prices @ power), [*rules, kept <= LOSSES["modulus"](power)])
    assert result.value / unit == pytest.approx(relaxed.solve("CLARABEL"), rel=1e-5)


def test_a_saturated_torque_is_as_good_as_a_bounded_one():
    def swing(torque, applied):
        angle, speed, dt = cp.Variable(STEPS + 1), cp.Variable(STEPS + 1), 5 / STEPS
        rules = [angle[0] == 0, speed[0] == 0, cp.diff(angle) == dt * speed[1:]]
        rules.append(cp.diff(speed) == dt * (applied - cp.nlp.sin(angle[:-1])))
        return by_newton(cp.sum_squares(angle - 2) + 0.1 * cp.sum_squares(torque), rules).value

    free, bounded = cp.Variable(STEPS), cp.Variable(STEPS, bounds=[-1.2, 1.2])
    clipped = cp.maximum(cp.minimum(free, 1.2), -1.2)
    assert swing(free, clipped) == pytest.approx(swing(bounded, bounded), rel=1e-6)


def test_a_parameter_that_turns_a_factor_round_is_heeded():
    x, weight, least = cp.Variable(), cp.Variable(), cp.Parameter(value=1.0)
    cost = cp.Minimize(weight * cp.abs(x) + cp.square(x - 0.1))
    model = cp.Problem(cost, [weight >= least, weight <= 2])
    assert model.solve(method="dc") == pytest.approx(0.01, abs=1e-7)
    least.value = -1.0
    assert model.solve(method="dc", x0={x: 1.0, weight: -1.0}) == pytest.approx(-0.35)


def test_a_hanging_chain_from_a_drawn_start():
    links = 300
    joints = cp.Variable((links + 1, 2))
    lengths = cp.sum(cp.square(cp.diff(joints)), axis=1)
    ends, squared = [joints[0] == [0, 1], joints[-1] == [1, 3]], (4 / links) ** 2
    height = cp.Minimize(cp.sum(joints[:, 1]))
    result = solve(height, [*ends, lengths == squared], time_limit=60)
    slack = cp.Problem(height, [*ends, cp.norm(cp.diff(joints), axis=1) <= 4 / links])
    assert result.status == "converged"
    assert result.value == pytest.approx(slack.solve("CLARABEL"), rel=1e-5)


def test_a_modulus_that_an_equality_fixes():
    angle, speed, torque = cp.Variable(41), cp.Variable(41), cp.Variable(40)
    rules = [angle[0] == 0, speed[0] == 0, cp.diff(angle) == 0.1 * speed[1:]]
    rules.append(cp.diff(speed) == 0.1 * (torque - cp.nlp.sin(angle[:-1])))
    miss, start = cp.sum_squares(angle - 0.4), {torque: np.resize([1.0, 1, -1], 40)}
    switched = by_newton(miss, [*rules, cp.abs(torque) == 1], x0=start).value
    assert np.abs(torque.value) == pytest.approx(1, abs=1e-6)
    assert 1 <= switched / by_newton(miss, [*rules, cp.abs(torque) <= 1]).value < 1.2
