"""Each route against the conic one, and against CVXPY, on random models."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dcmodel as dc
from dcmodel.subproblem import factorised, proximal
from dcmodel.subproblem.conic import backends

from support import SCALE, SOLVERS, count_calls, worked_example

CLOSED, FACTORS, PROX, CONIC = "closed form", "factorisation", "proximal gradient", "CLARABEL"


def models(rng, n):
    x, X = cp.Variable(n), cp.Variable((n // 4, 4))
    a, wide = rng.normal(size=(2 * n, n)), rng.normal(size=(n // 2, n))
    b, c, d = rng.normal(size=2 * n), rng.normal(size=n), rng.uniform(0.5, 2, n)
    thin = sp.random_array((2 * n, n), density=3 / n, rng=rng) + sp.eye_array(2 * n, n)
    fit, near = cp.sum_squares(a @ x - b) / n, d @ cp.square(x - c)
    matrix_fit = cp.sum_squares(a[: n // 2, : n // 4] @ X - b.reshape(-1, 4)) / n
    labels = np.sign(b)
    return {
        "clip": (CLOSED, near + cp.norm1(x - 0.3), [x >= -0.5, x <= 1]),
        "hinges": (CLOSED, near + cp.sum(cp.pos(2 * x - 1)), [x[0] == 2]),
        "linear": (CLOSED, c @ x + cp.norm1(x) / 2, [cp.norm_inf(x) <= 2]),
        "least squares": (FACTORS, fit, []),
        "sparse squares": (FACTORS, cp.sum_squares(thin @ x - b), [cp.sum(x) == 1]),
        "ridge": (FACTORS, cp.sum_squares(wide @ x - b[: n // 2]) + near, []),
        "equalities": (FACTORS, cp.quad_form(x, a.T @ a / n), [wide @ x == b[: n // 2]]),
        "lasso": (PROX, fit + 0.1 * cp.norm1(x), []),
        "wide lasso": (PROX, cp.sum_squares(wide @ x - b[: n // 2]) / n + cp.norm1(x) / 4, []),
        "box": (PROX, fit, [x >= 0, x <= 0.1]),
        "simplex": (PROX, cp.sum_squares(wide[:3] @ x) + near / 9, [x >= 0, cp.sum(x) == 1]),
        "budget": (PROX, fit - cp.sum(x), [x >= 0, d @ x <= 1]),
        "ball": (PROX, fit, [cp.norm(x - c) <= 0.5]),
        "squared ball": (PROX, fit + 0.01 * cp.norm1(x), [2 * cp.sum_squares(x) <= 0.01]),
        "logistic": (
            PROX,
            cp.sum(cp.logistic(cp.multiply(labels, a @ x))) / n + cp.norm1(x) / 9,
            [],
        ),
        "huber": (PROX, cp.sum(cp.huber(thin @ x - b)), [x >= 0]),
        "nested": (PROX, cp.square(fit / 2) + cp.exp(near / n) + cp.norm1(x) / n, [x <= 1]),
        "nested in a map": (PROX, cp.sum_squares(np.abs(wide) @ cp.exp(x) / n) / n + near / n, []),
        "groups": (PROX, matrix_fit + 0.1 * cp.sum(cp.norm(X, axis=1)) + 0.02 * cp.norm1(X), []),
        "nuclear": (PROX, matrix_fit + 0.3 * cp.normNuc(X), []),
        "nested kink": (CONIC, near + cp.square(cp.norm1(x)) / n, []),
        "overlap": (CONIC, near + cp.norm(x[:3]) + cp.norm(x[2:5]), []),
        "two kinks": (CONIC, near + cp.norm1(x) + cp.norm1(x - 1), []),
        "group in a box": (CONIC, near + cp.norm(x), [x <= 0.2]),
        "halfspaces": (CONIC, near, [wide @ x <= 1]),
    }


@pytest.mark.parametrize(("n", "seed"), [(240, 0), *((12, seed) for seed in range(3 * SCALE))])
@pytest.mark.parametrize("name", models(np.random.default_rng(0), 12))
def test_route_agrees_with_the_conic_one_and_with_cvxpy(name, n, seed):
    rng = np.random.default_rng(seed)
    route, g, constraints = models(rng, n)[name]
    (x,) = g.variables()
    tilt = cp.sum(cp.multiply(rng.normal(size=x.shape), x)) / 100
    problem = dc.Problem(g, tilt, constraints)
    assert f"Route: {route}," in problem.explain()
    reference = cp.Problem(cp.Minimize(g - tilt), constraints)
    expected = reference.solve(
        solver_path=[
            ("CLARABEL", {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}),
            ("SCS", {"eps": 1e-10}),
        ]
    )
    point, duals = x.value, [constraint.dual_value for constraint in constraints]
    for solver in (None, "CLARABEL"):
        result = problem.solve(x0={x: None}, solver=solver)
        assert (result.status, result.route) == ("converged", solver or route)
        assert result.value == pytest.approx(expected, rel=1e-7, abs=1e-7)
        np.testing.assert_allclose(x.value, point, atol=1e-3)
        for constraint, dual in zip(constraints, duals):
            np.testing.assert_allclose(constraint.dual_value, dual, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("name", ["lasso", "logistic", "groups", "simplex"])
def test_dc_runs_agree_between_routes_and_give_exact_zeros(name):
    _, g, constraints = models(np.random.default_rng(0), 24)[name]
    (x,) = g.variables()
    problem = dc.Problem(g, 0.05 * cp.pnorm(x, 2), constraints)
    x0 = np.full(x.shape, 1 / 24)
    conic = problem.solve("dca", x0=x0, solver="CLARABEL")
    for method in ("dca", "ppmdc", "auto"):
        result = problem.solve(method, x0=x0)
        assert result.value == pytest.approx(conic.value, abs=1e-7)
        assert np.count_nonzero(result.x) == np.count_nonzero(np.abs(conic.x) > 1e-5) < 24


@pytest.mark.parametrize("kind", ["semidefinite", "quadratic", "linear"])
def test_a_quicker_solver_goes_first_where_factors_fill_in(kind):
    rng, x, X = np.random.default_rng(0), cp.Variable(900), cp.Variable((20, 20), PSD=True)
    sparse = sp.random_array((600, 900), density=0.012, rng=rng, data_sampler=rng.standard_normal)
    away, limits = x - rng.normal(size=900), [sparse @ x <= 1]
    route, problem = {
        "semidefinite": ("SCS", dc.Problem(cp.sum_squares(X - rng.normal(size=X.shape)), 0)),
        "quadratic": ("SCS", dc.Problem(cp.sum_squares(away), 0, limits)),
        "linear": ("HIGHS", dc.Problem(cp.norm1(away), 0, limits)),
    }[kind]
    result = problem.solve()
    assert (result.status, result.route) == ("converged", route)
    assert result.value == pytest.approx(problem.solve(solver="CLARABEL").value, rel=1e-7)


def test_a_picture_does_not_count_as_filling_in():
    u = cp.Variable((68, 68))
    g = cp.sum_squares(u - np.random.default_rng(0).normal(size=u.shape)) + cp.tv(u)
    assert dc.Problem(g, cp.norm1(u) / 100).solve("dca", max_iter=1).route == "CLARABEL"


def test_a_projection_on_a_large_polyhedron_is_no_linear_program(monkeypatch):
    monkeypatch.setattr("dcmodel.subproblem.conic.generic.solve_by_highs", pytest.fail)
    rng, x = np.random.default_rng(0), cp.Variable(500, bounds=[-1, 1])
    sparse = sp.random_array((1_000, 500), density=0.01, rng=rng, data_sampler=rng.standard_normal)
    problem = dc.Problem(rng.normal(size=500) @ x, cp.norm1(x), [sparse @ x <= 1])
    assert problem.solve("ppmdc", max_iter=1).feasible


def test_nearly_parallel_columns():
    rng = np.random.default_rng(0)
    a = np.cos(2 * np.pi * rng.random((30, 1)) * np.arange(300) / 20)
    x = cp.Variable(300)
    g = cp.sum_squares(a @ x - a[:, [10, 150]] @ [1, -2]) + 1e-3 * cp.norm1(x)
    result = dc.Problem(g, 0).solve()
    assert result.route == PROX
    assert result.value == pytest.approx(cp.Problem(cp.Minimize(g)).solve("CLARABEL"), rel=1e-5)


@pytest.mark.parametrize("x0", [[0, 0], [1e-9, 5], [-20, 10]])
@pytest.mark.parametrize(
    ("make", "solution", "within"),
    [
        (lambda x: cp.sum(cp.power(x - 1e4, 4)), 1e4, 1e-4),
        (lambda x: cp.sum(cp.exp(50 - x) + x), 50, 1e-4),
        (lambda x: cp.sum(cp.exp(x) - 1e-12 * x), np.log(1e-12), 1e-6),
        (lambda x: cp.sum(cp.huber(x - 1e7)), 1e7, 1e-3),
        (lambda x: cp.square(cp.sum_squares(x - 1e4) + 1), 1e4, 1e-6),
        (lambda x: cp.exp(cp.sum_squares(x - 3)), 3, 1e-6),
    ],
)
def test_curvature_that_changes_by_orders_of_magnitude(make, solution, within, x0):
    result = dc.Problem(make(cp.Variable(2)), 0).solve(x0=x0)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, solution, rtol=0, atol=within)


def test_a_singular_quadratic_is_factorised_once(monkeypatch):
    made, original = [], factorised._System.__init__
    monkeypatch.setattr(factorised._System, "__init__", lambda *a: made.append(1) or original(*a))
    x = cp.Variable(3)
    problem = dc.Problem(cp.sum_squares(cp.diff(x)), cp.norm1(cp.diff(x)))
    for x0 in ([0, 1, 3], [5, 1, 3]):
        result = problem.solve(x0=x0)
        assert (result.route, result.value) == (FACTORS, pytest.approx(-0.5))
    assert len(made) == 1


def test_a_route_that_falls_short_hands_over(monkeypatch):
    monkeypatch.setattr(proximal, "_TIGHT", -1.0)
    _, g, _ = models(np.random.default_rng(0), 12)["logistic"]
    result = dc.Problem(g, 0).solve()
    assert (result.status, result.route) == ("converged", CONIC)
    assert result.value == pytest.approx(cp.Problem(cp.Minimize(g)).solve(), abs=1e-6)


def conic_problem():
    x = cp.Variable(2)
    return dc.Problem(cp.sum_squares(x) + cp.abs(x[0] - x[1] - 1), cp.norm(x - 2) / 2)


@pytest.mark.parametrize("verdict", ["failed", "inexact"])
def test_another_solver_takes_over_unless_one_was_named(monkeypatch, verdict):
    expected = conic_problem().solve(x0=[1, 1]).value
    outcome = backends.SolverOutput(verdict, "NumericalError", np.zeros(9), None, 1.0)
    monkeypatch.setattr(backends.Clarabel, "solve", lambda *_: outcome)
    result = conic_problem().solve(x0=[1, 1])
    assert (result.status, result.route) == ("converged", "SCS")
    assert result.value == pytest.approx(expected)
    result = conic_problem().solve(x0=[1, 1], solver="CLARABEL")
    assert (result.status, result.x.tolist()) == ("solver_error", [1, 1])
    assert "NumericalError" in result.message


def test_a_loose_answer_that_fails_is_solved_in_full_by_the_same_route(monkeypatch):
    x = cp.Variable(2)
    problem = dc.Problem(cp.sum_squares(x), cp.norm1(x), [x[0] + x[1] >= 4, x[0] - x[1] >= 1])
    original, rough = (
        backends.Clarabel.solve,
        [backends.SolverOutput("inexact", "", np.zeros(2), None, 1e-6)],
    )
    monkeypatch.setattr(
        backends.Clarabel, "solve", lambda *a: rough.pop() if rough else original(*a)
    )
    others = count_calls(monkeypatch, backends.Scs, "solve")
    assert problem.solve(x0=[5, 1]).value == pytest.approx(4.5)
    assert not rough and not others


@pytest.mark.parametrize(
    ("solver", "options"),
    list(zip(SOLVERS, [{"max_iter": 1}, {"max_iters": 2}, {"max_iters": 1}])),
)
def test_a_backend_that_gives_up_is_reported(solver, options):
    result = conic_problem().solve(x0=[1, 1], solver=solver, solver_options=options)
    assert result.status == "solver_error"


@pytest.mark.parametrize(("module", "name"), [("clarabel", "DefaultSolver"), ("scs", "SCS")])
def test_the_solver_object_is_kept(monkeypatch, module, name):
    made, original = [], getattr(getattr(backends, module), name)
    monkeypatch.setattr(
        getattr(backends, module), name, lambda *a, **k: made.append(1) or original(*a, **k)
    )
    result = worked_example()[0].solve("dca", x0=[1.2, 1], solver=module)
    assert result.iterations > 15 and len(made) == 1


def test_clarabel_shortens_its_steps_for_the_rest_of_a_run_that_crawls(monkeypatch):
    used, original, problem = [], backends.Clarabel.solve, conic_problem()

    def solve(self, *arguments):
        outcome = original(self, *arguments)
        used.append(self.solver.get_settings().max_step_fraction)
        return outcome

    monkeypatch.setattr(backends.Clarabel, "solve", solve)
    for crawling, expected in [(1, {0.9}), (100, {0.99})]:
        monkeypatch.setattr(backends, "_CRAWLING", crawling)
        used.clear()
        assert problem.solve(x0=[1, 1]).status == "converged"
        assert (used[0], set(used[1:])) == (0.99, expected)


def test_the_time_limit_reaches_the_backend(monkeypatch):
    limits, original = [], backends.scs.SCS
    monkeypatch.setattr(
        backends.scs,
        "SCS",
        lambda *a, **k: limits.append(k["time_limit_secs"]) or original(*a, **k),
    )
    conic_problem().solve(solver="SCS", time_limit=50)
    assert limits and all(0 < limit <= 50 for limit in limits)
    problem = conic_problem()
    problem.solve(solver="CLARABEL", time_limit=50)
    (route,) = problem._compiler.current().split.router("CLARABEL", {}).conic
    solvers = [backend.solver for _, backend in route.backends.entries.values()]
    assert solvers and all(0 < solver.get_settings().time_limit <= 50 for solver in solvers)


@pytest.mark.parametrize("solver", ["OSQP", "HIGHS", "SCIPY"])
def test_other_installed_solvers(solver):
    x = cp.Variable(2)
    problem = dc.Problem(cp.norm1(x - 1), cp.norm_inf(x) / 2, [cp.abs(x[0]) >= 2, cp.sum(x) <= 9])
    result = problem.solve(x0=[3, 0], solver=solver)
    assert (result.status, result.route, result.value) == (
        "converged",
        solver,
        pytest.approx(0, abs=1e-6),
    )
