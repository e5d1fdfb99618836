"""Absolute values, norms and quadratics."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.pnorm import Pnorm, PnormApprox

from dcmodel.evaluation.atoms.order import Max
from dcmodel.evaluation.context import Context, lowers
from dcmodel.evaluation.form import LONG, Form
from dcmodel.evaluation.operation import HAIR, HUGE, Curvature, Homogeneous, Operation, inside
from dcmodel.expressions.analysis import traits_of
from dcmodel.expressions.constants import dense
from dcmodel.expressions.exponents import denominator_for
from dcmodel.records import Array

_SPARSE = 10  # entries to each nonzero, from which sparse storage is the quicker
_SMALL_FORM = 64  # rows
_FEW = 200  # numbers, up to which the overhead of `einsum` exceeds its work


def squares(u: Array) -> Array:
    if len(u) == 1:
        return u[0] * u[0]
    return np.vecdot(u.T, u.T) if u.size <= _FEW else np.einsum("ij,ij->j", u, u)


class Euclidean(Operation):
    """An operation to which all inputs add, so that its size grows with their number."""

    nonneg = True

    def unit(self, sizes: Array) -> Array:
        return np.sqrt(squares(sizes))


@dataclass(frozen=True)
class Abs(Homogeneous):
    polyhedral = True
    nonneg = True
    even = True

    def value(self, u: Array) -> Array:
        return np.abs(u[0])

    def subgradient(self, u: Array, value: Array) -> Array:
        return np.sign(u)

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        return [u[0] <= t, -u[0] <= t]


@dataclass(frozen=True)
class Norm2(Homogeneous, Euclidean):
    even = True

    def value(self, u: Array) -> Array:
        return np.sqrt(squares(u))

    def subgradient(self, u: Array, value: Array) -> Array:
        return u / np.where(value > 0, value, 1.0)

    def curvature(self, u: Array, value: Array) -> Curvature:
        inverse = 1 / inside(value)
        return Curvature(np.broadcast_to(inverse, u.shape), outer=-inverse)

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        return [cp.SOC(t, u, axis=0)]


@dataclass(frozen=True)
class SumSquares(Euclidean):
    smooth = True
    quadratic = True
    even = True

    @property
    def degree(self) -> float:
        return 2.0

    def value(self, u: Array) -> Array:
        return squares(u)

    def subgradient(self, u: Array, value: Array) -> Array:
        return 2 * u

    def vjp(self, u: Array, value: Array, adjoint: Array) -> Array:
        return u * (2 * adjoint)

    def curvature(self, u: Array, value: Array) -> Curvature:
        return Curvature(np.full(u.shape, 2.0))

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        return [rotated_cone(u, np.ones(t.size), t)]


@dataclass(frozen=True)
class QuadOverLin(Homogeneous):
    """‖u[:-1]‖² / u[-1]."""

    steep = True

    def value(self, u: Array) -> Array:
        return squares(u[:-1]) / np.maximum(u[-1], HUGE**-2)

    def subgradient(self, u: Array, value: Array) -> Array:
        ratio = u[:-1] / inside(u[-1])
        return np.vstack([2 * ratio, -squares(ratio)])

    def curvature(self, u: Array, value: Array) -> Curvature:
        below = inside(u[-1])
        diagonal = np.vstack([np.ones_like(u[:-1]), squares(u[:-1] / below)]) * (2 / below)
        return Curvature(diagonal, cross=-2 * u[:-1] / below**2)

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        return [rotated_cone(u[:-1], u[-1], t)]


def rotated_cone(u: cp.Expression, s: Any, t: cp.Expression) -> cp.Constraint:
    """‖u‖² ≤ s·t, for each column."""
    return cp.SOC(s + t, cp.vstack([cp.reshape(s - t, (1, t.size), order="F"), 2 * u]), axis=0)


@dataclass(frozen=True)
class QuadForm(Euclidean):
    """uᵀPu, for a positive semidefinite P whose largest entry is 1."""

    matrix: Any = field(compare=False)
    identity: object
    smooth = True

    @property
    def degree(self) -> float:
        return 2.0

    def value(self, u: Array) -> Array:
        return np.einsum("ij,ij->j", u, self.matrix @ u)

    def subgradient(self, u: Array, value: Array) -> Array:
        return 2 * (self.matrix @ u)

    def curvature(self, u: Array, value: Array) -> Curvature:
        return Curvature(matrix=2 * self.matrix)

    def expression(self, u: cp.Expression) -> cp.Expression:
        return cp.hstack([cp.sum_squares(factorise(self.matrix) @ column) for column in u.T])


@dataclass(frozen=True)
class IndefiniteForm(QuadForm):
    """uᵀPu, for any symmetric P whose largest entry is 1."""

    convex = False
    nonneg = False


def factorise(matrix: Any) -> sp.csr_array:
    """An F with FᵀF = matrix, found block by block so that sparse structure survives."""
    matrix = sp.csr_array(matrix)
    count, labels = sp.csgraph.connected_components(matrix, directed=False)
    sizes = np.bincount(labels, minlength=count)
    alone = np.flatnonzero((sizes[labels] == 1) & (matrix.diagonal() > 0))
    identity = sp.eye_array(matrix.shape[0], format="csr")
    factors = [sp.diags_array(np.sqrt(matrix.diagonal()[alone])) @ identity[alone]]
    for label in np.flatnonzero(sizes > 1):
        members = np.flatnonzero(labels == label)
        values, vectors = np.linalg.eigh(matrix[members][:, members].toarray())
        kept = values > HAIR * values[-1]
        factors.append(
            sp.csr_array((vectors[:, kept] * np.sqrt(values[kept])).T) @ identity[members]
        )
    return sp.vstack(factors, format="csr")


@dataclass(frozen=True)
class PNorm(Homogeneous):
    """‖u‖ₚ for p > 1, and −‖u‖ₚ on u ≥ 0 for p < 1."""

    p: float
    approx: bool

    def __post_init__(self) -> None:
        vars(self).update(even=self.p > 1, steep=self.p < 1, monotone=-(self.p < 1))

    def value(self, u: Array) -> Array:
        size = np.abs(u) if self.p > 1 else np.maximum(u, 0)
        unit = size.max(axis=0) if self.p > 0 else size.min(axis=0)
        total = ((size / np.where(unit > 0, unit, 1.0)) ** self.p).sum(axis=0)
        norm = np.where(unit > 0, unit * total ** (1 / self.p), 0.0)
        return norm if self.p > 1 else -norm

    def subgradient(self, u: Array, value: Array) -> Array:
        if self.p > 1:
            return np.sign(u) * (np.abs(u) / np.where(value > 0, value, 1.0)) ** (self.p - 1)
        u = inside(u)
        return -((u / -self.value(u)) ** (self.p - 1))

    def curvature(self, u: Array, value: Array) -> Curvature:
        size, norm = inside(np.abs(u)), inside(np.abs(value))
        bend = abs(self.p - 1) / norm
        return Curvature(bend * (size / norm) ** (self.p - 2), outer=-bend)

    def expression(self, u: cp.Expression) -> cp.Expression:
        options = {"max_denom": denominator_for(self.p), "approx": self.approx}
        norms = cp.hstack([cp.pnorm(column, self.p, **options) for column in u.T])
        return norms if self.p > 1 else -norms


def modulus(context: Context, operand: cp.Expression) -> Form:
    parts, traits = context.parts(operand), traits_of(operand)
    if context.typed and parts.imag is None and (traits.nonneg or traits.nonpos):
        return parts.real if traits.nonneg else -parts.real  # and so the model may be smooth
    return context.each(Abs() if parts.imag is None else Norm2(), *parts.forms())


def _both_parts(context: Context, node: Any) -> tuple[Form, int]:
    """The slices of a reduction's operand, with the imaginary parts below the real ones."""
    forms = context.parts(node.args[0]).forms()
    u = Form.stack([context.slices(form, node)[0] for form in forms])
    return u.nonzero() if node.size == 1 and u.size > LONG else u, node.size


