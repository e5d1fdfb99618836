"""A Newton solve alone, which tells whether a start is worth a whole descent.

On a small smooth model most starts lead nowhere new, and finding that out should be cheap.
"""

import math

import numpy as np

from dcmodel.algorithms.oracle import Oracle
from dcmodel.algorithms.protocol import SubproblemSolution, Tactic
from dcmodel.records import Array

# Each of these is drawn between two powers of ten.
_RADII = -1.0, 1.0  # Long first steps end on a vertex, and short ones nearby.
_EMPHASES = -1.0, 3.0  # A barrier that leads smooths over shallow minima, and over deep ones too.
_DEPTHS = -2.0, -0.3  # of a ceiling below the best value, in the size of φ's terms
_CAPPED = 0.5  # the share of solves with a ceiling. The others supply new points to move from.


def drawn_tactic(rng: np.random.Generator, interior: bool, best: float, size: float) -> Tactic:
    """A tactic that varies, as none suits every model. A finite `best` allows a ceiling."""
    radius, emphasis, depth = (10 ** rng.uniform(*ends) for ends in (_RADII, _EMPHASES, _DEPTHS))
    ceiling = best - depth * size if rng.random() < _CAPPED else math.inf
    return Tactic(not interior, radius, emphasis if interior else 1.0, True, ceiling)


def scout(
    oracle: Oracle, x0: Array, repaired: bool, tactic: Tactic, tol: float
) -> SubproblemSolution | None:
    """Where Newton's method ends, or None if it cannot run.

    Args:
        repaired: First move x0 onto the convex constraints. On some models no feasible point is
            found without that. On others it lands on a face where a trivial point is critical.
    """
    newton = oracle.newton
    assert newton is not None
    found = newton.solve((oracle if repaired else newton).start(x0), tactic, tol)
    if found is None or found.point.feasible or tactic.warm:
        return found
    return newton.solve(found.point, Tactic(warm=True, hurried=True), tol) or found
