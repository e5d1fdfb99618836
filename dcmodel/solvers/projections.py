"""Reads the model as typed as a smooth part, plus terms and sets that have a cheap proximal map."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.norms import Abs, Norm2, SumSquares
from dcmodel.evaluation.form import entry_rows
from dcmodel.records import Array
from dcmodel.reductions.smooth import SmoothProgram, smooth_program
from dcmodel.solvers.planes import Planes
from dcmodel.subproblem.separable import SeparableTerms
from dcmodel.subproblem.structure import separable_kinds, singles

_DEAR_NEWTON = 50_000  # entries of a dense Hessian


class Spheres(NamedTuple):
    """‖x[entries] − centres‖ ≤ radii for each column, or = where it is `hollow`.

    Attributes:
        rows: The constraint that says so.
        steepness: That row's slope on the sphere.
    """

    entries: Array
    centres: Array
    radii: Array
    hollow: Array
    rows: Array
    steepness: Array

    def project(self, x: Array) -> None:
        """In place."""
        away = x[self.entries] - self.centres
        distances = np.sqrt(np.einsum("ij,ij->j", away, away))
        central = self.hollow & (distances == 0)  # Any direction is as near.
        away[0, central] = distances[central] = 1.0
        floor = np.where(self.hollow, 0.0, self.radii)
        x[self.entries] = self.centres + away * (self.radii / np.maximum(distances, floor))


@dataclass(frozen=True)
class Projectable:
    """weights·z, which is smooth, plus the separable terms, on the planes, balls and spheres."""

    program: SmoothProgram
    weights: Array
    terms: SeparableTerms
    spheres: list[Spheres]
    planes: Planes

    def prox(self, v: Array, metric: Array, theta: Array) -> Array:
        """`theta` holds the planes' multipliers from one call to the next."""
        x = self.terms.prox(v, metric).copy()
        for spheres in self.spheres:
            spheres.project(x)
        if theta.size:
            x[self.planes.entries] = self.planes.prox(v, metric, theta)
        return x

    def penalty(self, x: Array) -> float:
        return float(self.terms.l1.dot(np.abs(x - self.terms.kink)))

    def duals(self, x: Array, gradient: Array, theta: Array) -> Array:
        """For each constraint, the multiplier that takes up the slope across it."""
        duals = np.zeros(self.program.rows.size)
        duals[self.planes.rows] = theta
        for entries, centres, radii, _, rows, steepness in self.spheres:
            across = (gradient[entries] * (x[entries] - centres)).sum(axis=0) / radii
            duals[rows] = -across / steepness
        return duals


def projectable(compiled: Compiled) -> Projectable | None:
    """That reading, if the model has it, and more to it than bounds."""
    n, rows = compiled.graph.n, compiled.conditions
    weights, l1, kink = compiled.g.copy(), np.zeros(n), np.zeros(n)
    for batch in compiled.graph.batches:
        if isinstance(batch.operation, Abs):
            entry, slope, offset, ok = singles(batch, n)
            used = ok & (weights[batch.span] > 0) & (slope[0] != 0)
            entry, slope, offset = (part[0, used] for part in (entry, slope, offset))
            if l1[entry].any() or np.unique(entry).size < entry.size:
                return None
            l1[entry], kink[entry] = weights[batch.span][used] * np.abs(slope), -offset / slope
            weights[batch.span][used] = 0.0
    smooth = not weights[~compiled.graph.smooth_entries()].any()
    newton = compiled.derived(smooth_program)
    poles = any(batch.operation.pole for batch in compiled.graph.batches)
    if rows.integers.size or not (smooth or (newton and not poles)):
        return None
    program = newton or SmoothProgram(compiled, False)
    terms = SeparableTerms(l1, kink, rows.lower, rows.upper)
    matrix = program.rows.matrix
    curved = np.bincount(entry_rows(matrix.indptr), matrix.indices >= n, matrix.shape[0]) > 0
    spheres = _spheres(program, np.flatnonzero(curved))
    if spheres is None or not (program.rows.size or l1.any()):
        return None
    planes = Planes.of(program.rows, np.flatnonzero(~curved), program.equality, terms)
    if not _commute(spheres, planes, terms):
        return None
    # An interior method finds lower minima on planes, and is the surer at a domain's edge.
    if newton and (planes.rows.size or not smooth) and not newton.is_dense(_DEAR_NEWTON):
        return None
    return Projectable(program, weights, terms, spheres, planes)


def _spheres(program: SmoothProgram, among: Array) -> list[Spheres] | None:
    """These constraints as balls and spheres, or None if one is anything else."""
    (matrix, offset), graph, found = program.rows.take(among), program.compiled.graph, []
    if (np.diff(matrix.indptr) != 1).any():
        return None
    for batch in graph.batches:
        rows = np.flatnonzero((matrix.indices >= batch.start) & (matrix.indices < batch.stop))
        # In one dimension a sphere is two points, between which no projection would move.
        if not (rows.size and isinstance(batch.operation, Norm2 | SumSquares) and batch.width > 1):
            continue
        instances = matrix.indices[rows] - batch.start
        entry, slope, shift, ok = (part[..., instances] for part in singles(batch, graph.n))
        unit, levels = np.abs(slope[0]), -offset[rows] / matrix.data[rows]
        hollow, p = program.equality[among[rows]], float(batch.operation.degree)
        round_ = ok & (unit > 0) & (np.abs(slope) == unit).all(axis=0)
        if (round_ & (levels > 0) & (hollow | (matrix.data[rows] > 0))).all():
            radii = levels ** (1 / p) / unit
            steepness = -offset[rows] * p / radii
            found.append(Spheres(entry, -shift / slope, radii, hollow, among[rows], steepness))
    return found if sum(spheres.rows.size for spheres in found) == offset.size else None


def _commute(found: list[Spheres], planes: Planes, terms: SeparableTerms) -> bool:
    """Whether the separable map and then the projections make up the map of them all."""
    bare, homogeneous = separable_kinds(terms.l1, terms.kink, terms.lower, terms.upper)
    counts = np.bincount(planes.entries, minlength=bare.size)
    for entries, centres, _, hollow, *_ in found:
        np.add.at(counts, entries, 1)
        if not (bare[entries] | (homogeneous[entries] & (centres == 0) & ~hollow)).all():
            return False
    return bool(counts.max() <= 1)
