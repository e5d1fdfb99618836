"""What each status rests on."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.oracles import local, split

from support import solve


def unlike_entries():
    x = cp.Variable(2)
    objective = cp.Minimize((1e5 * x[0] - 1) ** 2 + (x[1] - 1) ** 2)
    return objective, [x[0] + x[1] <= 10, x[1] - x[0] <= 10]


def unlike_factors():
    q, c = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    return cp.Minimize((q / 1e5 - 1.2) ** 2 + (100 * c - 1.2) ** 2), [q * c == 1000]


def unlike_bounds():
    q, c = cp.Variable(), cp.Variable()
    return cp.Minimize(q / 100 + 100 * c), [q * c == 1, q >= 0, q <= 1000, c >= 0, c <= 0.1]


def far_product():
    x = cp.Variable(2)
    return cp.Minimize(cp.abs(x[0] - 1000) * (x[0] - x[1])), [x >= 1000, x <= 1002]


def rational_fit():
    b, c, e = cp.Variable(), cp.Variable(), np.array([1, 2])
    return cp.Minimize(cp.sum_squares(b * cp.inv_pos(e + c) - 3 / (e + 2))), [c >= 0]


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (unlike_entries, 0),
        (unlike_factors, 0.08),
        (unlike_bounds, 2),
        (far_product, -1),
        (rational_fit, 0),
    ],
)
@pytest.mark.parametrize("seed", [0, 1])
def test_quantities_of_unlike_size(model, expected, seed):
    result = solve(*model(), seed=seed)
    assert (result.status, result.value) == ("converged", pytest.approx(expected, abs=1e-6))
    assert result.residual <= 1e-3 and result.stationarity()


@pytest.mark.parametrize("method", ["dca", "nmbdca"])
def test_a_named_method_claims_nothing_false(method):
    quick = solve(*far_product(), method=method, max_iter=60)
    assert (quick.status, quick.value) == ("converged", pytest.approx(-1, abs=1e-6))
    slow = solve(*unlike_factors(), method=method, max_iter=60)
    assert slow.status == ("converged" if slow.value == pytest.approx(0.08) else "max_iter")


@pytest.mark.parametrize("method", ["auto", "dca"])
def test_a_short_step_is_not_taken_for_a_critical_point(method):
    x = cp.Variable()
    result = dc.Problem(1e9 * x**2 + (x - 3) ** 2, 1e9 * x**2).solve(method, x0=1)
    assert result.status == "converged" and x.value == pytest.approx(3, abs=1e-2)


def test_a_run_that_cannot_go_on_has_stalled(monkeypatch):
    original = local.LocalOracle.argmin
    monkeypatch.setattr(
        local.LocalOracle,
        "argmin",
        lambda self, model: original(self, model)._replace(point=model.centre),
    )
    x = cp.Variable()
    model = cp.Problem(cp.Minimize(cp.nlp.sin(x)))
    model.solve(method="dc", algorithm="dca", x0=0.5)
    result = model.solver_stats.extra_stats
    assert (model.status, result.status, x.value) == ("optimal_inaccurate", "stalled", 0.5)
    assert result.feasible and result.residual > 0.1 and not result.stationarity()


def test_a_solution_that_is_worse_than_its_start_is_only_a_rejected_step(monkeypatch):
    original = split.SplitOracle.argmin
    monkeypatch.setattr(
        split.SplitOracle,
        "argmin",
        lambda self, model: original(self, model)._replace(point=self.evaluate(model.centre.x + 9)),
    )
    x = cp.Variable()
    result = dc.Problem(x**2, cp.abs(x)).solve("dca", x0=2)
    assert (result.status, result.value) == ("converged", pytest.approx(-0.25))


@pytest.mark.parametrize(
    "objective",
    [lambda x: x[0] * x[1], lambda x: cp.nlp.sin(x[0]) - x[1], lambda x: 1 / x[0] + x[1] ** 2],
)
def test_unbounded_as_typed(objective):
    assert solve(cp.Minimize(objective(cp.Variable(2))), x0=[-1, 2]).status == "unbounded"


def test_a_finite_infimum_is_not_unbounded():
    x = cp.Variable(2, nonneg=True)
    result = solve(cp.Minimize(x[0]), [x[0] * x[1] >= 1])
    assert result.status != "unbounded" and 0 < result.value < 1e-3


def test_locally_infeasible_is_where_the_violation_is_stationary():
    x = cp.Variable(2)
    result = solve(cp.Minimize(x[0]), [x[0] * x[1] >= 3, cp.sum_squares(x) <= 2])
    assert (result.status, result.feasible) == ("locally_infeasible", False)
    np.testing.assert_allclose(np.abs(result.x), 1, atol=1e-3)


def test_the_residual_is_unknown_before_the_check():
    assert np.isnan(solve(*far_product(), max_iter=1).residual)


def test_a_point_with_every_root_at_zero_passes():
    x, cusps = cp.Variable(4, bounds=[-5, 5]), np.array([1.0, 2, 3, -1])
    result = solve(cp.Minimize(cp.sum(cp.sqrt(cp.abs(x - cusps))) + x[0] * x[1] / 10), x0=cusps)
    assert result.status == "converged" and list(x.value) == list(cusps)


def test_a_slope_along_an_integer_is_no_fault():
    n = cp.Variable(4, integer=True, bounds=[12, 27])
    result = solve(cp.Minimize(1e6 * cp.square(2.2361 - n[0] * n[1] / (n[2] * n[3]))))
    assert result.status == "converged"
