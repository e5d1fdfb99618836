"""Rows that put an array in a set: a semidefinite cone, a low rank, or few nonzeros.

As one number, such a row would give the method one multiplier where it needs an array of them.
"""

from typing import NamedTuple

import numpy as np

from dcmodel.compiled.cardinality import limits_on_nonzeros
from dcmodel.evaluation.atoms.spectral import LargestEigenvalues, NuclearNorm, unpack
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.graph import Batch
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.smooth import SmoothProgram
from dcmodel.solvers.lagrangian.envelopes import Envelope, columns
from dcmodel.sparse import row_lengths

_SAME = 1e-9
_FIRST_PRICE = 0.01  # of a typical force. A higher one settles the support too soon.


class SetEnvelope(Envelope):
    """That of the function which is zero on the set and infinite elsewhere.

    Attributes:
        rows: The row that states it, for each instance, in which that has the weight in `factors`.
    """

    replaces = True

    def __init__(self, batch: Batch, rows: Array, factors: Array) -> None:
        super().__init__(batch)
        self.rows, self.factors = rows, factors

    def outside(self, matrices: Array) -> Array:
        """Each matrix less its projection."""
        raise NotImplementedError

    def duals(self, slopes: Array) -> Array:
        """The multipliers of the rows."""
        raise NotImplementedError

    def _matrices(self, u: Array) -> Array:
        return unpack(u, self.batch.operation.rows)  # type: ignore[attr-defined]

    def exact(self, u: Array) -> Array:
        return np.zeros(u.shape[1])

    def natural(self, u: Array, motions: Array, force: float) -> Array:
        return motions**2 / force

    def begin(self, u: Array, sharp: bool) -> None:
        self.centre = np.zeros(u.shape)

    def write(self, u: Array, out: Array) -> None:
        outside = self.outside(self._matrices(u + self.softness * self.centre))
        self.slopes = outside.T.reshape(u.shape) / self.softness
        out[:] = self.softness / 2 * columns(self.slopes - self.centre, self.slopes + self.centre)


class Cone(SetEnvelope):
    """No eigenvalue is above `levels`."""

    has_zeros = False
    levels: Array

    def outside(self, matrices: Array) -> Array:
        values, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
        return (vectors * (values - self.levels[:, None]).clip(0)[:, None]) @ vectors.mT

    def duals(self, slopes: Array) -> Array:
        return np.trace(self._matrices(slopes), axis1=1, axis2=2) / self.factors


class LowRank(SetEnvelope):
    rank: int

    def outside(self, matrices: Array) -> Array:
        tall = matrices.shape[1] >= matrices.shape[2]
        matrices = matrices if tall else matrices.mT
        # The few largest singular vectors lose no digits to the square, and come far quicker.
        kept = np.linalg.eigh(matrices.mT @ matrices)[1][..., -self.rank :]
        outside = matrices - (matrices @ kept) @ kept.mT
        return outside if tall else outside.mT

    def duals(self, slopes: Array) -> Array:
        return np.linalg.norm(self._matrices(slopes), 2, axis=(1, 2)) / self.factors


class SemidefiniteLowRank(LowRank):
    def outside(self, matrices: Array) -> Array:
        values, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
        values[:, -self.rank :] = values[:, -self.rank :].clip(max=0)
        return (vectors * values[:, None]) @ vectors.mT


class Sparse(SetEnvelope):
    """Of some moduli, only the largest few are above zero. The others all pay the price 1/softness.

    That is exact once it is high enough. A multiplier for each would freeze the first support.
    """

    has_zeros = rounded = False

    def natural(self, u: Array, motions: Array, force: float) -> Array:
        return motions / force / _FIRST_PRICE

    def duals(self, slopes: Array) -> Array:
        return 1 / self.softness / self.factors

    def write(self, u: Array, out: Array) -> None:
        largest = self.batch.operation
        self.slopes = (1 - largest.subgradient(u, largest.value(u))) / self.softness
        out[:] = columns(self.slopes, u)

    def gaps(self, u: Array, value: Array, slopes: Array, exact: Array) -> Array:
        return value


class _Readers(NamedTuple):
    rows: Array
    factors: Array


