import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dcmodel as dc
from dcmodel.expressions.walk import post_order

from atom_cases import A, C, build, draw, label
from support import SCALE, Taped, solve

Q = A[:3] + A[:3].T
RNG = np.random.default_rng(1)
SIGNED, MATRIX = cp.Parameter(value=-2.0), cp.Parameter((3, 3), symmetric=True, value=Q)

CASES = [
    lambda x: cp.norm(x) - cp.norm1(x) + x[0],
    lambda x: A @ cp.square(x) - 2 * cp.abs(A @ x),
    lambda X: (cp.abs(X) - cp.square(X)).T @ sp.csr_array(A.T) / -3,
    lambda X: cp.multiply(A[:4].T, cp.exp(X) - cp.abs(X))[1:, ::2],
    lambda x, p: cp.vstack([cp.abs(x), cp.log(p), x]),
    lambda x, p: cp.cumsum(cp.hstack([cp.abs(x), cp.sqrt(p)])),
    lambda x: cp.kron(A, cp.diag(cp.square(x))),
    lambda x: cp.convolve(A[0], cp.abs(x)),
    lambda x: SIGNED * cp.sum_squares(x) + cp.norm1(x) / SIGNED,
    lambda x: cp.quad_form(x, Q),
    lambda x: -cp.quad_form(x - 1, sp.csr_array(Q)),
    lambda x: cp.quad_form(x, np.diag([1.0, -2, 0])),
    lambda x: cp.abs(cp.quad_form(x, Q)),
    lambda x: cp.quad_form(x, MATRIX),
    lambda x: cp.quad_form(cp.abs(x), Q),
    lambda x: x @ Q @ x,
    lambda x: 0.5 * x.T @ A[:3] @ x,
    lambda x: -x @ (A[:3] @ x) * SIGNED,
    lambda x: (SIGNED * x) @ Q @ x,
    lambda x: (x - 1) @ Q @ (x - 1),
    lambda x: (A @ x) @ (A[::-1] @ x),
    lambda x: cp.sum(cp.multiply(x, Q @ x)),
    lambda x, y: x @ A[:3] @ y,
    lambda x: x[0] * x[1] + x[2] * x[2],
    lambda x, s: s * (1000 * x + 1),
    lambda X, x: cp.multiply(X.T, x),
    lambda X, S: S @ X,
    lambda x, y: cp.outer(x, y),
    lambda x, y: cp.multiply(cp.abs(x), cp.square(y) - y),
    lambda s: s * s * s,
    lambda z: cp.quad_form(z, C + C.conj().T),
    lambda z: cp.real(z.H @ (C + C.conj().T) @ z),
    lambda z: cp.sum_squares(cp.abs(C @ z) - 1),
    lambda x: cp.min(cp.square(x)),
    lambda X: cp.min(cp.abs(X), axis=1, keepdims=True),
    lambda T: cp.min(cp.square(T), axis=(0, 2)),
    lambda Q: cp.max(cp.sqrt(Q), axis=0),
    lambda X: cp.max(cp.square(X) - cp.abs(X), axis=1),
    lambda long: cp.min(cp.exp(long) - cp.abs(long)),
    lambda X, v: cp.minimum(cp.abs(X), 1, cp.square(v)),
    lambda x, y: cp.maximum(cp.abs(x) - cp.square(y), cp.multiply(x, y), -1),
    lambda x: cp.pos(1 - cp.abs(x)) + cp.neg(cp.square(x) - 1),
    lambda X: cp.norm1(cp.square(X) - 1, axis=0) + cp.norm_inf(cp.abs(X) - 1, axis=0),
    lambda x: cp.abs(cp.abs(cp.abs(x) - 1) - 1),
    lambda long: cp.sum_largest(cp.abs(long) - cp.square(long), 2.5),
    lambda x: cp.sum_smallest(cp.square(x), 2),
    lambda x: cp.log_sum_exp(-cp.square(x)) + cp.sum(cp.logistic(x - cp.abs(x))),
    lambda x: cp.square(cp.norm(x - 1) - 2),
    lambda X: cp.sum_squares(cp.norm(X, axis=0) - A[:4, 0]),
    lambda x: cp.norm(cp.square(x) - 1) ** 2,
    lambda x: 100 * (x[1] - x[0] ** 2) ** 2,
    lambda X, S: cp.sum_squares(S @ X - 1),
    lambda p: cp.square(cp.log(p)) + cp.square(cp.sqrt(p) - 1) + cp.square(cp.entr(p)),
    lambda x: cp.square(cp.max(x)) + cp.square(cp.log_sum_exp(x) - cp.min(x)),
    lambda x: cp.huber(cp.abs(x) - 1, 0.5),
    lambda x: (cp.abs(x) - 1) ** 4,
    lambda p: (cp.sqrt(p) + p) ** 3 - p**5,
    lambda x: cp.log(2 + cp.square(x)) - cp.log1p(cp.abs(x)),
]


