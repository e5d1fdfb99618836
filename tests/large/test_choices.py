"""Limits on the nonzeros, chance constraints and other kinked constraints, on large models."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize

import dcmodel as dc

from support import solve

DONE = "converged", "augmented Lagrangian"


@pytest.mark.parametrize("unit", [1.0, 1e3])
def test_a_robust_fit_with_few_nonzeros_finds_its_support(unit):
    rng, x = np.random.default_rng(0), cp.Variable(300)
    data = rng.normal(size=(250, 300))
    target = unit * (data[:, :10].sum(axis=1) + 0.3 * rng.standard_t(2, 250))
    result = solve(cp.Minimize(cp.norm1(data @ x - target)), [dc.at_most_nonzeros(x, 10)])
    assert (result.status, result.route) == DONE
    assert np.array_equal(np.flatnonzero(x.value), np.arange(10))
    refit = cp.Problem(cp.Minimize(cp.norm1(data[:, :10] @ cp.Variable(10) - target)))
    assert result.value == pytest.approx(refit.solve(), rel=1e-5)


def test_a_limit_on_the_rows_of_a_matrix_finds_them():
    rng, x = np.random.default_rng(0), cp.Variable((120, 4))
    data, sizes = rng.normal(size=(150, 120)), cp.norm(x, axis=1)
    misfit = data @ x - data[:, :6] @ (2 + rng.normal(size=(6, 4))) - rng.normal(size=(150, 4))
    limit = cp.sum(sizes) <= cp.sum_largest(sizes, 6)
    result = solve(cp.Minimize(cp.sum(cp.abs(misfit))), [limit])
    assert (result.status, result.route) == DONE
    assert np.array_equal(np.flatnonzero(x.value.any(axis=1)), np.arange(6))


def test_few_corrupt_entries_are_told_from_a_low_rank():
    rng, errors = np.random.default_rng(0), cp.Variable((40, 40))
    clean, spikes = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 40)), rng.random((40, 40)) < 0.05
    limit = dc.at_most_nonzeros(errors, int(spikes.sum()))
    result = solve(cp.Minimize(cp.normNuc(clean + 5 * spikes - errors)), [limit])
    assert (result.status, result.route) == DONE
    assert errors.value == pytest.approx(5.0 * spikes, abs=1e-3)


@pytest.mark.parametrize("typed", [False, True])
def test_a_chance_constraint_is_best_for_the_scenarios_that_it_keeps(typed):
    rng, x = np.random.default_rng(0), cp.Variable(40, bounds=[0, 1])
    loads, gains = 1 + 0.3 * rng.normal(size=(600, 40)), rng.random(40)
    quantile = cp.sum_largest(loads @ x, 31) - cp.sum_largest(loads @ x, 30)
    rule = quantile <= 10 if typed else dc.all_but(30, loads @ x <= 10)
    result = solve(cp.Maximize(gains @ x), [rule])
    kept = loads[loads @ x.value <= 10 + 1e-4]
    assert (result.status, result.route) == DONE and len(kept) == 570
    best = optimize.linprog(-gains, kept, np.full(570, 10), bounds=(0, 1))
    assert result.value == pytest.approx(-best.fun, rel=1e-5)
    assert rule.dual_value == pytest.approx(-best.ineqlin.marginals.sum(), rel=1e-2)


def test_the_narrowest_band_around_most_points_ignores_the_others():
    rng, x, width = np.random.default_rng(0), cp.Variable(20), cp.Variable()
    data, outliers = rng.normal(size=(1000, 20)), np.pad(5 * rng.normal(size=300), (0, 700))
    misses = cp.abs(data @ (x - 1) - outliers - rng.uniform(-0.1, 0.1, 1000))
    result = solve(cp.Minimize(width), [dc.all_but(300, misses <= width)])
    assert (result.status, result.route) == DONE and result.value <= 0.1
    assert x.value == pytest.approx(np.ones(20), abs=0.03)


def test_a_limit_on_a_ramp_binds():
    rng, w, bias = np.random.default_rng(0), cp.Variable(50), cp.Variable()
    ill, well = rng.normal(size=(800, 50)) + 0.3, rng.normal(size=(800, 50))
    alarms = cp.sum(cp.pos(1 + well @ w + bias) - cp.pos(well @ w + bias))
    loss = cp.sum(cp.pos(1 - ill @ w - bias)) + cp.sum_squares(w)
    result = solve(cp.Minimize(loss), [alarms <= 40])
    assert (result.status, result.route) == DONE and alarms.value == pytest.approx(40, rel=1e-4)
    assert result.value < 1_000  # Raising no alarm at all costs 1,600.
