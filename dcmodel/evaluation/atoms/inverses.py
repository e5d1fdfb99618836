"""The nonconvex functions of matrices that geometric and quasiconvex programs use."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dcmodel.evaluation.atoms.arithmetic import INVERSE
from dcmodel.evaluation.atoms.bilinear import Product, matrix_product
from dcmodel.evaluation.atoms.spectral import LargestEigenvalues, real_matrices, unpack
from dcmodel.evaluation.context import Context, lowers
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.operation import Homogeneous, Operation, full_pattern, inside
from dcmodel.records import Array


@dataclass(frozen=True, eq=False)
class MatrixFunction(Operation):
    """From one square matrix to another. Its `subgradient` has a row for each output."""

    rows: int
    convex = False

    def outputs(self, width: int) -> int:
        return width

    def pattern(self, width: int, count: int) -> sp.csr_array:
        return full_pattern(width, width)

    def vjp(self, u: Array, value: Array, adjoint: Array) -> Array:
        return adjoint @ self.subgradient(u, value)


class NeumannSeries(MatrixFunction):
    """(I − X)⁻¹, where the spectral radius of X is below 1."""

    def value(self, u: Array) -> Array:
        (matrix,) = unpack(u, self.rows)
        if np.abs(np.linalg.eigvals(matrix)).max() >= 1:
            return np.full(u.size, np.nan)
        return np.linalg.inv(np.eye(self.rows) - matrix).ravel(order="F")

    def subgradient(self, u: Array, value: Array) -> Array:
        inverse = value.reshape(self.rows, -1).T
        return np.kron(inverse.T, inverse)


class InverseRoot(MatrixFunction):
    """The inverse square root of a positive definite matrix."""

    def _decomposed(self, u: Array) -> tuple[Array, Array]:
        (matrix,) = unpack(u, self.rows)
        return np.linalg.eigh((matrix + matrix.T) / 2)

    def value(self, u: Array) -> Array:
        eigenvalues, vectors = self._decomposed(u)
        return ((vectors / np.sqrt(eigenvalues)) @ vectors.T).ravel()

    def subgradient(self, u: Array, value: Array) -> Array:
        eigenvalues, vectors = self._decomposed(u)
        roots, basis = np.sqrt(inside(eigenvalues)), np.kron(vectors, vectors)
        divided_differences = -1 / (np.outer(roots, roots) * np.add.outer(roots, roots))
        jacobian = (basis * divided_differences.ravel()) @ basis.T
        mirror = np.arange(u.size).reshape(self.rows, -1).ravel(order="F")
        return (jacobian + jacobian[:, mirror]) / 2


@dataclass(frozen=True)
class SpectralRadius(Homogeneous):
    rows: int
    convex = False
    nonneg = True

    def value(self, u: Array) -> Array:
        return np.abs(np.linalg.eigvals(unpack(u, self.rows))).max(axis=1)

    def subgradient(self, u: Array, value: Array) -> Array:
        columns = []
        for matrix in unpack(u, self.rows):
            eigenvalues, left, right = scipy.linalg.eig(matrix, left=True)
            top = np.abs(eigenvalues).argmax()
            left, right = left[:, top].conj(), right[:, top]
            phase = np.exp(-1j * np.angle(eigenvalues[top]))
            columns.append((phase * np.outer(left, right) / left.dot(right)).real.ravel(order="F"))
        return np.array(columns).T


@lowers(cp.eye_minus_inv)
def neumann_series(context: Context, node: Any) -> Form:
    return context.apply(NeumannSeries(node.shape[0]), context.form(node.args[0]), 1)


@lowers(cp.pf_eigenvalue)
def spectral_radius(context: Context, node: Any) -> Form:
    return context.apply(SpectralRadius(node.args[0].shape[0]), context.form(node.args[0]), 1)


@lowers(cp.condition_number)
def condition_number(context: Context, node: Any) -> Form:
    u, rows, _ = real_matrices(context, node.args[0])
    largest, negated_least = (context.apply(LargestEigenvalues(rows, 1), m, 1) for m in (u, -u))
    return context.each(Product(), largest, context.each(INVERSE, -negated_least))


@lowers(cp.gen_lambda_max)
def generalised_eigenvalue(context: Context, node: Any) -> Form:
    """The largest eigenvalue of RAR, where R is the inverse root of B. So its kinks stay exact."""
    double = any(context.parts(arg).imag is not None for arg in node.args)
    (a, rows, _), (b, _, _) = (real_matrices(context, arg, double) for arg in node.args)
    root, shape = context.apply(InverseRoot(rows), b, 1), (rows, rows)
    half = matrix_product(context, root, a, shape, shape)
    whitened = matrix_product(context, half, root, shape, shape)
    return context.apply(LargestEigenvalues(rows, 1), whitened, 1)
