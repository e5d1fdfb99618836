"""Least squares on one factor of a large product at a time."""

import cvxpy as cp
import numpy as np
import pytest

from dcmodel.solvers import newton

from support import count_calls, solve

ALTERNATING = "alternating least squares"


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
    assert (result.status, result.route) == ("converged", ALTERNATING)
    assert result.value == pytest.approx(tail @ tail, rel=1e-7)


LOSSES = {
    "squares": lambda errors, u, v: cp.sum_squares(errors),
    "ridge": lambda errors, u, v: cp.sum_squares(errors) + cp.sum_squares(u) + cp.sum_squares(v),
    "anchor": lambda errors, u, v: (
        cp.sum_squares(errors) + cp.sum_squares(cp.hstack([u.T - 1, 2 * v]))
    ),
}


@pytest.mark.parametrize("share", [0.19, 0.6])
@pytest.mark.parametrize("loss", LOSSES)
def test_masked_losses_end_as_low_as_by_quasi_newton_steps(loss, share, monkeypatch):
    def run():
        u, v, data, mask = factors(share)
        mask[0] = False  # Nothing settles this row.
        result = solve(cp.Minimize(LOSSES[loss](cp.multiply(mask, u @ v - data), u, v)))
        assert result.status == "converged"
        return result

    swept = count_calls(monkeypatch, newton, "sweeps")
    alternated = run()
    monkeypatch.setattr(newton, "factors_of", lambda compiled: None)
    other = run()
    assert swept and other.route != ALTERNATING
    assert alternated.value <= other.value * (1 + 1e-6)


def test_bounds_are_left_to_a_method_that_keeps_them():
    u, v, data, _ = factors(nonneg=True)
    assert solve(cp.Minimize(cp.sum_squares(u @ v - np.abs(data)))).route == "augmented Lagrangian"
    assert min(u.value.min(), v.value.min()) >= 0
