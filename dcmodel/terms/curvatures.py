"""Hessians of the functions of a matrix, which only a small one can afford."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.atoms.bilinear import MatrixProduct
from dcmodel.evaluation.atoms.spectral import (
    LargestEigenvalues,
    MatrixFraction,
    NegLogDet,
    NegVonNeumann,
    NuclearNorm,
    OfEigenvalues,
    SpectralNorm,
    TraceInverse,
    unpack,
)
from dcmodel.evaluation.graph import Batch
from dcmodel.evaluation.operation import Curvature, Operation, inside
from dcmodel.records import Array

_WIDEST = 1_100  # inputs of one instance
_MOST_TERMS = 200_000  # of a matrix product
_TIED = 1e-7  # the relative gap between two eigenvalues, below which a quotient loses its digits


def _of_eigenvalues(operation: OfEigenvalues, u: Array) -> Array:
    """In the eigenvectors, entry (i, j) bends by the divided difference of the derivatives."""
    matrices = unpack(u, operation.rows)
    values, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
    slopes = np.broadcast_to(operation.derivative(values), values.shape)
    gaps, sizes = values[:, :, None] - values[:, None], np.abs(values)[:, None]
    apart = np.abs(gaps) > _TIED * sizes
    quotients = (slopes[:, :, None] - slopes[:, None]) / np.where(apart, gaps, 1.0)
    bends = np.where(apart, quotients, operation.second_derivative(values)[:, None])
    basis = np.einsum("cia,cjb->cijab", vectors, vectors)
    basis = ((basis + basis.swapaxes(1, 2)) / 2).reshape(len(values), len(u), len(u))
    return (basis * bends.reshape(len(values), 1, -1)) @ basis.mT


def _of_fraction(operation: MatrixFraction, u: Array) -> Array:
    """Along (dP, dX) it bends by 2·tr(EᵀP⁻¹E), where E = dX − dP·P⁻¹X."""
    n, matrices = operation.rows, unpack(u, operation.rows)
    values, vectors = np.linalg.eigh((matrices[:, :, :n] + matrices[:, :, :n].mT) / 2)
    root = vectors.mT / np.sqrt(inside(values))[..., None]
    moves, solved = unpack(np.eye(len(u)), n), root.mT @ root @ matrices[:, :, n:]
    errors = moves[:, :, n:] - (moves[:, :, :n] + moves[:, :, :n].mT) / 2 @ solved[:, None]
    rows = (root[:, None] @ errors).reshape(len(values), len(u), -1)
    return 2 * rows @ rows.mT


def _tangent(operation: Operation, u: Array) -> Array:
    """A norm that is subtracted is replaced by its tangent, as in DCA."""
    return np.zeros((u.shape[1], len(u), len(u)))


_HESSIANS: dict[type, Any] = {
    NegLogDet: _of_eigenvalues,
    TraceInverse: _of_eigenvalues,
    NegVonNeumann: _of_eigenvalues,
    LargestEigenvalues: _of_eigenvalues,
    MatrixFraction: _of_fraction,
    SpectralNorm: _tangent,
    NuclearNorm: _tangent,
}


@dataclass(frozen=True)
class _Curved(Operation):
    """An operation, with its Hessian."""

    inner: Operation

    @property
    def degree(self) -> float | None:
        return self.inner.degree

    @property
    def logarithms(self) -> float:
        return self.inner.logarithms

    def value(self, u: Array) -> Array:
        return self.inner.value(u)

    def subgradient(self, u: Array, value: Array) -> Array:
        return self.inner.subgradient(u, value)

    def curvature(self, u: Array, value: Array) -> Curvature:
        hessians = partial(_HESSIANS[type(self.inner)], self.inner, u)
        return Curvature(full=lambda weights: hessians().T * weights)


@dataclass(frozen=True)
class _Dot(Operation):
    """u₀u₁ + u₂u₃ + …"""

    convex = False
    smooth = True

    @property
    def degree(self) -> float:
        return 2.0

    def value(self, u: Array) -> Array:
        return np.einsum("ij,ij->j", u[::2], u[1::2])

    def subgradient(self, u: Array, value: Array) -> Array:
        return u[np.arange(len(u)) ^ 1]

    def curvature(self, u: Array, value: Array) -> Curvature:
        return Curvature(matrix=sp.eye_array(len(u), format="csr")[np.arange(len(u)) ^ 1])


def entry_by_entry(batch: Batch) -> Batch:
    """A matrix product of moderate size as one dot product for each entry, or else the batch."""
    operation, count = batch.operation, batch.stop - batch.start
    if not isinstance(operation, MatrixProduct) or operation.inner * count > _MOST_TERMS:
        return batch
    factors = operation.pattern(batch.width, 1)
    first, second = (
        part.reshape(count, -1)[:, : operation.inner] for part in (factors.indices, factors.data)
    )
    rows = batch.input.take(np.stack([first.T, second.T], axis=1).ravel())
    return replace(batch, operation=_Dot(), input=rows, width=2 * operation.inner, count=count)


def twice_differentiable(batch: Batch) -> Operation | None:
    """The batch's operation in a form that has second derivatives away from its kinks."""
    operation = batch.operation
    known = type(operation).curvature is not Operation.curvature
    if known or operation.linear or operation.polyhedral:
        return operation
    return _Curved(operation) if type(operation) in _HESSIANS and batch.width <= _WIDEST else None
