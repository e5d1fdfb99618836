"""Least squares on the two factors of a large product."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.solvers.lagrangian.function import Lagrangian

from support import count_calls, solve

ROUTE = "augmented Lagrangian"


def factors(share=1.0, **attributes):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(150, 3)) @ rng.normal(size=(3, 120)) + 0.1 * rng.normal(size=(150, 120))
    u, v = cp.Variable((150, 3), **attributes), cp.Variable((3, 120), **attributes)
    return u, v, data, rng.random(data.shape) < share


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e5])
def test_the_best_low_rank_fit_is_the_truncated_svd(unit):
    u, v, data, _ = factors()
    result = solve(cp.Minimize(cp.sum_squares(u @ v - unit * data)))
    tail = unit * np.linalg.svd(data, compute_uv=False)[3:]
    assert (result.status, result.route) == ("converged", ROUTE)
    assert result.value == pytest.approx(tail @ tail, rel=1e-7)


@pytest.mark.parametrize("share", [0.19, 0.6])
@pytest.mark.parametrize("ridge", [0.1, 1.0])
def test_no_least_squares_fit_of_one_factor_improves_a_masked_loss(ridge, share):
    u, v, data, mask = factors(share)
    mask[0] = False  # Only the ridge settles this row.
    errors, sizes = cp.multiply(mask, u @ v - data), cp.sum_squares(u) + cp.sum_squares(v)
    loss = cp.sum_squares(errors) + ridge * sizes
    result = solve(cp.Minimize(loss))
    assert (result.status, result.route) == ("converged", ROUTE)
    blocks = np.einsum("ij,kj,lj->ikl", mask, v.value, v.value) + ridge * np.eye(3)
    u.value = np.linalg.solve(blocks, ((mask * data) @ v.value.T)[..., None])[..., 0]
    assert (
        loss.value == pytest.approx(result.value, rel=1e-5)
        and loss.value < 0.1 * (mask * data**2).sum()
    )


def test_bounds_are_kept():
    u, v, data, _ = factors(nonneg=True)
    assert solve(cp.Minimize(cp.sum_squares(u @ v - np.abs(data)))).route == ROUTE
    assert min(u.value.min(), v.value.min()) >= 0


@pytest.mark.parametrize("sign", [1, -2])
def test_a_large_mean_does_not_slow_the_weaker_components(sign, monkeypatch):
    rng, u, v = np.random.default_rng(0), cp.Variable((400, 6)), cp.Variable((6, 400))
    data = rng.random(u.shape) @ rng.random(v.shape) + 0.03 * rng.normal(size=(400, 400))
    mask, calls = rng.random(data.shape) < 0.15, count_calls(monkeypatch, Lagrangian, "__call__")
    start = {u: rng.random(u.shape) / sign, v: rng.random(v.shape)}
    result = solve(cp.Minimize(cp.sum_squares(((sign * u) @ v - data)[mask])), x0=start)
    assert (result.status, result.route) == ("converged", ROUTE)
    assert result.value < 0.03**2 * mask.sum() and len(calls) < 60


@pytest.mark.parametrize("seed", range(12))
def test_a_return_to_a_lower_point_keeps_to_its_basin(seed):
    """Soft envelopes would lead it back up to where it came from, until it handed over."""
    rng, fit = np.random.default_rng(seed), cp.Variable((18, 18))
    data = rng.normal(size=(18, 3)) @ rng.normal(size=(3, 18))
    data += (rng.random(data.shape) < 0.1) * rng.uniform(-15, 15, data.shape)
    result = solve(cp.Minimize(cp.normNuc(fit) + dc.capped_l1(data - fit, 2) / 4))
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    assert result.value <= min(row.dca_value for row in result.history) * (1 + 1e-5)
