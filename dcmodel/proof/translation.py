"""The model as typed, in SCIP's terms. Kinks become mixed-integer constraints where they must."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms import bilinear, exponential, norms, order, powers
from dcmodel.evaluation.atoms.trigonometric import Elementary
from dcmodel.evaluation.graph import Batch, Rows
from dcmodel.oracles.local_split import polarity
from dcmodel.oracles.patterns import cardinalities
from dcmodel.proof.intervals import Box, all_rows, defining_rows
from dcmodel.records import Array

_EXPANDED = 6  # terms, up to which a factor is multiplied out, and does not get a variable
_BIG_M = 1e5  # above which SCIP's tolerance on a binary would let too much through
_NO_BOUND = 1e9  # A bound beyond this harms SCIP's arithmetic more than it helps.
Value = Callable[[Array], float]  # of a variable, given z


class Term:
    """A SCIP expression, its range, and how to work out its value from z."""

    def __init__(self, expression: Any, low: float, high: float, value: Value) -> None:
        self.expression, self.low, self.high, self.value = expression, low, high, value

    def __neg__(self) -> "Term":
        return Term(-self.expression, -self.high, -self.low, lambda z: -self.value(z))


class Translation:
    """Builds the model in SCIP.

    Attributes:
        untranslated: The operations that SCIP lacks. Their values are left free within the box.
        values: Each of SCIP's variables, with the function that gives its value at one of our z.
    """

    def __init__(self, scip: Any, compiled: Compiled, box: Box) -> None:
        self.scip, self.model, self.box = scip, scip.Model(), box
        self.model.hideOutput()
        self.values: list[tuple[Any, Value]] = []
        self.untranslated: set[str] = set()
        whole = set(compiled.layout.integers.tolist())
        self.z = [self._entry(j, "I" if j in whole else "C") for j in range(compiled.graph.n)]
        self.x = list(self.z)
        rows, equality = all_rows(compiled)
        stated = self._without_cardinalities(compiled, rows.size)
        rows, equality = rows.take(stated), equality[stated]
        self.rising, self.falling = polarity(compiled, (rows, equality))
        for batch in compiled.graph.batches:
            if batch.operation.linear:
                self.z += self._sums(compiled.derived(defining_rows)[batch.start])
            else:
                self.z += self._outputs(batch)
        for row, equal in zip(self._sums(rows), equality):
            self.model.addCons(row == 0 if equal else row <= 0)
        (objective,) = self._sums(
            Rows(sp.csr_array(compiled.g[None]), np.array([compiled.constant]))
        )
        if not _is_linear(objective):
            level = self._variable(
                -math.inf, math.inf, lambda z: compiled.phi(z)[0] + compiled.constant
            )
            self.model.addCons(objective <= level)
            objective = level
        self.model.setObjective(objective)

    def _without_cardinalities(self, compiled: Compiled, count: int) -> Array:
        """State the limits on nonzeros, and give the rows that are left."""
        stated = np.ones(count, dtype=bool)
        for limit in cardinalities(compiled):
            ends = np.array([end[limit.entries] for end in self.box]) - limit.zeros
            if np.abs(ends).max() <= _BIG_M:
                used = []
                for entry, zero, low, high in zip(limit.entries, limit.zeros, *ends):
                    used.append(self._variable(0, 1, lambda z, j=entry, at=zero: z[j] != at, "B"))
                    self.model.addCons(self.x[entry] - zero <= high * used[-1])
                    self.model.addCons(self.x[entry] - zero >= low * used[-1])
                self.model.addCons(self.scip.quicksum(used) <= limit.most)
            elif not limit.zeros.any():
                self.model.addConsCardinality([self.x[j] for j in limit.entries], limit.most)
            else:
                continue
            stated[compiled.conditions.equality.size + limit.row] = False
        return np.flatnonzero(stated)

    def _variable(self, low: float, high: float, value: Any, kind: str = "C") -> Any:
        variable = self.model.addVar(
            lb=low if low > -_NO_BOUND else None, ub=high if high < _NO_BOUND else None, vtype=kind
        )
        self.values.append((variable, value))
        return variable

    def _entry(self, entry: int, kind: str = "C") -> Any:
        return self._variable(self.box.low[entry], self.box.high[entry], lambda z: z[entry], kind)

    def _sums(self, rows: Rows) -> list[Any]:
        matrix, sums = rows.matrix, []
        for first, stop, constant in zip(matrix.indptr, matrix.indptr[1:], rows.offset.tolist()):
            terms = zip(matrix.data[first:stop].tolist(), matrix.indices[first:stop].tolist())
            sums.append(self.scip.quicksum(weight * self.z[j] for weight, j in terms) + constant)
        return sums

    def _outputs(self, batch: Batch) -> list[Any]:
        matrix, offset = batch.input

        def value(row: int) -> Value:
            span = slice(matrix.indptr[row], matrix.indptr[row + 1])
            return lambda z: matrix.data[span].dot(z[matrix.indices[span]]) + offset[row]

        ranges = zip(self._sums(batch.input), *(end.tolist() for end in self.box.of(batch.input)))
        inputs = [
            Term(total, low, high, value(row)) for row, (total, low, high) in enumerate(ranges)
        ]
        outputs = []
        for entry in range(batch.start, batch.stop):
            output = self.scip.Expr()
            if self.rising[entry] or self.falling[entry]:
                single = batch.stop - batch.start == batch.count
                u = inputs[entry - batch.start :: batch.count]
                output = self._output(batch.operation, u, entry) if single else None
            if output is None:
                self.untranslated.add(
                    getattr(batch.operation, "name", type(batch.operation).__name__)
                )
            outputs.append(self._entry(entry) if output is None else output)
        return outputs

    def _named(self, term: Term, longest: int = 0) -> Any:
        """The term itself if it is linear and short, and otherwise a variable equal to it."""
        expression = term.expression
        if _is_linear(expression) and len(expression.terms) <= max(longest, 2):
            return expression
        return self._as_variable(term)

    def _as_variable(self, term: Term) -> Any:
        expression = term.expression
        if _is_linear(expression) and [c for c in expression.terms.values() if c] in ([], [1.0]):
            return expression
        term.expression = self._variable(term.low, term.high, term.value)
        self.model.addCons(term.expression == expression)
        return term.expression

    def _output(self, operation: Any, terms: list[Term], entry: int) -> Any:
        kind, scip, exact = type(operation), self.scip, bool(self.falling[entry])
        if kind in (order.Max, norms.Abs):
            return self._largest(
                terms if kind is order.Max else [terms[0], -terms[0]], exact
            ).expression
        if kind is order.SumLargest:
            return self._sum_largest(terms, operation.k, entry)
        if kind is powers.Huber:
            return self._huber(terms[0], exact)
        if kind is bilinear.Product:
            return self._named(terms[0], _EXPANDED) * self._named(terms[1], _EXPANDED)
        if isinstance(operation, norms.QuadForm):
            u, matrix = [self._named(term) for term in terms], sp.coo_array(operation.matrix)
            return scip.quicksum(
                a * u[i] * u[j] for a, i, j in zip(matrix.data.tolist(), *matrix.coords)
            )
        if kind in (norms.SumSquares, norms.Norm2, norms.QuadOverLin):
            u = [self._named(term) for term in terms]
            squares = scip.quicksum(
                one * one for one in (u[:-1] if kind is norms.QuadOverLin else u)
            )
            if kind is norms.SumSquares:
                return squares
            return scip.sqrt(squares) if kind is norms.Norm2 else self._over(squares, u[-1], entry)
        formula = _FORMULAS.get(operation.name if kind is Elementary else kind)
        # SCIP keeps off a pole or an edge reliably only where that is a variable's bound.
        named = self._as_variable if operation.steep or operation.pole else self._named
        u = [scip.scip.buildGenExprObj(named(term)) for term in terms] if formula else []
        return formula and formula(scip, operation, *u)

    def _over(self, top: Any, bottom: Any, entry: int) -> Any:
        """A quotient of parts that are not negative, which may both be zero."""
        t = self._entry(entry)
        self.model.addCons(t >= 0)
        self.model.addCons(top == t * bottom if self.falling[entry] else top <= t * bottom)
        return t

    def _largest(self, terms: list[Term], exact: bool) -> Term:
        """At least each term. If `exact`, a binary also picks one that it does not exceed."""

        def value(z: Array) -> float:
            return max(term.value(z) for term in terms)

        low, high = max(term.low for term in terms), max(term.high for term in terms)
        t, chosen = self._variable(low, high, value), []
        for place, term in enumerate(terms):
            self.model.addCons(term.expression <= t)
            if exact:
                chosen.append(self._variable(0, 1, _share(terms, place, 1), "B"))
                if high - term.low <= _BIG_M:
                    self.model.addCons(t - term.expression <= (high - term.low) * (1 - chosen[-1]))
                else:
                    room = self._variable(0, math.inf, lambda z, u=term: value(z) - u.value(z))
                    self.model.addCons(room == t - term.expression)
                    self.model.addConsSOS1([room, chosen[-1]])
        if exact:
            self.model.addCons(self.scip.quicksum(chosen) == 1)
        return Term(t, low, high, value)

    def _sum_largest(self, terms: list[Term], k: float, entry: int) -> Any:
        t, quicksum = self._entry(entry), self.scip.quicksum

        def kth(z: Array) -> float:
            return sorted(term.value(z) for term in terms)[-math.ceil(k)]

        if self.rising[entry]:
            level, above = self._variable(-math.inf, math.inf, kth), []
            for term in terms:
                above.append(
                    self._variable(0, math.inf, lambda z, u=term: max(u.value(z) - kth(z), 0))
                )
                self.model.addCons(term.expression <= level + above[-1])
            self.model.addCons(k * level + quicksum(above) <= t)
        if self.falling[entry]:
            kind = "B" if k == int(k) else "C"
            shares = [self._variable(0, 1, _share(terms, i, k), kind) for i in range(len(terms))]
            self.model.addCons(quicksum(shares) == k)
            self.model.addCons(t <= quicksum(s * self._named(u) for s, u in zip(shares, terms)))
        return t

    def _huber(self, term: Term, exact: bool) -> Any:
        """c² + 2|u − c|, where c is u clipped to [−1, 1]."""
        zero = Term(self.scip.Expr(), 0.0, 0.0, lambda z: 0.0)
        beyond = []
        for u in (term, -term):
            shifted = Term(u.expression - 1, u.low - 1, u.high - 1, lambda z, u=u: u.value(z) - 1)  # type: ignore[misc]
            beyond.append(self._largest([shifted, zero], exact).expression)
        clipped = self._variable(-1, 1, lambda z: np.clip(term.value(z), -1, 1))
        self.model.addCons(clipped == term.expression - beyond[0] + beyond[1])
        return clipped * clipped + 2 * (beyond[0] + beyond[1])


def _is_linear(expression: Any) -> bool:
    return hasattr(expression, "terms") and expression.degree() <= 1


def _share(terms: list[Term], place: int, k: float) -> Value:
    """The weight of one term in the sum of the k largest."""

    def value(z: Array) -> float:
        ranks = np.argsort([-term.value(z) for term in terms], kind="stable").tolist()
        return min(max(k - ranks.index(place), 0.0), 1.0)

    return value


def _power(scip: Any, operation: Any, u: Any) -> Any:
    base = abs(u) if operation.even and operation.p % 2 else u
    return (-1 if 0 < operation.p < 1 else 1) * base**operation.p


def _p_norm(scip: Any, operation: Any, *u: Any) -> Any:
    norm = scip.quicksum(abs(one) ** operation.p for one in u) ** (1 / operation.p)
    return norm if operation.p > 1 else -norm


_FORMULAS: dict[Any, Callable[..., Any]] = {
    bilinear.Reciprocal: lambda scip, _, u: u**-1,
    exponential.Exp: lambda scip, _, u: scip.exp(u),
    exponential.NegLog: lambda scip, _, u: -scip.log(u),
    exponential.RelEntr: lambda scip, _, u, v: u * scip.log(u) - u * scip.log(v),
    exponential.Logistic: lambda scip, _, u: scip.log(1 + scip.exp(u)),
    exponential.LogSumExp: lambda scip, _, *u: scip.log(scip.quicksum(map(scip.exp, u))),
    exponential.XExp: lambda scip, _, u: u * scip.exp(u),
    exponential.LogGap: lambda scip, _, u: u - scip.log(1 + u),
    norms.PNorm: _p_norm,
    powers.Power: _power,
    powers.NegGeoMean: lambda scip, mean, *u: (
        -math.prod(a ** float(w) for a, w in zip(u, mean.weights))
    ),
    "sin": lambda scip, _, u: scip.sin(u),
    "cos": lambda scip, _, u: scip.cos(u),
    "tan": lambda scip, _, u: scip.sin(u) / scip.cos(u),
    "sinh": lambda scip, _, u: (scip.exp(u) - scip.exp(-u)) / 2,
    "tanh": lambda scip, _, u: 1 - 2 / (scip.exp(2 * u) + 1),
    "asinh": lambda scip, _, u: scip.log(u + scip.sqrt(u**2 + 1)),
    "atanh": lambda scip, _, u: (scip.log(1 + u) - scip.log(1 - u)) / 2,
}
