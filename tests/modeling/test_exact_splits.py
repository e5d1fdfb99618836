"""The splits that users work out by hand, and the signs that they rest on."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.expressions.analysis import analyse

p, x = cp.Variable(2, nonneg=True), cp.Variable((3, 2))
boxed, below = cp.Variable(2, bounds=[1, 3]), cp.Variable(bounds=[-4, -1])


@pytest.mark.parametrize(
    ("expression", "convex", "concave"),
    [
        (3 / (p + 1), True, False),
        (np.array([1, -2]) / cp.sqrt(p), False, False),
        (1 / (2 * boxed - 1), True, False),
        (2 / below, False, True),
        (cp.log(1 + p[0] / (0.5 * p[1] + 0.1)), False, False),
        (cp.log1p(2 * cp.multiply(p, cp.inv_pos(boxed))), False, False),
        (cp.log(p[0] * boxed[1]), False, True),
        (cp.sqrt(x[0, 0] ** 2 + 4 * (x[1, 0] - 1) ** 2 + 2), True, False),
        (cp.sqrt(cp.sum(cp.square(x), axis=1) / 3 + cp.square(p[0])), True, False),
        (cp.sqrt(cp.sum_squares(x) + cp.quad_form(p, np.array([[2, 1], [1, 2]]))), True, False),
    ],
)
def test_the_split_is_exact_and_has_no_squares(expression, convex, concave):
    g, h = dc.split(expression)
    assert g.is_convex() and h.is_convex()
    assert (h.is_constant(), g.is_constant()) == (convex, concave)
    rng = np.random.default_rng(0)
    for _ in range(3):
        p.value, x.value = rng.random(2), rng.normal(size=(3, 2))
        boxed.value, below.value = 1 + 2 * rng.random(2), -1 - rng.random()
        np.testing.assert_allclose(g.value - h.value, expression.value)
        assert np.abs(g.value).max() + np.abs(h.value).max() < 6 + np.abs(expression.value).max()


@pytest.mark.parametrize(
    "tell", [lambda u: [u >= 0.5], lambda u: [u[0] >= 0, u[1:] >= 1], lambda u: [u[0] + u[1] >= 1]]
)
def test_constraints_tell_signs(tell):
    u = cp.Variable(2)
    objective = cp.Minimize(cp.sum_squares(u) + 16 / (u[0] + u[1]))
    with pytest.raises(dc.ModelError, match="sign of its denominator"):
        dc.split(objective.expr)
    result = dc.Problem.from_cvxpy(cp.Problem(objective, tell(u))).solve("dca")
    assert (result.iterations, result.value) == (1, pytest.approx(6 * 2 ** (2 / 3)))


def random_arithmetic(rng, depth):
    if depth == 0:
        u = cp.Variable(2, nonneg=rng.random() < 0.3)
        leaves = [u, -cp.abs(u), cp.square(u), cp.Constant(rng.integers(-1, 2) * 1.5), u[0]]
        return [*leaves, cp.Parameter(nonpos=True), cp.Constant([1, -1])][rng.integers(7)]
    a, b = random_arithmetic(rng, depth - 1), random_arithmetic(rng, rng.integers(depth))
    return [lambda: a + b, lambda: a - b, lambda: cp.multiply(a, b), lambda: a / b][
        rng.integers(4)
    ]()


def test_our_analysis_of_arithmetic_is_cvxpys():
    questions = "is_constant", "is_affine", "is_convex", "is_concave", "is_nonneg", "is_nonpos"
    for seed in range(500):
        ours, theirs = (random_arithmetic(np.random.default_rng(seed), 1 + seed % 3) for _ in "ab")
        analyse(ours)
        assert all(getattr(ours, name)() == getattr(theirs, name)() for name in questions), seed
