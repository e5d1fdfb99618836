"""An exact finish for a quadratic with ℓ₁ terms, bounds and at most one equality.

Where few entries are free, solving for those alone is far quicker than gradient steps, above all
when columns are nearly parallel. Each round takes the free entries and the worst violators as a
working set, solves on that by an active-set method, and checks the rest with one full gradient.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from dcmodel.algorithms.protocol import ROUNDING
from dcmodel.algorithms.settings import check_clock
from dcmodel.records import Array
from dcmodel.subproblem.convex import Request
from dcmodel.subproblem.pivoting import descend
from dcmodel.subproblem.separable import SeparableTerms
from dcmodel.subproblem.smooth import Smooth

# The free entries may be so many that a pivot's cube is a multiple of the data, within limits.
# They are generous, as rough gradient steps lead a sparse fit to far worse minima.
_MOST_FREE = 400, 1_200
_PIVOT_COST = 300
_WHOLE = 200  # up to this size, the working set is everything
_ROUNDS = 60
# A violation below these shares of its own gradient's terms, and of the largest, is rounding.
_TOLERANCE = 1e-11
_FLOOR = 1e-14
_SMALLEST_SET = 80
_MOST_ROOM = 250  # for entries beside the free ones
_MOST_SKIPS = 3  # in a row, of the pass over all the data
_LOOSE = 0.2  # of the first violation
_HALVINGS = 30
_SKIPS = "checks skipped"


class Quadratic(Protocol):
    """In n unknowns, made of `stored` numbers. Its Hessian gives `on(entries)` and `whole`."""

    n: int
    stored: int
    hessian: Any

    @property
    def gradient_at_zero(self) -> Array: ...

    def gradient(self, x: Array) -> Array: ...


class ActiveSolution(NamedTuple):
    """The gradient and the equality's multiplier mean something only if it is `tight`."""

    x: Array
    gradient: Array
    theta: float
    tight: bool


class _WorkingSet(NamedTuple):
    entries: Array
    hessian: Array
    outside: Array
    source: Any


