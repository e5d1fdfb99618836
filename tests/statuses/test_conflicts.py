"""What is said when there is no feasible point."""

import re

import cvxpy as cp
import numpy as np
import pytest

from support import solve


def moves(result):
    """The ways out that the message names, as {constraint: distance}."""
    _, ways = result.message.split("The conflict ends if you relax ")
    found = re.findall(r"(?:^|, or | and )(.+?) by ([\d.e+-]*\d)", ways)
    return {name: float(distance) for name, distance in found}


def test_a_convex_conflict_names_its_constraints_and_no_bystander():
    a, b, c = (cp.Variable(name=name) for name in "abc")
    result = solve(cp.Minimize(a + c), [a + b <= 1, c >= 5, a - b >= 0, 2 * b >= 4])
    assert result.status == "infeasible"
    assert not any(re.search(r"\bc\b", name) for name in moves(result))
    assert sorted(moves(result).values()) == pytest.approx([3, 3, 3], rel=0.01)


@pytest.mark.parametrize("unit", [1.0, 1e3])
def test_a_nonconvex_conflict_says_how_far_each_side_would_move(unit):
    x, y = cp.Variable(name="x", nonneg=True), cp.Variable(name="y", nonneg=True)
    result = solve(cp.Minimize(x), [x * y >= 9 * unit**2, x + y <= 4 * unit])
    assert result.status == "locally_infeasible"
    assert sorted(moves(result).values()) == pytest.approx([2 * unit, 5 * unit**2], rel=0.01)


def test_a_trajectory_with_too_little_time_blames_the_time():
    n = 20
    place, speed = cp.Variable(n + 1, name="place"), cp.Variable(n + 1, name="speed")
    push, time = cp.Variable(n, name="push", bounds=[-1, 1]), cp.Variable(name="time", nonneg=True)
    rules = [
        cp.diff(place) == time / n * (speed[1:] + speed[:-1]) / 2,
        cp.diff(speed) == time / n * push,
        place[0] == 0, speed[0] == 0, place[n] == 25, speed[n] == 0, time <= 8,
    ]  # fmt: skip
    result = solve(cp.Minimize(cp.sum_squares(push)), rules)
    assert result.status == "locally_infeasible"
    [needed] = [distance for name, distance in moves(result).items() if "time <= 8" in name]
    assert needed == pytest.approx(2 * np.sqrt(25) - 8, rel=0.02)  # full push, then full brake


def test_a_flight_with_too_little_time_is_given_up_soon():
    place, speed, push = cp.Variable((61, 2)), cp.Variable((61, 2)), cp.Variable((60, 2))
    duration = cp.Variable(name="T", nonneg=True)
    drag = 0.05 * cp.multiply(speed[:-1], cp.abs(speed[:-1]))
    rules = [
        cp.diff(place) == duration / 60 * speed[:-1],
        cp.diff(speed) == duration / 60 * (push - drag),
        *(place[0] == 0, place[-1] == [10, 5], speed[[0, -1]] == 0),
        cp.norm(push, axis=1) <= 1,
    ]
    result = solve(cp.Minimize(cp.sum_squares(push)), [*rules, duration <= 4])
    assert result.status == "locally_infeasible" and result.iterations < 40
    move = float(re.search(r"T <= 4 by ([\d.]*\d)", result.message)[1])
    assert 4 + move == pytest.approx(solve(cp.Minimize(duration), rules).value, rel=5e-3)


def test_a_swing_up_with_too_little_effort_is_given_up_soon():
    state, force = cp.Variable((4, 101)), cp.Variable(100, bounds=[-20, 20])
    _, speed, angle, turn = (state[k, :-1] for k in range(4))
    sine, cosine = cp.nlp.sin(angle), cp.nlp.cos(angle)
    push = (force + 0.3 * cp.multiply(sine, turn**2 / 2 + 9.81 * cosine)) / (1 + 0.3 * sine**2)
    rates = cp.vstack([speed, push, turn, -2 * (9.81 * sine + cp.multiply(push, cosine))])
    rules = [cp.diff(state, axis=1) == rates / 50, state[:, 0] == 0]
    rules.append(state[:, -1] == [1, 0, np.pi, 0])
    effort = cp.sum_squares(force) / 50
    result = solve(cp.Minimize(effort), [*rules, effort <= 1])
    assert result.status == "locally_infeasible" and result.iterations < 45
    move = float(re.search(r"<= 1 by ([\d.]*\d)", result.message)[1])
    assert 1 + move == pytest.approx(solve(cp.Minimize(effort), rules).value, rel=5e-3)
