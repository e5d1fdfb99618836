"""The few functions that SCIP is given, each on an argument and with a value near 1."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcmodel.proof.formulation import REACH, Formulation, Polynomial, Value, total
from dcmodel.records import Array

BIG_M = 1e5  # times a term's size, above which SCIP's tolerance on a binary lets too much through
_ROOM = 1e-6  # the share by which the ends of a range are moved outwards
LONGEST = 1e7  # argument of a function that bends within a length of 1
_NEGLIGIBLE = -50.0
_STEEPEST = 100.0  # coefficient inside an exponential or a wave


@dataclass
class Term:
    """A polynomial, its range, and how to work out its value from z."""

    expression: Polynomial
    low: float
    high: float
    value: Value

    @property
    def reach(self) -> float:
        return max(-self.low, self.high)

    @property
    def nearest(self) -> float:
        return max(self.low, -self.high, 0.0)

    def is_clear_of_zero(self, p: float = 1.0) -> bool:
        """Whether SCIP can tell it from zero, and see the whole range of its power p."""
        return self.nearest > self.reach * REACH ** (-2 / max(abs(p), 1.0))

    def __neg__(self) -> "Term":
        return Term(-self.expression, -self.high, -self.low, lambda z: -self.value(z))

    def __add__(self, other: "Term") -> "Term":
        low, high = self.low + other.low, self.high + other.high
        both = self.expression + other.expression
        return Term(both, low, high, lambda z: self.value(z) + other.value(z))

    def within(self, low: float = -math.inf, high: float = math.inf) -> "Term":
        """The same term, which is known to lie between these too."""
        low = min(max(self.low, low), high)
        return Term(self.expression, low, max(min(self.high, high), low), self.value)

    def ends(self, function: Callable[[Array], Array]) -> list[float]:
        """The range of a monotone function of it."""
        return sorted(function(np.array([self.low, self.high])).tolist())


def constant(number: float) -> Term:
    return Term(Polynomial({(): number}), number, number, lambda z: number)


def covering(size: float, reach: float) -> float:
    """A size that keeps a whole range within SCIP's sight, at the price of its finest detail."""
    return max(size, reach / REACH) if reach < math.inf else size


