"""Exponentials, logarithms and entropies."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special

from dcmodel.evaluation.atoms.products import as_rows, left_multiply
from dcmodel.evaluation.context import Context, lowers
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.operation import HAIR, Curvature, Homogeneous, Operation, inside
from dcmodel.expressions.log_gap import as_kl_div, log_gap
from dcmodel.records import Array


@dataclass(frozen=True)
class Exp(Operation):
    smooth = exponential = True
    monotone = 1

    def value(self, u: Array) -> Array:
        return np.exp(u[0])

    def subgradient(self, u: Array, value: Array) -> Array:
        return value[None]

    def curvature(self, u: Array, value: Array) -> Curvature:
        return Curvature(value[None])

    def reach(self, u: Array, change: Array) -> Array:
        return np.fmax(np.log(change) - u, 1.0)

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        return [cp.ExpCone(u[0], np.ones(t.size), t)]


@dataclass(frozen=True)
class NegLog(Operation):
    steep = True
    monotone = -1

    @property
    def logarithms(self) -> float:
        return 1.0

    def value(self, u: Array) -> Array:
        return -np.log(np.maximum(u[0], 0))

    def subgradient(self, u: Array, value: Array) -> Array:
        return -1 / inside(u)

    def curvature(self, u: Array, value: Array) -> Curvature:
        return Curvature(inside(u) ** -2)

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        return [cp.ExpCone(-t, np.ones(t.size), u[0])]


@dataclass(frozen=True)
class RelEntr(Homogeneous):
    """u₀ log(u₀ / u₁)."""

    steep = True

    def value(self, u: Array) -> Array:
        # A solver may leave u₀ a hair above a u₁ of 0.
        return special.rel_entr(np.maximum(u[0], 0), np.maximum(u[1], HAIR * u[0].clip(0)))

    def _inside(self, u: Array) -> tuple[Array, Array]:
        """Where u₀ is 0, as for a count of zero, there is no slope in u₁ however small that is."""
        bottom = inside(u)[1]
        return np.where(u[0] > 0, u[0], HAIR * bottom), bottom

    def subgradient(self, u: Array, value: Array) -> Array:
        top, bottom = self._inside(u)
        return np.stack([np.log(top / bottom) + 1, -top / bottom])

    def curvature(self, u: Array, value: Array) -> Curvature:
        top, bottom = self._inside(u)
        return Curvature(np.stack([1 / top, top / bottom**2]), cross=-1 / bottom[None])

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        return [cp.ExpCone(-t, u[0], u[1])]

    def hinted_sizes(self, constants: Array) -> Array:
        """A model in u₁ is fitted to the data in u₀."""
        data, model = np.split(constants, 2)
        return np.concatenate([data, np.where(model > 0, model, data)])


@dataclass(frozen=True)
class Logistic(Operation):
    smooth = linear_tails = True
    monotone = 1

    def value(self, u: Array) -> Array:
        return np.logaddexp(0, u[0])

    def subgradient(self, u: Array, value: Array) -> Array:
        return special.expit(u)

    def curvature(self, u: Array, value: Array) -> Curvature:
        return Curvature(special.expit(u) * special.expit(-u))

    def expression(self, u: cp.Expression) -> cp.Expression:
        return cp.logistic(u[0])

    def typical(self, sizes: Array) -> Array:
        return self.value(sizes)


@dataclass(frozen=True)
class LogSumExp(Operation):
    smooth = linear_tails = True
    monotone = 1

    @property
    def drift(self) -> float:
        return 1.0

    def value(self, u: Array) -> Array:
        top = u.max(axis=0)
        return top + np.log(np.exp(u - top).sum(axis=0))

    def subgradient(self, u: Array, value: Array) -> Array:
        return np.exp(u - value)

    def curvature(self, u: Array, value: Array) -> Curvature:
        return Curvature(np.exp(u - value), outer=-np.ones(value.size))

    def expression(self, u: cp.Expression) -> cp.Expression:
        return cp.log_sum_exp(u, axis=0)

    def typical(self, sizes: Array) -> Array:
        return 1 + sizes.max(axis=0)


@dataclass(frozen=True)
class XExp(Operation):
    monotone = 1

    def value(self, u: Array) -> Array:
        positive = np.maximum(u[0], 0)
        return positive * np.exp(positive)

    def subgradient(self, u: Array, value: Array) -> Array:
        positive = np.maximum(u, 0)
        return (1 + positive) * np.exp(positive)

    def curvature(self, u: Array, value: Array) -> Curvature:
        positive = np.maximum(u, 0)
        return Curvature((2 + positive) * np.exp(positive))

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        above = cp.Variable(t.size, nonneg=True)
        return [u[0] <= above, cp.xexp(above) <= t]


@dataclass(frozen=True)
class LogGap(Operation):
    """u − log(1 + u)."""

    steep = True

    def value(self, u: Array) -> Array:
        return u[0] - np.log1p(np.maximum(u[0], -1))

    def subgradient(self, u: Array, value: Array) -> Array:
        return u / inside(1 + u)

    def curvature(self, u: Array, value: Array) -> Curvature:
        return Curvature(inside(1 + u) ** -2)

    def expression(self, u: cp.Expression) -> cp.Expression:
        return as_kl_div(u[0])

    def typical(self, sizes: Array) -> Array:
        return 1 + sizes[0]


_PLAIN = {cp.exp: Exp(), cp.logistic: Logistic(), cp.xexp: XExp(), log_gap: LogGap()}


@lowers(*_PLAIN)
def plain(context: Context, node: Any) -> Form:
    return context.each(_PLAIN[type(node)], context.form(node.args[0]))


@lowers(cp.log, cp.log1p)
def log(context: Context, node: Any) -> Form:
    u = context.form(node.args[0])
    return -context.each(NegLog(), u.shifted(1.0) if type(node) is cp.log1p else u)


@lowers(cp.entr)
def entropy(context: Context, node: Any) -> Form:
    u = context.form(node.args[0])
    return -context.each(RelEntr(), u, Form.constant(np.ones(u.size)))


@lowers(cp.rel_entr, cp.kl_div)
def relative_entropy(context: Context, node: Any) -> Form:
    top, bottom = (context.broadcast(arg, node.shape).real for arg in node.args)
    value = context.each(RelEntr(), top, bottom)
    return value if type(node) is cp.rel_entr else value - top + bottom


@lowers(cp.log_sum_exp)
def log_sum_exp(context: Context, node: Any) -> Form:
    return context.reduce(LogSumExp(), context.form(node.args[0]), node)


@lowers(cp.gmatmul)
def geometric_product(context: Context, node: Any) -> Form:
    """exp(A @ log X)."""
    logs = -context.each(NegLog(), context.form(node.args[0]))
    exponents = context.data(node.A).rearranged(as_rows)
    return context.each(Exp(), left_multiply(context, exponents, logs))
