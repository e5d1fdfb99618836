"""Seeded properties of whole random models."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc

from support import SCALE, SOLVERS, solve


def random_model(rng, x):
    """g, h and convex constraints, all finite at 0, which is feasible. φ is bounded below."""
    n = x.size

    def affine():
        if rng.random() < 0.4:
            return x - rng.normal(size=n) * rng.integers(2)
        rows = rng.integers(2, 6)
        return rng.normal(size=(rows, n)) @ x - rng.normal(size=rows)

    lipschitz = [
        cp.norm1, cp.norm2, cp.norm_inf, cp.max, cp.log_sum_exp,
        lambda u: cp.sum(cp.pos(u)), lambda u: cp.sum(cp.huber(u)),
        lambda u: cp.sum(cp.logistic(u)), lambda u: cp.sum_largest(cp.abs(u), 2),
        lambda u: cp.pnorm(u, 3),
    ]  # fmt: skip
    steep = [
        cp.sum_squares, lambda u: cp.sum(u**4), lambda u: cp.sum(cp.exp(u)),
        lambda u: cp.sum_squares(cp.pos(u)), lambda u: -cp.sum(cp.log(u + 5)),
        lambda u: -cp.sum(cp.sqrt(u + 5)), lambda u: -cp.sum(cp.entr(u + 5)) / 4,
    ]  # fmt: skip
    sets = [
        lambda: cp.abs(x) <= rng.uniform(0.2, 2), lambda: x >= 0,
        lambda: cp.norm(x) <= rng.uniform(0.2, 2), lambda: cp.norm1(x) <= 1,
        lambda: rng.normal(size=(3, n)) @ x <= rng.random(3), lambda: rng.normal(size=n) @ x == 0,
    ]  # fmt: skip

    def some(options, least, most):
        return [options[i] for i in rng.integers(len(options), size=rng.integers(least, most + 1))]

    g = cp.sum_squares(x) + sum(
        rng.random() * atom(affine()) for atom in some(lipschitz + steep, 0, 3)
    )
    h = sum(2 * rng.random() * atom(affine()) for atom in some(lipschitz, 1, 2))
    return g, h + 0.7 * rng.integers(2) * cp.sum_squares(x), [make() for make in some(sets, 0, 2)]


@pytest.mark.parametrize("seed", range(60 * SCALE))
def test_a_converged_point_is_what_it_claims(seed):
    rng = np.random.default_rng(seed)
    x = cp.Variable(rng.integers(2, 7))
    g, h, constraints = random_model(rng, x)
    problem = dc.Problem(g, h, constraints)
    method = ["auto", "auto", "dca", "nmbdca", "bdca", "ppmdc"][seed % 6]
    result = problem.solve(method, x0=np.zeros(x.size), trace=True)
    assert result.status == "converged", result
    assert result.value == pytest.approx((g - h).value, rel=1e-9, abs=1e-9)
    assert result.value <= problem.evaluate(np.zeros(x.size)).value + 1e-13
    assert all(np.max(constraint.violation()) <= 1e-7 for constraint in constraints)
    convex = g - result.history[-1].w @ x
    here = convex.value
    x.value = None  # CVXPY's own sum_largest trips over some values.
    reference = cp.Problem(cp.Minimize(convex), constraints)
    lowest = reference.solve(solver_path=["CLARABEL", ("SCS", {"eps": 1e-9})])
    assert lowest >= here - 1e-6 * (1 + abs(here))


# With seed 578, ECOS breaks down at the first two scales that it is given.
@pytest.mark.parametrize("seed", sorted({578, *range(20 * SCALE)}))
def test_backends_agree(seed):
    rng = np.random.default_rng(seed)
    x = cp.Variable(rng.integers(2, 7))
    g, h, constraints = random_model(rng, x)
    problem, x0 = dc.Problem(g, h, constraints), rng.normal(size=x.size)
    rows = [
        problem.solve("dca", x0=x0, solver=one, max_iter=1).history[0] for one in (None, *SOLVERS)
    ]
    np.testing.assert_allclose(
        [row.dca_value for row in rows], rows[0].dca_value, atol=1e-3, rtol=1e-4
    )


UNITS = [
    (1e-8, 1, 0),
    (1e8, 1, 0),
    (1, 1e-6, 0),
    (1, 1e6, 0),
    (1, 1, 1e12),
    (1e-8, 1e6, 1),
    (1e8, 1e-6, 0),
]


# With seed 87, Clarabel is inexact at the right scale and confidently wrong at another.
# With 407, the start is repaired to the origin, where all that moves is rounding.
@pytest.mark.parametrize("seed", sorted({87, 407, *range(15 * SCALE)}))
def test_units_do_not_matter_to_auto(seed):
    def minimiser(factor, unit, constant):
        rng = np.random.default_rng(seed)
        u = cp.Variable(rng.integers(2, 7))
        g, h, constraints = random_model(rng, u / unit)
        # With this h, φ is strongly convex, so that there is one answer to agree on.
        h = 0.9 * cp.sum_squares(u / unit) + cp.sum(u / unit)
        x0 = unit * rng.normal(size=u.size) if seed % 2 else None
        result = dc.Problem(factor * g + constant, factor * h, constraints).solve(x0=x0)
        assert result.status == "converged", (factor, unit, result)
        return u.value / unit

    expected = minimiser(1, 1, 0)
    for units in UNITS:
        np.testing.assert_allclose(minimiser(*units), expected, atol=2e-3, err_msg=str(units))


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("start", ["scaled", "none", "zero"])
@pytest.mark.parametrize(("factor", "unit", "constant"), UNITS)
def test_units_held_in_the_coefficients(factor, unit, constant, start, solver):
    x = cp.Variable(2)
    x0 = {"scaled": unit * np.array([3, 1]), "none": None, "zero": [0, 0]}[start]
    squares, moduli = factor / unit**2 * cp.sum_squares(x), factor / unit * cp.norm1(x)
    g = squares + moduli - 2.5 * factor / unit * x[0] + constant
    for problem, expected in [
        (dc.Problem(g, squares / 2), [1.5, 0]),
        (dc.Problem(squares + constant, moduli), [0.5, 0.5]),
    ]:
        x.value = None
        assert problem.solve(x0=x0, solver=solver).status == "converged"
        np.testing.assert_allclose(np.abs(x.value) / unit, expected, atol=2e-4)


@pytest.mark.parametrize(("factor", "unit", "constant"), UNITS)
def test_units_under_dc_constraints_and_splits(factor, unit, constant):
    x, y = cp.Variable(2), cp.Variable(nonneg=True)
    target = unit * np.array([0.3, 0.4])
    nearest = cp.Minimize(factor * cp.sum_squares(x - target) / unit**2 + constant)
    for constraint in (cp.norm(x) >= unit, cp.sum_squares(x) == unit**2):
        x.value = None
        assert solve(nearest, [constraint]).status == "converged"
        np.testing.assert_allclose(x.value / unit, [0.6, 0.8], atol=1e-3)
    x.value = None
    area = cp.Maximize(factor * x[0] * y / unit**2 + constant)
    assert solve(area, [x[0] + 2 * y <= 4 * unit, x >= 0]).status == "converged"
    np.testing.assert_allclose([x.value[0] / unit, y.value / unit], [2, 1], atol=1e-3)
    saddle = cp.Minimize(cp.quad_form(x, factor / unit**2 * np.array([[1, 2], [2, 1]])) + constant)
    assert solve(saddle, [cp.abs(x) <= unit], x0=unit * np.array([0.5, 0.1])).status == "converged"
    np.testing.assert_allclose(np.abs(x.value) / unit, [1, 1], atol=1e-6)


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_variables_in_different_units(solver):
    big, small = cp.Variable(), cp.Variable()
    g = (big / 1e6 - 1) ** 2 + (small * 1e6 - 1) ** 2
    h = 0.9 * (small * 1e6) ** 2 + cp.abs(big) / 1e6
    dc.Problem(g, h).solve(x0={big: 1e6, small: 1e-6}, solver=solver)
    np.testing.assert_allclose([big.value, small.value], [1.5e6, 1e-5], rtol=1e-4)


def test_no_method_converges_just_because_its_numbers_are_small():
    x = cp.Variable()
    result = dc.Problem(cp.square(x - 1e-9), cp.square(x) / 2).solve("dca", x0=1e-9)
    assert result.x[0] == pytest.approx(2e-9, rel=1e-5, abs=0)


def test_a_narrow_valley_is_followed_to_its_end():
    x = cp.Variable(2)
    result = solve(cp.Minimize(100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2), x0=[2, 2])
    assert result.status == "converged" and result.value < 1e-6
