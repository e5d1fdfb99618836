"""A smooth part plus a cheap proximal map: warm-started accelerated proximal gradient steps."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from dcmodel.algorithms.protocol import norm
from dcmodel.algorithms.settings import check_clock
from dcmodel.evaluation.passes.tape import Tape
from dcmodel.records import Array
from dcmodel.subproblem.active_set import ActiveSet, ActiveSolution, allowance
from dcmodel.subproblem.convex import ConvexSubproblem, Request, RouteSolution, Unsolved
from dcmodel.subproblem.prox import ProxTerms
from dcmodel.subproblem.proximal_newton import DEAR_GRADIENT, ProximalNewton
from dcmodel.subproblem.smooth import Smooth
from dcmodel.subproblem.structure import Structure

_TIGHT = 1e-11  # the residual, relative to the size of the gradient's terms
_LOOSE = 0.2  # the residual, relative to the first
_FLAT = 1e-60  # a curvature that counts as none
_ACROSS = 1e-6  # Without curvature, a step may be one over this times the radius of the ball.
# A conic solver is quick on a small model, and may not fit in memory on a large one.
_SMALL = 2_000  # unknowns
_FEW_STEPS = 3_000
_MANY_STEPS = 100_000
_CLOCK_EVERY = 50  # steps
_FINISHES = (10, 60, 260, 1010)  # steps after which the active set is tried, ever more rarely
_FEW_FREE = 20
_NEWTON_STEPS = 60
_LAST_SOLUTION = "last solution by the active set"
_METRIC_EVERY = 20  # steps
_ERROR = 1e-6  # of the objective, relative to the residual times the gradient's terms
# Steps as shares of x: one that measures the curvature here, and two that are lost in rounding.
_SHORT = 1e-3
_UNSEEN = 1e-15
_ROUNDED = 1e-16
_BEND_ERROR = 1e-9
_OVERFLOW = 1e100
# The estimate of the Lipschitz constant decays: slowly, fast where far too high, or with no step.
_DECAY = 0.95
_FAR_TOO_HIGH = 0.05
_FAST_DECAY = 0.25
_STUCK_DECAY = 1e-3
_LEAST_LIPSCHITZ = 1e-4  # of a quadratic, in the metric of its diagonal


class _Iterate(NamedTuple):
    x: Array
    gradient: Array
    theta: float
    residual: float
    size: float


class _NewtonSteps:
    """Takes the active set's place where the smooth part is not a quadratic."""

    def __init__(self, subproblem: ConvexSubproblem) -> None:
        own, _ = subproblem.pruned()
        self.method = ProximalNewton(Tape(own.graph), own.cost, own.lower, own.upper)
        self.most_free = self.method.most_free

    def solve(self, x: Array, request: Request) -> ActiveSolution | None:
        method, tilt = self.method, (request.linear_term(), request.prox)
        first, to_beat = 0.0, -math.inf
        if request.loose and request.feasible:
            to_beat = method.value(method.tape.forward(request.near), *tilt)
        for at in islice(method.steps(x, *tilt), _NEWTON_STEPS):
            check_clock(request.deadline)
            worst = (at.violations - allowance(at.sizes)).max()
            first = first or worst
            if worst <= 0 or (at.value < to_beat and worst <= _LOOSE * first):
                return ActiveSolution(at.x.copy(), at.gradient, 0.0, tight=worst <= 0)
        return None


