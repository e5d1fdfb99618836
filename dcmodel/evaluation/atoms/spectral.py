"""Functions of eigenvalues and singular values.

A complex matrix A + iB enters as the real [[A, −B], [B, A]], which has each of its eigenvalues
and singular values twice.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special

from dcmodel.evaluation.atoms.order import largest_weights
from dcmodel.evaluation.context import Context, along_axis, lowers
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.operation import HAIR, HUGE, Homogeneous, Operation, inside
from dcmodel.records import Array


def unpack(u: Array, rows: int) -> Array:
    """Columns that hold matrices in column-major order, as a stack of matrices."""
    # LAPACK raises on NaN and infinity, where the other operations just pass them on.
    return np.nan_to_num(u, posinf=HUGE, neginf=-HUGE).T.reshape(u.shape[1], -1, rows).mT


def _pack(matrices: Array) -> Array:
    return matrices.mT.reshape(len(matrices), -1).T


def _matrices(u: cp.Expression, rows: int) -> list[cp.Expression]:
    return [cp.reshape(column, (rows, column.size // rows), order="F") for column in u.T]


def _symmetric(matrix: cp.Expression) -> cp.Expression:
    return cp.symmetric_wrap((matrix + matrix.T) / 2)


@dataclass(frozen=True)
class OfEigenvalues(Operation):
    """A symmetric function of the eigenvalues of a matrix's symmetric part."""

    rows: int

    def of(self, eigenvalues: Array) -> Array:
        raise NotImplementedError

    def derivative(self, eigenvalues: Array) -> Array:
        raise NotImplementedError

    def second_derivative(self, eigenvalues: Array) -> Array:
        return np.zeros(eigenvalues.shape)

    def atom(self, matrix: cp.Expression) -> cp.Expression:
        raise NotImplementedError

    def _stack(self, u: Array) -> Array:
        matrices = unpack(u, self.rows)
        return (matrices + matrices.mT) / 2

    def value(self, u: Array) -> Array:
        return self.of(np.linalg.eigvalsh(self._stack(u)))

    def subgradient(self, u: Array, value: Array) -> Array:
        eigenvalues, vectors = np.linalg.eigh(self._stack(u))
        return _pack((vectors * self.derivative(eigenvalues)[..., None, :]) @ vectors.mT)

    def expression(self, u: cp.Expression) -> cp.Expression:
        return cp.hstack([self.atom(_symmetric(matrix)) for matrix in _matrices(u, self.rows)])


@dataclass(frozen=True)
class LargestEigenvalues(OfEigenvalues, Homogeneous):
    k: float

    def of(self, eigenvalues: Array) -> Array:
        return eigenvalues @ self.derivative(eigenvalues)

    def derivative(self, eigenvalues: Array) -> Array:
        return largest_weights(self.k, self.rows)[::-1]

    def atom(self, matrix: cp.Expression) -> cp.Expression:
        return cp.lambda_max(matrix) if self.k == 1 else cp.lambda_sum_largest(matrix, self.k)


@dataclass(frozen=True)
class NegLogDet(OfEigenvalues):
    @property
    def logarithms(self) -> float:
        return self.rows

    def of(self, eigenvalues: Array) -> Array:
        return -np.log(np.maximum(eigenvalues, 0)).sum(axis=1)

    def derivative(self, eigenvalues: Array) -> Array:
        return -1 / inside(eigenvalues)

    def second_derivative(self, eigenvalues: Array) -> Array:
        return inside(eigenvalues) ** -2

    def atom(self, matrix: cp.Expression) -> cp.Expression:
        return -cp.log_det(matrix)


@dataclass(frozen=True)
class TraceInverse(OfEigenvalues):
    @property
    def degree(self) -> float:
        return -1.0

    def of(self, eigenvalues: Array) -> Array:
        return (1 / (np.maximum(eigenvalues, 0) + 0.0)).sum(axis=1)

    def derivative(self, eigenvalues: Array) -> Array:
        return -(inside(eigenvalues) ** -2)

    def second_derivative(self, eigenvalues: Array) -> Array:
        return 2 * inside(eigenvalues) ** -3

    def atom(self, matrix: cp.Expression) -> cp.Expression:
        return cp.tr_inv(matrix)


@dataclass(frozen=True)
class NegVonNeumann(OfEigenvalues):
    def of(self, eigenvalues: Array) -> Array:
        return -special.entr(np.maximum(eigenvalues, 0)).sum(axis=1)

    def derivative(self, eigenvalues: Array) -> Array:
        return np.log(inside(eigenvalues)) + 1

    def second_derivative(self, eigenvalues: Array) -> Array:
        return 1 / inside(eigenvalues)

    def atom(self, matrix: cp.Expression) -> cp.Expression:
        return -cp.von_neumann_entr(matrix)


