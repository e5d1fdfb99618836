"""Squared distances to an array of data, however they are typed and wherever the data lies."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.evaluation.passes import maps
from dcmodel.evaluation.passes.stand_ins import Distances

from support import Taped

C = cp.Variable((4, 3))
TYPINGS = {
    "sum_squares": lambda P: cp.vstack([cp.sum_squares(P - c, axis=1) for c in C]),
    "sum of squares": lambda P: cp.vstack([cp.sum((P - c[None]) ** 2, axis=1) for c in C]),
    "squared norm": lambda P: cp.vstack([cp.norm(c - P, axis=1) ** 2 for c in C]),
    "by columns": lambda P: cp.vstack([cp.sum_squares(P.T - c[:, None], axis=0) for c in C]),
    "three axes": lambda P: cp.sum(cp.square(P[:, None] - C[None]), axis=2).T,
}


def clusters(spread, shift):
    rng = np.random.default_rng(0)
    middles = rng.normal(size=C.shape) + shift
    return middles.repeat(30, axis=0) + spread * rng.normal(size=(120, 3)), middles


def fused(taped):
    return [isinstance(operation, Distances) for _, operation, *_ in taped.tape.steps]


@pytest.mark.parametrize(("spread", "shift"), [(1, 0), (1e-7, 0), (0.1, 1e9), (0, 5)])
@pytest.mark.parametrize("typing", TYPINGS)
def test_one_product_gives_each_distance_to_eleven_digits(typing, spread, shift):
    points, C.value = clusters(spread, shift)
    taped, away = Taped(TYPINGS[typing](points)), C.value[:, None] - points
    assert fused(taped) == [True]
    np.testing.assert_allclose(taped.value(taped.x()), (away**2).sum(axis=2), rtol=1e-11)
    weights = np.random.default_rng(1).random((4, 120))
    expected = 2 * np.einsum("km,kmd->kd", weights, away).ravel(order="F")
    np.testing.assert_allclose(taped.subgradient(taped.x(), weights), expected, rtol=1e-11)


def test_other_data_for_each_point_is_left_alone():
    points, C.value = clusters(1, 0)
    distances = cp.vstack([cp.sum_squares(points + j - C[j], axis=1) for j in range(4)])
    taped = Taped(distances)
    assert fused(taped) == [False]
    np.testing.assert_allclose(taped.value(taped.x()), distances.value)


def test_distances_in_a_constraint_and_to_a_parameter():
    rng, u, points = np.random.default_rng(0), cp.Variable((2, 2)), cp.Parameter((80, 2))
    clear = [cp.sum_squares(points - row, axis=1) >= 0.04 for row in u]
    problem = dc.Problem(cp.sum_squares(u - [[0, 0.5], [0, 0.5]]), 0, clear)
    for points.value in rng.normal(size=(3, 80, 2)) / 2:
        result = problem.solve(x0=np.full((2, 2), 3.0))
        gaps = ((points.value - u.value[:, None]) ** 2).sum(axis=2).min(axis=1)
        assert result.status == "converged"
        np.testing.assert_allclose(gaps, 0.04, rtol=1e-4)


def test_a_long_objective_has_cvxpys_value():
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(1500, 3)), rng.random(1500)
    nearest = cp.min(TYPINGS["sum_squares"](points), axis=0)
    for objective in (cp.sum(nearest) + cp.norm1(C), weights @ nearest - cp.sum(C)):
        value = cp.Problem(cp.Minimize(objective)).solve(method="dc", x0=points[:4])
        assert value == pytest.approx(objective.value, rel=1e-12)


@pytest.mark.parametrize("layout", ["columns", "rows", "uneven"])
def test_sums_over_subsets_of_columns_are_one_small_product(layout):
    rng, x = np.random.default_rng(0), cp.Variable((400, 6))
    x.value, weights = rng.normal(size=x.shape), rng.random(400)
    table = cp.square(x) if layout != "rows" else cp.square(x.T).T
    factors = rng.random(x.shape if layout == "uneven" else (1, 6))
    subsets = [np.delete(np.arange(6), j) for j in range(6)]
    largest = cp.maximum(*(cp.sum(cp.multiply(factors, table)[:, s], axis=1) for s in subsets))
    taped, terms = Taped(largest), factors * x.value**2
    assert isinstance(taped.tape.steps[-1][0], maps._Repeated) == (layout != "uneven")
    np.testing.assert_allclose(taped.value(taped.x()), terms.sum(axis=1) - terms.min(axis=1))
    slopes = 2 * factors * x.value * weights[:, None] * (terms > terms.min(axis=1, keepdims=True))
    np.testing.assert_allclose(taped.subgradient(taped.x(), weights), slopes.ravel("F"), atol=1e-14)


def test_a_large_selection_may_be_read_again():
    x = cp.Variable(60_000, value=np.arange(60_000.0))
    once = x[1:]
    twice = once[::-1]
    expression = cp.square(twice) + 2 * once - cp.abs(twice - once[:1])
    taped = Taped(expression)
    np.testing.assert_allclose(taped.value(taped.x()), expression.value)
