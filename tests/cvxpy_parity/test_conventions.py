"""What code written for plain CVXPY reads, and the keywords that it passes."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.subproblem import choice
from dcmodel.subproblem.conic import backends


def cones():
    rng = np.random.default_rng(0)
    x, t, X = cp.Variable(3), cp.Variable(2), cp.Variable((3, 2))
    S, H = cp.Variable((3, 3), symmetric=True), cp.Variable((2, 2), hermitian=True)
    alpha = np.array([[0.2, 0.5], [0.3, 0.25], [0.5, 0.25]])
    rotated = hasattr(cp, "RSOC") and {
        "rotated": cp.RSOC(t[0] - 1, t[1], x),
        "rotated columns": cp.RSOC(t - 1, x[:2], 3 * X),
        "rotated rows": cp.RSOC(t - 1, x[:2], X.T, axis=1),
    }
    return (rotated or {}) | {
        "second order": cp.SOC(t[0] - 1, x),
        "its tip": cp.SOC(t[0] - 20, x),
        "a ball": cp.SOC(0.5, x),
        "columns": cp.SOC(t - 1, 30 * X),
        "rows": cp.SOC(t - 1, X.T, axis=1),
        "constant vector": cp.SOC(t[0], cp.Constant([3.0, 4])),
        "semidefinite": S >> np.diag([5.0, 4, -9]),
        "not symmetric": X[:2] + rng.normal(size=(2, 2)) << -np.eye(2),
        "hermitian": H >> np.array([[3, 1j], [-1j, 2]]),
        "exponential": cp.ExpCone(x[:2] + 2, X[0] + 1, t),
        "power": cp.PowCone3D(x[:2], X[0], t + [4, -4], [0.3, 0.6]),
        "power of many": cp.PowConeND(X, t + 4, alpha),
    }


@pytest.mark.parametrize("solver", [None, "SCS"])
@pytest.mark.parametrize("name", cones())
def test_cones_get_cvxpys_dual_values(name, solver):
    cone, rng = cones()[name], np.random.default_rng(1)
    if solver == "SCS" and name == "power of many":
        solver = "CLARABEL"
    distance = sum(cp.sum_squares(v - rng.normal(size=v.shape)) for v in cone.variables())
    model = cp.Problem(cp.Minimize(distance), [cone])
    model.solve(solver="SCS", eps=1e-9)
    expected = [variable.value for variable in cone.dual_variables]
    model.solve(method="dc", solver=solver, warm_start=False)
    assert max(np.abs(part).max() for part in expected) > 0.01
    for variable, part in zip(cone.dual_variables, expected):
        np.testing.assert_allclose(variable.value, part, rtol=2e-3, atol=2e-3)


def test_the_solution_and_the_compilation_time():
    x = cp.Variable(2)
    limit = cp.sum(x) <= 1
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [limit])
    model.solve(method="dc")
    assert model.solution.primal_vars[x.id] == pytest.approx([0.5, 0.5])
    assert model.solution.dual_vars[limit.id] == pytest.approx(1)
    assert model.compilation_time > 0


def small_model():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.norm(x - 1) + cp.norm(x + 1)))


@pytest.mark.parametrize(
    "keywords",
    [
        {"canon_backend": cp.SCIPY_CANON_BACKEND, "ignore_dpp": True, "solver_verbose": False},
        {"solver_path": ["MISSING", "OSQP", ("SCS", {"max_iters": 1}), "ECOS"]},
        {"solver": "SCS", "eps": 1e-7},
        {"tol_gap_abs": 1e-7},
    ],
    ids=str,
)
def test_cvxpys_keywords(keywords):
    assert small_model().solve(method="dc", **keywords) == pytest.approx(8**0.5)


def test_flat_options_and_solver_verbose_reach_the_solver(monkeypatch):
    seen, original = {}, backends.scs.SCS
    monkeypatch.setattr(backends.scs, "SCS", lambda *a, **k: seen.update(k) or original(*a, **k))
    small_model().solve(method="dc", solver="SCS", eps=1e-6, solver_verbose=True)
    assert (seen["eps_abs"], seen["verbose"]) == (1e-6, True)


def test_nested_options_name_their_solver():
    x = cp.Variable(2)
    model = cp.Problem(cp.Minimize(cp.norm1(x - 1)))
    model.solve(method="dc", highs_options={"solver": "simplex"})
    assert model.solver_stats.extra_stats.route == "HIGHS"


def test_a_mistyped_option_is_not_handed_to_a_solver():
    with pytest.raises(TypeError, match="Did you mean budget"):
        small_model().solve(method="dc", budjet=3)


def test_advice_fits_what_is_installed(monkeypatch):
    n = cp.Variable(2, integer=True)
    with pytest.raises(dc.ModelError, match="Use SCIP") as caught:
        dc.Problem(cp.norm(n - 0.3), 0).solve(solver="HIGHS")
    assert "install " not in str(caught.value)
    with pytest.raises(dc.ModelError, match="exponential") as caught:
        dc.Problem(cp.log_sum_exp(n) + cp.norm1(n), 0).solve(solver="SCIP")
    assert "install " not in str(caught.value)
    monkeypatch.setattr(choice, "installed_solvers", lambda: ["CLARABEL", "HIGHS"])
    with pytest.raises(dc.ModelError, match="pip install pyscipopt"):
        dc.Problem(cp.norm(n - 0.3), cp.norm1(n) / 9).solve()


def test_integers_under_an_exponential_cone_are_solved_by_local_splits():
    n = cp.Variable(2, integer=True)
    assert dc.Problem(cp.log_sum_exp(n) + cp.norm1(n), 0).solve().value == pytest.approx(np.log(2))


def whole_entries(shape, listed, **options):
    x = cp.Variable(shape, integer=listed)
    cp.Problem(cp.Minimize(cp.sum(x)), [x >= 0.5]).solve(**options)
    return np.argwhere(x.value > 0.7).tolist()


@pytest.mark.parametrize("listed", [[(0, 1), (2, 2)], ((0, 1), (2, 2))], ids=str)
def test_an_ambiguous_list_of_integer_entries_means_what_it_does_to_cvxpy(listed):
    expected = whole_entries((3, 3), listed, solver="HIGHS")
    assert whole_entries((3, 3), listed, method="dc") == expected


@pytest.mark.parametrize(
    "shape, listed, expected",
    [
        (3, [(0, 2)], [[0], [2]]),
        (3, [(0,), (2,)], [[0], [2]]),
        (3, [0, 2], [[0], [2]]),
        ((3, 3), [(0, 1)], [[0, 1]]),
        ((3, 3), (0, 1), [[0, 1]]),
        ((3, 3), [(0, 1), (1, 0), (2, 2)], [[0, 1], [1, 0], [2, 2]]),
        ((3, 3), [(0, 1, 2), (1, 0, 2)], [[0, 1], [1, 0], [2, 2]]),
    ],
    ids=str,
)
def test_lists_of_integer_entries_that_have_one_reading(shape, listed, expected):
    assert whole_entries(shape, listed, method="dc") == expected


@pytest.mark.parametrize("listed", [[(0, 1, 2)], [(0, 3)], [(0.5, 1)]], ids=str)
def test_a_list_of_integer_entries_that_has_none(listed):
    with pytest.raises(dc.ModelError, match="does not name entries"):
        whole_entries((3, 3), listed, method="dc")
