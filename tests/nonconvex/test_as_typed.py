"""Models without a global split, or with only a loose one, solved as typed."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize

import dcmodel as dc

from support import solve

METHODS = ["auto", "dca", "bdca", "nmbdca", "ppmdc"]


def value_of(objective, constraints=(), **options):
    model = cp.Problem(objective, list(constraints))
    value = model.solve(method="dc", **options)
    assert model.status == "optimal"
    assert model.objective.value == pytest.approx(value, abs=1e-8)
    return value


def test_a_reciprocal():
    x = cp.Variable()
    assert value_of(cp.Minimize(x + 1 / x), [x >= 0]) == pytest.approx(2)


@pytest.mark.parametrize("method", METHODS)
def test_a_sharpe_ratio(method):
    x = cp.Variable(2, nonneg=True)
    ratio = (x[0] + 2 * x[1]) / cp.sqrt(cp.quad_form(x, np.diag([1.0, 4.0])))
    assert value_of(cp.Maximize(ratio), [cp.sum(x) == 1], algorithm=method) == pytest.approx(2**0.5)


def test_energy_efficiency():
    p = cp.Variable()
    assert value_of(cp.Maximize(cp.log(1 + 3 * p) / (p + 1)), [p >= 0]) == pytest.approx(0.694583)


def test_a_sum_of_rates():
    p = cp.Variable(2)
    rates = cp.log(1 + p[0] / (0.5 * p[1] + 0.1)) + cp.log(1 + p[1] / (0.5 * p[0] + 0.1))
    model = cp.Problem(cp.Maximize(rates), [p >= 0, p <= 1])
    assert dc.Problem.from_cvxpy(model).search().value == pytest.approx(np.log(11))


def test_the_root_of_a_modulus():
    x = cp.Variable()
    model = cp.Problem(cp.Minimize((x - 1) ** 2 + cp.sqrt(cp.abs(x))))
    assert dc.Problem.from_cvxpy(model).search().value == pytest.approx(0.926658)


@pytest.mark.parametrize("seed", range(10))
def test_a_product_of_four(seed):
    x = cp.Variable(4)
    constraints = [x[0] * x[1] * x[2] * x[3] >= 16, x >= 0, x <= 6]
    assert value_of(cp.Minimize(cp.sum(x)), constraints, seed=seed) == pytest.approx(8)


def hock_schittkowski_71():
    x = cp.Variable(4)
    constraints = [cp.prod(x) >= 25, cp.sum_squares(x) == 40, x >= 1, x <= 5]
    return cp.Minimize(x[0] * x[3] * cp.sum(x[:3]) + x[2]), constraints


@pytest.mark.parametrize("method", METHODS)
def test_hock_schittkowski_71(method):
    objective, constraints = hock_schittkowski_71()
    value = value_of(objective, constraints, x0=[1, 5, 5, 1], algorithm=method)
    assert value == pytest.approx(17.0140173)
    duals = [constraints[0].dual_value, constraints[1].dual_value, constraints[2].dual_value[0]]
    assert duals == pytest.approx([0.55229366, 0.16146857, 1.08787123], rel=1e-3)


def test_rosenbrock():
    x = cp.Variable(2)
    value_of(cp.Minimize(100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2))
    np.testing.assert_allclose(x.value, 1, rtol=0, atol=1e-6)


def test_the_norm_of_a_product():
    u, v = cp.Variable((2, 1)), cp.Variable((1, 2))
    assert value_of(cp.Minimize(cp.norm(u @ v - np.diag([3, 1]), "fro"))) == pytest.approx(1)


def test_a_bilinear_matrix_inequality():
    A, P, a = np.array([[0, 1], [-2, -3]]), cp.Variable((2, 2), symmetric=True), cp.Variable()
    constraints = [A.T @ P + P @ A + 2 * a * P << 0, P >> np.eye(2)]
    assert value_of(cp.Maximize(a), constraints) == pytest.approx(1)
    assert np.linalg.eigvalsh(constraints[0].dual_value).min() > -1e-7


def test_haverlys_pooling():
    a, b, cx, cy, px, py = (cp.Variable(nonneg=True) for _ in range(6))
    sulphur = cp.Variable(bounds=[1, 3])
    constraints = [
        a + b == px + py,
        3 * a + b == sulphur * (px + py),
        sulphur * px + 2 * cx <= 2.5 * (px + cx),
        sulphur * py + 2 * cy <= 1.5 * (py + cy),
        px + cx <= 100,
        py + cy <= 200,
    ]
    profit = 9 * (px + cx) + 15 * (py + cy) - 6 * a - 16 * b - 10 * (cx + cy)
    assert value_of(cp.Maximize(profit), constraints, budget=20) == pytest.approx(400)


def test_a_nonconvex_argument_of_a_cone():
    x = cp.Variable(2, nonneg=True)
    cone = cp.SOC(x[0] * x[1], cp.hstack([x[0] - x[1], 1]))
    assert value_of(cp.Minimize(cp.sum(x)), [cone]) == pytest.approx(2)


def test_complex_products_and_quotients():
    z = cp.Variable(complex=True)
    value_of(cp.Minimize(cp.square(cp.abs(z * z - 2j))))
    assert z.value**2 == pytest.approx(2j, abs=1e-6)
    value_of(cp.Minimize(cp.imag(z)), [(1 + 1j) / z == z * 1j])
    assert z.value**2 == pytest.approx(1 - 1j, abs=1e-6)


def test_kinks_and_smooth_parts_nest_in_any_order():
    """A minimax fit of an exponential, whose errors then alternate at three points."""
    t, p = np.linspace(0, 1, 21), cp.Variable(2)
    errors = p[0] * cp.exp(p[1] * t) - (1 + t)
    worst = value_of(cp.Minimize(cp.exp(cp.max(cp.abs(errors)))), x0=[1, 1])
    extremes = errors.value[np.abs(errors.value) > np.log(worst) - 1e-6]
    assert np.sign(extremes).tolist() == [1, -1, 1]


def geometric_models():
    x, X = cp.Variable(3, pos=True), cp.Variable((2, 2), pos=True)
    box = [X >= 0.1, cp.prod(X) == 0.004]
    walls = [2 * (x[0] * x[1] + x[0] * x[2]) <= 100, x[1] * x[2] <= 10, x[0] / x[1] <= 2]
    exponents = np.array([[1, -1, 0.5], [-2, 1, 1]])
    return [
        (cp.Maximize(cp.prod(x)), walls),
        (cp.Minimize(cp.pf_eigenvalue(X)), [*box, X[0, 0] >= 0.3]),
        (cp.Minimize(cp.trace(cp.eye_minus_inv(X))), box),
        (cp.Maximize(cp.one_minus_pos(cp.sum(x)) * cp.prod(x)), []),
        (cp.Minimize(cp.sum(cp.gmatmul(exponents, x))), [x >= 0.5, x <= 3]),
        (cp.Minimize(cp.sum(cp.cumprod(x)) + cp.sum(1 / x)), []),
        (cp.Minimize(cp.xexp(x[0] / x[1]) + x[1] + x[2]), [x[0] * x[2] >= 1]),
    ]  # fmt: skip


@pytest.mark.parametrize("index", range(7))
def test_geometric_programs(index):
    expected = cp.Problem(*geometric_models()[index]).solve(gp=True)
    assert value_of(*geometric_models()[index], gp=True) == pytest.approx(expected, rel=1e-5)


def quasiconvex_models():
    x, y, X = cp.Variable(2), cp.Variable(pos=True), cp.Variable((2, 2), symmetric=True)
    B = cp.Variable((2, 2), PSD=True)
    return [
        (cp.Maximize(cp.sqrt(x[0]) / y), [cp.exp(x[0]) <= y]),
        (cp.Minimize(cp.dist_ratio(x, np.ones(2), np.zeros(2))), [x <= 0.8]),
        (cp.Minimize(cp.condition_number(B)), [B[0, 0] == 2, B[0, 1] == 1]),
        (cp.Minimize(cp.gen_lambda_max(X, B)), [X >> np.diag([1, 3]), cp.trace(B) <= 2]),
        (cp.Minimize(cp.ceil(y)), [y >= 2.5]),
    ]


@pytest.mark.parametrize(
    ("index", "expected"), list(enumerate([(2 * np.e) ** -0.5, 0.25, (1 + 5**0.5) ** 2 / 4, 2, 3]))
)
def test_quasiconvex_programs(index, expected):
    assert value_of(*quasiconvex_models()[index], qcp=True) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", cp.nlp.__all__)
def test_the_atoms_of_nlp(name):
    x = cp.Variable(value=0.0)
    arguments = (x, 2 - x) if name == "atan2" else (x,)
    objective = getattr(cp.nlp, name)(*arguments) + 4 * (x - 0.3) ** 2

    def at(point):
        x.value = point
        return objective.value

    expected = optimize.minimize_scalar(at, bounds=(-0.9, 0.9)).fun
    assert value_of(cp.Minimize(objective), x0=0.5, nlp=True) == pytest.approx(expected)


@pytest.mark.parametrize("atom", [cp.ceil, cp.floor, cp.sign, cp.length])
def test_a_jump_is_refused_with_a_rewrite_that_works(atom):
    u = cp.Variable(3)
    with pytest.raises(dc.ModelError, match="jumps") as error:
        value_of(cp.Minimize(cp.sum(atom(u)) + cp.sum_squares(u)))
    n, b, M = cp.Variable(3, integer=True), cp.Variable(3, boolean=True), 10
    stand_in, rows = {
        cp.ceil: ("integer variable n", ["u <= n", "n <= u + 1 - 1e-6"]),
        cp.floor: ("integer variable n", ["n <= u", "u <= n + 1 - 1e-6"]),
        cp.sign: ("2 * b - 1", ["u <= M * b", "u >= -M * (1 - b)"]),
        cp.length: ("cp.sum(b)", ["cp.abs(u) <= M * b", "b[1:] <= b[:-1]"]),
    }[atom]
    assert all(words in str(error.value) for words in [stand_in, *rows])
    scope = {"cp": cp, "u": u, "n": n, "b": b, "M": M}
    rewritten = eval(stand_in.removeprefix("integer variable "), scope)
    constraints = [
        u == [-1.5, 2.25, 1e-3 * (atom is not cp.length)],
        *(eval(r, scope) for r in rows),
    ]
    assert value_of(cp.Minimize(cp.sum(rewritten)), constraints) == np.sum(atom(u).value)


@pytest.mark.parametrize("p", [-3, -2, -1, 0, 1, 2, 3, 4, 5, 6, 7.0])
def test_power(p):
    x = cp.Variable(2, value=[-1.5, 0.5])
    np.testing.assert_allclose(dc.power(x, p).value, x.value**p)
    assert dc.power(x, p).is_convex() == (p in (0, 1, 2, 4, 6))


def test_power_adds_no_domain():
    q = cp.Variable()
    assert value_of(cp.Minimize(dc.power(q, 6) - 3 * q**2 + q), x0=-1) == pytest.approx(
        -3.02, abs=0.01
    )
    with pytest.raises(dc.ModelError, match="whole number"):
        dc.power(q, 1.5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("x0", [-3.0, -1e-3, 1e-3, 3.0])
def test_no_iterate_crosses_a_pole(method, x0):
    x = cp.Variable()
    result = solve(cp.Minimize((x - 2) ** 2 + cp.square(1 / x)), method=method, x0=x0, trace=True)
    assert result.status == "converged"
    assert all(row.x * x0 > 0 and row.y * x0 > 0 for row in result.history)


@pytest.mark.parametrize("x0", [[-1, 2], [0, 0], [0.5, 0.5]])
def test_a_start_outside_a_nonconvex_domain_is_repaired(x0):
    x = cp.Variable(2)
    result = solve(cp.Minimize(cp.sum_squares(x) - cp.log(x[0] * x[1] - 1)), x0=x0, trace=True)
    assert (result.status, result.value) == ("converged", pytest.approx(3 + np.log(2)))
    assert all(row.x.prod() > 1 for row in result.history)


def test_an_empty_domain_is_reported():
    x = cp.Variable()
    result = solve(cp.Minimize(cp.log(cp.nlp.sin(x) - 2)))
    assert result.status == "solver_error" and "domain" in result.message


def test_a_steep_edge_does_not_freeze_the_first_support():
    ours, textbook = [], []
    for seed in range(8):
        rng, x = np.random.default_rng(seed), cp.Variable(60)
        A = rng.normal(size=(24, 60))
        b = A[:, :14] @ rng.uniform(1, 10, 14)
        for method, values in (("auto", ours), ("dca", textbook)):
            objective = cp.Minimize(cp.sum(cp.sqrt(x)))
            values.append(solve(objective, [A @ x == b], method=method, x0=np.ones(60)).value)
    assert np.sum(np.less(ours, np.multiply(textbook, 0.999))) >= 3
    assert np.mean(ours) < np.mean(textbook)


@pytest.mark.parametrize("seed", range(5))
def test_a_sum_of_roots_recovers_a_sparse_solution_with_no_start(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(120, nonneg=True)
    A, truth = rng.normal(size=(40, 120)), np.r_[rng.uniform(1, 10, 13), np.zeros(107)]
    assert solve(cp.Minimize(cp.sum(cp.sqrt(x))), [A @ x == A @ truth]).status == "converged"
    assert x.value == pytest.approx(truth, abs=1e-5)


def test_a_cusp_that_a_steeper_root_outweighs_is_no_minimum():
    x = cp.Variable(bounds=[-1, 1])
    objective = cp.Minimize(cp.sqrt(cp.abs(x)) - 2 * cp.power(cp.abs(x), 0.25))
    assert solve(objective, x0=0.0).value == pytest.approx(-1)


@pytest.mark.parametrize("seed", range(5))
def test_the_roots_of_moduli_do_so_for_either_sign(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(90)
    A, truth = rng.normal(size=(30, 90)), np.r_[rng.normal(size=6), np.zeros(84)]
    result = solve(cp.Minimize(cp.sum(cp.sqrt(cp.abs(x)))), [A @ x == A @ truth])
    assert result.status == "converged" and x.value == pytest.approx(truth, abs=1e-5)


def test_search_finds_the_signs_under_a_sum_of_moduli():
    rng, w = np.random.default_rng(1), cp.Variable(6)
    root = rng.normal(size=(8, 6))
    signs = np.array(np.meshgrid(*[[-1, 1]] * 6)).reshape(6, -1)
    # On the best orthant's plane s·w = 1, the least of wᵀCw is 1 / sᵀC⁻¹s.
    least = 1 / (signs * np.linalg.solve(root.T @ root, signs)).sum(axis=0).max()
    found = value_of(cp.Minimize(cp.sum_squares(root @ w)), [cp.sum(cp.abs(w)) == 1], budget=60)
    assert found == pytest.approx(least, rel=1e-5)


def test_explain_names_the_parts_that_are_split_locally():
    x = cp.Variable(2, name="x")
    problem = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(cp.norm1(x) + cp.nlp.sin(x[0]) / x[1])))
    assert "Split locally" in problem.explain() and "  sin(x[0]) / x[1]\n" in problem.explain()
    with pytest.raises(dc.ModelError, match="No rule splits"):
        _ = problem.g
    evaluation = problem.evaluate([1, 2])
    assert evaluation.value == pytest.approx(3 + np.sin(1) / 2) and np.isnan(evaluation.g)


def test_a_large_product_stays_one_operation():
    rng, U, V = (
        np.random.default_rng(0),
        cp.Variable((90, 4), nonneg=True),
        cp.Variable((4, 80), nonneg=True),
    )
    M = rng.random((90, 4)) @ rng.random((4, 80))
    result = solve(cp.Minimize(cp.sum_squares(U @ V - M)))
    assert result.status == "converged" and result.value < 1e-6 * (M**2).sum()


def test_steps_go_along_a_sphere_beside_a_kink():
    x, target = cp.Variable(3), np.array([3.0, 2, 0.5])
    objective = cp.Minimize(cp.norm1(x) / 2 - cp.nlp.tanh(target @ x / 4) * 4)
    result = solve(objective, [cp.norm(x) == 1], x0=[0, 0.6, 0.8])
    angles = np.linspace(0, np.pi / 2, 100_001)
    circle = np.stack([np.cos(angles), np.sin(angles), 0 * angles])
    best = (circle.sum(axis=0) / 2 - np.tanh(target @ circle / 4) * 4).min()
    assert result.value == pytest.approx(best, abs=1e-6) and result.iterations < 30


def test_a_norm_in_an_equality_can_end_on_its_kink():
    u, t = cp.Variable(2), cp.Variable()
    result = solve(cp.Minimize(2 * t + cp.nlp.sin(u[0])), [t == cp.norm(u)], x0={u: [1, 1]})
    assert (result.status, result.value) == ("converged", pytest.approx(0, abs=1e-6))
