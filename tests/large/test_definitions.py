"""Naming an expression by a variable and an equality does not change where a large model ends."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.subproblem import factorised

from support import solve

ROUTE = "augmented Lagrangian"


def phases(rng, name):
    a, x = rng.normal(size=(600, 64)), cp.Variable(64)
    powers = (a @ rng.normal(size=64)) ** 2 + 300 * (rng.random(600) < 0.1)
    return cp.norm1(name(cp.square(name(a @ x)) - powers))


def ramp(rng, name):
    a, w = rng.normal(size=(2000, 30)), cp.Variable(30)
    margins = name(cp.multiply(np.sign(a[:, 0] + rng.normal(size=2000) / 2), a @ w))
    return name(cp.sum(cp.minimum(cp.pos(1 - margins), 2))) + cp.sum_squares(w)


def factors(rng, name):
    data = rng.random((60, 3)) @ rng.random((3, 50)) + rng.random((60, 50)) / 10
    left, right = cp.Variable((60, 3), nonneg=True), cp.Variable((3, 50), nonneg=True)
    return cp.sum_squares(name(left @ right) - data)


@pytest.mark.parametrize("model", [phases, ramp, factors])
def test_named_expressions_end_where_they_do_in_place(model):
    rules = []

    def name(expression):
        variable = cp.Variable(expression.shape)
        rules.append(3 * expression == 3 * variable)
        return variable

    named = solve(cp.Minimize(model(np.random.default_rng(0), name)), rules)
    plain = solve(cp.Minimize(model(np.random.default_rng(0), lambda expression: expression)))
    assert (named.status, named.route) == ("converged", ROUTE)
    assert named.value == pytest.approx(plain.value, rel=1e-2)
    assert max(np.max(rule.violation()) for rule in rules) < 1e-8


def test_the_duals_of_definitions_are_the_slopes_of_the_loss():
    rng, x, y, r = np.random.default_rng(0), cp.Variable(40), cp.Variable(900), cp.Variable(900)
    a, level = rng.normal(size=(900, 40)), cp.Parameter(900)
    linear, squared = y == a @ x, 2 * r == 2 * (cp.square(y) - level)
    problem = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(cp.norm1(r)), [linear, squared]))
    for _ in range(2):
        level.value = a.sum(axis=1) ** 2 + 5 * rng.normal(size=900)
        result = problem.solve(x0={x: np.ones(40)})
        assert (result.status, result.route) == ("converged", ROUTE)
        assert r.value == pytest.approx((a @ x.value) ** 2 - level.value)
        slopes, clear = -2 * squared.dual_value, np.abs(r.value) > 0.1
        assert slopes[clear] == pytest.approx(np.sign(r.value[clear]), abs=1e-3)
        assert linear.dual_value == pytest.approx(-2 * y.value * slopes, abs=1e-6)
        assert np.abs(linear.dual_value @ a).max() < 1e-3 * np.abs(linear.dual_value).sum()


def test_a_variable_that_is_defined_by_way_of_itself_keeps_its_equality():
    rng, state, push = np.random.default_rng(0), cp.Variable(400), cp.Variable(400, bounds=[-1, 1])
    rest = state == cp.nlp.tanh(rng.normal(size=(400, 400)) / 40 @ state + push)
    result = solve(cp.Minimize(cp.sum_squares(state - 0.3) + cp.norm1(push) / 10), [rest])
    assert result.status == "converged" and np.max(rest.violation()) < 1e-6


def test_a_sparse_part_keeps_its_exact_zeros_under_a_capped_modulus():
    rng, low, sparse = np.random.default_rng(0), cp.Variable((50, 50)), cp.Variable((50, 50))
    clean, spoilt = rng.normal(size=(50, 3)) @ rng.normal(size=(3, 50)), rng.random((50, 50)) < 0.05
    cost = cp.normNuc(low) + 0.15 * cp.sum(cp.minimum(cp.abs(sparse), 2))
    result = solve(cp.Minimize(cost), [low + sparse == clean + 5 * spoilt])
    assert (result.status, result.route) == ("converged", ROUTE)
    assert low.value == pytest.approx(clean, abs=1e-2) and ((sparse.value != 0) == spoilt).all()


@pytest.mark.parametrize("seed", range(4))
def test_beams_do_not_collapse_to_zero_under_soft_penalties(seed):
    rng, beam = np.random.default_rng(seed), cp.Variable(64, complex=True)
    channels = (rng.normal(size=(100, 64)) + 1j * rng.normal(size=(100, 64))) / 2**0.5
    result = solve(cp.Minimize(cp.sum_squares(beam)), [cp.abs(channels @ beam) >= 1], seed=seed)
    assert (result.status, result.route) == ("converged", ROUTE)


def test_a_dense_map_whose_input_cancels_leaves_a_constant():
    x, y, a = cp.Variable(100), cp.Variable(600), np.random.default_rng(0).normal(size=(600, 100))
    result = solve(cp.Minimize(cp.sum_squares(y) - cp.norm(y)), [y == a @ (x - x) + 1])
    assert result.status == "converged" and result.value == pytest.approx(600 - 600**0.5)


def test_an_unknown_in_every_definition_does_not_fill_in_the_factors(monkeypatch):
    fill, splu = [], factorised.splu
    monkeypatch.setattr(factorised, "splu", lambda *a, **k: fill.append(splu(*a, **k)) or fill[-1])
    points = np.append(np.zeros(1_000), np.ones(1_000))
    centres, ways = cp.Variable(2, value=[0.2, 0.9]), cp.Variable((2, 2_000))
    rules = [ways[j] == points - centres[j] for j in range(2)]
    result = solve(cp.Minimize(cp.sum(cp.min(cp.square(ways), axis=0))), rules)
    assert (result.status, result.route) == ("converged", "factorisation")
    assert centres.value == pytest.approx([0, 1], abs=1e-5) and fill[0].nnz < 20 * ways.size


def test_named_distances_of_a_clustering_need_no_newton_steps():
    rng, centres, named = np.random.default_rng(0), cp.Variable((3, 2)), cp.Variable((3, 900))
    points = rng.normal(size=(3, 300, 2)) + np.array([[[0, 0]], [[30, 0]], [[0, 30]]])
    squares = [cp.sum(cp.square(centres[j][None] - np.vstack(points)), axis=1) for j in range(3)]
    cost, start = cp.Minimize(cp.sum(cp.min(named, axis=0))), {centres: points[:, 0]}
    result = solve(cost, [named == cp.vstack(squares)], x0=start)
    assert (result.status, result.route) == ("converged", ROUTE)
    assert centres.value == pytest.approx(points.mean(axis=1), abs=1e-3)


RESIDUALS = {
    "whole": lambda e, misses: [e == misses],
    "in halves": lambda e, misses: [e[:300] == misses[:300], e[300:] == misses[300:]],
    "in many parts": lambda e, misses: [e[k::30] == misses[k::30] for k in range(30)],
    "with loose bounds": lambda e, misses: [e == misses, e <= 100, e >= -100],
}


@pytest.mark.parametrize("rows", RESIDUALS.values(), ids=RESIDUALS)
def test_residuals_under_a_kink(rows):
    rng, x, e = np.random.default_rng(0), cp.Variable(80), cp.Variable(600)
    data = rng.normal(size=(600, 80))
    misses = data @ x - data[:, :6].sum(axis=1) - 0.1 * rng.standard_cauchy(600).clip(-99, 99)
    penalty, start = 12 * cp.sum(cp.log1p(cp.abs(x))), {x: np.zeros(80)}
    plain = solve(cp.Minimize(cp.norm1(misses) + penalty), x0=start)
    named = solve(cp.Minimize(cp.norm1(e) + penalty), rows(e, misses), x0=start, max_iter=150)
    assert (named.status, named.route) == ("converged", ROUTE)
    assert named.value == pytest.approx(plain.value, rel=1e-4)
    assert e.value == pytest.approx(misses.value, abs=1e-9)


def test_the_bounds_of_a_residual_hold_and_have_their_multipliers():
    rng, x, e = np.random.default_rng(0), cp.Variable(500), cp.Variable(150)
    data = rng.normal(size=(150, 500)) / 12
    misses, cost = data @ x - data[:, :8].sum(axis=1), cp.Minimize(cp.norm1(x) - cp.norm(x))
    stated, bounds = [misses <= 0.03, misses >= -0.03], [e <= 0.03, e >= -0.03]
    plain, named = solve(cost, stated, seed=0), solve(cost, [e == misses, *bounds], seed=0)
    assert (named.status, named.route) == ("converged", ROUTE)
    assert named.value == pytest.approx(plain.value, rel=1e-4)
    assert np.abs(misses.value).max() <= 0.03 + 1e-6
    for ours, theirs in zip(bounds, stated):
        assert ours.dual_value.sum() == pytest.approx(theirs.dual_value.sum(), rel=2e-2)
