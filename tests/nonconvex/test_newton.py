"""Second derivatives, and how Newton's method is called."""

import os
import signal
import time

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dcmodel as dc
from dcmodel.evaluation.passes import derivatives, entries
from dcmodel.reductions import scaled
from dcmodel.solvers import newton, uno

from support import Taped, solve

x, X = cp.Variable(3, pos=True), cp.Variable((3, 3))
Q = np.array([[1.0, 2, 0], [2, -1, 1], [0, 1, 3]])
SMOOTH = [
    cp.exp(x), cp.log(x), cp.entr(x), cp.rel_entr(x, x[::-1] + 1), cp.logistic(x), cp.xexp(x),
    cp.log_sum_exp(X, axis=0), cp.norm(X, axis=1), cp.pnorm(x, 3), cp.pnorm(x, 0.5), cp.sqrt(x),
    cp.quad_over_lin(x, X[0, 0]), cp.quad_form(x, Q), cp.quad_form(x, Q @ Q), x**3, x**-1.5, x**4,
    cp.geo_mean(x), cp.huber(x, 0.5), cp.prod(X, axis=0), cp.cumprod(x), X @ X, x @ X, X / x[0],
    x / X[0], cp.gmatmul(Q, x), cp.dist_ratio(x, np.zeros(3), np.ones(3)),
    cp.nlp.sin(cp.cumsum(cp.vec(X, order="F"))),
    cp.abs(cp.multiply(x + 1j * X[0], X[1] - 1j)), cp.exp(cp.norm(X @ x) / cp.sum_squares(x)),
    *(getattr(cp.nlp, name)(x) for name in cp.nlp.__all__ if name != "atan2"),
    getattr(cp.nlp, "atan2", dc.atan2)(x, X[0]),
]  # fmt: skip
S = (X + X.T) / 20
FIRST_ORDER = [
    cp.eye_minus_inv(X / 4), cp.pf_eigenvalue(X), cp.condition_number(S + np.eye(3)),
    cp.gen_lambda_max(S + cp.diag(x), S + np.eye(3)),
    (np.ones((30, 3)) @ X @ np.eye(3, 30)) @ (np.eye(30, 3) @ X @ np.ones((3, 30))),
]  # fmt: skip


def differences(function, point):
    steps = 1e-6 * np.eye(point.size)
    return np.array([function(point + step) - function(point - step) for step in steps]).T / 2e-6


def taped(expression):
    rng = np.random.default_rng(0)
    x.value, X.value = rng.uniform(0.2, 0.9, 3), rng.uniform(0.2, 0.9, (3, 3))
    return Taped(expression, [x, X]), rng.normal(size=expression.shape)


