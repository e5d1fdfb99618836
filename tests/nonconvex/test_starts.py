"""Starts that are given, plain ones, and those drawn from the data."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import logsumexp

import dcmodel as dc
from dcmodel.solvers.lagrangian.function import Lagrangian

from support import count_calls, solve

# Each gives a component's log-density from the residuals and its own widths, with their bounds.
WIDTHS = {
    "deviations": (
        lambda r, s: -cp.sum(cp.log(s)) - cp.sum((r / s) ** 2, axis=1) / 2,
        [1e-3, None],
    ),
    "variances": (lambda r, s: -(cp.sum(cp.log(s)) + cp.sum(r**2 / s, axis=1)) / 2, [1e-6, None]),
    "logarithms": (
        lambda r, s: -cp.sum(s) - cp.sum(cp.multiply(r, cp.exp(-s)) ** 2, axis=1) / 2,
        [-7, None],
    ),
}


def clusters(units):
    rng, labels = np.random.default_rng(0), np.arange(150) % 3
    centres = np.array([[0.0, 0, 0], [5, 1, 3], [2, 6, 6]])
    return (10 + centres[labels] + rng.normal(size=(150, 3))) * units, labels


def mixture(data, spelling):
    density, bounds = WIDTHS[spelling]
    share, mean = cp.Variable(3, nonneg=True), cp.Variable((3, data.shape[1]))
    width = cp.Variable(mean.shape, bounds=bounds)
    each = [cp.log(share[j]) + density(data - mean[j], width[j]) for j in range(3)]
    objective = cp.Maximize(cp.sum(cp.log_sum_exp(cp.vstack(each), axis=0)))
    return dc.Problem.from_cvxpy(cp.Problem(objective, [cp.sum(share) == 1])), share, mean, width


def likelihood_by_labels(data, labels):
    """That of one Gaussian fitted to each true cluster, which the maximum is no lower than."""
    parts = [data[labels == j] for j in range(3)]
    logs = [
        -np.log(3 * p.std(0).prod()) - (((data - p.mean(0)) / p.std(0)) ** 2).sum(1) / 2
        for p in parts
    ]
    return logsumexp(logs, axis=0).sum()


@pytest.mark.parametrize("units", [(1, 1, 1), (0.1, 1, 300)])
@pytest.mark.parametrize("spelling", WIDTHS)
def test_a_mixture_finds_its_clusters_from_drawn_starts(spelling, units):
    data, labels = clusters(np.array(units))
    values = [mixture(data, spelling)[0].solve(seed=seed).value for seed in range(5)]
    assert sum(value >= likelihood_by_labels(data, labels) for value in values) >= 4


def test_a_component_that_fits_no_data_is_drawn_again():
    data, labels = clusters(1.0)
    problem, share, mean, width = mixture(data, "deviations")
    far = np.vstack([data[:2], [200, 200, 200]])
    result = problem.solve(x0={share: np.full(3, 1 / 3), mean: far, width: np.full((3, 3), 2.0)})
    assert result.value >= likelihood_by_labels(data, labels)
    assert share.value.min() > 0.3


@pytest.mark.parametrize("spelling", WIDTHS)
def test_a_vanishing_share_holds_up_no_large_fit(spelling, monkeypatch, capsys):
    rng, labels = np.random.default_rng(0), np.arange(3_000) % 3
    data = 3 * rng.normal(size=(3, 8))[labels] + rng.normal(size=(3_000, 8))
    problem, share, mean, width = mixture(data, spelling)
    far, evaluations = data[:3] + [[0], [0], [6]], count_calls(monkeypatch, Lagrangian, "__call__")
    start = {share: np.full(3, 1 / 3), mean: far, width: np.ones((3, 8))}
    result = problem.solve(x0=start, verbose=True)
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    assert len(evaluations) < 1_000 and "Trying again" in capsys.readouterr().out


def pendulum():
    angle, speed, torque = cp.Variable(21), cp.Variable(21), cp.Variable(20, bounds=[-4, 4])
    rules = [
        angle[0] == 3,
        speed[0] == 0,
        cp.diff(angle) == 0.2 * speed[1:],
        cp.diff(speed) == 0.2 * (9.8 * cp.nlp.sin(angle[:-1]) + torque),
    ]
    cost = cp.sum(1 - cp.nlp.cos(angle)) + 0.01 * cp.sum_squares(torque)
    return cp.Minimize(cost), rules, (angle, speed, torque)


@pytest.mark.parametrize("level", [0.0, 2.0])
def test_a_start_in_the_values_is_the_same_as_one_in_x0(level):
    objective, rules, variables = pendulum()
    by_argument = solve(objective, rules, x0={v: np.full(v.shape, level) for v in variables})
    objective, rules, others = pendulum()
    for variable in others:
        variable.value = np.full(variable.shape, level)
    assert solve(objective, rules).value == by_argument.value
    assert all((a.value == b.value).all() for a, b in zip(variables, others))


@pytest.mark.parametrize("seed", range(3))
def test_power_flow_in_complex_voltages_needs_no_start(seed):
    n, rng = 60, np.random.default_rng(seed)
    admittance = np.zeros((n, n), dtype=complex)
    for a, b in [(i, (i + 1) % n) for i in range(n)] + [(i, (i + 7) % n) for i in range(0, n, 5)]:
        admittance[np.ix_([a, b], [a, b])] += np.array([[1, -1], [-1, 1]]) / (0.01 + 0.05j)
    load = rng.uniform(0.02, 0.08, n - 1) * (1 + 0.3j)
    v = cp.Variable(n, complex=True)
    power = cp.multiply(v, cp.conj(admittance @ v))
    rules = [power[1:] == -load, v[0] == 1, cp.abs(v) >= 0.8]
    result = solve(cp.Minimize(cp.real(power[0])), rules, seed=seed)
    assert result.status == "converged"
    assert (v.value * (admittance @ v.value).conj())[1:] == pytest.approx(-load, abs=1e-5)


def test_a_drawn_start_does_not_settle_for_zero_under_a_steep_penalty():
    beatable = 0
    for rng in map(np.random.default_rng, range(6)):
        x, A = cp.Variable(20), rng.normal(size=(30, 20))
        truth = np.pad([3, -2, 4.0], (0, 17))
        b = A @ truth + 0.1 * rng.normal(size=30)
        cost = cp.sum_squares(A @ x - b) / 2 + 0.11 * np.abs(A.T @ b).max() * dc.log_sum(x, 0.1)
        value, x.value = solve(cp.Minimize(cost)).value, truth
        beatable += cost.value < b @ b / 2
        assert value <= min(cost.value, b @ b / 2) * (1 + 1e-6)
    assert beatable >= 2
