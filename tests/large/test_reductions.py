"""Lifting and leaving out, and that a harmless edit or another spelling costs little."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.evaluation.passes.tape import Tape
from dcmodel.reductions import scaled
from dcmodel.subproblem.conic import route

from support import count_calls, solve

NEWTON = "Newton (interior point)"


def cart(effort=cp.norm1, steps=300):
    """Move a cart by 1 against quadratic drag, from rest to rest."""
    place, speed, force = cp.Variable(steps + 1), cp.Variable(steps + 1), cp.Variable(steps)
    dt, drag = 4 / steps, 0.3 * cp.square(speed[:-1])
    rows = [cp.diff(place) == dt * speed[:-1], cp.diff(speed) == dt * (force - drag)]
    rows += [place[0] == 0, speed[0] == 0, place[-1] == 1, speed[-1] == 0, cp.abs(force) <= 1]
    return dt * effort(force), rows, force, {v: np.zeros(v.size) for v in (place, speed, force)}


def test_a_lifted_kink_gives_the_answer_of_its_epigraph_with_exact_zeros():
    objective, rows, force, start = cart()
    result = solve(cp.Minimize(objective), rows, x0=start)
    assert (result.status, result.route) == ("converged", NEWTON)
    assert (force.value == 0).mean() > 0.7
    duals, above = rows[4].dual_value, cp.Variable(force.size)
    by_hand = solve(cp.Minimize(4 * cp.mean(above)), [*rows, force <= above, -force <= above])
    assert result.value == pytest.approx(by_hand.value, rel=1e-6)
    assert duals == pytest.approx(rows[4].dual_value, rel=1e-4)


@pytest.mark.parametrize(
    "effort",
    [
        lambda f: cp.sum(cp.pos(f)) + cp.sum(cp.neg(f)),
        lambda f: cp.sum(cp.maximum(f, -f)),
        lambda f: cp.sum(cp.max(cp.vstack([f, -f, 0.5 * f]), axis=0)),
    ],
)
def test_every_spelling_of_a_kink_is_lifted(effort):
    results = [
        solve(cp.Minimize(objective), rows, x0=start)
        for objective, rows, _, start in (cart(), cart(effort))
    ]
    assert results[1].route == NEWTON
    assert results[1].value == pytest.approx(results[0].value, rel=1e-6)


def test_a_row_that_was_left_out_is_put_back_if_it_binds():
    objective, rows, force, start = cart()
    free = solve(cp.Minimize(objective), rows, x0=start)
    limit = 0.7 * float(force.value @ force.value)
    rows.append(cp.sum_squares(force) <= limit)
    held = solve(cp.Minimize(objective), rows, x0=start)
    assert held.status == "converged" and held.value > 1.001 * free.value
    assert force.value @ force.value == pytest.approx(limit, rel=1e-6)
    assert rows[-1].dual_value > 0


def picture():
    rng, u = np.random.default_rng(0), cp.Variable((48, 48))
    noisy = np.kron(rng.random((4, 4)), np.ones((12, 12))) + 0.1 * rng.normal(size=u.shape)
    penalty = sum(dc.log_sum(cp.diff(u, axis=axis), 0.5) for axis in (0, 1))
    return cp.sum_squares(u - noisy) + 0.1 * penalty, [], cp.vec(u, order="F"), {u: noisy}


def robust_fit():
    rng, x = np.random.default_rng(0), cp.Variable(60)
    a = rng.normal(size=(500, 60))
    b = (a @ np.ones(60)) ** 2 + 50 * (rng.random(500) < 0.1)
    return cp.norm1(cp.square(a @ x) - b), [], x, {x: 1 + 0.3 * rng.normal(size=60)}


def robust_fit_outside_a_ball():
    objective, _, x, start = robust_fit()
    return objective, [cp.sum_squares(x) >= 62], x, start


EDITS = {
    "bounds": lambda x: (0, [x <= 100, x >= -100]),
    "a row": lambda x: (0, [cp.sum(x) <= 100 * x.size]),
    "a ball": lambda x: (0, [cp.norm(x) <= 100 * x.size]),
    "a kink": lambda x: (1e-9 * cp.abs(x[0] - x[-1]), []),
    "a cone": lambda x: (0, [cp.bmat([[100, x[0]], [x[0], 100]]) >> 0]),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("model", [cart, picture, robust_fit, robust_fit_outside_a_ball])
def test_a_harmless_edit_changes_neither_the_value_nor_the_work(model, edit, monkeypatch):
    counted = (Tape, "forward"), (scaled.SecondOrderProgram, "hessian"), (route.ConicRoute, "solve")
    counters = [count_calls(monkeypatch, *one) for one in counted]

    def run(change):
        objective, rows, x, start = model()
        term, more = change(x)
        result = solve(cp.Minimize(objective + term), rows + more, x0=start)
        work = np.array([len(calls) for calls in counters])
        for calls in counters:
            calls.clear()
        return result, work

    (plain, usual), (edited, work) = run(lambda x: (0, [])), run(EDITS[edit])
    assert (edited.status, edited.route) == ("converged", plain.route)
    assert edited.value == pytest.approx(plain.value, rel=1e-4)
    assert usual[0] > 0 and (work <= 2 * usual + 1).all()  # A conic solve may repair the start.


def stored(objective):
    """How many numbers the graph of a model holds."""
    problem = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(objective)))
    return sum(batch.stored for batch in problem._compiler.current().typed.graph.batches)


@pytest.mark.parametrize(("shift", "change", "products"), [(0, 0, 1), (1, 0, 2), (0, 1, 2)])
def test_a_dense_product_that_is_typed_twice_is_made_once(shift, change, products):
    data, x = np.random.default_rng(0).normal(size=(200, 150)), cp.Variable(150)
    other = data.copy()
    other[-1, -1] += change
    loss = cp.sum(cp.exp(data @ x)) + cp.sum_squares(other @ (x + shift))
    problem, x.value = dc.Problem(loss, 0), np.full(150, 0.01)
    batches = problem._compiler.current().form().graph.batches
    assert sum(batch.operation.linear for batch in batches) == products
    assert problem.solve("dca", max_iter=0).value == pytest.approx(loss.value, rel=1e-12)


def test_the_zeros_of_a_diagonal_matrix_cost_nothing():
    a, u = cp.Variable(400), cp.Variable(400)
    plain, spelled = (cp.sum_squares(p - 1) for p in (cp.multiply(a, u), cp.diag(a) @ u))
    assert stored(spelled) <= 2 * stored(plain)


TWO_VALUES = {
    "a square": lambda x, a, b: [cp.square(x - (a + b) / 2) == (b - a) ** 2 / 4],
    "a product": lambda x, a, b: [cp.multiply(x - a, b - x) == 0],
    "a modulus": lambda x, a, b: [cp.abs(2 * x - a - b) == b - a],
    "expanded": lambda x, a, b: [cp.square(x) + a * b == (a + b) * x],
    "within bounds": lambda x, a, b: [x >= a, x <= b, cp.multiply(x - a, b - x) <= 0],
}


@pytest.mark.parametrize("spelling", TWO_VALUES)
@pytest.mark.parametrize("n, low, high", [(30, 0, 1), (250, -1, 1), (250, 2e3, 5e3)])
def test_two_valued_unknowns_do_not_keep_the_values_of_a_drawn_start(spelling, n, low, high):
    rng, x = np.random.default_rng(0), cp.Variable(n)
    channel, sent = rng.normal(size=(n + 50, n)), rng.choice([low, high], n)
    heard = channel @ sent + (high - low) / 2 * rng.normal(size=n + 50)
    rows = TWO_VALUES[spelling](x, low, high)
    assert solve(cp.Minimize(cp.sum_squares(channel @ x - heard)), rows).status == "converged"
    assert x.value == pytest.approx(sent, abs=1e-3 * high)


def test_two_valued_unknowns_leave_the_middle_where_the_relaxation_ends():
    x = cp.Variable(12)
    result = solve(cp.Minimize(cp.sum_squares(x - 0.5)), [cp.multiply(x, 1 - x) == 0])
    assert result.status == "converged" and result.value == pytest.approx(3)


def test_a_planted_bisection_is_found_though_its_relaxation_is_zero():
    rng, side, x = np.random.default_rng(0), np.arange(120) % 2, cp.Variable(120)
    odds = np.where(side[:, None] == side, 0.3, 0.05)
    i, j = np.triu(rng.random(odds.shape) < odds, 1).nonzero()
    rows = [cp.multiply(x, 1 - x) == 0, cp.sum(x) == 60]
    result = solve(cp.Minimize(cp.sum_squares(x[i] - x[j])), rows)
    assert result.status == "converged"
    assert result.value == pytest.approx(np.count_nonzero(side[i] != side[j]))


@pytest.mark.parametrize("seed", range(3))
def test_a_knapsack_is_not_lost_in_rounding(seed):
    rng, x, whole = np.random.default_rng(seed), cp.Variable(60), cp.Variable(60, boolean=True)
    worth, weights = rng.random(60), rng.random((3, 60))
    result = solve(cp.Maximize(worth @ x), [weights @ x <= 10, cp.multiply(x, 1 - x) == 0])
    best = cp.Problem(cp.Maximize(worth @ whole), [weights @ whole <= 10]).solve("HIGHS")
    assert result.status == "converged" and 0.9 * best < result.value < best + 1e-6


def test_hundreds_of_roots_beside_a_factor_model_stay_with_the_multipliers():
    rng, w = np.random.default_rng(0), cp.Variable(400, nonneg=True)
    risk = cp.sum_squares(rng.normal(size=(20, 400)) / 3 @ w) + cp.sum_squares(w)
    fees = 0.002 * cp.sum(cp.sqrt(cp.abs(w - rng.dirichlet(np.ones(400)))))
    result = solve(cp.Minimize(risk - 0.1 * rng.random(400) @ w + fees), [cp.sum(w) == 1])
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")


def test_a_cone_that_was_left_out_has_a_zero_dual_beside_lifted_norms():
    rng, q = np.random.default_rng(0), cp.Variable((5, 3))
    errors = rng.normal(size=(8, 5)) @ q - rng.normal(size=(8, 3))
    cone = cp.bmat([[50, q[0, 0]], [q[0, 0], 50]]) >> 0
    result = solve(cp.Minimize(cp.sum(cp.norm(errors, axis=1))), [q.T @ q == np.eye(3), cone])
    assert (result.status, result.route) == ("converged", "Newton (interior point)")
    assert cone.dual_value.tolist() == [[0, 0], [0, 0]]
