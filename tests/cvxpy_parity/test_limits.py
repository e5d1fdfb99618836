"""A limit, an interruption or a crash inside a solver loses nothing."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import highspy
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.subproblem.conic import backends
from dcmodel.subproblem.conic.interfaces import options_for


def knapsack(items, weights):
    rng = np.random.default_rng(0)
    sizes = rng.integers(1, 1000, (weights, items))
    values = sizes.mean(axis=0) + 500 * rng.random(items)
    z = cp.Variable(items, boolean=True)
    model = cp.Problem(cp.Maximize(values @ z), [sizes @ z <= sizes.sum(axis=1) / 4])
    dc_constraints = cp.Variable(items, bounds=[0, 1])
    bound = cp.Problem(
        cp.Maximize(values @ dc_constraints), [sizes @ dc_constraints <= sizes.sum(axis=1) / 4]
    )
    return model, bound.solve(solver="CLARABEL")


@pytest.mark.parametrize(
    ("solver", "options"), [("SCIP", {"limits/gap": 0.01}), ("HIGHS", {"mip_rel_gap": 0.01})]
)
def test_a_gap_limit_gives_a_point_within_the_gap(solver, options):
    model, _ = knapsack(20, 1)
    best = model.solve()
    value = model.solve(method="dc", warm_start=False, solver=solver, solver_options=options)
    assert model.status == "optimal" and 0.99 * best <= value <= best + 1e-6


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"time_limit": 1}, "time_limit"),
        ({"solver": "SCIP", "time_limit": 1}, "time_limit"),
        ({"solver": "SCIPY", "time_limit": 1}, "time_limit"),
        ({"solver": "HIGHS", "highs_options": {"time_limit": 1}}, "time_limit"),
        ({"solver": "HIGHS", "mip_max_nodes": 3}, "max_iter"),
        ({"solver": "SCIP", "scip_params": {"limits/totalnodes": 3}}, "max_iter"),
        ({"solver": "SCIP", "limits/stallnodes": 3}, "max_iter"),
    ],
    ids=str,
)
def test_a_limit_keeps_the_best_point(options, status):
    model, bound = knapsack(120, 15)
    value = model.solve(method="dc", **options)
    result = model.solver_stats.extra_stats
    assert (model.status, result.status, result.feasible) == ("user_limit", status, True)
    assert 0.8 * bound < value < bound


def test_the_earlier_time_limit_holds():
    given = {"scip_params": {"limits/time": 9, "limits/absgap": 0.1}}
    ours = {"presolving/donotaggr": True, "presolving/donotmultaggr": True}
    assert options_for("SCIP", given, 2) == {"limits/time": 2, "limits/absgap": 0.1, **ours}
    assert options_for("GUROBI", {"TimeLimit": 1}, 2) == {"TimeLimit": 1}
    assert options_for("MOSEK", {}, 2) == {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": 2}}


def interrupted(problem, **options):
    """Another process sends the signal, as SCIP keeps other threads of this one waiting."""
    code = f"import os, time; time.sleep(1.5); os.kill({os.getpid()}, {int(signal.SIGINT)})"
    with subprocess.Popen([sys.executable, "-c", code]):
        return problem.solve(time_limit=30, **options)


def test_ctrl_c_inside_scip():
    model, bound = knapsack(120, 15)
    result = interrupted(dc.Problem.from_cvxpy(model), solver="SCIP")
    assert result.status == "interrupted" and result.value > 0.8 * bound


def test_ctrl_c_inside_osqp():
    x, a = cp.Variable(40), np.random.default_rng(0).normal(size=(60, 40))
    endless = {"eps_abs": 1e-300, "eps_rel": 0, "max_iter": 2**31 - 1}
    problem = dc.Problem(cp.norm1(a @ x - 1), 0)
    assert interrupted(problem, solver="OSQP", solver_options=endless).status == "interrupted"


def test_a_panic_in_clarabel_hands_over(monkeypatch):
    class PanicException(BaseException):
        pass

    class Crashing:
        def __init__(self, *arguments):
            self.solver = original(*arguments)

        def __getattr__(self, name):
            if name == "solve":
                raise PanicException("assertion failed")
            return getattr(self.solver, name)

    original = backends.clarabel.DefaultSolver
    monkeypatch.setattr(backends.clarabel, "DefaultSolver", Crashing)
    x = cp.Variable(2)
    result = dc.Problem(cp.norm(x - 1) + cp.norm(x + 1), 0).solve()
    assert (result.route, result.value) == ("SCS", pytest.approx(8**0.5))


@pytest.mark.parametrize("seed", range(5))
def test_a_power_cone_with_eight_weights(seed):
    rng, x, t = np.random.default_rng(seed), cp.Variable(8), cp.Variable()
    weights = rng.dirichlet(np.ones(8))
    model = cp.Problem(cp.Maximize(t), [cp.PowConeND(x, t, weights), cp.sum(x) <= 1])
    assert model.solve(method="dc") == pytest.approx(np.prod(weights**weights), rel=1e-5)


def test_highs_holds_no_lock_while_it_runs(monkeypatch):
    running, released, run = threading.Event(), threading.Event(), highspy.Highs.run

    def waiting(self):
        running.set()
        assert released.wait(30), "The other thread was kept waiting."
        return run(self)

    monkeypatch.setattr(highspy.Highs, "run", waiting)
    x = cp.Variable(7)
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(dc.Problem.from_cvxpy(knapsack(5, 2)[0]).solve)
        assert running.wait(30)
        quick = dc.Problem(cp.norm(x - 1) + cp.norm(x[:5], 3), 0).solve()
        released.set()
        assert quick.status == slow.result().status == "converged"