class ActiveSet:
    def __init__(
        self, smooth: Quadratic, terms: SeparableTerms, normal: Array | None, most_free: int = 0
    ) -> None:
        self.smooth, self.terms, self.normal, self.n = smooth, terms, normal, smooth.n
        affordable = np.clip(np.cbrt(_PIVOT_COST * smooth.stored), *_MOST_FREE)
        self.most_free = most_free or int(affordable)

    def solve(self, x: Array, request: Request) -> ActiveSolution | None:
        """From a feasible x, the minimiser, or None on failure."""
        terms, w, x, theta = self.terms, request.linear_term(), x.copy(), 0.0
        base = np.abs(w) + np.abs(self.smooth.gradient_at_zero) + terms.l1
        for round_ in range(_ROUNDS):
            check_clock(request.deadline)
            free = terms.free(x)
            if np.count_nonzero(free) > self.most_free:
                return None
            last = self._remembered(request.memory) if round_ == 0 else None
            if last is not None and not x[last.outside].any():
                # Solve on the last working set first: that needs no pass over all the data.
                gradient = self.smooth.gradient_at_zero + request.prox * x - w
                gradient[last.entries] += last.hessian @ x[last.entries]
                solved = self._solve_on(
                    last.entries, last.hessian, x, gradient, _TOLERANCE * base, request.prox
                )
                if solved is not None:
                    theta = solved
                    if self._may_skip_check(x, last, request):
                        return ActiveSolution(x, gradient, theta, tight=False)
                    continue
            gradient = self.smooth.gradient(x) + request.prox * x - w
            if self.normal is not None and round_ == 0 and self.normal[free].any():
                a = self.normal[free]
                theta = -a.dot(gradient[free] + terms.slopes(x)[0][free]) / a.dot(a)
            reduced = gradient if self.normal is None else gradient + theta * self.normal
            scale = base + np.abs(gradient)
            tolerance = _TOLERANCE * scale + _FLOOR * scale.max()
            violation = terms.violations(x, reduced)[0] - tolerance
            if violation.max() <= 0:
                return ActiveSolution(x, gradient, theta, tight=True)
            chosen, hessian, *_ = self._working_set(free, violation, request.memory)
            solved = self._solve_on(chosen, hessian, x, gradient, tolerance / 2, request.prox)
            if solved is None:
                return None
            theta = solved
        return None

    def _may_skip_check(self, x: Array, working: _WorkingSet, request: Request) -> bool:
        """A descent within the working set will do, though the rest is checked now and then."""
        skips = request.memory.get(_SKIPS, 0) + 1
        skip = request.loose and skips <= _MOST_SKIPS and not np.array_equal(x, request.near)
        skip = skip and not request.near[working.outside].any()  # or else it may be no descent
        request.memory[_SKIPS] = skips * skip
        return skip

    def _solve_on(
        self,
        chosen: Array,
        hessian: Array,
        x: Array,
        gradient: Array,
        tolerance: Array,
        prox: float,
    ) -> float | None:
        """Minimise over the working set, in place. Return the multiplier, or None on failure."""
        if prox:
            hessian = hessian + prox * np.eye(chosen.size)
        normal = None if self.normal is None else self.normal[chosen]
        terms = self.terms.on(chosen)
        solved = descend(hessian, gradient[chosen], x[chosen], terms, normal, tolerance[chosen])
        if solved is None:
            return None
        x[chosen], theta = solved
        return theta

    def _remembered(self, memory: dict[Any, Any]) -> _WorkingSet | None:
        """The last working set, unless a parameter has changed the Hessian since."""
        last = memory.get(ActiveSet)
        return last if last is not None and last.source is self.smooth.hessian else None

    def _outside(self, free: Array, violation: Array) -> Array:
        room = min(max(_SMALLEST_SET, 2 * int(free.sum())), _MOST_ROOM, self.n - 1)
        outside = ~free
        outside[np.argpartition(np.where(free, np.inf, -violation), room)[:room]] = False
        return outside

    def _working_set(self, free: Array, violation: Array, memory: dict[Any, Any]) -> _WorkingSet:
        hessian, last = self.smooth.hessian, self._remembered(memory)
        if self.n <= _WHOLE:
            return _WorkingSet(np.arange(self.n), hessian.whole, np.zeros(self.n, bool), hessian)
        if last is None or np.count_nonzero(last.outside & (free | (violation > 0))):
            # Entries that nearly violate come along, so that the next round may reuse the set.
            outside = self._outside(free, violation)
            chosen = np.flatnonzero(~outside)
            memory[ActiveSet] = _WorkingSet(chosen, hessian.on(chosen), outside, hessian)
        return memory[ActiveSet]


class ProximalNewton(ActiveSet):
    """The same for any other smooth loss, through its quadratic model on each working set."""

    smooth: Smooth

    def solve(self, x: Array, request: Request) -> ActiveSolution | None:
        smooth, terms, w = self.smooth, self.terms, request.linear_term()

        def objective(x: Array) -> float:
            kinks = terms.l1.dot(np.abs(x - terms.kink))
            return smooth.value(x) + kinks + (request.prox / 2 * x - w).dot(x)

        level, first = objective(x), 0.0
        to_beat = objective(request.near) if request.loose and request.feasible else -math.inf
        for _ in range(_ROUNDS):
            check_clock(request.deadline)
            free, gradient = terms.free(x), smooth.gradient(x) + request.prox * x - w
            if np.count_nonzero(free) > self.most_free or not np.isfinite(gradient).all():
                return None
            scale = np.abs(w) + terms.l1 + np.abs(gradient)
            tolerance = _TOLERANCE * scale + _FLOOR * scale.max()
            violation = terms.violations(x, gradient)[0] - tolerance
            first = first or violation.max()
            if violation.max() <= 0 or (level < to_beat and violation.max() <= _LOOSE * first):
                return ActiveSolution(x, gradient, 0.0, tight=violation.max() <= 0)
            chosen = np.flatnonzero(~self._outside(free, violation) & (free | (violation > 0)))
            hessian, new = smooth.block(x, chosen), x.copy()
            if self._solve_on(chosen, hessian, new, gradient, tolerance / 2, request.prox) is None:
                return None
            for _ in range(_HALVINGS):
                if (lower := objective(new)) <= level + ROUNDING * (abs(level) + scale @ abs(x)):
                    break
                new = (x + new) / 2
            else:
                return None
            x, level = new, lower
        return None
