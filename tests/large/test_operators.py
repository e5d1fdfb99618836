"""Convolutions, Kronecker products, diagonals and broadcasts that are too large to write out."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dcmodel as dc
from dcmodel.compiled.compiler import Compiler
from dcmodel.evaluation.atoms.convolution import Convolution
from dcmodel.evaluation.atoms.running_sums import CumSum
from dcmodel.modeling.model import Model

from support import Taped, solve


@pytest.mark.parametrize("taps", [40, 400])
def test_a_convolution_agrees_with_its_matrix(taps):
    rng = np.random.default_rng(0)
    kernel, u = rng.normal(size=taps) * (rng.random(taps) < 0.7), rng.normal(size=300)
    operation, matrix = (
        Convolution(kernel),
        np.array([np.convolve(kernel, e) for e in np.eye(300)]).T,
    )
    weights, columns = rng.random(len(matrix)), sp.eye_array(300, format="csr")[:, [7, 250]]
    for ours, right in (
        (operation.matrix(300).toarray(), matrix),
        (operation.value(u[:, None]), matrix @ u),
        (operation.vjp(u, None, weights), weights @ matrix),
        (operation.vjp_squares(weights, 300), weights @ matrix**2),
        (operation.push_squares(u**2), matrix**2 @ u**2),
        (operation.gathered(np.ones((300, 1))), (matrix != 0).sum(axis=1)),
        (operation.push(columns).toarray(), matrix[:, [7, 250]]),
        (operation.push(columns.toarray()), matrix[:, [7, 250]]),
    ):
        np.testing.assert_allclose(ours, right, atol=1e-10)


def test_a_long_kernel_may_be_a_parameter():
    rng, x, kernel = np.random.default_rng(0), cp.Variable(2_000), cp.Parameter(200)
    problem, point = dc.Problem(cp.sum_squares(cp.convolve(kernel, x)), 0), rng.normal(size=2_000)
    for kernel.value in rng.normal(size=(2, 200)):
        right = (np.convolve(kernel.value, point) ** 2).sum()
        assert problem.evaluate(point).value == pytest.approx(right)


PRODUCTS = {
    "vector": lambda k, v: k @ v[: k.shape[1], 0],
    "columns": lambda k, v: k @ v[: k.shape[1]],
    "row": lambda k, v: v[: k.shape[0], 0] @ k,
    "rows": lambda k, v: v[: k.shape[0]].T @ k,
    "transposed": lambda k, v: k.T @ v[: k.shape[0]],
    "rows, transposed": lambda k, v: v[: k.shape[1]].T @ k.T,
}


@pytest.mark.parametrize("unknown", ["a", "b", "v", "av"])
@pytest.mark.parametrize("product", PRODUCTS.values(), ids=PRODUCTS)
def test_a_product_with_a_kronecker_product(product, unknown):
    rng, shapes = np.random.default_rng(0), {"a": (17, 19), "b": (20, 23), "v": (437, 3)}
    values = {k: rng.normal(size=s) + 1j * rng.normal(size=s) for k, s in shapes.items()}
    leaves = {k: cp.Variable(shapes[k], complex=True, value=values[k]) for k in unknown}
    a, b, v = (leaves.get(k, cp.Constant(value)) for k, value in values.items())
    right = product(np.kron(values["a"], values["b"]), values["v"])
    misses = cp.sum_squares(product(cp.kron(a, b), v) - right / 2)
    problem = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(misses)))
    assert problem.evaluate().value == pytest.approx(np.linalg.norm(right / 2) ** 2)


def assert_agrees(make, values, unknown):
    """In its value and in one slope, with the same function of NumPy's arrays."""
    rng = np.random.default_rng(1)
    leaves = {
        k: cp.Variable(values[k].shape, complex=np.iscomplexobj(values[k]), value=values[k])
        for k in unknown
    }
    taped = Taped(make(cp, *(leaves.get(k, cp.Constant(value)) for k, value in values.items())))
    x, weights = taped.x(), rng.normal(size=taped.shape)
    np.testing.assert_allclose(taped.value(x), make(np, *values.values()), rtol=1e-9, atol=1e-9)
    step = 1e-6 * rng.normal(size=x.size)
    rise = (weights * (taped.value(x + step) - taped.value(x - step)).real).sum() / 2
    assert taped.subgradient(x, weights) @ step == pytest.approx(rise, rel=1e-5)
    return taped


