"""Newton steps on the optimality conditions, from a point that nearly meets them.

They need nothing from the solver that found it, not even its multipliers.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dcmodel.algorithms.protocol import ROUNDING
from dcmodel.errors import ModelError
from dcmodel.evaluation.conditions import misses
from dcmodel.records import Array
from dcmodel.sensitivity.conditions import Conditions, Multipliers, Scene
from dcmodel.sensitivity.pieces import Piece
from dcmodel.sensitivity.saddle import Saddle, Singular, peak

_TIES = 1e-6, 1e-4, 1e-8, 1e-2  # of an input's size: what is taken for a tie, in each attempt
_ROUNDS = 10
_LONGEST = 0.3  # of the lengths: a step that no longer refines this point
_SETTLED, _NOISY = 1e-7, 1e-6  # steps. The second is for derivatives that have noise.
_PATIENCE = 4  # rounds, after which that will do
_SAME = 1e-13  # of a matrix, by which it may change and keep its factors
_MARGIN, _AIM = 1e-6, 1e-3  # the room that a multiplier must have, and that which is sought
_BORDERLINE = 1e-4  # a shortfall that shows a degenerate point, and not a wrong guess at the ties
_RISE = 1e-11  # of the objective's terms. Beyond it, a real gap has been taken for a tie.
_REFLECTIONS, _WINDOW, _PROGRESS = 600, 30, 0.7


class Refined(NamedTuple):
    """The point, and the factorised conditions there.

    Attributes:
        gradient: Of the optimal value, in the parameters of the joint model.
        shortfall: Zero if every constraint and kink that holds it has a multiplier with room to
            spare. Otherwise how far the multipliers are from that.
    """

    x: Array
    conditions: Conditions
    saddle: Saddle
    gradient: Array
    shortfall: float


def refined(scene: Scene, x: Array, sharper: Callable[[], Array] | None = None) -> Refined:
    """A wrong guess at the ties shows as steps that do not settle, or as a shortfall.

    Args:
        sharper: Gives x to more digits. No step here can part entries that x has tied wrongly.
    """
    found = _attempts(scene, x)
    if sharper and not (found and found[-1].shortfall <= _BORDERLINE):
        moving, other = scene.lengths > 0, sharper()
        if 0 < peak((other - x)[moving] / scene.lengths[moving]) <= _LONGEST:
            found += _attempts(scene, np.where(moving, other, x))
    if not found:
        raise ModelError(
            "There is no derivative, as Newton's method does not settle at this solution. The "
            "minimum may be flat or not isolated, or the solve may need a smaller tol."
        )
    return found[-1] if found[-1].shortfall <= _BORDERLINE else found[0]


def _attempts(scene: Scene, x: Array) -> list[Refined]:
    found: list[Refined] = []
    for tie in _TIES:
        with np.errstate(all="ignore"), suppress(Singular):
            found += filter(None, [_attempt(scene, x, tie)])
        if found and found[-1].shortfall <= (0.0 if len(found) == 1 else _BORDERLINE):
            break
    return found


def _attempt(scene: Scene, x: Array, tie: float) -> Refined | None:
    multipliers: Multipliers | None = None
    saddle: Saddle | None = None
    start, pieces = x, list[Piece]()
    for round_ in range(_ROUNDS):
        conditions = Conditions(scene, x, multipliers, tie, pieces)
        pieces = conditions.pieces
        if not np.isfinite(conditions.matrix.data.sum() + conditions.residual.sum()):
            return None
        saddle = _factors(conditions, saddle)
        step, change = np.split(saddle.solve(-conditions.residual), [conditions.n])
        if saddle.dependent.any():  # Rounding has been magnified there.
            change = change - saddle.redundant(change)
        multipliers = conditions.multipliers(change)
        if round_ == 0:  # The Hessian rests on a guess, so only move onto what holds the point.
            gaps = conditions.residual * (np.arange(conditions.residual.size) >= conditions.n)
            step = saddle.solve(-gaps)[: conditions.n]
        if not peak(step) <= _LONGEST:
            return None
        x = x.copy()
        x[conditions.free] += step[: conditions.free.size] * scene.lengths[conditions.free]
        # Steps along a flat direction are only rounding, and change nothing.
        felt = conditions.matrix[:, : conditions.n] @ step if saddle.flat.any() else step
        if round_ > 0 and peak(felt) <= (_SETTLED if round_ < _PATIENCE else _NOISY):
            gradient = conditions.gradient[scene.joint.n :]
            gradient = gradient + scene.force * conditions.pulled_from(np.append(step, change))
            shortfall = _shortfall(conditions, saddle, change)
            before, after = (_merit(scene, one, multipliers.rows) for one in (start, x))
            blur = ROUNDING * np.abs(x[conditions.free] / scene.lengths[conditions.free])
            if after - before > scene.force * (_RISE + blur).sum():
                shortfall = max(shortfall, _BORDERLINE)
            return Refined(x, conditions, saddle, gradient, shortfall)
    return None


def _merit(scene: Scene, x: Array, duals: Array) -> float:
    """The exact penalty function, which is least at a local minimum with these multipliers."""
    joint, z = scene.joint, scene.tape.forward(x).z
    rows = joint.rows.at(z)
    violations = misses(rows, joint.equality)
    read, held = np.flatnonzero(joint.cost), np.flatnonzero(duals)
    return float(joint.cost[read] @ z[read] + 2 * np.abs(duals[held]) @ violations[held])


def _factors(conditions: Conditions, last: Saddle | None) -> Saddle:
    matrix = conditions.matrix
    alike = last is not None and (last.n, last.matrix.shape) == (conditions.n, matrix.shape)
    if last and alike and peak((matrix - last.matrix).data) <= _SAME * peak(matrix.data):
        return last
    return Saddle(matrix, conditions.n, last.level if last and alike else 0)


def _shortfall(conditions: Conditions, saddle: Saddle, change: Array) -> float:
    """Where rows depend on each other, look among their multipliers for some with room to spare.

    That is Douglas and Rachford's method, between those that balance and those that have room.
    """
    trial, balanced, least = change, change, [np.inf]
    for _ in range(_REFLECTIONS):
        least.append(min(least[-1], peak(conditions.correction(balanced, _MARGIN))))
        stuck = len(least) > _WINDOW and least[-1] > _PROGRESS * least[-_WINDOW]
        if least[-1] == 0 or stuck or not saddle.dependent.any():
            break
        trial = balanced + conditions.correction(2 * balanced - trial, _AIM)
        balanced = change + saddle.redundant(trial - change)
    return least[-1]
