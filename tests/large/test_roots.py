"""Roots of moduli in constraints and inside other terms, at sizes that convex steps crawl on."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize

from dcmodel.subproblem.conic.route import ConicRoute

from support import solve

ROUTE = "augmented Lagrangian"


@pytest.mark.parametrize("unit", [1, 1e3])
@pytest.mark.parametrize("p, blunt", [(0.5, 0), (0.3, 0), (0.5, 1e-6)])
def test_a_fit_within_a_ball_that_is_not_convex(p, blunt, unit):
    rng, x = np.random.default_rng(0), cp.Variable(400)
    a = rng.normal(size=(200, 400))
    b = a[:, :8].sum(axis=1) + 0.1 * rng.normal(size=200)
    radius = 7.5 + 392 * blunt**p
    ball = cp.sum(cp.power(cp.abs(unit * x) + blunt, p, approx=False)) <= radius
    result = solve(cp.Minimize(cp.sum_squares(unit * a @ x - b)), [ball])
    assert (result.status, result.route) == ("converged", ROUTE)
    assert np.flatnonzero(x.value).tolist() == list(range(8))
    on_support = optimize.minimize(
        lambda u: ((a[:, :8] @ u - b) ** 2).sum(),
        np.full(8, 0.8),
        constraints={"type": "eq", "fun": lambda u: ((np.abs(u) + blunt) ** p).sum() - 7.5},
    )
    assert result.value == pytest.approx(on_support.fun, rel=1e-5)


def test_a_ratio_after_concave_costs_of_trading():
    rng, n = np.random.default_rng(0), 300
    w, returns, loadings = (
        cp.Variable(n, nonneg=True),
        rng.normal(0.05, 0.03, n),
        rng.random((n, n)),
    )
    net = returns @ w - 0.003 * cp.sum(cp.sqrt(cp.abs(w - 1 / n)))
    ratio = net / cp.norm((loadings - 0.5) @ w)
    result = solve(cp.Maximize(ratio), [cp.sum(w) == 1])
    assert (result.status, result.route) == ("converged", ROUTE)
    best, traded = w.value, np.flatnonzero((w.value != 1 / n) & (w.value > 1e-3))
    assert (best == 1 / n).any() and traded.size > 5
    for pair in rng.choice(traded, (40, 2)):
        w.value = best + np.bincount(pair, [1e-4, -1e-4], n)
        assert ratio.value <= result.value * (1 + 1e-7)


def test_no_probe_takes_the_slope_of_a_root_outside_its_domain(monkeypatch):
    rng, plan = np.random.default_rng(0), cp.Variable((12, 12), nonneg=True)
    steepest, call = [], ConicRoute.call
    monkeypatch.setattr(
        ConicRoute, "call", lambda *a: steepest.append(np.abs(a[1].w).max()) or call(*a)
    )
    pairs = cp.sum(cp.sqrt(plan[::2] + plan[1::2] + 1e-6))
    cost = cp.sum(cp.multiply(rng.random(plan.shape), plan)) + pairs / 100
    result = solve(cp.Minimize(cost), [cp.sum(plan, axis=axis) == 1 for axis in (0, 1)])
    assert result.status == "converged"
    assert max(steepest) <= 6  # the slope at zero, and the dearest cost


@pytest.mark.parametrize(
    ("outer", "inverse"), [(cp.log, np.exp), (cp.sqrt, np.square)], ids=["logarithm", "root"]
)
def test_a_rising_function_of_the_whole_objective_moves_nothing(outer, inverse):
    """Its domain is a row over every kink, since CVXPY cannot tell the sign of a logarithm."""
    rng, x = np.random.default_rng(0), cp.Variable(80)
    data = rng.normal(size=(1_000, 80))
    misses = data @ x - data[:, :6].sum(axis=1) - 0.1 * rng.standard_t(2, 1_000)
    cost = cp.norm1(misses) + 15 * cp.sum(cp.log(1 + cp.abs(x)))
    plain, wrapped = (solve(cp.Minimize(one), x0=np.zeros(80)) for one in (cost, outer(cost)))
    assert (wrapped.status, wrapped.route) == ("converged", "augmented Lagrangian")
    assert inverse(wrapped.value) == pytest.approx(plain.value, rel=1e-4)