def sets_of(program: SmoothProgram) -> dict[int, SetEnvelope]:
    """By the index of a batch, all of whose instances stand only in such rows."""
    found: dict[int, SetEnvelope] = {}
    subtracted: dict[int, SemidefiniteLowRank] = {}
    counts = row_lengths(program.rows.matrix.indptr)
    limits = np.array([one.entry for one in program.compiled.derived(limits_on_nonzeros)])
    for index, batch in enumerate(program.tape.graph.batches):
        operation, cone = batch.operation, isinstance(batch.operation, LargestEigenvalues)
        sparse = batch.holds(limits).sum() == batch.count
        if not (cone or sparse or isinstance(operation, NuclearNorm)):
            continue
        if (readers := _only_readers(program, batch)) is None:
            continue
        if sparse:
            found[index] = Sparse(batch, readers.rows, -readers.factors)
        elif (readers.factors < 0).all() and cone:
            subtracted[index] = SemidefiniteLowRank(batch, readers.rows, -readers.factors)
        elif not (readers.factors > 0).all():
            continue
        elif cone and operation.k == 1 and (counts[readers.rows] == 1).all():  # type: ignore[attr-defined]
            found[index] = own = Cone(batch, *readers)
            own.levels = -program.rows.offset[readers.rows] / readers.factors
        elif not cone and (counts[readers.rows] == 2).all():
            limit = LowRank(batch, *readers)
            if rank := _rank_stated(program, index, limit):
                found[index], limit.rank = limit, rank
    for index, limit in subtracted.items():
        if _limits_semidefinite(program, index, limit, found):
            found[index], limit.rank = limit, int(limit.batch.operation.k)  # type: ignore[attr-defined]
    return found


def _only_readers(program: SmoothProgram, batch: Batch) -> _Readers | None:
    """The one inequality that reads each instance, if nothing else reads them."""
    matrix, graph = program.rows.matrix, program.tape.graph
    inputs = (one.input.matrix.indices for one in graph.batches if one.start > batch.start)
    if program.compiled.g[batch.span].any() or any(batch.holds(one).any() for one in inputs):
        return None
    places = np.flatnonzero(batch.holds(matrix.indices))
    places = places[np.argsort(matrix.indices[places])]
    rows, factors = entry_rows(matrix.indptr)[places], matrix.data[places]
    once = np.array_equal(matrix.indices[places], np.arange(batch.start, batch.stop))
    fits = once and not program.equality[rows].any()
    return _Readers(rows, factors) if fits else None


def _rank_stated(program: SmoothProgram, index: int, limit: LowRank) -> int:
    """The r for which each row sums all but the r largest singular values, at a random point."""
    forward = _at_random(program)
    values = np.linalg.svd(limit._matrices(forward.inputs[index]), compute_uv=False)
    tails = values.sum(axis=1, keepdims=True) - values.cumsum(axis=1)
    stated = program.values(forward.z)[limit.rows] / limit.factors
    agrees = (np.abs(tails - stated[:, None]) <= _SAME * values[:, :1]).all(axis=0)
    return int(agrees.argmax()) + 1 if agrees.sum() == 1 else 0


def _limits_semidefinite(
    program: SmoothProgram, index: int, limit: LowRank, sets: dict[int, SetEnvelope]
) -> bool:
    """Whether each row sums the least eigenvalues of a matrix that a cone holds semidefinite."""
    forward = _at_random(program)
    u, k = forward.inputs[index], limit.batch.operation.k  # type: ignore[attr-defined]
    rest = np.trace(limit._matrices(u), axis1=1, axis2=2) - forward.z[limit.batch.span]
    stated, error = program.values(forward.z)[limit.rows] / limit.factors, _SAME * np.abs(u).sum()
    held = [
        -matrix
        for other, one in sets.items()
        if isinstance(one, Cone) and one.batch.width == len(u)
        for matrix in forward.inputs[other].T[one.levels == 0]
    ]
    definite = all(any(np.abs(one - own).max() <= error for one in held) for own in u.T)
    return definite and k == int(k) and bool((np.abs(rest - stated) <= error).all())


def _at_random(program: SmoothProgram) -> Pass:
    return program.tape.forward(np.random.default_rng(0).standard_normal(program.tape.n))
