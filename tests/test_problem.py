import copy
import pickle
import time

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dcmodel as dc

from support import SOLVERS, count_calls, solve, worked_example

ANY_SOLVER = pytest.mark.parametrize("solver", [None, *SOLVERS])


def test_several_variables_of_any_shape():
    s, X, T = cp.Variable(), cp.Variable((2, 3)), cp.Variable((2, 2, 2))
    signs = {
        s: -1.0,
        X: np.array([[1, -1, 1], [-1, -1, 1]]),
        T: np.sign(np.arange(8) - 2.5).reshape(2, 2, 2),
    }
    g, h = sum(cp.sum_squares(v) for v in signs), sum(cp.sum(cp.abs(v)) for v in signs)
    result = dc.Problem(g, h).solve("dca", x0=signs, trace=True)
    assert result.value == -15 / 4
    for variable, sign in signs.items():
        np.testing.assert_array_equal(variable.value, sign / 2)
        np.testing.assert_array_equal(result[variable], sign / 2)
    flat = np.concatenate([np.ravel(sign, order="F") for sign in signs.values()])
    np.testing.assert_array_equal(result.history[0].x, flat)
    with pytest.raises(KeyError, match="not a variable of the model"):
        result[cp.Variable()]


@pytest.mark.parametrize("solver", [None, "CLARABEL", "SCS"])
@pytest.mark.parametrize(
    "attributes",
    [
        {"nonneg": True}, {"nonpos": True}, {"bounds": [-0.1, 0.2]}, {"symmetric": True},
        {"PSD": True}, {"NSD": True}, {"diag": True}, {"sparsity": ([0, 2], [1, 2])},
        {"complex": True}, {"imag": True}, {"hermitian": True},
        {"bounds": [np.where(np.eye(3), -np.inf, 0), None]},
    ],
    ids=lambda attributes: next(iter(attributes)),
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
def test_attributes(attributes, solver):
    rng = np.random.default_rng(0)
    X = cp.Variable((3, 3), **attributes)
    target = rng.normal(size=(3, 3)) + (1j * rng.normal(size=(3, 3)) if X.is_complex() else 0)
    g = cp.sum_squares(X - target)
    result = dc.Problem(g + cp.sum_squares(X), cp.sum_squares(X)).solve(solver=solver)
    assert result.status == "converged"
    assert g.value == pytest.approx(result.value)
    assert result.value == pytest.approx(cp.Problem(cp.Minimize(g)).solve("CLARABEL"), abs=1e-6)


@ANY_SOLVER
def test_parameters_take_effect_without_rebuilding(solver):
    x = cp.Variable(2)
    weight, centre, cap = cp.Parameter(nonneg=True), cp.Parameter(2), cp.Parameter()
    problem = dc.Problem(cp.sum_squares(x - centre), weight * cp.norm1(x), [x <= cap])
    with pytest.raises(dc.ModelError, match=f"{centre.name()} has no value"):
        problem.solve()
    for weight.value, centre.value, cap.value in [(1, [1, 2], 9), (3, [1, 2], 9), (3, [2, 0], 3)]:
        problem.solve(x0=[1, 1], solver=solver)
        expected = np.minimum(centre.value + weight.value / 2, cap.value)
        np.testing.assert_allclose(x.value, expected, atol=1e-4)
    centre.value[1] = 1  # in place
    problem.solve(x0=[1, 1], solver=solver)
    assert x.value[1] == pytest.approx(2.5, abs=1e-4)


def test_a_sweep_canonicalises_once(monkeypatch):
    calls = count_calls(monkeypatch, cp.Problem, "get_problem_data")
    x, weight, data = cp.Variable(7), cp.Parameter(nonneg=True), cp.Parameter(7)
    problem = dc.Problem(cp.pnorm(x - data, 3) + weight * cp.norm1(x), weight * cp.norm(x))
    for weight.value in (0.1, 0.2, 0.3):
        data.value = np.arange(7) * weight.value
        assert problem.solve().status == "converged"
    assert len(calls) == 1


def test_starts():
    problem, x = worked_example()
    first = problem.solve(trace=True, seed=3).history[0].x
    assert problem.solve(trace=True).history[0].x.tolist() == pytest.approx([1.5, 0])
    x.value = None
    assert problem.solve(trace=True, seed=3).history[0].x.tolist() == first.tolist()


@ANY_SOLVER
def test_a_start_outside_is_repaired(solver):
    x = cp.Variable(2)
    problem = dc.Problem(cp.sum_squares(x), cp.norm1(x), [cp.sum(x) == 2, x[0] >= x[1]])
    result = problem.solve(x0=[0, 5], trace=True, solver=solver)
    np.testing.assert_allclose(result.history[0].x, [1, 1], atol=1e-7)
    for g, h, value in [
        (-cp.sum(cp.log(x)) + 2 * cp.sum(x), cp.sum(x), 2.0),
        (cp.sum_squares(x - 3), -cp.log(x[0] + x[1] - 4), None),
    ]:
        result = dc.Problem(g, h).solve(x0=[-1, -2], solver=solver)
        assert np.isfinite(result.history[0].value)
        assert result.status == ("converged" if value else "unbounded")
        assert result.value == pytest.approx(value or -np.inf)


def test_the_domain_of_h_binds():
    x = cp.Variable()
    assert dc.Problem(cp.square(x + 1), x**3, [x <= 1]).solve(x0=0.5).value == 1
    assert x.value == 0


def test_optimum_on_the_edge_of_a_domain():
    x = cp.Variable(3)
    result = dc.Problem(0, -cp.sum(cp.entr(x)), [cp.sum(x) == 1]).solve(x0=[0.5, 0.3, 0.2])
    assert (result.status, x.value.round(8).tolist()) == ("converged", [1, 0, 0])


@pytest.mark.parametrize("method", ["auto", "dca", "nmbdca"])
@pytest.mark.parametrize("solver", [None, *SOLVERS])
def test_infeasible_and_unbounded(method, solver):
    x = cp.Variable(2)
    squares = cp.sum_squares(x)
    for constraints in (
        [x >= 1, x <= 0],
        [cp.norm(x) <= 1, cp.sum(x) >= 3],
        [cp.sum(x) == 1, cp.sum(x) == 2],
        [False],
    ):
        result = dc.Problem(squares, cp.norm1(x), constraints).solve(method, solver=solver)
        assert (result.status, result.value) == ("infeasible", np.inf)
    for g, h in [
        (cp.norm1(x), 2 * cp.norm1(x)),  # an unbounded subproblem
        (x[0] ** 2 - x[1], 0),
        (-cp.log(x[0]) + x[1] ** 2, 0),  # with no ray of linear descent
        (squares, 2 * squares),  # bounded subproblems
        (squares, squares + x[0]),  # the same, at a constant pace
        (squares + x[1] ** 2, squares + x[0]),
    ]:
        result = dc.Problem(g, h).solve(method, x0=[1, 2], solver=solver)
        assert (result.status, result.value) == ("unbounded", -np.inf), (g, h)
    assert x.value is None


@ANY_SOLVER
def test_a_flat_subproblem_is_not_unbounded(solver):
    x = cp.Variable(3)
    for g, h in [(0.3 * cp.norm1(x), (0.1 + 0.2) * cp.norm1(x)), (cp.norm(x), cp.norm(x))]:
        result = dc.Problem(g, h).solve(x0=[0.1, -0.7, 0.3], solver=solver)
        assert result.status == "converged"
        assert result.value == pytest.approx(0, abs=1e-9)


def test_limits_and_callback():
    problem, x = worked_example()
    result = problem.solve("dca", x0=[5, 5], max_iter=3)
    assert (result.status, result.iterations) == ("max_iter", 3)
    assert result.value == result.history[-1].dca_value
    seen = []
    result = problem.solve("dca", x0=[5, 5], callback=lambda row: seen.append(row) or row.k == 1)
    assert (result.status, seen) == ("stopped", result.history)
    result = problem.solve("dca", x0=[5, 5], time_limit=0.05, callback=lambda _: time.sleep(0.06))
    assert result.status == "time_limit"
    assert result.value == pytest.approx((problem.g - problem.h).value)


def test_ctrl_c_keeps_the_best_point():
    def press(row):
        if row.k == 2:
            raise KeyboardInterrupt

    problem, x = worked_example()
    result = problem.solve("dca", x0=[5, 5], callback=press, trace=True)
    assert result.status == dc.Status.INTERRUPTED
    np.testing.assert_array_equal(x.value, result.history[2].y)


def test_an_exception_leaves_the_variables_alone():
    problem, x = worked_example()
    x.value = np.array([7.0, 8.0])
    with pytest.raises(ZeroDivisionError):
        problem.solve(callback=lambda row: 1 / 0)
    assert x.value.tolist() == [7, 8]


def test_it_prints_only_when_asked(capfd):
    problem, _ = worked_example()
    for solver in (None, *SOLVERS, "OSQP", "HIGHS"):
        problem.solve(x0=[5, 5], solver=solver)
    problem.search(budget=5)
    assert capfd.readouterr() == ("", "")
    result = problem.solve("dca", x0=[5, 5], verbose=True)
    assert len(capfd.readouterr().out.splitlines()) == result.iterations + 2


def test_iterate():
    problem, x = worked_example()
    steps = problem.iterate("nmbdca", x0=[0.5, 1])
    assert next(steps).y.tolist() == [1, 0]
    assert x.value is None
    assert (steps.result.status, steps.result.value) == ("stopped", -1)
    rest = list(steps)
    assert steps.result.status == "converged"
    assert len(rest) + 1 == problem.solve("nmbdca", x0=[0.5, 1]).iterations


def test_a_convex_model_is_solved_once():
    x = cp.Variable(2)
    result = solve(cp.Minimize(cp.norm(x - 1) + cp.norm1(x) / 4))
    assert (result.status, result.iterations) == ("converged", 1)
    assert result.value == pytest.approx(0.5)


x, X = cp.Variable(2, name="x"), cp.Variable((2, 2), name="X")
SQUARES = cp.sum_squares(x)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (
            lambda: dc.Problem(SQUARES, SQUARES + cp.sqrt(x[0])),
            r"h must be convex, but its term sqrt\(x\[0\]\) is concave. Move it into g",
        ),
        (lambda: dc.Problem(cp.abs(x[0] * x[1]), 0), r"g must be convex.*of x\[0\] \* x\[1\]\. "),
        (lambda: dc.Problem(cp.abs(x), 0), r"g must be a scalar.*shape \(2,\)"),
        (lambda: dc.Problem("x", 0), "g must be a CVXPY expression or a number"),
        (lambda: dc.Problem(SQUARES, len), "use minimize"),
        (lambda: dc.Problem(1, 2), "no variables"),
        (lambda: dc.Problem(SQUARES, 0, [x]), "Constraint 0 is of the type Variable"),
        (lambda: dc.Problem(cp.norm(x - [1, np.nan]), 0), r"in g has NaN at \[1\]"),
        (
            lambda: dc.Problem(0, cp.norm(sp.csr_array([[0, np.inf]]) @ x)),
            r"in h has infinity at \[0, 1\]",
        ),
        (lambda: dc.Problem(SQUARES, 0, [x >= 0, x <= [np.nan, 1]]), r"constraint 1 has NaN"),
        (lambda: dc.Problem(SQUARES, 0, [cp.norm(x - np.inf) <= 1]), "constraint 0 has infinity"),
        (
            lambda: dc.Problem(SQUARES, 0).solve(x0=[1, 2, 3]),
            r"x0 for x has the shape \(3,\).*\(2,\)",
        ),
        (lambda: dc.Problem(cp.norm1(X), 0).solve(x0=[1, 2, 3, 4]), r"shape \(4,\)"),
        (lambda: dc.Problem(SQUARES, 0).solve(x0=[1, np.nan]), r"x0 for x has NaN at \[1\]"),
        (lambda: dc.Problem(SQUARES, 0).solve(x0=[1j, 0]), "is complex"),
        (lambda: dc.Problem(SQUARES, 0).solve(x0={X: 1}), "not one of the model's variables"),
        (lambda: dc.Problem(SQUARES, cp.norm1(X)).solve(x0=[1, 2]), r"2 variables \(x, X\).*dict"),
        (lambda: dc.Problem(cp.exp(x[0]), 0).solve(solver="osqp"), "OSQP cannot.*CLARABEL"),
        (lambda: dc.Problem(cp.lambda_max(X), 0).solve(solver="ecos"), "ECOS cannot"),
        (lambda: dc.Problem.from_cvxpy(SQUARES), "takes a cvxpy.Problem"),
    ],
)
def test_model_errors(run, message):
    with pytest.raises(dc.ModelError, match=message):
        run()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "'auto', 'dca', 'bdca', 'nmbdca', 'ppmdc'"),
        ({"solver": "magic"}, "installed ones are .*CLARABEL"),
        ({"sigma": -1}, "sigma must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"max_iter": 2.5}, "max_iter must be"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"seed": -1}, "seed must be"),
        ({"callback": 3}, "callback must be"),
        ({"solver_options": {"eps": 1}}, "name one with solver="),
        *[({"solver": one, "solver_options": {"nope": 1}}, "does not take") for one in SOLVERS],
    ],
)
def test_option_errors(options, message):
    with pytest.raises(ValueError, match=message):
        worked_example()[0].solve(**options)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_problem_can_be_copied_after_a_solve(clone):
    problem, x = worked_example()
    problem.solve(solver="CLARABEL")
    twin = clone(problem)
    assert twin.solve(x0=[3, 3], solver="CLARABEL").value == pytest.approx(-1.125)
    assert twin.variables()[0] is not x
