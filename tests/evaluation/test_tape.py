import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dcmodel as dc

from support import SCALE, Taped

WEIGHTS = np.random.default_rng(0).normal(size=(3, 3))

# Each keeps a 3 × 3 expression convex, given convex operands. `a` is an affine one.
STEPS = [
    lambda e, f, a: e + f,
    lambda e, f, a: e - a,
    lambda e, f, a: cp.maximum(e, f),
    lambda e, f, a: cp.maximum(e, a[0]),
    lambda e, f, a: -cp.minimum(-e, a),
    lambda e, f, a: np.abs(WEIGHTS) @ e.T / 3,
    lambda e, f, a: e + cp.abs(a),
    lambda e, f, a: cp.square(cp.pos(e)) / 9,
    lambda e, f, a: cp.huber(cp.pos(e), 1),
    lambda e, f, a: cp.logistic(e),
    lambda e, f, a: cp.cummax(e, axis=1),
    lambda e, f, a: cp.cumsum(e, axis=0),
    lambda e, f, a: e[::-1] + cp.max(f, axis=1, keepdims=True),
    lambda e, f, a: e + cp.sum_largest(f, 1.5, axis=0),
    lambda e, f, a: e + cp.sum_largest(f, 2, axis=1),
    lambda e, f, a: e + cp.log_sum_exp(f, axis=0, keepdims=True),
    lambda e, f, a: e + cp.norm(cp.pos(f), 2, axis=1),
    lambda e, f, a: e + cp.norm_inf(a, axis=0),
    lambda e, f, a: e + cp.sum_squares(a, axis=1, keepdims=True),
    lambda e, f, a: e + cp.normNuc(a),
    lambda e, f, a: e + cp.sigma_max(a),
    lambda e, f, a: e + cp.lambda_max(a + a.T),
    lambda e, f, a: e + cp.dotsort(f, [1, 2]),
    lambda e, f, a: e + cp.pnorm(a, 3),
    lambda e, f, a: cp.vstack([e[0], f[:, 1], a[2]]),
]
# Whole numbers make ties and zeros common.
POINTS = st.lists(st.sampled_from([-1.0, 0.0, 1.0]) | st.floats(-2, 2), min_size=12, max_size=12)
RECIPES = st.lists(
    st.tuples(st.sampled_from(STEPS), *[st.integers(0, 9)] * 3), min_size=1, max_size=5
)


@settings(max_examples=200 * SCALE, derandomize=True, deadline=None, database=None)
@given(RECIPES, POINTS, POINTS)
def test_random_compositions(recipe, first, second):
    X, v = cp.Variable((3, 3)), cp.Variable(3)
    affine = [X, X - v, WEIGHTS @ X + 1, X.T - X]
    pool = list(affine)
    for step, e, f, a in recipe:
        pool.append(step(pool[-1 - e % 2], pool[f % len(pool)], affine[a % 4]))
    expression = pool[-1]
    assert expression.is_convex()
    taped, x, other = Taped(expression, [X, v]), np.array(first), np.array(second)
    X.value, v.value = x[:9].reshape((3, 3), order="F"), x[9:]
    np.testing.assert_allclose(taped.value(x), expression.value, rtol=1e-9, atol=1e-9)
    w, here = taped.subgradient(x, np.ones(9)), taped.value(x).sum()
    for u in (other, x + 1e-5 * (other - x), x - 1e-5 * (other - x)):
        assert taped.value(u).sum() >= here + w @ (u - x) - 1e-11 * (100 + abs(here))


def test_shared_subexpressions_are_evaluated_once():
    x = cp.Variable(2)
    shared = cp.abs(x)
    for _ in range(60):  # As a tree, this has 2⁶⁰ leaves.
        shared = cp.maximum(shared, shared)
    taped = Taped(shared, [x])
    assert len(taped.graph.batches) == 61
    assert taped.value(np.array([-2.0, 3.0])).tolist() == [2, 3]


def test_depth_beyond_the_recursion_limit():
    x = cp.Variable()
    h = cp.abs(x)
    for level in range(3000):
        h = cp.maximum(h, -level)
    problem = dc.Problem(x**2, h)
    assert problem.solve(x0=2).value == pytest.approx(-0.25)
    assert len(problem.explain()) < 1500


def test_terms_from_a_loop_share_one_batch():
    x = cp.Variable((50, 2))
    terms = sum(cp.norm(x[i] - x[i + 1]) for i in range(49))
    assert [(batch.width, batch.count) for batch in Taped(terms).graph.batches] == [(2, 49)]


def test_a_dense_row_is_not_repeated():
    x = cp.Variable(3000)
    graph = Taped(cp.norm1(x - cp.mean(x))).graph
    assert sum(batch.input.matrix.nnz for batch in graph.batches) <= 4 * 3000


def test_a_ray_matches_fresh_passes():
    rng = np.random.default_rng(0)
    x = cp.Variable(200)
    inner = rng.normal(size=(150, 200)) @ x - 1
    tape = Taped(cp.norm1(rng.normal(size=(160, 150)) @ inner) + cp.sum_squares(inner)).tape
    y, d = rng.normal(size=(2, 200))
    assert tape.costly
    along = tape.along(tape.forward(y), tape.direction(d), 2.5)
    np.testing.assert_allclose(along.z, tape.forward(y + 2.5 * d).z, rtol=1e-9, atol=1e-9)
