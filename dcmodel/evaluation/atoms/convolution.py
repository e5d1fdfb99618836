"""Convolutions with data. A short kernel vanishes into the coefficients."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy import fft

from dcmodel.evaluation.atoms.products import by_parts, by_sparse, factors
from dcmodel.evaluation.context import Context, Parts, lowers
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.lowering.data import Data
from dcmodel.evaluation.operation import LinearOperation
from dcmodel.expressions.constants import dense
from dcmodel.records import Array

_LONG_KERNEL = 32  # taps, and
_MANY_TERMS = 200_000  # multiplications, from which it stays an operation
_DIRECT = 150  # taps, up to which plain sums beat a Fourier transform


def _band(kernel: Array, columns: Array, rows: int) -> sp.csc_array:
    """These columns of the matrix."""
    places = (columns[:, None] + np.arange(kernel.size)).ravel()
    pointers = np.arange(columns.size + 1) * kernel.size
    return sp.csc_array((np.tile(kernel, columns.size), places, pointers), (rows, columns.size))


class Convolution(LinearOperation):
    """The full convolution of a vector with a kernel."""

    def __init__(self, kernel: Any) -> None:
        self.kernel = dense(kernel).ravel().astype(float)
        self._spectra: dict[int, Array] = {}

    def outputs(self, width: int) -> int:
        return width + self.kernel.size - 1

    def value(self, u: Array) -> Array:
        u, size = u.ravel(), self.outputs(u.size)
        # A transform would spread an infinite entry over all the others.
        if self.kernel.size <= _DIRECT or not np.isfinite(u).all():
            return np.convolve(u, self.kernel)
        if (length := fft.next_fast_len(size, real=True)) not in self._spectra:
            self._spectra[length] = fft.rfft(self.kernel, length)
        return fft.irfft(fft.rfft(u, length) * self._spectra[length], length)[:size]

    def vjp(self, u: Array, value: Array, adjoint: Array) -> Array:
        return self.value(adjoint[::-1])[self.kernel.size - 1 : adjoint.size][::-1]

    def matrix(self, width: int) -> Any:
        return sp.csr_array(_band(self.kernel, np.arange(width), self.outputs(width)))

    def gain(self) -> float:
        return float(np.linalg.norm(self.kernel)) or 1.0

    @cached_property
    def _squared(self) -> "Convolution":
        return Convolution(self.kernel**2)

    def vjp_squares(self, weights: Array, width: int) -> Array:
        return self._squared.vjp(weights, weights, weights).clip(0)

    def push_squares(self, squares: Array) -> Array:
        return self._squared.value(squares).clip(0)

    def gathered(self, counts: Array) -> Array:
        return Convolution(self.kernel != 0).value(counts).round()

    def push(self, columns: Any) -> Any:
        if not sp.issparse(columns):
            return np.apply_along_axis(self.value, 0, columns)
        used = np.flatnonzero(np.diff((columns := sp.csr_array(columns)).indptr))
        return sp.csr_array(
            _band(self.kernel, used, self.outputs(columns.shape[0])) @ columns[used]
        )


@lowers(cp.conv, cp.convolve)
def convolve(context: Context, node: Any) -> Parts:
    constant, operand, _ = factors(node)

    def product(data: Data, form: Form) -> Form:
        if (
            min(constant.size, form.size) >= _LONG_KERNEL
            and constant.size * form.size > _MANY_TERMS
        ):
            return context.apply(data.operation(Convolution), form, 1)
        band = _band(dense(data.entries()).ravel(), np.arange(form.size), node.size)
        return by_sparse(context, data, band, form)

    return by_parts(context.real_and_imag(constant), context.parts(operand), product)
