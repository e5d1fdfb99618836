"""Powers, geometric means and the Huber function."""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.elementwise import power as powers
from cvxpy.atoms.geo_mean import GeoMean, GeoMeanApprox

from dcmodel.evaluation.atoms.norms import Abs, Norm2, SumSquares, rotated_cone, square
from dcmodel.evaluation.context import Context, lowers
from dcmodel.evaluation.form import Form, entry_rows
from dcmodel.evaluation.operation import HUGE, Curvature, Homogeneous, Operation, inside
from dcmodel.expressions.analysis import traits_of
from dcmodel.expressions.exponents import (
    DEFAULT_MAX_DENOM,
    denominator_for,
    exponent,
    takes_any_sign,
)
from dcmodel.expressions.internals import HuberAtom, HuberPerspectiveAtom, geo_mean_mask
from dcmodel.expressions.walk import plain_number
from dcmodel.records import Array


@dataclass(frozen=True)
class Power(Operation):
    """uᵖ, negated for 0 < p < 1. It needs u ≥ 0 unless it is `even`, and then it is |u|ᵖ."""

    p: float
    approx: bool
    even: bool = False

    def __post_init__(self) -> None:
        monotone = -1 if self.p < 1 else 0 if self.even else 1
        vars(self).update(smooth=self.p > 1, steep=self.p < 1, monotone=monotone)

    @property
    def degree(self) -> float:
        return self.p

    def value(self, u: Array) -> Array:
        power = (np.abs(u[0]) if self.even else np.maximum(u[0], 0) + 0.0) ** self.p
        return -power if 0 < self.p < 1 else power

    def subgradient(self, u: Array, value: Array) -> Array:
        if self.p < 1:
            return -abs(self.p) * inside(u) ** (self.p - 1)
        if self.even:
            return self.p * np.sign(u) * np.abs(u) ** (self.p - 1)
        return self.p * np.maximum(u, 0) ** (self.p - 1)

    def curvature(self, u: Array, value: Array) -> Curvature:
        size = np.abs(u) if self.even else np.maximum(u, 0)
        return Curvature(abs(self.p * (self.p - 1)) * inside(size) ** (self.p - 2))

    def expression(self, u: cp.Expression) -> cp.Expression:
        finest = denominator_for(self.p)
        power = cp.power(u[0], self.p, finest, approx=self.approx)
        if self.p > 1 and takes_any_sign(power) != self.even:
            base = cp.abs(u[0]) if self.even else cp.pos(u[0])
            power = cp.power(base, self.p, finest, approx=self.approx)
        return -power if 0 < self.p < 1 else power


@dataclass(frozen=True)
class NegGeoMean(Homogeneous):
    """−Π uᵢ^wᵢ, for positive weights that sum to 1."""

    weights: tuple[Any, ...]
    approx: bool
    steep = True
    monotone = -1

    def _exponents(self) -> Array:
        return np.array(self.weights, dtype=float)[:, None]

    def value(self, u: Array) -> Array:
        return -np.prod(np.maximum(u, 0) ** self._exponents(), axis=0)

    def subgradient(self, u: Array, value: Array) -> Array:
        u = inside(u)
        return self._exponents() * self.value(u) / u

    def curvature(self, u: Array, value: Array) -> Curvature:
        u = inside(u)
        value = self.value(u)
        return Curvature(-value * self._exponents() / u**2, outer=1 / value)

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        if self.approx:
            return super().epigraph(u, t)
        # A chain of small cones. Solvers are less sure of a long one, and CVXPY cannot mix lengths.
        totals, mean, cones = self._exponents().cumsum(), u[0], []
        for i in range(1, totals.size):
            last, mean = mean, cp.Variable(t.size)
            cones.append(cp.PowCone3D(last, u[i], mean, np.full(t.size, totals[i - 1] / totals[i])))
        return [*cones, -mean <= t]

    def expression(self, u: cp.Expression) -> cp.Expression:
        weights = list(self.weights)
        # Weights that are fractions already must not be rounded a second time.
        finest = 2 * math.lcm(*(getattr(weight, "denominator", 1) for weight in weights))
        finest = max(finest, DEFAULT_MAX_DENOM)
        return -cp.hstack([cp.geo_mean(column, weights, finest) for column in u.T])


@dataclass(frozen=True)
class Huber(Operation):
    """u² where |u| ≤ 1, and 2|u| − 1 beyond."""

    smooth = even = linear_tails = True

    def value(self, u: Array) -> Array:
        inner = u[0].clip(-1.0, 1.0)
        return inner * (2 * u[0] - inner)

    def subgradient(self, u: Array, value: Array) -> Array:
        return 2 * u.clip(-1.0, 1.0)

    def curvature(self, u: Array, value: Array) -> Curvature:
        return Curvature(2.0 * (np.abs(u) <= 1))

    def expression(self, u: cp.Expression) -> cp.Expression:
        return cp.huber(u[0])

    def typical(self, sizes: Array) -> Array:
        return self.value(sizes)


