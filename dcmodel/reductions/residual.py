"""A solver's point and multipliers, held against the first-order conditions of the model."""

import math
from typing import NamedTuple

import numpy as np

from dcmodel.algorithms.protocol import ROUNDING, Multipliers, norm
from dcmodel.compiled.lengths import Scales
from dcmodel.evaluation.conditions import misses
from dcmodel.evaluation.operation import as_numbers
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.smooth import SmoothProgram

_VANISHED = 1e-4  # of the mean row's terms: what a row's count as at the least


class Nearby(NamedTuple):
    """What a solution offers a solve from there: its program's scales and multipliers."""

    scales: Scales
    duals: Array


class NewtonSolution(NamedTuple):
    """Where a solver of the whole model has ended.

    Attributes:
        snapped: x with exact zeros, of which the first that is feasible is to be taken.
        miss: The largest violation of a row, as a share of its terms.
        at_rest: The solver can get no further, even if the point is infeasible or not critical.
    """

    forward: Pass
    multipliers: Multipliers
    residual: float
    noise: float
    route: str
    snapped: list[Array]
    nearby: Nearby
    miss: float
    at_rest: bool = False


def judged(
    program: SmoothProgram, forward: Pass, duals: Array, tol: float, route: str
) -> NewtonSolution:
    """The residual is that of the model at its own scales, whatever the solver says."""
    lengths, size = scales = program.scales(forward)
    x = forward.z[: program.tape.n]
    signed = ~program.equality
    signed[program.scalar_rows :] = False  # An interior method keeps those of a cone inside it.
    duals = as_numbers(np.where(signed, np.maximum(duals, 0.0), duals))
    gradient = program.gradient(forward, program.weights(1.0, duals))
    # A bound takes the slope that points at it, at the price of the distance left.
    distance = np.where(gradient > 0, x - program.lower, program.upper - x)
    slopes = (np.abs(gradient) * np.minimum(lengths, distance))[program.free]
    values, rows = program.values(forward.z), slice(program.scalar_rows)
    products, terms = duals * values, program.terms(forward.z)[rows]
    missed = misses(values, program.equality)[rows]
    floor = _VANISHED * float(terms.sum()) / max(terms.size, 1) or 1.0
    miss = float((missed / (terms + floor)).max(initial=0.0))
    slack = np.abs(products[rows]).sum() + program.looseness(forward)
    for rows, count, _ in filter(None, [*program.cones, program.norms]):
        slack += np.abs(products[rows].reshape(count, -1).sum(axis=1)).sum()
    if (norms := program.norms) is not None:  # A method with slacks may end outside these.
        cones, forces = (v[norms.rows].reshape(norms.count, -1) for v in (values, duals))
        outside = cones[:, 0] + np.linalg.norm(cones[:, 1:], axis=1)
        slack += np.abs(forces[:, 0]).dot(outside.clip(0))
    residual = (norm(slopes) + slack) / size
    bounds = -gradient * (distance < lengths)
    noise = (
        slack
        + (ROUNDING + tol**2) * size
        + float(np.abs(bounds).dot(np.minimum(distance, lengths)))
    )
    multipliers = program.multipliers(forward, duals, gradient, bounds)
    residual = math.inf if math.isnan(residual) else float(residual)
    forward, nearby = program.outward(forward), Nearby(scales, duals)
    return NewtonSolution(
        forward, multipliers, residual, noise, route, program.snapped(forward), nearby, miss
    )
