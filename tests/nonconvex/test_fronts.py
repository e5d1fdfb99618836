"""The multifrontal factorisation, and the models that need it."""

import cvxpy as cp
import numpy as np
import pytest
import qdldl
import scipy.sparse as sp

from dcmodel.solvers.interior import fronts, kkt

from support import count_calls, solve


def laplacian(side, dimensions):
    total = second = sp.diags([-1.0, 2, -1], [-1, 0, 1], (side, side))
    for _ in range(dimensions - 1):
        total = sp.kronsum(total, second)
    return sp.csr_array(total)


def factorised(matrix):
    upper = sp.csc_matrix(sp.triu(matrix))
    factor, _, order = qdldl.Solver(upper, upper=True).factors()
    return fronts.Fronts(upper, factor, order)


@pytest.mark.parametrize("calls", [0.0, fronts._CALLS])
@pytest.mark.parametrize("shift", [0.0, 2.1, 7.3])
def test_solutions_and_inertia_are_those_of_the_dense_matrix(shift, calls, monkeypatch):
    monkeypatch.setattr(fronts, "_CALLS", calls)
    rng = np.random.default_rng(0)
    pieces = laplacian(8, 3), laplacian(9, 2), sp.eye_array(3)  # Each is a tree of its own.
    matrix = sp.block_diag(pieces, format="csr")
    matrix = matrix - sp.diags_array(shift * rng.uniform(0.9, 1.1, matrix.shape[0]))
    factors, right = factorised(matrix), rng.normal(size=matrix.shape[0])
    assert len(factors.fronts) > len(pieces) + 2
    assert factors.factorise() == np.count_nonzero(np.linalg.eigvalsh(matrix.toarray()) > 0)
    np.testing.assert_allclose(matrix @ factors.solve(right), right, atol=1e-7)


def test_a_singular_matrix_has_no_inertia():
    factors = factorised(laplacian(5, 3))
    factors.upper.data[:] = 0.0
    assert factors.factorise() is None


def test_a_volume_ends_where_it_does_without_fronts(monkeypatch):
    def heated():
        y, u, wanted = cp.Variable(2744), cp.Variable(2744, bounds=[-2, 3]), np.arange(2744) / 900
        rules = [laplacian(14, 3) @ y + cp.exp(y) == u]
        result = solve(
            cp.Minimize(cp.sum_squares(y - np.sin(wanted)) + cp.sum_squares(u) / 9), rules
        )
        assert result.status == "converged"
        return result.value

    calls = count_calls(monkeypatch, fronts.Fronts, "factorise")
    value, count = heated(), len(calls)
    monkeypatch.setattr(kkt, "_LONG", np.inf)
    assert value == pytest.approx(heated(), rel=1e-8)
    assert len(calls) == count > 0


def test_a_few_controls_that_act_on_a_whole_grid_leave_it_a_chain():
    y, u = cp.Variable((144, 31)), cp.Variable(30, bounds=[0, 2])
    heat = np.random.default_rng(0).random((144, 1)) @ u[None] - y[:, 1:] ** 4
    rules = [y[:, 0] == 0, cp.diff(y, axis=1) == (heat - laplacian(12, 2) @ y[:, 1:]) / 5]
    result = solve(cp.Minimize(cp.sum_squares(y[:, -1] - 0.5) + cp.sum_squares(u) / 100), rules)
    assert (result.status, result.route[:6]) == ("converged", "Newton")
    assert y.value.min() >= -1e-6  # The equations have cold solutions too.
