"""The first-order check by one convex step, where no solver's multipliers have settled it."""

import math

import numpy as np
import scipy.sparse as sp

from dcmodel.algorithms.protocol import ROUNDING, Halt
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.graph import Rows
from dcmodel.oracles.local_split import LocalSplit
from dcmodel.oracles.local_step import StepProblem, solve_step
from dcmodel.records import Array, Status

CHECK_RADIUS = 10.0  # lengths, which is beyond any step that the proximal term would allow
_ELASTIC = 1e3  # the cost of a violation, in the objective's terms for the row's
_DOUBTFUL = 1e-6  # a solver's error, relative to the objective's terms


class StepCheck:
    """Residuals at the point of one split."""

    def __init__(self, compiled: Compiled, split: LocalSplit, deadline: float) -> None:
        self.compiled, self.split, self.deadline = compiled, split, deadline
        self.equality = compiled.conditions.dc_equality

    def of_objective(self, magnitude: float, enough: float) -> float:
        """The constraints may stay as far violated as they are, and no further."""
        compiled, split, rate = self.compiled, self.split, math.inf
        (matrix, offset), size = compiled.conditions.difference, split.scales.objective
        values = matrix @ split.z + offset
        rows = Rows(matrix, offset - np.where(self.equality, values, values.clip(0)))
        curvature = split.convex_curvature(compiled.g)
        terms = compiled.dc_constraints.sizes(np.abs(split.z))
        elastic = np.where(terms > 0, _ELASTIC * size / terms, np.inf)
        # Elastic rows leave a solver room inside. Firm ones also allow very large multipliers.
        for weights in (elastic, np.full(values.size, np.inf))[: 1 + bool(values.size)]:
            problem = self._problem(compiled.g, size, rows, weights)
            problem.factors += curvature
            rate = min(rate, self._rate(problem, size, magnitude))
            if rate <= enough:
                break
        return rate

    def of_violation(self, rows: Rows, weights: Array, excess: float) -> float:
        return self._rate(self._problem(0 * self.compiled.g, excess, rows, weights), excess, excess)

    def _problem(self, objective: Array, size: float, rows: Rows, weights: Array) -> StepProblem:
        lengths = self.split.scales.lengths
        reach = CHECK_RADIUS * lengths
        reach[self.compiled.layout.integers] = 0.0
        proximal = sp.diags_array(math.sqrt(size) / lengths, format="csr")
        return StepProblem(self.split, objective, [proximal], rows, self.equality, weights, reach)

    def _rate(self, problem: StepProblem, size: float, magnitude: float) -> float:
        """Under the proximal term, a slope s, in units of size over length, gains size·s²/2."""
        try:
            step = solve_step(problem, None, {}, self.deadline)
        except Halt as halt:
            if halt.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
                raise
            return math.inf
        gain = max(step.predicted - ROUNDING * magnitude, 0.0)
        # A solver that cannot tell has not shown that there is no descent.
        error = max(step.noise, -step.predicted)  # No step at all would have lost nothing.
        doubt = error if error > _DOUBTFUL * size else 0.0
        return math.sqrt(2 * (gain + doubt) / size)
