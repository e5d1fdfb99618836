"""Products and quotients of two expressions that both have variables."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.atoms.norms import SumSquares
from dcmodel.evaluation.context import Context, Parts, positions
from dcmodel.evaluation.form import Form, live_terms
from dcmodel.evaluation.operation import Curvature, Operation
from dcmodel.expressions.likeness import typed_alike
from dcmodel.records import Array
from dcmodel.sparse import csr

WRITTEN_OUT = 20_000  # terms, up to which a matrix product is a sum of single products
_SAMPLED = 0.2  # the share of its entries, up to which they are worked out one by one
_IN_CACHE = 40_000  # numbers


@dataclass(frozen=True)
class Product(Operation):
    """u₀u₁."""

    convex = False
    smooth = True
    quadratic = True

    @property
    def degree(self) -> float:
        return 2.0

    def value(self, u: Array) -> Array:
        return u[0] * u[1]

    def subgradient(self, u: Array, value: Array) -> Array:
        return u[::-1]

    def curvature(self, u: Array, value: Array) -> Curvature:
        return Curvature(cross=np.ones_like(u[:1]))

    def typical(self, sizes: Array) -> Array:
        return sizes[0] * sizes[1]

    def reach(self, u: Array, change: Array) -> Array:
        return np.fmax(np.abs(u), np.fmin(change / np.abs(u[::-1]), np.sqrt(change)))


@dataclass(frozen=True)
class Reciprocal(Operation):
    """1/u, for u of either sign."""

    convex = False
    pole = True
    monotone = -1

    @property
    def degree(self) -> float:
        return -1.0

    def value(self, u: Array) -> Array:
        return np.where(u[0] == 0, np.nan, 1 / u[0])

    def subgradient(self, u: Array, value: Array) -> Array:
        return -(value[None] ** 2)

    def curvature(self, u: Array, value: Array) -> Curvature:
        return Curvature(2 * value[None] ** 3)


@dataclass(frozen=True, eq=False)
class MatrixProduct(Operation):
    """UV as one operation, for an input that holds U and then V in column-major order."""

    height: int
    inner: int
    columns: int
    convex = False
    smooth = True

    @property
    def degree(self) -> float:
        return 2.0

    def outputs(self, width: int) -> int:
        return self.height * self.columns

    def transposes(self, u: Array) -> tuple[Array, Array]:
        left, right = np.split(u.ravel(), [self.height * self.inner])
        return left.reshape(self.inner, -1), right.reshape(-1, self.inner)

    def value(self, u: Array) -> Array:
        left, right = self.transposes(u)
        return (right @ left).ravel()

    def vjp(self, u: Array, value: Array, adjoint: Array) -> Array:
        (left, right), weights = self.transposes(u), adjoint.reshape(self.columns, -1)
        return np.concatenate([(right.T @ weights).ravel(), (weights @ left.T).ravel()])

    def subgradient(self, u: Array, value: Array) -> Array:
        return u

    def pattern(self, width: int, count: int) -> sp.csr_array:
        left, right = _factor_positions((self.height, self.inner), (self.inner, self.columns))
        return self._pattern(left, right, width)

    def _pattern(self, left: Array, right: Array, width: int) -> sp.csr_array:
        right = right + self.height * self.inner
        inputs, slopes = np.vstack([left, right]).T.ravel(), np.vstack([right, left]).T.ravel()
        pointers = np.arange(left.shape[1] + 1) * 2 * self.inner
        return sp.csr_array((slopes, inputs, pointers), shape=(left.shape[1], width))

    def typical(self, sizes: Array) -> Array:
        left, right = self.transposes(sizes**2)
        return np.sqrt(right @ left).ravel()

    def gathered(self, counts: Array) -> Array:
        return self.value(counts + 1) - self.value(counts) - self.inner

    def input_size(self, output: float) -> float:
        return math.sqrt(output / self.inner)

    def unbatched_reach(self, u: Array, change: float) -> Array:
        """A column of U moves the product by the size of its row of V, and the other way round."""
        left, right = self.transposes(u**2)
        sizes = np.sqrt([left.mean(axis=1), right.mean(axis=0)])
        reach = np.fmin(change / sizes[::-1], np.maximum(sizes, math.sqrt(change)))
        return np.concatenate([reach[0].repeat(self.height), np.tile(reach[1], self.columns)])

    def by_rows(self, weights: Array) -> Any:
        """A number for each output, as a matrix shaped like UV."""
        return weights.reshape(self.columns, self.height).T

    def only(self, used: Array) -> Operation | None:
        if np.count_nonzero(used) > _SAMPLED * used.size:
            return None
        return SampledProduct(self.height, self.inner, self.columns, np.flatnonzero(used))


@dataclass(frozen=True, eq=False)
class SampledProduct(MatrixProduct):
    """Only some entries of UV, given by their column-major positions in order."""

    entries: Array

    @cached_property
    def _places(self) -> tuple[Array, Array, Array]:
        """The column and the row of each entry, and where each column's entries begin."""
        columns, rows = (part.astype(np.int32) for part in np.divmod(self.entries, self.height))
        return columns, rows, columns.searchsorted(np.arange(self.columns + 1)).astype(np.int32)

    def outputs(self, width: int) -> int:
        return self.entries.size

    def value(self, u: Array) -> Array:
        (left, right), (columns, rows, _) = self.transposes(u), self._places
        left, value = np.ascontiguousarray(left.T), np.empty(rows.size)
        for first in range(0, rows.size, _IN_CACHE // self.inner):
            span = slice(first, first + _IN_CACHE // self.inner)
            factors = left.take(rows[span], axis=0), right.take(columns[span], axis=0)
            np.einsum("ij,ij->i", *factors, out=value[span])
        return value

    def by_rows(self, weights: Array) -> Any:
        return csr(weights, *self._places[1:], (self.columns, self.height)).T

    def vjp(self, u: Array, value: Array, adjoint: Array) -> Array:
        (left, right), weights = self.transposes(u), self.by_rows(adjoint)
        return np.concatenate([(weights @ right).T.ravel(), (weights.T @ left.T).ravel()])

    def pattern(self, width: int, count: int) -> sp.csr_array:
        (columns, rows, _), terms = self._places, np.arange(self.inner)[:, None]
        return self._pattern(rows + self.height * terms, columns * self.inner + terms, width)

    def typical(self, sizes: Array) -> Array:
        return np.sqrt(self.value(sizes**2))


def _factor_positions(left: tuple[int, ...], right: tuple[int, ...]) -> tuple[Array, Array]:
    """Where the factors of each term of a matrix product are, as (inner, entries of the result)."""
    a = positions((1, *left) if len(left) == 1 else left)
    b = positions((*right, 1) if len(right) == 1 else right)
    a, b = np.broadcast_arrays(a[..., :, :, None], b[..., None, :, :])
    inner = a.shape[-2]
    a, b = (np.moveaxis(side, -2, 0).reshape((inner, -1), order="F") for side in (a, b))
    return a, b


def complex_product(a: Parts, b: Parts, product: Callable[[Form, Form], Form]) -> Parts:
    """A product of real or complex factors, given that of real ones."""
    by_real = b.map(partial(product, a.real))
    if a.imag is None:
        return by_real
    by_imag = b.map(partial(product, a.imag))
    if by_real.imag is None or by_imag.imag is None:
        return Parts(by_real.real, by_imag.real)
    return Parts(by_real.real - by_imag.imag, by_real.imag + by_imag.real)


def entrywise(context: Context, a: Parts, b: Parts) -> Parts:
    return complex_product(a, b, partial(_products, context))


def _products(context: Context, a: Form, b: Form) -> Form:
    """Entry by entry. A multiple of a square, as in r @ r, shows its curvature as one."""
    if (factors := a.ratios_to(b)) is not None:
        return context.each(SumSquares(), b).scaled(factors)
    return context.each(Product(), a, b)


def _terms(context: Context, left: Array, right: Array, a: Form, b: Form) -> Form:
    """The products of these entries of a with those of b."""
    a, b = context.repeatable(a, left), context.repeatable(b, right)
    return _products(context, a.take(left), b.take(right))


def matrix_product(context: Context, a: Form, b: Form, left: tuple, right: tuple) -> Form:
    """The product of real factors with these shapes."""
    inner = left[-1]
    if max(len(left), len(right)) == 2:
        masks = a.live.reshape(inner, -1).T, b.live.reshape(-1, inner).T
        count, full = masks[0].sum(axis=0).dot(masks[1].sum(axis=1)), a.size * masks[1].shape[1]
        if 0 < count <= _SAMPLED * full or 0 < count < full <= WRITTEN_OUT:
            first, second, pointers = live_terms(*masks)
            return _terms(context, first, second, a, b).sum_runs(pointers)
    if len(left) == len(right) == 2 and a.size * right[1] > WRITTEN_OUT:
        return context.apply(MatrixProduct(left[0], inner, right[1]), Form.stack([a, b]), 1)
    first, second = _factor_positions(left, right)
    return _terms(context, first.ravel(), second.ravel(), a, b).sum_rows(inner)


def product_of_variables(context: Context, node: Any) -> Parts:
    """`multiply` or `@`. CVXPY allows no other product of two such factors."""
    left, right = node.args
    if type(node) is cp.multiply and not node.is_complex() and typed_alike(left, right):
        return Parts(context.each(SumSquares(), context.form(left)))
    if type(node) is cp.multiply or (left.ndim == 0 or right.ndim == 0):
        return entrywise(context, *(context.broadcast(arg, node.shape) for arg in node.args))

    product = partial(matrix_product, context, left=left.shape, right=right.shape)
    return complex_product(context.parts(left), context.parts(right), product)
