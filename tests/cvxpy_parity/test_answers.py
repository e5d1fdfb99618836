"""Models on which a wrong assumption about CVXPY or a solver would give a wrong answer."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc

from support import SOLVERS, solve

pytestmark = pytest.mark.filterwarnings("ignore:Power atom", "ignore:Solution may be inaccurate")


@pytest.mark.parametrize("approx", [True, False])
@pytest.mark.parametrize(
    "two", [2, 2.0, np.float32(2), np.int8(2), np.array(2.0), Fraction(2), cp.Constant(2.0)]
)
def test_a_square_has_no_domain_however_it_is_typed(two, approx):
    x = cp.Variable()
    assert solve(cp.Minimize(cp.power(x - 3, two, approx=approx) + x)).value == pytest.approx(2.75)


@pytest.mark.parametrize(
    ("p", "options"),
    [
        (4.0, {}),
        (6, {}),
        (6, {"approx": False}),
        (3, {"approx": False}),
        (4 / 3, {}),
        (4 / 3, {"approx": False}),
        (2.0001, {}),
        (2.1, {"max_denom": 2}),
        (1.4, {"max_denom": 3}),
    ],
)
def test_the_domain_of_a_power_is_that_of_its_canonical_form(p, options):
    x = cp.Variable()
    for slope in (1, -1):
        model = cp.Problem(cp.Minimize(cp.power(x, p, **options) + slope * x))
        with np.errstate(invalid="ignore"):
            model.solve(solver="CLARABEL", use_quad_obj=False)
        expected = model.solution.opt_val
        assert model.solve(method="dc") == pytest.approx(expected, abs=1e-4)


def test_a_fractional_power_keeps_its_sign_in_a_nonconvex_model():
    x = cp.Variable()
    assert solve(cp.Minimize((x + 1) ** 2 - x ** (4 / 3)), x0=-1).x == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("attribute", ["integer", "boolean"])
def test_an_empty_list_marks_no_entry(attribute):
    x = cp.Variable(3, **{attribute: []})
    assert solve(cp.Minimize(cp.norm1(x - 2.5))).value == 0


@pytest.mark.parametrize("solver", [None, "HIGHS", "SCIP", "SCIPY"])
def test_verdicts_on_integer_models(solver):
    z, n = cp.Variable(2, boolean=True), cp.Variable(2, integer=True)
    odd = [z[0] == z[1], cp.sum(z) == 1]
    assert solve(cp.Minimize(z[0]), odd, solver=solver).status == "infeasible"
    assert solve(cp.Minimize(n[0]), odd, solver=solver).status == "infeasible"
    assert solve(cp.Minimize(n[0]), [n[0] == 2 * n[1] + 1], solver=solver).status == "unbounded"


def test_integers_far_from_zero():
    x = cp.Variable(2, integer=True)
    result = solve(cp.Minimize(cp.norm1(x)), [cp.norm(x - 1000) <= 2.5], solver="SCIP")
    assert (result.status, result.value) == ("converged", 1997)
    a = np.array([[1.0, 0.4], [0.3, 1.2], [0.7, -0.5]])
    b = a @ [3000.4, 2990.7]
    grid = np.mgrid[2995:3005, 2985:2995].reshape(2, -1).T
    best = ((grid @ a.T - b) ** 2).sum(axis=1).min()
    result = solve(cp.Minimize(cp.sum_squares(a @ x - b)), time_limit=20)
    assert (result.status, result.value) == ("converged", pytest.approx(best))


@pytest.mark.parametrize("solver", [None, *SOLVERS, "OSQP", "HIGHS", "SCIPY"])
@pytest.mark.parametrize("gap", [2e-4, 2e-6])
def test_a_distant_optimum_is_not_called_unbounded(solver, gap):
    x = cp.Variable(2)
    result = solve(cp.Maximize(x[0]), [x[0] <= (1 - gap) * x[1] + 1, x[1] <= x[0]], solver=solver)
    if solver in ("SCS", "OSQP") and result.status == "solver_error":
        return  # A first-order solver may give up here, but it may not mislead.
    assert (result.status, result.value) == ("converged", pytest.approx(1 / gap, rel=1e-3))


@pytest.mark.parametrize("solver", [None, *SOLVERS, "OSQP", "HIGHS", "SCIPY", "SCIP"])
def test_true_verdicts_stand(solver):
    x = cp.Variable(3)
    wedge = [x[0] <= 0.7 * x[1] + 1, 0.7 * x[1] <= x[0], x[2] == x[0] / 3]
    assert solve(cp.Maximize(x[0]), wedge, solver=solver).status == "unbounded"
    empty = [*wedge, 0.7 * x[1] >= x[0] + 1]
    assert solve(cp.Maximize(x[0]), empty, solver=solver).status == "infeasible"


@pytest.mark.parametrize(
    ("solver", "options"),
    [("OSQP", {"eps_prim_inf": 0.1, "eps_dual_inf": 0.1}), ("SCS", {"eps_infeas": 0.1})],
)
def test_a_verdict_with_a_poor_certificate_is_not_reported(solver, options):
    x = cp.Variable(2)
    far = [x[0] >= x[1] + 1, x[1] >= 0.999 * x[0]]
    near = [x[0] <= 0.999 * x[1] + 1, x[1] <= x[0]]
    for model in (cp.Problem(cp.Minimize(x[0]), far), cp.Problem(cp.Maximize(x[0]), near)):
        model.solve(solver=solver, **options)
        assert model.status in cp.settings.INF_OR_UNB  # which is false
        result = dc.Problem.from_cvxpy(model).solve(solver=solver, solver_options=options)
        assert result.status == "solver_error" or result.value == pytest.approx(1000, rel=1e-4)


def test_perspectives():
    x, s, t = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    inner = cp.perspective(cp.square(x - 1) + 1, s)
    for objective, constraints in [
        (cp.perspective(inner + cp.square(s - 1), t) + cp.square(t - 2), [x >= 3]),
        (cp.perspective(cp.square(x) + 1, s, f_recession=0 * x) + cp.abs(x), []),
        (-cp.perspective(cp.log(x), s) + x, [s >= 1, s <= 2]),
    ]:
        model = cp.Problem(cp.Minimize(objective), constraints)
        value = model.solve(method="dc", warm_start=False)
        data, chain, inverse = model.get_problem_data("CLARABEL", solver_opts={})
        expected = chain.invert(chain.solve_via_data(model, data), inverse).opt_val
        assert (model.status, value) == ("optimal", pytest.approx(expected, abs=1e-6))


def test_a_perspective_in_h():
    x, s = cp.Variable(bounds=[-9, 9]), cp.Variable(nonneg=True)
    problem = dc.Problem(0, cp.perspective(cp.square(x), s), [s >= 2, s <= 3, x >= 1, x <= 4])
    assert problem.solve().value == pytest.approx(-8)


def test_power_cones_with_negative_constants():
    x, y = cp.Variable(), cp.Variable()
    for cone in [
        cp.PowCone3D(x, y, -2, 0.3),
        cp.PowCone3D(x, -1, y, 0.3),
        cp.PowCone3D(-1, -1, x + y, 0.3),
        cp.PowConeND(np.array([-1.0, 2.0]), x + y, np.array([0.5, 0.5])),
        cp.ExpCone(x + y, -1, 2),
    ]:
        model = cp.Problem(cp.Minimize(x**2 + y**2), [cone])
        expected = model.solve(), model.status
        assert (model.solve(method="dc"), model.status) == pytest.approx(expected, abs=1e-5)


def test_variables_of_size_zero():
    x, empty = cp.Variable(), cp.Variable(0)
    model = cp.Problem(cp.Minimize((x - 1) ** 2 + cp.sum(empty)), [empty >= 1])
    assert model.solve(method="dc", x0={x: 0, empty: []}) == 0
    assert empty.value.shape == model.solver_stats.extra_stats[empty].shape == (0,)
    assert model.objective.value == 0
    assert cp.Problem(cp.Minimize(3)).solve(method="dc") == 3
