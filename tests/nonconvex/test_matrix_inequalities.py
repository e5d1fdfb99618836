"""Nonconvex matrix inequalities and spectral terms, from no start."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import linalg

from support import solve


def plant(n, inputs, seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, n)), rng.normal(size=(n, inputs))


def test_a_scalar_gain():
    p, k = cp.Variable(nonneg=True), cp.Variable()
    result = solve(cp.Minimize(p), [2 * (1 + k) * p + 1 + k**2 <= 0])
    assert (result.status, result.value) == ("converged", pytest.approx(1 + 2**0.5, rel=1e-6))


def state_feedback(A, B, unit=1.0):
    P, K = cp.Variable(A.shape, symmetric=True), cp.Variable(B.T.shape)
    closed = A + B @ K
    return P, K, [P >> 0, closed.T @ P + P @ closed << -unit * (np.eye(len(A)) + K.T @ K)]


def test_a_flight_does_not_hide_a_violation_among_huge_terms():
    A, B = plant(3, 1, seed=15)  # It is barely controllable.
    P, K, rules = state_feedback(A, B)
    result = solve(cp.Minimize(cp.trace(P)), rules, max_iter=25)
    assert result.feasible == (np.linalg.eigvals(A + B @ K.value).real.max() < 0)


@pytest.mark.parametrize(("n", "inputs", "seed"), [(2, 1, 0), (3, 1, 1), (4, 2, 2), (6, 3, 3)])
@pytest.mark.parametrize("unit", [1.0, 100.0])
def test_the_best_state_feedback_is_that_of_the_riccati_equation(n, inputs, seed, unit):
    A, B = plant(n, inputs, seed)
    P, K, rules = state_feedback(A, B, unit)
    result = solve(cp.Minimize(cp.trace(P)), rules)
    best = linalg.solve_continuous_are(A, B, np.eye(n), np.eye(inputs))
    assert result.status == "converged"
    assert result.value == pytest.approx(unit * np.trace(best), rel=1e-4)
    assert K.value == pytest.approx(-B.T @ best, rel=0.02, abs=0.02)
    # The multiplier of the inequality is the closed loop's controllability Gramian.
    gramian = linalg.solve_continuous_lyapunov(A - B @ B.T @ best, -np.eye(n))
    assert rules[1].dual_value == pytest.approx(gramian, abs=0.02 * np.abs(gramian).max())


@pytest.mark.parametrize("seed", [4, 7])
def test_a_plant_with_few_inputs_is_stabilised_through_a_narrow_way_in(seed):
    A, B = plant(8, 2, seed)
    P, _, rules = state_feedback(A, B)
    result = solve(cp.Minimize(cp.trace(P)), rules, max_iter=40)
    best = np.trace(linalg.solve_continuous_are(A, B, np.eye(8), np.eye(2)))
    assert (result.status, result.value) == ("converged", pytest.approx(best, rel=1e-4))


@pytest.mark.parametrize("seed", range(3))
def test_a_product_that_an_equality_names_gives_the_same_design(seed):
    A, B = plant(3, 1, seed)
    X, K, Y = cp.Variable((3, 3), symmetric=True), cp.Variable((1, 3)), cp.Variable((1, 3))
    half = A @ X + B @ Y
    rules = [X >> 0, Y == K @ X, half + half.T << -np.eye(3)]
    result = solve(cp.Minimize(cp.trace(X) + cp.trace(Y @ K.T)), rules)
    best = linalg.solve_continuous_are(A, B, np.eye(3), np.eye(1))
    assert (result.status, result.value) == ("converged", pytest.approx(np.trace(best), rel=1e-4))


def test_the_fastest_decay_by_output_feedback_is_that_of_a_scan_over_the_gain():
    A, B, C = np.array([[0.0, 1], [1, -1]]), np.array([[1.0], [0]]), np.array([[1.0, 1]])
    P, K, rate = cp.Variable((2, 2), symmetric=True), cp.Variable((1, 1)), cp.Variable()
    closed = A + B @ K @ C
    rules = [P >> np.eye(2) / 50, cp.trace(P) == 1, cp.abs(K) <= 3]
    result = solve(cp.Maximize(rate), [*rules, closed.T @ P + P @ closed << -2 * rate * P])
    scan = max(-np.linalg.eigvals(A + k * B @ C).real.max() for k in np.linspace(-3, 3, 601))
    assert -np.linalg.eigvals(closed.value).real.max() >= result.value - 1e-6
    assert result.value >= 0.95 * scan > 0


def complex_normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


@pytest.mark.parametrize("seed", range(2))
def test_one_precoder_reaches_the_rate_of_water_filling(seed):
    H, V = complex_normal(np.random.default_rng(seed), 3, 4), cp.Variable((4, 3), complex=True)
    rate = cp.log_det(np.eye(3) + H @ V @ V.H @ H.conj().T)
    result = solve(cp.Maximize(rate), [cp.sum_squares(V) <= 10])
    floors = np.sort(linalg.svdvals(H) ** -2)
    level = min((10 + floors[:k].sum()) / k for k in (1, 2, 3))
    assert result.status == "converged"
    assert result.value == pytest.approx(np.log(level / floors).clip(0).sum(), rel=1e-5)


def weighted_mmse(H, V, power):
    """The sum rate at which the field's own method ends, from these precoders."""
    for _ in range(100):
        seen = [np.eye(2) + sum(h @ v @ v.conj().T @ h.conj().T for v in V) for h in H]
        U = [np.linalg.solve(s, h @ v) for s, h, v in zip(seen, H, V)]
        W = [np.linalg.inv(np.eye(2) - u.conj().T @ h @ v) for u, h, v in zip(U, H, V)]
        G = [h.conj().T @ u for h, u in zip(H, U)]
        ridge = sum(np.trace(u @ w @ u.conj().T).real for u, w in zip(U, W)) / power
        left = sum(g @ w @ g.conj().T for g, w in zip(G, W)) + ridge * np.eye(4)
        V = np.array([np.linalg.solve(left, g @ w) for g, w in zip(G, W)])
        V *= power**0.5 / np.linalg.norm(V)
    return sum(np.linalg.slogdet(w)[1] for w in W)


@pytest.mark.parametrize("seed", range(2))
def test_the_sum_rate_of_interfering_precoders_is_one_that_weighted_mmse_cannot_raise(seed):
    H = complex_normal(np.random.default_rng(seed), 3, 2, 4)
    V = [cp.Variable((4, 2), complex=True) for _ in H]
    heard = [[h @ v @ (h @ v).H for v in V] for h in H]
    rates = [
        cp.log_det(np.eye(2) + sum(row)) - cp.log_det(np.eye(2) + sum(row[:k] + row[k + 1 :]))
        for k, row in enumerate(heard)
    ]
    result = solve(cp.Maximize(sum(rates)), [sum(cp.sum_squares(v) for v in V) <= 10])
    assert result.status == "converged"
    assert result.value == pytest.approx(weighted_mmse(H, [v.value for v in V], 10), rel=1e-3)
