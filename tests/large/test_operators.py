"""Convolutions and Kronecker products, which are too large to write out."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dcmodel as dc
from dcmodel.evaluation.atoms.convolution import Convolution

from support import solve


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
