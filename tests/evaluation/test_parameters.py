"""A new value of a parameter gives the model that the same number would have given."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dcmodel as dc
from dcmodel.evaluation.layout import Layout
from dcmodel.evaluation.lowering.driver import Lowering
from dcmodel.evaluation.passes.tape import Tape
from dcmodel.expressions.constants import constant_value, dense
from dcmodel.expressions.internals import with_arguments

from atom_cases import CASES as ATOMS
from atom_cases import build, draw, label
from support import SCALE

pytestmark = pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")

x, z = cp.Variable(3), cp.Variable(3, complex=True)
X, LONG = cp.Variable((3, 2)), cp.Variable(160)
BAND = sp.csr_array(sp.eye_array(160) - sp.eye_array(160, k=1))
UNSORTED = sp.csr_array(([1.0, 2, 3, 4], [2, 0, 2, 1], [0, 3, 4]), shape=(2, 3))


class Leaves:
    """Parameters of many kinds, with seeded values."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.s, self.t = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
        self.v, self.w = cp.Parameter(3), cp.Parameter(3, nonneg=True)
        self.M, self.P = cp.Parameter((3, 3)), cp.Parameter((3, 3), PSD=True)
        self.c, self.C = cp.Parameter(3, complex=True), cp.Parameter((3, 3), complex=True)
        self.big, self.long = cp.Parameter((150, 160)), cp.Parameter(160)
        self.stack = cp.Parameter((2, 3, 3))
        self.banded = cp.Parameter((160, 160), sparsity=BAND.nonzero())
        self.all = [one for one in vars(self).values() if isinstance(one, cp.Parameter)]
        self.redraw(self.all)

    def redraw(self, parameters):
        for one in parameters:
            value = self.rng.normal(size=one.shape)
            if one is self.banded:
                one.value_sparse = sp.coo_array((value[one.sparse_idx], one.sparse_idx), one.shape)
            elif one is self.P:
                one.value = value @ value.T + np.eye(3) / 100  # matrix_frac inverts it.
            elif one.is_complex():  # At times real, which must not be taken for a promise.
                one.value = value + 1j * self.rng.normal(size=one.shape) * self.rng.integers(2)
            else:
                one.value = np.abs(value) + 0.1 if one.is_nonneg() else value


def unrolled(p):
    """Written out term by term, this state would have 3³⁰ of them."""
    state = x
    for _ in range(30):
        state = p.M @ state / 2 + p.v
    return cp.norm1(state)


CASES = {
    "weight": lambda p: p.s * cp.norm1(x) + cp.sum_squares(x),
    "offset": lambda p: cp.norm(x - p.v) + p.s,
    "entrywise": lambda p: cp.sum(cp.multiply(p.w, cp.abs(cp.multiply(p.v, x) + 1))),
    "broadcast": lambda p: cp.norm1(cp.multiply(p.v[:, None], X) - p.w[:, None] + p.s),
    "nested": lambda p: p.s * (p.t * cp.norm(p.s * (x - p.v) + p.t * x) + p.s),
    "nonlinear": lambda p: cp.sqrt(p.s * p.t) * cp.norm(x - cp.exp(p.v)) + cp.max(p.M) * x[0],
    "quotient": lambda p: cp.norm1(x / p.w) / p.s + cp.quad_over_lin(x - p.v, p.t),
    "loop": lambda p: sum(p.w[i] * cp.abs(x[i] - p.M[i][1]) + x[i] / p.w[i] for i in range(3)),
    "views": lambda p: cp.norm1(p.M.T[::-1] @ x + cp.vec(p.M, order="C")[[0, 5, 5]]),
    "matrix": lambda p: cp.norm1(p.M @ X) + cp.norm1(X.T @ p.M) + p.v @ x + cp.norm1(X.T @ p.v),
    "stack": lambda p: cp.sum(cp.abs(p.stack @ X)),
    "unrolled": unrolled,
    "large": lambda p: cp.sum_squares(p.big @ (LONG - p.long)) + cp.norm1(LONG[:150] @ p.big),
    "large twice": lambda p: cp.norm1(p.big @ LONG - 1) + cp.norm(p.big @ LONG[::-1]),
    "scalars with a shape": lambda p: (
        cp.quad_over_lin(x, p.P[:1, :1]) + cp.quad_over_lin(x, D[:1, 2:])
    ),
    "unsorted sparse": lambda p: cp.norm1((p.s * UNSORTED).T @ x[:2]) + cp.norm(p.t * UNSORTED @ x),
    "large diagonal": lambda p: cp.norm1(cp.diag(p.long) @ LONG),
    "sparse": lambda p: cp.norm1(p.banded @ LONG) + cp.norm(LONG @ p.banded + p.banded[3]),
    "sparse entrywise": lambda p: cp.sum(cp.abs(cp.multiply(p.banded, LONG[0]) - p.banded)),
    "scaled sparse": lambda p: cp.norm1((p.s * BAND + cp.Constant(BAND.T) / p.t) @ LONG),
    "dense row": lambda p: cp.norm1(LONG - p.s * cp.sum(LONG)),
    "kron": lambda p: cp.norm1(cp.kron(p.M, X)) + cp.max(cp.kron(X, p.M)),
    "convolve": lambda p: cp.norm1(cp.convolve(p.v, x)),
    "huber": lambda p: cp.sum(cp.huber(x - p.v, p.s)) + cp.huber(p.v[0], p.t),
    "dotsort": lambda p: cp.dotsort(x, p.v[:2]),
    "quad_form": lambda p: cp.quad_form(x - p.v, p.P) + cp.quad_form(X[:, 0], p.P),
    "diagonal quad_form": lambda p: cp.quad_form(x, cp.psd_wrap(cp.diag(p.w))),
    "matrix_frac": lambda p: cp.matrix_frac(x, p.P),
    "complex": lambda p: cp.norm(p.C @ z - p.c) + cp.norm1(cp.multiply(p.c, x) + z / p.c),
    "spectral": lambda p: cp.lambda_max(p.P + cp.diag(x)) + cp.normNuc(p.s * X),
    "maximum": lambda p: cp.sum(cp.maximum(x, p.v, p.s * x)) + cp.norm1(cp.hstack([x, p.v])),
}