@pytest.mark.parametrize("expression", SMOOTH + FIRST_ORDER)
def test_values_and_gradients(expression):
    tape, weights = taped(expression)
    np.testing.assert_allclose(tape.value(tape.x()), expression.value, rtol=1e-9)
    expected = differences(lambda point: np.sum(weights * tape.value(point)), tape.x())
    np.testing.assert_allclose(tape.subgradient(tape.x(), weights), expected, rtol=1e-5, atol=1e-6)
    jacobians = derivatives.Derivatives(tape.tape).jacobians(tape.tape.forward(tape.x()))
    forwards = np.ravel(weights, order="F") @ jacobians.z.of(tape.rows[0].matrix)
    np.testing.assert_allclose(forwards, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("way", ["terms", "dense", "sparse"])
@pytest.mark.parametrize("expression", SMOOTH)
def test_the_entries_of_jacobians_and_hessians(expression, way, monkeypatch):
    if way == "sparse":
        monkeypatch.setattr(derivatives, "_DENSE_WORK", 0)
        monkeypatch.setattr(derivatives, "_DENSE_FILL", 0)
    tape, weights = taped(expression)
    matrix, forward = tape.rows[0].matrix, tape.tape.forward(tape.x())
    cost, free = np.ravel(weights, order="F") @ matrix, np.arange(12) != 4
    kind = entries.ByTerms if way == "terms" else entries.ByProducts
    with np.errstate(all="ignore"):
        found = kind(tape.tape, cost, matrix, free)
    slopes = found.slopes(forward)
    np.testing.assert_allclose(
        found.gradient(slopes)[free], tape.subgradient(tape.x(), weights)[free], atol=1e-12
    )
    expected = differences(lambda point: matrix @ tape.tape.forward(point).z, tape.x()) * free
    jacobian = sp.coo_array((found.jacobian(slopes), found.jacobian_places), expected.shape)
    np.testing.assert_allclose(jacobian.toarray(), expected, rtol=1e-5, atol=1e-5)
    expected = differences(lambda point: tape.subgradient(point, weights), tape.x())
    hessian = sp.coo_array((found.hessian(forward, slopes, cost), found.hessian_places), (12, 12))
    np.testing.assert_allclose(
        hessian.toarray(), np.tril(expected * np.outer(free, free)), rtol=1e-5, atol=1e-5
    )


@pytest.mark.parametrize("band, kind", [(2, entries.ByTerms), (200, entries.ByProducts)])
def test_dense_data_is_multiplied_and_sparse_data_is_indexed(band, kind):
    v = cp.Variable(200)
    v.value = np.ones(200)
    data = np.triu(np.tril(np.ones((200, 200)), band))
    tape = Taped(cp.sum(cp.exp(sp.csr_array(data) @ v)), [v])
    matrix, free = tape.rows[0].matrix, np.ones(200, dtype=bool)
    assert type(entries.entries_for(tape.tape, matrix.toarray()[0], matrix, free)) is kind


def chain(n=50, level=1.0):
    v = cp.Variable(n)
    return cp.Minimize(cp.sum_squares(v - 2)), [cp.multiply(v[1:], v[:-1]) == level], v


INTERIOR, UNO = "Newton (interior point)", "Newton (Uno)"
STARTS = {INTERIOR: None, UNO: np.tile([4.0, 0.25], 25)}  # A small feasible start goes to SQP.


@pytest.mark.parametrize("route", STARTS)
def test_newtons_method_prints_nothing(route, capfd):
    assert solve(*chain()[:2], x0=STARTS[route]).route == route
    assert capfd.readouterr() == ("", "")


def test_the_interior_method_stands_in_for_uno(monkeypatch):
    expected = solve(*chain()[:2], x0=STARTS[UNO]).value
    monkeypatch.setattr(uno, "unopy", lambda: None)
    result = solve(*chain()[:2], x0=STARTS[UNO])
    assert (result.route, result.value) == (INTERIOR, pytest.approx(expected, rel=1e-6))


@pytest.mark.parametrize("failure", [RuntimeError, FloatingPointError])
def test_the_loop_goes_on_without_newtons_method(failure, monkeypatch):
    expected = solve(*chain(6)[:2], x0=np.arange(1, 7)).value

    def failing(*_):
        raise failure

    for name in ("uno_solution", "interior_solution"):
        monkeypatch.setattr(newton, name, failing)
    result = solve(*chain(6)[:2], x0=np.arange(1, 7))
    assert (result.status, result.route) == ("converged", "CLARABEL")
    assert result.value == pytest.approx(expected, rel=1e-6)


def test_a_wrong_answer_from_newtons_method_is_not_taken(monkeypatch):
    def idle(program, start, tactic, *_):
        program = scaled.second_order(program, start, tactic)
        return program.judged(program.first(), 0 * program.row_units)

    monkeypatch.setattr(uno, "unopy", lambda: None)
    monkeypatch.setattr(newton, "interior_solution", idle)
    result = solve(*chain(2)[:2], x0=[4, 0.25])
    assert (result.status, result.value) == ("converged", pytest.approx(2, rel=1e-5))


def interfere(monkeypatch, action):
    """Act inside the first Hessian that a solver asks for, and count those calls."""
    calls, original = [], scaled.SecondOrderProgram.hessian

    def hessian(*arguments, **keywords):
        calls.append(1)
        if len(calls) == 1:
            action()
        return original(*arguments, **keywords)

    monkeypatch.setattr(scaled.SecondOrderProgram, "hessian", hessian)
    return calls


@pytest.mark.parametrize("route", STARTS)
def test_ctrl_c_inside_newtons_method(route, monkeypatch):
    calls = interfere(monkeypatch, lambda: os.kill(os.getpid(), signal.SIGINT))
    assert solve(*chain()[:2], x0=STARTS[route]).status == "interrupted"
    assert len(calls) == 1


@pytest.mark.parametrize("route", STARTS)
def test_the_time_limit_reaches_newtons_method(route, monkeypatch):
    calls = interfere(monkeypatch, lambda: time.sleep(1))
    assert solve(*chain()[:2], x0=STARTS[route], time_limit=1).status == "time_limit"
    assert len(calls) <= 2


def test_newton_follows_a_parameter(lowerings):
    level = cp.Parameter(value=1.0)
    objective, constraints, v = chain(2, level)
    problem = dc.Problem.from_cvxpy(cp.Problem(objective, constraints))
    for level.value in (2.0, 3.0, 9.0):
        assert problem.solve().route == INTERIOR
        np.testing.assert_allclose(v.value, level.value**0.5, rtol=1e-6)
    assert len(lowerings) == 1


def test_a_long_chain_stays_sparse():
    objective, constraints, v = chain(20_000, 3.0)
    result = solve(objective, constraints, x0=np.full(20_000, 2.0))
    assert (result.status, result.route) == ("converged", INTERIOR)
    np.testing.assert_allclose(v.value, 3**0.5, rtol=1e-6)


def test_a_search_sends_the_model_as_typed_to_its_workers():
    results = [
        dc.Problem.from_cvxpy(cp.Problem(*chain(4)[:2])).search(budget=8, n_jobs=n) for n in (1, 2)
    ]
    assert [run.value for run in results[0].runs] == [run.value for run in results[1].runs]


def test_the_time_limit_keeps_what_newtons_method_has_gained(monkeypatch):
    v = cp.Variable(2)
    valley = 100 * cp.square(v[1] - cp.square(v[0])) + cp.square(1 - v[0])
    interfere(monkeypatch, lambda: time.sleep(1))
    result = solve(cp.Minimize(valley), x0=[-1.2, 1], time_limit=1)
    assert result.status == "time_limit"
    assert result.value < 20  # It starts at 24.2.


def test_the_sharpe_ratio_of_many_assets_needs_no_dense_factorisation():
    rng, w = np.random.default_rng(0), cp.Variable(400, nonneg=True)
    loadings, returns = rng.normal(0, 0.1, (400, 10)), rng.normal(0.05, 0.02, 400)
    risk = cp.quad_form(w, loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.09, 400)))
    result = solve(cp.Maximize(returns @ w / cp.sqrt(risk)), [cp.sum(w) == 1])
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    least = cp.Problem(cp.Minimize(risk), [returns @ w == 100]).solve("CLARABEL")
    assert result.value == pytest.approx(100 / np.sqrt(least), rel=1e-6)
