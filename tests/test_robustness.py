"""Data as people hold it, large models, and side effects."""

import gc
import random
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression

import dcmodel as dc
from dcmodel.teaching import paper_problem

from support import SCALE, solve, worked_example

A = np.array([[1, 2, 0], [0, 1, 3], [4, 0, 1], [1, 1, 1]])
B = np.array([1, 2, 3, 4])


def sensing(a, b, x0=(1, 1, 1)):
    x = cp.Variable(3)
    return dc.Problem(cp.sum_squares(cp.Constant(a) @ x - b) + cp.norm1(x), cp.norm(x)).solve(x0=x0)


@pytest.mark.parametrize(
    "hold",
    [np.float32, np.int8, pd.DataFrame, sp.csr_matrix, sp.coo_array, sp.lil_array, np.matrix],
)
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_matrices_as_people_hold_them(hold):
    assert sensing(hold(A), B).value == pytest.approx(sensing(A * 1.0, B).value, rel=1e-12)


@pytest.mark.parametrize(
    "hold",
    [
        list,
        tuple,
        np.float32,
        pd.Series,
        pd.DataFrame,
        lambda v: np.c_[v],
        lambda v: sp.csr_array([v]),
    ],
)
def test_starts_as_people_hold_them(hold):
    assert sensing(A, B, hold([1, 2, 3])).history == sensing(A, B, np.array([1.0, 2, 3])).history


def test_loose_ends_of_a_model():
    x, only_h, only_bound = cp.Variable(), cp.Variable(bounds=[-1, 2]), cp.Variable()
    assert dc.Problem((x - 1) ** 2, 0, x <= 0).solve().value == 1
    assert dc.Problem(np.float32(2), np.array(0), (x >= 1,)).solve().value == 2
    nested = [[only_bound >= x + 5], (x <= np.inf for _ in range(2)), True]
    result = dc.Problem(x**2, only_h**2, nested).solve(x0={only_h: 1})
    assert result.value == pytest.approx(-4) and only_bound.value >= 5 - 1e-7
    v = cp.Variable(2)
    bounds = [v >= [-np.inf, 1], v + 1 <= np.inf, cp.norm(v) <= np.inf, cp.norm(v) >= -np.inf]
    assert dc.Problem(cp.sum_squares(v), 0, bounds).solve().value == 1
    assert dc.Problem(cp.sum_squares(v), 0, [v >= np.inf]).solve().status == "infeasible"
    assert dc.Problem(cp.sum_squares(v) + cp.sum(v[:0]), 0, [v[:0] >= 1]).solve().value == 0


def test_a_parameter_that_turns_nan_is_named():
    x, p = cp.Variable(2), cp.Parameter(2, name="price", value=[1, 2])
    problem = dc.Problem(cp.sum_squares(x - p), 0)
    p.value[1] = np.nan
    with pytest.raises(dc.ModelError, match=r"price in g has NaN at \[1\]"):
        problem.solve()


def test_ten_thousand_terms_from_a_loop():
    x = cp.Variable(10_000, name="<x>")
    # What sum() builds, without its quadratic time.
    objective = AddExpression(
        [(x[i] - 1) ** 2 if i % 2 else -cp.abs(x[i + 1]) for i in range(10_000)]
    )
    with pytest.warns(UserWarning, match="too many subexpressions"):
        model = cp.Problem(cp.Minimize(objective))
    problem = dc.Problem.from_cvxpy(model)
    result = problem.solve(x0=np.ones(10_000))
    assert result.value == pytest.approx(-5000 * 1.25)
    for text in (problem.explain(), repr(problem), repr(result), problem._repr_html_()):
        assert len(text) < 1500
    assert "&lt;x&gt;" in problem._repr_html_() and "<x>" not in problem.explain()._repr_html_()


def test_solving_changes_nothing_of_the_users():
    x, p = cp.Variable(3), cp.Parameter(4, value=B * 1.0)
    a, x0 = sp.csr_array(A * 1.0), np.array([9.0, 9, 9])
    g, constraints = cp.sum_squares(a @ x - p), [cp.norm(x) >= 1, x <= 2]
    before = str(g), list(map(str, constraints)), random.getstate(), np.geterr()
    legacy = np.random.get_state()[1].copy()  # noqa: NPY002
    problem = dc.Problem(g, cp.norm(x), constraints)
    result = problem.solve(x0=x0)
    problem.search(budget=5, seed=None)
    assert before == (str(g), list(map(str, constraints)), random.getstate(), np.geterr())
    assert np.array_equal(legacy, np.random.get_state()[1])  # noqa: NPY002
    assert (x0.tolist(), p.value.tolist(), a.toarray().tolist()) == (
        [9, 9, 9],
        B.tolist(),
        A.tolist(),
    )
    x.value[:] = 0
    assert result[x].any()


def test_two_problems_in_two_threads():
    def values(name):
        example = paper_problem(name)
        return [example.solve(x0=x0, solver="CLARABEL").value for x0 in example.starts(15)]

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(values, ["6.3", "6.6"]))
    assert together == [values("6.3"), values("6.6")]


def test_a_run_does_not_depend_on_earlier_runs():
    for solver in ("CLARABEL", "SCS", "ECOS"):
        used, fresh = paper_problem("6.6"), paper_problem("6.6")
        used.solve(x0=[90, -3], solver=solver)
        assert (
            used.solve(x0=[2, 3], solver=solver).history
            == fresh.solve(x0=[2, 3], solver=solver).history
        )


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_repeated_solves_do_not_grow_memory(solver):
    problem, _ = worked_example()

    def held_after(count):
        for _ in range(count):
            problem.solve(x0=[3, 2], solver=solver)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before, after = held_after(20), held_after(100 * SCALE)
    finally:
        tracemalloc.stop()
    assert after - before < 10_000


def test_a_large_sparse_model_forms_no_dense_matrix():
    rng, n = np.random.default_rng(0), 20_000
    a = sp.random_array((n // 4, n), density=40 / n, rng=rng, data_sampler=rng.standard_normal)
    x = cp.Variable(n)
    objective = cp.sum_squares(a @ x - a @ (rng.random(n) < 0.005)) + dc.l1_minus_l2(x)
    tracemalloc.start()
    try:
        result = solve(cp.Minimize(objective))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (result.status, result.route) == ("converged", "proximal gradient")
    assert peak < 100e6  # A dense copy of the data alone would take 800 MB.
