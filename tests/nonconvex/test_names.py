"""Long sums, to which Newton's method gives unknowns of their own."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import linalg, special

import dcmodel as dc
from dcmodel.compiled.compiler import Compiler
from dcmodel.modeling.model import Model
from dcmodel.oracles import local_step
from dcmodel.reductions import naming
from dcmodel.solvers.interior.kkt import Structure

from support import solve

NEWTON = "Newton (interior point)"


@pytest.fixture
def fullness(monkeypatch):
    """For each matrix that Newton's method sets up, its entries per row."""
    seen, build = [], Structure.__init__

    def noting(self, *arguments):
        build(self, *arguments)
        seen.append(self.keys.size / self.size)

    monkeypatch.setattr(Structure, "__init__", noting)
    return seen


def pendulum(steps, extra):
    """A swing-up, with a further term or constraint."""
    angle, speed, dt = cp.Variable(steps + 1), cp.Variable(steps + 1), 10 / steps
    torque = cp.Variable(steps, bounds=[-2, 2])
    rows = [cp.diff(angle) == dt * speed[1:], angle[0] == 0, speed[0] == 0]
    rows += [cp.diff(speed) == dt * (torque - cp.nlp.sin(angle[:-1]))]
    cost, more = dt * (cp.sum_squares(angle - 3) + cp.sum_squares(torque) / 10), extra(torque, dt)
    if isinstance(more, cp.Constraint):
        return cp.Minimize(cost), [*rows, more]
    return cp.Minimize(cost + more), rows


def times(u, dt):
    return dt * np.arange(u.size)


EXTRAS = {
    "a function of the energy": lambda u, dt: cp.exp(dt * cp.sum_squares(u) / 5),
    "a variance": lambda u, dt: dt * cp.sum_squares(u - cp.mean(u)),
    "a limit on it": lambda u, dt: cp.var(u) <= 0.3,
    "moduli about the mean": lambda u, dt: dt * cp.norm1(u - cp.mean(u)),
    "a ratio": lambda u, dt: 20 / (25 + dt * cp.sum(u)),
    "a root": lambda u, dt: -cp.sqrt(30 + dt * cp.sum(u)),
    "squared fuel": lambda u, dt: (dt * cp.norm1(u)) ** 2 / 10,
    "a function of the fuel": lambda u, dt: cp.exp(dt * cp.norm1(u) / 5),
    "a ball": lambda u, dt: cp.norm(u) <= 2 / dt**0.5,
    "a ball of excesses": lambda u, dt: cp.norm(cp.pos(u - 0.5)) <= 0.3 / dt**0.5,
    "a sphere": lambda u, dt: cp.norm(u) == 2 / dt**0.5,
    "a p-norm": lambda u, dt: cp.pnorm(u, 3),
    "a concave one": lambda u, dt: -(dt**2) / 20 * cp.pnorm(u + 3, 0.5),
    "a geometric mean": lambda u, dt: -3 * cp.geo_mean(u + 3, approx=False),
    "a soft maximum": lambda u, dt: cp.log_sum_exp(3 * u),
    "the same of moduli": lambda u, dt: cp.log_sum_exp(3 * cp.abs(u)),
    "a running sum": lambda u, dt: dt * cp.sum_squares(dt * cp.cumsum(u)),
    "a running budget": lambda u, dt: dt * cp.cumsum(cp.abs(u)) <= 1 + 0.3 * times(u, dt),
    "a few waves": lambda u, dt: cp.sum_squares(dt * np.cos(np.outer([1, 2, 3], times(u, dt))) @ u),
}


@pytest.mark.parametrize("extra", EXTRAS.values(), ids=EXTRAS)
def test_names_change_neither_the_value_nor_the_duals(extra, fullness, monkeypatch):
    objective, rows = pendulum(260, extra)
    named, duals, most = solve(objective, rows), [row.dual_value for row in rows], max(fullness)
    monkeypatch.setattr(naming, "_WIDE", np.inf)
    plain = solve(objective, rows)  # It goes on from that answer, and so checks it.
    assert (named.status, named.route, plain.status) == ("converged", NEWTON, "converged")
    assert named.value == pytest.approx(plain.value, rel=1e-6)
    for row, dual in zip(rows, duals):
        assert dual == pytest.approx(row.dual_value, rel=1e-2, abs=2e-3)
    assert most < 8


def shares_by_arrays(share, odds):
    return [share == odds * (1 - cp.sum(share))]


def shares_by_one_node(share, odds):
    rest = 1 - cp.sum(share)
    return [one == each * rest for one, each in zip(share, odds)]


def shares_by_new_nodes(share, odds):
    return [one == each * (1 - cp.sum(share)) for one, each in zip(share, odds)]


def shares_by_pythons_sum(share, odds):
    rest = 1 - sum(share)
    return [one == each * rest for one, each in zip(share, odds)]


