"""Spheres, simplices and logarithms in the method of multipliers, beside the usual methods."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.reductions.smooth import SmoothProgram
from dcmodel.solvers.lagrangian.function import Lagrangian

from support import count_calls, solve

DONE = ("converged", "augmented Lagrangian")


@pytest.fixture
def evaluations(monkeypatch):
    return count_calls(monkeypatch, Lagrangian, "__call__")


def topics(rng):
    shares, words = rng.dirichlet(np.full(4, 0.3), 60), rng.dirichlet(np.full(80, 0.2), 4)
    counts = rng.poisson(50 * shares @ words)
    return counts, cp.Variable((60, 4), nonneg=True), cp.Variable((4, 80), nonneg=True)


def likelihood(counts, shares, words):
    return counts[counts > 0] @ np.log((shares @ words)[counts > 0])


@pytest.mark.parametrize("spelling", ["masked", "listed", "divergence"])
@pytest.mark.parametrize("unit", [1, 1e4])
def test_em_cannot_improve_a_topic_model(spelling, unit, evaluations):
    counts, w, h = topics(np.random.default_rng(0))
    seen = counts.nonzero()
    fit = {
        "masked": cp.sum(cp.multiply(unit * counts, cp.log(w @ h))),
        "listed": unit * counts[seen] @ cp.log((w @ h)[seen]),
        "divergence": -cp.sum(cp.rel_entr(unit * counts, w @ h)),
    }[spelling]
    result = solve(cp.Maximize(fit), [cp.sum(w, axis=1) == 1, cp.sum(h, axis=1) == 1])
    assert (result.status, result.route) == DONE and len(evaluations) < 1_000
    shares, words = w.value + 1e-9, h.value + 1e-9
    for _ in range(500):
        ratio = counts / (shares @ words + 1e-300)
        shares, words = shares * (ratio @ words.T), words * (shares.T @ ratio)
        shares, words = (one / one.sum(axis=1, keepdims=True) for one in (shares, words))
    best = likelihood(counts, shares, words)
    assert likelihood(counts, w.value, h.value) == pytest.approx(best, rel=1e-4)


def test_a_mean_field_is_a_fixed_point_of_the_softmax(evaluations):
    rng, x = np.random.default_rng(0), cp.Variable((200, 10))
    coupling = rng.normal(size=(200, 200)) / 200**0.5
    coupling += coupling.T
    energy = cp.sum(cp.multiply(x, coupling @ x)) - 0.3 * cp.sum(cp.entr(x))
    result = solve(cp.Minimize(energy), [cp.sum(x, axis=1) == 1])
    assert (result.status, result.route) == DONE and len(evaluations) < 2_000
    odds = np.exp(-2 * coupling @ x.value / 0.3)
    assert x.value == pytest.approx(odds / odds.sum(axis=1, keepdims=True), abs=0.02)


def test_archetypes_are_fitted_without_sizing_a_hessian(monkeypatch, evaluations):
    monkeypatch.delattr(SmoothProgram, "entries")
    rng = np.random.default_rng(0)
    data = rng.normal(size=(10, 5)) @ rng.dirichlet(np.ones(5), 300).T
    data += 0.05 * rng.normal(size=data.shape)
    a, b = cp.Variable((5, 300), nonneg=True), cp.Variable((300, 5), nonneg=True)
    mixtures = cp.sum(a, axis=0) == 1
    result = solve(cp.Minimize(cp.sum_squares(data @ b @ a - data)), [mixtures, cp.sum(b, 0) == 1])
    assert (result.status, result.route) == DONE and len(evaluations) < 1_500
    assert np.abs(a.value.sum(axis=0) - 1).max() < 1e-12
    half = cp.Problem(cp.Minimize(cp.sum_squares((data @ b.value) @ a - data)), [mixtures])
    assert half.solve("CLARABEL") == pytest.approx(result.value, rel=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_budget_with_prices_limits_and_a_cost_of_trading(sign):
    """The model is convex, and typed as a product so that it stays whole."""
    rng, w, one = np.random.default_rng(0), cp.Variable(400), cp.Variable(bounds=[1, 1])
    returns, prices = rng.normal(0, 0.02, (600, 400)), rng.uniform(0.5, 2, 400)
    risk, old = cp.sum_squares(returns @ w) / 100, sign / prices / 400
    rest = 5e-4 * cp.norm1(w - old) - sign * returns.mean(axis=0) @ w
    rows = [sign * prices @ w == 1, sign * w >= 0, sign * w <= 0.02]
    result = solve(cp.Minimize(one * risk + rest), rows)
    assert (result.status, result.route) == DONE
    dual, kept = rows[0].dual_value, np.count_nonzero(w.value == old)
    best = cp.Problem(cp.Minimize(1e3 * (risk + rest)), rows).solve("CLARABEL") / 1e3
    assert result.value == pytest.approx(best, rel=1e-4)
    assert dual == pytest.approx(rows[0].dual_value / 1e3, rel=1e-2)
    assert kept == pytest.approx(np.count_nonzero(np.abs(w.value - old) < 1e-7), abs=2)


def test_a_budget_that_the_limits_cannot_meet_is_infeasible():
    counts, w, h = topics(np.random.default_rng(0))
    rows = [cp.sum(w, axis=1) == 1, w <= 0.2]
    assert solve(cp.Minimize(cp.sum_squares(w @ h - counts)), rows).status == "infeasible"


@pytest.mark.parametrize("circle", [lambda x: cp.abs(x) == 1, lambda x: cp.abs(2 * x) ** 2 == 4])
def test_the_power_method_cannot_improve_synchronised_phases(circle, evaluations):
    rng, x = np.random.default_rng(0), cp.Variable(150, complex=True)
    truth, noise = np.exp(2j * np.pi * rng.random(150)), rng.normal(size=(150, 150, 2)) @ [1, 1j]
    pairs = np.outer(truth, truth.conj()) + noise + noise.conj().T
    result = solve(cp.Maximize(cp.real(x.H @ pairs @ x)), [circle(x)])
    assert (result.status, result.route) == DONE and len(evaluations) < 300
    assert np.exp(1j * np.angle(pairs @ x.value)) == pytest.approx(x.value, abs=1e-2)


def test_sparse_orthogonal_components_leave_no_limit_cycle(evaluations):
    data, x = np.random.default_rng(0).normal(size=(100, 200)), cp.Variable((200, 5))
    objective = 0.3 * cp.sum(cp.abs(x)) - cp.sum_squares(data @ x) / 100
    result = solve(cp.Minimize(objective), [x.T @ x == np.eye(5)])
    assert (result.status, result.route) == DONE and len(evaluations) < 10_000
    axes = np.linalg.svd(data)[2][:5].T
    assert result.value < 0.3 * np.abs(axes).sum() - ((data @ axes) ** 2).sum() / 100
    assert np.count_nonzero(x.value) < x.size / 2


@pytest.mark.parametrize("penalty", [dc.mcp, dc.scad])
def test_a_picture_with_holes_needs_no_start(penalty):
    rng, u = np.random.default_rng(0), cp.Variable((48, 48))
    truth, seen = np.kron(rng.random((4, 4)), np.ones((12, 12))), rng.random((48, 48)) < 0.4
    jumps = sum(cp.sum(penalty(cp.diff(u, axis=axis), 0.1, 3.7)) for axis in (0, 1))
    objective = cp.sum_squares(cp.multiply(seen, u - truth)) + jumps
    result = solve(cp.Minimize(objective))
    u.value = truth
    assert result.status == "converged" and result.value < 1.1 * objective.value


def test_factors_under_the_itakura_saito_divergence_fit_as_well_as_the_true_ones(evaluations):
    rng = np.random.default_rng(0)
    truth = rng.random((50, 3)) @ rng.random((3, 80))
    data = truth * rng.gamma(5, 0.2, truth.shape)
    w, h = cp.Variable((50, 3), nonneg=True), cp.Variable((3, 80), nonneg=True)
    misfit = cp.sum(cp.multiply(data, cp.inv_pos(w @ h)) + cp.log(w @ h))
    result = solve(cp.Minimize(misfit), [cp.sum(w, axis=0) == 1])
    assert (result.status, result.route) == DONE and len(evaluations) < 1_000
    assert result.value < (data / truth + np.log(truth)).sum()


@pytest.mark.parametrize("size", [1, 4])
def test_roots_of_moduli_and_of_norms_find_the_support(size, evaluations):
    rng, x = np.random.default_rng(0), cp.Variable((600 // size, size))
    data = rng.normal(size=(200, 600))
    misfit = data @ cp.vec(x, order="C") - data[:, :20].sum(axis=1) - 0.1 * rng.normal(size=200)
    sizes = cp.abs(x) if size == 1 else cp.norm(x, axis=1)
    result = solve(cp.Minimize(cp.sum_squares(misfit) + 5 * cp.sum(cp.sqrt(sizes))))
    assert (result.status, result.route) == DONE and len(evaluations) < 1_500
    assert np.array_equal(np.flatnonzero(x.value), np.arange(20))


@pytest.mark.parametrize(("power", "unit", "seed"), [(0.5, 1.0, 0), (0.3, 1.0, 1), (0.7, 1e3, 2)])
def test_roots_under_equalities_recover_a_sparse_signal(power, unit, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(400)
    data, signal = rng.normal(size=(100, 400)), np.pad(unit * rng.normal(size=25), (0, 375))
    result = solve(cp.Minimize(cp.sum(cp.abs(x) ** power)), [data @ x == data @ signal])
    assert (result.status, result.route) == DONE
    assert x.value == pytest.approx(signal, abs=1e-5 * unit) and np.count_nonzero(x.value) == 25


def test_roots_of_residuals_ignore_outliers(evaluations):
    rng, x = np.random.default_rng(0), cp.Variable(50)
    data, outliers = rng.normal(size=(1000, 50)), np.pad(5 * rng.normal(size=400), (0, 600))
    result = solve(cp.Minimize(cp.sum(cp.sqrt(cp.abs(data @ (x - 1) - outliers)))))
    assert (result.status, result.route) == DONE and len(evaluations) < 1_000
    assert x.value == pytest.approx(np.ones(50), abs=1e-8)


def test_roots_of_differences_find_the_steps_of_a_picture(evaluations):
    clean, u = np.kron([[0, 1], [2, 4]], np.ones((24, 24))), cp.Variable((48, 48))
    noisy = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)
    jumps = sum(cp.sum(cp.sqrt(cp.abs(cp.diff(u, axis=axis)))) for axis in (0, 1))
    result = solve(cp.Minimize(cp.sum_squares(u - noisy) + 0.3 * jumps))
    assert (result.status, result.route) == DONE and len(evaluations) < 1_000
    assert np.unique(u.value.round(9)).size == 4 and u.value == pytest.approx(clean, abs=0.05)


def test_a_rotation_is_found_among_outliers(evaluations):
    rng, q = np.random.default_rng(0), cp.Variable((40, 40))
    points, turn = rng.normal(size=(200, 40)), np.linalg.qr(rng.normal(size=(40, 40)))[0]
    images = points @ turn
    images[:20] += 3 * rng.normal(size=(20, 40))
    misses = cp.sum(cp.norm(points @ q - images, axis=1))
    result = solve(cp.Minimize(misses), [q.T @ q == np.eye(40)])
    assert (result.status, result.route) == DONE and len(evaluations) < 1_000
    assert q.value == pytest.approx(turn, abs=1e-4)


def test_the_determinant_heuristic_completes_a_matrix_from_an_indefinite_start():
    rng, x = np.random.default_rng(0), cp.Variable((30, 30), PSD=True)
    factor, seen = rng.normal(size=(30, 2)), np.triu(rng.random((30, 30)) < 0.3).nonzero()
    truth = factor @ factor.T
    result = solve(cp.Minimize(cp.log_det(x + 0.1 * np.eye(30))), [x[seen] == truth[seen]])
    assert (result.status, result.route) == DONE
    assert result.value <= np.linalg.slogdet(truth + 0.1 * np.eye(30))[1] + 1e-4


def test_a_secrecy_rate_is_not_spoilt_by_a_first_step_out_of_the_cone():
    rng, q = np.random.default_rng(0), cp.Variable((8, 8), hermitian=True)
    channel = rng.normal(size=(8, 8, 2)) @ [1, 1j]
    rates = [cp.log_det(np.eye(8) + gain * channel @ q @ channel.conj().T) for gain in (1, 0.1)]
    result = solve(cp.Maximize(rates[0] - rates[1]), [q >> 0, cp.real(cp.trace(q)) <= 2])
    assert (result.status, result.route) == DONE
    # The channels share their modes, so it is concave in the powers, which a water level sets.
    gains = np.linalg.svd(channel, compute_uv=False) ** 2
    powers = cp.Variable(8, nonneg=True)
    ratios = 10 - 9 * cp.inv_pos(1 + 0.1 * cp.multiply(gains, powers))
    best = cp.Problem(cp.Maximize(cp.sum(cp.log(ratios))), [cp.sum(powers) <= 2]).solve("CLARABEL")
    assert result.value == pytest.approx(best, rel=1e-5)


def test_a_simplex_for_each_pixel_is_no_chain_of_equalities(evaluations):
    rng = np.random.default_rng(0)
    truth = np.kron(np.arange(4).reshape(2, 2) % 3, np.ones((16, 16)))
    picture, levels = truth + 0.2 * rng.normal(size=truth.shape), cp.Variable(3)
    layers = [cp.Variable(truth.shape, nonneg=True) for _ in range(3)]
    fit = sum(cp.sum(cp.multiply(u, cp.square(picture - levels[k]))) for k, u in enumerate(layers))
    objective = cp.Minimize(fit + 0.2 * sum(map(cp.tv, layers)))
    result = solve(objective, [sum(layers) == 1], x0={levels: [0.3, 0.8, 1.5]})
    assert (result.status, result.route) == DONE and len(evaluations) < 2_000
    assert np.mean(np.argmax([u.value for u in layers], axis=0) == truth) > 0.99


def test_counts_that_are_a_parameter_may_be_zero():
    counts, w, h = topics(np.random.default_rng(0))
    rows = [cp.sum(w, axis=1) == 1, cp.sum(h, axis=1) == 1]
    results = [
        solve(cp.Maximize(cp.sum(cp.multiply(data, cp.log(w @ h)))), rows, time_limit=30)
        for data in (cp.Parameter(counts.shape, nonneg=True, value=counts), counts)
    ]
    assert [result.status for result in results] == ["converged"] * 2
    assert results[0].value == pytest.approx(results[1].value, rel=1e-4)


def test_a_flat_objective_is_not_left_after_one_round():
    rng, x, one = np.random.default_rng(39), cp.Variable((100, 6)), cp.Variable(bounds=[1, 1])
    a, counts = rng.normal(size=(150, 100)) / 10, rng.poisson(1, (150, 6))
    fit = cp.sum_squares(a @ x - rng.normal(size=(150, 6)))
    rest = cp.sum(cp.kl_div(counts, abs(a) @ x)) / 5
    rows = [x >= 0, x <= 0.3, rng.uniform(0.5, 2, 100) @ x == 3]
    result = solve(cp.Minimize(one * fit + rest), rows)
    assert (result.status, result.route) == DONE
    best = cp.Problem(cp.Minimize(fit + rest), rows).solve("CLARABEL")
    assert result.value == pytest.approx(best, rel=1e-5)
