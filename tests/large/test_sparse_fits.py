"""Losses that DCP cannot call convex, under sparse penalties, against their own conditions."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.evaluation.atoms.products import MatMul

from support import count_calls, solve

LAM = 0.1
# Each with its slope in |x|.
PENALTIES = {
    "lasso": (lambda x: LAM * cp.norm1(x), lambda t: LAM + 0 * t),
    "two hinges": (lambda x: LAM * cp.sum(cp.pos(x) + cp.neg(x)), lambda t: LAM + 0 * t),
    "MCP": (lambda x: dc.mcp(x, LAM, 3), lambda t: (LAM - t / 3).clip(0)),
    "SCAD": (lambda x: dc.scad(x, LAM, 3.7), lambda t: ((3.7 * LAM - t) / 2.7).clip(0, LAM)),
    "logarithm": (lambda x: LAM * cp.sum(cp.log1p(cp.abs(x))), lambda t: LAM / (1 + t)),
}


class Survivals:
    """Cox's partial likelihood, with the longest times first."""

    def __init__(self, m=400, n=900):
        rng = np.random.default_rng(0)
        a = rng.normal(size=(m, n))
        self.a = a[np.argsort(-rng.exponential(np.exp(-a[:, :8].sum(axis=1) / 2)))]
        self.seen = (rng.random(m) < 0.7) / m

    def loss(self, x, running=cp.cumsum):
        return self.seen @ (cp.log(running(cp.exp(self.a @ x))) - self.a @ x)

    def gradient(self, x):
        risks = np.exp(self.a @ x)
        return (risks * (self.seen / risks.cumsum())[::-1].cumsum()[::-1] - self.seen) @ self.a

    def assert_critical(self, x, slope, error):
        pull, used = -self.gradient(x), x != 0
        assert pull[used] == pytest.approx(np.sign(x[used]) * slope(abs(x[used])), abs=error)
        assert np.abs(pull[~used]).max() <= slope(np.zeros(1))[0] + error


@pytest.mark.parametrize("unit", [1, 1e4])
@pytest.mark.parametrize("running", [cp.cumsum, lambda u: np.tri(u.size) @ u])
@pytest.mark.parametrize("name", PENALTIES)
def test_survival_times_take_few_passes_over_the_data(name, running, unit, monkeypatch):
    data, x, (penalty, slope) = Survivals(), cp.Variable(900), PENALTIES[name]
    passes = count_calls(monkeypatch, MatMul, "vjp")
    result = solve(cp.Minimize(data.loss(unit * x, running) + penalty(unit * x)))
    assert (result.status, result.route) == ("converged", "proximal Newton")
    assert len(passes) < 50 and x.value[:8].all()
    data.assert_critical(unit * x.value, slope, 1e-8)


def test_a_path_begins_at_zero_and_follows_its_last_solution():
    data, x, lam = Survivals(), cp.Variable(900), cp.Parameter(nonneg=True)
    problem = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(data.loss(x) + dc.mcp(x, lam, 3))))
    for lam.value in (5.0, 0.2, 0.15, LAM):
        result = problem.solve()
        assert (result.status, result.route) == ("converged", "proximal Newton")
        assert x.value.any() == (lam.value < 5)
    data.assert_critical(x.value, PENALTIES["MCP"][1], 1e-8)


def test_bounds_get_their_duals():
    data, x = Survivals(), cp.Variable(900)
    cap = x <= 0.1
    assert solve(cp.Minimize(data.loss(x) + LAM * cp.norm1(x)), [cap]).route == "proximal Newton"
    held = x.value == 0.1
    assert held.any() and not cap.dual_value[~held].any()
    assert cap.dual_value[held] == pytest.approx(-data.gradient(x.value)[held] - LAM)


def test_a_dense_solution_is_left_to_gradient_steps():
    data, x = Survivals(1500, 300), cp.Variable(300)
    result = solve(cp.Minimize(data.loss(x) + 1e-3 * cp.norm1(x)))
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    data.assert_critical(x.value, lambda t: 1e-3 + 0 * t, 2e-4)


def test_any_smooth_convex_loss_gets_newton_steps_in_the_subproblem(monkeypatch):
    rng, x = np.random.default_rng(0), cp.Variable((400, 3))
    a = rng.normal(size=(150, 400))
    scores, labels = a @ x, np.eye(3)[a[:, :3].argmax(axis=1)]
    loss = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(labels, scores))
    objective = cp.Minimize(loss + 10 * cp.sum(cp.abs(x)))
    passes = count_calls(monkeypatch, MatMul, "vjp")
    result = solve(objective)
    assert result.status == "converged" and len(passes) < 25
    assert result.value == pytest.approx(cp.Problem(objective).solve("CLARABEL"), rel=1e-7)


def test_a_start_at_which_the_risks_are_astronomical(monkeypatch):
    monkeypatch.setattr("dcmodel.oracles.rounds.sparse_fit", lambda typed: None)
    data, x, (penalty, slope) = Survivals(), cp.Variable(900), PENALTIES["logarithm"]
    result = solve(cp.Minimize(data.loss(x) + penalty(x)), [cp.norm(x) <= 100])
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    assert result.iterations < 100
    data.assert_critical(x.value, slope, 1e-3)


@pytest.mark.parametrize("edit", ["none", "row", "bounds"])
def test_a_loose_limit_does_not_leave_the_groups_beyond_their_caps(edit):
    data, x = Survivals(), cp.Variable(900)
    groups = cp.norm(cp.reshape(x, (4, 225), order="F"), axis=0)
    limits = {"none": [], "row": [cp.sum(x) <= 1e5], "bounds": [x <= 60, x >= -60]}[edit]
    result = solve(cp.Minimize(data.loss(x) + dc.mcp(groups, 0.2, 3)), limits)
    assert result.status == "converged" and x.value[:8].all() and np.count_nonzero(x.value) < 20


@pytest.mark.parametrize("seed", range(3))
def test_a_ratio_of_norms_recovers_a_signal_within_loose_bounds(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(800)
    a, truth = rng.normal(size=(200, 800)), np.append(rng.normal(size=30), np.zeros(770))
    rows = [a @ x == a @ truth, cp.abs(x) <= 200]
    result = solve(cp.Minimize(cp.norm1(x) / cp.norm(x)), rows, max_iter=100)
    assert result.status == "converged" and x.value == pytest.approx(truth, abs=1e-4)


def test_a_slight_modulus_does_not_hold_a_run_on_a_saddle():
    rng, x = np.random.default_rng(0), cp.Variable(70)
    data, truth = rng.normal(size=(700, 70)), rng.normal(size=70)
    misfit = cp.sum_squares((data @ x) ** 2 - (data @ truth) ** 2)
    result = solve(cp.Minimize(misfit + 1e-6 * cp.norm1(x)), seed=0)
    assert result.status == "converged"
    assert result.value == pytest.approx(1e-6 * np.abs(truth).sum(), rel=1e-3)
