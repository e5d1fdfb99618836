"""Many unknowns, whose stiff terms read them through a few sums."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize

from dcmodel.solvers.lagrangian.function import Lagrangian

from support import count_calls, solve

DONE = "converged", "augmented Lagrangian"


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_a_wide_network_fits_few_samples_in_few_gradients(unit, monkeypatch):
    rng, weights, outer = np.random.default_rng(0), cp.Variable((20, 60)), cp.Variable(60)
    inputs = rng.normal(size=(60, 20))
    targets = np.sin(inputs[:, 0]) + inputs[:, 1] * inputs[:, 2]
    misses = cp.logistic(inputs @ weights) @ outer - targets
    cost = cp.sum_squares(misses) + 1e-3 * (cp.sum_squares(weights) + cp.sum_squares(outer))
    calls = count_calls(monkeypatch, Lagrangian, "__call__")
    result = solve(cp.Minimize(unit * cost))
    assert (result.status, result.route) == DONE and len(calls) < 5_000
    slope = np.logaddexp(0, inputs @ weights.value).T @ misses.value + 1e-3 * outer.value
    assert np.abs(slope).max() < 1e-3 and np.abs(misses.value).max() < 1e-2


@pytest.mark.parametrize(("phases", "antennas", "users"), [(256, 16, 8), (1100, 4, 3)])
def test_phases_cancel_interference_however_the_products_are_lowered(
    phases, antennas, users, monkeypatch
):
    """At these sizes the products stay operations, and the spheres must not pass for a chain."""
    rng = np.random.default_rng(0)
    near, far = (
        0.3 * complex_normal(rng, users, phases),
        0.3 * complex_normal(rng, phases, antennas),
    )
    turns, beams = cp.Variable(phases, complex=True), cp.Variable((antennas, users), complex=True)
    heard = cp.abs(near @ cp.diag(turns) @ far @ beams) ** 2
    others = cp.sum(cp.multiply(1 - np.eye(users), heard), axis=1)
    rate = cp.sum(cp.log(1 + cp.diag(heard) / (1 + others)))
    calls = count_calls(monkeypatch, Lagrangian, "__call__")
    result = solve(cp.Maximize(rate), [cp.abs(turns) == 1, cp.sum_squares(beams) <= 10])
    assert (result.status, result.route) == DONE and len(calls) < 4_000
    channel = near * turns.value @ far
    gains = 1 / np.diag(np.linalg.inv(channel @ channel.conj().T)).real
    level = optimize.brentq(lambda t: (t - 1 / gains).clip(0).sum() - 10, 0, 100)
    zero_forcing = np.log(np.maximum(level * gains, 1)).sum()
    assert zero_forcing * (1 - 1e-5) <= result.value < 1.01 * zero_forcing


def test_a_stiff_fit_keeps_to_a_simplex():
    rng, shares = np.random.default_rng(0), cp.Variable(2_000, nonneg=True)
    moments, prior = rng.normal(size=(20, 2_000)), rng.uniform(0.5, 1.5, 2_000) / 2_000
    convex = 1e6 * cp.sum_squares(moments @ shares - 0.05) + 2_000 * cp.sum_squares(shares - prior)
    rules = [cp.sum(shares) == 1]
    result = solve(cp.Minimize(convex + 1e-7 * cp.sum(cp.nlp.cos(shares)) / 2_000), rules)
    assert (result.status, result.route) == DONE
    best = cp.Problem(cp.Minimize(convex), rules).solve("CLARABEL")
    assert result.value == pytest.approx(best + 1e-7, rel=1e-4)


def test_the_domain_of_a_rate_does_not_send_phases_to_newton():
    rng, phases = np.random.default_rng(0), cp.Variable(64, complex=True)
    heard = cp.abs(complex_normal(rng, 6, 64) @ phases) ** 2
    rate = cp.sum(cp.log(1 + heard[:3] / (heard[3:] + 1)))
    result = solve(cp.Maximize(rate), [cp.abs(phases) == 1])
    assert (result.status, result.route) == DONE
