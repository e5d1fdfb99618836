"""The closed form for a separable quadratic with ℓ₁ terms and bounds."""

import numpy as np

from dcmodel.algorithms.protocol import Halt, Multipliers
from dcmodel.records import Array, Status
from dcmodel.subproblem.convex import ConvexSubproblem, Request, RouteSolution
from dcmodel.subproblem.smooth import Smooth
from dcmodel.subproblem.structure import Structure

_LEVEL = 1e-12


class SeparableTerms:
    """Σ l1·|x − kink| on lower ≤ x ≤ upper."""

    def __init__(self, l1: Array, kink: Array, lower: Array, upper: Array) -> None:
        self.l1, self.kink, self.lower, self.upper = l1, kink, lower, upper
        self.kinked = bool(l1.any())
        self.bounded = bool(np.isfinite(lower).any() or np.isfinite(upper).any())

    def on(self, entries: Array) -> "SeparableTerms":
        return SeparableTerms(*(a[entries] for a in (self.l1, self.kink, self.lower, self.upper)))

    def prox(self, v: Array, metric: Array) -> Array:
        """argmin of the terms + Σ metric/2·(x − v)²."""
        if self.kinked:
            reach, away = self.l1 / metric, v - self.kink
            v = self.kink + (away - np.minimum(np.maximum(away, -reach), reach))
        return np.minimum(np.maximum(v, self.lower), self.upper) if self.bounded else v

    def free(self, x: Array) -> Array:
        """Mark the entries that are neither on a bound nor on a kink."""
        inside = (x > self.lower) & (x < self.upper)
        return inside & ((x != self.kink) | (self.l1 == 0)) if self.kinked else inside

    def slopes(self, x: Array) -> tuple[Array, Array]:
        """The derivatives of the ℓ₁ terms from the left and from the right."""
        return np.where(x > self.kink, self.l1, -self.l1), np.where(
            x < self.kink, -self.l1, self.l1
        )

    def violations(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """How fast the objective falls as each entry moves, and whether that move is upwards."""
        left, right = self.slopes(x) if self.kinked else (0.0, 0.0)
        up, down = -right - gradient, gradient + left
        if self.bounded:
            up[x >= self.upper], down[x <= self.lower] = -np.inf, -np.inf
        return np.maximum(up, down), up > down

    def bound_multipliers(self, x: Array, gradient: Array) -> Array:
        left, right = self.slopes(x)
        at_upper = np.where(x >= self.upper, (-gradient - right).clip(min=0), 0.0)
        return at_upper + np.where(x <= self.lower, (-gradient - left).clip(max=0), 0.0)


class SeparableRoute:
    name = "closed form"
    reason = "g is a separable quadratic with at most ℓ₁ terms and bounds, so each entry is a clip"

    def __init__(self, subproblem: ConvexSubproblem, structure: Structure, smooth: Smooth) -> None:
        self.terms = SeparableTerms(
            structure.l1, structure.kink, subproblem.lower, subproblem.upper
        )
        self.diagonal, self.linear = smooth.diagonal, smooth.gradient_at_zero
        self.flat = np.flatnonzero(self.diagonal == 0)
        self.integers = subproblem.integers

    def solve(self, request: Request) -> RouteSolution:
        curvature = self.diagonal + request.prox if request.prox else self.diagonal
        w = request.linear_term() - self.linear
        if self.flat.size and not request.prox:
            divisor = np.where(curvature > 0, curvature, 1.0)
            x = self.terms.prox(w / divisor, divisor)
            x[self.flat] = self._solve_flat(request, w)
        else:
            x = self.terms.prox(w / curvature, curvature)
        if self.integers.size:
            return RouteSolution(self._round(x, curvature, w), None)

        def multipliers() -> Multipliers:
            return Multipliers(np.zeros(0), self.terms.bound_multipliers(x, curvature * x - w))

        return RouteSolution(x, multipliers)

    def _solve_flat(self, request: Request, w: Array) -> Array:
        """Entries without curvature go to a kink or a bound. Where they may stay, they do."""
        flat = self.flat
        terms, w, x = self.terms.on(flat), w[flat], request.near[flat]
        # A slope that only rounding in w has tipped is level.
        level = _LEVEL * (np.abs(request.w[flat]) + np.abs(self.linear[flat]) + terms.l1)
        low = np.where(w > level - terms.l1, terms.kink, -np.inf)
        high = np.where(w < terms.l1 - level, terms.kink, np.inf)
        x = np.minimum(np.maximum(x, low), high)
        x = np.where(w > terms.l1 + level, np.inf, np.where(w < -terms.l1 - level, -np.inf, x))
        x = x.clip(terms.lower, terms.upper)
        if np.isinf(x).any():
            raise unbounded_subproblem()
        return x

    def _round(self, x: Array, curvature: Array, w: Array) -> Array:
        """A convex function of one integer is least next to its real minimiser."""
        whole = self.integers
        terms = self.terms.on(whole)
        options = np.stack([np.floor(x[whole]), np.ceil(x[whole])])
        costs = (curvature[whole] / 2 * options - w[whole]) * options
        costs += terms.l1 * np.abs(options - terms.kink)
        x[whole] = np.where(costs[0] <= costs[1], *options)
        return x


def unbounded_subproblem() -> Halt:
    return Halt(
        Status.UNBOUNDED,
        "The convex subproblem is unbounded, and the objective is at least as good along the same "
        "ray. Add bounds or constraints, or check the signs of g and h.",
    )
