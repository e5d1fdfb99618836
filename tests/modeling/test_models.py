"""Models as people type them, solved with no options."""

import copy
import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc

from support import SOLVERS, box_qp, solve


def known_models():
    x, y, v, u = cp.Variable(), cp.Variable(), cp.Variable(2), cp.Variable(2)
    z, X = cp.Variable(complex=True), cp.Variable((3, 2), value=np.zeros((3, 2)))
    return {
        "quartic": (cp.Minimize(x**4 - 3 * x**2 - x), [x >= 0, x <= 2], -3.513905),
        "log": (cp.Minimize(cp.log(x)), [x**2 >= 5], 0.804719),
        "edge": (cp.Minimize(cp.sqrt(x)), [x >= -1], 0),
        "edge, kept away": (cp.Minimize(cp.sqrt(x)), [x**2 >= 4], np.sqrt(2)),
        "diameter": (cp.Maximize(cp.norm(u - v)), [u >= 0, u <= 1, v >= 0, v <= 1], np.sqrt(2)),
        "vacuous": (cp.Minimize((x - 1) ** 2), [x**2 >= 0], 0),
        "product": (cp.Maximize(x * y), [x + 2 * y <= 4, x >= 0, y >= 0], 2),
        "circle": (cp.Minimize(cp.abs(z - (3 + 4j)) ** 2), [cp.abs(z) == 1], 16),
        "circle, inside": (cp.Minimize(cp.abs(z - 0.1j) ** 2), [cp.abs(z) == 1], 0.81),
        "rows": (cp.Minimize(cp.sum_squares(X) - cp.sum(cp.norm(X, axis=1))), [], -0.75),
        "gap": (cp.Minimize(cp.sum_squares(v)), [cp.abs(v[0]) - cp.abs(v[1]) >= 2], 4),
        "unbounded when cheap": (cp.Minimize(1000 * x), [cp.sqrt(y) <= x, y >= 4], 2000),
        "hyperbola": (cp.Minimize(x + y), [x * y >= 4, x >= 0, y >= 0], 4),
        "bilinear equality": (cp.Minimize(x**2 + 4 * y**2), [x * y == 2], 8),
        "parabola": (cp.Minimize(y - 2 * x), [y == x**2], -1),
        "sphere": (cp.Minimize(3 * v[0] + 4 * v[1]), [cp.sum_squares(v) == 4], -10),
        "far branch": (cp.Minimize(x), [x**2 >= 4, x >= -1, x <= 3], 2),
        "feasibility": (cp.Minimize(0), [cp.norm(v) >= 3, cp.norm1(v) <= 3.5], 0),
        "rosenbrock": (cp.Minimize((1 - x) ** 2 + (y - x**2) ** 2), [], 0),
    }


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", known_models())
def test_known_answers(name, seed):
    objective, constraints, expected = known_models()[name]
    model = cp.Problem(objective, constraints)
    value = model.solve(method="dc", **({"seed": seed} if seed else {}))
    assert model.status == "optimal", model.solver_stats.extra_stats
    assert value == model.value == pytest.approx(expected, abs=2e-6 * max(1, abs(expected)))
    assert objective.value == pytest.approx(value, abs=1e-8)
    assert all(np.max(constraint.violation()) < 1e-6 for constraint in constraints)


@pytest.mark.parametrize(
    "options",
    [*({"solver": s} for s in SOLVERS), *({"method": m} for m in ("dca", "nmbdca", "ppmdc"))],
    ids=str,
)
@pytest.mark.parametrize("name", ["log", "circle", "gap", "hyperbola", "sphere"])
def test_dc_constraints_with_each_solver_and_method(name, options):
    objective, constraints, expected = known_models()[name]
    result = solve(objective, constraints, **options)
    assert (result.status, result.value) == ("converged", pytest.approx(expected, abs=1e-5))


@pytest.mark.parametrize("x0", [-5, 3, 40])
def test_a_violation_that_levels_off_does_not_let_the_run_flee(x0):
    x = cp.Variable()
    result = solve(cp.Minimize(x), [cp.exp(x) >= 5], x0=x0)
    assert (result.status, result.value) == ("converged", pytest.approx(np.log(5)))
    assert result.iterations < 100


def test_locally_infeasible_names_the_constraint():
    x = cp.Variable(name="x")
    model = cp.Problem(cp.Minimize(x), [x**2 >= 4, x >= -1, x <= 1])
    assert model.solve(method="dc") == np.inf
    result = model.solver_stats.extra_stats
    assert (model.status, result.status) == ("infeasible_inaccurate", "locally_infeasible")
    assert "x**2 >= 4" in result.message
    assert (result.feasible, result.violation) == (False, pytest.approx(3))


def test_a_limit_is_not_called_infeasible():
    x = cp.Variable(name="x")
    model = cp.Problem(cp.Minimize(x**2), [x**2 >= 4])
    model.solve(method="dc", max_iter=1, x0=0.1)
    result = model.solver_stats.extra_stats
    assert (model.status, result.status) == ("user_limit", "max_iter")
    assert "x**2 >= 4" in result.message


