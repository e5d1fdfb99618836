"""What CVXPY 1.10 has added, in nonconvex models."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, special

import dcmodel as dc

from support import solve

pytestmark = pytest.mark.skipif(not hasattr(cp, "RSOC"), reason="needs CVXPY 1.10")


def scaled_huber(u, threshold, t):
    return 2 * t * special.huber(threshold, u / t)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
@pytest.mark.parametrize("method", ["auto", "dca"])
def test_a_robust_fit_that_finds_its_own_scale(unit, method):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(60, 6))
    b = A[:, :2] @ [2, -3] + 0.1 * rng.standard_t(2, 60)
    x, t = cp.Variable(6), cp.Variable()
    loss = 60 * t + cp.sum(cp.huber(A @ x - unit * b, 1.35, t))
    result = dc.Problem(loss + 30 * cp.norm1(x), 30 * cp.sum_largest(cp.abs(x), 2)).solve(
        method, x0={x: np.zeros(6), t: unit}
    )
    expected = optimize.minimize(
        lambda z: 60 * z[2] + scaled_huber(A[:, :2] @ z[:2] - b, 1.35, z[2]).sum(),
        [2, -3, 0.1],
        method="Nelder-Mead",
        tol=1e-9,
    )
    assert result.status == "converged"
    assert result.value == pytest.approx(unit * expected.fun, rel=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("threshold", [0.3, 2])
def test_proofs_with_a_scaled_huber_loss(sign, threshold):
    x, t = cp.Variable(bounds=[-1, 2]), cp.Variable(bounds=[0.2, 2])
    objective = sign * (cp.huber(x**2 - 1, threshold, t) - 0.6 * x * t - 0.4 * x**2)
    u, s = np.meshgrid(np.linspace(-1, 2, 601), np.linspace(0.2, 2, 181))
    best = (sign * (scaled_huber(u**2 - 1, threshold, s) - 0.6 * u * s - 0.4 * u**2)).min()
    proof = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(objective))).prove(time_limit=30)
    assert best - 2e-3 <= proof.bound <= best + 1e-6


def test_its_scale_is_never_negative_and_its_threshold_may_change():
    x, t, threshold = cp.Variable(), cp.Variable(), cp.Parameter(nonneg=True)
    objective = cp.huber(x, threshold, t) + 9 * t + (x - 3) ** 2 - cp.abs(x)
    problem = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(objective)))
    for threshold.value in (1, 2, 0):  # At t = 0 the loss is 2·threshold·|x|.
        problem.solve(x0={x: 1, t: 1})
        assert (x.value, t.value) == pytest.approx((3.5 - threshold.value, 0), abs=1e-3)


def test_the_farthest_point_of_a_rotated_cone():
    x, t = cp.Variable(2), cp.Variable(2)
    limits = [cp.RSOC(t[0], t[1], x), t[0] + 2 * t[1] <= 4]
    result = solve(cp.Maximize(x[0] * x[1]), limits)
    assert result.value == pytest.approx(2, rel=1e-5)
