"""Each operation in SCIP's terms, written so that no part of it is far larger than the whole.

SCIP discards any point at which a subexpression passes 1e20, as exp(2u) would inside tanh(u).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.atoms import bilinear, exponential, norms, order, powers
from dcmodel.evaluation.atoms.trigonometric import Elementary
from dcmodel.proof.formulation import REACH, Polynomial, Value, total
from dcmodel.proof.primitives import LONGEST, Primitives, Term, constant, share
from dcmodel.records import Array

_EXPANDED = 6  # terms, up to which a factor is multiplied out, and does not get a variable
_STRAIGHT = 1e-4  # of the length over which a function bends: a range on which it is a line
_FLOAT = 1e100  # the largest input or output whose products are still numbers
_LONGEST_WAVE = 1e4  # argument, beyond which a relative tolerance blurs the phase
_MILD = 5.0  # an argument of tanh, up to which its exponential is harmless
# Where their values are moderate, a huge input does nothing that a moderate one would not.
_LEVELLING = (exponential.Exp, exponential.Logistic, exponential.LogSumExp, "tanh")


class OutOfRange(Exception):
    """An operation whose values on the box are too far apart for SCIP's arithmetic."""


class Instance(NamedTuple):
    """An operation on its inputs u, with the range and the size of its output.

    Attributes:
        exact: Something may gain from a larger output, so a bound from below is not enough.
    """

    operation: Any
    u: list[Term]
    low: float
    high: float
    size: float
    value: Value
    exact: bool

    def unknown(self, build: Primitives) -> Term:
        return build.unknown(self.low, self.high, self.size, self.value)


def output_of(build: Primitives, instance: Instance) -> Polynomial | None:
    """Its value, or None if there is no rule for it. Raises `OutOfRange`."""
    operation = instance.operation
    kind = operation.name if type(operation) is Elementary else type(operation)
    if (rule := _RULES.get(kind, getattr(operation, "formulated", None))) is None:
        return None
    if operation.polyhedral:
        return rule(build, instance)
    if kind is bilinear.Product and instance.low == instance.high == 0:
        build.at_most(instance.u, 1)
        return Polynomial({})
    scalable = operation.degree is not None or operation.logarithms
    longest = (
        math.inf
        if kind in _LEVELLING
        else _FLOAT
        if scalable
        else _LONGEST_WAVE
        if kind in ("sin", "cos")
        else LONGEST
    )
    inputs = max(u.reach for u in instance.u)
    if build.wary and not (inputs <= longest and max(-instance.low, instance.high) < _FLOAT):
        raise OutOfRange
    (u, *others), length = instance.u, instance.u[0].reach if scalable else 1.0
    if not others and u.high - u.low < _STRAIGHT * length:
        return _line(build, instance)
    try:
        return rule(build, instance)
    except OverflowError:
        raise OutOfRange from None


def _line(build: Primitives, instance: Instance) -> Polynomial:
    """The tangent with its error, where SCIP would lose the change beside the value itself."""
    operation, (u,) = instance.operation, instance.u
    at = np.array([[u.low, (u.low + u.high) / 2, u.high]])
    values = operation.value(at)
    slopes = operation.subgradient(at, values).ravel()
    error = float(np.ptp(slopes) * (u.high - u.low) + 4 * np.spacing(np.abs(values).max()))
    if not math.isfinite(error):
        raise OutOfRange
    middle, level, slope = float(at[0, 1]), float(values[1]), float(slopes[1])

    def missed(z: Array) -> float:
        return instance.value(z) - level - slope * (u.value(z) - middle)

    return (
        level + slope * (u.expression - middle) + build.form.variable(-error, error, error, missed)
    )


def _tie(build: Primitives, instance: Instance, excess: Polynomial) -> None:
    """Hold an unknown output by a row that is positive where that output is too low."""
    build.form.require(excess, equality=instance.exact)