@lowers(cp.abs)
def absolute(context: Context, node: Any) -> Form:
    parts = context.parts(node.args[0])
    context.norms[id(node)] = Form.stack(parts.forms()), node.size
    return modulus(context, node.args[0])


@lowers(cp.norm1)
def norm1(context: Context, node: Any) -> Form:
    moduli = modulus(context, node.args[0])
    return context.slices(moduli, node)[0].sum_rows(moduli.size // node.size)


@lowers(cp.norm_inf)
def norm_inf(context: Context, node: Any) -> Form:
    return context.reduce(Max(), modulus(context, node.args[0]), node)


@lowers(Pnorm, PnormApprox)
def pnorm(context: Context, node: Any) -> Form:
    if node.p == 2:
        context.norms[id(node)] = _both_parts(context, node)
        return context.apply(Norm2(), *context.norms[id(node)])
    parts = context.parts(node.args[0])
    entries = parts.real if parts.imag is None else modulus(context, node.args[0])
    norms = context.reduce(PNorm(float(node.p), type(node) is PnormApprox), entries, node)
    return norms if node.p > 1 else -norms


def square(context: Context, operand: Any) -> Form:
    """Each entry squared. The square of a norm skips the root, and so is seen to be quadratic."""
    while isinstance(operand, cp.atoms.affine.wraps.Wrap):
        operand = operand.args[0]
    if (inside_norm := context.norm_input(operand)) is not None:
        return context.apply(SumSquares(), *inside_norm)
    return context.each(SumSquares(), context.form(operand))


@lowers(cp.quad_over_lin)
def quad_over_lin(context: Context, node: Any) -> Form:
    numerator, denominator = node.args
    if not denominator.is_constant():
        u, count = _both_parts(context, node)
        below = context.form(denominator).take(np.zeros(count, dtype=np.intp))
        return context.apply(QuadOverLin(), Form.stack([u, below]), count)
    if context.norm_input(numerator) is not None:
        entries = square(context, numerator)
        total = context.slices(entries, node)[0].sum_rows(entries.size // node.size)
    else:
        total = context.apply(SumSquares(), *_both_parts(context, node))
    divisor = context.data(denominator)
    if not divisor.ask(_is_positive):
        raise context.error(node, "needs a positive denominator")
    return divisor.map(_reciprocal).times(total)


def _is_positive(value: Any) -> bool:
    return bool(dense(value).item() > 0)


def _reciprocal(value: Any) -> Array:
    return 1 / dense(value)


@lowers(cp.QuadForm)
def quad_form(context: Context, node: Any) -> Form:
    parts = context.parts(node.args[0])
    matrix = context.data(node.args[1]).map(np.real if parts.imag is None else _as_real_blocks)
    u = Form.stack(parts.forms())
    if matrix.ask(_is_diagonal):
        return matrix.map(_diagonal).times(context.each(SumSquares(), u)).sum_rows(u.size)
    if not (node.args[1].is_psd() or node.args[1].is_nsd()):
        return matrix.map(_largest_entry).times(context.apply(matrix.operation(_indefinite), u, 1))
    return matrix.map(_largest_diagonal).times(context.apply(matrix.operation(_normalised), u, 1))


def _as_real_blocks(matrix: Any) -> Any:
    blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
    return sp.block_array(blocks, format="csr") if sp.issparse(matrix) else np.block(blocks)


def _filled(matrix: Any) -> int:
    return int(matrix.count_nonzero() if sp.issparse(matrix) else np.count_nonzero(matrix))


def _diagonal(matrix: Any) -> Array:
    return np.array(matrix.diagonal())


def _is_diagonal(matrix: Any) -> bool:
    return _filled(matrix) == np.count_nonzero(matrix.diagonal())


def _largest_diagonal(matrix: Any) -> Array:
    diagonal = matrix.diagonal()
    return np.asarray(diagonal[np.abs(diagonal).argmax()] or 1.0)


def _largest_entry(matrix: Any) -> Array:
    return np.asarray(abs(matrix).max() or 1.0)


def _indefinite(matrix: Any) -> QuadForm:
    return _form_of(IndefiniteForm, matrix, float(_largest_entry(matrix)))


def _normalised(matrix: Any) -> QuadForm:
    return _form_of(QuadForm, matrix, float(_largest_diagonal(matrix)))


def _form_of(kind: type[QuadForm], matrix: Any, factor: float) -> QuadForm:
    size = matrix.shape[0]
    matrix = sp.csr_array(matrix) if _filled(matrix) * _SPARSE < size**2 else dense(matrix)
    matrix = (matrix + matrix.T) / (2 * factor)
    # Small forms are often repeated in a loop, and then should share a batch.
    return kind(matrix, dense(matrix).tobytes() if size <= _SMALL_FORM else object())
