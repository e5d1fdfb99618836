import importlib
import inspect
import pkgutil

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.transforms.partial_optimize import partial_optimize

import dcmodel as dc
from dcmodel.evaluation.atoms.fallback import EXOTIC
from dcmodel.evaluation.context import RULES
from dcmodel.evaluation.passes.jacobian import Jacobian

from atom_cases import CASES, build, draw, label
from support import Taped


def load(variables, rng, ties):
    for variable in variables:
        variable.value = draw(variable.name(), rng, ties)


@pytest.mark.parametrize("case", CASES, ids=label)
def test_value_and_subgradient_inequality(case):
    expression, variables = build(case)
    taped, rng = Taped(expression, variables), np.random.default_rng(1)
    points = []
    for ties in [False, True] * 4:
        load(variables, rng, ties)
        points.append(taped.x())
        expected = expression.value
        expected = expected.toarray() if sp.issparse(expected) else expected
        expected = np.reshape(expected, expression.shape)
        np.testing.assert_allclose(taped.value(points[-1]), expected, rtol=1e-9, atol=1e-9)
    if expression.is_complex():
        return
    weights = rng.random(expression.shape) * (1 if expression.is_convex() else -1)

    def f(x):
        return np.sum(weights * taped.value(x).real)

    for x in points:
        w = taped.subgradient(x, weights)
        for other in points:
            for u in (other, x + 1e-4 * (other - x)):
                assert f(u) >= f(x) + w @ (u - x) - 1e-10 * (1 + abs(f(x)))


@pytest.mark.parametrize("case", CASES, ids=label)
def test_jacobian_agrees_with_the_reverse_pass(case):
    expression, variables = build(case)
    taped, rng = Taped(expression, variables), np.random.default_rng(2)
    load(variables, rng, ties=False)
    jacobian, weights = Jacobian(taped.graph, taped.rows[0].matrix), rng.random(expression.size)
    entries = jacobian(taped.tape, taped.tape.forward(taped.x())) * weights[jacobian.rows]
    total = np.bincount(jacobian.columns, entries, taped.layout.n)
    np.testing.assert_allclose(total, taped.subgradient(taped.x(), weights), atol=1e-8)


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
@pytest.mark.parametrize("case", [c for c in CASES if not build(c)[0].is_affine()], ids=label)
def test_subproblem_agrees_with_cvxpy(case, solver):
    """Each atom's epigraph, scaled and packed for the solver, has CVXPY's own minimum."""
    expression, variables = build(case)
    rng = np.random.default_rng(3)
    load(variables, rng, ties=False)
    pull = sum(cp.sum_squares(v - draw(v.name(), rng)) for v in variables)
    term = cp.sum(expression if expression.is_convex() else -expression)
    result = dc.Problem(term + pull, 0).solve(solver=solver)
    assert result.status == "converged"
    ours = float(np.real((term + pull).value))
    assert result.value == pytest.approx(ours, abs=1e-6)
    try:
        expected = cp.Problem(cp.Minimize(term + pull)).solve(solver="CLARABEL")
    except (ValueError, TypeError, IndexError):
        # CVXPY cannot canonicalise this use, but its values show that no point nearby is lower.
        best = [v.value for v in variables]
        for _ in range(200):
            for v, at in zip(variables, best):
                v.value = at + 1e-2 * draw(v.name(), rng)
            assert (term + pull).value >= ours - 1e-6
        return
    assert result.value == pytest.approx(expected, rel=1e-5, abs=1e-5)


def all_atoms():
    for module in pkgutil.walk_packages(cp.atoms.__path__, "cvxpy.atoms."):
        for _, kind in inspect.getmembers(importlib.import_module(module.name), inspect.isclass):
            if issubclass(kind, Atom) and kind.__module__ == module.name:
                yield kind


