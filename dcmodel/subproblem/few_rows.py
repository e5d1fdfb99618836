"""A large dense quadratic with ℓ₁ terms, bounds and a few linear rows, as in a portfolio.

A conic solver factorises the whole Hessian at each of its steps. Here the rows go into an augmented
Lagrangian, which the active set minimises exactly on the few entries that are free.
"""

from functools import cached_property, partial

import numpy as np

from dcmodel.algorithms.protocol import Multipliers
from dcmodel.cache import Cache
from dcmodel.records import Array
from dcmodel.subproblem.active_set import ActiveSet
from dcmodel.subproblem.convex import ConvexSubproblem, Request, RouteSolution, Unsolved
from dcmodel.subproblem.separable import SeparableTerms
from dcmodel.subproblem.smooth import Smooth
from dcmodel.subproblem.structure import FEW_ROWS, Structure

_FEWEST_ENTRIES = 200
_MOST_UNLIMITED = 100  # entries with no bound or kink, which are always free
_MOST_FREE = 1_500  # It is high, as a conic solver is all that is left.
_DENSE = 50  # stored numbers for each entry, below which a conic solver is quick
# The weights of the rows' squares, in units of the curvature. The next is for slow progress.
_WEIGHTS = (1e4, 1e6, 1e8)
_PROGRESS = 0.1
_UPDATES = 25
_ON_ROWS = 1e-11  # of their terms
_ERROR = 1e-11  # of the objective, relative to its linear terms


class _Augmented:
    """The smooth part + prox/2 ‖x‖² + ‖Cu‖²/2, where u is x and then a slack for each row."""

    def __init__(self, smooth: Smooth, prox: float, rows: Array) -> None:
        self.smooth, self.prox, self.rows, self.hessian = smooth, prox, rows, self
        self.n, self.stored = rows.shape[1], smooth.stored
        self.gradient_at_zero = np.pad(smooth.gradient_at_zero, (0, len(rows)))

    def gradient(self, u: Array) -> Array:
        x, gradient = u[: self.smooth.n], (self.rows @ u) @ self.rows
        gradient[: x.size] += self.smooth.gradient(x) + self.prox * x
        return gradient

    def on(self, entries: Array, known: object = None) -> Array:
        """The Hessian on these entries, which are in order."""
        own, columns = entries[entries < self.smooth.n], self.rows[:, entries]
        hessian, block = columns.T @ columns, slice(own.size)
        hessian[block, block] += self.smooth.hessian.on(own) + self.prox * np.eye(own.size)
        return hessian

    @cached_property
    def whole(self) -> Array:
        return self.on(np.arange(self.n))


class FewRowsRoute:
    name = "active set"
    reason = "g is a large dense quadratic with ℓ₁ terms or bounds, under a few linear constraints"

    def __init__(self, subproblem: ConvexSubproblem, structure: Structure, smooth: Smooth) -> None:
        assert structure.linear_rows is not None
        matrix, self.offset = structure.linear_rows
        self.smooth, self.equality, self.solvers = smooth, subproblem.equality, Cache(len(_WEIGHTS))
        self.rows, none = np.hstack([matrix.toarray(), np.eye(self.offset.size)]), 0 * self.offset
        own = structure.l1, structure.kink, subproblem.lower, subproblem.upper
        slacks = none, none, none, np.where(self.equality, 0.0, np.inf)
        self.terms = SeparableTerms(*map(np.concatenate, zip(own, slacks)))

    def _solver(self, prox: float, weight: float) -> tuple[ActiveSet, Array]:
        """The active set at this weight, and the factor of each row's square."""
        curvature = self.smooth.hessian.curvature + prox
        curvature = np.where(curvature > 0, curvature, curvature.max())
        lengths = self.rows[:, : self.smooth.n] ** 2 @ (1 / curvature)
        factors = weight / np.where(lengths > 0, lengths, 1.0)
        augmented = _Augmented(self.smooth, prox, self.rows * np.sqrt(factors)[:, None])
        return ActiveSet(augmented, self.terms, None, _MOST_FREE), factors

    def solve(self, request: Request) -> RouteSolution:
        terms, w = self.terms, np.pad(request.linear_term(), (0, self.offset.size))
        u, duals, level, memory = request.memory.pop(FewRowsRoute, (np.zeros(0), None, 0, {}))
        if u.size != w.size:
            u, duals, level, memory = terms.kink, 0 * self.offset, 0, {}
        u, last = u.clip(terms.lower, terms.upper), np.inf
        for _ in range(_UPDATES):
            key = request.prox, _WEIGHTS[level]
            active_set, factors = self.solvers.get(key, partial(self._solver, *key))
            pull = w - (duals + factors * self.offset) @ self.rows
            solved = active_set.solve(u, Request(pull, u, deadline=request.deadline, memory=memory))
            if solved is None:
                raise Unsolved("too many entries are free")
            u, misses = solved.x, self.rows @ solved.x + self.offset
            duals = duals + factors * misses
            sizes = np.abs(self.rows) @ np.abs(u) + np.abs(self.offset)
            miss = np.divide(np.abs(misses), sizes, out=0 * sizes, where=sizes > 0).max()
            if miss <= _ON_ROWS:
                request.memory[FewRowsRoute] = u, duals, level, memory
                noise = np.abs(duals * misses).sum() + _ERROR * np.abs(w * u).sum()
                multipliers = partial(self._multipliers, u, solved.gradient, duals)
                return RouteSolution(u[: self.smooth.n], multipliers, float(noise))
            level, last = min(level + (miss > _PROGRESS * last), len(_WEIGHTS) - 1), miss
        raise Unsolved("the linear constraints may conflict")

    def _multipliers(self, u: Array, gradient: Array, duals: Array) -> Multipliers:
        bounds = self.terms.bound_multipliers(u, gradient)[: self.smooth.n]
        return Multipliers(np.where(self.equality, duals, duals.clip(0)), bounds)


def few_rows_route(
    subproblem: ConvexSubproblem, structure: Structure, smooth: Smooth
) -> FewRowsRoute | None:
    """The route, if the subproblem has that form."""
    rows, n = structure.linear_rows, subproblem.n
    if rows is None or rows.size > FEW_ROWS or structure.groups or not smooth.quadratic:
        return None
    unlimited = (structure.l1 == 0) & np.isinf(subproblem.lower) & np.isinf(subproblem.upper)
    if n < _FEWEST_ENTRIES or smooth.stored < _DENSE * n or unlimited.sum() > _MOST_UNLIMITED:
        return None
    return FewRowsRoute(subproblem, structure, smooth)
