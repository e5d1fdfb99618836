import dataclasses
import math

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel import nu
from dcmodel.teaching import PAPER_PROBLEMS, paper_problem

from support import SOLVERS, worked_example

START = [0.5, 1]
RULES = [
    nu.Harmonic(), nu.Logarithmic(), nu.ZhangHager(), nu.Grippo(), nu.LastDecrease(),
    nu.Summable(lambda k: 0.5**k),
]  # fmt: skip


def phi(x):
    return 0.5 * x @ x + np.abs(x).sum() - 2.5 * x[0]


@pytest.mark.parametrize("method", ["dca", "BDCA", "nmBDCA", "ppmdc", "auto"])
@pytest.mark.parametrize("solver", [None, *SOLVERS, "osqp"])
def test_worked_example_ends_at_the_optimum(method, solver):
    problem, x = worked_example()
    result = problem.solve(method, x0=START, solver=solver)
    assert result.status == "converged"
    assert result.value == pytest.approx(-1.125, abs=1e-8)
    np.testing.assert_allclose(x.value, [1.5, 0], atol=1e-4 if solver else 1e-6)


def test_worked_example_first_iteration():
    problem, _ = worked_example()
    monotone = problem.solve("bdca", x0=START, trace=True).history
    dc_constraints = problem.solve(dc.NmBDCA(rho=0.1), x0=START, trace=True).history
    for row in (monotone[0], dc_constraints[0]):
        assert (row.x.tolist(), row.w.tolist(), row.y.tolist()) == (START, START, [1, 0])
        assert (row.value, row.dca_value) == (0.875, -1)
    assert monotone[0].step == 0 and 0 < monotone[0].backtracks < 60
    assert monotone[1].x.tolist() == [1, 0]
    # The largest 2⁻ʲ with ¾λ + ⅝λ² + 0.1·(5/4)λ² ≤ 0.01·(5/4).
    assert (dc_constraints[0].step, dc_constraints[0].backtracks) == (1 / 64, 6)


def by_hand(method, x, sigma, count):
    """Algorithm 3 on Problem 6.2, written out with the paper's own recurrences."""
    step, values, rows = method.step, [], []
    rule, average, q, carried = method.nu, phi(x) + 1.0, 1.0, 1.0
    for k in range(count):
        pull = (1 + sigma) * x + [2.5, 0]
        y = np.sign(pull) * np.maximum(np.abs(pull) - 1, 0) / (2 + sigma)
        d = y - x
        values.append(phi(x))
        allowance = {
            nu.Harmonic: 0.01 * d @ d / (k + 1),
            nu.Logarithmic: 0.01 * d @ d / math.log(k + 2),
            nu.ZhangHager: average - phi(x),
            nu.Grippo: max(values[-6:]) - phi(x),
            nu.LastDecrease: carried,
            nu.Summable: 0.5**k,
        }[type(rule)]
        tries = (step if method.trial == "previous" else method.step) * 0.5 ** np.arange(30)
        passing = [t for t in tries if phi(y + t * d) <= phi(y) - 0.5 * t**2 * d @ d + allowance]
        taken = passing[0] if passing else 0.0
        rows.append((phi(x), allowance, taken))
        x, step = y + taken * d, taken or step
        average, q = (0.85 * q * average + phi(x)) / (0.85 * q + 1), 0.85 * q + 1
        carried = 0.5 * (sigma + 0.5 * taken**2) * d @ d
    return rows


@pytest.mark.parametrize("sigma", [0.0, 1.5])
@pytest.mark.parametrize("trial", ["previous", "constant"])
@pytest.mark.parametrize("rule", RULES, ids=lambda rule: type(rule).__name__)
def test_nmbdca_is_the_textbook_algorithm(rule, trial, sigma):
    method = dc.NmBDCA(step=3.0, trial=trial, nu=rule)
    history = worked_example()[0].solve(method, x0=[-7, 4.3], sigma=sigma).history[:7]
    expected = by_hand(method, np.array([-7, 4.3]), sigma, len(history))
    np.testing.assert_allclose([(r.value, r.nu, r.step) for r in history], expected, atol=1e-10)


def test_ppmdc_and_sigma():
    problem, _ = worked_example()
    row = problem.solve(dc.PPMDC(alpha=2), x0=[3, 4], trace=True).history[0]
    np.testing.assert_allclose([row.w, row.y], [[3, 4], [10.5 / 4, 11 / 4]])
    row = problem.solve("dca", x0=[3, 4], sigma=2, trace=True).history[0]
    np.testing.assert_allclose([row.w, row.y], [[9, 12], [10.5 / 4, 11 / 4]])


def test_adaptive_trial_doubles_after_two_easy_steps():
    x = cp.Variable()
    method = dc.BDCA(rho=1e-4, step=2, trial="adaptive")
    history = dc.Problem(100 * x**2, 99.9 * x**2).solve(method, x0=1).history
    assert [row.step for row in history[:5]] == [2, 2, 4, 8, 16]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", PAPER_PROBLEMS[1:])
