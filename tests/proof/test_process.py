"""SCIP runs in a process of its own, wherever `prove` is called from."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import joblib
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.proof import driver, process

from support import local_cluster

SCRIPT = """
import cvxpy as cp, dcmodel as dc
print("once")
x = cp.Variable(bounds=[0, 100])
print(dc.Problem.from_cvxpy(cp.Problem(cp.Maximize(x * cp.nlp.sin(x)))).prove().message)
"""
PROVED = "Proved optimal within the gap, by SCIP."


@pytest.fixture
def prove():
    def wave(_=None):  # It is local, so that it is sent to workers by value.
        x = cp.Variable(bounds=[0, 100])
        model = cp.Problem(cp.Maximize(x * cp.nlp.sin(x)))
        return dc.Problem.from_cvxpy(model).prove(time_limit=30).message

    return wave


def test_the_process_is_kept_between_proofs(prove):
    kept = []
    for _ in range(2):
        assert prove() == PROVED
        kept.append(process._idle[os.getpid()][-1].popen.pid)
    assert kept[0] == kept[1]


def test_its_death_costs_only_its_bound(prove, monkeypatch):
    solve = process.Process.solve

    def dying(self, *arguments):
        self.popen.send_signal(signal.SIGABRT)
        return solve(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(process.Process, "solve", dying)
        assert "SCIP crashed" in prove()
    assert prove() == PROVED


def test_proofs_in_threads_leave_the_output_alone(prove, capfd):
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(prove, range(3))) == [PROVED] * 3
    os.write(1, b"heard")
    assert tuple(capfd.readouterr()) == ("heard", "")


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == (f"once\n{PROVED}\n", "")


def test_in_a_notebook():
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(SCRIPT)])
    nbclient.execute(notebook, timeout=120)
    assert PROVED in "".join(one.get("text", "") for one in notebook.cells[0].outputs)


def test_in_a_joblib_worker(prove):
    assert joblib.Parallel(2)(joblib.delayed(prove)() for _ in range(2)) == [PROVED] * 2


def test_in_a_dask_worker(prove):
    with local_cluster(1) as client:
        assert client.submit(prove).result(timeout=120) == PROVED


def test_it_works_on_while_the_search_has_its_turn(monkeypatch):
    search, at_work = driver.Proof._search, []

    def watched(self, *arguments):
        processes = [getattr(one, "process", None) for one in self.provers]
        at_work.extend(one.due is not None for one in processes if one)
        search(self, *arguments)
        if at_work:
            raise KeyboardInterrupt

    monkeypatch.setattr(driver.Proof, "_search", watched)
    x = cp.Variable(30, bounds=[0, 9])
    mixed = np.random.default_rng(0).normal(size=(40, 30)) @ x
    model = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(cp.sum(cp.nlp.sin(mixed)))))
    assert model.prove(time_limit=10).status == "interrupted" and at_work == [True]
    assert all(one.due is None for one in process._idle.get(os.getpid(), []))
