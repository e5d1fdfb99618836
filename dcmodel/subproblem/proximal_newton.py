"""Newton's method on a working set, for smooth terms with plain moduli and bounds.

Each step minimises the moduli plus a quadratic model of the rest, over the free entries and the
worst violators. So a sparse fit passes over all its data only once for each step.

The terms need not be convex, and a modulus may stand inside another term. The model has the whole
curvature of the convex terms, and a share of the concave ones', which grows while steps succeed.
With no share, it is the subproblem of DCA to second order, and with all of it Newton's own.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dcmodel.algorithms.protocol import ROUNDING
from dcmodel.evaluation.passes.derivatives import Derivatives
from dcmodel.evaluation.passes.tape import Pass, Tape
from dcmodel.records import Array
from dcmodel.subproblem.active_set import allowance, left_out, most_free
from dcmodel.subproblem.pivoting import Pivots, descend
from dcmodel.subproblem.separable import SeparableTerms
from dcmodel.terms.plain import plain_moduli

DEAR_GRADIENT = 20_000  # numbers, from which a Hessian on a working set costs only a few
_DEAR_HESSIAN = 100  # its entries for each unknown, from which gradient steps are the quicker
_HALVINGS = 30
_BOLDER, _WARIER = 0.25, 4.0  # factors on the share of the concave curvature that is left out


class Slopes(NamedTuple):
    """At one point: the gradient of all but the moduli, and those as `terms`.

    Attributes:
        violations: How fast the objective falls as each entry moves.
        sizes: Of the terms of each of those.
    """

    forward: Pass
    value: float
    adjoint: Array
    gradient: Array
    terms: SeparableTerms
    violations: Array
    sizes: Array

    @property
    def x(self) -> Array:
        return self.forward.z[: self.gradient.size]

    def least_subgradient(self) -> Array:
        left, right = self.terms.slopes(self.x)
        return np.clip(0, self.gradient + left, self.gradient + right)


class ProximalNewton:
    """Minimises cost·z + prox/2 ‖x‖² − w·x. All operations must be convex or linear.

    Attributes:
        kinks: Of the entries, or None if one has several.
    """

    def __init__(self, tape: Tape, cost: Array, lower: Array, upper: Array) -> None:
        self.tape, self.cost, self.box = tape, cost, (lower, upper)
        self.backwards, self.derivatives = tape.reaching(cost), Derivatives(tape)
        added = tape.graph.polarity(cost > 0, cost < 0)[0]
        self.moduli, batches = plain_moduli(tape.graph, added), tape.graph.batches
        self.kinks = self.moduli.places(tape.n)
        self.kinked = [k for k in self.backwards if batches[k].holds(self.moduli.outputs).any()]
        stored = sum(batch.stored for batch in batches)
        self.most_free = min(most_free(stored), math.isqrt(_DEAR_HESSIAN * tape.n))

    def slopes(self, forward: Pass, w: Array | float = 0.0, prox: float = 0.0) -> Slopes:
        assert self.kinks is not None
        tape, outputs, x = self.tape, self.moduli.outputs, forward.z[: self.tape.n]
        adjoint, own = tape.adjoint(forward, self.cost, self.backwards), np.zeros(tape.size)
        own[outputs] = adjoint[outputs].clip(0)
        l1, linear = self.moduli.summed(own[outputs], tape.n)
        gradient = adjoint[: tape.n] - tape.gradient(forward, own, self.kinked) + linear
        terms, sizes = SeparableTerms(l1, self.kinks, *self.box), np.abs(w) + l1
        gradient += prox * x - w
        sizes += np.abs(gradient) + np.abs(self.cost[: tape.n])
        violations = terms.violations(x, gradient)[0].clip(0)
        value = self.value(forward, w, prox)
        return Slopes(forward, value, adjoint, gradient, terms, violations, sizes)

    def value(self, forward: Pass, w: Array | float, prox: float) -> float:
        x = forward.z[: self.tape.n]
        return float(self.cost.dot(forward.z) + (prox / 2 * x - w).dot(x))

    def steps(self, x: Array, w: Array | float = 0.0, prox: float = 0.0) -> Iterator[Slopes]:
        """The start and each later point, for as long as steps descend and few entries are free."""
        forward: Pass | None = self.tape.forward(x)
        caution = 1.0
        while forward is not None:
            at = self.slopes(forward, w, prox)
            free = at.terms.free(at.x)
            if np.count_nonzero(free) > self.most_free or not np.isfinite(at.gradient).all():
                return
            yield at
            tolerance = allowance(at.sizes)
            excess = at.violations - tolerance
            chosen = np.flatnonzero(~left_out(free, excess) & (free | (excess > 0)))
            if not chosen.size:
                return
            convex, concave = self._curvatures(at, chosen)
            convex.flat[:: chosen.size + 1] += prox
            terms, tolerance = at.terms.on(chosen), tolerance[chosen] / 2
            while True:
                pivots = Pivots(convex + (1 - caution) * concave, None)
                found = descend(pivots, at.gradient[chosen], at.x[chosen], terms, tolerance)
                halvings = _HALVINGS if caution == 1 else 1
                forward = found and self._lower(at, chosen, found[0], halvings, w, prox)
                if forward is not None or caution == 1:
                    break
                caution = min(_WARIER * caution, 1.0)
            caution *= _BOLDER if concave.any() else 1.0

    def _curvatures(self, at: Slopes, chosen: Array) -> list[Array]:
        jacobians = self.derivatives.jacobians(at.forward, chosen)
        sides = at.adjoint.clip(min=0), at.adjoint.clip(max=0)
        return [self.derivatives.hessian(at.forward, jacobians, side) for side in sides]

    def _lower(
        self, at: Slopes, chosen: Array, end: Array, halvings: int, w: Array | float, prox: float
    ) -> Pass | None:
        """The first point that is no higher, on the way back from this end of a step."""
        x = at.x.copy()
        x[chosen] = end
        terms = np.abs(self.cost).dot(np.abs(at.forward.z)) + at.sizes.dot(np.abs(at.x))
        for _ in range(halvings):
            if np.array_equal(x, at.x):
                break
            forward = self.tape.forward(x)
            if -np.inf < self.value(forward, w, prox) <= at.value + ROUNDING * terms:
                return forward
            x = (x + at.x) / 2
        return None