class ProximalRoute:
    name = "proximal gradient"
    reason = "g is a smooth part plus terms and constraints that have a cheap proximal map"

    def __init__(self, subproblem: ConvexSubproblem, structure: Structure, smooth: Smooth) -> None:
        self.smooth, self.terms = smooth, ProxTerms(subproblem, structure)
        self.active_set: ActiveSet | _NewtonSteps | None = None
        polyhedral = not structure.groups and structure.ball is None and subproblem.equality.all()
        sparse = polyhedral and self.terms.normal is None and structure.l1.any()
        if smooth.quadratic and smooth.curved and polyhedral:
            self.active_set = ActiveSet(smooth, self.terms.separable, self.terms.normal)
        elif smooth.curved and smooth.stored >= DEAR_GRADIENT and sparse:
            self.active_set = _NewtonSteps(subproblem)
        self.most_steps = _FEW_STEPS if subproblem.n <= _SMALL else _MANY_STEPS

    def solve(self, request: Request) -> RouteSolution:
        finished = self._finish(self._sparse_start(request), request)
        if finished is not None:
            return finished
        first, checkpoint = math.inf, _FINISHES[0]
        for count, now in enumerate(self._iterates(request)):
            first = now.residual if count == 0 else first
            if not math.isfinite(now.residual + now.size):
                break
            if now.residual <= _TIGHT * now.size:
                return self._answer(now.x, now.gradient, now.theta, True, now.residual * now.size)
            if request.loose and request.feasible and now.residual <= _LOOSE * first:
                return self._finish(now.x, request) or self._answer(*now[:3], tight=False)
            if count == checkpoint:
                check_clock(request.deadline)
                if request.strays(now.x):
                    return self._answer(*now[:3], tight=False)
                finished = self._finish(now.x, request) if count in _FINISHES else None
                if finished is not None:
                    return finished
                checkpoint += _CLOCK_EVERY
            if count >= self.most_steps:
                break
        raise Unsolved("gradient steps did not reach the accuracy needed")

    def _sparse_start(self, request: Request) -> Array | None:
        """A feasible point with few free entries, if one is at hand."""
        terms, near, warm = self.terms.separable, request.near, ProximalRoute in request.memory
        request.memory.setdefault(ProximalRoute, 1.0)
        if self.active_set is None:
            return None
        # A first point with most entries on a kink or a bound is likely an earlier solution.
        most = near.size if warm else max(_FEW_FREE, near.size // 4)
        few = np.count_nonzero(terms.free(near)) <= min(most, self.active_set.most_free)
        if few and request.feasible:
            return near
        if self.terms.normal is not None:
            return None
        # A boosted point is often dense, and the last solution is still a good guess.
        last = request.memory.get(_LAST_SOLUTION)
        if last is not None and last.size == near.size:
            return last.clip(terms.lower, terms.upper)
        return np.where(terms.l1 > 0, terms.kink, near).clip(terms.lower, terms.upper)

    def _finish(self, x: Array | None, request: Request) -> RouteSolution | None:
        if self.active_set is None or x is None or request.failures[ActiveSet]:
            return None
        if np.count_nonzero(self.terms.separable.free(x)) > self.active_set.most_free:
            return None
        solved = self.active_set.solve(x, request)
        request.failures[ActiveSet] += solved is None and x.size > self.active_set.most_free
        if solved is None:
            request.memory.pop(_LAST_SOLUTION, None)
            return None
        request.memory[_LAST_SOLUTION] = solved.x
        return self._answer(*solved)

    def _answer(
        self, x: Array, gradient: Array, theta: float, tight: bool, noise: float = 0.0
    ) -> RouteSolution:
        return RouteSolution(
            x, lambda: self.terms.multipliers(x, gradient, theta), _ERROR * noise, tight
        )

    def _metric(self, x: Array, request: Request) -> Array:
        metric = self.smooth.curvature(x) + request.prox
        if not metric.any() and (ball := self.terms.ball) is not None:
            metric += _ACROSS * norm(request.linear_term() - self.smooth.linear) / ball.radii[0]
        if not 0 < metric.max() < math.inf:
            raise Unsolved("the subproblem has no curvature, or overflows")
        return self.terms.admissible(np.where(metric > 0, metric, metric[metric > 0].min()))

    def _iterates(self, request: Request) -> Iterator[_Iterate]:
        """The steps, begun afresh wherever the curvature has changed."""
        x, metric = request.near, self._metric(request.near, request)
        while True:
            for count, now in enumerate(self._steps(request, x, metric), 1):
                if self.smooth.varying and (
                    count % _METRIC_EVERY == 0 or now.residual <= _TIGHT * now.size
                ):
                    here = self._metric(now.x, request)
                    if np.abs(np.log2(here / metric)).max() > 2:
                        break
                yield now
            x, metric, request.memory[ProximalRoute] = now.x, here, 1.0
            yield now._replace(size=0.0)  # An outdated metric cannot vouch for the accuracy.

    def _steps(self, request: Request, x: Array, metric: Array) -> Iterator[_Iterate]:
        """FISTA in the metric of the Hessian's diagonal, with backtracking and restarts."""
        smooth, w, prox = self.smooth, request.linear_term(), request.prox
        # Unless g is a quadratic, its gradient at zero says nothing of that near the solution.
        linear = smooth.gradient_at_zero if smooth.quadratic else smooth.linear
        fixed_size = math.sqrt(((w - linear) ** 2 / metric).sum())

        def gradient_at(x: Array) -> Array:
            return smooth.gradient(x) + prox * x - w if prox else smooth.gradient(x) - w

        v, at_v = x, gradient_at(x)
        at_x, lipschitz, momentum, theta = at_v, request.memory[ProximalRoute], 1.0, 0.0
        stiffness = float(smooth.quadratic)  # the curvature here, in units of the metric
        while True:
            scaled = lipschitz * metric
            new, theta = self.terms.prox(v - at_v / scaled, scaled, theta)
            at_new, step = gradient_at(new), new - v
            weighted = metric * step
            length, bend = weighted.dot(step), (at_new - at_v).dot(step)
            reach = math.sqrt((metric * new).dot(new))
            if (
                not bend <= lipschitz * length * (1 + _BEND_ERROR)
                and not length <= (_UNSEEN * reach) ** 2
            ):
                if not lipschitz < _OVERFLOW:
                    raise Unsolved("the gradient is not finite")
                lipschitz *= 2
                continue
            if length > 0:
                request.memory[ProximalRoute] = lipschitz
                if not smooth.quadratic:  # Only a short step measures it: exp may be flat here.
                    stiffness = max(bend / length, 0.0) if length <= (_SHORT * reach) ** 2 else 0.0
            # A step that is lost in the rounding of x is no sign that the gradient is small.
            hidden = _ROUNDED * reach if lipschitz > _FLAT else 0.0
            residual = lipschitz * (math.sqrt(length) + hidden)
            yield _Iterate(new, at_new, theta, residual, fixed_size + stiffness * reach)
            advance = new - x
            if weighted.dot(advance) < 0:
                momentum = 1.0
            following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            beta, momentum = (momentum - 1) / following, following
            v = new + beta * advance
            exact = smooth.quadratic or beta == 0
            at_v = at_new + beta * (at_new - at_x) if exact else gradient_at(v)
            x, at_x = new, at_new
            if smooth.quadratic:
                lipschitz = max(_DECAY * lipschitz, _LEAST_LIPSCHITZ)
            else:  # Its curvature can drop by orders of magnitude.
                flat = bend < _FAR_TOO_HIGH * lipschitz * length
                lipschitz *= _STUCK_DECAY if length == 0 else _FAST_DECAY if flat else _DECAY
                lipschitz = max(lipschitz, _FLAT)
