"""A penalty in the place of a constraint gives the constraint's answer, however heavy it is."""

import cvxpy as cp
import numpy as np
import pytest

from support import solve

DONE = ("converged", "augmented Lagrangian")


def by_slacks(misses):
    slacks = cp.Variable(misses.shape)
    return cp.sum(slacks), [misses <= slacks, -misses <= slacks]


PENALTIES = {
    "moduli": lambda misses: (cp.norm1(misses), []),
    "a norm": lambda misses: (cp.norm(misses), []),
    "the largest": lambda misses: (cp.norm_inf(misses), []),
    "hinges": lambda misses: (cp.sum(cp.pos(misses) + cp.neg(misses)), []),
    "slacks": by_slacks,
}


def sensing():
    """Eight ones among 400 unknowns, and the misses of 150 measurements."""
    data, x = np.random.default_rng(0).normal(size=(150, 400)) / 12, cp.Variable(400)
    return x, data @ x - data[:, :8].sum(axis=1)


@pytest.mark.parametrize("weight", [300, 1e4, 1e6])
@pytest.mark.parametrize("penalty", PENALTIES.values(), ids=PENALTIES)
def test_a_sparse_signal_is_recovered(penalty, weight):
    x, misses = sensing()
    term, rows = penalty(misses)
    result = solve(cp.Minimize(cp.norm1(x) - cp.norm(x) + weight * term), rows, seed=0)
    assert (result.status, result.route) == DONE
    assert result.value == pytest.approx(8 - 8**0.5, rel=1e-5)


def test_a_faint_objective_counts_as_much_as_a_heavy_penalty():
    x, misses = sensing()
    result = solve(cp.Minimize((cp.norm1(x) - cp.norm(x)) / 1e5 + cp.norm1(misses)), seed=0)
    assert result.status == "converged"
    assert result.value == pytest.approx((8 - 8**0.5) / 1e5, rel=1e-3)


@pytest.mark.parametrize(("penalty", "weight"), [(cp.sum_squares, 1e9), (cp.norm1, 1e5)])
def test_exact_factors_are_balanced(penalty, weight):
    """The least sum of their squares is twice the nuclear norm."""
    rng, left, right = np.random.default_rng(0), cp.Variable((100, 2)), cp.Variable((2, 100))
    tall, wide = rng.normal(size=left.shape), rng.normal(size=right.shape)
    misfit = penalty(cp.vec(left @ right - tall @ wide, order="F"))
    cost = cp.sum_squares(left) + cp.sum_squares(right) + weight * misfit
    result = solve(cp.Minimize(cost), x0={left: 3 * tall, right: wide / 3})
    assert (result.status, result.route) == DONE
    assert result.value == pytest.approx(2 * np.linalg.norm(tall @ wide, "nuc"), rel=1e-5)


@pytest.mark.parametrize("weight", [1e7, 1e9, 1e11])
def test_a_start_on_the_floor_of_a_straight_valley_is_left(weight):
    x, copy, target = cp.Variable(3_000), cp.Variable(3_000), np.linspace(1, 2, 3_000)
    cost = cp.sum(cp.log1p((x - target) ** 2)) + weight * cp.sum_squares(x - copy)
    result = solve(cp.Minimize(cost), x0={x: 0 * target, copy: 0 * target})
    assert (result.status, result.route) == DONE and result.value < 1e-4
