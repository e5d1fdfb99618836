"""Trajectories from a drawn start, whose cost in Newton steps must not grow with their mesh."""

import cvxpy as cp
import numpy as np
import pytest

from dcmodel.evaluation.passes.entries import Places
from dcmodel.reductions.smooth import Cones
from dcmodel.solvers.interior.cones import SecondOrder
from dcmodel.solvers.interior.primal_dual import PrimalDual
from dcmodel.solvers.interior.slacks import WithCones

from support import count_calls, solve

COSTS = {
    "squares": cp.sum_squares,
    "moduli": lambda u: cp.sum(cp.abs(u)),
    "norms": lambda u: cp.sum(cp.norm(u, axis=1)),
}


def converged(objective, rules):
    result = solve(cp.Minimize(objective), rules, time_limit=60)
    assert result.status == "converged"
    return result.value


def to_rest(n, cost, spring):
    place, speed, force = cp.Variable((n + 1, 2)), cp.Variable((n + 1, 2)), cp.Variable((n, 2))
    dt, ends = 6 / n, [place[0] == [1, 0], speed[0] == [0, 0.5], place[n] == 0, speed[n] == 0]
    laws = [cp.diff(place) == dt * speed[1:], cp.diff(speed) == dt * (force - spring(place[:-1]))]
    return dt * cost(force), [*ends, *laws, cp.norm(force, axis=1) <= 1]


@pytest.mark.parametrize("cost", COSTS.values(), ids=COSTS)
def test_ten_times_the_mesh_takes_few_more_steps(cost, monkeypatch):
    def duffing(x):
        return x + cp.multiply(x, cp.square(x)) / 2

    coarse = converged(*to_rest(100, cost, duffing))
    steps = count_calls(monkeypatch, PrimalDual, "_step")
    assert converged(*to_rest(1000, cost, duffing)) == pytest.approx(coarse, rel=0.03)
    assert 0 < len(steps) < 120


