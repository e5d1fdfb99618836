"""Terms that read the unknowns themselves: moduli and hinges of one entry, balls and spheres."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dcmodel.evaluation.atoms.norms import Abs, Norm2, SumSquares
from dcmodel.evaluation.atoms.order import Max
from dcmodel.evaluation.graph import Batch, Graph, Rows
from dcmodel.records import Array
from dcmodel.sparse import row_lengths


class Singles(NamedTuple):
    """Rows of the form slope·x[entry] + offset, as (width, count). A constant row has slope 0."""

    entry: Array
    slope: Array
    offset: Array
    ok: Array  # for each instance, whether all its rows have that form

    def of(self, instances: Array) -> "Singles":
        if instances.size == self.ok.size:
            return self
        return Singles(*(part[..., instances] for part in self))


def singles(batch: Batch, n: int) -> Singles:
    matrix, shape = batch.input.matrix, (batch.width, batch.count)
    counts = row_lengths(matrix.indptr)
    if (counts == 1).all() and matrix.indices.max() < n:
        entry, slope, offset = (
            a.reshape(shape) for a in (matrix.indices, matrix.data, batch.input.offset)
        )
        return Singles(entry, slope, offset, np.ones(batch.count, dtype=bool))
    first = matrix.indptr[:-1][counts == 1]
    entry, slope = np.zeros(counts.size, dtype=np.intp), np.zeros(counts.size)
    entry[counts == 1], slope[counts == 1] = matrix.indices[first], matrix.data[first]
    single = (counts == 1) & (entry < n)
    slope[~single] = 0.0
    ok = (single | (counts == 0)).reshape(shape).all(axis=0)
    return Singles(
        (entry * single).reshape(shape), slope.reshape(shape), batch.input.offset.reshape(shape), ok
    )


def is_hinge(batch: Batch) -> bool:
    """Whether it has two pieces: max(a, b) = (a + b)/2 + |a − b|/2."""
    operation = batch.operation
    return isinstance(operation, Abs) or (isinstance(operation, Max) and batch.width == 2)


class Moduli(NamedTuple):
    """z[outputs] = steepness·|x[entries] − kinks| + tilts·x[entries] + a constant."""

    outputs: Array
    entries: Array
    steepness: Array
    kinks: Array
    tilts: Array

    def places(self, n: int) -> Array | None:
        """The kink of each entry of x, unless one has several."""
        places = np.zeros(n)
        places[self.entries] = self.kinks
        return places if (places[self.entries] == self.kinks).all() else None

    def summed(self, weights: Array, n: int) -> tuple[Array, Array]:
        """For each entry of x, the factors of its modulus and of itself in weights·z[outputs]."""
        l1, linear = (np.bincount(self.entries, weights * part, n) for part in self[2::2])
        return l1.astype(float), linear.astype(float)


def plain_moduli(graph: Graph, among: Array | None = None) -> Moduli:
    """The moduli and hinges of one entry each, among the marked entries of z or among all."""
    none = np.zeros(0, dtype=np.intp)
    found = [(none, none, *np.zeros((3, 0)))]
    for batch in filter(is_hinge, graph.batches):
        wanted = True if among is None else among[batch.span]
        if not np.any(wanted):
            continue
        entry, slope, offset, ok = singles(batch, graph.n)
        ok = ok & wanted & ((entry == entry.max(axis=0)) | (slope == 0)).all(axis=0)
        tilt, shift = (one.mean(axis=0) * (batch.width - 1) for one in (slope, offset))
        used = np.flatnonzero(ok & (slope[0] != tilt))
        bend, kink = (slope[0] - tilt)[used], (shift - offset[0])[used]
        parts = batch.start + used, entry.max(axis=0)[used], np.abs(bend), kink / bend + 0.0
        found.append((*parts, tilt[used]))
    return Moduli(*map(np.concatenate, zip(*found)))


class Balls(NamedTuple):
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


def plain_balls(graph: Graph, constraints: Rows, equality: Array) -> Iterator[Balls]:
    """Those that each batch of norms gives among these constraints."""
    matrix, offset = constraints
    alone = np.flatnonzero(row_lengths(matrix.indptr) == 1)
    read, weights = matrix.indices[matrix.indptr[alone]], matrix.data[matrix.indptr[alone]]
    for batch in graph.batches:
        own = batch.holds(read)
        if not (own.any() and isinstance(batch.operation, Norm2 | SumSquares)):
            continue
        rows, p = alone[own], float(batch.operation.degree)
        entry, slope, shift, ok = (
            one[..., read[own] - batch.start] for one in singles(batch, graph.n)
        )
        unit, levels, hollow = np.abs(slope[0]), -offset[rows] / weights[own], equality[rows]
        ok &= (unit > 0) & (np.abs(slope) == unit).all(axis=0)
        ok &= (levels > 0) & (hollow | (weights[own] > 0))
        if ok.any():
            radii = levels[ok] ** (1 / p) / unit[ok]
            centres, steepness = -shift[:, ok] / slope[:, ok], -offset[rows[ok]] * p / radii
            yield Balls(entry[:, ok], centres, radii, hollow[ok], rows[ok], steepness)
