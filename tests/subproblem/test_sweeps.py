"""A sweep keeps what its parameter does not reach, and gives the answers of fresh models."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.subproblem import factorised, hessian
from dcmodel.subproblem.conic import backends, generic

from support import SCALE, count_calls


def model(name, p, seed=0):
    """g, h and the constraints, with the positive scalar p in the places that the name says."""
    rng, x = np.random.default_rng(seed), cp.Variable(8)
    a, b, c = rng.normal(size=(12, 8)), rng.normal(size=12), rng.normal(size=8)
    fit, h = cp.sum_squares(a @ x - b), cp.norm(x - c) / 4
    moving_fit = cp.sum_squares(a @ x - p * b)
    return {
        "clip": (cp.sum_squares(x - p * c) + p * cp.norm1(x), h, [x <= p]),
        "squares: data": (moving_fit, p * h, [cp.sum(x) == p]),
        "squares: ridge": (fit + p * cp.sum_squares(x), h, []),
        "squares: equality": (fit, h, [p * x[0] + x[1] == 1]),
        "lasso: weight": (fit + p * cp.norm1(x), cp.sum(cp.huber(x, p)) / 2, []),
        "lasso: matrix": (cp.sum_squares((a + p) @ x - b) + cp.norm1(x), h, []),
        "ball": (fit, h, [cp.norm(x) <= p / 9]),
        "cones: weight": (cp.norm1(a @ x - b) + p * cp.norm1(x), p * cp.norm(x) / 2, []),
        "cones: data": (cp.norm1(a @ x - p * b), h, [a[:2] @ x <= p, x >= -p]),
        "cones: matrix": (cp.norm1(a @ x - p * x[0] - b), h, [a[:2] @ x <= 1]),
        "cones: curvature": (p * fit, h, [a[:2] @ x <= 0]),
        "cones: equalities": (fit, h, [a[:2] @ x <= 0, x[0] >= 1, x[0] <= cp.maximum(p, 1)]),
        "DC constraint": (fit, 0, [cp.norm1(x - c) >= 9 + p]),
        "DC constraint: matrix": (fit, 0, [cp.norm1(p * x - c) >= 12]),
    }[name]


NAMES = [
    "clip", "squares: data", "squares: ridge", "squares: equality", "lasso: weight",
    "lasso: matrix", "ball", "cones: weight", "cones: data", "cones: matrix", "cones: curvature",
    "cones: equalities", "DC constraint", "DC constraint: matrix",
]  # fmt: skip
VALUES = (1.0, 1.05, 0.5, 3.0, 1.0)


@pytest.mark.parametrize("seed", range(SCALE))
@pytest.mark.parametrize("solver", [None, "CLARABEL", "SCS", "ECOS"])
@pytest.mark.parametrize("name", NAMES)
def test_from_a_given_start_the_past_leaves_no_trace(name, solver, seed, lowerings):
    p = cp.Parameter(nonneg=True, value=2.0)
    problem, options = dc.Problem(*model(name, p, seed)), {"x0": np.ones(8), "max_iter": 12}
    for p.value in VALUES:
        swept = problem.solve(solver=solver, **options)
        fresh = dc.Problem(*model(name, p, seed)).solve(solver=solver, **options)
        assert (swept.status, swept.x.tolist()) == (fresh.status, fresh.x.tolist())
    assert len(lowerings) == 1 + len(VALUES)


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        *((name, solver) for name in NAMES for solver in (None, "SCS")),
        *((name, "OSQP") for name in ("squares: data", "cones: curvature", "cones: equalities")),
        *((name, "HIGHS") for name in ("cones: weight", "cones: data", "cones: matrix")),
    ],
)
def test_a_warm_start_solves_the_model_with_the_new_number(name, solver):
    p = cp.Parameter(nonneg=True)
    problem = dc.Problem(*model(name, p))
    start = np.ones(8)
    problem.variables()[0].value = start
    for p.value in VALUES:
        expected = dc.Problem(*model(name, float(p.value))).solve("dca", x0=start)
        result = problem.solve("dca", solver=solver)
        assert result.status == "converged"
        assert result.value == pytest.approx(expected.value, rel=1e-5, abs=1e-6)
        start = result.x


@pytest.mark.parametrize(
    ("name", "solver", "owner", "method"),
    [
        ("squares: data", None, factorised._System, "__init__"),
        ("lasso: weight", None, hessian.Hessian, "on"),
        ("cones: weight", None, backends.clarabel, "DefaultSolver"),
        ("cones: data", None, backends.clarabel, "DefaultSolver"),
        ("DC constraint", None, backends.clarabel, "DefaultSolver"),
        ("cones: data", "SCS", backends.scs, "SCS"),
        ("cones: data", "HIGHS", generic.Parametrised, "_build"),
    ],
)
def test_what_a_parameter_does_not_reach_is_kept(name, solver, owner, method, monkeypatch):
    made, p = count_calls(monkeypatch, owner, method), cp.Parameter(nonneg=True, value=1.0)
    problem = dc.Problem(*model(name, p))
    problem.solve(solver=solver, x0=np.ones(8))
    first, count = problem.solve(solver=solver).value, len(made)
    for p.value in (1.01, 1.02, 1.03):
        assert problem.solve(solver=solver).value != first
    assert len(made) == count > 0


def test_a_path_keeps_its_working_set_unless_given_a_start(monkeypatch):
    rng, x, lam = np.random.default_rng(0), cp.Variable(600), cp.Parameter(nonneg=True, value=9)
    a = rng.normal(size=(100, 600))
    objective = cp.sum_squares(a @ x - a[:, :5].sum(axis=1)) / 2 + lam * dc.l1_minus_l2(x)
    problem = cp.Problem(cp.Minimize(objective))
    problem.solve(method="dc")
    formed = count_calls(monkeypatch, hessian.Hessian, "on")
    for lam.value in (8, 7, 6):
        value = problem.solve(method="dc")
    assert not formed
    assert problem.solve(method="dc", x0=x.value) == pytest.approx(value)
    assert formed


def test_a_search_after_a_sweep_is_the_same_in_parallel():
    p = cp.Parameter(nonneg=True)
    problem = dc.Problem(*model("cones: data", p))
    for p.value in (1.0, 1.1):
        problem.solve()
    one, two = (problem.search(budget=8, x0=np.ones(8), n_jobs=n) for n in (1, 2))
    assert [run.value for run in one.runs] == [run.value for run in two.runs]
