"""The first-order check on a split, from what its last convex step has gained."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from dcmodel.algorithms.protocol import ROUNDING, Point, SubproblemSolution
from dcmodel.compiled.lengths import objective_floor
from dcmodel.compiled.model import Compiled
from dcmodel.oracles.base import CompiledOracle
from dcmodel.oracles.feasibility import dc_violations

ACCURATE = 1e-6  # of the objective's terms: a solver's error that is harmless
_CANCELLED = 1e-2  # of its affine terms: a value of φ beside which they say nothing of its size
_NEXT_TO_NOTHING = 1e-4  # of the terms of a split
_LONG_SUM = 32  # roundings, up to which a gain between two long sums counts as error

Typed = Callable[[], Compiled] | None


def residual_by_gain(
    oracle: CompiledOracle, x: Point, solution: SubproblemSolution, enough: float, typed: Typed
) -> float | None:
    """None if the step from x does not show that the residual is at most `enough`.

    Args:
        typed: Compiles the model as typed, if only that can tell the size of the objective.
    """
    y, compiled, traits = solution.point, oracle.compiled, oracle.traits
    if traits.penalised and solution.multipliers is None:
        return None
    terms, gain = y.magnitude, 0.0 if traits.convex else x.objective - y.objective
    if traits.penalised and solution.multipliers is not None:
        duals, rows = solution.multipliers().dc_constraints, compiled.dc_constraints
        duals = duals if duals.size else np.zeros(rows.size)
        terms += float(np.abs(duals).dot(rows.sizes(np.abs(y.memo.forward.z))))
        gain += float(duals.dot(dc_violations(compiled, x.memo.forward.z)))
    # Where the split bends at about the size of its terms, a slope s gains s²/2 over that size.
    lost = min(max(gain, 0.0), _LONG_SUM * ROUNDING * terms + solution.noise)
    error = max(solution.noise, lost) + ROUNDING * terms
    for size in _objective_sizes(oracle, y, typed):
        bend = max(terms, size) / size**2 if size**2 else math.inf
        bound = math.sqrt(2 * max(gain - lost, 0.0) * bend)
        if bound <= enough and error * bend <= ACCURATE:
            return bound
    return None


def _objective_sizes(oracle: CompiledOracle, y: Point, typed: Typed) -> Iterator[float]:
    """What is left of φ's terms once g and h have cancelled, and then that with a floor."""
    compiled, z, n = oracle.compiled, y.memo.forward.z, y.x.size
    if typed is not None:
        yield _NEXT_TO_NOTHING * y.magnitude  # An exact end passes even so, with no compiling.
        compiled = typed()
        z = compiled.tape.forward(y.x).z
    linear, value = float(compiled.phi.weights[:n].dot(z[:n])), compiled.phi(z)[0]
    # In a split by hand, only the value of φ shows that its affine terms cancel others.
    net = min(abs(value), abs(y.objective + oracle.frame.constant))
    size = min(abs(value - linear) + abs(linear), net / _CANCELLED)
    yield size
    yield size + objective_floor(compiled, z)
