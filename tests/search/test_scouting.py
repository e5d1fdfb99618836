"""The single Newton solves by which a search tries starts on a small smooth model."""

import math

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.algorithms.protocol import Tactic
from dcmodel.oracles.factory import CompiledFactory
from dcmodel.solvers import whole


def oracle_of(objective, constraints):
    problem = dc.Problem.from_cvxpy(cp.Problem(objective, constraints))
    return CompiledFactory.of(problem._compiler.current()).oracle(math.inf)


def waves():
    """Each entry has two minima, and the lower one is at its negative end."""
    x = cp.Variable(4, bounds=[-2, 5])
    return cp.Minimize(cp.sum(cp.nlp.sin(x) + x / 10)), [x[0] * x[1] + x[2] * x[3] <= 60]


LOWEST = 4 * (math.sin(-math.acos(-0.1)) - math.acos(-0.1) / 10)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "tactic", [Tactic(True), Tactic(False, emphasis=1e3), Tactic(False, second_opinion=True)]
)
def test_a_ceiling_rules_out_a_trivial_point(tactic):
    x = cp.Variable(2, nonneg=True)
    oracle = oracle_of(cp.Minimize(x[0] / 10 - x[0] * x[1] * x[1]), [cp.sum(x) <= 3])
    start = np.array([0.2, 0.1])
    assert oracle.newton.solve(start, tactic, 1e-7).point.objective == pytest.approx(0, abs=1e-7)
    found = oracle.newton.solve(start, tactic._replace(ceiling=-1.0), 1e-7)
    second = (3 + math.sqrt(9.3)) / 3
    assert found.point.x == pytest.approx([3 - second, second], abs=1e-5)
    assert found.residual < 1e-4


def test_a_start_is_repaired_for_a_domain_alone():
    x = cp.Variable(2)
    oracle = oracle_of(cp.Minimize(cp.log(x[0] - x[1]) * x[0]), [cp.sum(x) == 1])
    assert oracle.newton.start(np.array([3.0, 1.0])).x.tolist() == [3, 1]
    with np.errstate(all="ignore"):
        first, second = oracle.newton.start(np.array([1.0, 3.0])).x
    assert first > second


def test_scouts_find_the_minimum_on_any_number_of_workers():
    results = [
        dc.Problem.from_cvxpy(cp.Problem(*waves())).search(budget=60, n_jobs=n_jobs)
        for n_jobs in (1, 2)
    ]
    assert (results[0].status, results[0].value) == ("converged", pytest.approx(LOWEST))
    alone, shared = ([(run.move, run.value) for run in result.runs] for result in results)
    np.testing.assert_equal(alone, shared)


def test_without_newtons_method_the_descents_take_convex_steps(monkeypatch):
    monkeypatch.setattr(whole, "newton_solution", lambda *_: None)
    problem = dc.Problem.from_cvxpy(cp.Problem(*waves()))
    result = problem.search(budget=60)
    assert (result.status, result.value) == ("converged", pytest.approx(LOWEST))
    assert all(run.feasible for run in result.runs)