def _sum_largest(build: Primitives, instance: Instance) -> Polynomial:
    terms, k, form = instance.u, instance.operation.k, build.form
    t, size = instance.unknown(build).expression, max(map(build.size, terms))

    def kth(z: Array) -> float:
        return sorted(term.value(z) for term in terms)[-math.ceil(k)]

    level = build.unknown(min(u.low for u in terms), max(u.high for u in terms), size, kth)
    above = [build.largest([u + -level, constant(0.0)], False).expression for u in terms]
    form.require(k * level.expression + total(above) - t)
    if instance.exact:
        if not max(u.reach for u in terms) < _FLOAT:
            raise OutOfRange
        kind = "B" if k == int(k) else "C"
        shares = [form.variable(0, 1, 1, share(terms, i, k), kind) for i in range(len(terms))]
        form.require(total(shares) - k, equality=True)
        form.require(t - total(s * build.named(u) for s, u in zip(shares, terms)))
    return t


def _huber(build: Primitives, instance: Instance) -> Polynomial:
    """c² + 2|u − c|, where c is u clipped to [−1, 1]."""
    (u,), zero, less = instance.u, constant(0.0), constant(-1.0)
    over, under = (build.largest([side + less, zero], instance.exact) for side in (u, -u))
    clipped = build.named((u + -over + under).within(-1.0, 1.0).within(-u.reach, u.reach), 0)
    return clipped * clipped + 2 * (over.expression + under.expression)


def _huber_perspective(build: Primitives, instance: Instance) -> Polynomial:
    """c²/s + 2|u − c|, where c is u clipped to [−s, s]."""
    (u, s), zero = instance.u, constant(0.0)
    over, under = (build.largest([side + -s, zero], instance.exact) for side in (u, -u))
    clipped = (u + -over + under).within(-u.reach, u.reach)

    def squares(z: Array) -> float:
        return instance.value(z) - 2 * (over.value(z) + under.value(z))

    inner = instance._replace(u=[clipped, s], low=0.0, high=min(u.reach, s.reach), value=squares)
    return _quad_over_lin(build, inner) + 2 * (over.expression + under.expression)


def _quad_form(build: Primitives, instance: Instance) -> Polynomial:
    u, matrix = [build.named(term) for term in instance.u], sp.coo_array(instance.operation.matrix)
    return total(u[i] * u[j] * a for a, i, j in zip(matrix.data.tolist(), *matrix.coords))


def _squares(build: Primitives, terms: list[Term]) -> Polynomial:
    return total(one * one for one in map(build.named, terms))


def _norm(build: Primitives, instance: Instance) -> Polynomial:
    t = instance.unknown(build).expression
    _tie(build, instance, _squares(build, instance.u) - t * t)
    return t


def _quad_over_lin(build: Primitives, instance: Instance) -> Polynomial:
    """Both parts may be zero."""
    t = instance._replace(low=max(instance.low, 0.0)).unknown(build).expression
    _tie(build, instance, _squares(build, instance.u[:-1]) - t * build.named(instance.u[-1]))
    return t


def _inverse_power(build: Primitives, instance: Instance, u: Term, p: float) -> Polynomial:
    if u.is_clear_of_zero(p):
        return build.power(u, p)
    if p != -1 and build.wary:
        raise OutOfRange
    t = instance.unknown(build).expression
    build.form.require(t * (build.named(u) if p == -1 else build.power(u, -p)) - 1, equality=True)
    return t


def _power(build: Primitives, instance: Instance) -> Polynomial:
    p, (u,) = instance.operation.p, instance.u
    if not instance.operation.even:
        u = u.within(0.0)
    elif p % 2:
        u = build.modulus(u)
    if p < 0:
        return _inverse_power(build, instance, u, p)
    return build.power(u, p) * (-1.0 if p < 1 else 1.0)


def _p_norm(build: Primitives, instance: Instance) -> Polynomial:
    """By the p-th power of the norm."""
    p, t = instance.operation.p, instance.unknown(build)
    norm, *u = (build.modulus(one) if p > 1 else one.within(0.0) for one in [-t, *instance.u])
    if p < 0 and not all(one.is_clear_of_zero(p) for one in [norm, *u]):
        raise OutOfRange
    excess = total(build.power(one, p) for one in u) - build.power(norm, p)
    _tie(build, instance, -excess if 0 < p < 1 else excess)
    return t.expression


def _geo_mean(build: Primitives, instance: Instance) -> Polynomial:
    pairs = zip(instance.u, map(float, instance.operation.weights))
    roots = (build.power(u.within(0.0), weight) for u, weight in pairs)
    return math.prod(roots, start=Polynomial({(): -1.0}))


