"""The quick ways to solve large models, each against plain CVXPY or a closed form."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.evaluation.atoms.bilinear import SampledProduct
from dcmodel.evaluation.atoms.products import MatMul
from dcmodel.subproblem.conic import backends

from support import Taped, count_calls, solve

LOSSES = {
    "absolute": lambda r, w: cp.norm1(r),
    "quantile": lambda r, w: cp.sum(cp.maximum(0.2 * r, -0.8 * r)),
    "hinge and ridge": lambda r, w: cp.sum(cp.pos(1 - r)) + cp.sum_squares(w),
    "hinge and lasso": lambda r, w: cp.sum(cp.pos(r)) + 30 * cp.norm1(w - 1),
    "tube": lambda r, w: cp.sum(cp.pos(r - 1) + cp.neg(r + 1)) + cp.sum_squares(cp.diff(w)),
}


def tall_data(seed, rows=400):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(rows, 6)) * 10.0 ** rng.integers(-2, 3, 6)
    return a, a @ rng.normal(size=6) + rng.standard_t(2, rows)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("rows", [400, 4000])
def test_many_hinges_in_few_variables(loss, rows):
    (a, b), w = tall_data(rows, rows), cp.Variable(6)
    objective = cp.Minimize(LOSSES[loss](a @ w - b, w))
    result = solve(objective)
    assert (result.status, result.route) == ("converged", "dense interior point")
    assert result.value == pytest.approx(cp.Problem(objective).solve("CLARABEL"), rel=1e-7)


def test_dense_hinges_need_not_be_tall():
    rng, w = np.random.default_rng(0), cp.Variable(200)
    objective = cp.Minimize(LOSSES["hinge and ridge"](rng.normal(size=(420, 200)) @ w, w))
    result = solve(objective)
    assert (result.status, result.route) == ("converged", "dense interior point")
    assert result.value == pytest.approx(cp.Problem(objective).solve("CLARABEL"), rel=1e-7)


def test_hinges_take_the_same_steps_as_a_conic_solver():
    (a, b), w = tall_data(0), cp.Variable(6)
    problem = dc.Problem.from_cvxpy(
        cp.Problem(cp.Minimize(cp.sum(dc.ramp(cp.multiply(np.sign(b), a @ w))) + cp.sum_squares(w)))
    )
    ours, conic = (
        problem.solve(dc.PPMDC(0.5), x0=np.ones(6), solver=solver) for solver in (None, "CLARABEL")
    )
    assert ours.route != conic.route
    values = [[row.dca_value for row in run.history[:3]] for run in (ours, conic)]
    assert values[0] == pytest.approx(values[1], rel=1e-6)


def test_unbounded_hinges_are_handed_over():
    (a, b), w = tall_data(0), cp.Variable(6)
    assert solve(cp.Minimize(cp.norm1(a @ w - b) / 1e9 - w[0])).status == "unbounded"


def test_a_limit_on_nonzeros_needs_no_conic_solver():
    rng, w = np.random.default_rng(0), cp.Variable(40, nonneg=True)
    loadings = rng.normal(size=(60, 40))
    objective = cp.Minimize(cp.sum_squares(loadings @ w) / 60 - rng.random(40) @ w)
    model = cp.Problem(objective, [cp.sum(w) == 1, dc.at_most_nonzeros(w, 3)])
    problem, x0 = dc.Problem.from_cvxpy(model), np.arange(40) / 780
    ours, conic = (problem.solve("dca", x0=x0, solver=solver) for solver in (None, "CLARABEL"))
    assert ours.route == "proximal gradient" and "proximal gradient" in problem.explain()
    assert np.count_nonzero(ours.x) == 3 and ours.value == pytest.approx(conic.value, abs=1e-7)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
def test_many_circles_are_projected_onto(unit):
    rng, z = np.random.default_rng(0), cp.Variable(300, complex=True)
    target = unit * (rng.normal(size=300) + 1j * rng.normal(size=300))
    circles = cp.abs(z) == unit
    result = solve(cp.Minimize(cp.sum_squares(z - target)), [circles])
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    np.testing.assert_allclose(z.value, unit * target / np.abs(target), atol=1e-6 * unit)
    np.testing.assert_allclose(circles.dual_value, 2 * (np.abs(target) - unit), atol=1e-3 * unit)


def test_a_dictionary_is_best_for_its_codes_and_they_for_it():
    rng = np.random.default_rng(0)
    data, atoms, codes = rng.normal(size=(5, 20)), cp.Variable((5, 6)), cp.Variable((6, 20))

    def objective(atoms, codes):
        return cp.Minimize(cp.sum_squares(atoms @ codes - data) + 0.5 * cp.sum(cp.abs(codes)))

    balls = [cp.norm(atoms, axis=0) <= 1]
    result = solve(objective(atoms, codes), balls)
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    assert 0 < np.count_nonzero(codes.value) < codes.size
    for half in (
        cp.Problem(objective(result[atoms], codes)),
        cp.Problem(objective(atoms, result[codes]), balls),
    ):
        assert half.solve("CLARABEL") == pytest.approx(result.value, rel=1e-6)


def test_overlapping_balls_are_not_projected_onto():
    x, y = cp.Variable(100), cp.Variable()
    constraints = [cp.norm(x) <= 1, cp.norm(x[:50] - 0.2) <= 1, y == 1]
    convex = cp.Problem(cp.Minimize(cp.sum(x)), constraints).solve("CLARABEL")
    result = solve(cp.Minimize(y * cp.sum(x)), constraints)
    assert result.value == pytest.approx(convex, rel=1e-6)


@pytest.mark.parametrize("typed", ["mask", "index"])
def test_a_product_is_worked_out_only_where_it_is_read(typed):
    rng = np.random.default_rng(0)
    u, v = (cp.Variable(shape, value=rng.normal(size=shape)) for shape in ((90, 4), (4, 80)))
    mask, data = rng.random((90, 80)) < 0.1, rng.normal(size=(90, 80))
    errors = cp.multiply(mask, u @ v - data) if typed == "mask" else (u @ v - data)[mask]
    taped = Taped(cp.sum_squares(errors))
    assert type(taped.graph.batches[0].operation) is SampledProduct
    assert taped.graph.size < 2 * mask.sum() + taped.graph.n
    seen = mask * (u.value @ v.value - data)
    assert taped.value(taped.x()) == pytest.approx((seen**2).sum())
    slopes = np.append((2 * seen @ v.value.T).ravel("F"), (2 * u.value.T @ seen).ravel("F"))
    np.testing.assert_allclose(taped.subgradient(taped.x(), 1.0), slopes)


def test_convex_steps_read_a_sampled_product():
    rng, u, v = np.random.default_rng(0), cp.Variable((150, 1)), cp.Variable((1, 150))
    left, right = 1 + rng.random((2, 150))
    mask = rng.random((150, 150)) < 0.05
    start = {u: left[:, None] + 0.05, v: right[None] - 0.05}
    result = solve(cp.Minimize(cp.norm1((u @ v - np.outer(left, right))[mask])), x0=start)
    assert result.value == pytest.approx(0, abs=1e-5)


def test_many_small_semidefinite_cones_go_to_scs():
    s = cp.Variable((10, 10), symmetric=True)
    fit = sum(cp.matrix_frac(y, s) for y in np.random.default_rng(0).normal(size=(20, 10)))
    assert dc.Problem(fit, -cp.log_det(s)).solve("dca", max_iter=1).route == "SCS"


def nearest_semidefinite(rows):
    x, data = cp.Variable((rows, rows), PSD=True), np.diag(np.linspace(-1, 1, rows))
    return dc.Problem(cp.sum_squares(x - data), 0), (data.clip(max=0) ** 2).sum()


def test_a_very_large_cone_never_falls_to_clarabel(monkeypatch):
    def fails(*arguments):
        return backends.SolverOutput("failed", "it was made to fail")

    monkeypatch.setattr(backends.DIRECT["SCS"], "solve", fails)
    monkeypatch.setattr(backends, "memory_left", lambda: 0)
    result = nearest_semidefinite(140)[0].solve("dca")
    assert result.status == "solver_error"
    assert "SCS" in result.message and "CLARABEL" not in result.message


def test_clarabel_is_not_left_to_exhaust_the_memory(monkeypatch):
    monkeypatch.setattr(backends, "memory_left", lambda: 2**27)
    problem, least = nearest_semidefinite(70)
    result = problem.solve(solver="CLARABEL")
    assert result.status == "solver_error" and "0.3 GiB of memory" in result.message
    assert problem.solve().value == pytest.approx(least, rel=1e-5)


def test_a_cluster_of_one_point_does_not_slow_the_run():
    rng, centres = np.random.default_rng(0), cp.Variable((3, 2))
    groups = [rng.normal(size=(count, 2)) + 20 * k for k, count in enumerate((2000, 40, 1))]
    points, means = np.vstack(groups), np.array([group.mean(axis=0) for group in groups])
    distances = cp.vstack([cp.sum_squares(points - centre, axis=1) for centre in centres])
    result = solve(cp.Minimize(cp.sum(cp.min(distances, axis=0))), x0=means + 2)
    assert result.iterations < 50 and centres.value == pytest.approx(means, abs=1e-3)


def test_a_sparse_fit_with_hundreds_of_nonzeros_finds_them():
    rng, x = np.random.default_rng(0), cp.Variable(2500)
    a, truth = rng.normal(size=(600, 2500)), np.r_[rng.choice([-1, 1], 130), np.zeros(2370)]
    result = solve(cp.Minimize(cp.sum_squares(a @ x - a @ truth) / 1200 + dc.mcp(x, 0.02, 3)))
    assert result.status == "converged" and x.value == pytest.approx(truth, abs=1e-5)


def test_a_sparse_component_is_not_left_at_zero():
    a, x = np.random.default_rng(0).normal(size=(50, 200)), cp.Variable(200)
    result = solve(cp.Maximize(cp.sum_squares(a @ x) / 50 - 0.3 * cp.norm1(x)), [cp.norm(x) <= 1])
    assert result.value > (a**2).mean(axis=0).max() - 0.3  # which one entry alone would reach


@pytest.mark.parametrize("unit", [1, 1e3])
@pytest.mark.parametrize("loss", ["Poisson", "logistic"])
def test_a_sparse_generalised_linear_model_takes_few_passes_over_its_data(loss, unit, monkeypatch):
    rng, x, intercept = np.random.default_rng(0), cp.Variable(2000), cp.Variable()
    a = rng.normal(size=(300, 2000))
    counts = rng.poisson(np.exp(1 + a[:, :5].sum(axis=1) / 3))
    y, link = (counts, cp.exp) if loss == "Poisson" else (counts > 2, cp.logistic)
    scores, lam = unit * a @ x + intercept, unit * (0.4 if loss == "Poisson" else 0.07)
    passes = count_calls(monkeypatch, MatMul, "vjp")
    result = solve(cp.Minimize((cp.sum(link(scores)) - y @ scores) / 300 + lam * cp.norm1(x)))
    assert result.status == "converged" and len(passes) < 25
    means = np.exp(scores.value) if loss == "Poisson" else 1 / (1 + np.exp(-scores.value))
    slopes, used = unit * a.T @ (y - means) / 300 / lam, x.value != 0
    assert slopes[used] == pytest.approx(np.sign(x.value[used])) and used[:5].all()
    assert np.abs(slopes[~used]).max() < 1 and means.mean() == pytest.approx(y.mean())