@dataclass(frozen=True)
class SpectralNorm(Homogeneous):
    rows: int

    def value(self, u: Array) -> Array:
        return np.linalg.svd(unpack(u, self.rows), compute_uv=False)[:, 0]

    def subgradient(self, u: Array, value: Array) -> Array:
        left, _, right = np.linalg.svd(unpack(u, self.rows), full_matrices=False)
        return _pack(left[:, :, :1] @ right[:, :1]) * (value > 0)

    def expression(self, u: cp.Expression) -> cp.Expression:
        return cp.hstack([cp.sigma_max(matrix) for matrix in _matrices(u, self.rows)])


@dataclass(frozen=True)
class NuclearNorm(Homogeneous):
    rows: int

    def value(self, u: Array) -> Array:
        return np.linalg.svd(unpack(u, self.rows), compute_uv=False).sum(axis=1)

    def subgradient(self, u: Array, value: Array) -> Array:
        left, singular, right = np.linalg.svd(unpack(u, self.rows), full_matrices=False)
        return _pack((left * (singular > HAIR * singular[:, :1])[:, None]) @ right)

    def expression(self, u: cp.Expression) -> cp.Expression:
        return cp.hstack([cp.normNuc(matrix) for matrix in _matrices(u, self.rows)])


@dataclass(frozen=True)
class MatrixFraction(Homogeneous):
    """tr(XᵀP⁻¹X), of the matrix [P X]."""

    rows: int

    def _solved(self, u: Array) -> tuple[Array, Array]:
        matrices = unpack(u, self.rows)
        p, x = matrices[:, :, : self.rows], matrices[:, :, self.rows :]
        eigenvalues, vectors = np.linalg.eigh((p + p.mT) / 2)
        return x, vectors @ ((vectors.mT @ x) / inside(eigenvalues)[..., None])

    def value(self, u: Array) -> Array:
        x, solved = self._solved(u)
        return (x * solved).sum(axis=(1, 2))

    def subgradient(self, u: Array, value: Array) -> Array:
        _, solved = self._solved(u)
        return _pack(np.concatenate([-solved @ solved.mT, 2 * solved], axis=2))

    def expression(self, u: cp.Expression) -> cp.Expression:
        n = self.rows
        return cp.hstack([cp.matrix_frac(m[:, n:], _symmetric(m[:, :n])) for m in _matrices(u, n)])


def real_matrices(context: Context, arg: Any, double: bool = False) -> tuple[Form, int, int]:
    """An operand as (width, count) for a stack of real matrices, their rows, and the copies."""
    shape = arg.shape if arg.ndim >= 2 else (arg.size, 1)
    parts = context.parts(arg)
    order = along_axis(shape, (len(shape) - 2, len(shape) - 1))
    if parts.imag is None and not double:
        return parts.real.take(order.ravel()), shape[-2], 1
    imag = parts.imag_or_zero()
    real = order.reshape(shape[-1], shape[-2], -1)  # by column, row and instance
    plus, minus = real + arg.size, real + 2 * arg.size
    blocks = np.concatenate([np.hstack([real, plus]), np.hstack([minus, real])])
    return Form.stack([parts.real, imag, -imag]).take(blocks.ravel()), 2 * shape[-2], 2


@lowers(cp.lambda_max, cp.lambda_sum_largest)
def largest_eigenvalues(context: Context, node: Any) -> Form:
    u, rows, copies = real_matrices(context, node.args[0])
    if type(node) is cp.lambda_max:
        return context.apply(LargestEigenvalues(rows, 1), u, node.size)
    operation = LargestEigenvalues(rows, min(copies * node.k, rows))
    return context.apply(operation, u, node.size).scaled(1 / copies)


@lowers(cp.sigma_max)
def spectral_norm(context: Context, node: Any) -> Form:
    u, rows, _ = real_matrices(context, node.args[0])
    return context.apply(SpectralNorm(rows), u, 1)


_SUMS = {
    cp.normNuc: (NuclearNorm, 1),
    cp.tr_inv: (TraceInverse, 1),
    cp.log_det: (NegLogDet, -1),
    cp.von_neumann_entr: (NegVonNeumann, -1),
}


@lowers(*_SUMS)
def sum_over_spectrum(context: Context, node: Any) -> Form:
    operation, sign = _SUMS[type(node)]
    u, rows, copies = real_matrices(context, node.args[0])
    return context.apply(operation(rows), u, 1).scaled(sign / copies)


@lowers(cp.MatrixFrac)
def matrix_fraction(context: Context, node: Any) -> Form:
    double = any(context.parts(arg).imag is not None for arg in node.args)
    (x, rows, copies), (p, _, _) = (real_matrices(context, arg, double) for arg in node.args)
    return context.apply(MatrixFraction(rows), Form.stack([p, x]), 1).scaled(1 / copies)
