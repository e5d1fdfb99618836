"""Limits on the nonzeros, read from a model's graph however they are spelled."""

import math
from typing import NamedTuple

import numpy as np

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.norms import Abs, Norm2
from dcmodel.evaluation.atoms.order import Max, SumLargest
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.graph import Rows
from dcmodel.records import Array
from dcmodel.sparse import row_lengths
from dcmodel.terms.plain import singles

_SAME = 1e-9


class Limit(NamedTuple):
    """A DC row which says that at most `most` of some numbers, none negative, are above zero.

    Attributes:
        entry: That of z which sums the largest of them.
    """

    row: int
    most: int
    entry: int
    numbers: Rows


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


def limits_on_nonzeros(compiled: Compiled) -> list[Limit]:
    """The rows that bound a sum of moduli by the sum of its largest terms."""
    rows, found = compiled.conditions, []
    matrix, offset = rows.difference
    owner, counts = entry_rows(matrix.indptr), row_lengths(matrix.indptr)
    for batch in compiled.graph.batches:
        most = getattr(batch.operation, "k", 1)
        if not (isinstance(batch.operation, Max | SumLargest) and most == int(most)):
            continue
        read = batch.holds(matrix.indices) & (matrix.data < 0)
        for place in np.flatnonzero(
            read & ((counts == batch.width + 1) & ~rows.dc_equality)[owner]
        ):
            numbers = batch.input.take(batch.rows_of(matrix.indices[[place]] - batch.start))
            if _are_moduli(compiled, numbers):
                limit = Limit(int(owner[place]), int(most), int(matrix.indices[place]), numbers)
                found.append((limit, -matrix.data[place]))
    if not found:
        return []
    # A random point shows whether the rest of each row is the sum of those same moduli.
    x = np.random.default_rng(0).standard_normal(compiled.graph.n)
    x = np.where(np.isfinite(rows.upper), rows.upper - np.abs(x), x)
    x = np.where(np.isfinite(rows.lower), rows.lower + np.abs(x), x).clip(rows.lower, rows.upper)
    with np.errstate(all="ignore"):
        z = compiled.tape.forward(x).z
        values = matrix @ z + offset

    def is_their_sum(one: Limit, factor: float) -> bool:
        total = one.numbers.at(z).sum()
        return math.isclose(values[one.row] / factor + z[one.entry], total, rel_tol=_SAME)

    return [one for one, factor in found if is_their_sum(one, factor)]


def _are_moduli(compiled: Compiled, numbers: Rows) -> bool:
    (matrix, offset), rows = numbers, compiled.conditions
    entry, slope = matrix.indices, matrix.data
    if (row_lengths(matrix.indptr) != 1).any() or not slope.all():
        return False
    if entry.max() < compiled.graph.n:  # A number with a sign is its own modulus.
        zeros = -offset / slope
        return bool(
            np.where(slope > 0, rows.lower[entry] >= zeros, rows.upper[entry] <= zeros).all()
        )
    even = sum(batch.holds(entry) for batch in compiled.graph.batches if batch.operation.even)
    return bool(np.all(even) and (slope > 0).all() and not offset.any())


def cardinalities(compiled: Compiled) -> list[Cardinality]:
    """Those limits whose numbers are entries of x."""
    limits = compiled.derived(limits_on_nonzeros)
    found = ((one, _entries(compiled, one.numbers)) for one in limits)
    return [Cardinality(one.row, one.most, *parts) for one, parts in found if parts is not None]


def _entries(compiled: Compiled, numbers: Rows) -> tuple[Array, Array, Array] | None:
    """The entries, slopes and zeros of which these are the moduli."""
    (matrix, offset), n = numbers, compiled.graph.n
    if matrix.indices.max() < n:
        return matrix.indices[None], matrix.data[None], (-offset / matrix.data + 0.0)[None]
    moduli = next((one for one in compiled.graph.batches if one.holds(matrix.indices).all()), None)
    if moduli is None or not isinstance(moduli.operation, Abs | Norm2):
        return None
    entry, slope, shift, ok = (
        part[..., matrix.indices - moduli.start] for part in singles(moduli, n)
    )
    return (entry, slope * matrix.data, -shift / slope + 0.0) if ok.all() and slope.all() else None
