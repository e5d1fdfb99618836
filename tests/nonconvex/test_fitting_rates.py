"""Rates of differential equations, fitted from no start, in whatever units the data has."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from support import solve

STEPS, SEEN = 100, slice(10, None, 10)


def times(a, b):
    return cp.multiply(a, b) if isinstance(a, cp.Expression) else a * b


def epidemic(x, k):
    return [-k[0] * times(x[0], x[1]), k[0] * times(x[0], x[1]) - k[1] * x[1]]


def reversible(x, k):
    return [k[1] * x[1] - k[0] * times(x[0], x[0]), k[0] * times(x[0], x[0]) - (k[1] + k[2]) * x[1]]


# Each with its first state, its rates, and the powers of the states' unit that those have.
LAWS = {
    "epidemic": (epidemic, [0.99, 0.01], [20, 6], [-1, 0]),
    "reversible": (reversible, [1, 0], [10, 2, 1], [-1, 0, 0]),
}
RATES = {
    "nonneg": lambda n: cp.Variable(n, nonneg=True),
    "free": cp.Variable,
    "wide box": lambda n: cp.Variable(n, bounds=[0, 1e7]),
    "logarithm": lambda n: cp.exp(cp.Variable(n)),
}


def fit(name, rates, duration, unit, loss=cp.sum_squares):
    law, first, true, powers = LAWS[name]
    mesh = np.linspace(0, 1, STEPS + 1)
    data = solve_ivp(lambda _, x: law(x, true), (0, 1), first, t_eval=mesh, rtol=1e-9).y[:, SEEN]
    data = unit * (data + 1e-3 * np.random.default_rng(0).normal(size=data.shape))
    states, k = cp.Variable((2, STEPS + 1)), rates(len(true))
    slopes = cp.vstack(law(states, k)) * (duration / STEPS)
    rules = [cp.diff(states, axis=1) == (slopes[:, 1:] + slopes[:, :-1]) / 2]
    rules.append(states[:, 0] == unit * np.array(first))
    result = solve(cp.Minimize(loss(states[:, SEEN] - data)), rules, time_limit=60)
    assert result.status == "converged"
    np.testing.assert_allclose(k.value * duration / unit ** np.array(powers), true, rtol=0.05)


@pytest.mark.parametrize("duration, unit", [(1.0, 1.0), (1e4, 100.0), (1e-2, 1e-2)])
@pytest.mark.parametrize("rates", RATES.values(), ids=RATES)
@pytest.mark.parametrize("name", LAWS)
def test_the_true_rates_are_found(name, rates, duration, unit):
    fit(name, rates, duration, unit)


def test_so_they_are_under_absolute_errors():
    fit("epidemic", RATES["nonneg"], 1e4, 100.0, lambda errors: cp.sum(cp.abs(errors)))


def test_a_start_may_give_the_rate_alone():
    level, rate = cp.Variable(STEPS + 1), cp.Variable()
    rules = [cp.diff(level) == -rate * level[1:], level[0] == 1]
    errors = cp.Minimize(cp.sum_squares(level[SEEN] - 1.02 ** -np.arange(STEPS + 1)[SEEN]))
    result = solve(errors, rules, x0={rate: 0.5}, time_limit=60)
    assert result.status == "converged" and rate.value == pytest.approx(0.02, rel=1e-4)
