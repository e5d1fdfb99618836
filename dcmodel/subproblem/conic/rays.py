"""Checks a solver's claim that the subproblem is unbounded, by walking along its ray."""

import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from dcmodel.algorithms.rays import STRIDE, falling
from dcmodel.evaluation.conditions import misses
from dcmodel.evaluation.passes.tape import Tape
from dcmodel.records import Array
from dcmodel.subproblem.convex import ConvexSubproblem, Request

HORIZON = 1e9  # times the sizes of the variables, or the model's own lengths if those are larger
_FURTHEST = 1e100  # the same where rounding sets no limit
_CUTOFFS = (0.0, 1e-6, 1e-3)  # Small entries of a ray are often only the solver's noise.
# How far a row may miss, relative to its terms: at the start, and then out along the ray.
_START_TOLERANCE = 1e-6
_LINEAR_TOLERANCE = 1e-13
_CURVED_TOLERANCE = 1e-9
_PARALLEL = 1e-6  # the cosine below which a ray may be meant to run along a linear row


class RayWalker:
    """A solver also says "unbounded" when the solution is merely far beyond its scale."""

    def __init__(self, subproblem: ConvexSubproblem) -> None:
        self.subproblem = subproblem

    @cached_property
    def tape(self) -> Tape:
        return Tape(self.subproblem.graph)

    @cached_property
    def is_linear(self) -> Array:
        """Marks the convex rows that are affine in x."""
        return (
            abs(self.subproblem.convex_constraints.matrix) @ ~self.subproblem.graph.affine_entries
            == 0
        )

    def lowest(self, request: Request, ray: Array, sizes: Array) -> Array | None:
        """The lowest point found along a ray, or None if the objective falls to the horizon."""
        ray = ray / sizes
        if not np.isfinite(ray).all() or not ray.any():
            return request.near
        units = self.subproblem.units
        horizon = HORIZON * max(1.0, float((units.spread(units.natural) / sizes).max()))
        best, best_value = request.near, self._objective(request, request.near)
        for direction in self._directions(ray / np.abs(ray).max(), sizes):
            noisy = self._cancels(direction)
            for length, x, value in falling(partial(self._along, request, direction), math.inf):
                if value < best_value:
                    best, best_value = x, value
                if STRIDE * length > (horizon if noisy else _FURTHEST):
                    if not noisy or self._keeps_linear_rows(direction):
                        return None
                    break
        return best

    def _along(
        self, request: Request, direction: Array, length: float
    ) -> tuple[tuple[float, Array, float], float, float]:
        x = (request.near + length * direction).clip(self.subproblem.lower, self.subproblem.upper)
        value = self._objective(request, x)
        return (length, x, value), value, 0.0

    def _cancels(self, direction: Array) -> bool:
        """Whether the terms of an atom's input cancel along it. Far out, that leaves only noise."""
        z = self.tape.forward(_FURTHEST * direction).z
        z[~self.subproblem.graph.affine_entries] = 0.0
        inputs = (batch.input.matrix for batch in self.subproblem.graph.batches)
        return any((np.abs(u @ z) < _PARALLEL * (abs(u) @ np.abs(z))).any() for u in inputs)

    def _directions(self, ray: Array, sizes: Array) -> Iterator[Array]:
        """The ray without its noise, and then made exactly parallel to the rows that it grazes."""
        subproblem = self.subproblem
        blocked = np.isfinite(np.where(ray > 0, subproblem.upper, subproblem.lower))
        linear = subproblem.convex_constraints.take(np.flatnonzero(self.is_linear)).matrix
        rows = sp.csr_array(subproblem.graph.push(linear, sp.diags_array(sizes, format="csr")))
        lengths = np.sqrt(rows.power(2).sum(axis=1))
        rows = sp.diags_array(1 / np.where(lengths > 0, lengths, 1.0)) @ rows
        for cutoff in _CUTOFFS:
            moving = (np.abs(ray) > cutoff) & ~blocked
            direction = ray * moving
            yield direction * sizes
            grazed = rows[np.flatnonzero(rows @ direction > -_PARALLEL)][:, np.flatnonzero(moving)]
            if grazed.nnz:
                for _ in range(2):  # The second round removes the error of the first.
                    miss = grazed @ direction[moving]
                    direction[moving] -= lsqr(grazed, miss, atol=0, btol=_PARALLEL, conlim=0)[0]
                if np.abs(direction).max() > 0.5:
                    yield direction * sizes * (np.abs(direction) > _LINEAR_TOLERANCE)

    def _keeps_linear_rows(self, direction: Array) -> bool:
        """Whether it does so for ever, and not just as far as the horizon."""
        subproblem, z = self.subproblem, self.tape.forward(_FURTHEST * direction).z
        z[~subproblem.graph.affine_entries] = 0.0
        matrix = subproblem.convex_constraints.matrix
        rows = misses(matrix @ z, subproblem.equality)
        return bool((rows <= _LINEAR_TOLERANCE * (abs(matrix) @ np.abs(z)))[self.is_linear].all())

    def _objective(self, request: Request, x: Array) -> float:
        subproblem, z = self.subproblem, self.tape.forward(x).z
        rows = subproblem.convex_constraints.at(z)
        terms, start = abs(subproblem.convex_constraints.matrix), self.tape.forward(request.near).z
        slack = _START_TOLERANCE * (
            terms @ np.abs(start) + np.abs(subproblem.convex_constraints.offset)
        )
        slack += np.where(self.is_linear, _LINEAR_TOLERANCE, _CURVED_TOLERANCE) * (
            terms @ np.abs(z)
        )
        if not (misses(rows, subproblem.equality) <= slack).all():
            return math.inf
        value = subproblem.cost @ z - request.linear_term() @ x + request.prox / 2 * (x @ x)
        if subproblem.dc_constraints is not None and request.linearised is not None:
            (matrix, offset), rows, columns, _ = subproblem.dc_constraints
            slopes, offsets = request.linearised
            tangents = offsets + np.bincount(rows, slopes * x[columns], offset.size)
            value += request.constraint_weights @ (matrix @ z + offset - tangents).clip(0)
        return float(value)
