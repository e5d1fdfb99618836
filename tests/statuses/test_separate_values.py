"""Entries that may take only separate values or ranges, held against enumeration."""

from itertools import combinations, product

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import dcmodel as dc

from support import solve

OFF_OR_ABOVE = {
    "product": lambda x, least: cp.multiply(x, x - least) >= 0,
    "negated": lambda x, least: cp.multiply(least - x, x) <= 0,
}


def cheapest_dispatch(prices, least, demand):
    """Over all sets of running plants, each of which fills up in the order of the prices."""
    costs = []
    for running in map(np.array, product([0, 1], repeat=prices.size)):
        room = (120 - least) * running
        extra = (demand - running @ least - (room.cumsum() - room)).clip(0, room)
        if np.isclose((output := running * least + extra).sum(), demand):
            costs.append(prices @ output)
    return min(costs)


@pytest.mark.parametrize("spelling", OFF_OR_ABOVE)
@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_dear_plants_stay_off(spelling, unit):
    rng, demands = np.random.default_rng(0), np.linspace(250, 750, 12)
    prices, least = np.sort(rng.uniform(10, 30, 8)), rng.uniform(20, 50, 8)
    output = cp.Variable((12, 8), bounds=[0, 120 * unit])
    rules = [cp.sum(output, axis=1) == unit * demands, OFF_OR_ABOVE[spelling](output, unit * least)]
    result = solve(cp.Minimize(cp.sum(output @ prices) / unit), rules)
    best = sum(cheapest_dispatch(prices, least, demand) for demand in demands)
    assert result.status == "converged" and result.iterations < 30
    assert result.value == pytest.approx(best, rel=5e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_choice_of_sensors_under_a_matrix_inequality(seed):
    rows = np.random.default_rng(seed).normal(size=(20, 4))
    used, level = cp.Variable(20, bounds=[0, 1]), cp.Variable()
    rules = [rows.T @ cp.diag(used) @ rows >> level * np.eye(4), cp.sum(used) == 6]
    result = solve(cp.Maximize(level), [*rules, cp.multiply(used, 1 - used) == 0])
    chosen = rows[list(combinations(range(20), 6))]
    levels = np.linalg.eigvalsh(chosen.mT @ chosen)[:, 0]
    assert result.status == "converged" and result.value > np.quantile(levels, 0.99)


def test_one_choice_of_actuators_under_a_matrix_inequality():
    rng = np.random.default_rng(1)
    A, B = rng.normal(size=(4, 4)) / 2 - 0.3 * np.eye(4), rng.normal(size=(4, 2))
    P, K = cp.Variable((4, 4), symmetric=True), cp.Variable((2, 4))
    closed = A + B @ K
    rules = [closed.T @ P + P @ closed + np.eye(4) + K.T @ K << 0, P >> 0]
    result = solve(cp.Minimize(cp.trace(P)), [*rules, dc.either(K[0] == 0, K[1] == 0)])
    alone = [np.trace(solve_continuous_are(A, B[:, [k]], np.eye(4), 1)) for k in range(2)]
    assert result.value == pytest.approx(min(alone), rel=1e-3)


LEVELS = {
    "cubic": lambda x: [cp.multiply(x, x**2 - 1) == 0],
    "sine": lambda x: [cp.nlp.sin(np.pi * x) == 0],
    "dead band": lambda x: [cp.multiply(cp.abs(x), cp.abs(x) - 1) >= 0, cp.abs(x) <= 1],
}


@pytest.mark.parametrize("spelling", LEVELS)
@pytest.mark.parametrize("unit", [1e-2, 1.0, 1e2])
def test_a_signal_of_three_levels_is_recovered(spelling, unit):
    rng, x = np.random.default_rng(0), cp.Variable(30)
    mixing, true = rng.normal(size=(45, 30)), rng.integers(-1, 2, 30)
    seen = mixing @ true + 0.3 * rng.normal(size=45)
    result = solve(
        cp.Minimize(cp.sum_squares(mixing @ x / unit - seen)), LEVELS[spelling](x / unit)
    )
    assert result.status == "converged"
    np.testing.assert_allclose(x.value / unit, true, atol=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_a_sparse_gain_costs_little_more_than_the_full_one(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(5, 5)) / 5**0.5 - 0.3 * np.eye(5), rng.normal(size=(5, 3))
    P, K = cp.Variable((5, 5), symmetric=True), cp.Variable((3, 5))
    closed = A + B @ K
    rules = [closed.T @ P + P @ closed + np.eye(5) + K.T @ K << 0, P >> 0]
    result = solve(cp.Minimize(cp.trace(P)), [*rules, dc.at_most_nonzeros(K, 7)])
    full = np.trace(solve_continuous_are(A, B, np.eye(5), np.eye(3)))
    assert result.status == "converged" and full < result.value < 1.5 * full
    assert np.count_nonzero(K.value.round(6)) <= 7


def test_rounds_that_change_nothing_soon_hand_over():
    rows, used = np.random.default_rng(0).normal(size=(60, 8)), cp.Variable(60, bounds=[0, 1])
    volume = cp.log_det(rows.T @ cp.diag(used) @ rows)
    result = solve(cp.Maximize(volume), [cp.sum(used) == 12, used**2 >= used])
    assert result.status == "converged" and result.iterations < 100
