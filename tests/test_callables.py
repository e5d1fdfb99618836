import math

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.teaching import paper_problem

from support import worked_example


def g(x):
    return x @ x + np.abs(x).sum() - 2.5 * x[0]


def h(x):
    return x @ x / 2


def argmin(w, prox=0.0):
    pull = w + [2.5, 0]
    return np.sign(pull) * np.maximum(np.abs(pull) - 1, 0) / (2 + prox)


@pytest.mark.parametrize(
    "options", [{"method": "nmbdca"}, {"method": "ppmdc", "sigma": 1}], ids=str
)
def test_it_is_the_same_loop(options):
    ours = dc.minimize(g, h, [5, 4], h_subgradient=lambda x: x, argmin=argmin, **options)
    compiled = worked_example()[0].solve(x0=[5, 4], **options)
    for name in ("value", "step", "direction_norm"):
        columns = [[getattr(row, name) for row in one.history[:12]] for one in (ours, compiled)]
        np.testing.assert_allclose(*columns, atol=1e-12)


@pytest.mark.parametrize("method", ["auto", "dca", "nmbdca"])
@pytest.mark.parametrize("subgradient", [None, lambda x: x])
def test_nelder_mead_and_finite_differences(method, subgradient):
    for x0 in paper_problem("6.2").starts(5):
        result = dc.minimize(g, h, x0, h_subgradient=subgradient, method=method)
        assert (result.status, result.route) == ("converged", "Nelder–Mead")
        np.testing.assert_allclose(result.x, [1.5, 0], atol=1e-4)


def test_a_gradient_method_on_matrices_within_bounds():
    target = np.array([[1.0, -2, 3], [-4, 5, 0.5]])
    result = dc.minimize(
        lambda X: ((X - target) ** 2).sum(), lambda X: np.abs(X).sum(), target,
        g_gradient=lambda X: 2 * (X - target), h_subgradient=np.sign, bounds=(None, 4),
    )  # fmt: skip
    assert result.route == "L-BFGS-B"
    np.testing.assert_allclose(result.x, np.minimum(target + np.sign(target) / 2, 4), atol=1e-7)


def test_argmin_may_take_the_current_point():
    seen = []
    dc.minimize(g, h, [5, 4], argmin=lambda w, x: seen.append(x) or argmin(w), method="dca")
    assert seen[0].tolist() == [5, 4]


def test_problem_6_1():
    example = paper_problem("6.1")
    assert example.g(np.array(example.minimiser)) - example.h(
        np.array(example.minimiser)
    ) == pytest.approx(-1)
    assert example.solve(example.nmbdca, x0=[3, 4]).value == pytest.approx(-1, abs=1e-8)


def test_domains_and_unboundedness():
    result = dc.minimize(lambda x: x - math.log(x) if x > 0 else math.inf, lambda x: x / 2, 9.0)
    assert result.x == pytest.approx(2, abs=1e-4)
    assert dc.minimize(abs, lambda x: 2 * abs(x), 1.0).status == "unbounded"


def test_a_wrong_argmin_is_not_called_converged():
    result = dc.minimize(g, h, [1, 1], argmin=lambda w: w + 5)
    assert (result.status, result.x.tolist()) == ("solver_error", [1, 1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"g": lambda x: math.nan}, r"g returned NaN at \[1. 2.\]"),
        ({"h": lambda x: x}, r"h returned the shape \(2,\).*one number"),
        ({"h": lambda x: None}, "h returned None"),
        ({"g": lambda x: math.inf}, "infinite at the start"),
        ({"g": cp.Variable()}, "use Problem"),
        (
            {"h_subgradient": lambda x: np.ones(3)},
            r"h_subgradient returned the shape \(3,\).*\(2,\)",
        ),
        ({"h_subgradient": lambda x: x * math.nan}, "h_subgradient returned NaN"),
        ({"argmin": lambda w: 1.0}, "argmin returned the shape"),
        ({"argmin": lambda w: w, "sigma": 1}, "parameter named prox"),
        ({"x0": [1, math.nan]}, "x0 has NaN"),
        ({"x0": None}, "x0 must be an array"),
        ({"bounds": (1, 0)}, "lower <= upper"),
        ({"bounds": [1, 2, 3]}, "must be a pair"),
    ],
)
def test_errors(changes, message):
    with pytest.raises(dc.ModelError, match=message):
        dc.minimize(**{"g": g, "h": h, "x0": [1, 2], **changes})


def convex(x):
    return x @ x / 4 + abs(x[0]) + 2 * abs(x[1])


@pytest.mark.parametrize("kind", ["expression", "function", "differences"])
def test_subgradient_method(kind):
    x = cp.Variable(2)
    f = cp.sum_squares(x) / 4 + cp.abs(x[0]) + 2 * cp.abs(x[1]) if kind == "expression" else convex
    slopes = (lambda x: x / 2 + np.sign(x) * [1, 2]) if kind == "function" else None
    result = dc.subgradient_method(f, [4, 4], subgradient=slopes, max_iter=300, trace=True)
    np.testing.assert_allclose(
        [result.history[0].w, result.history[1].x], [[3, 4], [1, 0]], atol=1e-8
    )
    for row, following in zip(result.history, result.history[1:]):
        assert (
            following.value <= row.value - 0.5 * row.step * row.direction_norm**2 + row.nu + 1e-12
        )
    assert result.value == pytest.approx(convex(result.x))
    assert result.value < result.history[1].value
    assert "minus a subgradient" in result.narrate(0)


def test_subgradient_method_converges_on_a_smooth_function():
    x = cp.Variable(2)
    result = dc.subgradient_method(cp.sum_squares(x - 1) / 3, nu=dc.nu.Grippo())
    assert result.status == "converged"
    np.testing.assert_allclose(x.value, 1, atol=1e-6)
    with pytest.raises(dc.ModelError, match="must be convex"):
        dc.subgradient_method(-cp.norm(x))