def can_be_dcp(kind):
    """False only where both curvature tests are a bare `return False`, or are abstract."""
    endings = [
        inspect.getsource(test).split()[-2:] for test in (kind.is_atom_convex, kind.is_atom_concave)
    ]
    return any(end != ["return", "False"] and end[0] != "raise" for end in endings)


def test_every_dcp_atom_has_a_rule_or_is_listed_as_exotic():
    bases = {"AffAtom", "BinaryOperator", "UnaryOperator", "Wrap", "LogicExpression"}
    bases |= {"_NaryLogicExpression", "SymbolicQuadForm"}  # The last exists only inside CVXPY.
    atoms = {kind for kind in all_atoms() if can_be_dcp(kind) and kind.__name__ not in bases}
    assert len(atoms) > 60
    without = {kind.__name__ for kind in atoms - set(RULES)}
    assert without == set(EXOTIC) - {"PartialProblem"}  # which is no Atom


class cosh(Elementwise):
    def numeric(self, values):
        return np.cosh(values[0])

    def _grad(self, values):
        return [sp.diags_array(np.ravel(np.sinh(values[0]), order="F"), format="csc")]

    def sign_from_args(self):
        return True, False

    def is_atom_convex(self):
        return True

    def is_atom_concave(self):
        return False

    def is_incr(self, idx):
        return False

    def is_decr(self, idx):
        return False


def test_users_own_atom_falls_back_with_a_warning():
    x = cp.Variable(2)
    with pytest.warns(UserWarning, match="atom cosh"):
        problem = dc.Problem(cp.sum_squares(x - [1, -1]) * 2, cp.sum(cosh(x)), [cp.abs(x) <= 2])
    result = problem.solve(x0=[0, 0])
    assert result.status == "converged"
    np.testing.assert_allclose(4 * (x.value - [1, -1]), np.sinh(x.value), atol=1e-5)


@pytest.mark.filterwarnings("ignore:dcmodel has no rule")
def test_users_own_atom_in_a_dc_constraint():
    x = cp.Variable(nonneg=True)
    assert dc.Problem(x, 0, [cosh(x) >= 2]).solve(x0=3).value == pytest.approx(np.arccosh(2))


@pytest.mark.filterwarnings("ignore:dcmodel has no rule")
def test_users_own_atom_in_g_is_named():
    x = cp.Variable()
    with pytest.raises(dc.ModelError, match="no canonical form for the atom cosh"):
        dc.Problem(cosh(x), cp.abs(x)).solve()


@pytest.mark.filterwarnings("ignore:dcmodel has no rule")
def test_exotic_atoms():
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    g = cp.perspective(cp.square(x), s) + s
    assert dc.Problem(g, cp.abs(x), [x >= 1]).solve(x0={x: 2, s: 1}).value == pytest.approx(1)

    u, y = cp.Variable(2), cp.Variable(2)
    box = cp.suppfunc(u, [cp.abs(u) <= 1])
    assert dc.Problem(cp.sum_squares(y), box(y)).solve(x0=[1, -1]).value == pytest.approx(-0.5)
    assert u.value is None

    t = cp.Variable()
    distance = partial_optimize(cp.Problem(cp.Minimize(cp.abs(x - t)), [t >= 2]), [t])
    result = dc.Problem(distance + x**2, 0).solve(x0=0)
    assert result.value == pytest.approx(1.75, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "dca"])
def test_indicator_of_a_nonconvex_set(method):
    x = cp.Variable(name="x")
    objective = (x - 0.2) ** 2 + cp.transforms.indicator([x**2 >= 1])
    typed = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(objective)))
    for problem in typed, dc.Problem(objective, 0):
        assert problem.solve(method, x0=2).value == pytest.approx(0.64)
        assert "x**2" in problem.explain()


def test_indicator_is_a_domain():
    x = cp.Variable()
    assert dc.Problem(cp.transforms.indicator([x <= 2, x >= -1]), x**2).solve(x0=1).value == -4
