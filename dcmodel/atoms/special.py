"""Special functions and angles, entry by entry."""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special

from dcmodel.atoms.applied import Applied, Curve, OwnOperation
from dcmodel.evaluation.context import Context, Parts, lowers
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.operation import Curvature, inside
from dcmodel.expressions.internals import newer
from dcmodel.records import Array

_FAR_TAIL = -1e3  # Beyond this, the second derivative of log Φ is lost in a difference.


@dataclass(frozen=True)
class LogGamma(Curve):
    name = "loggamma"
    bend = 1
    smooth, steep = False, True
    turns = (1.4616321449683623,)

    def derivative(self, u: Array, order: int) -> Array:
        if order == 0:
            return special.gammaln(np.maximum(u, 0))
        return special.digamma(inside(u)) if order == 1 else special.zeta(2, inside(u))

    def numeric(self, values: list[Array]) -> Array:
        return special.gammaln(values[0])

    def domain(self, *arguments: cp.Expression) -> list[cp.Constraint]:
        return [arguments[0] >= 0]

    def reach(self, u: Array, change: Array) -> Array:
        return np.abs(u)

    def typical(self, sizes: Array) -> Array:
        return 1 + np.abs(self.value(sizes))


@dataclass(frozen=True)
class LogNormCdf(Curve):
    name = "log_normcdf"
    bend, monotone, nonpos = -1, 1, True

    def derivative(self, u: Array, order: int) -> Array:
        if order == 0:
            return special.log_ndtr(u)
        slope = math.sqrt(2 / math.pi) / special.erfcx(-u / math.sqrt(2))
        return slope if order == 1 else np.where(u < _FAR_TAIL, -1.0, -slope * (u + slope))

    def typical(self, sizes: Array) -> Array:
        return -self.value(-sizes)


@dataclass(frozen=True)
class Atan(Curve):
    name = "atan"
    monotone = 1

    def derivative(self, u: Array, order: int) -> Array:
        slope = 1 / (1 + u**2)
        return np.arctan(u) if order == 0 else slope if order == 1 else -2 * u * slope**2

    def formulated(self, build: Any, instance: Any) -> Any:
        t, u = instance.unknown(build), build.named(instance.u[0])
        build.form.require(u * build.wave("cos", t) - build.wave("sin", t), equality=True)
        return t.expression


@dataclass(frozen=True)
class Atan2(OwnOperation):
    """The angle of the point (u₁, u₀)."""

    name = "atan2"
    smooth = False

    def value(self, u: Array) -> Array:
        return np.arctan2(u[0] + 0.0, u[1])

    def subgradient(self, u: Array, value: Array) -> Array:
        return np.stack([u[1], -u[0]]) / inside((u**2).sum(axis=0))

    def curvature(self, u: Array, value: Array) -> Curvature:
        a, b = self.subgradient(u, value)
        return Curvature(np.stack([2 * a * b, -2 * a * b]), cross=(b**2 - a**2)[None])

    def reach(self, u: Array, change: Array) -> Array:
        return np.broadcast_to(np.hypot(*u), u.shape)

    def range(self, low: Array, high: Array) -> tuple[Array, Array]:
        corners = [self.value(np.stack([y[0], x[1]])) for y in (low, high) for x in (low, high)]
        cut = (low[1] <= 0) & (low[0] <= 0) & (high[0] >= 0)  # The angle jumps there.
        least, most = np.min(corners, axis=0), np.max(corners, axis=0)
        return np.where(cut, -math.pi, least), np.where(cut, math.pi, most)

    def formulated(self, build: Any, instance: Any) -> Any:
        t, (y, x) = instance.unknown(build), map(build.named, instance.u)
        cos, sin = build.wave("cos", t), build.wave("sin", t)
        build.form.require(y * cos - x * sin, equality=True)
        build.form.require(-(x * cos + y * sin))
        return t.expression


_ANGLES = {newer(cp.nlp, operation.name): operation for operation in (Atan(), Atan2())}


@lowers(*_ANGLES)
def angle(context: Context, node: Any) -> Form | Parts:
    return _ANGLES[type(node)].lowered(context, node)


def loggamma(x: Any) -> cp.Expression:
    r"""$\log \Gamma(x)$ of each entry, for $x > 0$. It is exact, where `cp.loggamma` is not.

    Examples:
        >>> import dcmodel as dc
        >>> round(float(dc.loggamma(0.5).value), 6)
        0.572365
    """
    return Applied(x, LogGamma())


def log_normcdf(x: Any) -> cp.Expression:
    """The logarithm of the standard normal distribution function, of each entry.

    It is exact, far into the tails too, where `cp.log_normcdf` is not.
    """
    return Applied(x, LogNormCdf())


def atan(x: Any) -> cp.Expression:
    """The inverse tangent of each entry."""
    return Applied(x, Atan())


def atan2(y: Any, x: Any) -> cp.Expression:
    r"""The angle of each point $(x, y)$, in $(-\pi, \pi]$. It jumps on the negative $x$ axis."""
    return Applied(y, x, Atan2())
