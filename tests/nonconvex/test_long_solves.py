"""Smooth models that take Newton's method many iterations, or many solves."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.evaluation.passes import entries
from dcmodel.solvers.interior import kkt, primal_dual

from support import count_calls, solve


def swing(steps, start=0.0, goal=1.0, far=None):
    angle, speed = cp.Variable(steps + 1), cp.Variable(steps + 1)
    torque, dt = cp.Variable(steps, bounds=[-1, 1]), 5 / steps
    rules = [
        angle[0] == start,
        speed[0] == 0,
        cp.diff(angle) == dt * speed[1:],
        cp.diff(speed) == dt * (torque - cp.nlp.sin(angle[:-1])),
    ]
    rules += [] if far is None else [cp.norm(angle) <= far]  # A solve leaves this out.
    cost = cp.Minimize(dt * (cp.sum_squares(angle - goal) + 0.1 * cp.sum_squares(torque)))
    return dc.Problem.from_cvxpy(cp.Problem(cost, rules))


@pytest.mark.parametrize("moving", ["start", "goal"])
def test_a_re_solve_keeps_its_patterns_and_starts_from_its_multipliers(moving, monkeypatch):
    levels, parameter = (0.5, 0.52, 0.54), cp.Parameter(value=0.48)
    expected = [swing(100, **{moving: level}).solve().value for level in levels]
    steps = count_calls(monkeypatch, primal_dual.PrimalDual, "_step")
    patterns = count_calls(monkeypatch, entries.ByTerms, "__init__")
    orderings = count_calls(monkeypatch, kkt._Sparse, "__init__")
    problem = swing(100, **{moving: parameter})
    problem.solve()
    first = len(steps)
    for parameter.value, value in zip(levels, expected):
        result = problem.solve()
        assert (result.status, result.value) == ("converged", pytest.approx(value, rel=1e-6))
    assert len(patterns) == len(orderings) == 1
    assert len(steps) - first < 0.7 * first * len(levels)


def test_a_re_solve_follows_a_change_of_which_bounds_there_are():
    x, low, high = cp.Variable(200), cp.Parameter(200), cp.Parameter(200)
    rules = [cp.multiply(x[1:], x[:-1]) >= 1, x >= low, x <= high]
    problem = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), rules))
    for floor, cap, best in ((1, 2, 2), (1, np.inf, 3), (4, np.inf, 4), (2, 2, 2), (1, 5, 3)):
        low.value, high.value = np.append(1, np.full(199, floor)), np.append(9, np.full(199, cap))
        assert problem.solve().status == "converged"
        np.testing.assert_allclose(x.value[1:], best, rtol=1e-4)


@pytest.mark.parametrize("far", [None, 1e6])
def test_a_callback_sees_a_long_solve_and_can_stop_it(far, monkeypatch):
    steps = count_calls(monkeypatch, primal_dual.PrimalDual, "_step")
    assert swing(8_000, far=far).solve().status == "converged"
    whole = len(steps)
    result = swing(8_000, far=far).solve(callback=lambda row: True)
    assert result.status == "stopped" and result.history[0].kind == "proposal"
    assert 0 < len(steps) - whole < whole / 2


def cantilever(bays, height, load):
    """The lightest truss: its objective, its rules, a start, and the load that a point misses."""
    nodes = np.indices((bays + 1, height)).reshape(2, -1).T
    pairs = ((i, j) for i in range(height, len(nodes)) for j in range(i))
    bars = [(i, j) for i, j in pairs if abs(nodes[i] - nodes[j]).max() == 1]
    ends = np.array([np.eye(len(nodes))[i] - np.eye(len(nodes))[j] for i, j in bars])
    squares = ((ends @ nodes) ** 2).sum(axis=1)
    B = np.einsum("bn,bd,b->bnd", ends[:, height:], ends @ nodes, squares**-0.5)
    B, stiffness = B.reshape(len(bars), -1), 2.1e11 / squares**0.5
    loads, first = -load * np.eye(B.shape[1])[-1], np.full(len(bars), 0.015)
    area, moves = cp.Variable(len(bars), bounds=[1e-5, 0.02]), cp.Variable(B.shape[1])
    stress = cp.multiply(stiffness, B @ moves)
    rules = [B.T @ cp.multiply(area, stress) == loads, cp.abs(stress) <= 2e8]
    rules.append(cp.abs(moves) <= 0.003 * bays)
    start = {area: first, moves: np.linalg.solve(B.T * (stiffness * first) @ B, loads)}

    def missed(x):
        return abs(B.T @ (x[: len(bars)] * stiffness * (B @ x[len(bars) :])) - loads).max()

    return cp.Minimize(7850 * squares**0.5 @ area), rules, start, missed


def test_convex_steps_do_not_give_up_the_load_of_a_truss_to_save_weight(monkeypatch):
    monkeypatch.setattr("dcmodel.solvers.whole.newton_solution", lambda *given: None)
    weight, rules, start, missed = cantilever(4, 3, 1e5)
    result = solve(weight, rules, x0=start, max_iter=9, trace=True)
    assert max(missed(row.y) for row in result.history) < 0.1 * 1e5
    first = next(iter(start.values()))
    assert result.history[-1].y[: first.size].sum() < first.sum()


@pytest.mark.parametrize("bays", [16, 24, 32])
def test_nodes_that_move_together_get_the_lengths_of_that_move(monkeypatch, bays):
    legs = count_calls(monkeypatch, primal_dual.PrimalDual, "iterations")
    weight, rules, start, missed = cantilever(bays, 4, 1e5)
    result = solve(weight, rules, x0=start, trace=True, time_limit=30)
    assert result.status == "converged" and missed(result.history[-1].y) < 1
    assert len(legs) <= 3


def test_equalities_over_long_sums_of_exponentials_need_few_iterations():
    rng, time, cover = np.random.default_rng(3), cp.Variable(2), cp.Variable(2, nonneg=True)
    rates = [rng.lognormal(-3, 1.5, n) for n in (400, 600)]
    seen = [1 - cp.exp(-time[k] * rates[k]) for k in range(2)]
    found = cp.Maximize(cp.log(rates[0] @ seen[0]) + cp.log(rates[1] @ seen[1]))
    result = solve(found, [cp.sum(cover) <= 200, *(cover[k] == cp.sum(seen[k]) for k in range(2))])
    assert (result.status, result.route[:6]) == ("converged", "Newton") and result.iterations < 10
    # At the optimum, one more unit of cover is worth the same on either side.
    left = [np.exp(-time.value[k] * rates[k]) * rates[k] for k in range(2)]
    worth = [rates[k] @ left[k] / (rates[k] @ seen[k].value) / left[k].sum() for k in range(2)]
    assert worth[0] == pytest.approx(worth[1], rel=1e-4)


def test_a_re_solve_keeps_its_patterns_where_weights_and_coefficients_move(monkeypatch):
    def steered(weight, gain):
        angle, torque = cp.Variable(101), cp.Variable(100, bounds=[-1, 1])
        push = torque - cp.nlp.sin(gain * angle[:-1])
        cost = cp.Minimize(cp.sum_squares(angle - 1) + weight * cp.sum_squares(torque))
        rules = [angle[0] == 0, cp.diff(angle) == gain / 10 * push]
        return dc.Problem.from_cvxpy(cp.Problem(cost, rules))

    # A weight of zero takes a term out of the pattern.
    values = [(0.1, 0.5), (0.3, 0.6), (2.0, 0.4), (0.0, 0.4), (0.1, 0.5)]
    expected = [steered(*pair).solve().value for pair in values]
    patterns = count_calls(monkeypatch, entries.ByTerms, "__init__")
    orderings = count_calls(monkeypatch, kkt._Sparse, "__init__")
    weight, gain = cp.Parameter(nonneg=True), cp.Parameter()
    problem, made = steered(weight, gain), []
    for (weight.value, gain.value), value in zip(values, expected):
        result = problem.solve()
        assert (result.status, result.value) == ("converged", pytest.approx(value, rel=1e-6))
        made.append((len(patterns), len(orderings)))
    assert made[:3] == [(1, 1)] * 3


def test_a_small_disturbance_takes_few_steps(monkeypatch):
    start = cp.Parameter(value=0.5)
    problem = swing(30, start, goal=0.3)
    problem.solve()
    steps = count_calls(monkeypatch, primal_dual.PrimalDual, "_step")
    start.value = 0.501
    assert problem.solve().status == "converged"
    assert 0 < len(steps) <= 2
