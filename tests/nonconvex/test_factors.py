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
        assert (result.status, result.route) == ("converged", "L-BFGS-B")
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
    assert results[0].route == results[1].route == "Newton (Uno)"
    assert results[1].value == pytest.approx(results[0].value, rel=1e-9)
