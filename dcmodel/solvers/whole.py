"""The solvers that take a whole model in one call, in the order in which one run tries them."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from dcmodel.algorithms.checks import ACCEPTABLE, aim_for
from dcmodel.algorithms.protocol import Tactic
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.reductions.branching import supports_of
from dcmodel.reductions.gaps import on_branches, priced_program, unit_prices, widest_gap
from dcmodel.reductions.hull import hull_of
from dcmodel.reductions.leaving_out import core_of
from dcmodel.reductions.lifting import newton_program
from dcmodel.reductions.naming import names_of
from dcmodel.reductions.smooth import SmoothProgram
from dcmodel.solvers.choice import closes_gaps
from dcmodel.solvers.control import Control
from dcmodel.solvers.newton import NewtonSolution, newton_solution

_REPAIRED, _REPAIRED_IF_GIVEN = 1_000, 100  # unknowns and rows
_FIRST_PRICE, _DEARER, _PRICES = 0.3, 10.0, 10  # of gaps: the first, its rise, and their number
_FOR_NORMS = 1e-4  # of the first. Their gaps mostly close unaided, and a price bends their cones.
_NARROW, _CLOSED = 1e-3, 1e-10  # of a row's typical size
_MET, _NEARLY_MET = 3e-8, 1e-2  # of a row's terms


def lacks_inside(typed: Compiled) -> bool:
    """Whether it would go to the method of centres, which separate values leave no room for."""
    program = typed.derived(newton_program)
    if program is None or not program.cones:
        return False
    return typed.derived(hull_of) is not None or typed.derived(supports_of) is not None


class WholeSolvers:
    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled
        self.needs_all_rows = False

    @cached_property
    def named(self) -> "WholeSolvers | None":
        """Those of the model in which long sums have names, if they can take that."""
        if (names := self.compiled.derived(names_of)) is None:
            return None
        takes_all = any(map(names.compiled.derived, (newton_program, closes_gaps)))
        return WholeSolvers(names.compiled) if takes_all else None

    def apply(self) -> bool:
        programs = map(self.compiled.derived, (core_of, newton_program, closes_gaps))
        return (any(programs) or bool(self.named)) and not lacks_inside(self.compiled)

    def gains_from_repair(self, drawn: bool) -> bool:
        """Whether a start should first be moved onto the convex constraints.

        That often leads to a better minimum. But it costs a large model more than Newton's whole
        solve, and it leaves a matrix singular. If there are no others, it gives a feasible point.
        """
        program = self.compiled.derived(newton_program)
        if program is None and self.compiled.derived(closes_gaps):
            return False
        if program is None or not self.compiled.dc_constraints.size:
            return True
        most = _REPAIRED if drawn else _REPAIRED_IF_GIVEN
        return not program.cones and program.tape.n + program.rows.size <= most

    def solve(
        self, start: Pass, tactic: Tactic, control: Control, memory: dict[Any, Any]
    ) -> NewtonSolution | None:
        """Where the first solver that applies ends.

        Args:
            memory: Keeps multipliers and prices, for a solve that goes on from this one's end.
        """
        derived = self.compiled.derived
        if self.named and (names := derived(names_of)):
            relayed = control._replace(report=lambda at: control.report(names.in_whole(at)))
            found = self.named.solve(names.inward(start), tactic, relayed, memory)
            return found and names.outward(found)
        solve = partial(_polished, tactic=tactic, control=control, memory=memory)
        core = None if self.needs_all_rows else derived(core_of)
        if core is not None and core.looks_slack(start):
            relayed = control._replace(report=lambda at: control.report(core.in_whole(at)))
            found = solve(core.program, core.inward(start), control=relayed)
            if (found := core.outward(found)) is not None:
                return found
            self.needs_all_rows = True
        program = derived(newton_program)
        found = None if program is None else solve(program, start)
        if (found is None or found.residual > ACCEPTABLE) and derived(closes_gaps):
            closed = self._with_gaps_closed(start, tactic, control, memory)
            return closed if found is None or (closed and closed.residual <= ACCEPTABLE) else found
        return found

    def _with_gaps_closed(
        self, start: Pass, tactic: Tactic, control: Control, memory: dict[Any, Any]
    ) -> NewtonSolution | None:
        """A low price lets the run cross kinks, and a high one keeps it on its start's branches."""
        compiled, found = self.compiled, None
        first = _FIRST_PRICE * unit_prices(compiled, start, _FOR_NORMS)
        last = memory.get(unit_prices, first)
        prices = last if tactic.warm and np.array_equal(last > 0, first > 0) else first
        for _ in range(1 if tactic.hurried else _PRICES):
            found = newton_solution(priced_program(compiled, prices), start, tactic, control)
            if found is None or found.miss > _NEARLY_MET:
                break
            start, tactic = found.forward, tactic._replace(warm=True)
            gap = widest_gap(compiled, start)
            if gap <= _NARROW and found.residual <= ACCEPTABLE:
                memory[unit_prices] = prices
                if gap <= _CLOSED:
                    break
                exact = _polished(on_branches(compiled, prices, start), start, tactic, control, {})
                return exact and exact._replace(residual=max(exact.residual, found.residual))
            least = _FIRST_PRICE * unit_prices(compiled, start) if prices is first else 0.0
            prices = np.maximum(_DEARER * prices, least)
        return found


def _polished(
    program: SmoothProgram, start: Pass, tactic: Tactic, control: Control, memory: dict[Any, Any]
) -> NewtonSolution | None:
    """The scales of a far start may not give all digits of a row, or of a lifted kink's zeros."""
    key, tol, aim = (WholeSolvers, program.rows.matrix.shape), control.tol, aim_for(control.tol)
    nearby = memory.pop(key, None) if tactic.resumed else None
    found = newton_solution(program, start, tactic, control, nearby)
    if found is None or found.residual > aim:
        return found
    if _MET < found.miss < _NEARLY_MET or (found.snapped and found.residual > tol):
        tactic = tactic._replace(warm=True, hurried=tactic.hurried or found.miss <= _MET)
        again = newton_solution(program, found.forward, tactic, control, found.nearby)
        if again is not None and again.residual <= aim and again.miss <= max(found.miss, _MET):
            found = again
    memory[key] = found.nearby
    return found
