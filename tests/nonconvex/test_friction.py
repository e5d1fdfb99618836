"""A modulus times a factor that vanishes with it, as in drag and pipe flow, is smooth."""

import cvxpy as cp
import numpy as np
import pytest

from support import solve

LOSSES = {
    "plain": (2.0, lambda r, q: cp.multiply(r, cp.multiply(q, cp.abs(q)))),
    "scaled first": (2.0, lambda r, q: cp.multiply(cp.abs(-q / 4), cp.multiply(4 * r, q))),
    "Hazen and Williams": (1.852, lambda r, q: cp.multiply(cp.multiply(r, q), cp.abs(q) ** 0.852)),
}


@pytest.mark.parametrize("start", [None, 0.0])
@pytest.mark.parametrize("power, loss", LOSSES.values(), ids=LOSSES)
def test_parallel_pipes_go_to_newton(power, loss, start):
    resistances, signs = np.linspace(1, 3, 40), np.resize([1, -1], 40)
    flows, head = cp.Variable(40), cp.Variable()
    rows = [loss(resistances, flows) == signs * head, signs @ flows >= 20]
    x0 = None if start is None else {flows: np.full(40, start), head: start}
    result = solve(cp.Minimize(head), rows, x0=x0)
    assert result.status == "converged" and result.route.startswith("Newton")
    assert result.value == pytest.approx((20 / (resistances ** (-1 / power)).sum()) ** power)


@pytest.mark.parametrize("shift", [None, 3.0])
def test_a_factor_that_does_not_vanish_leaves_the_kink(shift):
    x, weights = cp.Variable(5, bounds=[-1, 1]), cp.Variable(5, bounds=[1, 2])
    factor = weights if shift is None else x + shift
    cost = cp.sum(cp.multiply(factor, cp.abs(x))) + cp.sum_squares(x - 0.2) + cp.sum(weights)
    result = solve(cp.Minimize(cost))
    assert result.status == "converged" and not x.value.any()


def test_a_higher_power_smooths_the_modulus_too():
    resistances, signs = np.linspace(1, 3, 40), np.resize([1, -1], 40)
    flows, head = cp.Variable(40), cp.Variable()
    loss = cp.multiply(resistances, cp.multiply(cp.square(flows), cp.abs(flows)))
    result = solve(
        cp.Minimize(head), [loss == head, signs @ flows >= 20], x0={flows: signs, head: 1.0}
    )
    assert result.status == "converged" and result.route.startswith("Newton")
    assert result.value == pytest.approx((20 / (resistances ** (-1 / 3)).sum()) ** 3)
