"""One interior solve: the choice of method, its first barrier, and new scales where it goes far."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from dcmodel.algorithms.checks import AIM
from dcmodel.algorithms.protocol import Tactic
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.residual import Nearby, NewtonSolution
from dcmodel.reductions.scaled import SecondOrderProgram, second_order
from dcmodel.reductions.smooth import SmoothProgram
from dcmodel.solvers.control import Control
from dcmodel.solvers.interior.centres import Centres
from dcmodel.solvers.interior.primal_dual import PrimalDual
from dcmodel.solvers.interior.simulation import Simulation
from dcmodel.solvers.interior.system import End, Layout, Method, System
from dcmodel.sparse import padded

ROUTE, CONE_ROUTE = "Newton (interior point)", "Newton (method of centres)"
_FINEST = 1e-11
_GAP = 0.1  # of what may be left to gain: the share that a duality gap may take
# A high first barrier smooths over shallow minima, and a low one keeps to the start's basin.
_COLD_BARRIER, _FAR_BARRIER, _WARM_BARRIER = 1.0, 0.1, 1e-6
_NEAR = 20  # iterations. A start that needs more is far from a solution, where a low one crawls.
_GRACE = 1.5  # times as many, for a run that is closing in on a solution
_ROUGH, _MET = 100.0, 1e-7  # A residual, in tolerances, and a miss that are not worth a new start
_OUTSIDE = 1e-3  # lengths, from which a start is as far, unless it comes with multipliers
_HURRIED, _PATIENT = 60, 600  # iterations
_LEGS = 8  # each with scales of its own
_FAR, _FURTHER = 30.0, 2.0  # lengths, at which the first ends, and the factor for each further one
_FAR_FROM_WARM = 1e4  # The scales of a good start hold for longer.
_RESUMED_BARRIER = 1e-4  # the least with which a further one begins
_OF_MOVE = 0.1  # the least length of an entry, as a share of its longest move in a leg
_STATES = 0.25  # of the unknowns: equalities, and entries without a box, that make it worth a try
_SIMULATING = 15  # iterations
_NEARLY_MET = 1e-4  # of a row's terms
_SKETCH = 1e-7  # the accuracy of the run that then finds how large the multipliers are
_FAINT = 1e-4  # the emphasis after that. A fine mesh has multipliers as large as its condition.

_Kind = TypeVar("_Kind", bound=Method)


class _Run:
    def __init__(
        self, smooth: SmoothProgram, tactic: Tactic, control: Control, accuracy: float = 0.0
    ) -> None:
        self.smooth, self.tactic, self.control, self.count = smooth, tactic, control, 0
        self.moved, self.accuracy = np.zeros(smooth.tape.n), accuracy or control.accuracy

    def leg(
        self,
        program: SecondOrderProgram,
        make: Callable[[System], _Kind],
        steps: float,
        closing: Callable[[_Kind], bool] = lambda method: False,
    ) -> tuple[_Kind, End | None]:
        """The method after at most so many steps, and its own reason to stop, if it has one."""
        places = program.entries.hessian_places, program.jacobian_places, program.free
        cones = self.smooth.cones, self.smooth.norms
        kinds = program.equality, *cones, np.isfinite([program.lower, program.upper])
        key = Layout, self.tactic.ceiling < math.inf
        layout = self.smooth.kept.get(key, partial(Layout, program), *places, *kinds)
        factors, interval = layout.structure.take(), self.control.interval(program)
        try:
            method = make(System(program, layout, factors))
            for step, end in enumerate(method.iterations(), 1):
                spent = step >= steps and not (step < _GRACE * steps and closing(method))
                if end or spent or time.perf_counter() >= self.control.deadline:
                    break
                self.count += 1
                if self.count % interval == 0:
                    self.control.report_at(program, method.u)
            return method, end
        finally:
            layout.structure.give_back(factors)

    def in_legs(
        self, program: SecondOrderProgram, mu: float, start: Pass | None = None
    ) -> NewtonSolution:
        """It is scaled anew whenever it has gone far, and once where it gets no further.

        Args:
            start: Where to simulate the states, once, if it loses hold of the equalities.
        """
        tactic, control, retried = self.tactic, self.control, False
        steps, fitted = _HURRIED if tactic.hurried else _PATIENT, tactic.fitted and not tactic.warm
        coarse: NewtonSolution | None = None
        for leg in range(_LEGS):
            far = _FAR_FROM_WARM if tactic.warm else _FAR * _FURTHER**leg
            make = partial(PrimalDual, mu=mu, accuracy=self.accuracy, far=far, fitted=fitted)
            method, end = self.leg(program, make, steps)
            stuck = end in (End.STALLED, End.INFEASIBLE)
            if stuck and method.mu < _WARM_BARRIER:  # It may lack only the last digits.
                near = program.judged(method.u, method.y, control.tol, ROUTE)
                if near.residual <= AIM and near.miss <= _MET:
                    return near
            if start is not None and method.rho and (stuck or end is End.FAR):
                if (found := _from_simulation(self.smooth, start, tactic, control)) is not None:
                    return found
                start = None
            # Where the start was far higher, even the last barrier can outweigh what is left.
            gap = _GAP * method.mu * method.z.size * program.unit
            if end is End.SOLVED and not retried and program.is_gain(gap, method.u):
                coarse, stuck = program.judged(method.u, method.y, control.tol, ROUTE), True
            if not (end is End.FAR or (stuck and not retried)) or leg == _LEGS - 1:
                break
            price, least = (
                method.mu * program.unit,
                0.0 if stuck else self.lengths_shown(program, method),
            )
            program = second_order(self.smooth, program.forward(method.u), tactic, least)
            # Longer lengths must not raise the barrier, which would then push entries ever further.
            mu = max(min(method.mu, price / program.unit), _RESUMED_BARRIER)
            retried |= stuck
        found = program.judged(method.u, method.y, control.tol, ROUTE)
        if coarse is not None and found.residual > max(coarse.residual, AIM):
            return coarse
        return found._replace(at_rest=end is End.INFEASIBLE)

    def lengths_shown(self, program: SecondOrderProgram, method: Method) -> Array:
        """Entries that move together, as along a chain, go much further than one could alone."""
        x = program.forward(method.u).z[: self.moved.size]
        self.moved = np.maximum(self.moved, np.abs(x - program.start))
        return _OF_MOVE * self.moved


def _at_sizes(smooth: SmoothProgram, start: Pass, tactic: Tactic) -> SecondOrderProgram:
    """No length is below the size of its variable, as all entries of a state move together."""
    units = smooth.compiled.units
    sizes = units.spread(units.near(start.z[: smooth.compiled.graph.n]))
    least = np.minimum(padded(sizes, smooth.tape.n), smooth.upper - smooth.lower)
    return second_order(smooth, start, tactic, least)


def _from_simulation(
    smooth: SmoothProgram, start: Pass, tactic: Tactic, control: Control
) -> NewtonSolution | None:
    """A run from the states that the start's design gives, if that leads anywhere."""
    states = np.count_nonzero(np.isinf(smooth.upper - smooth.lower))
    if min(states, np.count_nonzero(smooth.equality)) < _STATES * smooth.tape.n:
        return None
    tactic = tactic._replace(emphasis=_FAINT, warm=False)
    run, program = _Run(smooth, tactic, control, _SKETCH), _at_sizes(smooth, start, tactic)
    simulation, _ = run.leg(program, Simulation, _SIMULATING)
    if not simulation.is_near:
        return None
    found = run.in_legs(_at_sizes(smooth, program.forward(simulation.u), tactic), _COLD_BARRIER)
    if found.miss > _NEARLY_MET:
        return None
    # An objective that is fainter than it must be would lose its last digits.
    start = smooth.inward(found.forward)
    duals = _at_sizes(smooth, start, tactic).scaled_duals(found.nearby.duals)[smooth.equality]
    usual = float(np.median(np.abs(duals)))
    tactic = tactic._replace(emphasis=_FAINT / min(max(usual, _FAINT), 1.0))
    run = _Run(smooth, tactic, control._replace(tol=tactic.emphasis * control.tol))
    mu = max(_FAR_BARRIER * tactic.emphasis, _RESUMED_BARRIER)
    found = run.in_legs(_at_sizes(smooth, start, tactic), mu)
    return found if found.miss <= _NEARLY_MET else None


