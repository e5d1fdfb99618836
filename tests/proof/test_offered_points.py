"""What becomes of the points that branch and bound finds."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.proof.driver import Proof


def test_a_nearly_feasible_point_is_kept_though_the_descent_from_it_strays(monkeypatch):
    x, poor, low = cp.Variable(2, bounds=[-3, 3]), np.ones(2), np.array([-3, -1 / 3])
    model = cp.Problem(cp.Minimize(cp.sum(x)), [x[0] * x[1] == 1])
    offered, descent = low + [0, 1e-6], Proof._descent

    def straying(self, start, **changes):
        return descent(self, poor if start is offered else start, **changes)

    monkeypatch.setattr(Proof, "_descent", straying)
    monkeypatch.setattr(Proof, "_search", lambda self, *_: None)
    monkeypatch.setattr(Proof, "_relax", lambda self: self._descend(offered))
    result = dc.Problem.from_cvxpy(model).prove(x0=poor, time_limit=30)
    assert result.feasible and result.value == pytest.approx(low.sum(), rel=1e-6)
