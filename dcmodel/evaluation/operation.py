"""The operations that the tape is made of."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dcmodel.records import Array
from dcmodel.sparse import csr

HAIR = 1e-14  # Beside 1, this is a few rounding errors from zero.
HUGE = 1e150  # stands for infinity, and can still be squared


class Curvature(NamedTuple):
    """The Hessian of each instance with respect to its input, as a sum of simple parts.

    Attributes:
        diagonal: Shaped like the input.
        cross: The derivatives between each other input and the last, as (width − 1, count).
        outer: For each instance, the multiple of its gradient's outer product.
        matrix: One Hessian for every instance, which is the same at every point.
        full: Gives the Hessian of the outputs' sum with some weights, as (width, width, count).
    """

    diagonal: Array | None = None
    cross: Array | None = None
    outer: Array | None = None
    matrix: Any = None
    full: Callable[[Array], Array] | None = None


class Operation:
    """A function of `width` numbers, applied to many instances at once.

    A split holds only convex ones, of which a concave atom is the negative. The model as typed
    has others too.

    The input u has the shape (width, count), one instance to a column, and the value has the
    shape (count,). Equal operations of equal width are evaluated together, however many atoms
    they came from, so subclasses are frozen dataclasses.
    """

    linear = False
    convex = True  # and it has an `epigraph`
    bend = 0  # where it has none: 1 if it is convex all the same, and −1 if it is concave
    opaque = False  # nothing is known of it beyond the points at which it is called
    smooth = False  # differentiable everywhere
    steep = False  # infinitely so, on the edge of its domain
    pole = False  # infinite where its input is zero, and finite on both sides
    monotone = 0  # 1 if it rises with every input, and −1 if it falls
    even = False  # it rises with the size of every input, whatever the sign
    polyhedral = False  # piecewise linear
    quadratic = False  # each instance has one output, whose curvature is the same everywhere
    exponential = False  # f(u + c) = eᶜf(u)
    linear_tails = False  # smooth, and like a kink when seen from afar
    nonneg = False  # known never to be negative

    @property
    def degree(self) -> float | None:
        """The p with f(su) = sᵖf(u) for s > 0, if there is one. It lets a solver see u near 1."""
        return None

    @property
    def kinked(self) -> bool:
        return self.polyhedral or (self.degree == 1 and not self.smooth)

    @property
    def logarithms(self) -> float:
        """The m with f(su) = f(u) − m·log s, or 0. It serves the same purpose as `degree`."""
        return 0.0

    @property
    def drift(self) -> float:
        """The m with f(u + c) = f(u) + m·c, or 0. It lets the origin move through the atom."""
        return 0.0

    def outputs(self, width: int) -> int:
        """The size of an instance's value. Only unbatched operations have more than one."""
        return 1

    def only(self, used: Array) -> "Operation | None":
        """A cheaper operation that gives just the marked outputs, if there is one."""
        return None

    def value(self, u: Array) -> Array:
        """f(u). Outside the domain, the value at a nearby point of it, or +∞."""
        raise NotImplementedError

    def write(self, u: Array, out: Array) -> None:
        """Store the value in `out`."""
        out[:] = self.value(u)

    def subgradient(self, u: Array, value: Array) -> Array:
        """A subgradient for each instance, shaped like u. It is finite on the domain's edge."""
        raise NotImplementedError

    def curvature(self, u: Array, value: Array) -> Curvature | None:
        """The second derivatives away from any kink, or None if they are not known."""
        return Curvature() if self.polyhedral or self.linear else None

    def range(self, low: Array, high: Array) -> tuple[Array, Array] | None:
        """Bounds on the value for inputs between these, if it has a rule of its own for them."""
        return None

    def confined(self, low: Array, high: Array) -> "Operation":
        """An `opaque` operation, for inputs that lie between these at every point that matters."""
        return self

    def expression(self, u: cp.Expression) -> cp.Expression:
        """f(u) in CVXPY, for u of the shape (width, count)."""
        raise NotImplementedError

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        """Constraints that say f(u) ≤ t."""
        return [self.expression(u) <= t]

    def unit(self, sizes: Array) -> Array:
        """The s that brings the value of each instance near 1, given the sizes of its inputs."""
        return sizes.max(axis=0)

    def typical(self, sizes: Array) -> Array:
        """The size of the value, given the sizes of the inputs."""
        degree = self.degree
        return np.ones(sizes.shape[1]) if degree is None else self.unit(sizes) ** degree

    def typical_near(self, u: Array, sizes: Array) -> Array:
        """The same for an `opaque` operation, from how it behaves at u."""
        return self.typical(sizes)

    def reach(self, u: Array, change: Array) -> Array:
        """About how far each input may move from u before the value has moved by `change`."""
        degree, size = self.degree, np.abs(u).max(axis=0)
        if degree is not None and degree > 0:
            size = np.maximum(size, change ** (1 / degree))
        elif degree is None and not self.logarithms:
            size = np.maximum(size, np.maximum(change * self.linear_tails, 1.0))
        return size[None].repeat(len(u), axis=0)

    def hinted_sizes(self, constants: Array) -> Array:
        """The size at which each input is meant, from the constants in them all, or else 0."""
        return constants

    def input_size(self, output: float) -> float:
        """For an unbatched operation, the size of inputs that give outputs of this size."""
        return output

    def unbatched_reach(self, u: Array, change: float) -> Array:
        """The same as `reach`, for one instance whose outputs may each move by `change`."""
        return np.full(u.size, self.input_size(change))

    def vjp(self, u: Array, value: Array, adjoint: Array) -> Array:
        """Carry an adjoint of the value back to u."""
        return self.subgradient(u, value) * adjoint

    def gathered(self, counts: Array) -> Array:
        """For each output, the sum of these counts over the inputs that it reads."""
        return counts.sum(axis=0)

    def pattern(self, width: int, count: int) -> sp.csr_array:
        """Which inputs each output reads. The data are positions in the flattened `subgradient`."""
        inputs = np.arange(width * count).reshape(width, count).T.ravel()
        pointers = np.arange(count + 1) * width
        return csr(inputs, inputs, pointers, (count, width * count))


