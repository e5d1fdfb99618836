"""A fit takes the same work however little noise its data have, and its cost follows the noise."""

import cvxpy as cp
import numpy as np
import pytest

from support import solve


def factors(rng, noise):
    left, right = cp.Variable((80, 3)), cp.Variable((3, 70))
    data = rng.normal(size=left.shape) @ rng.normal(size=right.shape)
    return left @ right - data - noise * rng.normal(size=data.shape)


def through(curve):
    def residuals(rng, noise):
        data, x = rng.normal(size=(700, 70)), cp.Variable(70)
        clean = curve(cp.Constant(data @ rng.normal(size=70))).value
        return curve(data @ x) - clean - noise * rng.normal(size=700)

    return residuals


def moduli(residuals):
    return cp.sum(cp.abs(residuals))


FITS = {
    "moduli of a product": (moduli, factors),
    "norms of its rows": (lambda e: cp.sum(cp.norm(e, axis=1)), factors),
    "moduli of squares": (moduli, through(cp.square)),
    "moduli of moduli": (moduli, through(cp.abs)),
    "a quantile of exponentials": (
        lambda e: cp.sum(cp.maximum(0.3 * e, -0.7 * e)),
        through(lambda u: cp.exp(u / 20)),
    ),
}


def fit(loss, residuals, noise):
    result = solve(cp.Minimize(loss(residuals(np.random.default_rng(0), noise))), seed=0)
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    return result


@pytest.mark.parametrize(("loss", "residuals"), FITS.values(), ids=FITS)
def test_less_noise_costs_no_more_rounds(loss, residuals):
    usual, close, exact = (fit(loss, residuals, noise) for noise in (1e-3, 1e-5, 0.0))
    assert close.value == pytest.approx(usual.value / 100, rel=1e-3)
    assert exact.value < 1e-6
    assert max(len(one.history) for one in (usual, close, exact)) < 100


def test_squares_that_are_weighted_by_a_small_variance_converge():
    usual, close = (
        fit(lambda e, noise=noise: cp.sum_squares(e / noise), through(cp.square), noise)
        for noise in (1e-2, 1e-5)
    )
    assert close.value == pytest.approx(usual.value, rel=1e-3)