def check_split(expression, variables, rng):
    g, h = dc.split(expression)
    assert g.is_convex() and h.is_convex()
    assert g.shape == h.shape == expression.shape
    tapes, points = [Taped(part, variables) for part in (g, h)], []
    for ties in (False, False, True):
        for variable in variables:
            variable.value = draw(variable.name(), rng, ties)
        points.append(tapes[0].x())
        upper, lower = (tape.value(points[-1]) for tape in tapes)
        slack = 1e-11 * (1 + np.abs(upper).max())
        np.testing.assert_allclose(upper - lower, np.real(expression.value), atol=slack)
    for tape in tapes:  # A wrap makes CVXPY take our word for convexity, so check it too.
        ends = tape.value(points[0]) + tape.value(points[1])
        assert (
            2 * tape.value((points[0] + points[1]) / 2) <= ends + 1e-9 * (1 + np.abs(ends))
        ).all()
    return g, h


@pytest.mark.parametrize("case", CASES, ids=label)
def test_parts_are_convex_and_their_difference_is_the_expression(case):
    expression, variables = build(case)
    assert not expression.is_dcp()
    g, h = check_split(expression, variables, np.random.default_rng(0))
    np.testing.assert_allclose(g.value - h.value, np.real(expression.value), atol=1e-7)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("case", CASES, ids=label)
def test_each_split_solves(case, sign):
    expression, variables = build(case)
    rng = np.random.default_rng(0)
    x0 = {variable: draw(variable.name(), rng) for variable in variables}
    near = [cp.abs(variable - value) <= 0.4 for variable, value in x0.items()]
    objective = sign * cp.sum(expression)
    result = solve(cp.Minimize(objective), near, x0=x0, max_iter=25)
    assert result.status in ("converged", "max_iter")
    assert result.value == pytest.approx(np.real(objective.value), rel=1e-8, abs=1e-8)
    assert result.value < result.history[0].value


STEPS = [
    lambda e, f: e - f, lambda e, f: Q @ e + 1, lambda e, f: cp.abs(e - 0.5),
    lambda e, f: cp.maximum(e, f), lambda e, f: cp.minimum(e, f, 1), lambda e, f: cp.square(e),
    lambda e, f: e[::-1] - cp.max(f), lambda e, f: cp.min(e) + f, lambda e, f: cp.pos(-e),
    lambda e, f: cp.multiply(e, f), lambda e, f: cp.norm1(e) - f,
]  # fmt: skip


@pytest.mark.parametrize("seed", range(40 * SCALE))
def test_random_compositions(seed):
    rng = np.random.default_rng(seed)
    pool, variables = build(lambda x, y: [x, y, cp.abs(x - y)])
    for _ in range(4):
        pool.append(STEPS[rng.integers(len(STEPS))](pool[-1], pool[rng.integers(len(pool))]))
    check_split(pool[-1], variables, rng)


def test_size_is_linear_in_the_number_of_terms():
    def size(k):
        x = cp.Variable(k)
        terms = [cp.abs(x[i] - 1) - cp.square(x[i]) for i in range(k)]
        parts = dc.split(cp.maximum(*terms) + cp.min(cp.hstack(terms)))
        graph = Taped(parts[0], [x]).graph
        return sum(node.size for node in post_order(parts)), sum(
            b.input.matrix.nnz for b in graph.batches
        )

    assert all(large < 4.2 * small for small, large in zip(size(50), size(200)))


def test_a_large_sparse_quadratic_stays_sparse(monkeypatch):
    for name in ("eigh", "eigvalsh"):
        monkeypatch.setattr(np.linalg, name, None)
    n = 20_000
    matrix = sp.diags_array([np.ones(n - 1)] * 2, offsets=[1, -1])
    x = cp.Variable(n)
    result = solve(cp.Minimize(x @ matrix @ x), [cp.abs(x) <= 1], x0=(-1.0) ** np.arange(n) / 9)
    assert (result.route, result.value) == ("closed form", pytest.approx(-2 * (n - 1)))


def test_the_log_gap_solves_in_plain_cvxpy():
    x = cp.Variable()
    _, h = dc.split(dc.log_sum(x))
    assert cp.Problem(cp.Minimize(h - x / 2)).solve() == pytest.approx(0.5 - np.log(2))


x = cp.Variable(2, name="x")


@pytest.mark.parametrize(
    ("expression", "culprit"),
    [
        (cp.norm1(x) + 3 * cp.exp(-cp.square(x[0])), r"splits exp\(-x\[0\]\*\*2\) into"),
        (1 + x[0] / x[1], r"splits x\[0\] / x\[1\] into.*sign of its denominator"),
        (cp.sum(cp.sqrt(cp.abs(x))), r"splits sqrt\(abs\(x\)\) into"),
        (cp.norm(cp.abs(x) - 1), "Square it"),
        (cp.log(cp.abs(x[0])), "c > 0"),
    ],
)
def test_the_smallest_part_at_fault_is_shown(expression, culprit):
    with pytest.raises(dc.ModelError, match=culprit):
        dc.split(expression)


def test_a_split_that_would_explode_is_refused():
    with pytest.raises(dc.ModelError, match="limit is 20,000,000. Form only the entries"):
        dc.split(cp.Variable((2000, 10)) @ cp.Variable((10, 2000)))
    nested = x[0]
    for _ in range(40):
        nested = cp.abs(nested - 1)
    with pytest.raises(dc.ModelError, match="name inner parts with new variables"):
        dc.split(nested)
