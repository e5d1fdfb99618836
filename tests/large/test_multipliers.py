"""The method of multipliers, on models that are large enough to be given to it."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.solvers.lagrangian import solver
from dcmodel.solvers.lagrangian.ties import Ties

from support import count_calls, solve

ROUTE = "augmented Lagrangian"
N = 40
DATA = np.random.default_rng(0).normal(size=(N, N))
TARGET, BLUR = DATA + DATA.T, sum(np.eye(N, k=k) / (2 + 2 * k * k) for k in (-1, 0, 1))


def edges(x):
    return cp.sum(cp.abs(cp.diff(x, axis=0))) + cp.sum(cp.abs(cp.diff(x, axis=1)))


# Each gives a convex term and constraints, of a symmetric matrix or of a general one.
TERMS = {
    "moduli": lambda x: (edges(x), []),
    "norms": lambda x: (cp.tv(x), []),
    "an operator": lambda x: (cp.sum(cp.abs(BLUR @ x @ BLUR)), []),
    "maxima": lambda x: (5 * cp.sum(cp.max(x - x.T / 2, axis=0)), []),
    "the largest few": lambda x: (3 * cp.sum_largest(x - x.T / 2, 25), []),
    "complex moduli": lambda x: (cp.sum(cp.abs(x[1:] + 1j * x[:-1] - 1)), []),
    "singular values": lambda x: (10 * cp.normNuc(x - x.T / 2), []),
    "the largest of them": lambda x: (100 * cp.sigma_max(x - x.T / 2), []),
    "a determinant": lambda x: (-20 * cp.log_det((x + x.T) / 2), []),
    "a cone": lambda x: (cp.sum(cp.abs(x)), [x + x.T >> 0, cp.diag(x) == 1]),
    "a kink in a row": lambda x: (0, [edges(x) <= 500, cp.sum(x, axis=0) >= 1]),
}


def in_disguise(term, x, unit=1.0):
    """A convex model that is typed as a difference, so that CVXPY can check the answer."""
    convex, rows = TERMS[term](x / unit)
    fit = cp.sum_squares(x / unit - TARGET) - cp.sum_squares(x / unit) / 4
    return fit + convex, rows


def by_cvxpy(term):
    x = cp.Variable((N, N))
    convex, rows = TERMS[term](x)
    fit = 0.75 * cp.sum_squares(x - TARGET / 0.75) - (TARGET**2).sum() / 3
    return cp.Problem(cp.Minimize(fit + convex), rows).solve("SCS", eps=1e-7), x.value, rows


@pytest.mark.parametrize("term", TERMS)
def test_each_term_agrees_with_cvxpy(term):
    x = cp.Variable((N, N))
    objective, rows = in_disguise(term, x)
    result = solve(cp.Minimize(objective), rows, tol=1e-8)
    value, point, their_rows = by_cvxpy(term)
    assert (result.status, result.route) == ("converged", ROUTE)
    assert result.value == pytest.approx(value, rel=1e-5)
    assert np.linalg.norm(x.value - point) <= 1e-2 * np.linalg.norm(point)
    for ours, theirs in zip(rows, their_rows, strict=True):
        miss = np.linalg.norm(ours.dual_value - theirs.dual_value)
        assert miss <= 2e-2 * np.linalg.norm(theirs.dual_value)


@pytest.mark.parametrize("term", ["norms", "a determinant", "a cone"])
@pytest.mark.parametrize(("unit", "worth"), [(1e-6, 1e5), (1e6, 1e-7)])
def test_units_change_neither_the_answer_nor_the_work(term, unit, worth):
    def run(unit, worth):
        x = cp.Variable((N, N))
        objective, rows = in_disguise(term, x, unit)
        return solve(cp.Minimize(worth * objective), rows, x0=unit * np.eye(N))

    plain, scaled = run(1.0, 1.0), run(unit, worth)
    assert (scaled.status, scaled.route) == ("converged", ROUTE)
    assert scaled.value == pytest.approx(worth * plain.value, rel=1e-5)
    assert scaled.iterations <= 2 * plain.iterations


def picture(n):
    rng, u = np.random.default_rng(n), cp.Variable((n, n))
    noisy = np.kron(rng.random((4, 4)), np.ones((n // 4, n // 4))) + 0.1 * rng.normal(size=(n, n))
    penalty = sum(dc.mcp(cp.diff(u, axis=axis), 0.1, 8) for axis in (0, 1))
    return cp.Minimize(cp.sum_squares(u - noisy) / 2 + penalty), noisy


def test_the_rounds_do_not_grow_with_the_size():
    """The larger one passes the size from which NumPy reuses temporary arrays."""
    small, large = (solve(objective, x0=noisy) for objective, noisy in map(picture, (48, 192)))
    assert (large.status, large.route) == ("converged", ROUTE)
    assert large.iterations <= 2 * small.iterations


def test_a_tighter_tolerance_gets_more_digits():
    objective, noisy = picture(48)
    usual, tight = (solve(objective, x0=noisy, tol=tol) for tol in (1e-7, 1e-13))
    assert tight.status == "converged" and tight.residual < usual.residual / 10
    between = solve(objective, x0=noisy, tol=1e-10)
    assert between.value - tight.value < min(1e-9 * tight.value, (usual.value - tight.value) / 5)


def test_zeros_are_exact_in_a_sparse_inverse_covariance():
    true = np.eye(50) + 0.4 * (np.eye(50, k=1) + np.eye(50, k=-1))
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(50), np.linalg.inv(true), 3000)
    precision = cp.Variable((50, 50), symmetric=True)
    penalty = dc.mcp(cp.multiply(1 - np.eye(50), precision), 0.2)
    loss = cp.trace(np.cov(draws.T) @ precision) - cp.log_det(precision)
    result = solve(cp.Minimize(loss + penalty))
    assert (result.status, result.route) == ("converged", ROUTE)
    np.testing.assert_array_equal(precision.value != 0, true != 0)


def test_a_limited_rank_is_exact():
    x = cp.Variable((N, N))
    result = solve(cp.Minimize(cp.sum_squares(x - DATA)), [dc.rank_at_most(x, 3)])
    tail = np.linalg.svd(DATA, compute_uv=False)[3:]
    assert (result.status, result.route) == ("converged", ROUTE)
    assert result.value == pytest.approx(tail @ tail, rel=1e-5)
    assert np.linalg.matrix_rank(x.value) == 3


@pytest.mark.parametrize("noise", [0.1, 0.01])
@pytest.mark.parametrize("seed", range(6))
def test_a_round_that_gains_from_the_tolerance_does_not_beat_the_answer(seed, noise):
    rng, x = np.random.default_rng(seed), cp.Variable((N, N))
    data = rng.normal(size=(N, 2)) @ rng.normal(size=(2, N)) + noise * rng.normal(size=(N, N))
    result = solve(cp.Minimize(cp.sum_squares(x - data)), [dc.rank_at_most(x, 2)], time_limit=20)
    tail = np.linalg.svd(data, compute_uv=False)[2:]
    assert (result.status, result.route) == ("converged", ROUTE)
    assert result.value == pytest.approx(tail @ tail, rel=1e-5)


def spoilt(rows, seed):
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(rows, 3)) @ rng.normal(size=(3, rows))
    return data + (rng.random(data.shape) < 0.1) * rng.uniform(-15, 15, data.shape)


@pytest.mark.parametrize("rows", [10, 25])
def test_a_matrix_of_middling_size_is_spared_the_conic_solver(rows):
    x, data = cp.Variable((rows, rows)), spoilt(rows, 0)
    values = np.linalg.svd(data, compute_uv=False)
    result = solve(cp.Minimize(cp.sum_squares(x - data)), [dc.rank_at_most(x, 2)])
    assert (result.status, result.route) == ("converged", ROUTE)
    assert result.value == pytest.approx(values[2:] @ values[2:], rel=1e-5)


def test_rounds_that_converge_above_a_point_they_passed_go_back_to_it(capsys):
    returned = 0
    for seed in range(8):
        x, data = cp.Variable((24, 24)), spoilt(24, seed)
        cost = cp.Minimize(cp.normNuc(x) + dc.capped_l1(data - x, 2) / 24**0.5)
        result = solve(cost, verbose=True)
        assert result.status == "converged"
        assert result.value <= min(row.dca_value for row in result.history) * (1 + 1e-5)
        returned += "Going back" in capsys.readouterr().out and result.route == ROUTE
    assert returned


def distances(n, pairs, spread, seed):
    """The Gram matrix of points in a plane, its misfit, and that of the true points."""
    rng, gram = np.random.default_rng(seed), cp.Variable((n, n), PSD=True)
    points, (i, j) = rng.normal(size=(n, 2)), np.triu_indices(n, 1)
    i, j = np.stack([i, j])[:, rng.permutation(i.size)[:pairs]]
    noise = spread * rng.normal(size=pairs)
    squares = ((points[i] - points[j]) ** 2).sum(axis=1) + noise
    return gram, cp.sum_squares(gram[i, i] + gram[j, j] - 2 * gram[i, j] - squares), noise @ noise


@pytest.mark.parametrize("seed", range(6))
def test_a_drawn_start_does_not_choose_the_subspace_of_a_limited_rank(seed):
    gram, misfit, true_misfit = distances(20, 100, 0.01, seed)
    result = solve(cp.Minimize(misfit), [dc.rank_at_most(gram, 2)], time_limit=30)
    assert (result.status, result.route) == ("converged", ROUTE) and result.value < true_misfit
    assert np.linalg.matrix_rank(gram.value, tol=1e-9) == 2


def test_equalities_over_a_symmetric_matrix_are_those_that_were_typed():
    gram, misfit, true_misfit = distances(30, 180, 0.03, seed=0)
    centred = [cp.sum(gram, axis=0) == 0, dc.rank_at_most(gram, 2)]
    result = solve(cp.Minimize(misfit), centred, time_limit=30)
    assert (result.status, result.route) == ("converged", ROUTE) and result.value < true_misfit
    assert np.abs(gram.value.sum(axis=0)).max() < 1e-5


def test_a_bound_on_the_smaller_eigenvalues_alone_does_not_make_a_matrix_semidefinite():
    x = cp.Variable((N, N), symmetric=True)
    rest = cp.trace(x) <= cp.lambda_sum_largest(x, 2)
    assert np.linalg.eigvalsh(TARGET)[:-2].sum() < 0
    result = solve(cp.Minimize(cp.sum_squares(x - TARGET)), [rest], time_limit=30)
    assert result.value == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_subtracted_determinant_does_not_pull_the_run_out_of_its_cone(seed):
    """With commuting channels, the rate is a sum over modes, each with a power of its own."""
    rng, n = np.random.default_rng(seed), 12
    basis = np.linalg.qr(rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n)))[0]
    wanted, leaked = rng.uniform(0.5, 4, n), rng.uniform(0.1, 1, n)
    q = cp.Variable((n, n), hermitian=True)
    channels = [gains[:, None] ** 0.5 * basis for gains in (wanted, leaked)]
    rates = [cp.log_det(np.eye(n) + one @ q @ one.conj().T) for one in channels]
    result = solve(
        cp.Maximize(rates[0] - rates[1] - 0.1 * cp.real(cp.trace(q))), [q >> 0], time_limit=30
    )
    powers = np.linspace(0, 10, 100_001)[:, None]
    best = (np.log1p(wanted * powers) - np.log1p(leaked * powers) - 0.1 * powers).max(axis=0)
    assert (result.status, result.route) == ("converged", ROUTE)
    assert result.value == pytest.approx(best.sum(), rel=1e-4)


def test_a_gaussian_likelihood_in_the_covariance_ends_at_that_of_the_sample():
    sample, x = np.cov(DATA[:12]), cp.Variable((12, 12), PSD=True)
    result = solve(cp.Minimize(cp.log_det(x) + cp.matrix_frac(np.linalg.cholesky(sample), x)))
    assert (result.status, result.route) == ("converged", ROUTE)
    assert result.value == pytest.approx(np.linalg.slogdet(sample)[1] + 12, rel=1e-5)


def test_a_callback_sees_each_round_and_can_end_the_run():
    objective, noisy = picture(48)
    seen = []
    result = solve(objective, x0=noisy, callback=lambda state: seen.append(state) or len(seen) == 3)
    assert (result.status, result.iterations, result.route) == ("stopped", 3, ROUTE)
    assert result.value == pytest.approx(objective.value)


def test_the_limits_leave_the_best_point():
    objective, noisy = picture(48)
    whole, cut = solve(objective, x0=noisy), solve(objective, x0=noisy, max_iter=6)
    assert cut.status == "max_iter" and whole.value < cut.value < 1.2 * whole.value
    assert solve(objective, x0=noisy, time_limit=1e-3).status == "time_limit"


def test_where_it_crawls_convex_steps_finish(monkeypatch, capsys):
    monkeypatch.setattr(solver, "_PATIENCE", 0)
    x = cp.Variable((N, N))
    objective, rows = in_disguise("a kink in a row", x)
    result = solve(cp.Minimize(objective), rows, verbose=True)
    assert "Going on with convex steps" in capsys.readouterr().out
    assert result.status == "converged" and result.route != ROUTE
    assert result.value == pytest.approx(by_cvxpy("a kink in a row")[0], rel=1e-5)


def test_where_it_crawls_with_few_unknowns_newton_steps_finish(monkeypatch, capsys):
    monkeypatch.setattr(solver, "_PATIENCE", 0)
    rng, x = np.random.default_rng(0), cp.Variable(20)
    rows = rng.normal(size=(2_000, 20))
    objective = cp.Minimize(cp.norm1(rows @ x - rng.laplace(size=2_000)))
    result = solve(objective, [cp.sum_squares(x) >= 1e-6], verbose=True)
    assert "Going on with Newton steps" in capsys.readouterr().out
    assert result.status == "converged"
    assert result.value == pytest.approx(cp.Problem(objective).solve("CLARABEL"), rel=1e-6)


def test_the_other_statuses_stay_true():
    x = cp.Variable((N, N))
    objective, _ = in_disguise("moduli", x)
    clash = [cp.sum(x, axis=0) >= 1, cp.sum(x) <= 0]
    assert solve(cp.Minimize(objective), clash).status == "infeasible"
    assert solve(cp.Minimize(objective - cp.sum_squares(x))).status == "unbounded"


def test_a_named_method_or_solver_keeps_its_convex_steps():
    objective, noisy = picture(48)
    assert ROUTE in dc.Problem.from_cvxpy(cp.Problem(objective)).explain()
    assert solve(objective, x0=noisy, method="dca", max_iter=1).route != ROUTE
    assert solve(objective, x0=noisy, solver="CLARABEL", max_iter=1).route == "CLARABEL"


def test_a_factorisation_shortens_a_run_with_long_flat_stretches(monkeypatch):
    rng, x = np.random.default_rng(0), cp.Variable(4000)
    noisy = np.repeat(rng.normal(size=8), 500) + 0.3 * rng.normal(size=x.size)
    objective = cp.Minimize(cp.sum_squares(x - noisy) + 3 * dc.log_sum(cp.diff(x), 2.0))
    calls = count_calls(monkeypatch, solver.Lagrangian, "__call__")
    factored, few = solve(objective, x0=noisy), len(calls)
    monkeypatch.setattr(Ties, "width", np.inf)
    assert factored.value == pytest.approx(solve(objective, x0=noisy).value, rel=1e-5)
    assert factored.route == ROUTE and 2 * few < len(calls) - few


def test_neighbours_that_a_kink_ties_are_equal():
    objective, noisy = picture(48)
    solve(objective, x0=noisy)
    jumps = np.abs(np.diff(objective.variables()[0].value))
    assert (jumps < 1e-12).mean() > 0.6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", [0, 1, 2, 4, 7])
def test_the_derivative_of_a_denoised_picture_averages_over_its_flat_regions(seed):
    """A rough solve leaves tiny jumps, or closes some that are real."""
    rng, u = np.random.default_rng(seed), cp.Variable((64, 64))
    clean = 1.0 * (np.hypot(*np.indices(u.shape) - 32) < 20)
    noisy = cp.Parameter(u.shape, value=clean + 0.15 * rng.normal(size=u.shape))
    jumps = sum(dc.capped_l1(cp.diff(u, axis=axis), 0.4) for axis in (0, 1))
    problem = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(u - noisy) + jumps / 4)))
    assert problem.solve().route == ROUTE
    weights = rng.normal(size=u.shape)
    gradient = problem.sensitivity().backward({u: weights})[noisy]
    _, regions = np.unique(gradient.round(7), return_inverse=True)
    regions = regions.ravel()
    means = np.bincount(regions, weights.ravel()) / np.bincount(regions)
    np.testing.assert_allclose(gradient.ravel(), means[regions], atol=1e-6)
    spread = [np.ptp(u.value.ravel()[regions == one]) for one in range(means.size)]
    assert means.size < u.size / 4 and max(spread) < 1e-3


@pytest.mark.parametrize("count", [199, 200, 201])
def test_points_merge_into_their_clusters_on_either_side_of_the_dense_limit(count):
    rng, u = np.random.default_rng(0), cp.Variable((count, 2))
    points = rng.random((count, 2)) + 3 * (np.arange(count) % 3)[:, None]
    i, j = np.nonzero(np.triu(np.linalg.norm(points[:, None] - points, axis=2) < 0.4, 1))
    pulls = cp.sum(cp.log1p(cp.norm(u[i] - u[j], axis=1)))
    result = solve(cp.Minimize(cp.sum_squares(u - points) + pulls), x0=points)
    assert (result.status, result.route) == ("converged", ROUTE)
    for cluster in range(3):
        assert np.abs(u.value[cluster::3] - points[cluster::3].mean(axis=0)).max() < 1e-3


def test_a_logarithm_does_not_trap_entries_beside_zero():
    counts, u = np.random.default_rng(0).poisson(5 + 20 * np.tri(48)), cp.Variable((48, 48))
    jumps = sum(dc.log_sum(cp.diff(u, axis=axis), 10) for axis in (0, 1))
    result = solve(cp.Minimize(cp.sum(u - cp.multiply(counts, cp.log(u))) + 3 * jumps))
    assert (result.status, result.route) == ("converged", ROUTE)
    assert np.median(np.abs(u.value / (5 + 20 * np.tri(48)) - 1)) < 0.1


def test_a_start_at_which_all_terms_vanish_is_recognised():
    u = cp.Variable((48, 48))
    objective = cp.Minimize(cp.sum_squares(u) + dc.log_sum(cp.diff(u), 0.5))
    result = solve(objective, x0=np.zeros(u.shape))
    assert (result.status, result.route) == ("converged", ROUTE) and result.value < 1e-15


@pytest.mark.parametrize("shape", [(30, 20), (300, 200)])
def test_a_ramp_loss_from_zero_is_no_worse_than_the_hinge_loss(shape):
    rng, w = np.random.default_rng(0), cp.Variable(shape[1])
    margins = cp.multiply(rng.choice([-1, 1], shape[0]), rng.normal(size=shape) @ w)
    hinge = cp.sum(cp.pos(1 - margins)) + 0.1 * cp.sum_squares(w)
    result = solve(cp.Minimize(hinge - cp.sum(cp.pos(-margins))), x0=np.zeros(w.size))
    assert result.status == "converged"
    assert result.value <= 1.001 * cp.Problem(cp.Minimize(hinge)).solve("CLARABEL")


def test_a_quotient_of_hinges_has_the_value_of_its_linear_program():
    rng, w = np.random.default_rng(0), cp.Variable(60, nonneg=True)
    returns = 0.02 * rng.normal(size=(600, 60)) + 0.002 * rng.random(60)
    gain, loss = returns.mean(axis=0) @ w, cp.sum(cp.pos(-returns @ w)) / 600
    result = solve(cp.Maximize(gain / loss), [cp.sum(w) == 1])
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    assert result.value == pytest.approx(cp.Problem(cp.Maximize(gain), [loss <= 1]).solve(), 1e-5)


def test_symbols_keep_their_modulus_near_points_that_rounding_has_blurred():
    symbols = np.exp(0.5j * np.pi * np.random.default_rng(0).integers(4, size=128))
    x, wave = cp.Variable(128, complex=True), np.fft.ifft(np.eye(128), norm="ortho")
    rules = [cp.abs(x) == 1, cp.abs(x - symbols) <= 0.4]
    result = solve(cp.Minimize(cp.max(cp.abs(wave @ x))), rules)
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    assert result.value < 0.75 * np.abs(wave @ symbols).max()


def test_equalities_on_a_transform_recover_a_picture():
    clean, u = np.kron([[0, 1], [2, 4]], np.ones((16, 16))), cp.Variable((32, 32))
    seen, fourier = np.random.default_rng(0).random((32, 32)) < 0.4, np.fft.fft(np.eye(32))
    seen[0] = seen[:, 0] = True
    jumps = sum(cp.sum(cp.log1p(cp.abs(cp.diff(u, axis=axis)))) for axis in (0, 1))
    rule = cp.multiply(seen, fourier @ u @ fourier) == seen * (fourier @ clean @ fourier)
    result = solve(cp.Minimize(jumps), [rule])
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    assert u.value == pytest.approx(clean, abs=1e-3)


def test_the_symmetry_of_a_kernel_matrix_does_not_hold_up_its_length_scale():
    rng, p = np.random.default_rng(1), cp.Variable(3)
    t = np.sort(rng.random(150) * 10)
    y = np.sin(t) + 0.2 * rng.normal(size=150)
    kernel = cp.exp(p[0] - cp.exp(p[1]) * (t[:, None] - t) ** 2) + cp.exp(p[2]) * np.eye(150)
    result = solve(cp.Minimize(cp.log_det(kernel) + cp.matrix_frac(y, kernel)), seed=1, max_iter=40)
    assert result.status == "converged" and np.exp(p.value[2] / 2) == pytest.approx(0.2, rel=0.2)


def test_dense_equations_on_several_columns_are_not_taken_for_a_chain():
    rng, x = np.random.default_rng(0), cp.Variable((300, 5))
    a, truth = rng.normal(size=(100, 300)), np.pad(rng.normal(size=(30, 5)), [(0, 270), (0, 0)])
    rows = cp.sum(cp.minimum(cp.norm(x, axis=1), 0.5))
    result = solve(cp.Minimize(rows), [a @ x == a @ truth])
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    assert x.value == pytest.approx(truth, abs=1e-4)