DIAGONALS = {
    "left": lambda lib, d, m: lib.diag(d) @ m,
    "right": lambda lib, d, m: m.T @ lib.diag(d).T,
    "vector": lambda lib, d, m: m[:, 0] @ lib.diag(d),
    "between": lambda lib, d, m: m.T @ lib.diag(d) @ m[:, :2],
    "shifted": lambda lib, d, m: lib.diag(d[1:], 1) @ m,
}


@pytest.mark.parametrize("unknown", ["d", "m", "dm"])
@pytest.mark.parametrize("product", DIAGONALS.values(), ids=DIAGONALS)
def test_a_product_with_a_diagonal_matrix(product, unknown):
    rng, shapes = np.random.default_rng(0), {"d": 320, "m": (320, 3)}
    values = {k: rng.normal(size=s) + 1j * rng.normal(size=s) for k, s in shapes.items()}
    assert_agrees(product, values, unknown)


def test_a_long_diagonal_takes_no_room():
    x, ones = cp.Variable(50_000, bounds=[0, 1]), np.ones((50_000, 2))
    result, peak = peak_bytes(lambda: solve(cp.Maximize(cp.sum_squares(cp.diag(x) @ ones + 1))))
    assert result.value == pytest.approx(8 * x.size) and peak < 2_000 * x.size


@pytest.mark.parametrize("unknown", ["a", "b"])
def test_a_product_of_complex_matrices_is_one_operation(unknown):
    rng, shapes = np.random.default_rng(0), {"a": (30, 50), "b": (50, 20)}
    values = {k: rng.normal(size=s) + 1j * rng.normal(size=s) for k, s in shapes.items()}
    assert len(assert_agrees(lambda lib, a, b: a @ b, values, unknown).graph.batches) == 1


def test_a_complex_matrix_may_be_a_parameter():
    rng, u = np.random.default_rng(0), cp.Variable((30, 50), complex=True)
    data, point = cp.Parameter((50, 20), complex=True), np.exp(1j * rng.normal(size=u.shape))
    problem = dc.Problem(cp.sum_squares(u @ data - 1), 0)
    for data.value in (np.ones((50, 20)), np.exp(1j * rng.normal(size=(50, 20)))):
        right = np.linalg.norm(point @ data.value - 1) ** 2
        assert problem.evaluate(point).value == pytest.approx(right)


BROADCASTS = {
    "scores": lambda lib, x, m, s: lib.sum(((x - m[0]) / s[0]) ** 2, axis=1),
    "two of them": lambda lib, x, m, s: lib.vstack(
        [lib.sum(((x - m[j]) / (s[j] + 1)) ** 2, axis=1) for j in range(2)]
    ),
    "across": lambda lib, x, m, s: lib.sum(((x - m[0]) / s[1]).T ** 2, axis=0),
    "both with data": lambda lib, x, m, s: lib.multiply(x - m[0], x + s[0]),
    "a function of copies": lambda lib, x, m, s: lib.exp(0 * x + m[0]) + lib.exp(x + s[0]),
}


@pytest.mark.parametrize("make", BROADCASTS.values(), ids=BROADCASTS)
def test_a_few_unknowns_against_an_array_of_data(make):
    rng = np.random.default_rng(0)
    values = {
        "x": rng.normal(size=(1_200, 3)),
        "m": rng.random((2, 3)),
        "s": 1 + rng.random((2, 3)),
    }
    assert assert_agrees(make, values, "ms").graph.size < 3.1 * values["x"].size


