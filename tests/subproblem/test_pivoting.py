"""The active-set method, on quadratics that are singular, degenerate or badly scaled."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.subproblem import pivoting
from dcmodel.subproblem.separable import SeparableTerms

from support import SCALE, count_calls, solve


def draw(seed):
    """‖Fx − b‖²/2 with its terms, a row or None, and a feasible start that is often a vertex."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 40)
    factor = rng.normal(size=(rng.integers(1, 2 * n), n)) + rng.choice([0, 10]) * rng.normal()
    if rng.random() < 0.3:
        factor = factor.round()[:, rng.integers(n, size=n)]  # with columns that repeat
    factor = factor * 10.0 ** rng.integers(-2, 3, n) ** rng.integers(2)
    l1 = rng.random(n) * (rng.random(n) < rng.choice([0, 0.5, 1]))
    kink = rng.normal(size=n) * rng.integers(2)
    lower = np.where(rng.random(n) < rng.choice([0.5, 1]), -rng.integers(2, size=n), -np.inf)
    upper = np.where(rng.random(n) < rng.choice([0, 0.5, 1]), rng.integers(2, size=n), np.inf)
    start = (rng.choice([0, 0.1, 10]) * rng.normal(size=n)).clip(lower, upper)
    row = [None, np.ones(n), rng.integers(-2, 3, n) * 1.0][rng.integers(3)]
    b = 3 * rng.normal(size=len(factor))
    return factor, b, SeparableTerms(l1, kink, lower, upper), row, start


def descended(factor, b, terms, row, start):
    gradient = factor.T @ (factor @ start - b)
    tolerance = 1e-10 * (np.abs(factor.T @ b) + np.abs(gradient) + terms.l1 + 1e-3)
    pivots = pivoting.Pivots(factor.T @ factor, row)
    return pivoting.descend(pivots, gradient, start.copy(), terms, tolerance)


@pytest.mark.parametrize("first", range(0, 100 * SCALE, 100))
def test_it_ends_as_low_as_an_interior_point_solver(first):
    """It may fall short now and then, as its caller checks the point and has other routes."""
    misses = []
    for seed in range(first, first + 100):
        factor, b, terms, row, start = case = draw(seed)
        x = cp.Variable(start.size, bounds=[terms.lower, terms.upper])
        objective = cp.sum_squares(factor @ x - b) / 2 + terms.l1 @ cp.abs(x - terms.kink)
        on_row = [] if row is None else [row @ x == row @ start]
        lowest = cp.Problem(cp.Minimize(objective), on_row).solve(solver_path=["CLARABEL", "SCS"])
        solved = descended(*case)
        x.value = start if solved is None else solved[0]
        assert all(one.violation() <= 1e-9 * (1 + np.abs(x.value).sum()) for one in on_row), seed
        misses += [seed] * bool(objective.value > lowest + 1e-6 * (1 + lowest))
    assert len(misses) <= 2


def test_many_entries_take_few_pivots(monkeypatch):
    rng, n = np.random.default_rng(0), 150
    terms = SeparableTerms(np.zeros(n), np.zeros(n), np.zeros(n), np.ones(n))
    factor, b = rng.normal(size=(400, n)), 10 * rng.normal(size=400)
    solves = count_calls(monkeypatch, pivoting.Pivots, "step")
    ends = [descended(factor, b, terms, None, np.full(n, start))[0] for start in (0.0, 0.5)]
    assert ends[0] == pytest.approx(ends[1], abs=1e-8)
    assert 50 < np.count_nonzero(ends[0]) < 100 and len(solves) < 40


@pytest.mark.parametrize("scale", [1.0, -3.0])
def test_a_wide_product_of_scaled_and_shuffled_entries(scale):
    rng, x = np.random.default_rng(0), cp.Variable(700)
    a, order = rng.normal(size=(200, 600)), rng.permutation(700)[:600]
    fit = scale * (a @ cp.multiply(rng.uniform(1, 2, 600), x[order])) - a[:, :8].sum(axis=1)
    objective = cp.Minimize(cp.sum_squares(fit) + 100 * cp.norm1(x))
    result = solve(objective)
    assert result.route == "proximal gradient" and 0 < np.count_nonzero(x.value) < 50
    assert result.value == pytest.approx(cp.Problem(objective).solve("CLARABEL"), rel=1e-7)


def test_a_dense_start_is_not_boosted_back_into_a_sparse_model():
    rng, x = np.random.default_rng(0), cp.Variable(1000)
    a = rng.normal(size=(200, 1000))
    objective = cp.sum_squares(a @ x - a[:, :10].sum(axis=1)) / 400 + dc.mcp(x, 0.1, 3)
    result = solve(cp.Minimize(objective), x0=1e-3 * rng.normal(size=1000))
    assert max(np.count_nonzero(row.x) for row in result.history[1:]) < 100
    assert x.value == pytest.approx(1.0 * (np.arange(1000) < 10), abs=1e-6)


def test_a_factor_that_is_kept_solves_as_a_new_one_does():
    rng, n = np.random.default_rng(0), 120
    factor = rng.normal(size=(200, n))
    pivots, free = pivoting.Pivots(factor.T @ factor, None), rng.random(n) < 0.8
    for _ in range(30):
        free[rng.integers(n, size=2)] ^= True
        assert pivots.factorise(free, rng.random(n))
        assert sorted(pivots.entries) == np.flatnonzero(free).tolist()
        descent, own = rng.normal(size=free.sum()), factor[:, pivots.entries]
        assert own.T @ own @ pivots.step(descent, 0.0)[0] == pytest.approx(descent, abs=1e-9)
