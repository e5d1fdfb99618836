"""Large portfolios under several linear constraints, against plain CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc

from support import SCALE, solve


def portfolio(seed, n=220):
    """A convex one with a budget, a return, sector caps, and perhaps shorts at an ℓ₁ cost."""
    rng, w = np.random.default_rng(seed), cp.Variable(n)
    history = rng.normal(0, 0.2, (rng.choice([60, 400]), n)) + rng.normal(0, 0.1, (1, n))
    covariance, returns = np.cov(history.T), rng.normal(0.05, 0.02, n)
    sectors = rng.integers(5, size=n) == np.arange(5)[:, None]
    rows = [cp.sum(w) == 1, returns @ w >= 0.07, sectors @ w <= 0.23, w <= 0.3]
    objective = cp.quad_form(w, cp.psd_wrap(covariance)) - rng.normal(0, 0.01, n) @ w
    if rng.random() < 0.5:
        return w, objective + 0.02 * cp.norm1(w), [*rows, w >= -0.1]
    return w, objective, [*rows, w >= 0]


@pytest.mark.parametrize("seed", range(4 * SCALE))
def test_values_and_duals_in_any_units(seed):
    (w, objective, rows), unit = portfolio(seed), [1, 1e-5, 1e5][seed % 3]
    lowest = cp.Problem(cp.Minimize(objective), rows).solve("CLARABEL", tol_gap_abs=1e-12)
    duals, w.value = [row.dual_value for row in rows[1:3]], None
    result = solve(cp.Minimize(unit * objective), rows)
    assert (result.status, result.route) == ("converged", "active set")
    assert result.value / unit == pytest.approx(lowest, abs=1e-8)
    assert max(np.max(row.violation()) for row in rows) < 1e-9
    for row, dual in zip(rows[1:3], duals):
        assert row.dual_value / unit == pytest.approx(dual, abs=1e-4)


def test_a_limit_on_the_holdings():
    w, objective, rows = portfolio(0)
    rows = [*rows[:2], w >= 0]
    result = solve(cp.Minimize(objective), [*rows, dc.at_most_nonzeros(w, 6)])
    assert (result.status, result.route) == ("converged", "active set")
    held = w.value != 0
    refitted = cp.Problem(cp.Minimize(objective), [*rows, w[~held] == 0]).solve("CLARABEL")
    assert held.sum() <= 6 and result.value == pytest.approx(refitted, abs=1e-7)


def test_rows_that_conflict_are_handed_over():
    w, objective, rows = portfolio(0)
    assert solve(cp.Minimize(objective), [*rows, cp.sum(w) <= 0.9]).status == "infeasible"


def test_a_proximal_term_gives_the_steps_of_a_conic_solver():
    w, objective, rows = portfolio(1)
    problem = dc.Problem(objective, 0.05 * cp.sum_squares(w), rows)
    ours, conic = (
        problem.solve(dc.PPMDC(0.1), x0=np.zeros(w.size), solver=solver, max_iter=3)
        for solver in (None, "CLARABEL")
    )
    assert ours.route == "active set"
    values = [[row.dca_value for row in run.history] for run in (ours, conic)]
    assert values[0] == pytest.approx(values[1], abs=1e-7)
