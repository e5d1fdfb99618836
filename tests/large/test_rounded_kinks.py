"""A modulus that the modeller has rounded off costs about as much as the modulus itself."""

import cvxpy as cp
import numpy as np
import pytest

from support import solve

# Each lies within its radius of the modulus.
ROUNDED = {
    "Charbonnier": lambda u, radius: cp.sqrt(u**2 + radius**2),
    "Huber": lambda u, radius: cp.huber(u, radius) / (2 * radius),
}


def robust_factors(rng, modulus):
    left, right = cp.Variable((80, 3)), cp.Variable((3, 70))
    data = rng.normal(size=left.shape) @ rng.normal(size=right.shape)
    data += 0.01 * rng.normal(size=data.shape) + 5 * (rng.random(data.shape) < 0.05)
    ridge = cp.sum_squares(left) + cp.sum_squares(right)
    return cp.sum(modulus(left @ right - data)) + ridge / 10, data.size


def denoising(rng, modulus):
    noisy = np.kron(rng.random((4, 4)), np.ones((12, 12))) + 0.1 * rng.normal(size=(48, 48))
    picture = cp.Variable(noisy.shape)
    edges = (cp.sum(cp.log1p(modulus(cp.diff(picture, axis=axis)))) for axis in (0, 1))
    return 5 * cp.sum_squares(picture - noisy) + sum(edges), 2 * noisy.size


@pytest.mark.parametrize("radius", [1e-4, 1e-6])
@pytest.mark.parametrize("rounded", ROUNDED.values(), ids=ROUNDED)
@pytest.mark.parametrize("model", [robust_factors, denoising])
def test_it_ends_where_the_modulus_does(model, rounded, radius):
    cost, count = model(np.random.default_rng(0), cp.abs)
    sharp = solve(cp.Minimize(cost), seed=0)
    cost, _ = model(np.random.default_rng(0), lambda u: rounded(u, radius))
    result = solve(cp.Minimize(cost), seed=0)
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    assert result.value == pytest.approx(sharp.value, abs=count * radius + 1e-5 * sharp.value)
    assert len(result.history) < 3 * len(sharp.history)


def test_a_small_fit_keeps_the_digits_of_newtons_method():
    times, rate = np.linspace(0, 3, 60), cp.Variable()
    misses = cp.exp(-rate * times) - np.exp(-0.7 * times)
    result = solve(cp.Minimize(cp.sum(cp.sqrt(misses**2 + 0.01))), seed=0)
    assert result.route.startswith("Newton")
    assert rate.value == pytest.approx(0.7, abs=1e-5)
