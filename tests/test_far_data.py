"""A model in map coordinates has the answer of the same model around zero."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dcmodel as dc

RNG = np.random.default_rng(0)
BEACONS, NORMALS = 30 * RNG.normal(size=(8, 2)), RNG.normal(size=(6, 2))
RANGES = np.linalg.norm(BEACONS - [3, 4], axis=1) + RNG.normal(size=8)


def models(shift):
    x, X, stops = cp.Variable(2), cp.Variable((10, 2)), [cp.Variable(2) for _ in range(5)]
    u, U = x - shift, X - shift
    ranging = cp.sum_squares(cp.vstack([beacon - u for beacon in BEACONS]), axis=1) - RANGES**2
    ends = [U[0] == 0, U[-1] == 10]
    legs = sum(cp.sum_squares(b - a) for a, b in zip(stops, stops[1:]))
    # The second and fourth stops are compared with no data at all.
    round_the_hill = [cp.norm(stops[i] - shift - np.array([5, 5.5])) >= 2 for i in (0, 2)]
    skewed, gap = NORMALS[:2] @ u, cp.Variable()
    apart = [cp.norm(a - b) >= gap for a, b in combinations(stops[:4], 2)]
    boxed = [side for stop in stops[:4] for side in (stop >= shift, stop <= shift + 10)]
    return {
        "halfspaces": (cp.sum_squares(u - 9), [NORMALS @ u <= 1]),
        "ranging": (cp.norm1(ranging), []),
        "outside a disc": (cp.norm(u - [1, 0.5]), [cp.sum_squares(u) >= 25]),
        "one place": (cp.norm1(u) + u[0] / 2, [cp.sum_squares(u) >= 25]),
        "path": (cp.sum_squares(cp.diff(X)), [*ends, cp.norm(U - np.array([5, 5.5]), axis=1) >= 2]),
        "stops": (legs, [stops[0] == shift, stops[-1] == shift + 10, *round_the_hill]),
        # From here on, no atom compares a single entry with data.
        "regression": (cp.sum(cp.minimum(cp.abs(NORMALS @ u - RANGES[:6] / 20), 1)), []),
        "outside an ellipse": (cp.norm(skewed - 0.1), [cp.norm(skewed) >= 2]),
        "packing": (-gap, [*apart, *boxed]),
    }


def problem_for(name, shift):
    objective, constraints = models(shift)[name]
    return dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(objective), constraints))


@pytest.mark.parametrize("shift", [[1e4, -1e4], [5e5, 5e6], [0.3, 1.7e9]])
@pytest.mark.parametrize("name", models(np.zeros(2)))
def test_the_answer_moves_with_the_data(name, shift):
    expected = problem_for(name, np.zeros(2)).search(budget=10).value
    problem = problem_for(name, np.array(shift))
    result = problem.search(budget=10)
    assert (result.status, result.value) == ("converged", pytest.approx(expected, rel=1e-5))
    objective = problem.g.value - problem.h.value
    assert objective == pytest.approx(expected, rel=1e-5)
    assert (
        max(np.max(one.violation()) for one in [*problem.constraints, cp.Constant(0) <= 0]) < 1e-4
    )


@pytest.mark.parametrize("now", [0, 3e4, 5e6, 1.7e9])
@pytest.mark.parametrize(
    ("lateness", "expected"),
    [
        (lambda x, now: cp.max(x) - now, 3),
        (lambda x, now: cp.max(x + 1) - cp.min(x), 4),
        (lambda x, now: cp.sum_largest(x, 2) - 2 * now, 5),
        (lambda x, now: cp.dotsort(x, np.array([2, 1])) - 3 * now, 8),
        (lambda x, now: cp.log_sum_exp(x) - now, np.log(np.exp(np.arange(4)).sum())),
        (lambda x, now: cp.sum(cp.maximum(x, now + 1.5)) - 4 * now, 8),
        (lambda x, now: cp.abs(cp.maximum(cp.max(x[:2]), cp.max(x[2:])) - now), 3),
    ],
)
def test_a_schedule_in_timestamps(lateness, expected, now):
    x = cp.Variable(4, nonneg=True)
    apart = [cp.abs(x[i] - x[j]) >= 1 for i, j in combinations(range(4), 2)]
    model = cp.Problem(cp.Minimize(lateness(x, now)), [x >= now, *apart])
    result = dc.Problem.from_cvxpy(model).solve(x0=now + np.array([9, 2, 7, 4]))
    assert (result.status, result.value) == ("converged", pytest.approx(expected, abs=1e-4))
    assert model.objective.value == pytest.approx(expected, abs=1e-4)
    assert np.diff(np.sort(x.value)).min() > 1 - 1e-5


@pytest.mark.parametrize("n", [2, 3, 5, 8])
@pytest.mark.parametrize("gaps", [lambda x: cp.norm1(cp.diff(x)), lambda x: cp.max(x) - cp.min(x)])
def test_a_variable_that_bounds_far_ones_moves_with_them(gaps, n):
    x, last, now = cp.Variable(n), cp.Variable(), 1.7e9
    g, h = 2 * (last - now) + gaps(x), gaps(x) / 2
    result = dc.Problem(g, h, [x >= now, x <= now + 5, x <= last]).solve()
    assert (result.value, result.violation) == pytest.approx((0, 0), abs=1e-5)


@pytest.mark.parametrize(
    "residual",
    [
        lambda A, x, c: A @ (x - c),
        lambda A, x, c: A @ x - c * A.sum(axis=1),
        lambda A, x, c: A[:, :40] @ cp.reshape(x - c, (40, 2), order="F") @ np.array([1, 2]),
        lambda A, x, c: cp.hstack([cp.cumsum(x) - c * np.arange(1, 81), A[80:] @ (x - c)]),
        lambda A, x, c: sp.csr_array(A * (A > 1)) @ (x - c),
    ],
)
def test_far_data_behind_a_large_linear_map(residual):
    rng, x = np.random.default_rng(1), cp.Variable(80)
    A, b = rng.normal(size=(600, 80)), rng.normal(size=600)
    near, far = (dc.Problem(cp.norm1(residual(A, x, c) - b), 0).solve().value for c in (0, 1e9))
    assert far == pytest.approx(near, rel=1e-5)


def test_a_long_chain_is_placed_by_its_ends():
    X, start = cp.Variable((500, 2)), np.array([5e5, 1.7e9])
    length = cp.sum(cp.norm(cp.diff(X), axis=1))
    result = dc.Problem(length, 0, [X[0] == start, X[-1] == start + np.array([30, 40])]).solve()
    assert (result.value, length.value) == pytest.approx((50, 50), rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_model_that_cannot_be_centred_is_not_called_feasible_in_error(seed):
    x, site = cp.Variable(2), np.array([1.7e9, 1.2e9])
    problem = dc.Problem(cp.norm(x - site - 0.3) + cp.norm1(x) / 10, 0, [cp.norm(x - site) >= 2])
    result = problem.solve(x0=site + 5 * np.random.default_rng(seed).normal(size=2))
    assert result.feasible
    assert np.linalg.norm(result.x - site) > 1.99


def test_the_trace_is_in_the_users_coordinates():
    x = cp.Variable()
    g, h = cp.square(x - 1e6) + cp.abs(x - 1e6 - 1), cp.square(x - 1e6 - 2) / 2
    problem = dc.Problem(g, h)
    result = problem.solve("dca", x0=1e6 + 8, sigma=2, trace=True)
    first = result.history[0]
    assert (first.x[0], first.w[0], first.y[0]) == (1e6 + 8, 6 + 2 * (1e6 + 8), 1e6 + 5.25)
    assert result.x[0] == result[x] == x.value == pytest.approx(1e6 - 1, rel=0, abs=1e-5)
    assert problem.evaluate(1e6 + 4) == (17, 19, 2, 2, True)
    assert problem.stationarity(result)


def test_the_origin_follows_a_parameter(lowerings):
    shift = cp.Parameter(2)
    problem = problem_for("outside a disc", shift)
    for shift.value in ([0, 0], [5e5, 5e6], [5e5 + 3, 5e6], [-2e7, 0], [1, 1]):
        result = problem.solve()
        assert result.value == pytest.approx(5 - np.hypot(1, 0.5), rel=1e-6)
        np.testing.assert_allclose(result.x - shift.value, [2 * 5**0.5, 5**0.5], atol=1e-2)
    assert len(lowerings) == 1


def test_zeros_and_whole_numbers_stay_exact():
    x, n = cp.Variable(2), cp.Variable(integer=True)
    g = cp.sum_squares(x - [1e6 + 0.1, 0.1]) + cp.norm1(x - [1e6, 0]) + cp.abs(n - 1e6 - 0.3)
    dc.Problem(g + cp.square(n - 1e6 - 0.4), 0).solve()
    assert (x.value.tolist(), n.value) == ([1e6, 0], 1e6)


def test_data_that_nearly_coincides_is_not_taken_for_far_off():
    x = cp.Variable(2)
    problem = dc.Problem(cp.sum_squares(x - 0.3), 0, [cp.norm(x - 0.3 - 1e-9) >= 4])
    assert problem.solve().value == pytest.approx(16)


def test_a_poor_origin_excuses_no_miss(monkeypatch):
    monkeypatch.setattr("dcmodel.compiled.lowered.find_origin", lambda *_: np.full(2, 1e4))
    x = cp.Variable(2, nonneg=True)
    model = cp.Problem(cp.Maximize(x[0] * x[1]), [x[0] - x[1] == 0.1, cp.sum(x) <= 2])
    result = dc.Problem.from_cvxpy(model).solve(x0=[1.05 + 4e-6, 0.95 - 4e-6], max_iter=0)
    assert result.feasible and result.violation < 2e-7
