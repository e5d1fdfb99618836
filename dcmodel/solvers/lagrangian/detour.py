"""A way round heavy penalties, for the method of multipliers.

No gradient step can follow the valley of a heavy penalty, so it is made light. A penalty is never
negative, so the light model lies below the true one. A minimum of it at which the penalties
vanish is therefore a minimum of both.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from dcmodel.algorithms.protocol import ROUNDING
from dcmodel.compiled.held import Held, hefts, held_penalties
from dcmodel.compiled.lengths import scales_at
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.solvers.control import Control, Progress
from dcmodel.solvers.lagrangian.solver import MethodOfMultipliers

_WATCH, _BRISK = 6, 0.7  # rounds, and the share to which the terms fall in them, short of a crawl
# Hefts: from which a crawling run makes a detour, from which a finished one does, and its first.
_HEAVY, _HIDING, _LIGHT = 300.0, 1e4, 10.0
_STAGE = 30.0  # the factor on the heft from one light model to the next
_FAINT = 1e-3  # of the objective's size: terms that a finished run may leave as they are
_TIE = 10.0  # tols of the terms, by which the detour may end higher
_RUNAWAY = 1e3  # times the size of x
_VANISHED = 1e-4  # of the objective's size: light kinks that are on their way to zero

Feasible = Callable[[Pass], bool]


def with_detour(
    compiled: Compiled, method: MethodOfMultipliers, control: Control, feasible: Feasible
) -> Iterator[Progress]:
    """The method's rounds, which go on from where they were if the detour ends no lower."""
    rounds, before = method.rounds(control, feasible), math.inf
    for count, found in enumerate(rounds, 1):
        done, z = found.multipliers is not None, found.forward.z
        if done or count % _WATCH == 0:
            value, terms = compiled.phi(z)
            heavy, slow = _HIDING if done else _HEAVY, terms > _BRISK * before
            worth = terms > _FAINT * method.scales.objective if done else slow
            held = held_penalties(compiled, z, heavy) if worth else None
            if held and not method.preconditioner.eases(held.entries):
                weights = hefts(compiled, held, z)
                if heavy < weights.max() < math.inf:
                    break
            before = terms
        yield found
    else:
        return
    limit = value + _TIE * control.tol * terms if feasible(found.forward) else math.inf
    for other in _detour(compiled, held, weights, z, control, feasible):
        if other.multipliers is not None and compiled.phi(other.forward.z)[0] > limit:
            break
        yield other
    yield found
    yield from rounds


def _detour(
    compiled: Compiled, held: Held, weights: Array, z: Array, control: Control, feasible: Feasible
) -> Iterator[Progress]:
    """Through ever heavier models. Only a round that solves the true one has multipliers."""
    n, far = compiled.graph.n, _RUNAWAY * np.linalg.norm(compiled.units.spread(held.near))
    closely = control._replace(tol=control.tol / 2)  # The penalties take the other half.
    for light in _lighter(compiled, held, weights):
        for found in MethodOfMultipliers(light, z[:n], 1.0, False).rounds(closely, feasible):
            if np.linalg.norm(found.forward.z[:n]) > far:
                break  # These weights are too light to bound the model.
            if found.multipliers is not None:
                z, size = found.forward.z, scales_at(light, found.forward).objective
                gap = _left(compiled.g - light.g, held, z)
                if control.accepts(residual := math.sqrt(found.residual**2 + 2 * gap / size)):
                    yield found._replace(residual=residual)
                elif held.degrees.max() > 1 or _left(light.g, held, z) > _VANISHED * size:
                    break  # More digits would not take them to zero.
            yield found._replace(multipliers=None)
    yield from MethodOfMultipliers(compiled, z[:n], 1.0, False).rounds(control, feasible)


def _lighter(compiled: Compiled, held: Held, weights: Array) -> Iterator[Compiled]:
    heft = _LIGHT
    while 2 * heft < weights.max():
        cost = compiled.g.copy()
        cost[held.entries] *= np.minimum(heft / weights, 1.0) ** held.degrees
        yield compiled.costing(cost)
        heft *= _STAGE


def _left(weights: Array, held: Held, z: Array) -> float:
    """What the penalties add at these weights, beyond rounding."""
    beyond = np.abs(z[held.entries]) - held.typical * ROUNDING**held.degrees
    return float(np.abs(weights[held.entries]).dot(beyond.clip(0)))
