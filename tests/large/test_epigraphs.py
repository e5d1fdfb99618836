"""A maximum that is typed as a level over its rows ends where the maximum itself does."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc

from support import solve

ROUTE = "augmented Lagrangian"


@pytest.mark.parametrize("distance", [lambda u: cp.norm(u, axis=1), lambda u: cp.square(u).sum(1)])
def test_many_points_spread_out_in_a_square(distance):
    points, least, (i, j) = (
        cp.Variable((100, 2), bounds=[0, 1]),
        cp.Variable(),
        np.triu_indices(100, 1),
    )
    apart = distance(points[i] - points[j]) >= 3 * least
    result = solve(cp.Maximize(least), [apart])
    nearest = np.linalg.norm(points.value[i] - points.value[j], axis=1).min()
    assert result.status == "converged" and nearest > 0.1  # A square grid has 1/9.
    assert apart.dual_value.min() >= 0 and 3 * apart.dual_value.sum() == pytest.approx(1, rel=1e-3)


def test_a_few_discs_cover_many_points():
    points, centres, radius = (
        np.random.default_rng(0).random((1500, 2)),
        cp.Variable((4, 2)),
        cp.Variable(),
    )
    distances = cp.vstack([cp.norm(points - centre[None], axis=1) for centre in centres])
    result = solve(cp.Minimize(radius), [cp.min(distances, axis=0) <= radius])
    assert (result.status, result.route) == ("converged", ROUTE)
    assert result.value == pytest.approx(distances.value.min(axis=0).max()) and result.value < 0.4


def test_moduli_as_pairs_of_rows_give_exact_zeros_and_their_duals():
    rng, x, t = np.random.default_rng(0), cp.Variable(800), cp.Variable(800)
    a, truth = rng.normal(size=(200, 800)), np.append(rng.normal(size=30), np.zeros(770))
    fit, above, below = a @ x == a @ truth, 2 * x <= 2 * t, -t <= x
    result = solve(cp.Minimize(cp.sum(t) - cp.norm(x)), [fit, above, below])
    assert (result.status, result.route) == ("converged", ROUTE)
    assert x.value == pytest.approx(truth, abs=1e-4) and np.count_nonzero(x.value) == 30
    assert t.value == pytest.approx(np.abs(x.value))
    assert 2 * above.dual_value + below.dual_value == pytest.approx(np.ones(800))
    slopes = 2 * above.dual_value - below.dual_value + fit.dual_value @ a
    assert slopes == pytest.approx(truth / np.linalg.norm(truth), abs=1e-2)


def test_slacks_beside_a_threshold_that_all_rows_share():
    returns = np.random.default_rng(0).normal(0.01, 0.1, (2000, 60))
    w, threshold, excess = cp.Variable(60, nonneg=True), cp.Variable(), cp.Variable(2000)
    costs, start = 0.002 * cp.sum(cp.sqrt(w + 1e-3)), {w: np.full(60, 1 / 60), threshold: 0.0}
    tail, sign, budget = excess >= -returns @ w - threshold, excess >= 0, cp.sum(w) == 1
    by_slacks = solve(
        cp.Minimize(threshold + cp.sum(excess) / 100 + costs), [tail, sign, budget], x0=start
    )
    assert (by_slacks.status, by_slacks.route) == ("converged", ROUTE)
    assert tail.dual_value + sign.dual_value == pytest.approx(np.full(2000, 0.01))
    hinges = cp.sum(cp.pos(-returns @ w - threshold))
    by_hinges = solve(cp.Minimize(threshold + hinges / 100 + costs), [budget], x0=start)
    assert by_slacks.value == pytest.approx(by_hinges.value, rel=1e-2)


def test_a_cap_on_a_level_is_not_forgotten():
    rng, x, t = np.random.default_rng(0), cp.Variable(30), cp.Variable(400)
    a = rng.normal(size=(400, 30))
    errors = cp.abs(a @ x - a.sum(axis=1) - rng.uniform(-1, 1, 400))
    result = solve(cp.Minimize(cp.sum(t) + dc.mcp(x, 20, 0.01)), [errors <= t, t <= 1])
    assert result.status == "converged" and errors.value.max() == pytest.approx(1, abs=1e-6)


def test_levels_inside_a_logarithm_recover_a_sparse_signal():
    rng, x, t = np.random.default_rng(0), cp.Variable(800), cp.Variable(800)
    a, truth = rng.normal(size=(200, 800)), np.append(rng.normal(size=40), np.zeros(760))
    result = solve(cp.Minimize(cp.sum(cp.log(t + 0.1))), [a @ x == a @ truth, cp.abs(x) <= t])
    assert (result.status, result.route) == ("converged", ROUTE)
    assert x.value == pytest.approx(truth, abs=1e-4) and t.value == pytest.approx(np.abs(x.value))


def test_levels_in_a_budget_end_where_the_norm_does():
    rng, x, t = np.random.default_rng(0), cp.Variable(600), cp.Variable(600)
    a = rng.normal(size=(300, 600))
    cost = cp.Minimize(cp.sum_squares(a @ x - a[:, :10].sum(axis=1) - rng.normal(size=300)))
    by_levels = solve(cost, [cp.sum(t) - cp.norm(x) <= 6, cp.abs(x) <= t])
    assert (by_levels.status, by_levels.route) == ("converged", ROUTE)
    assert by_levels.value == pytest.approx(
        solve(cost, [cp.norm1(x) - cp.norm(x) <= 6]).value, 1e-3
    )
