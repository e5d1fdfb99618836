"""The user stays in control: signals, time limits, lost workers and memory."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, nullcontext

import cvxpy as cp
import joblib
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.modeling import size
from dcmodel.reductions.scaled import SecondOrderProgram
from dcmodel.search import workers

from support import box_qp, local_cluster, solve


@contextmanager
def ctrl_c_after(seconds):
    timer = threading.Timer(seconds, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def rosenbrock():
    x = cp.Variable(4)
    return cp.Minimize(cp.sum_squares(x[1:] - x[:-1] ** 2) + cp.sum(cp.nlp.sin(x))), [x @ x == 2]


@pytest.mark.parametrize("seconds", [0.3, 0.6, 1.1])
def test_ctrl_c_ends_a_proof(seconds):
    problem = dc.Problem.from_cvxpy(box_qp(110, seed=0)[0])
    with ctrl_c_after(seconds):
        result = problem.prove(gap=0, atol=0, time_limit=60)
    assert (result.status, result.feasible) == ("interrupted", True)


def test_ctrl_c_inside_highs_keeps_its_best_point():
    A, x = np.random.default_rng(0).integers(0, 100, (6, 50)), cp.Variable(50, boolean=True)
    model = cp.Problem(cp.Minimize(cp.norm1(A @ x - A.sum(axis=1) // 2)))  # a market split
    problem = dc.Problem.from_cvxpy(model)
    with ctrl_c_after(2):
        result = problem.solve(solver="HIGHS", x0=np.zeros(50), time_limit=60)
    assert result.status == "interrupted" and result.value < A.sum() / 20


def test_ctrl_c_still_ends_a_blocking_call_after_newtons_method():
    assert solve(*rosenbrock()).status == "converged"
    reader, writer = os.pipe()
    rescue = threading.Timer(20, os.write, (writer, b"late"))
    rescue.start()
    with pytest.raises(KeyboardInterrupt), ctrl_c_after(0.1):
        os.read(reader, 4)
    assert rescue.is_alive()
    rescue.cancel()


@pytest.mark.parametrize("run", ["solve", "search", "prove"])
def test_an_exception_from_the_users_handler_leaves_newtons_method(run, monkeypatch):
    def expire(*_):
        raise TimeoutError

    def hessian(*arguments):
        signal.raise_signal(signal.SIGUSR1)
        return original(*arguments)

    original, before = SecondOrderProgram.hessian, signal.signal(signal.SIGUSR1, expire)
    monkeypatch.setattr(SecondOrderProgram, "hessian", hessian)
    try:
        with pytest.raises(TimeoutError):
            getattr(dc.Problem.from_cvxpy(cp.Problem(*rosenbrock())), run)(time_limit=20)
        assert signal.getsignal(signal.SIGUSR1) is expire
    finally:
        signal.signal(signal.SIGUSR1, before)


def test_scs_is_given_the_time_that_is_left(monkeypatch):
    import scs

    limits, build = [], scs.SCS.__init__

    def noting(self, *arguments, **settings):
        limits.append(settings["time_limit_secs"])
        build(self, *arguments, **settings)

    monkeypatch.setattr(scs.SCS, "__init__", noting)
    x = cp.Variable(3)
    problem = dc.Problem(cp.sum(cp.exp(x)) + cp.norm(x - 1), 2 * cp.norm1(x), [x >= 0])
    problem.solve("dca", solver="SCS", time_limit=1000, max_iter=1)
    problem.solve("dca", solver="SCS", time_limit=50, max_iter=1)
    assert limits[0] > 50 >= limits[-1]


@pytest.mark.parametrize("backend", ["loky", "dask"])
def test_a_descent_that_kills_its_worker_is_the_only_one_lost(backend, monkeypatch):
    here = os.getpid()

    def fatal(token, payload, jobs, deadline):  # It is local, so that it is sent by value.
        if os.getpid() != here and any(job.index == 21 for job in jobs):
            os._exit(1)
        return getattr(workers, "original", workers._run_remotely)(token, payload, jobs, deadline)

    def wait_for_the_workers(descent):
        time.sleep(6 * (descent.index == 0))

    monkeypatch.setattr(workers, "original", workers._run_remotely, raising=False)
    monkeypatch.setattr(workers, "_run_remotely", fatal)
    problem = dc.Problem.from_cvxpy(box_qp(10, seed=1)[0])
    with local_cluster(2) if backend == "dask" else nullcontext(), joblib.parallel_config(backend):
        result = problem.search(budget=24, n_jobs=2, round_size=2, callback=wait_for_the_workers)
    assert [one.index for one in result.runs if one.status == "solver_error"] == [21]
    assert (result.status, len(result.runs)) == ("converged", 24)


def pairwise(n):
    x = cp.Variable(n, name="x")
    return cp.Problem(cp.Maximize(cp.sum(cp.abs(x[:, None] - x[None, :]))), [cp.abs(x) <= 1])


def test_a_model_is_judged_by_the_memory_that_is_left(monkeypatch):
    monkeypatch.setattr(size, "memory_left", lambda: 2**27)
    assert dc.Problem.from_cvxpy(pairwise(400)).evaluate(np.arange(400)).value == 21_333_200
    with pytest.raises(dc.ModelError, match="x.* has 1,000,000 entries, and needs at least"):
        dc.Problem.from_cvxpy(pairwise(1000))


@pytest.mark.skipif(sys.platform != "linux", reason="It sets a limit on the address space.")
def test_the_processs_own_limit_counts():
    script = """
import resource, cvxpy as cp, dcmodel as dc
resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)
x = cp.Variable(10_000)
try:
    dc.Problem(cp.sum_squares(x), cp.sum(cp.abs(x[:, None] - x[None, :])))
except dc.ModelError as error:
    print(error, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss < 2**21)
"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "100,000,000 entries, and needs at least" in said and said.endswith("True\n")