def peak_bytes(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_spikes_are_found_under_a_long_kernel():
    rng, x = np.random.default_rng(0), cp.Variable(20_000)
    kernel, spikes = rng.normal(size=2_000) / 45, 1.0 * (rng.random(x.size) < 0.005)
    seen = np.convolve(kernel, spikes)
    cost = cp.sum_squares(cp.convolve(kernel, x) - seen) / 2 + dc.mcp(x, 0.1)
    result, peak = peak_bytes(lambda: solve(cp.Minimize(cost)))
    assert result.status == "converged" and peak < 4 * kernel.size * x.size  # half its matrix
    np.testing.assert_allclose(x.value, spikes, atol=1e-3)


def test_a_blur_typed_as_a_kronecker_product():
    blur, u = sum(np.eye(80, k=k) for k in range(-9, 10)) / 19 + np.eye(80), cp.Variable((80, 80))
    disc = 1.0 * (np.hypot(*np.indices(u.shape) - 40) < 20)
    misses = cp.kron(blur, blur) @ cp.vec(u - disc, order="F")
    jumps = sum(dc.capped_l1(cp.diff(u, axis=axis), 0.5) for axis in (0, 1))
    result, peak = peak_bytes(lambda: solve(cp.Minimize(cp.sum_squares(misses) + jumps / 100)))
    assert result.status == "converged" and peak < u.size**2
    np.testing.assert_allclose(u.value, disc, atol=1e-3)


def test_equalities_on_a_convolution_do_not_pass_for_a_chain():
    rng, x = np.random.default_rng(0), cp.Variable(5_000)
    kernel, spikes = rng.normal(size=100), rng.normal(size=x.size) * (rng.random(x.size) < 0.02)
    rules = [cp.convolve(kernel, x)[::3] == np.convolve(kernel, spikes)[::3]]
    result = solve(cp.Minimize(cp.norm1(x) - cp.norm(x)), rules)
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    np.testing.assert_allclose(x.value, spikes, atol=1e-3)


SQUARES = {
    "plain": lambda lib, r: r @ r,
    "halved": lambda lib, r: 0.3 * r.T @ r,
    "weighted": lambda lib, r: r @ lib.multiply(np.arange(-20, 30) + 0.5, r),
}


@pytest.mark.parametrize("shift", [0, 1e-9])
@pytest.mark.parametrize("square", SQUARES.values(), ids=SQUARES)
def test_a_residual_times_itself_is_a_square(square, shift):
    def make(lib, x):
        residual = x[1:] - 2 * x[:-1] - 1
        return square(lib, residual) + residual @ (residual + shift)

    graph = assert_agrees(make, {"x": np.sin(np.arange(51))}, "x").graph
    kinds = {type(batch.operation).__name__ for batch in graph.batches}
    assert kinds == ({"SumSquares", "Product"} if shift else {"SumSquares"})


def capped(residuals, cap):
    return cp.sum(cp.minimum(cp.square(residuals), cap))


@pytest.mark.parametrize("limit", [lambda u: [], lambda u: [cp.norm(u, "fro") <= 1e4]])
def test_a_blur_under_capped_squares_is_never_factorised(limit):
    blur, u = sum(np.eye(80, k=k) for k in range(-4, 5)) / 9 + np.eye(80), cp.Variable((80, 80))
    disc = 1.0 * (np.hypot(*np.indices(u.shape) - 40) < 20)
    jumps = sum(capped(cp.diff(u, axis=axis), 0.02) for axis in (0, 1))
    cost = cp.Minimize(cp.sum_squares(blur @ (u - disc) @ blur) + jumps / 20)
    result, peak = peak_bytes(lambda: solve(cost, limit(u)))
    assert result.status == "converged" and peak < 2 * u.size**2  # a quarter of its matrix
    np.testing.assert_allclose(u.value, disc, atol=1e-2)


def test_a_weak_regulariser_does_not_count_as_a_slight_kink():
    rng, x = np.random.default_rng(0), cp.Variable(200)
    cost = cp.sum_squares(rng.normal(size=(300, 200)) @ x - 1) + dc.capped_l1(cp.diff(x), 1) / 1e3
    assert '"auto" goes by' not in dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(cost))).explain()