@pytest.mark.parametrize("seed", range(2 * SCALE))
@pytest.mark.parametrize("name", CASES)
def test_new_values_need_no_new_lowering(name, seed, lowerings):
    leaves = Leaves(seed)
    rng, g = leaves.rng, CASES[name](leaves)
    problem = dc.Problem(g, g / 2)
    for share in (0.0, 1.0, 0.3, 0.3, 0.6):
        leaves.redraw([one for one in leaves.all if rng.random() < share])
        point = {v: rng.normal(size=v.shape) for v in problem.variables()}
        point |= {z: point[z] + 1j * rng.normal(size=3)} if z in point else {}
        for variable, value in point.items():
            variable.value = value
        found, expected = problem.evaluate(), float(np.real(g.value))
        assert (found.g, found.h) == pytest.approx((expected, expected / 2), rel=1e-8)
    assert len(lowerings) == 1


def with_parameters(node, made):
    """The expression with a parameter in the place of each constant."""
    if isinstance(node, cp.Constant):
        value = dense(node.value)
        known = {
            "nonneg": node.is_nonneg(),
            "nonpos": node.is_nonpos(),
            "complex": node.is_complex(),
        }
        attribute = next(({name: True} for name in known if known[name]), {})
        made.append(cp.Parameter(node.shape, value=value, **attribute))
        return made[-1]
    return (
        with_arguments(node, [with_parameters(a, made) for a in node.args]) if node.args else node
    )


@pytest.mark.parametrize("case", ATOMS, ids=label)
def test_every_atom_follows_its_parameters(case):
    (expression, variables), parameters, rng = build(case), [], np.random.default_rng(0)
    expression, layout = with_parameters(expression, parameters), Layout(variables)
    lowering = Lowering(layout)
    template = lowering.finish(lowering.lower(expression, "the test").forms())
    for one in parameters:
        one.value = one.value * rng.uniform(1, 1.5)
    for variable in variables:
        variable.value = draw(variable.name(), rng)
    graph, rows = template.numbers({id(one): np.asarray(one.value) for one in parameters})
    point = layout.write({v.id: np.asarray(v.value) for v in variables}, np.zeros(layout.n))
    z = Tape(graph).forward(point).z
    found = sum(1j**i * (part.matrix @ z + part.offset) for i, part in enumerate(rows))
    np.testing.assert_allclose(found, dense(expression.value).ravel(order="F"), atol=1e-8)


def test_zero_is_a_value_like_any_other(lowerings):
    u, lam = cp.Variable(3), cp.Parameter(nonneg=True)
    objective = cp.sum_squares(u - [0.5, 2, 9]) / 2 + dc.mcp(u, lam, gamma=2)
    problem = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(objective), [lam * u[2] <= 27]))
    for lam.value, expected in [(0, [0.5, 2, 9]), (3, [0, 0, 9]), (0, [0.5, 2, 9])]:
        np.testing.assert_allclose(problem.solve()[u], expected, atol=1e-6)
    assert len(lowerings) == 1


