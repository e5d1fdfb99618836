"""A cheap try at refuting a bound, which owes nothing to the solver that gave it."""

from dataclasses import replace

import numpy as np

from dcmodel.algorithms.constraints import FIRM_WEIGHT
from dcmodel.algorithms.descent import Descent
from dcmodel.algorithms.methods import Auto
from dcmodel.algorithms.protocol import Point
from dcmodel.algorithms.settings import Settings, Start
from dcmodel.compiled.model import Compiled
from dcmodel.oracles.feasibility import constraint_weights
from dcmodel.oracles.local import LocalOracle
from dcmodel.records import Array, Status

_DRAWS = 200
_DRAWN_ENTRIES = 400_000  # of z, over all draws
_DECADES = -2.0, 15.0  # of an entry's length, by which it may move
_MOVES = 4
_DESCENTS = 2
_ITERATIONS = 3  # of each


def refutation(typed: Compiled, x: Array, value: float, settings: Settings) -> Descent | None:
    """A run that reaches a feasible point below the value, from the best of many around x."""
    settings = replace(
        settings, method=Auto(), start=Start.INHERITED, thorough=False, penalty=FIRM_WEIGHT,
        verbose=False, check_below=-np.inf,
    )  # fmt: skip
    oracle = LocalOracle(typed, None, {}, settings.deadline)
    oracle.constraint_weights = constraint_weights(typed, x)
    points = _draws(oracle, x, np.random.default_rng(settings.seed))
    points.sort(key=lambda point: point.merit(FIRM_WEIGHT))
    lower = [one for one in points if one.feasible and one.objective + typed.constant < value]
    others = [one for one in points if not np.array_equal(one.x, x)]
    for point in lower[:1] or others[:_DESCENTS]:
        brief = replace(settings, max_iter=0 if lower else _ITERATIONS)
        descent = Descent(LocalOracle(typed, None, {}, settings.deadline), point.x, brief).run()
        best = descent.best
        if descent.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        if best is not None and best.feasible and best.objective + typed.constant < value:
            return descent
    return None


def _draws(oracle: LocalOracle, x: Array, rng: np.random.Generator) -> list[Point]:
    """Points across the box, at its corners, and at distances of every order from x."""
    compiled = oracle.compiled
    lower, upper, n = compiled.conditions.lower, compiled.conditions.upper, x.size
    lengths, whole = oracle.sizes(x), compiled.layout.integers
    lengths[whole] = np.maximum(lengths[whole], 1.0)
    points = []
    for draw in range(int(np.clip(_DRAWN_ENTRIES // compiled.graph.size, _MOVES, _DRAWS))):
        far = x + lengths * rng.standard_normal(n) * 10 ** rng.uniform(*_DECADES)
        across = lower + rng.random(n) * (upper - lower)
        corner = np.where(rng.random(n) < 0.5, lower, upper)
        moved = (across, across, corner, far)[draw % _MOVES]
        moved = np.where(np.isfinite(moved), moved, far)
        moving = rng.permutation(n) < rng.choice([1, 2, n, n])
        trial = np.where(moving, moved, x).clip(lower, upper)
        trial[whole] = trial[whole].round()
        points.append(oracle.evaluate(trial))
    return points