def _log_sum_exp(build: Primitives, instance: Instance, terms: list[Term]) -> Polynomial:
    """The t with Σ exp(u − t) = 1."""
    t = instance.unknown(build)
    shares = (build.exp((u + -t).within(high=1.0)) for u in terms)
    _tie(build, instance, total(shares) - 1)
    return t.expression


def _rel_entr(build: Primitives, instance: Instance) -> Polynomial:
    u, v = (term.within(0.0) for term in instance.u)
    if v.is_clear_of_zero():
        return build.entropy(u) - build.named(u) * build.log(v)
    # A little more in v keeps it off the edge, and can only lower the value.
    v = v + constant(2 * v.reach / REACH**2)
    t = instance.unknown(build).expression
    build.form.require(build.entropy(u) - build.named(u) * build.log(v) - t)
    return t


def _tanh(build: Primitives, instance: Instance) -> Polynomial:
    def of_mild(u: Term) -> Polynomial:
        """For a u that is not far below zero."""
        doubled = -u + -u
        low, high = doubled.ends(np.exp)
        below = Term(build.exp(doubled), low, high, lambda z: np.exp(doubled.value(z)))
        return 2 * build.power(below + constant(1.0), -1.0) - 1

    (u,) = instance.u
    if u.low > -_MILD or u.high < _MILD:
        return of_mild(u) if u.low > -u.high else -of_mild(-u)
    positive = build.largest([u, constant(0.0)], exact=True)
    return of_mild(positive) - of_mild((positive + -u).within(0.0, -u.low))


def _sinh(build: Primitives, u: Term, size: float) -> Polynomial:
    return 0.5 * (build.exp(u, max(size, 1.0)) - build.exp(-u, max(size, 1.0)))


def _asinh(build: Primitives, instance: Instance) -> Polynomial:
    t, (u,) = instance.unknown(build), instance.u
    build.form.require(_sinh(build, t, build.size(u)) - u.expression, equality=True)
    return t.expression


def _tan(build: Primitives, instance: Instance) -> Polynomial:
    t, (u,) = instance.unknown(build).expression, instance.u
    build.form.require(t * build.wave("cos", u) - build.wave("sin", u), equality=True)
    return t


_ONE = constant(1.0)
_RULES: dict[Any, Callable[[Primitives, Instance], Polynomial]] = {
    bilinear.Product: lambda b, i: b.named(i.u[0], _EXPANDED) * b.named(i.u[1], _EXPANDED),
    bilinear.Reciprocal: lambda b, i: _inverse_power(b, i, i.u[0], -1.0),
    exponential.Exp: lambda b, i: b.exp(i.u[0], i.size),
    exponential.LogGap: lambda b, i: i.u[0].expression - b.log(i.u[0] + _ONE),
    exponential.Logistic: lambda b, i: _log_sum_exp(b, i, [constant(0.0), *i.u]),
    exponential.LogSumExp: lambda b, i: _log_sum_exp(b, i, i.u),
    exponential.NegLog: lambda b, i: -b.log(i.u[0]),
    exponential.RelEntr: _rel_entr,
    exponential.XExp: lambda b, i: b.named(i.u[0]) * b.exp(i.u[0], i.size / b.size(i.u[0])),
    norms.Abs: lambda b, i: b.largest([i.u[0], -i.u[0]], i.exact, i.low, i.high).expression,
    norms.IndefiniteForm: _quad_form,
    norms.Norm2: _norm,
    norms.PNorm: _p_norm,
    norms.QuadForm: _quad_form,
    norms.QuadOverLin: _quad_over_lin,
    norms.SumSquares: lambda b, i: _squares(b, i.u),
    order.Max: lambda b, i: b.largest(i.u, i.exact, i.low, i.high).expression,
    order.SumLargest: _sum_largest,
    powers.Huber: _huber,
    powers.HuberPerspective: _huber_perspective,
    powers.NegGeoMean: _geo_mean,
    powers.Power: _power,
    "asinh": _asinh,
    "atanh": lambda b, i: 0.5 * (b.log(_ONE + i.u[0]) - b.log(_ONE + -i.u[0])),
    "cos": lambda b, i: b.wave("cos", i.u[0]),
    "sin": lambda b, i: b.wave("sin", i.u[0]),
    "sinh": lambda b, i: _sinh(b, i.u[0], i.size),
    "tan": _tan,
    "tanh": _tanh,
}
