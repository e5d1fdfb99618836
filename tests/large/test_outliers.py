"""A robust fit does not depend on how far out its outliers are."""

import cvxpy as cp
import numpy as np
import pytest

from support import solve

LOSSES = {
    "moduli": cp.abs,
    "a quantile": lambda e: cp.maximum(0.3 * e, -0.7 * e),
    "a dead zone": lambda e: cp.pos(cp.abs(e) - 0.1),
    "pairs": lambda e: cp.norm(cp.reshape(e, (2, e.size // 2), order="F"), axis=0),
}


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_a_code_for_missing_values_leaves_the_fit(loss):
    rng, fits = np.random.default_rng(0), []
    data = rng.normal(size=(1_000, 60))
    y = data @ rng.uniform(1, 2, 60) + 0.1 * rng.normal(size=1_000)
    for code in (999.0, 99_999_999.0):
        x, y[::20] = cp.Variable(60), code
        cost = cp.sum(loss(data @ x - y)) + cp.sum(cp.log1p(cp.abs(x)))
        result = solve(cp.Minimize(cost), seed=0)
        assert (result.status, result.route) == ("converged", "augmented Lagrangian")
        fits.append(x.value)
    assert fits[1] == pytest.approx(fits[0], abs=5e-3)
