"""Discrete choices that a neighbouring piece improves."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize

import dcmodel as dc

from support import solve


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "limit",
    [
        lambda b: dc.at_most_nonzeros(b, 5),
        lambda b: cp.norm1(b) <= cp.sum_largest(cp.abs(b), 5),
    ],
)
def test_no_swap_improves_a_best_subset(seed, limit):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(120, 25)) + 1.5 * rng.normal(size=(120, 3)) @ rng.normal(size=(3, 25))
    y, b = X[:, :10] @ rng.normal(size=10) + rng.normal(size=120), cp.Variable(25)
    result = solve(cp.Minimize(cp.sum_squares(X @ b - y)), [limit(b)])
    chosen = set(np.argsort(-np.abs(b.value))[:5])
    swaps = [list(chosen - {i} | {j}) for i in chosen for j in set(range(25)) - chosen]
    assert result.status == "converged"
    assert min(np.linalg.lstsq(X[:, s], y)[1][0] for s in swaps) >= result.value * (1 - 1e-6)


@pytest.mark.parametrize(("ratio", "least", "most"), [(1.7321, 10, 25), (3.1416, 12, 30)])
def test_the_teeth_of_a_gear_train_are_those_of_brute_force(ratio, least, most):
    n, miss = cp.Variable(4, integer=True, bounds=[least, most]), cp.Variable(bounds=[0, 10])
    rule = (ratio * n[2] * n[3] - n[0] * n[1]) ** 2 <= miss * n[2] ** 2 * n[3] ** 2
    result = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(miss), [rule])).search(budget=5)
    products = np.outer(*[np.arange(least, most + 1)] * 2).ravel()
    best = ((ratio - np.divide.outer(products, products)) ** 2).min()
    assert result.value == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_no_other_side_of_one_complementarity_is_lower(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(12, 8)), rng.normal(size=12) * 3
    x = cp.Variable(8, nonneg=True)
    cost = cp.Minimize(cp.sum_squares(A @ x - b - A.sum(axis=1)))
    result = solve(cost, [cp.minimum(x[:4], x[4:]) <= 0])
    zeros = np.arange(4) + 4 * (x.value[4:] < x.value[:4])
    for pair in range(4):
        others = np.where(np.arange(4) == pair, (zeros + 4) % 8, zeros)
        assert cp.Problem(cost, [x[others] == 0]).solve() >= result.value * (1 - 1e-5)


def test_a_small_portfolio_with_least_positions_is_near_the_best_of_all_supports():
    rng, w = np.random.default_rng(0), cp.Variable(9, nonneg=True)
    mean, loadings = rng.uniform(0.02, 0.1, 9), rng.normal(size=(12, 9)) / 10
    cost, rules = cp.Minimize(cp.sum_squares(loadings @ w) - mean @ w), [cp.sum(w) == 1, w <= 0.5]
    result = solve(cost, [*rules, dc.at_most_nonzeros(w, 3), cp.minimum(w, 0.25 - w) <= 0])
    held = cp.Parameter(9)
    fixed, values = cp.Problem(cost, [*rules, w >= 0.25 * held, w <= held]), []
    for support in itertools.combinations(range(9), 3):
        held.value = np.isin(range(9), support) * 1.0
        values.append(fixed.solve())
    assert result.status == "converged"
    assert result.value <= sorted(values)[2] + 1e-6


def test_a_search_gains_nothing_from_the_tolerance_of_a_constraint():
    teeth, miss = cp.Variable(4, integer=True, bounds=[10, 25]), cp.Variable(bounds=[0, 1])
    driven, driving = teeth[0] * teeth[1], teeth[2] * teeth[3]
    rule = (1.7321 * driving - driven) ** 2 <= miss * teeth[2] ** 2 * teeth[3] ** 2
    problem = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(miss), [rule]))
    start = {teeth: np.array([20.0, 20, 11, 21]), miss: 2.4e-7}
    value = problem.search(budget=2, x0=start).value
    assert value == pytest.approx((1.7321 - 400 / 231) ** 2, rel=1e-4)


ONE_EACH = {
    "product": lambda X: cp.multiply(X, 1 - X) <= 0,
    "minimum": lambda X: cp.minimum(X, 1 - X) <= 0,
    "largest": lambda X: cp.max(X, axis=1) >= 1,
}


@pytest.mark.parametrize("whole", ONE_EACH.values(), ids=ONE_EACH)
def test_an_assignment_is_about_as_good_as_pairwise_swaps_make_it(whole):
    rng, X = np.random.default_rng(1), cp.Variable((10, 10), nonneg=True)
    flows, distances = rng.integers(0, 9, (2, 10, 10))
    cost = cp.Minimize(cp.sum(cp.multiply(flows, X @ distances @ X.T)))
    result = solve(cost, [X.sum(0) == 1, X.sum(1) == 1, whole(X)])
    start = {"partial_guess": np.tile(np.arange(10), (2, 1)).T}
    swapped = optimize.quadratic_assignment(flows, distances, "2opt", start).fun
    assert result.status == "converged" and result.value < 1.06 * swapped


def test_complementary_products_choose_their_sides_by_the_objective():
    rng, x = np.random.default_rng(0), cp.Variable(16, nonneg=True)
    A = rng.normal(size=(30, 16)) + rng.normal(size=(30, 1))
    b = A.sum(axis=1) + 3 * rng.normal(size=30)
    result = solve(cp.Minimize(cp.sum_squares(A @ x - b)), [cp.multiply(x[:8], x[8:]) == 0])
    sides = (np.arange(8) + side for side in itertools.product((0, 8), repeat=8))
    values = sorted(optimize.nnls(A[:, side], b)[1] ** 2 for side in sides)
    assert result.status == "converged" and result.value <= values[5] * (1 + 1e-6)


def test_a_battery_never_charges_and_discharges_at_once():
    prices = 0.5 + np.sin(np.arange(60) / 6) + 0.3 * np.random.default_rng(1).normal(size=60)
    level, (into, out) = (
        cp.Variable(61, bounds=[0, 9]),
        (cp.Variable(60, bounds=[0, 2]) for _ in "io"),
    )
    cost = cp.Minimize(prices @ (into - out))
    rules = [cp.diff(level) == 0.85 * into - out / 0.85, level[0] == 5]
    result = solve(cost, [*rules, cp.multiply(into, out) == 0], time_limit=60)
    assert result.status == "converged" and result.iterations < 30
    charging = cp.Variable(60, boolean=True)
    exact = cp.Problem(cost, [*rules, into <= 2 * charging, out <= 2 - 2 * charging])
    assert result.value == pytest.approx(exact.solve("SCIPY"), rel=5e-3)


BINARIES = {
    "binary": dc.binary,
    "parabola": lambda y: cp.square(y) == y,
    "products": lambda y: cp.multiply(y, 1 - y) <= 0,
    "their sum": lambda y: y @ (1 - y) <= 0,
    "moduli": lambda y: cp.abs(2 * y - 1) >= 1,
}


@pytest.mark.parametrize("spelling", BINARIES)
def test_enough_facilities_open_however_their_choice_is_typed(spelling):
    rng, n, k = np.random.default_rng(0), 8, 20
    distances = np.linalg.norm(rng.random((n, 1, 2)) - rng.random((k, 2)), axis=2)
    shares = cp.Variable((n, k), nonneg=True)

    def model(y):
        cost = cp.sum(y) / 2 + cp.sum(cp.multiply(distances, shares)) + 0.2 * cp.max(shares.sum(1))
        return cp.Minimize(cost), [shares.sum(0) == 1, shares.sum(1) <= 15 * y]

    best = cp.Problem(*model(cp.Variable(n, boolean=True))).solve("HIGHS")
    objective, rows = model(y := cp.Variable(n, bounds=[0, 1]))
    result = solve(objective, [*rows, BINARIES[spelling](y)])
    assert result.status == "converged" and best - 1e-4 < result.value < 1.05 * best


@pytest.mark.parametrize("summed", [False, True])
def test_a_vanishing_product_tries_its_other_factor(summed):
    rng, n = np.random.default_rng(1), 25
    x, u = cp.Variable(n, nonneg=True), cp.Variable(8, bounds=[-2, 2])
    matrix = rng.normal(size=(n, n)) / 5 + 1.5 * np.eye(n)
    w = matrix @ x + rng.normal(size=(n, 8)) @ u + rng.normal(size=n)
    objective = cp.Minimize(cp.sum_squares(cp.hstack([x, w]) - 2 * rng.random(2 * n)))
    smooth = solve(objective, [w >= 0, x @ w <= 0 if summed else cp.multiply(x, w) == 0])
    x.value = u.value = None
    kinked = solve(objective, [w >= 0, cp.minimum(x, w) <= 0])
    assert smooth.status == "converged" and smooth.value < 1.01 * kinked.value