@pytest.mark.parametrize("cost", COSTS.values(), ids=COSTS)
def test_a_barely_curved_spring_costs_what_a_linear_one_does(cost):
    objective, rules = to_rest(300, cost, lambda x: x)
    linear = cp.Problem(cp.Minimize(objective), rules).solve("CLARABEL")
    curved = converged(*to_rest(300, cost, lambda x: x + 1e-8 * cp.nlp.sin(x)))
    assert curved == pytest.approx(linear, rel=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_a_landing_burns_as_much_with_an_equality_as_with_a_limit(order):
    def fuel(relation, n=120):
        place, speed, thrust = cp.Variable((n + 1, 3)), cp.Variable((n + 1, 3)), cp.Variable((n, 3))
        mass, dt = cp.Variable(n + 1, bounds=[1500, 1905]), 60 / n
        rules = [mass[0] == 1905, place[0] == [1500, 500, 2000], speed[0] == [-40, 10, -60]]
        rules += [place[n] == 0, speed[n] == 0, place[:, 2] >= 0, cp.norm(thrust, axis=1) <= 16e3]
        rules.append(cp.diff(place) == dt * speed[1:])
        rules.append(cp.diff(speed) == dt * (thrust / mass[:-1, None] - np.array([[0, 0, 3.7]])))
        rules.append(relation(cp.diff(mass) + 5e-4 * dt * cp.norm(thrust, order, axis=1)))
        return converged(1905 - mass[n], rules)

    assert fuel(lambda rest: rest == 0) == pytest.approx(fuel(lambda rest: rest <= 0), rel=1e-4)


def random_cones(rng, size, count=7):
    vectors = rng.normal(size=(count, size))
    vectors[:, 0] = np.linalg.norm(vectors[:, 1:], axis=1) + 10 ** rng.uniform(-4, 1, count)
    return vectors.ravel()


@pytest.mark.parametrize("size", [2, 3, 6])
def test_the_scaling_of_a_cone_takes_its_multiplier_to_its_gap(size):
    rng, rows = np.random.default_rng(size), np.arange(7 * size)
    cones = SecondOrder(Cones(slice(0, rows.size), 7, size), Places(rows, rows), rows.size)
    slacks, (s, z) = WithCones(rows.size, cones), (random_cones(rng, size) for _ in "sz")
    softness = slacks.softness(s, z)
    np.testing.assert_allclose(softness * slacks.turned(z), slacks.turned(s), atol=1e-7)
    np.testing.assert_allclose(slacks.turned(slacks.turned(s), back=True), s, atol=1e-12)
    np.testing.assert_allclose(slacks.products(s, slacks.apply(lambda v: 3 / v, s)), 3, rtol=1e-3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("n", [60, 600])
def test_a_front_between_two_wells_is_a_single_one(n, seed):
    phase, width = cp.Variable(n + 1), 0.002
    energy = width * n * cp.sum_squares(cp.diff(phase)) + cp.sum_squares(cp.square(phase) - 1) / n
    result = solve(cp.Minimize(energy), [phase[0] == -1, phase[n] == 1], seed=seed)
    assert result.value == pytest.approx(8 / 3 * width**0.5, rel=0.02)


def test_edges_that_meet_at_the_sine_of_pi_do_not_conflict():
    height, edge = cp.Variable((9, 9)), np.sin(np.linspace(0, np.pi, 9))
    area = cp.sum_squares(cp.diff(height)) + cp.sum(cp.nlp.cos(height))
    assert converged(area, [height[-1] == 0, height[:, 0] == edge]) < 81
    assert (
        solve(cp.Minimize(area), [height[-1] == 1e-9, height[:, 0] == edge]).status == "infeasible"
    )


@pytest.mark.parametrize("cost", COSTS.values(), ids=COSTS)
def test_a_path_typed_by_its_positions_is_as_good_as_one_with_states(cost):
    def least(n, named):
        place, dt = cp.Variable((n + 1, 2)), 6 / n
        force, rules = cp.diff(place, 2) / dt**2 + cp.nlp.sin(place[1:-1]), []
        if named:
            speed, force = cp.Variable((n, 2)), cp.Variable((n - 1, 2))
            rules = [cp.diff(speed) == dt * (force - cp.nlp.sin(place[1:-1]))]
            rules.append(cp.diff(place) == dt * speed)
        rules += [place[:2] == 0, place[-2:] == np.array([[2, 1]]), cp.abs(force) <= 1.5]
        return converged(dt * cost(force), rules)

    assert least(1000, False) == pytest.approx(least(1000, True), rel=1e-5)


def test_the_least_jerk_around_an_obstacle_on_a_fine_mesh():
    def least(n):
        place, dt = cp.Variable((n + 1, 2)), 10 / n
        clear = cp.sum(cp.square(place - np.array([[4, 4.5]])), axis=1) >= 4
        rules = [place[:3] == 0, place[-3:] == 10, cp.norm(cp.diff(place), axis=1) <= 3 * dt, clear]
        return converged(dt * cp.sum_squares(cp.diff(place, 3) / dt**3), rules)

    assert least(1200) == pytest.approx(least(300), rel=0.05)


def test_a_concave_fit_ends_though_its_rows_amplify_their_tolerance():
    mesh, curve = np.linspace(0, 1, 300), cp.Variable(300)
    data = np.interp(mesh, [0, 0.2, 0.5, 0.7, 1], [0, 3, 1, 2, -1])
    data += 0.2 * np.random.default_rng(0).normal(size=300)
    loss = cp.Minimize(cp.sum(cp.log1p(cp.square(curve - data))))
    result = solve(loss, [cp.diff(curve, 2) <= 0], seed=0, max_iter=100)
    assert result.status == "converged" and np.diff(curve.value, 2).max() < 1e-6


def test_smoothed_directions_wind_no_more_than_their_data():
    angles, points = np.linspace(0, 3, 600), cp.Variable((600, 2))
    data = np.c_[np.cos(angles), np.sin(angles)]
    data += 0.2 * np.random.default_rng(0).normal(size=data.shape)
    cost = cp.sum_squares(points - data) + 20 * cp.sum_squares(cp.diff(points))
    converged(cost, [cp.sum(cp.square(points), axis=1) == 1])
    assert np.unwrap(np.arctan2(*points.value.T[::-1])) == pytest.approx(angles, abs=0.3)


@pytest.mark.parametrize("bounds", [None, [-1, 2]])
@pytest.mark.parametrize("order, n, least", [(2, 3000, 12), (3, 1000, 720)])
def test_the_soft_modes_of_a_stiff_beam_are_not_taken_for_settled(order, n, least, bounds):
    """The least energies are those of the cubic and the quintic with flat ends."""
    shape = cp.Variable(n, bounds=bounds)
    energy = cp.sum_squares(cp.diff(shape, order) * float(n) ** order) - cp.sum_squares(shape) / 10
    ends = [shape[:order] == 0, shape[-order:] == 1]
    assert converged(energy / n, ends) == pytest.approx(least, rel=0.02)
