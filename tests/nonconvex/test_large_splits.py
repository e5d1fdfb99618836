"""Models with a tight split, whose convex steps are dear and many, go to Newton's method."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import linalg, optimize

import dcmodel as dc
from dcmodel.subproblem.conic.route import ConicRoute

from support import count_calls, solve


@pytest.mark.parametrize("n, kink, most", [(100, 0.0, 10), (1200, 0.0, 0), (1200, 1e-7, 0)])
def test_the_nearest_point_of_an_ellipsoid(n, most, kink, monkeypatch):
    rng, x = np.random.default_rng(0), cp.Variable(n)
    A = sp.diags([2 + rng.random(n), *(rng.normal(size=n - k) / 3 for k in (1, 2))], range(3))
    point, (squares, axes) = rng.normal(size=n), linalg.eigh((A.T @ A).toarray())
    parts, level = axes.T @ point, 2 * np.sum((A @ point) ** 2)
    least = -(1 - 1e-9) / squares.max()
    dual = optimize.brentq(lambda y: squares @ (parts / (1 + y * squares)) ** 2 - level, least, 0)
    steps = count_calls(monkeypatch, ConicRoute, "solve")
    distance = cp.sum_squares(x - point) + (kink * cp.abs(x[0] - x[5]) if kink else 0)
    result = solve(cp.Minimize(distance), [cp.sum_squares(A @ x) == level])
    assert result.status == "converged"
    assert x.value == pytest.approx(axes @ (parts / (1 + dual * squares)), abs=1e-3)
    assert len(steps) <= most


@pytest.mark.parametrize("unit", [1.0, 1e3])
def test_an_equality_over_many_exponentials(unit, monkeypatch):
    n, x = 300, cp.Variable(300)
    costs, steps = np.linspace(1, 2, n), count_calls(monkeypatch, ConicRoute, "solve")
    result = solve(cp.Maximize(costs @ x / unit), [cp.sum(cp.exp(x / unit)) == costs.sum()])
    assert (result.status, len(steps)) == ("converged", 0)
    assert x.value / unit == pytest.approx(np.log(costs), abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_objective_chooses_among_many_nonconvex_rows(seed, monkeypatch):
    """Each pair has a local minimum on the far side of its ring, too."""
    rng, x = np.random.default_rng(seed), cp.Variable((150, 2))
    angles, steps = rng.uniform(0, 7, 150), count_calls(monkeypatch, ConicRoute, "solve")
    wanted = np.column_stack([0.2 * np.cos(angles), 0.01 * np.sin(angles)])
    rules = [cp.square(x[:, 0]) + cp.square(x[:, 1]) / 100 >= 1, x <= 2, x >= -2]
    result = solve(cp.Minimize(cp.sum_squares(x - wanted)), rules, seed=seed)
    clear = np.abs(wanted[:, 0]) > 0.1
    assert (result.status, len(steps)) == ("converged", 1)
    assert np.array_equal(np.sign(x.value[clear, 0]), np.sign(wanted[clear, 0]))


@pytest.mark.parametrize("ridge", [0.0, 1e-8])
def test_steps_from_corner_to_corner_stay(ridge):
    rng, x = np.random.default_rng(0), cp.Variable(400)
    A = sp.csr_array(rng.normal(size=(80, 400)) * (rng.random((80, 400)) < 0.15))
    truth = np.append(rng.uniform(1, 5, 8), np.zeros(392))
    objective = cp.norm1(x) - cp.norm(x) + (ridge * cp.sum_squares(x) if ridge else 0)
    result = solve(cp.Minimize(objective), [A @ x == A @ truth])
    assert (result.status, result.route) == ("converged", "CLARABEL")
    assert x.value == pytest.approx(truth, abs=1e-5)


def test_a_re_solve_goes_on_with_newtons_method_and_calls_no_conic_solver(monkeypatch):
    gains, power = np.random.default_rng(0).random((30, 30)) ** 5, cp.Variable(30, bounds=[0, 1])
    noise, budget = 0.1 + (gains - np.diag(gains.diagonal())) @ power, cp.Parameter(value=8.0)
    rate = cp.sum(cp.log(noise + 2 * power)) - cp.sum(cp.log(noise))
    problem = dc.Problem.from_cvxpy(cp.Problem(cp.Maximize(rate), [cp.sum(power) <= budget]))
    steps = count_calls(monkeypatch, ConicRoute, "solve")
    before, first = problem.solve(), len(steps)
    price, budget.value = problem.constraints[0].dual_value, 7.99
    after = problem.solve()
    assert (after.status, len(steps)) == ("converged", first) and first > 0
    price = (price + problem.constraints[0].dual_value) / 2  # by the trapezoidal rule
    assert before.value - after.value == pytest.approx(0.01 * price, rel=0.01)
    assert problem.solve("dca").route == "CLARABEL"
