"""Smooth models whose constraints leave no room, or whose start shows the wrong scales."""

import cvxpy as cp
import numpy as np
import pytest

from dcmodel.solvers.interior.primal_dual import PrimalDual

from support import count_calls, solve


@pytest.mark.parametrize("seed", range(4))
def test_pooling_with_redundant_balances_needs_few_steps(seed, monkeypatch):
    steps, rng = count_calls(monkeypatch, PrimalDual, "_step"), np.random.default_rng(0)
    sulphur, limits = rng.uniform(0, 10, (8, 3)), rng.uniform(4, 6, (6, 3))
    shares, out = cp.Variable((8, 4), bounds=[0, 1]), cp.Variable((4, 6), bounds=[0, 80])
    paths = [cp.Variable((8, 6), nonneg=True) for _ in range(4)]
    flows, made = sum(paths), cp.sum(out.T, axis=1, keepdims=True)
    rules = [cp.sum(shares, axis=0) == 1, flows.T @ sulphur <= cp.multiply(limits, made)]
    rules += [cp.sum(flows, axis=1) <= 100, cp.sum(out, axis=0) <= 80]
    for k, path in enumerate(paths):
        rules += [path == shares[:, k : k + 1] @ out[k : k + 1], cp.sum(path, axis=0) == out[k]]
    cost = cp.sum((20 - 2 * sulphur.mean(axis=1)) @ flows) - cp.sum(out @ rng.uniform(10, 16, 6))
    result = solve(cp.Minimize(cost), rules, seed=seed)
    assert result.status == "converged" and result.value < 0
    assert len(steps) < 500


@pytest.mark.parametrize("seed", range(3))
def test_a_landing_far_from_the_drawn_start_needs_few_steps(seed, monkeypatch):
    steps, dt = count_calls(monkeypatch, PrimalDual, "_step"), 0.6
    place, speed, force = cp.Variable((101, 2)), cp.Variable((101, 2)), cp.Variable((100, 2))
    mass, thrust = cp.Variable(101, bounds=[1500, 2000]), cp.norm(force, axis=1)
    rules = [
        cp.diff(place, axis=0) == dt * speed[:-1],
        cp.diff(speed[:, 0]) == dt * force[:, 0] / mass[:-1],
        cp.diff(speed[:, 1]) == dt * (force[:, 1] / mass[:-1] - 3.7),
        cp.diff(mass) == -dt * 5e-4 * thrust,
    ]
    rules += [thrust <= 15_000, thrust >= 4_000, place[:, 1] >= 0, place[-1] == 0, speed[-1] == 0]
    rules += [place[0] == [1000, 1500], speed[0] == [20, -50], mass[0] == 2000]
    assert solve(cp.Maximize(mass[-1]), rules, seed=seed).status == "converged"
    assert len(steps) < 600


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("cells", [60, 300])
def test_the_best_taper_of_a_cooling_fin(cells, seed):
    """The flux q is known in each cell, and the best area is in proportion to it."""
    heat, area = cp.Variable(cells), cp.Variable(cells, bounds=[1e-3, 5])
    slope = cells * (np.eye(cells) - np.eye(cells, k=-1))
    rows = [slope.T @ cp.multiply(area, slope @ heat) == 1, cp.mean(area) <= 1]
    result = solve(cp.Minimize(cp.mean(heat)), rows, seed=seed, max_iter=6)
    flux = np.arange(cells, 0, -1) / cells
    assert result.status == "converged"
    assert result.value == pytest.approx(flux.mean() ** 2, rel=1e-5)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("cells", [50, 150])
def test_the_stiffest_beam(cells, seed):
    """The moments do not depend on the heights, which are best at their square roots."""
    sag, moment, height = (
        cp.Variable(cells),
        cp.Variable(cells),
        cp.Variable(cells, bounds=[0.1, 2]),
    )
    bend = (cells + 1) ** 2 * (np.eye(cells, k=1) - 2 * np.eye(cells) + np.eye(cells, k=-1))
    rows = [bend @ moment == -1, cp.multiply(height**3, bend @ sag) == -moment]
    result = solve(cp.Minimize(cp.mean(sag)), [*rows, cp.mean(height) <= 1], seed=seed, max_iter=6)
    moments = np.linalg.solve(bend, -np.ones(cells))
    assert result.status == "converged"
    assert result.value == pytest.approx(np.sqrt(moments).mean() ** 4, rel=1e-5)


def test_the_thinnest_plate_that_sags_no_further():
    """Here the objective pulls on the design, and not on the states."""
    side = 16
    line = (side + 1) ** 2 * (np.eye(side, k=1) - 2 * np.eye(side) + np.eye(side, k=-1))
    bend = np.kron(line, np.eye(side)) + np.kron(np.eye(side), line)
    sag, moment = cp.Variable(side**2), cp.Variable(side**2)
    height = cp.Variable(side**2, bounds=[0.2, 2])
    rows = [bend @ moment == -1, cp.multiply(height**3, bend @ sag) == -moment, sag <= 0.003]
    result = solve(cp.Minimize(cp.mean(height)), rows, max_iter=6)
    inverse = np.linalg.inv(-bend)
    convex = [inverse * inverse.sum(axis=1) @ height**-3 <= 0.003]
    best = cp.Problem(cp.Minimize(cp.mean(height)), convex).solve("CLARABEL")
    assert result.status == "converged" and result.value == pytest.approx(best, rel=1e-4)
