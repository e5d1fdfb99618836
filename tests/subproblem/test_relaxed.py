"""Quick routes under slack constraints and slight kinks, and the way back when those matter."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.subproblem.conic.route import ConicRoute

from support import count_calls, solve


def regression(x):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(100, x.size))
    misfit = cp.sum_squares(a @ x - a[:, :5].sum(axis=1) - 0.1 * rng.normal(size=100))
    return misfit / 200 + dc.scad(x, 0.1, 3.7), []


def survivals(x):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(200, x.size))
    a = a[np.argsort(-rng.exponential(np.exp(-a[:, :5].sum(axis=1))))]
    return cp.mean(cp.log(cp.cumsum(cp.exp(a @ x))) - a @ x) + dc.mcp(x, 0.2, 3), []


def component(x):
    """Without its ball it is unbounded, and zero is a local minimum."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=(100, x.size)) + 2 * rng.normal(size=(100, 1)) * (np.arange(x.size) < 10)
    return 3 * cp.norm1(x) - cp.sum_squares(a @ x) / 100, [cp.norm(x) <= 1]


def holdings(x):
    rng = np.random.default_rng(0)
    risk = cp.sum_squares(rng.normal(0, 0.1, (10, x.size)) @ x) + 0.05 * cp.sum_squares(x)
    rows = [x >= 0, cp.sum(x) == 1, dc.at_most_nonzeros(x, 8)]
    return risk - rng.normal(0.05, 0.02, x.size) @ x, rows


EDITS = {
    "row": lambda x: (0, [cp.sum(x) <= 1e4]),
    "rows": lambda x: (0, [cp.abs(cp.diff(x)) <= 50]),
    "ball and box": lambda x: (0, [cp.norm(x) <= 1e3, cp.abs(x) <= 100]),
    "cone": lambda x: (0, [cp.bmat([[100, x[0]], [x[0], 100]]) >> 0]),
    "exponentials": lambda x: (0, [cp.log_sum_exp(x) <= 100]),
    "kink": lambda x: (1e-8 * cp.abs(x[0] - x[-1]), []),
    "maximum": lambda x: (1e-8 * cp.max(x), []),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("make", [regression, survivals, component, holdings])
def test_a_harmless_edit_needs_no_other_solver(make, edit, monkeypatch):
    x = cp.Variable(300)
    objective, rows = make(x)
    plain = solve(cp.Minimize(objective), rows)
    x.value, (term, more) = None, EDITS[edit](x)
    conic = count_calls(monkeypatch, ConicRoute, "solve")
    result = solve(cp.Minimize(objective + term), rows + more)
    assert (result.status, result.route, conic) == ("converged", plain.route, [])
    assert result.value == pytest.approx(plain.value, rel=3e-2 if make is holdings else 1e-5)
    assert all(one.dual_value is not None and not np.any(one.dual_value) for one in more)


BINDING = {
    "row": lambda x: (0, [cp.sum(x[:5]) <= 4]),
    "row beside a slack cone": lambda x: (0, [x[0] + x[1] <= 1, *EDITS["cone"](x)[1]]),
    "cone": lambda x: (0, [cp.bmat([[0.5, x[0]], [x[0], 0.5]]) >> 0]),
    "two balls": lambda x: (0, [cp.norm1(x) <= 3, cp.norm(x) <= 1.5]),
    "ball and box": lambda x: (0, [cp.norm(x) <= 1.5, x[0] <= 0.3]),
    "kink on its way": lambda x: (0.01 * cp.abs(x[0] - 0.5 * x[1]), []),
    "kink that holds": lambda x: (0.05 * cp.abs(x[0] - x[1]), []),
}


@pytest.mark.parametrize("start", [None, np.zeros(300)])
@pytest.mark.parametrize("edit", BINDING)
def test_what_matters_is_heeded(edit, start):
    """The answer must minimise its own convex model, as CVXPY solves that, with the same duals."""
    x = cp.Variable(300)
    objective, (term, rows) = regression(x)[0], BINDING[edit](x)
    problem = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(objective + term), rows))
    assert problem.solve(x0=start).status == "converged"
    assert all(np.max(one.violation()) < 1e-6 for one in rows)
    duals, model = [one.dual_value for one in rows], problem.g - problem.evaluate().w @ x
    assert model.value == pytest.approx(
        cp.Problem(cp.Minimize(model), rows).solve("CLARABEL"), abs=1e-5
    )
    for ours, one in zip(duals, rows):
        assert ours == pytest.approx(one.dual_value, abs=3e-3)


def test_every_point_on_the_way_meets_what_is_left_out():
    x = cp.Variable(300)
    rows = [cp.norm1(x) <= 4.8, cp.norm(x) <= 100]
    for limit in range(1, 5):
        x.value = None
        assert solve(cp.Minimize(regression(x)[0]), rows, max_iter=limit).feasible
        assert np.abs(x.value).sum() <= 4.8 + 1e-5


def test_only_the_whole_model_can_be_unbounded():
    x = cp.Variable(80)
    gain = cp.Maximize(cp.norm1(x) + x[0] / 2)
    assert solve(gain, [cp.norm1(cp.diff(x)) <= 1e3]).status == "unbounded"
    result = solve(gain, [cp.norm1(x) <= 1e3, cp.norm(x) <= 1e5], x0=np.ones(80))
    assert (result.status, result.value) == ("converged", pytest.approx(1500))


def test_the_named_methods_and_explain_keep_to_the_whole_subproblem():
    x = cp.Variable(300)
    model = cp.Problem(cp.Minimize(regression(x)[0]), EDITS["cone"](x)[1])
    problem = dc.Problem.from_cvxpy(model)
    assert problem.solve("dca", max_iter=1).route in ("CLARABEL", "SCS")
    assert '"auto" goes by proximal gradient, for as long as' in problem.explain()
