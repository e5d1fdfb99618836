"""Each kink's epigraph φ(u) ≤ t as rows and matrix inequalities, for Newton's method."""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.atoms.norms import Abs, IndefiniteForm, Norm2, QuadOverLin
from dcmodel.evaluation.atoms.order import Max, SumLargest
from dcmodel.evaluation.atoms.spectral import LargestEigenvalues, NuclearNorm, SpectralNorm, unpack
from dcmodel.evaluation.operation import Operation
from dcmodel.records import Array

_KEPT = 16  # liftings, for the re-solves of one model


class Block(NamedTuple):
    """Rows over one instance's u, its t, and its further unknowns.

    Each row is at most zero, unless the block has a `size`. Then they are a `packed` matrix of that
    size, which is negative semidefinite, or for a norm the negative of a second-order cone.
    """

    matrix: sp.csr_array
    size: int = 0


class Lifting(NamedTuple):
    """The rows that stand for one instance of a kink.

    Attributes:
        further: The other unknowns at which t = φ(u) is feasible, a column for each instance.
        curved: Functions of u and t, whose values the rows read in place of further unknowns.
        apex: The first of those is defined only for a t above zero.
    """

    blocks: list[Block]
    further: Callable[[Array], Array] = lambda u: u[:0]
    curved: tuple[Operation, ...] = ()
    apex: bool = False


@cache
def triangle(size: int) -> tuple[Array, Array, Array]:
    """The rows and columns of a packed matrix, and weights that keep its dot products."""
    rows, columns = np.tril_indices(size)
    return rows, columns, np.where(rows == columns, 1.0, math.sqrt(2))


def packed(matrices: Array) -> Array:
    """A stack of symmetric matrices, one to a column."""
    rows, columns, weights = triangle(matrices.shape[-1])
    return (matrices[:, rows, columns] * weights).T


def _placed(rows: Array, columns: Array, size: int) -> sp.csr_array:
    """The map from entries at these places of a matrix to its symmetric part, packed."""
    low, high = np.minimum(rows, columns), np.maximum(rows, columns)
    places = high * (high + 1) // 2 + low, np.arange(rows.size)
    shape = size * (size + 1) // 2, rows.size
    return sp.csr_array((np.where(low == high, 1.0, math.sqrt(0.5)), places), shape=shape)


def _identity(size: int) -> Array:
    return packed(np.eye(size)[None])


def _block(*parts: Array | sp.sparray, size: int = 0) -> Block:
    return Block(sp.hstack([sp.csr_array(part) for part in parts], format="csr"), size)


def _largest(k: float, entries: sp.sparray, one: Array, size: int = 0) -> list[Block]:
    """The sum of the k largest is the least k·level + Σ excess, with entries ≤ level + excess."""
    if k == 1:
        return [_block(entries, -one, size=size)]
    same, nothing = sp.eye_array(one.size), np.zeros((1, entries.shape[1]))
    return [
        _block(entries, 0 * one, -one, -same, size=size),
        _block(0 * entries, 0 * one, 0 * one, -same, size=size),
        _block(nothing, np.array([[-1.0, k]]), one.T),
    ]


def _of_entries(k: float, width: int) -> Lifting:
    def further(u: Array) -> Array:
        level = np.sort(u, axis=0)[width - math.ceil(k)]
        return np.vstack([level, (u - level).clip(0)])

    blocks = _largest(k, sp.eye_array(width), np.ones((width, 1)))
    return Lifting(blocks) if k == 1 else Lifting(blocks, further)


def _of_eigenvalues(k: float, size: int) -> Lifting:
    def further(u: Array) -> Array:
        matrices = unpack(u, size)
        values, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
        level = values[:, [size - math.ceil(k)]]
        excess = (vectors * (values - level).clip(0)[:, None]) @ vectors.mT
        return np.vstack([level.T, packed(excess)])

    columns, rows = np.divmod(np.arange(size**2), size)
    blocks = _largest(k, _placed(rows, columns, size), _identity(size), size)
    return Lifting(blocks) if k == 1 else Lifting(blocks, further)


def _of_singular_values(height: int, width: int, summed: bool) -> Lifting:
    """In [[0, U], [Uᵀ, 0]] ⪯ W, either W = tI, or W has two blocks whose traces add up to 2t."""
    columns, rows = np.divmod(np.arange(width), height)
    size = height + width // height
    dilation, one = 2 * _placed(rows, height + columns, size), _identity(size)
    if not summed:
        return Lifting([_block(dilation, -one, size=size)])
    rows, columns, _ = triangle(size)
    own = np.flatnonzero((rows < height) == (columns < height))

    def further(u: Array) -> Array:
        left, singular, right = np.linalg.svd(unpack(u, height), full_matrices=False)
        both = np.concatenate([left, right.mT], axis=1)
        return packed((both * singular[:, None]) @ both.mT)[own]

    cone = _block(dilation, 0 * one, -sp.eye_array(one.size, format="csc")[:, own], size=size)
    return Lifting([cone, _block(np.zeros((1, width)), -np.ones((1, 1)), one[own].T / 2)], further)


def _of_norm(width: int, size: int) -> Lifting:
    """A second-order cone of that size, or else ‖u‖²/t ≤ t, which has the same barrier."""
    if width < size:
        return Lifting([_block(-np.eye(size, width, -1), -np.eye(size, 1), size=size)])
    row = _block(np.zeros((1, width)), np.array([[-1.0, 1.0]]))
    return Lifting([row], curved=(QuadOverLin(),), apex=True)


LIFTED = Abs, Max, SumLargest, LargestEigenvalues, SpectralNorm, NuclearNorm


@lru_cache(_KEPT)
def lifting_of(operation: Operation, width: int, cone: int = 0) -> Lifting:
    """For an operation of one of the `LIFTED` kinds, or a norm, which may fit such a `cone`."""
    if isinstance(operation, Norm2):
        return _of_norm(width, cone)
    if isinstance(operation, Abs):
        return Lifting([_block(np.array([[1.0, -1.0], [-1.0, -1.0]]))])
    if isinstance(operation, Max | SumLargest):
        return _of_entries(getattr(operation, "k", 1), width)
    if isinstance(operation, LargestEigenvalues):
        return _of_eigenvalues(operation.k, operation.rows)
    assert isinstance(operation, SpectralNorm | NuclearNorm)
    return _of_singular_values(operation.rows, width, isinstance(operation, NuclearNorm))


def has_gap(operation: Operation, width: int) -> bool:
    return isinstance(operation, Abs | Norm2) or (isinstance(operation, Max) and width == 2)


def with_gap(operation: Operation, width: int, cone: int) -> Lifting:
    """The lifting, whose last function is zero where t = φ(u), and positive above that."""
    if isinstance(operation, Max):  # (t − u₀)(t − u₁)
        form = sp.csr_array(np.array([[0, 1, -1], [1, 0, -1], [-1, -1, 2]]) / 2)
    else:
        form = sp.diags_array(np.append(-np.ones(width), 1.0), format="csr")
    lifting, gap = (
        lifting_of(operation, width, cone),
        IndefiniteForm(form, (type(operation), width)),
    )
    blocks = [
        _block(rows, np.zeros((rows.shape[0], 1)), size=size) for rows, size in lifting.blocks
    ]
    return lifting._replace(blocks=blocks, curved=(*lifting.curved, gap))