def test_paper_problems(name, solver):
    example = paper_problem(name)
    for x0 in example.starts(8):
        for method in ("dca", "ppmdc", "bdca", "auto", example.nmbdca):
            result = example.solve(method, x0=x0, solver=solver)
            assert result.status == "converged"
            assert result.value >= example.optimum - 1e-7
        if name in ("6.2", "6.3", "6.4"):
            assert result.value <= example.optimum + 1e-4


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: type(rule).__name__)
@pytest.mark.parametrize("name", PAPER_PROBLEMS[1:])
def test_descent_and_acceptance_on_every_iteration(name, rule):
    example, sigma = paper_problem(name), 0.5
    for x0 in example.starts(2, seed=1):
        result = example.solve(dc.NmBDCA(step=example.step, nu=rule), x0=x0, sigma=sigma)
        assert result.status == "converged"
        for row, following in zip(result.history, result.history[1:]):
            squared, slack = row.direction_norm**2, 1e-7 * (1 + abs(row.value))
            assert row.dca_value <= row.value - sigma * squared + slack
            assert following.value <= row.dca_value - 0.5 * row.step**2 * squared + row.nu + 1e-12
        assert result.value <= min(row.value for row in result.history) + 1e-11


@pytest.mark.parametrize("solver", [None, *SOLVERS])
def test_auto_leaves_a_kink_that_dca_stops_on(solver):
    x = cp.Variable(2)
    problem = dc.Problem(cp.sum_squares(x), cp.norm1(x))
    assert problem.solve("dca", x0=[0, 0]).value == 0
    assert problem.solve(x0=[0, 0], solver=solver).value == pytest.approx(-0.5)


def test_auto_leaves_a_smooth_maximum():
    x = cp.Variable()
    assert dc.Problem(x**4, 2 * x**2).solve(x0=0).value == pytest.approx(-1)


@pytest.mark.parametrize("kind", ["box", "simplex", "ball", "halfspaces"])
@pytest.mark.parametrize("method", ["auto", dc.NmBDCA(rho=0.01, step=8, trial="constant")])
def test_boosted_points_stay_feasible(kind, method):
    rng = np.random.default_rng(0)
    x = cp.Variable(6)
    constraints = {
        "box": [x >= 0, x <= 1],
        "simplex": [x >= 0, cp.sum(x) == 1],
        "ball": [cp.norm(x) <= 1],
        "halfspaces": [rng.normal(size=(30, 6)) @ x <= 1],
    }[kind]
    problem = dc.Problem(
        20 * cp.sum_squares(x), cp.sum_squares(x - rng.random(6) / 6) * 21, constraints
    )
    history = problem.solve(method, x0=np.full(6, 1 / 6), trace=True).history
    assert any(row.step > 0 for row in history)
    assert len(history) < problem.solve("dca", x0=np.full(6, 1 / 6)).iterations
    for row in history:
        x.value = row.x
        assert max(np.max(constraint.violation()) for constraint in constraints) < 1e-8


def test_users_own_rules():
    def half_of_the_gain(state):
        return state.decrease / 2

    method = dc.NmBDCA(nu=half_of_the_gain, trial=lambda state: 1 / (state.k + 1))
    result = worked_example()[0].solve(method, x0=[5, 5])
    row = result.history[1]
    assert row.nu == pytest.approx((row.value - row.dca_value) / 2)
    assert row.step * 2**row.backtracks == 0.5
    assert result.value == pytest.approx(-1.125)
    with pytest.raises(ValueError, match="ν rule's value at k = 0"):
        worked_example()[0].solve(dc.NmBDCA(nu=nu.Summable(lambda k: -1)), x0=START)


def test_methods_are_immutable_and_reusable():
    method, (problem, _) = dc.NmBDCA(nu=nu.ZhangHager(), trial="adaptive"), worked_example()
    assert problem.solve(method, x0=START).history == problem.solve(method, x0=START).history
    with pytest.raises(dataclasses.FrozenInstanceError):
        method.rho = 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dc.BDCA(zeta=1), r"zeta must be a number in \(0, 1\)"),
        (lambda: dc.NmBDCA(rho=0), "rho must be"),
        (lambda: dc.NmBDCA(step=math.nan), "step must be"),
        (lambda: dc.NmBDCA(trial="next"), "'previous', 'constant', 'adaptive'"),
        (lambda: dc.NmBDCA(nu=0.1), "nu must be a rule"),
        (lambda: dc.NmBDCA(nu=nu.Harmonic), "nu must be a rule"),
        (lambda: dc.PPMDC(alpha=-1), "alpha must be"),
        (lambda: nu.Harmonic(omega=0), "omega must be"),
        (lambda: nu.ZhangHager(eta=1), r"eta must be a number in \[0, 1\)"),
        (lambda: nu.Grippo(memory=1.5), "memory must be a whole number"),
        (lambda: nu.LastDecrease(delta=2), "delta must be"),
        (lambda: nu.Summable([1, 2]), "function of k"),
    ],
)
def test_constants_out_of_range(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_dca_stays_on_a_critical_point_that_is_no_minimum():
    """At the origin of Problem 6.6 another subgradient gives descent, which DCA never tries."""
    example = paper_problem("6.6")
    runs = [example.solve("dca", x0=x0) for x0 in example.starts(10)[[0, 1, 5, 6]]]
    assert [run.value for run in runs] == pytest.approx([1] * 4)
    assert max(run.iterations for run in runs) <= 3
