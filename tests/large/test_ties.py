"""Signals, pictures and paths, whose terms tie neighbouring unknowns together."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dcmodel as dc
from dcmodel.solvers.lagrangian.function import Lagrangian
from dcmodel.solvers.lagrangian.multigrid import cycle

from support import count_calls, solve

DONE = "converged", "augmented Lagrangian"
N = 2000
SECOND = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(N - 2, N), format="csr")
ROUGHNESS = {
    "sum_squares": lambda x: cp.sum_squares(cp.diff(x, 2)),
    "square": lambda x: cp.sum(cp.square(SECOND @ x)),
    "quad_form": lambda x: cp.quad_form(x, SECOND.T @ SECOND, assume_PSD=True),
    "huber": lambda x: cp.sum(cp.huber(cp.diff(x, 2), 1e-3)),
}
LOSSES = {"modulus": cp.abs, "quantile": lambda r: cp.maximum(r, -0.3 * r)}


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
@pytest.mark.parametrize("roughness", ROUGHNESS.values(), ids=ROUGHNESS)
def test_a_stiff_smoother_takes_few_gradients(roughness, loss, monkeypatch):
    rng, x = np.random.default_rng(0), cp.Variable(N)
    spikes = rng.random(N) < 0.05
    data = np.sin(np.linspace(0, 9, N)) + 0.1 * rng.normal(size=N) + 9 * spikes
    calls = count_calls(monkeypatch, Lagrangian, "__call__")
    result = solve(cp.Minimize(cp.sum(cp.minimum(loss(x - data), 1)) + 1e4 * roughness(x)))
    assert (result.status, result.route) == DONE and len(calls) < 600
    rough = cp.sum_squares(SECOND @ x)
    clean = cp.Problem(cp.Minimize(cp.sum(loss((x - data)[~spikes])) + 1e4 * rough))
    assert result.value == pytest.approx(clean.solve("CLARABEL") + spikes.sum(), rel=1e-5)


def test_peaks_are_told_from_a_smooth_baseline():
    rng, base, peaks = np.random.default_rng(0), cp.Variable(N), cp.Variable(N, nonneg=True)
    truth = (rng.random(N) < 0.02) * rng.uniform(1, 3, N)
    data = np.sin(np.linspace(0, 4, N)) + 0.01 * rng.normal(size=N) + truth
    fit = cp.sum_squares(base + peaks - data) + 1e5 * cp.sum_squares(cp.diff(base, 2))
    result = solve(cp.Minimize(fit + 0.02 * cp.sum(cp.sqrt(peaks))))
    assert (result.status, result.route) == DONE
    assert np.array_equal(peaks.value > 0, truth > 0)


@pytest.mark.parametrize("count", [60, 1500])
def test_roots_of_squares_are_norms(count):
    sites, x = np.random.default_rng(0).random((count, 2)), cp.Variable((count, 2))
    outside, values = [cp.sum(cp.square(x - 0.5), axis=1) >= 0.04], []
    for length in lambda u: cp.norm(u, axis=1), lambda u: cp.sqrt(cp.sum(cp.square(u), axis=1)):
        cost = cp.sum(length(x - sites)) + cp.sum(length(cp.diff(x, axis=0)))
        result = solve(cp.Minimize(cost), outside, x0=sites)
        assert (result.status, result.route) == DONE
        values.append(result.value)
    assert values[0] == pytest.approx(values[1], rel=1e-3)


def test_a_smooth_path_goes_round_a_disc():
    x, radius = cp.Variable((300, 2)), 1.0
    cost = cp.sum(cp.norm(cp.diff(x, axis=0), axis=1)) + 100 * cp.sum_squares(cp.diff(x, 2, axis=0))
    ends = [x[0] == [-5, 0], x[-1] == [5, 0]]
    start = np.linspace([-5, 0.1], [5, 0.1], 300)
    result = solve(cp.Minimize(cost), [*ends, cp.norm(x, axis=1) >= radius], x0=start)
    assert (result.status, result.route) == DONE
    taut = 2 * np.sqrt(25 - radius**2) + 2 * radius * np.arcsin(radius / 5)
    assert result.value == pytest.approx(taut, rel=2e-3)


def test_faint_smoothing_leaves_a_sparse_regression_its_route():
    data, x = np.random.default_rng(0).normal(size=(100, 500)), cp.Variable(500)
    cost = cp.sum_squares(data @ x - data[:, :5].sum(axis=1)) / 200 + dc.mcp(x, 0.1, gamma=3)
    plain, edited = (solve(cp.Minimize(cost + w * cp.sum_squares(cp.diff(x)))) for w in (0, 1e-6))
    assert plain.route == edited.route == "proximal gradient"


def grid_edges(*sides):
    numbers = np.arange(np.prod(sides)).reshape(sides)
    along = (np.moveaxis(numbers, axis, 0) for axis in range(len(sides)))
    return np.hstack([[one[:-1].ravel(), one[1:].ravel()] for one in along])


GRAPHS = {
    "picture": lambda: grid_edges(150, 150),
    "volume": lambda: grid_edges(28, 28, 28),
    "random": lambda: np.random.default_rng(0).integers(20_000, size=(2, 30_000)),
    "star": lambda: np.array([np.zeros(5_000, dtype=int), np.arange(1, 5_001)]),
}


@pytest.mark.parametrize("spread", [0, 6])
@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
def test_multigrid_is_a_symmetric_inverse_that_needs_few_conjugate_gradients(graph, spread):
    rng, (left, right) = np.random.default_rng(0), graph()
    n = max(left.max(), right.max()) + 1
    differences = sp.eye_array(n, format="csr")[left] - sp.eye_array(n, format="csr")[right]
    weights = 1e4 * 10 ** rng.uniform(-spread, 0, (left.size, 1))
    matrix = sp.csr_array(differences.T @ (differences * weights) + sp.eye_array(n))
    inverse, (a, b) = cycle(matrix), rng.normal(size=(2, n))
    assert a @ inverse(b) == pytest.approx(b @ inverse(a)) and a @ inverse(a) > 0
    x, _ = sp.linalg.cg(matrix, a, maxiter=30, M=sp.linalg.LinearOperator((n, n), inverse))
    assert np.linalg.norm(matrix @ x - a) < 1e-3 * np.linalg.norm(a)


@pytest.mark.parametrize(("unit", "level"), [(1.0, 0.0), (1e4, 0.0), (1.0, 1e6)])
@pytest.mark.parametrize("sides", [(160, 160), (30, 30, 30)])
def test_flat_regions_come_out_exact_in_few_gradients(sides, unit, level, monkeypatch):
    """Steps this high pass the cap, so each region rests at the mean of its own data."""
    rng, (left, right) = np.random.default_rng(0), grid_edges(*sides)
    inside = (((np.indices(sides).T / sides[0] - 0.5) ** 2).sum(axis=-1) < 0.1).ravel()
    data, x = (
        level + unit * (inside + 0.05 * rng.normal(size=inside.size)),
        cp.Variable(inside.size),
    )
    calls = count_calls(monkeypatch, Lagrangian, "__call__")
    jumps = dc.capped_l1(x[left] - x[right], 0.5 * unit)
    result = solve(cp.Minimize(cp.sum_squares(x - data) / unit + 0.4 * jumps), x0=data)
    assert (result.status, result.route) == DONE and len(calls) < 300
    means = np.where(inside, data[inside].mean(), data[~inside].mean())
    assert x.value == pytest.approx(means, rel=0, abs=1e-3 * unit)
    assert np.unique((x.value / unit).round(8)).size == 2


@pytest.mark.parametrize("seed", range(4))
def test_with_no_start_a_path_is_not_caught_among_obstacles(seed):
    """The straight line meets no disc, but a drawn path winds round many."""
    x, sites = cp.Variable((120, 2)), np.indices((4, 4)).reshape(2, -1).T * 2.5 + [0.6, 1.85]
    cost = cp.sum(cp.norm(cp.diff(x, axis=0), axis=1)) + 2e3 * cp.sum_squares(cp.diff(x, 2, axis=0))
    rules = [x[0] == 0, x[-1] == 10, *(cp.norm(x - site[None], axis=1) >= 0.8 for site in sites)]
    result = solve(cp.Minimize(cost), rules, seed=seed)
    assert result.status == "converged" and result.value == pytest.approx(200**0.5, rel=1e-4)
