"""Forms of a split that the loop can make use of, read from its graph."""

from typing import NamedTuple

import numpy as np

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.norms import Abs
from dcmodel.evaluation.atoms.order import Max, SumLargest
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
    g, h = rows.dc_g.matrix, rows.dc_h.matrix
    candidates = (np.diff(h.indptr) == 1) & (rows.dc_g.offset == rows.dc_h.offset)
    for row in np.flatnonzero(candidates & (np.diff(g.indptr) > 1)):
        columns = g.indices[g.indptr[row] : g.indptr[row + 1]]
        largest, moduli = (_batch_of(compiled, c) for c in (h.indices[h.indptr[row]], columns[0]))
        if largest is None or moduli is None or columns.max() >= moduli.stop:
            continue
        if not (
            isinstance(largest.operation, Max | SumLargest) and isinstance(moduli.operation, Abs)
        ):
            continue
        most = getattr(largest.operation, "k", 1)
        entry, slope, offset, ok = (
            part[..., columns - moduli.start] for part in singles(moduli, compiled.graph.n)
        )
        alike = (g.data[g.indptr[row] : g.indptr[row + 1]] == h.data[h.indptr[row]]).all()
        if (
            alike
            and largest.width == columns.size
            and most == int(most)
            and ok.all()
            and slope.all()
        ):
            found.append(
                Cardinality(int(row), int(most), entry[0], slope[0], -offset[0] / slope[0] + 0.0)
            )
    return found


def _batch_of(compiled: Compiled, entry: int) -> Batch | None:
    return next((b for b in compiled.graph.batches if b.start <= entry < b.stop), None)
