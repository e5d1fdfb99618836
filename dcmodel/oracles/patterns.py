"""Forms of a split that the loop can make use of, read from its graph."""

from typing import NamedTuple

import numpy as np

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.norms import Abs
from dcmodel.evaluation.atoms.order import Max, SumLargest
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.graph import Batch
from dcmodel.records import Array
from dcmodel.subproblem.structure import singles


def has_caps(compiled: Compiled) -> bool:
    """Whether h has a maximum with a constant, as in a ramp or a truncated square."""
    for batch in compiled.graph.batches:
        used = compiled.h[batch.span] > 0
        if isinstance(batch.operation, Max) and used.any():
            constant = (np.diff(batch.input.matrix.indptr) == 0).reshape(batch.width, -1)
            if constant.any(axis=0)[used].all():
                return True
    return False


class Cardinality(NamedTuple):
    """A DC row which says that at most `most` of these entries of x differ from their `zeros`."""

    row: int
    most: int
    entries: Array
    slopes: Array
    zeros: Array

    def left_out(self, x: Array) -> Array:
        """The positions of all but the largest."""
        sizes = np.abs(self.slopes * (x[self.entries] - self.zeros))
        return np.argsort(sizes, kind="stable")[: self.entries.size - self.most]


def cardinalities(compiled: Compiled) -> list[Cardinality]:
    """The rows that bound a sum of moduli by the sum of its largest terms."""
    rows, found = compiled.conditions, []
    matrix, offset = rows.difference
    subtracted = np.bincount(entry_rows(matrix.indptr), matrix.data < 0, offset.size)
    candidates = (
        (subtracted == 1) & (offset == 0) & (np.diff(matrix.indptr) > 2) & ~rows.dc_equality
    )
    for row in np.flatnonzero(candidates):
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        weights, added = matrix.data[span], matrix.data[span] > 0
        columns, (top,) = matrix.indices[span][added], matrix.indices[span][~added]
        largest, moduli = _batch_of(compiled, top), _batch_of(compiled, columns.min())
        if (
            largest is None
            or moduli is None
            or columns.max() >= moduli.stop
            or np.ptp(np.abs(weights))
        ):
            continue
        if not (
            isinstance(largest.operation, Max | SumLargest) and isinstance(moduli.operation, Abs)
        ):
            continue
        most = getattr(largest.operation, "k", 1)
        entry, slope, shift, ok = singles(moduli, compiled.graph.n).of(columns - moduli.start)
        if not (largest.width == columns.size and most == int(most) and ok.all() and slope.all()):
            continue
        limit = Cardinality(int(row), int(most), entry[0], slope[0], -shift[0] / slope[0] + 0.0)
        if _ranks_the_same_terms(compiled, largest, top, limit):
            found.append(limit)
    return found


def _ranks_the_same_terms(compiled: Compiled, largest: Batch, top: int, limit: Cardinality) -> bool:
    """Whether the inputs of the sum of the largest are those moduli, as a random point shows."""
    x = np.random.default_rng(0).standard_normal(compiled.graph.n)
    x = np.where(compiled.conditions.lower >= 0, np.abs(x), x)
    matrix, offset = largest.input.take(largest.rows_of(np.array([top - largest.start])))
    with np.errstate(all="ignore"):
        ranked = np.sort(matrix @ compiled.tape.forward(x).z + offset)
    return np.allclose(ranked, np.sort(np.abs(limit.slopes * (x[limit.entries] - limit.zeros))))


def _batch_of(compiled: Compiled, entry: int) -> Batch | None:
    return next((b for b in compiled.graph.batches if b.start <= entry < b.stop), None)
