"""The line that a long solve shows."""

import sys

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.display import progress


def picture():
    noisy = np.kron(np.eye(2), np.ones((20, 20))) + np.random.default_rng(0).normal(
        0, 0.1, (40, 40)
    )
    U = cp.Variable((40, 40))
    edges = sum(dc.capped_l1(cp.diff(U, axis=axis), 0.5) for axis in (0, 1))
    return dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(U - noisy) + edges / 5)))


def test_it_shows_on_request_and_the_callback_still_stops_the_run(capsys):
    result = picture().solve(progress=True, callback=lambda row: row.k == 2)
    assert (result.status, result.iterations) == ("stopped", 3)
    assert f"iteration 0, value {result.history[0].dca_value:.8g}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("watched", "delay", "options", "shown"),
    [
        (True, 0, {}, True),
        (True, 1e9, {}, False),
        (False, 0, {}, False),
        (True, 0, {"progress": False}, False),
        (True, 0, {"verbose": True}, False),
    ],
)
def test_by_default_only_a_long_and_watched_solve_shows(
    capsys, monkeypatch, watched, delay, options, shown
):
    monkeypatch.setattr(progress, "DELAY", delay)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: watched)
    assert picture().solve(**options).status == "converged"
    assert ("iteration" in capsys.readouterr().err) == shown


def test_the_other_front_doors_show_it_too(capsys):
    x = cp.Variable()
    cp.Problem(cp.Minimize(x**4 - x**2)).solve(method="dc", progress=True)
    assert "iteration" in capsys.readouterr().err
    dc.minimize(lambda x: x @ x, lambda x: abs(x).sum(), [1.0], progress=True)
    assert "iteration" in capsys.readouterr().err