class Primitives:
    def __init__(self, form: Formulation, wary: bool = True) -> None:
        self.form, self.wary = form, wary

    def size(self, term: Term) -> float:
        size = max(min(self.form.size(term.expression), term.reach), term.low, -term.high)
        return covering(size, term.reach) or 1.0

    def _off_zero(self, u: Term) -> tuple[Polynomial, float]:
        """u over a size that brings neither of its ends near zero, and that size."""
        size = min(self.size(u), u.nearest * REACH / 10)
        size = max(size, math.sqrt(u.nearest * u.reach)) if size < self.size(u) else size
        # SCIP keeps off an edge reliably only where that is a variable's bound.
        variable = self.named(u, 1) if size == self.size(u) else self.variable_for(u, size)
        return variable * (1 / size), size

    def unknown(self, low: float, high: float, size: float, value: Value) -> Term:
        """A variable for what the rows define. A range that is attained would leave no room."""
        ends = low - _ROOM * abs(low), high + _ROOM * abs(high)
        size = covering(size, max(-low, high))
        return Term(self.form.variable(*ends, size, value), low, high, value)

    def named(self, term: Term, longest: int = 2) -> Polynomial:
        """The term itself if it is linear and short, and otherwise a variable equal to it."""
        if not self.form.is_short(term.expression, longest):
            term.expression = self.variable_for(term, self.size(term))
        return term.expression

    def variable_for(self, term: Term, size: float) -> Polynomial:
        variable = self.unknown(term.low, term.high, size, term.value).expression
        self.form.require(variable - term.expression, equality=True)
        return variable

    def exp(self, u: Term, size: float = 1.0) -> Polynomial:
        """Where the value has about this size."""
        shift = min(max(math.log(size), u.low, u.high - 2 * math.log(REACH)), u.high)
        u = u + constant(-shift)
        if -math.inf < u.low < -LONGEST:  # Below this floor, the value is as good as zero.
            u = self.largest([u, constant(_NEGLIGIBLE)], exact=True)
        node = self.form.function("exp", self._absolute(u), 1.0, math.exp(u.high))
        return math.exp(shift) * node

    def _absolute(self, u: Term) -> Polynomial:
        """The argument of a function that bends within a length of 1, however large u is."""
        steepest = max(map(abs, u.expression.terms.values()), default=0.0)
        if steepest <= _STEEPEST and self.form.is_short(u.expression, 2):
            return u.expression
        return self.variable_for(u, 1.0)

    def entropy(self, u: Term) -> Polynomial:
        """u log u. SCIP sees that it is defined at zero only for a bare variable."""
        variable = self.variable_for(Term(u.expression, 0.0, u.high, u.value), self.size(u))
        unit = self.form.unknowns[-1].unit
        return variable * (
            self.form.function("log", variable * (1 / unit), 1.0, math.inf) + math.log(unit)
        )

    def log(self, u: Term) -> Polynomial:
        u = u.within(0.0)
        if u.low == u.high > 0:
            return constant(math.log(u.low)).expression
        low, high = u.ends(np.log)
        if u.is_clear_of_zero():
            argument, size = self._off_zero(u)
            reach = max(abs(end - math.log(size)) for end in (low, high))
            return self.form.function("log", argument, 1.0, reach) + math.log(size)
        t = self.unknown(low, high, 1.0, lambda z: np.log(u.value(z)))
        self.form.require(self.exp(t, self.size(u)) - u.expression, equality=True)
        return t.expression

    def power(self, u: Term, p: float) -> Polynomial:
        """uᵖ. Unless p is whole, u is not negative. For a negative p it must be clear of zero."""
        size = self.size(u) if p <= 2 else max(self.size(u), u.reach / REACH ** (2 / p))
        if 0 < p < 1 and not u.is_clear_of_zero():  # SCIP's cuts fail where it is so steep.
            u = u.within(0.0)
            root = self.unknown(u.low**p, u.high**p, size**p, lambda z: max(u.value(z), 0.0) ** p)
            self.form.require(self.power(root, 1 / p) - u.expression, equality=True)
            return root.expression
        base, size = self._off_zero(u) if p < 1 else (self.named(u) * (1 / size), size)
        if p == 2:
            return size**2 * base * base
        reach = max(u.ends(lambda ends: np.abs(ends / size) ** p))
        return size**p * self.form.function("power", base, 1.0, reach, p)

    def modulus(self, u: Term) -> Term:
        if u.low >= 0 or u.high <= 0:
            return u if u.low >= 0 else -u
        size = self.size(u)
        node = self.form.function("abs", self.named(u) * (1 / size), 1.0, u.reach / size)
        return Term(size * node, 0.0, u.reach, lambda z: abs(u.value(z)))

    def wave(self, name: str, u: Term) -> Polynomial:
        """The sine or the cosine."""
        return self.form.function(name, self._absolute(u), 1.0, 1.0)

    def at_most(self, terms: list[Term], most: int) -> None:
        """At most so many of the terms are not zero."""
        nodes = []
        for term in terms:
            ends = min(term.low, 0.0), max(term.high, 0.0)  # So it is measured from zero.
            self.variable_for(Term(term.expression, *ends, term.value), self.size(term))
            nodes.append(self.form.unknowns[-1].node)
        self.form.choices.append((nodes, most))

    def largest(
        self, terms: list[Term], exact: bool, low: float = -math.inf, high: float = math.inf
    ) -> Term:
        """At least each term. If `exact`, a binary also picks one that it does not exceed."""
        low, high = max(low, *(u.low for u in terms)), min(high, max(u.high for u in terms))
        terms = [term for term in terms if term.high >= low] or terms
        if len(terms) == 1:
            return terms[0].within(low, high)
        size = max(map(self.size, terms))
        t = self.unknown(low, high, size, lambda z: max(term.value(z) for term in terms))
        chosen = []
        for place, term in enumerate(terms):
            self.form.require(term.expression - t.expression)
            if exact:
                picked = share(terms, place, 1)
                chosen.append(self.form.variable(0, 1, 1, picked, "B"))
                room = (t + -term).within(0.0)
                if room.high <= BIG_M * size:
                    self.form.require(room.expression - room.high * (1 - chosen[-1]))
                else:
                    self.at_most([room, Term(chosen[-1], 0.0, 1.0, picked)], 1)
        if exact:
            self.form.require(total(chosen) - 1, equality=True)
        return t


def share(terms: list[Term], place: int, k: float) -> Value:
    """The weight of one term in the sum of the k largest."""

    def value(z: Array) -> float:
        ranks = np.argsort([-term.value(z) for term in terms], kind="stable").tolist()
        return min(max(k - ranks.index(place), 0.0), 1.0)

    return value
