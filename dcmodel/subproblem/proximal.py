"""A smooth part plus a cheap proximal map: warm-started accelerated proximal gradient steps."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dcmodel.algorithms.settings import check_clock
from dcmodel.records import Array
from dcmodel.subproblem.active_set import MOST_FREE, ActiveSet
from dcmodel.subproblem.prox import ProxTerms
from dcmodel.subproblem.smooth import Smooth
from dcmodel.subproblem.spec import Answer, Request, Spec, Unsolved
from dcmodel.subproblem.structure import Structure

_TIGHT = 1e-11  # the residual, relative to the size of the gradient's terms
_LOOSE = 0.2  # the residual, relative to the first


class _Iterate(NamedTuple):
    x: Array
    gradient: Array
    theta: float
    residual: float
    size: float


class ProximalRoute:
    name = "proximal gradient"
    reason = "g is a smooth part plus terms and constraints that have a cheap proximal map"

    def __init__(self, spec: Spec, structure: Structure, smooth: Smooth) -> None:
        self.smooth, self.terms = smooth, ProxTerms(spec, structure)
        self.active_set = None
        polyhedral = not structure.groups and structure.ball is None and spec.equality.all()
        if smooth.quadratic and smooth.curved and polyhedral:
            self.active_set = ActiveSet(smooth, self.terms.separable, self.terms.normal)
        # A conic solver is quick on a small model, and may not fit in memory on a large one.
        self.most_steps = 3_000 if spec.n <= 2_000 else 100_000

    def solve(self, request: Request) -> Answer:
        finished = self._finish(self._sparse_start(request), request)
        if finished is not None:
            return finished
        first, checkpoint = math.inf, 10
        for count, now in enumerate(self._steps(request)):
            first = now.residual if count == 0 else first
            if not math.isfinite(now.residual + now.size):
                break
            if now.residual <= _TIGHT * now.size:
                return self._answer(now.x, now.gradient, now.theta, True, now.residual * now.size)
            if request.loose and request.feasible and now.residual <= _LOOSE * first:
                return self._finish(now.x, request) or self._answer(*now[:3], tight=False)
            if count == checkpoint:
                check_clock(request.deadline)
                finished = self._finish(now.x, request) if count in (10, 60, 260, 1010) else None
                if finished is not None:
                    return finished
                checkpoint += 50
            if count >= self.most_steps:
                break
        raise Unsolved("gradient steps did not reach the accuracy needed")

    def _sparse_start(self, request: Request) -> Array | None:
        """A feasible point with few free entries, if one is at hand."""
        terms, near = self.terms.separable, request.near
        few = np.count_nonzero(terms.free(near)) <= (MOST_FREE if self in request.memory else 20)
        request.memory.setdefault(self, 1.0)
        if few and request.feasible:
            return near
        if self.terms.normal is not None:
            return None
        return np.where(terms.l1 > 0, terms.kink, near).clip(terms.lower, terms.upper)

    def _finish(self, x: Array | None, request: Request) -> Answer | None:
        if self.active_set is None or x is None or request.memory.get("crowded"):
            return None
        if np.count_nonzero(self.terms.separable.free(x)) > MOST_FREE:
            return None
        solved = self.active_set.solve(x, request)
        request.memory["crowded"] = solved is None and x.size > MOST_FREE
        return None if solved is None else self._answer(*solved, tight=True)

    def _answer(
        self, x: Array, gradient: Array, theta: float, tight: bool, noise: float = 0.0
    ) -> Answer:
        return Answer(x, lambda: self.terms.multipliers(x, gradient, theta), 1e-6 * noise, tight)

    def _steps(self, request: Request) -> Iterator[_Iterate]:
        """FISTA in the metric of the Hessian's diagonal, with backtracking and restarts."""
        smooth, pull, prox = self.smooth, request.pull(), request.prox
        metric = smooth.curvature + prox
        if not metric.max() > 0:
            raise Unsolved("the subproblem has no curvature")
        metric = self.terms.admissible(np.where(metric > 0, metric, metric[metric > 0].min()))
        fixed_size = math.sqrt(((pull - smooth.gradient_at_zero) ** 2 / metric).sum())

        def gradient_at(x: Array) -> Array:
            return smooth.gradient(x) + prox * x - pull if prox else smooth.gradient(x) - pull

        x = v = request.near
        at_x = at_v = gradient_at(x)
        lipschitz, momentum, theta = request.memory[self], 1.0, 0.0
        while True:
            scaled = lipschitz * metric
            new, theta = self.terms.prox(v - at_v / scaled, scaled, theta)
            at_new, step = gradient_at(new), new - v
            weighted = metric * step
            length, bend = weighted.dot(step), (at_new - at_v).dot(step)
            size = fixed_size + math.sqrt((metric * new).dot(new))
            if not bend <= lipschitz * length * (1 + 1e-9) and length > (1e-15 * size) ** 2:
                if not lipschitz < 1e100:
                    raise Unsolved("the gradient is not finite")
                lipschitz *= 2
                continue
            request.memory[self] = lipschitz
            yield _Iterate(new, at_new, theta, lipschitz * math.sqrt(length), size)
            advance = new - x
            if weighted.dot(advance) < 0:
                momentum = 1.0
            following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            beta, momentum = (momentum - 1) / following, following
            v = new + beta * advance
            exact = smooth.quadratic or beta == 0
            at_v = at_new + beta * (at_new - at_x) if exact else gradient_at(v)
            x, at_x, lipschitz = new, at_new, max(0.95 * lipschitz, 1e-4)
