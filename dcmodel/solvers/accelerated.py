"""Accelerated proximal gradient steps on the model as typed, for one too large for Newton's."""

import math
import time

import numpy as np

from dcmodel.algorithms.protocol import ROUNDING
from dcmodel.compiled.lengths import scales_at
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.residual import NewtonSolution, judged
from dcmodel.solvers.projections import Projectable, projectable

_LARGE = 100  # unknowns, below which convex steps with the true curvature are the quicker
_ROUNDS = 12
_FIRST_STEPS = 30  # in a round, after which the scales are read again. It doubles each time.
_MOST_STEPS = 1_000
_ACCURACY = 0.3  # of the root of tol: the typical slope at which to stop
_DECAY = 0.95  # of the estimate of the curvature, after each step
_STIFF = 1e30  # times the metric, under which the proximal map only projects
_OVERFLOW = 1e100


def large_projectable(compiled: Compiled) -> Projectable | None:
    return projectable(compiled) if compiled.graph.n >= _LARGE else None


def accelerated_solution(
    model: Projectable, start: Pass, tol: float, deadline: float
) -> NewtonSolution | None:
    """Where the steps end, with the residual there, or None if the model overflows."""
    program, tape = model.program, model.program.tape
    forward, curvature, theta = start, 1.0, np.zeros(model.planes.rows.size)
    for round_ in range(_ROUNDS):
        lengths, size = scales_at(program.compiled, forward)
        metric = size / lengths.size / lengths**2
        for spheres in model.spheres:
            metric[spheres.entries] = metric[spheres.entries].mean(axis=0)
        steps = min(_FIRST_STEPS * 2**round_, _MOST_STEPS)
        enough = _ACCURACY**2 * tol * size
        x = model.prox(forward.z[: tape.n], _STIFF * metric, 0 * theta)
        x, curvature, ended = _descend(model, x, metric, theta, curvature, steps, enough, deadline)
        forward = tape.forward(x)
        if not (curvature < _OVERFLOW and np.isfinite(forward.z).all()):
            return None
        if ended:
            break
    duals = model.duals(x, program.gradient(forward, program.compiled.g), theta)
    slack = model.terms.l1 * (x == model.terms.kink)
    return judged(program, forward, duals, tol, "proximal gradient", slack)


def _descend(
    model: Projectable,
    x: Array,
    metric: Array,
    theta: Array,
    curvature: float,
    steps: int,
    enough: float,
    deadline: float,
) -> tuple[Array, float, bool]:
    """FISTA with backtracking, begun afresh whenever the objective would rise."""
    tape, weights = model.program.tape, model.weights
    batches, sizes = tape.reaching(weights), np.abs(weights)
    v, lowest, momentum = x, math.inf, 1.0
    for _ in range(steps):
        forward = tape.forward(v)
        level, gradient = weights.dot(forward.z), tape.gradient(forward, weights, batches)
        if momentum > 1 and not math.isfinite(level + gradient.sum()):  # It left a domain.
            v, momentum = x, 1.0
            continue
        rounding = ROUNDING * sizes.dot(np.abs(forward.z))
        while curvature < _OVERFLOW:
            new = model.prox(v - gradient / (curvature * metric), curvature * metric, theta)
            step, value = new - v, weights.dot(tape.forward(new).z)
            length = (metric * step).dot(step)
            if value <= level + gradient.dot(step) + curvature / 2 * length + rounding:
                break
            curvature *= 2
        else:
            return x, curvature, True
        value += model.penalty(new)
        if value > lowest + rounding and momentum > 1:
            v, momentum = x, 1.0
            continue
        if curvature**2 * length <= enough or time.perf_counter() >= deadline:
            return new, curvature, True
        following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        v = new + (momentum - 1) / following * (new - x)
        x, lowest, momentum, curvature = new, value, following, _DECAY * curvature
    return x, curvature, False