@pytest.mark.parametrize("rules", [lambda x: [x[0] == 0], lambda x: [cp.sum(x) == 0]])
def test_a_random_graph_is_never_factorised(rules):
    rng, x = np.random.default_rng(0), cp.Variable(3_000)
    (heads, tails), true = rng.integers(x.size, size=(2, 30_000)), rng.normal(size=x.size)
    seen = true[heads] - true[tails] + 5 * (rng.random(heads.size) < 0.05)
    result = solve(cp.Minimize(capped(x[heads] - x[tails] - seen, 1)), rules(x))
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    assert np.median(np.abs(x.value - true - np.median(x.value - true))) < 1e-3


def test_a_flow_on_a_random_graph_is_no_chain():
    rng, flow = np.random.default_rng(0), cp.Variable(12_000)
    ends = rng.integers(4_000, size=2 * flow.size), np.tile(np.arange(flow.size), 2)
    incidence = sp.csr_array((np.repeat([1.0, -1.0], flow.size), ends))
    supply = incidence @ rng.normal(size=flow.size)
    result = solve(cp.Minimize(flow @ flow - 0.3 * cp.norm1(flow)), [incidence @ flow == supply])
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    np.testing.assert_allclose(incidence @ flow.value, supply, atol=1e-5)


def test_a_very_large_convex_model_needs_no_conic_solver():
    rng, x = np.random.default_rng(0), cp.Variable(6_000)
    signal = rng.normal(size=20).repeat(300) + 0.3 * rng.normal(size=x.size)
    objective = cp.Minimize(cp.sum_squares(x - signal) + 5 * cp.tv(x))
    result = solve(objective)
    assert (result.status, result.route) == ("converged", "augmented Lagrangian")
    assert result.value == pytest.approx(cp.Problem(objective).solve("CLARABEL"), rel=2e-6)


def test_a_named_blur_is_never_written_out():
    blur = sum(np.eye(80, k=k) for k in range(-4, 5)) / 9 + np.eye(80)
    u, misses = cp.Variable((80, 80)), cp.Variable((80, 80))
    disc = 1.0 * (np.hypot(*np.indices(u.shape) - 40) < 20)
    cost = cp.Minimize(cp.sum_squares(misses) + capped(cp.diff(u), 0.02) / 20)
    result, peak = peak_bytes(lambda: solve(cost, [misses == blur @ (u - disc) @ blur]))
    assert result.status == "converged" and peak < 2 * u.size**2  # a quarter of its matrix
    np.testing.assert_allclose(u.value, disc, atol=1e-2)


TRIANGLE = np.tri(200)
ADDING_UP = {
    "a triangle": TRIANGLE,
    "upwards": TRIANGLE.T,
    "trapezoids": (TRIANGLE - np.eye(200) / 2) * np.linspace(-1, 1, 200),
    "every other sum": np.tri(300)[::2, :200],
    "totals": np.ones((200, 200)),
}
NOT_ADDING_UP = {
    "a window": TRIANGLE - np.tri(200, k=-60),
    "centring": np.eye(200) - 1 / 200,
    "decay": TRIANGLE * 0.99 ** np.subtract.outer(*[np.arange(200)] * 2),
}


@pytest.mark.parametrize("on_left", [True, False])
@pytest.mark.parametrize("name", ADDING_UP | NOT_ADDING_UP)
def test_a_matrix_that_only_adds_up_becomes_a_running_sum(name, on_left):
    matrix, x = (ADDING_UP | NOT_ADDING_UP)[name], cp.Variable((200, 3))
    point, weights = np.random.default_rng(0).normal(size=(2, 200, 3))
    weights = weights[: len(matrix)]
    product = matrix @ x if on_left else (x.T @ matrix.T).T
    problem = dc.Problem(0, cp.sum_squares(product - weights))
    found, misses = problem.evaluate(point), matrix @ point - weights
    assert found.h == pytest.approx((misses**2).sum(), rel=1e-12)
    assert found.w == pytest.approx(2 * (matrix.T @ misses).ravel(order="F"), rel=1e-9)
    batches = Compiler(Model(0, cp.sum_squares(product))).current().split.graph.batches
    assert any(isinstance(one.operation, CumSum) for one in batches) == (name in ADDING_UP)
