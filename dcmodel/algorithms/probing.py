"""Leaving a point that only looks final, by linearising h somewhere else."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dcmodel.algorithms.oracle import Oracle
from dcmodel.algorithms.protocol import (
    ConvexModel,
    Halt,
    Point,
    SubproblemSolution,
    Tangent,
    noise_between,
    norm,
)
from dcmodel.records import Array, Status

# Wide enough to cross a kink that an interior-point solver has missed by 3e-5.
NEAR = 1e-4
KINK_TRIES = 8
NEAR_RADIUS = 1e-2  # of a local step from there: short enough for a first-order model to hold
_NARROW = 1e-6  # The last pair of shifts is far smaller, in case the sizes overstate the units.
_FAR_RADII = (NEAR, 0.1, 1.0, 3.0, 3.0)
# A gain is clear beyond this many times the solver's error, and this share of φ's terms.
_ERRORS = 10
_CLEAR_GAIN = 1e-10
# A gradient's second difference is below this share of its first, give or take its own error.
_UNEVEN = 0.1
_SLOPE_ERROR = 1e-9


@dataclass
class Prober:
    """Tries the subgradients of h at shifted points, looking for a step that lowers φ."""

    oracle: Oracle
    rng: np.random.Generator
    prox: float = 0.0
    skip_own: bool = True  # the subgradient at x itself, whose subproblem is already solved
    tried: int = 0

    def descend(
        self,
        x: Point,
        shifts: Iterable[Array],
        weight: float,
        noise: float = 0.0,
        radius: float = 1.0,
    ) -> tuple[ConvexModel, SubproblemSolution] | None:
        """The first shift whose subproblem leads clearly below x.

        Args:
            radius: Of the steps of a local split.
        """
        seen = [self.oracle.tangent(x).w] if self.skip_own else []
        for shift in shifts:
            tangent = self._tangent(x.x + shift)
            if tangent is None:
                continue
            if tangent.constraints is None and any(np.array_equal(tangent.w, w) for w in seen):
                continue
            seen.append(tangent.w)
            self.tried += 1
            model = ConvexModel(x, tangent, self.prox, weight, loose=True, radius=radius)
            if (solution := self._solve(model)) is None:
                continue
            y = solution.point
            gain = x.merit(weight) - y.merit(weight)
            margin = _ERRORS * (noise + noise_between(x, solution, weight))
            margin += _CLEAR_GAIN * x.magnitude
            if gain > margin and (gain < math.inf or y.satisfied):
                return model, solution
        return None

    def reach(self, x: Point, shift: Array, weight: float) -> Array:
        """The shift to the minimiser of one such subproblem, even if it lies above x."""
        if (tangent := self._tangent(x.x + shift)) is None:
            return shift
        solution = self._solve(ConvexModel(x, tangent, self.prox, weight, loose=True))
        return shift if solution is None else solution.point.x - x.x

    def _solve(self, model: ConvexModel) -> SubproblemSolution | None:
        """A local step that lowers φ but leaves a curved constraint is bent back onto it."""
        try:
            solution = self.oracle.argmin(model)
            x, y = model.centre, solution.point
            if solution.predicted is not None and not y.satisfied and y.objective < x.objective:
                return self.oracle.argmin(model._replace(correction=y))
            return solution
        except Halt as halt:
            if halt.status == Status.SOLVER_ERROR or (
                halt.status == Status.UNBOUNDED and self.oracle.traits.penalised
            ):
                return None  # A probe is optional, and this outcome proves nothing.
            raise

    def nearby(self, x: Point, thorough: bool = False) -> Iterator[Array]:
        """Tiny shifts: one, which leaves a smooth saddle, and more if h has a kink at x."""
        sizes = NEAR * self.oracle.sizes(x.x)
        shift = sizes * self.rng.standard_normal(sizes.size)
        yield shift
        if not thorough:
            here = self.oracle.tangent(x)
            if not (self._kinked(x, here, shift) or self._kinked(x, here, -shift)):
                return
        yield -shift
        for attempt in range(1, KINK_TRIES // 2):
            narrow = _NARROW if attempt == KINK_TRIES // 2 - 1 else 1.0
            shift = narrow * sizes * self.rng.standard_normal(sizes.size)
            yield shift
            yield -shift

    def along_axes(self, sizes: Array, radii: Iterable[float], most: int) -> Iterator[Array]:
        """Shifts of one entry at a time, both ways, for up to `most` entries at each radius."""
        for radius in radii:
            for entry in self.rng.permutation(sizes.size)[:most]:
                shift = np.zeros(sizes.size)
                shift[entry] = radius * sizes[entry]
                yield shift
                yield -shift

    def far(self, x: Point) -> Iterator[Array]:
        """Shifts of all entries, from tiny to several times their size."""
        sizes = np.maximum(self.oracle.sizes(x.x), self.oracle.sizes(0 * x.x))
        for radius in _FAR_RADII:
            shift = radius * sizes * self.rng.standard_normal(sizes.size)
            yield shift
            yield -shift

    def _tangent(self, x: Array) -> Tangent | None:
        try:
            return self.oracle.tangent(x)
        except Halt as halt:
            if halt.status != Status.SOLVER_ERROR:
                raise
            return None

    def _kinked(self, x: Point, here: Tangent, shift: Array) -> bool:
        """Whether a subgradient jumps along the shift, where a gradient would change evenly."""
        near, further = self._tangent(x.x + shift), self._tangent(x.x + 2 * shift)
        if near is None or further is None:
            return True
        w0, w1, w2 = map(_slopes, (here, near, further))
        return norm(2 * w1 - w0 - w2) > _UNEVEN * norm(w1 - w0) + _SLOPE_ERROR * norm(w0)


def _slopes(tangent: Tangent) -> Array:
    if tangent.constraints is None:
        return tangent.w
    return np.concatenate([tangent.w, tangent.constraints.slopes])
