"""Products of factors: no start is needed, in any units, and zero is no trap."""

import cvxpy as cp
import numpy as np
import pytest

from support import solve


def nonnegative_factors(shape, rank, unit):
    """The factors, the misfit, and its least norm, which the truncated SVD gives here."""
    rng = np.random.default_rng(1)
    data = rng.random((shape[0], rank)) @ rng.random((rank, shape[1])) + 0.1 * rng.random(shape)
    u, v = cp.Variable((shape[0], rank), nonneg=True), cp.Variable((rank, shape[1]), nonneg=True)
    least = np.linalg.norm(np.linalg.svd(data, compute_uv=False)[rank:])
    return u, v, u @ v - unit * data, unit * least


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
@pytest.mark.parametrize("shape", [(30, 25), (120, 90)])
def test_a_drawn_start_in_any_units(shape, unit):
    for seed in range(3):
        _, _, misfit, least = nonnegative_factors(shape, 3, unit)
        result = solve(cp.Minimize(cp.norm(misfit, "fro")), seed=seed)
        assert (result.status, result.route) == ("converged", "augmented Lagrangian")
        assert result.value == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("size", [0.0, 1e3])
@pytest.mark.parametrize("shape", [(8, 6), (120, 90)])
def test_a_start_at_zero_or_one_that_collapses_onto_it(shape, size):
    u, v, misfit, least = nonnegative_factors(shape, 2, 1.0)
    rng = np.random.default_rng(0)
    start = {factor: size * rng.random(factor.shape) for factor in (u, v)}
    result = solve(cp.Minimize(cp.sum_squares(misfit)), x0=start)
    assert result.status == "converged" and result.value == pytest.approx(least**2, rel=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_modulus_of_a_factor_with_a_sign_is_no_kink(sign):
    results = []
    for penalty in (cp.sum, lambda v: cp.norm1(sign * v)):
        u, v, misfit, _ = nonnegative_factors((8, 6), 2, 1.0)
        objective = cp.sum_squares(misfit) + 0.1 * (penalty(v) + cp.sum_squares(u))
        results.append(solve(cp.Minimize(objective)))
    assert results[0].route == results[1].route == "Newton (interior point)"
    assert results[1].value == pytest.approx(results[0].value, rel=1e-9)


@pytest.mark.parametrize("unit", [1e-3, 1])
def test_a_dictionary_too_small_to_outweigh_the_penalty_is_no_answer(unit):
    rng, atoms, codes = np.random.default_rng(0), cp.Variable((20, 25)), cp.Variable((25, 100))
    truth = rng.normal(size=(25, 100)) * (rng.random((25, 100)) < 0.1)
    data = unit * rng.normal(size=(20, 25)) / 4 @ truth
    objective = cp.sum_squares(atoms @ codes - data) / 2 + 0.1 * unit * cp.norm1(codes)
    result = solve(cp.Minimize(objective), [cp.norm(atoms, axis=0) <= 1])
    assert result.status == "converged" and result.value < 0.2 * (data**2).sum() / 2


@pytest.mark.parametrize("sense", ["equal", "at most"])
def test_a_simplex_for_each_column(sense):
    rng = np.random.default_rng(0)
    data = rng.random((60, 4)) @ rng.dirichlet(np.ones(4), 200).T + 0.01 * rng.random((60, 200))
    u, v = cp.Variable((60, 4), bounds=[0, 0.9]), cp.Variable((4, 200), nonneg=True)
    limit = cp.sum(v, axis=0) == 1 if sense == "equal" else cp.sum(v, axis=0) <= 1
    result = solve(cp.Minimize(cp.sum_squares(u @ v - data)), [limit])
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    duals, misfit = limit.dual_value, cp.sum_squares(u.value @ v - data)
    assert np.max(limit.violation()) < 1e-9 and np.abs(duals).max() > 0.01
    # With one factor held, the rest is convex, and must be solved already.
    assert cp.Problem(cp.Minimize(misfit), [limit]).solve("CLARABEL") == pytest.approx(result.value)
    assert duals == pytest.approx(limit.dual_value, abs=1e-3)


@pytest.mark.parametrize("unit, size", [(1, None), (1e-4, None), (1e4, None), (1, 30.0)])
def test_counts_with_zeros_under_the_kl_divergence(unit, size):
    rng = np.random.default_rng(0)
    counts = unit * rng.poisson(rng.random((100, 1)) @ rng.random((1, 250)) + 0.1)
    u, v = cp.Variable((100, 1), nonneg=True), cp.Variable((1, 250), nonneg=True)
    start = size and {factor: size * rng.random(factor.shape) for factor in (u, v)}
    result = solve(cp.Minimize(cp.sum(cp.kl_div(counts, u @ v))), x0=start)
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    best = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()  # of rank one
    assert (u @ v).value == pytest.approx(best, rel=1e-2)