@dataclass(frozen=True)
class HuberPerspective(Homogeneous):
    """s·huber(u/s) of the input (u, s), for s ≥ 0. At s = 0 it is the limit, 2|u|."""

    nonneg = True

    def _ratio(self, u: Array) -> Array:
        return u[0] / np.maximum(np.abs(u[0]), np.maximum(u[1], HUGE**-2))

    def value(self, u: Array) -> Array:
        ratio = self._ratio(u)
        return ratio * (2 * u[0] - ratio * u[1])

    def subgradient(self, u: Array, value: Array) -> Array:
        ratio = self._ratio(u)
        return np.stack([2 * ratio, -(ratio**2)])

    def curvature(self, u: Array, value: Array) -> Curvature:
        ratio, bend = self._ratio(u), 2 * (np.abs(u[0]) < u[1]) / inside(u[1])
        return Curvature(np.stack([bend, bend * ratio**2]), cross=-(bend * ratio)[None])

    def range(self, low: Array, high: Array) -> tuple[Array, Array]:
        nearest, farthest = np.clip(0, low[0], high[0]), np.maximum(-low[0], high[0])
        least = self.value(np.stack([nearest, high[1].clip(0)]))
        most = self.value(np.stack([farthest, low[1].clip(0)]))
        return np.fmax(least, 0), np.fmin(most, 2 * farthest)

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        inner, squares = cp.Variable((1, t.size)), cp.Variable(t.size)
        return [rotated_cone(inner, u[1], squares), squares + 2 * cp.abs(u[0] - inner[0]) <= t]


_POWERS = (powers.Power, powers.PowerApprox)
_BILINEAR = (cp.multiply, DivExpression, MulExpression)
_MANY = 1_000  # squares


@lowers(*_POWERS)
def power(context: Context, node: Any) -> Form:
    if type(node.p) is not cp.Constant:
        context.constant(node.p)  # A new value of a parameter here lowers the model again.
    p, even = exponent(node), takes_any_sign(node)
    if p == 2 and even:
        return square(context, node.args[0])
    u = context.form(node.args[0])
    if p in (0, 1):
        return u if p == 1 else Form.constant(np.ones(u.size))
    if 0 < p <= 0.5 and (norms := _root_of_squares(context, u)) is not None:
        u, p = norms, 2 * p
        if p == 1:
            return u
    value = context.each(Power(p, type(node) is powers.PowerApprox, even), u)
    return -value if 0 < p < 1 else value


def _root_of_squares(context: Context, sums: Form) -> Form | None:
    """As norms. Typed as two atoms, the kink at zero would be a slope of infinity times zero.

    A constant is one more square. A small one, as in Charbonnier's loss, leaves nearly a kink.
    """
    if (sums.const < 0).any() or not (sums.val.size and (sums.val > 0).all()):
        return None
    if (found := context.builder.terms_of(SumSquares(), sums)) is None:
        return None
    (inputs, terms), count, raised = found, sums.size, np.flatnonzero(sums.const)
    owners = np.append(entry_rows(sums.ptr)[terms], raised)
    order, widths = np.argsort(owners, kind="stable"), np.bincount(owners, minlength=count)
    rows = np.full((count, widths.max()), owners.size)  # The shorter ones are filled with zeros.
    rows[np.arange(widths.max()) < widths[:, None]] = order
    constants = Form.constant(np.append(np.sqrt(sums.const[raised]), 0.0))
    inputs = Form.stack([inputs.scaled(np.sqrt(sums.val[terms])), constants])
    return context.apply(Norm2() if widths.max() > 1 else Abs(), inputs.take(rows.T.ravel()), count)


def squares_affine(node: Any) -> bool:
    return _is_square(node) and traits_of(node.args[0]).affine


def _is_square(node: Any) -> bool:
    return type(node) in _POWERS and plain_number(node.p) == 2


def sums_squares(node: Any) -> bool:
    """Whether this is `sum_squares` along an axis typed as two atoms.

    The operand must be affine, or else a large product or quotient.
    """
    if type(node) is not Sum or node.size == 1 or not _is_square(inner := node.args[0]):
        return False
    return squares_affine(inner) or (inner.size >= _MANY and type(inner.args[0]) in _BILINEAR)


def summed_squares(context: Context, node: Any) -> Form:
    """One operation for each sum, so that the single squares never enter z."""
    return context.reduce(SumSquares(), context.form(node.args[0].args[0]), node)


@lowers(GeoMean, GeoMeanApprox)
def geo_mean(context: Context, node: Any) -> Form:
    u, count = context.slices(context.form(node.args[0]), node)
    weighted = np.flatnonzero(geo_mean_mask(node))[[weight > 0 for weight in node.w]]
    u = u.take((weighted[:, None] * count + np.arange(count)).ravel())
    if weighted.size == 1:
        return u
    weights = tuple(weight for weight in node.w if weight > 0)
    return -context.apply(NegGeoMean(weights, type(node) is GeoMeanApprox), u, count)


@lowers(HuberAtom)
def huber(context: Context, node: Any) -> Form:
    threshold = context.data(node.M)
    u = threshold.map(_reciprocal_or_zero).times(context.form(node.args[0]))
    return threshold.map(np.square).times(context.each(Huber(), u))


@lowers(HuberPerspectiveAtom)
def huber_perspective(context: Context, node: Any) -> Form:
    threshold = context.data(node.M)
    u, scale = (context.broadcast(arg, node.shape).real for arg in node.args)
    return threshold.times(context.each(HuberPerspective(), u, threshold.times(scale)))


def _reciprocal_or_zero(threshold: Array) -> Array:
    return 1 / threshold if threshold.item() else threshold
