"""Kinks and functions of a matrix under Newton's method, held against plain CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.evaluation.atoms import bilinear

from support import solve

ATOMS = {
    "norm1": lambda M: cp.norm1(M),
    "max": lambda M: cp.sum(cp.max(M, axis=0)),
    "norms": lambda M: 1.5 * cp.sum(cp.norm(M, axis=0)),
    "sum_largest": lambda M: cp.sum_largest(M, 3),
    "lambda_max": lambda M: cp.lambda_max(M + M.T),
    "lambda_sum_largest": lambda M: cp.lambda_sum_largest(M + M.T, 2),
    "sigma_max": lambda M: cp.sigma_max(M[:, :2]),
    "nuclear": lambda M: cp.normNuc(M[:2]),
    "log_det": lambda M: -cp.log_det(M + M.T + 9 * np.eye(3)),
    "tr_inv": lambda M: 30 * cp.tr_inv(M + M.T + 9 * np.eye(3)),
    "matrix_frac": lambda M: cp.matrix_frac(M[0] + 3, M + M.T + 9 * np.eye(3)),
}


@pytest.mark.parametrize("name", ATOMS)
@pytest.mark.parametrize("as_limit", [False, True])
def test_a_convex_model_in_bent_coordinates_keeps_its_value(name, as_limit):
    atom, target = ATOMS[name], np.random.default_rng(0).normal(size=(3, 3))
    level = (atom(cp.Constant(target)).value + atom(cp.Constant(0 * target)).value) / 2
    level = min(level, atom(cp.Constant(target)).value - 0.1)

    def model(M):
        fit = cp.sum_squares(M - target)
        return cp.Minimize(fit + (0 if as_limit else atom(M))), [atom(M) <= level] * as_limit

    convex, X = cp.Problem(*model(cp.Variable((3, 3)))), cp.Variable((3, 3))
    objective, rules = model(X + 0.3 * cp.nlp.sin(X))
    result = solve(objective, rules)
    assert (result.status, result.route[:6]) == ("converged", "Newton")
    assert result.value == pytest.approx(convex.solve("CLARABEL"), rel=1e-5, abs=1e-6)
    for ours, theirs in zip(rules, convex.constraints):
        assert ours.dual_value == pytest.approx(theirs.dual_value, rel=1e-2)


def test_a_product_that_is_one_operation_stands_in_a_cone_like_any_other(monkeypatch):
    def design():
        rng = np.random.default_rng(2)
        A, B = rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
        P, K = cp.Variable((4, 4), symmetric=True), cp.Variable((2, 4))
        half = P @ (A + B @ K)
        return solve(cp.Minimize(cp.trace(P)), [P >> 0, half + half.T << -np.eye(4) - K.T @ K])

    written_out = design()
    monkeypatch.setattr(bilinear, "WRITTEN_OUT", 0)
    whole = design()
    assert (whole.status, whole.route) == ("converged", "Newton (method of centres)")
    assert whole.value == pytest.approx(written_out.value, rel=1e-6)


def test_a_limit_on_a_norm_that_starts_at_zero():
    z, target = cp.Variable(40, complex=True), np.linspace(0.1, 2, 40) * np.exp(1j * np.arange(40))
    objective = cp.Minimize(cp.sum_squares(z + 0.1 * cp.multiply(z, cp.abs(z) ** 2) - target))
    result = dc.Problem.from_cvxpy(cp.Problem(objective, [cp.abs(z) <= 1])).solve(x0=np.zeros(40))
    assert result.status == "converged"
    assert result.value == pytest.approx(((abs(target) - 1.1).clip(0) ** 2).sum(), rel=1e-6)


@pytest.mark.parametrize("edit", ["kink", "cone"])
@pytest.mark.parametrize("weight", [1e-7, 1e-14])
def test_a_faint_kink_or_a_slack_cone_leaves_a_small_model_as_easy(edit, weight):
    power, loss = cp.Variable(3, bounds=[40, 200]), cp.Variable()
    cost = 0.01 * cp.sum_squares(power) + np.array([11.0, 10, 12]) @ power
    losses = 1e-3 * power @ power + 1e-2 * power[0] * power[2] / power[1]
    rules = [loss == losses, 2 * loss == 2 * losses, cp.sum(power) - loss >= 210]
    plain = solve(cp.Minimize(cost), rules)
    if edit == "kink":
        cost += weight * cp.abs(power[0] - loss)
    else:
        rules.append(cp.bmat([[1 / weight, loss], [loss, 1 / weight]]) >> 0)
    edited = solve(cp.Minimize(cost), rules)
    assert (edited.status, edited.route[:6]) == ("converged", "Newton")
    assert edited.value == pytest.approx(plain.value, rel=1e-6) and edited.iterations <= 4


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_roots_of_residuals_fit_the_majority_exactly(unit):
    rng, x = np.random.default_rng(0), cp.Variable(5)
    A, outliers = rng.normal(size=(60, 5)), 10 * rng.normal(size=60) * (rng.random(60) < 0.4)
    result = solve(cp.Minimize(cp.sum(cp.sqrt(cp.abs(A @ x - unit * (A.sum(axis=1) + outliers))))))
    assert (result.status, result.route[:6]) == ("converged", "Newton")
    assert result.value == pytest.approx(np.sqrt(unit * np.abs(outliers)).sum(), rel=1e-5)


def test_a_root_in_a_constraint_is_not_shifted():
    x = cp.Variable(3)
    result = solve(cp.Minimize(cp.sum_squares(x - [9, 0.01, 0])), [cp.sum(cp.sqrt(cp.abs(x))) <= 2])
    assert x.value == pytest.approx([4, 0, 0], abs=1e-4) and result.feasible
