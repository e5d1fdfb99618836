import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc

from support import solve

POINTS = np.array([-9, -2.0, -1.1, -0.5, 0, 0.3, 0.8, 1.7, 2.4, 6])
SIZES = np.abs(POINTS)
SCAD = np.where(SIZES <= 0.8, 0.8 * SIZES, (2 * 3 * 0.8 * SIZES - SIZES**2 - 0.64) / 4)
TERMS = {
    "scad": (lambda x, c: dc.scad(x, c, 3), np.where(SIZES <= 2.4, SCAD, 4 * 0.64 / 2).sum()),
    "mcp": (
        lambda x, c: dc.mcp(x, c, 2),
        np.where(SIZES <= 1.6, 0.8 * SIZES - SIZES**2 / 4, 0.64).sum(),
    ),
    "capped_l1": (dc.capped_l1, np.minimum(SIZES, 0.8).sum()),
    "log_sum": (dc.log_sum, np.log(1 + SIZES / 0.8).sum()),
    "l1_minus_l2": (dc.l1_minus_l2, SIZES.sum() - 0.8 * np.linalg.norm(POINTS)),
    "trimmed_l1": (lambda x, c: dc.trimmed_l1(x, 3), np.sort(SIZES)[:-3].sum()),
    "ramp": (lambda x, c: dc.ramp(x, -1), np.clip(1 - POINTS, 0, 2)),
    "truncated_square": (dc.truncated_square, np.minimum(POINTS**2, 0.64)),
}


@pytest.mark.parametrize("shape", [(10,), (2, 5)])
@pytest.mark.parametrize(
    "constant", [0.8, cp.Parameter(nonneg=True, value=0.8)], ids=["number", "parameter"]
)
@pytest.mark.parametrize("name", TERMS)
def test_textbook_formula(name, constant, shape):
    make, expected = TERMS[name]
    x = cp.Variable(shape, value=POINTS.reshape(shape))
    term = make(x, constant)
    g, h = dc.split(term)
    np.testing.assert_allclose(np.ravel(term.value), expected)
    np.testing.assert_allclose(np.ravel(g.value - h.value), expected, atol=1e-12)
    objective = cp.sum_squares(x - x.value) + cp.sum(term)
    result = solve(cp.Minimize(objective))
    assert (result.status, result.value) == ("converged", pytest.approx(objective.value))


def test_mcp_gives_firm_thresholding():
    x = cp.Variable(10)
    solve(cp.Minimize(cp.sum_squares(x - POINTS) / 2 + dc.mcp(x, 1, 3)))
    expected = np.where(SIZES > 3, POINTS, np.sign(POINTS) * (SIZES - 1).clip(0) * 1.5)
    np.testing.assert_allclose(x.value, expected, atol=1e-6)
    assert np.array_equal(x.value == 0, SIZES <= 1)


def test_at_most_nonzeros():
    x = cp.Variable(10)
    result = solve(cp.Minimize(cp.sum_squares(x - POINTS)), [dc.at_most_nonzeros(x, 3)])
    assert result.status == "converged"
    np.testing.assert_allclose(x.value, np.where(SIZES >= 2.4, POINTS, 0), atol=1e-6)


@pytest.mark.parametrize("psd", [False, True])
def test_rank_at_most(psd):
    target = np.random.default_rng(0).normal(size=(4, 3))
    target = target.T @ target if psd else target
    X = cp.Variable(target.shape, PSD=psd)
    result = solve(cp.Minimize(cp.sum_squares(X - target)), [dc.rank_at_most(X, 1)])
    assert result.status == "converged"
    assert result.value == pytest.approx((np.linalg.svdvals(target)[1:] ** 2).sum(), rel=1e-5)


def test_binary():
    x = cp.Variable(10)
    solve(cp.Minimize(cp.sum_squares(x - POINTS)), [dc.binary(x)])
    np.testing.assert_allclose(x.value, POINTS > 0.5, atol=1e-7)


def test_complementary():
    a, b = cp.Variable(2), cp.Variable(2)
    solve(
        cp.Minimize(cp.sum_squares(a - [3, 1]) + cp.sum_squares(b - [1, 2])),
        [dc.complementary(a, b)],
    )
    np.testing.assert_allclose([a.value, b.value], [[3, 0], [0, 2]], atol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: dc.scad(x, a=1), lambda x: dc.mcp(x, lam=-1), lambda x: dc.log_sum(x, 0),
        lambda x: dc.trimmed_l1(x, 1.5), lambda x: dc.ramp(x, 1), lambda x: dc.rank_at_most(x, 1),
        lambda x: dc.capped_l1(x, cp.Parameter()),
    ],
)  # fmt: skip
def test_constants_are_checked(make):
    with pytest.raises(ValueError, match="must be|needs a matrix"):
        make(cp.Variable(3))