@pytest.mark.parametrize(
    "rows", [shares_by_arrays, shares_by_one_node, shares_by_new_nodes, shares_by_pythons_sum]
)
def test_logit_prices_however_the_total_is_typed(rows, fullness):
    """All products have one markup, and the profit is a value of Lambert's function."""
    rng, n = np.random.default_rng(0), 400
    appeal, cost = rng.normal(size=n), rng.uniform(1, 3, n)
    price, share = cp.Variable(n, bounds=[0, 20]), cp.Variable(n, bounds=[0, 1])
    result = solve(cp.Maximize((price - cost) @ share), rows(share, cp.exp(appeal - price)))
    profit = special.lambertw(np.exp(appeal - cost - 1).sum()).real
    assert result.status == "converged" and result.value == pytest.approx(profit, rel=1e-6)
    assert max(fullness) < 12


def test_a_stored_sum_keeps_each_readers_constant():
    x, point = cp.Variable(200), np.random.default_rng(0).normal(size=200)
    objective = sum(cp.nlp.sin(k * (cp.sum(x) + k)) for k in range(30))
    expected = sum(np.sin(k * (point.sum() + k)) for k in range(30))
    value = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(objective))).evaluate(point).value
    assert value == pytest.approx(expected)


def test_a_quotient_of_sums_gives_the_lowest_eigenvalue():
    n = 1500
    u, well = cp.Variable(n), np.linspace(-5, 5, n) ** 2
    energy = (n / 10) ** 2 * cp.sum_squares(cp.diff(u)) + well @ cp.square(u)
    result = solve(cp.Minimize(energy / cp.sum_squares(u)), [cp.sum(u) == 100, u[[0, -1]] == 0])
    bands = 2 * (n / 10) ** 2 + well[1:-1], np.full(n - 3, -((n / 10) ** 2))
    assert result.value == pytest.approx(linalg.eigvalsh_tridiagonal(*bands)[0], rel=1e-6)


def test_a_path_as_running_sums_passes_an_obstacle(fullness):
    steps, centre = 600, np.array([[5], [0.1]])
    push, dt = cp.Variable((2, steps)), 10 / steps
    path = dt**2 * cp.cumsum(cp.cumsum(push, axis=1), axis=1)
    rows = [path[:, -1] == [10, 0], cp.sum_squares(path - centre, axis=0) >= 4]
    result = solve(cp.Minimize(dt * cp.sum_squares(push)), rows)
    flown = dt**2 * push.value.cumsum(axis=1).cumsum(axis=1)
    assert (result.status, result.route) == ("converged", NEWTON) and max(fullness) < 8
    assert np.linalg.norm(flown - centre, axis=0).min() == pytest.approx(2)
    assert flown[:, -1] == pytest.approx([10, 0], abs=1e-6)


def test_a_re_solve_keeps_the_matrix_of_the_named_model(fullness):
    weight = cp.Parameter(nonneg=True)
    parts = pendulum(300, lambda u, dt: weight * cp.exp(dt * cp.sum_squares(u) / 5))
    problem, values = dc.Problem.from_cvxpy(cp.Problem(*parts)), []
    for weight.value in (1.0, 1.1, 1.2):
        values.append(problem.solve().value)
    assert len(fullness) == 1 and values == sorted(values)
    fresh = solve(*pendulum(300, lambda u, dt: 1.2 * cp.exp(dt * cp.sum_squares(u) / 5)))
    assert values[-1] == pytest.approx(fresh.value, rel=1e-6)


def test_dense_data_gets_no_names():
    x, data = cp.Variable(200), np.random.default_rng(0).normal(size=(500, 200))
    for rows, expected in ((500, False), (5, True)):
        model = Model.from_cvxpy(cp.Problem(cp.Minimize(cp.sum(cp.nlp.sin(data[:rows] @ x)))))
        assert bool(naming.names_of(Compiler(model).current().typed)) == expected


def test_convex_steps_keep_long_sums_apart(monkeypatch):
    """A named method has only those, and each would otherwise write out a dense matrix."""
    n, entries, build = 600, [], local_step.ConvexSubproblem
    y, x = np.random.default_rng(0).uniform(1, 2, n), cp.Variable(n, bounds=[0.5, 3])

    def noting(graph, *rest):
        entries.append(sum(batch.stored for batch in graph.batches))
        return build(graph, *rest)

    monkeypatch.setattr(local_step, "ConvexSubproblem", noting)
    shares = cp.sum_squares(x / cp.mean(x) - y / y.mean())
    growth = cp.sum_squares((cp.cumsum(cp.log(x)) - np.log(y).cumsum()) / n)
    result = solve(cp.Minimize(shares + growth), method="dca", x0=np.ones(n))
    assert result.status == "converged" and x.value == pytest.approx(y, rel=1e-4)
    assert 0 < max(entries) < 20 * n


def test_a_name_that_is_far_from_its_value_passes_no_check():
    """The minimum is at the tip of the norm, where a cube is tiny long before its base is."""
    x, target = cp.Variable(300), np.random.default_rng(1).random(300)
    objective = cp.sum_squares(x - target) / 1000 + cp.exp(cp.pnorm(x, 3))
    result = solve(cp.Minimize(objective), [cp.diff(x)[::2] == x[::2] ** 2])
    assert result.status == "converged"
    assert result.value == pytest.approx(1 + target @ target / 1000, rel=1e-6)