def interior_solution(
    smooth: SmoothProgram,
    start: Pass,
    tactic: Tactic,
    control: Control,
    nearby: Nearby | None = None,
) -> NewtonSolution:
    """Where the method that suits the program ends."""
    known = (
        nearby.scales if nearby and tactic.resumed and tactic.warm and not smooth.cones else None
    )
    run, program = _Run(smooth, tactic, control), second_order(smooth, start, tactic, known=known)
    if smooth.cones:
        gap = max(_GAP * control.tol, _FINEST)
        centres, end = run.leg(program, lambda s: Centres(s, tactic, gap), math.inf)
        found = program.judged(centres.u, centres.y, control.tol, CONE_ROUTE)
        return found._replace(at_rest=end is End.SOLVED or not tactic.warm)
    mu = _COLD_BARRIER
    if tactic.warm and nearby is None and program.first_miss() > _OUTSIDE:
        mu = _FAR_BARRIER
    elif tactic.warm:
        y = None if nearby is None else program.scaled_duals(nearby.duals)
        method, end = run.leg(
            program,
            lambda s: PrimalDual(s, _WARM_BARRIER, control.accuracy, _FAR_FROM_WARM, y),
            _NEAR,
            lambda method: method.mu < _WARM_BARRIER and not tactic.hurried,
        )
        final = end is End.SOLVED or time.perf_counter() >= control.deadline
        final |= tactic.hurried and nearby is not None  # It was only to add digits.
        if final or method.mu < _WARM_BARRIER:
            found = program.judged(method.u, method.y, control.tol, ROUTE)
            if final or (found.residual <= _ROUGH * control.tol and found.miss <= _MET):
                return found
        mu = _FAR_BARRIER
        if end is End.FAR or known is not None:
            least = run.lengths_shown(program, method) if end is End.FAR else 0.0
            program = second_order(smooth, start, tactic, least)
    return run.in_legs(program, mu, start)
