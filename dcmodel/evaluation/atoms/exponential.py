"""Exponentials, logarithms and entropies."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special

from dcmodel.evaluation.context import Context, lowers
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.operation import HAIR, Homogeneous, Operation, inside
from dcmodel.expressions.log_gap import as_kl_div, log_gap
from dcmodel.records import Array


@dataclass(frozen=True)
class Exp(Operation):
    smooth = True

    def value(self, u: Array) -> Array:
        return np.exp(u[0])

    def subgradient(self, u: Array, value: Array) -> Array:
        return value[None]

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        return [cp.ExpCone(u[0], np.ones(t.size), t)]


@dataclass(frozen=True)
class NegLog(Operation):
    @property
    def logarithms(self) -> float:
        return 1.0

    def value(self, u: Array) -> Array:
        return -np.log(np.maximum(u[0], 0))

    def subgradient(self, u: Array, value: Array) -> Array:
        return -1 / inside(u)

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        return [cp.ExpCone(-t, np.ones(t.size), u[0])]


@dataclass(frozen=True)
class RelEntr(Homogeneous):
    """u₀ log(u₀ / u₁)."""

    def value(self, u: Array) -> Array:
        # A solver may leave u₀ a hair above a u₁ of 0.
        return special.rel_entr(np.maximum(u[0], 0), np.maximum(u[1], HAIR * u[0].clip(0)))

    def subgradient(self, u: Array, value: Array) -> Array:
        top, bottom = inside(u)
        return np.stack([np.log(top / bottom) + 1, -top / bottom])

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        return [cp.ExpCone(-t, u[0], u[1])]


@dataclass(frozen=True)
class Logistic(Operation):
    smooth = True

    def value(self, u: Array) -> Array:
        return np.logaddexp(0, u[0])

    def subgradient(self, u: Array, value: Array) -> Array:
        return special.expit(u)

    def expression(self, u: cp.Expression) -> cp.Expression:
        return cp.logistic(u[0])

    def typical(self, sizes: Array) -> Array:
        return self.value(sizes)


@dataclass(frozen=True)
class LogSumExp(Operation):
    smooth = True

    @property
    def drift(self) -> float:
        return 1.0

    def value(self, u: Array) -> Array:
        top = u.max(axis=0)
        return top + np.log(np.exp(u - top).sum(axis=0))

    def subgradient(self, u: Array, value: Array) -> Array:
        return np.exp(u - value)

    def expression(self, u: cp.Expression) -> cp.Expression:
        return cp.log_sum_exp(u, axis=0)

    def typical(self, sizes: Array) -> Array:
        return 1 + sizes.max(axis=0)


@dataclass(frozen=True)
class XExp(Operation):
    def value(self, u: Array) -> Array:
        positive = np.maximum(u[0], 0)
        return positive * np.exp(positive)

    def subgradient(self, u: Array, value: Array) -> Array:
        positive = np.maximum(u, 0)
        return (1 + positive) * np.exp(positive)

    def epigraph(self, u: cp.Expression, t: cp.Expression) -> list[cp.Constraint]:
        above = cp.Variable(t.size, nonneg=True)
        return [u[0] <= above, cp.xexp(above) <= t]


@dataclass(frozen=True)
class LogGap(Operation):
    """u − log(1 + u)."""

    def value(self, u: Array) -> Array:
        return u[0] - np.log1p(np.maximum(u[0], -1))

    def subgradient(self, u: Array, value: Array) -> Array:
        return u / inside(1 + u)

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