def test_statuses_through_cvxpy():
    x = cp.Variable(value=1.0)
    for constraints, status, value in [
        ([x >= 1, x <= 0], "infeasible", -np.inf),
        ([], "unbounded", np.inf),
        ([x**2 >= 1], "unbounded", np.inf),
    ]:
        model = cp.Problem(cp.Maximize(cp.abs(x)), constraints)
        assert (model.solve(method="dc"), model.status, x.value) == (value, status, None)


def test_options_through_cvxpy():
    model, x, _, _ = box_qp(8, seed=0)
    model.solve(method="dc", algorithm="DCA", solver="clarabel")
    result = model.solver_stats.extra_stats
    assert (result.method, result.route, result.maximised) == ("DCA", "CLARABEL", True)
    assert result.history[0].value < result.history[-1].value == pytest.approx(model.value)
    model.solve(method="dc", warm_start=False, max_iter=0, seed=5)
    assert x.value.min() > 0 and x.value.max() < 1
    model.solve(method="dc", budget=7)
    assert len(model.solver_stats.extra_stats.runs) == 7
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert twin.solve(method="dc") == pytest.approx(model.value)


def test_duals_of_dc_constraints():
    x, v = cp.Variable(nonneg=True), cp.Variable(2)
    away, sphere = x**2 >= 4, cp.sum_squares(v) == 4
    cp.Problem(cp.Minimize(3 * x + [3, 4] @ v), [away, sphere]).solve(method="dc")
    assert away.dual_value == pytest.approx(3 / 4, rel=1e-4)
    assert sphere.dual_value == pytest.approx(5 / 4, rel=1e-3)


def test_cone_constraints():
    x, t, X = cp.Variable(2), cp.Variable(), cp.Variable((2, 2), symmetric=True)
    one = cp.Constant(1.0)
    for constraint in [
        cp.SOC(t, x - 3), cp.ExpCone(x[0] + 2, x[1], t), cp.PowCone3D(x[0], x[1], t + 4, 0.3),
        cp.PowConeND(x, t + 4 * one, np.array([0.3, 0.7])), X + cp.diag(x) >> np.ones((2, 2)),
        cp.NonNeg(x - 2), cp.Zero(x - t - 1),
    ]:  # fmt: skip
        g = cp.sum_squares(x - 1) + t**2 + cp.sum_squares(X)
        ours = dc.Problem(g + t**2, t**2, constraint).solve().value
        assert ours == pytest.approx(cp.Problem(cp.Minimize(g), [constraint]).solve(), abs=1e-5)


def test_constraints_from_a_loop():
    radii, centres = np.linspace(1, 2, 16), cp.Variable((16, 2))
    apart = [
        cp.norm(centres[i] - centres[j]) >= radii[i] + radii[j]
        for i, j in itertools.combinations(range(16), 2)
    ]
    result = solve(cp.Minimize(cp.max(cp.max(cp.abs(centres), axis=1) + radii)), apart)
    assert result.status == "converged"
    assert max(constraint.violation() for constraint in apart) < 1e-6
    assert np.pi * radii @ radii / (2 * result.value) ** 2 > 0.68


def test_integer_variables_stay_in_the_subproblem():
    n, b = cp.Variable(2, integer=True), cp.Variable(3, boolean=True)
    objective = cp.Minimize(cp.norm1(n - [0.4, 2.7]) - cp.max(b + [0, 0.2, 0.1]))
    result = solve(objective, [cp.sum(b) + n[0] <= 1, n >= 0], x0={b: [0, 1, 0]})
    assert (result.status, result.route, result.value) == (
        "converged",
        "HIGHS",
        pytest.approx(-0.5),
    )
    assert (n.value.tolist(), b.value.tolist()) == ([0, 3], [0, 1, 0])
    assert all(row.step == 0 for row in result.history)

    assert solve(cp.Minimize(cp.sum_squares(n - [0.4, 2.7]))).value == pytest.approx(0.25)
    assert solve(cp.Minimize(cp.sum(n)), [cp.square(n) >= 5, n >= 0]).value == 6
    assert solve(cp.Maximize(b @ (1 - np.eye(3)) @ b), [cp.sum(b) == 2]).value == pytest.approx(2)
    x = cp.Variable()
    assert solve(cp.Maximize(x**2), [cp.FiniteSet(x, [0.5, 2.5])]).value == pytest.approx(6.25)


def test_the_domain_of_an_odd_power_is_kept_and_explained():
    x = cp.Variable(name="x")
    problem = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(x**3 - x**2), [x >= -5]))
    assert problem.solve().value == pytest.approx(-4 / 27)
    assert "x >= 0 (the domain of x**3)" in problem.explain()
    assert "dcmodel.power(u, p)" in problem.explain()
    assert solve(cp.Minimize(x * x**2), [x >= -2, x <= -1]).value == pytest.approx(-8)
    # Here the domain is itself a DC constraint.
    assert solve(cp.Minimize((x**2 - 1) ** 3 + x**2), x0=2).value == pytest.approx(1, abs=1e-6)
