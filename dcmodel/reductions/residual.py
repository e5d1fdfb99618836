"""A solver's point and multipliers, held against the first-order conditions of the model."""

from typing import NamedTuple

import numpy as np

from dcmodel.algorithms.protocol import ROUNDING, Multipliers
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.smooth import SmoothProgram


class NewtonSolution(NamedTuple):
    forward: Pass
    multipliers: Multipliers
    residual: float
    noise: float
    route: str
    snapped: list[Array]  # x with exact zeros, of which the first that is feasible is to be taken


def judged(
    program: SmoothProgram,
    forward: Pass,
    duals: Array,
    tol: float,
    route: str,
    kinks: Array | float = 0.0,
) -> NewtonSolution:
    """The residual is that of the model at its own scales, whatever the solver says.

    Args:
        kinks: For each entry, the slope either way that a kink at the point can take up.
    """
    conditions = program.compiled.conditions
    x, (lengths, size) = forward.z[: program.tape.n], program.scales(forward)
    duals = np.nan_to_num(np.where(program.equality, duals, duals.clip(0)))
    gradient = program.gradient(forward, program.weights(1.0, duals))
    gradient -= gradient.clip(-kinks, kinks)
    # A bound takes the slope that points at it, at the price of the distance left.
    distance = np.where(gradient > 0, x - program.lower, program.upper - x)
    slopes = (np.abs(gradient) * np.minimum(lengths, distance))[program.free]
    slack = np.abs(duals * program.values(forward.z)).sum()
    residual = (np.linalg.norm(slopes) + slack) / size
    bounds = -gradient * (distance < lengths)
    convex, dc, _ = np.split(duals, np.cumsum([conditions.equality.size, conditions.dc_rows.size]))
    noise = (
        slack
        + (ROUNDING + tol**2) * size
        + float(np.abs(bounds).dot(np.minimum(distance, lengths)))
    )
    multipliers = Multipliers(convex, bounds[: conditions.n], dc)
    residual = float(np.nan_to_num(residual, nan=np.inf))
    forward = program.outward(forward)
    return NewtonSolution(forward, multipliers, residual, noise, route, program.snapped(forward))
