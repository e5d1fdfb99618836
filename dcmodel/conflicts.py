"""Which constraints conflict where no feasible point was found, and how far each must move."""

import time
from contextlib import suppress
from dataclasses import replace
from decimal import ROUND_CEILING, Context

import numpy as np

from dcmodel.algorithms.checks import ACCEPTABLE
from dcmodel.algorithms.descent import Descent
from dcmodel.algorithms.methods import Auto
from dcmodel.algorithms.protocol import Halt, SubproblemSolution, Tactic
from dcmodel.algorithms.settings import Settings, Start, check_clock
from dcmodel.compiled.model import Compiled
from dcmodel.oracles.local import LocalOracle
from dcmodel.records import Array, Status
from dcmodel.reductions.elastic import Elastic, yielding

_STEPS = 40  # of each descent
_NAMED = 4
_IDLE = 1e-5  # a move or a price, relative to the largest, that counts as none
_MET = 1e-6  # of a constraint's size
_UPWARDS = Context(prec=3, rounding=ROUND_CEILING)


class Conflict:
    """Every move that it tells of has been seen to leave a feasible point.

    Attributes:
        together: Moves that all have to be made, by the name of each constraint.
        alone: Moves of which any one will do.
    """

    def __init__(self, model: Compiled, x: Array, settings: Settings, seconds: float) -> None:
        deadline = min(settings.deadline, time.perf_counter() + seconds)
        self.settings = Settings(Auto(), 0.0, 1e-7, _STEPS, deadline, 0, None, False, False)
        self.settings = replace(self.settings, thorough=False, start=Start.GIVEN)
        self.model, self.together, self.alone = model, dict[str, float](), dict[str, float]()
        # An equality mostly states a law, and an inequality a wish.
        choices = yielding(model, equalities=False), yielding(model, equalities=True)
        for conditions in filter(len, choices[: 1 + (choices[1].size > choices[0].size)]):
            if found := self._solve(elastic := Elastic(model, conditions), x, persistent=True):
                self._read(elastic, found)
                break

    def _solve(self, elastic: Elastic, x: Array, persistent: bool) -> SubproblemSolution | None:
        """Newton's method gives up soon where there is no feasible point. Convex steps do not."""
        oracle = LocalOracle(elastic.compiled, None, {}, self.settings.deadline)
        with suppress(Halt):
            check_clock(self.settings.deadline)
            newton, tol = oracle.newton if oracle.traits.continuous else None, self.settings.tol
            found = newton and newton.solve(newton.start(elastic.inward(x)), Tactic(False), tol)
            if found and found.point.feasible and (found.residual or 0.0) <= ACCEPTABLE:
                return found
            if persistent or newton is None:
                run = Descent(oracle, elastic.inward(x), self.settings).run()
                if run.status == Status.INTERRUPTED:
                    raise KeyboardInterrupt
                return run.solution if run.feasible else None
        return None

    def _read(self, elastic: Elastic, solution: SubproblemSolution) -> None:
        x, names = solution.point.x[: self.model.graph.n], self.model.conditions.names
        moves = elastic.moves(x)
        shares = moves / elastic.sizes
        moved = shares > max(_IDLE * shares.max(), _MET)
        for one in np.argsort(-shares)[: moved.sum()]:
            self.together[names[elastic.conditions[one]]] = moves[one]
        prices = _prices(elastic, solution) + moved
        count = min(_NAMED, np.count_nonzero(prices > _IDLE)) if moved.any() else 0
        for one in np.argsort(-prices, kind="stable")[:count]:
            single = Elastic(self.model, elastic.conditions[one : one + 1])
            enough = moved[one] and moved.sum() == 1
            if found := solution if enough else self._solve(single, x, persistent=False):
                self.alone[names[elastic.conditions[one]]] = single.moves(found.point.x)[0]

    def __str__(self) -> str:
        moves = self.alone or self.together
        parts = [f"{name} by {_rounded_up(move)}" for name, move in moves.items()]
        if len(parts) > _NAMED:
            parts[_NAMED:] = [f"{len(parts) - _NAMED:,} more by less"]
        joined = (", or " if self.alone else ", and ").join(parts)
        return f"The conflict ends if you relax {joined}." if parts else ""


def _rounded_up(move: float) -> str:
    return f"{float(_UPWARDS.create_decimal(f'{move:.5g}')):g}"


def _prices(elastic: Elastic, solution: SubproblemSolution) -> Array:
    """What relaxing each condition by its size would save. Without multipliers, those that bind."""
    rows = elastic.compiled.conditions
    if solution.multipliers is not None:
        duals = np.abs(rows.duals(solution.multipliers()))
    else:
        values = rows.g.at(solution.point.memo.forward.z)
        duals = (values >= -_MET * (1 + np.abs(rows.g.offset))) * 1.0
    own = slice(-elastic.conditions.size)  # The last rows are the signs of the moves.
    totals = np.bincount(rows.kinds.condition[own], duals[own])[elastic.conditions]
    return (totals * elastic.sizes).clip(max=1.0)
