"""Starts that make sense."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.datasets import load_digits, load_wine

import dcmodel as dc
from dcmodel.algorithms.settings import Settings
from dcmodel.compiled.compiler import Compiler
from dcmodel.modeling.model import Model
from dcmodel.oracles import graduated

from support import count_calls, solve


def detour(side, **options):
    """A path past a disc that lies a little above the straight line."""
    path, length, t = cp.Variable((21, 2)), cp.Variable(), np.linspace(0, 1, 21)
    constraints = [path[0] == 0, path[-1] == [10, 0], cp.norm(cp.diff(path), axis=1) <= length / 20]
    constraints.append(cp.norm(path - np.array([5, 0.5]), axis=1) >= 2)
    start = np.column_stack([10 * t, side * 4 * np.sin(np.pi * t)])
    result = solve(cp.Minimize(length), constraints, x0={path: start}, **options)
    assert result.status == "converged"
    return result, np.sign(path.value[10, 1])


@pytest.mark.parametrize("side", [-1, 1])
def test_a_feasible_start_chooses_the_basin(side):
    assert detour(side)[1] == side


def test_the_first_penalty_weight_can_be_set():
    result, side = detour(1, penalty=1e-3)
    assert (result.history[0].weight, side) == (1e-3, -1)
    with pytest.raises(ValueError, match="penalty must be"):
        detour(1, penalty=0)


@pytest.mark.parametrize("seed", range(3))
def test_no_centre_of_k_means_is_empty(seed):
    digits, centres = load_digits().data[:600], cp.Variable((10, 64))
    distances = cp.vstack([cp.sum(cp.square(digits - centres[j]), axis=1) for j in range(10)])
    solve(cp.Minimize(cp.sum(cp.min(distances, axis=0))), seed=seed)
    assert np.unique(distances.value.argmin(axis=0)).size == 10


WINE, KIND = load_wine(return_X_y=True)


@pytest.mark.parametrize("seed", range(5))
def test_a_truncated_square_finds_the_inliers_of_raw_data(seed):
    w, b = cp.Variable(12), cp.Variable()
    residual = WINE[:, 1:] @ w + b - WINE[:, 0]
    solve(cp.Minimize(cp.sum(dc.truncated_square(residual, 1.0))), seed=seed)
    assert np.mean(np.abs(residual.value) < 1) > 0.9


@pytest.mark.parametrize("seed", range(5))
def test_a_ramp_loss_separates_raw_data(seed):
    w, b = cp.Variable(13), cp.Variable()
    margins = cp.multiply(np.where(KIND == 1, 1, -1), WINE @ w + b)
    solve(cp.Minimize(cp.sum(dc.ramp(margins)) + cp.sum_squares(w)), seed=seed)
    assert np.mean(margins.value > 0) > 0.95


@pytest.mark.parametrize("k", [1, 3, 6])
@pytest.mark.parametrize("target", [0, 4, 6, 12])
def test_at_most_nonzeros_gives_exact_zeros_and_the_best_fit(k, target):
    A, y, w = np.delete(WINE, target, axis=1), WINE[:, target], cp.Variable(12)
    result = solve(cp.Minimize(cp.sum_squares(A @ w - y)), [dc.at_most_nonzeros(w, k)])
    support = np.flatnonzero(w.value)
    assert result.status == "converged" and 0 < support.size <= k
    np.testing.assert_allclose(w.value[support], np.linalg.lstsq(A[:, support], y)[0], rtol=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_a_start_is_projected_onto_a_polyhedron(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(6, bounds=[-1, 2])
    a, inside, x0 = rng.normal(size=(7, 6)), rng.uniform(-1, 2, 6), rng.normal(0, 4, 6)
    constraints = [a[:2] @ x == a[:2] @ inside, a[2:] @ x <= a[2:] @ inside + 0.1]
    start = dc.Problem(0, cp.sum_squares(x), constraints).solve(x0=x0, max_iter=0).x
    cp.Problem(cp.Minimize(cp.sum_squares(x - x0)), constraints).solve("CLARABEL")
    np.testing.assert_allclose(start, x.value, atol=1e-4)


def test_a_start_far_from_a_small_polyhedron():
    x = cp.Variable(4, bounds=[0, 1e9])
    constraints = [x[0] + x[1] == 1e-3, x[1] == x[2] - x[3], x[2] + x[3] <= 1e-3]
    model = cp.Problem(cp.Maximize(x[0] * x[2]), constraints)
    # With x[1] = s, the best is (1e-3 − s)(1e-3 + s)/2, at s = 0.
    assert model.solve(method="dc", x0=np.full(4, 5e8)) == pytest.approx(5e-7, rel=1e-4)


@pytest.mark.parametrize("limit", [50, 0.5])
def test_a_start_is_projected_onto_long_dynamics(limit):
    x, u = cp.Variable(301), cp.Variable(300, bounds=[-limit, limit])
    x0 = {x: np.cos(np.arange(301)), u: np.zeros(300)}
    constraints = [cp.diff(x) == u, x[0] == 2]
    start = dc.Problem(0, cp.norm1(x), constraints).solve(x0=x0, max_iter=0)
    distance = cp.sum_squares(x - x0[x]) + cp.sum_squares(u)
    cp.Problem(cp.Minimize(distance), constraints).solve("CLARABEL")
    np.testing.assert_allclose(start[x], x.value, atol=1e-3)


def test_a_value_that_the_user_sets_acts_as_x0():
    """The left basin is the worse one, so only a run that keeps to its start stays there."""

    def run(by_value):
        x = cp.Variable(2)
        start = np.array([-2.0, 0.1])
        x.value = start if by_value else None
        objective = cp.Minimize(cp.norm1(x - np.array([0.5, 0])))
        return solve(objective, [cp.sum_squares(x) >= 1], x0=None if by_value else start)

    by_value, by_x0 = run(True), run(False)
    assert [row.value for row in by_value.history] == [row.value for row in by_x0.history]
    assert by_value.resumed and not by_x0.resumed


@pytest.mark.parametrize("seed", range(3))
def test_a_plain_start_finds_the_high_voltages_of_a_grid(seed):
    """A ring of loads, fed at one bus. Random phases would wind around it."""
    n, voltage, fed = 60, cp.Variable(60, complex=True), cp.Variable(complex=True)
    ring = np.roll(np.eye(n), 1, axis=0)
    admittance = (100 - 300j) * (2 * np.eye(n) - ring - ring.T)
    power = cp.multiply(voltage, cp.conj(admittance @ voltage))
    rows = [power[1:] == -0.02 - 0.005j, power[0] == fed, cp.imag(voltage[0]) == 0]
    rows += [cp.abs(voltage) >= 0.9, cp.abs(voltage) <= 1.1]
    result = solve(cp.Minimize(cp.real(fed)), rows, seed=seed, max_iter=3)
    assert result.status == "converged" and result.value == pytest.approx(59 * 0.02, rel=1e-2)


def test_choices_are_not_taken_for_obstacles(monkeypatch):
    """Most of these rows hold at a drawn point, but a firm start would freeze the support."""
    w = cp.Variable(60, nonneg=True)
    rules = [cp.sum(w) == 1, dc.at_most_nonzeros(w, 9), cp.minimum(w[1:], 0.03 - w[:-1]) <= 0]
    typed = Compiler(Model(cp.sum_squares(w), 0, rules)).current().typed
    drawn = np.random.default_rng(0).uniform(0.1, 1, 60)
    solves = count_calls(monkeypatch, graduated, "_minimum")
    assert graduated.graduated_start(typed, drawn, Settings.checked("auto")) is drawn and not solves
