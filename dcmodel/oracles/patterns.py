"""Forms of a split that the loop can make use of, read from its graph."""

import math
from typing import NamedTuple

import numpy as np

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.norms import Abs, Norm2
from dcmodel.evaluation.atoms.order import Max, SumLargest
from dcmodel.evaluation.atoms.powers import Huber
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.graph import Batch, Rows
from dcmodel.records import Array
from dcmodel.subproblem.structure import singles

_SAME = 1e-9


def has_caps(compiled: Compiled, z: Array) -> bool:
    """Whether h has a maximum with a constant, as in a ramp or a truncated square.

    The rounded cap of MCP or SCAD counts if this point lies beyond it.
    """
    for batch in compiled.graph.batches:
        used = compiled.h[batch.span] > 0
        if isinstance(batch.operation, Huber) and (z[batch.span][used] > 1).any():
            return True
        if isinstance(batch.operation, Max) and used.any():
            constant = (np.diff(batch.input.matrix.indptr) == 0).reshape(batch.width, -1)
            if constant.any(axis=0)[used].all():
                return True
    return False


class Cardinality(NamedTuple):
    """A DC row which says that at most `most` numbers differ from their `zeros`.

    The arrays have a column for each number, which is one entry of x, or two if it is complex.
    """

    row: int
    most: int
    entries: Array
    slopes: Array
    zeros: Array

    def moduli(self, x: Array) -> Array:
        return np.linalg.norm(self.slopes * (x[self.entries] - self.zeros), axis=0)

    def left_out(self, x: Array) -> tuple[Array, Array]:
        """The entries of all but the largest numbers, and their zeros."""
        out = np.argsort(self.moduli(x), kind="stable")[: self.entries.shape[1] - self.most]
        return self.entries[:, out], self.zeros[:, out]


def cardinalities(compiled: Compiled) -> list[Cardinality]:
    """The rows that bound a sum of moduli by the sum of its largest terms."""
    rows, found = compiled.conditions, []
    matrix, offset = rows.difference
    owner, counts = entry_rows(matrix.indptr), np.diff(matrix.indptr)
    for batch in compiled.graph.batches:
        most = getattr(batch.operation, "k", 1)
        if not (isinstance(batch.operation, Max | SumLargest) and most == int(most)):
            continue
        read = (matrix.indices >= batch.start) & (matrix.indices < batch.stop) & (matrix.data < 0)
        for place in np.flatnonzero(
            read & ((counts == batch.width + 1) & ~rows.dc_equality)[owner]
        ):
            ranked = batch.input.take(batch.rows_of(matrix.indices[[place]] - batch.start))
            if (numbers := _numbers(compiled, ranked)) is not None:
                found.append((Cardinality(int(owner[place]), int(most), *numbers), place))
    if not found:
        return []
    # A random point shows whether the rest of each row is the sum of those same moduli.
    x = np.random.default_rng(0).standard_normal(compiled.graph.n)
    x = np.where(np.isfinite(rows.upper), rows.upper - np.abs(x), x)
    x = np.where(np.isfinite(rows.lower), rows.lower + np.abs(x), x).clip(rows.lower, rows.upper)
    with np.errstate(all="ignore"):
        z = compiled.tape.forward(x).z
        others = (matrix @ z + offset)[owner] / -matrix.data + z[matrix.indices]
    return [
        one for one, at in found if math.isclose(others[at], one.moduli(x).sum(), rel_tol=_SAME)
    ]


def _numbers(compiled: Compiled, ranked: Rows) -> tuple[Array, Array, Array] | None:
    """The entries, slopes and zeros of the numbers whose moduli these rows are, if they are."""
    (matrix, offset), rows, n = ranked, compiled.conditions, compiled.graph.n
    if (np.diff(matrix.indptr) != 1).any() or not matrix.data.all():
        return None
    if matrix.indices.max() < n:  # A number with a sign is its own modulus.
        entry, slope, zeros = matrix.indices, matrix.data, -offset / matrix.data + 0.0
        signed = np.where(slope > 0, rows.lower[entry] >= zeros, rows.upper[entry] <= zeros)
        return (entry[None], slope[None], zeros[None]) if signed.all() else None
    moduli = _batch_of(compiled, matrix.indices.min())
    if moduli is None or matrix.indices.max() >= moduli.stop or offset.any():
        return None
    if not (isinstance(moduli.operation, Abs | Norm2) and (matrix.data > 0).all()):
        return None
    entry, slope, shift, ok = (
        part[..., matrix.indices - moduli.start] for part in singles(moduli, n)
    )
    return (entry, slope * matrix.data, -shift / slope + 0.0) if ok.all() and slope.all() else None


def _batch_of(compiled: Compiled, entry: int) -> Batch | None:
    return next((b for b in compiled.graph.batches if b.start <= entry < b.stop), None)
