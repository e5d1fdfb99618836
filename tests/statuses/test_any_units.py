"""Models in wild units, judged on their twins in units near 1."""

from collections import Counter

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc

from support import SCALE
from twins import NUMPY, Twin

RADIUS = 2e-3


def judged(seed):
    """The status for one random model, and what is false about it, if anything."""
    rng = np.random.default_rng(seed)
    twin = Twin(rng)
    scale = 10 ** rng.uniform(-4, 4, twin.n)
    offset = rng.choice([-1, 0, 1], twin.n) * 10 ** rng.uniform(0, 6, twin.n)
    y = cp.Variable(twin.n)
    result = dc.Problem.from_cvxpy(twin.in_cvxpy((y - offset) / scale)).solve(seed=seed)
    status = str(result.status)
    if status in ("infeasible", "unbounded"):
        return status, "the model is feasible and bounded"
    x = (result[y] - offset) / scale
    # What a float can resolve of x, this far from zero.
    resolution = 200 * np.finfo(float).eps * np.abs(offset / scale).max()
    size = 1 + abs(twin.objective(NUMPY, x))
    levels = 1 + np.abs([*(level for _, level, _ in twin.rows), 2])
    if result.feasible:
        if (twin.misses(x) > (1e-5 + resolution) * levels).any():
            return status, f"it misses a constraint by {twin.misses(x).max():.2g}"
        if abs(result.value - twin.objective(NUMPY, x)) > (1e-6 + resolution) * size:
            return status, f"the value is {twin.objective(NUMPY, x)}, not {result.value}"
    if status in ("converged", "stalled") and not result.feasible:
        return status, "the point is not feasible"
    if status == "converged":
        gain = twin.gain_near(x, RADIUS, rng)
        if gain > (1e-2 * RADIUS + resolution) * size:
            return status, f"a nearby point is lower by {gain:.2g}"
    if status == "locally_infeasible":
        gain = twin.violation_gain_near(x, RADIUS, rng) if twin.misses(x).max() > 1e-6 else np.inf
        if result.feasible or gain > 5e-2 * RADIUS * (1 + twin.misses(x).max()):
            return status, f"a nearby point has less violation, by {gain:.2g}"
    return status, None


@pytest.mark.parametrize("seed", [2494, 5820, 6930, 7256])
def test_models_that_a_longer_run_found(seed):
    assert judged(seed) == ("converged", None)


def test_no_status_is_false_and_nearly_all_converge():
    outcomes = {seed: judged(seed) for seed in range(100 * SCALE)}
    assert {seed: outcome for seed, outcome in outcomes.items() if outcome[1]} == {}
    counts = Counter(status for status, _ in outcomes.values())
    assert counts["converged"] >= 0.98 * len(outcomes), counts