class Homogeneous(Operation):
    """An operation with f(su) = s·f(u)."""

    @property
    def degree(self) -> float:
        return 1.0


class LinearOperation(Operation):
    """A linear map that is cheaper applied than multiplied into its neighbours."""

    linear = True
    smooth = True

    def matrix(self, width: int) -> Any:
        raise NotImplementedError

    def input_size(self, output: float) -> float:
        return output / self.gain()

    def gain(self) -> float:
        """The typical length of a row of the matrix."""
        return 1.0

    def vjp_squares(self, weights: Array, width: int) -> Array:
        """The diagonal of AᵀWA, for the matrix A and these weights on its rows."""
        return weights @ self.matrix(width).power(2)

    def push_squares(self, squares: Array) -> Array:
        """The matrix of the squared entries, times a vector."""
        return self.matrix(squares.size).power(2) @ squares

    def gathered(self, counts: Array) -> Array:
        return (self.matrix(counts.size) != 0) @ counts.ravel()

    def push(self, columns: Any) -> Any:
        """The map applied to each column of a sparse or dense matrix."""
        return self.matrix(columns.shape[0]) @ columns

    def subgradient(self, u: Array, value: Array) -> Array:
        """The matrix's entries, which are kept, as every Newton step asks for them."""
        known = vars(self).setdefault("_entries", {})
        if u.size not in known:
            known[u.size] = np.asarray(sp.csr_array(self.matrix(u.size)).data)
        return known[u.size]

    def pattern(self, width: int, count: int) -> sp.csr_array:
        matrix = sp.csr_array(self.matrix(width))
        return sp.csr_array((np.arange(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)


def is_root(operation: Operation) -> bool:
    """Whether it is infinitely steep on the edge of its domain, but finite there."""
    return operation.steep and (operation.degree or 0) > 0


def finite(z: Array) -> Array:
    """A term outside its domain must not spoil the rows that give it the weight zero."""
    return as_numbers(z, HUGE, HUGE)


def as_numbers(v: Array, nan: float = 0.0, most: float = np.finfo(float).max) -> Array:
    """With stand-ins for NaN and infinity. It is v itself if that has neither."""
    return v if all_finite(v) else np.nan_to_num(v, nan=nan, posinf=most, neginf=-most)


def all_finite(v: Array) -> bool:
    return np.count_nonzero(np.isfinite(v)) == v.size


def inside(u: Array) -> Array:
    """u moved just inside u > 0, for a function that is infinitely steep on that edge."""
    if np.count_nonzero(u > 0) == u.size:
        return u
    largest = float(u.max(initial=0.0))
    return np.where(u > 0, u, HAIR * (largest if largest > 0 else 1.0))


def spread(t: cp.Expression, width: int) -> cp.Expression:
    """t repeated to the shape (width, count). CVXPY's fast backend lacks `broadcast_to`."""
    return np.ones((width, 1)) @ cp.reshape(t, (1, t.size), order="F")


def full_pattern(outputs: int, width: int) -> sp.csr_array:
    """The `pattern` of one instance whose every output reads every input."""
    entries = np.arange(outputs * width)
    return sp.csr_array((entries, entries % width, np.arange(outputs + 1) * width))