def test_a_value_that_changes_the_structure_is_lowered_again(lowerings):
    P, A, cap = cp.Parameter((3, 3), PSD=True), cp.Parameter((160, 160)), cp.Parameter(3)
    g = cp.quad_form(x - 2, P) + cp.sum_squares(A @ LONG - 1)
    problem = dc.Problem(g, 0, [x <= cap])
    P.value, A.value, cap.value = np.eye(3), np.eye(160), [1, 1, np.inf]
    for parameter, value, count in [
        (P, np.diag([1.0, 2, 3]), 1),
        (cap, [0, 1, np.inf], 1),
        (A, np.diag(np.arange(160.0) % 3), 1),
        (P, np.eye(3) + 1, 2),
        (cap, [0, 1, 1], 3),
        (A, np.eye(160) + np.eye(160, k=1) / 2, 4),
    ]:
        parameter.value = value
        reference = cp.Problem(cp.Minimize(g), [x <= np.minimum(cap.value, 1e3)])
        expected = reference.solve("CLARABEL", ignore_dpp=True)
        assert problem.solve().value == pytest.approx(expected, abs=1e-6)
        assert len(lowerings) == count


@pytest.mark.parametrize(
    ("make", "bad", "message"),
    [
        (lambda p: cp.norm1(x / p), 0, "divides by zero"),
        (lambda p: cp.quad_over_lin(x, p), -1, "needs a positive denominator"),
        (lambda p: cp.norm1(x - cp.sqrt(p)), -1, r"sqrt\(p\) in g has NaN"),
        (lambda p: cp.norm1(x - p), np.inf, "p in g has infinity"),
        (lambda p: cp.norm1((p * np.ones((150, 160))) @ LONG), np.inf, "p in g has infinity"),
        (lambda p: cp.norm1(p * (x + 1e300)), 1e300, "inside an atom has infinity"),
    ],
)
def test_a_bad_value_is_named_and_can_be_mended(make, bad, message):
    p = cp.Parameter(name="p", value=1.0)
    g = make(p)
    problem, point = dc.Problem(g, 0), np.ones(g.variables()[0].shape)
    p.value = bad
    for _ in range(2):
        with pytest.raises(dc.ModelError, match=message):
            problem.solve()
    p.value = 2.0
    assert problem.evaluate(point).g == dc.Problem(g, 0).evaluate(point).g


def test_a_run_under_way_keeps_its_values():
    u, centre = cp.Variable(), cp.Parameter(value=1.0)
    problem = dc.Problem(cp.square(u - centre), cp.square(u - centre) / 2)
    steps = problem.iterate("dca", x0=9)
    next(steps)
    centre.value = -5.0
    assert problem.solve()[u] == pytest.approx(-5)
    assert list(steps)[-1].y == pytest.approx([1])


@pytest.mark.filterwarnings("ignore:dcmodel has no rule")
def test_an_atom_without_a_rule_follows_its_parameter():
    u, s, p = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter(nonneg=True, value=1)
    problem = dc.Problem(cp.perspective(cp.square(u) + p, s), 0)
    for p.value in (1, 3):
        assert problem.evaluate({u: 2, s: 2}).g == pytest.approx(2 + 2 * p.value)


D = np.array([[1.0, 0, 2], [0, 3, 0], [4, 0, 0]])


@pytest.mark.parametrize(
    ("make", "stays_sparse"),
    [
        (lambda A: 2 * A.T - A / 3, True),
        (lambda A: cp.hstack([A, D]), True),
        (lambda A: cp.vstack([A @ A, A[:2]]), True),
        (lambda A: cp.pos(-A) + cp.imag((1j * A).H) + cp.transpose(A, (0, 1)), True),
        (lambda A: cp.concatenate([A, D]), False),
        (lambda A: cp.broadcast_to(A, (2, 3, 3)), False),
        (lambda A: np.ones((2, 3, 3)) @ A, False),
        (lambda A: A[0] + A[D > 0][:3] + cp.sum(A, axis=0) + cp.diag(A) + A[0, 2], False),
    ],
)
def test_expressions_of_sparse_data(make, stays_sparse):
    value = constant_value(make(cp.Constant(sp.csr_array(D))))
    np.testing.assert_allclose(dense(value), make(cp.Constant(D)).value)
    assert sp.issparse(value) == stays_sparse


def test_an_exponent_follows_its_parameter():
    x, p = cp.Variable(), cp.Parameter(nonneg=True)
    problem = dc.Problem(cp.abs(x) + cp.power(cp.Constant(2.0), p), 0)
    assert problem.parameters() == [p]
    for p.value in (2, 3, 0, 1):
        assert problem.solve().value == 2**p.value


@pytest.mark.parametrize("dimensions", ["3D", "ND"])
def test_a_power_cone_follows_its_exponent(dimensions):
    x, alpha = cp.Variable(2), cp.Parameter(value=0.5)
    cone = cp.PowCone3D(2, x[1], x[0], alpha)
    if dimensions == "ND":
        cone = cp.PowConeND(cp.hstack([2, x[1]]), x[0], cp.hstack([alpha, 1 - alpha]))
    problem = dc.Problem(-x[0], 0, [cone, x[1] <= 1])
    for alpha.value in (0.3, 0.6):
        assert problem.solve().value == pytest.approx(-(2**alpha.value))
    alpha.value = 1.5
    with pytest.raises(dc.ModelError, match="exponents of a power cone"):
        problem.solve()
