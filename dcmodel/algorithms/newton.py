"""Newton steps on the model as typed, which the loop takes only if the model agrees."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from dcmodel.algorithms.checks import ACCEPTABLE, NOT_NEARBY
from dcmodel.algorithms.constraints import FIRM_WEIGHT, ExactPenalty
from dcmodel.algorithms.oracle import ExactSplit, NewtonMethod
from dcmodel.algorithms.protocol import ConvexModel, Draw, Halt, Point, SubproblemSolution, Tactic
from dcmodel.algorithms.settings import Start
from dcmodel.algorithms.strategy import Escape, RunState, Step, Strategy
from dcmodel.records import Status

# No start or tactic suits every model, so they take turns. A model is often typed in good units.
# A low emphasis keeps the objective from pulling a run away before it has met the constraints.
_RESTARTS = (
    (Draw.PLAIN, Tactic(warm=False, shortest=0.1, emphasis=1e-2, approach="tight", fitted=False)),
    (Draw.SMALL, Tactic(warm=False, shortest=1.0, approach="brisk", fitted=False)),
    (Draw.RANDOM, Tactic(warm=False, second_opinion=True, approach="spacious")),
    (Draw.WIDE, Tactic(warm=False, shortest=1e-3, emphasis=1e-2)),
    (Draw.WIDE, Tactic(warm=False, approach="spacious")),
    (Draw.RANDOM, Tactic(warm=False, approach="tight", fitted=False)),
    (Draw.WIDE, Tactic(warm=False, shortest=1e-3, approach="spacious")),
)


@dataclass
class _Attempts:
    due: int = 0  # the iteration from which the next may be made
    made: int = 0
    restarts: int = 0
    moves: list[float] = field(default_factory=list)  # that the constraints would have to make
    end: Point | None = None  # of the last round, feasible or not
    nearest: Point | None = None  # such an end, at which convex steps are to confirm a conflict
    conflict: tuple[int, Point] | None = None  # the iteration at which to give up, and the point
    last: SubproblemSolution | None = None
    cut_short: bool = False  # Some accepted point was not the end of its descent.
    settled: SubproblemSolution | None = None  # one that a further round has not improved


@dataclass(frozen=True)
class Newton(Strategy):
    """Proposes the point at which a Newton method ends, in place of the convex model's minimiser.

    Attributes:
        aim: The residual at which that point is critical.
        restarts: From other points, while no feasible point is known. A drawn start has them all
            at once. Any other has one after each attempt, and the rest before the run gives up.
        persistent: Try the slower interior method where steps near the start have failed.
        repaired: The start has been moved onto the convex constraints, if that was possible.
        rounds: Of an attempt. Each is scaled anew where the last one ended.
        for_better: Further restarts from a drawn start, once a feasible point is known.
        dear: Unknowns, from which the first failed restarts also relax the constraints.
        agreeing: So many of those, if they agree, end the restarts.
        confirming: The convex steps that may then still find a feasible point.
        rest: Iterations between two attempts. It doubles each time.
        headroom: How far above the multipliers the penalty weight is then set.
        tie: The share of φ's terms by which an accepted point may be higher.
        dearest: The most that feasibility alone may cost, as a penalty weight.
        revival: The share of their lengths by which idle entries leave their bounds for a last try.
    """

    method: NewtonMethod
    aim: float
    restarts: int = 0
    persistent: bool = True
    repaired: bool = True
    rounds: int = 3
    for_better: int = 3
    dear: int = 30
    agreeing: int = 3
    confirming: int = 12
    rest: int = 4
    headroom: float = 3.0
    tie: float = 1e-8
    dearest: float = 1e6
    revival: float = 0.3

    def propose(self, run: RunState, model: ConvexModel) -> SubproblemSolution | None:
        attempts, x, k = run.state(_Attempts), model.centre, len(run.history)
        last, traits = attempts.last, run.oracle.traits
        if last is not None and last.point is x and self._is_final(run, last) and traits.continuous:
            return last  # A point that meets the first-order conditions minimises its own model.
        if attempts.conflict is not None and k >= attempts.conflict[0] and not run.feasible:
            run.best = attempts.conflict[1]
            raise Halt(Status.LOCALLY_INFEASIBLE, NOT_NEARBY)
        unrepaired = x.objective == math.inf
        if k < attempts.due or (unrepaired and self.repaired):
            return None
        start, attempts.made = run.settings.start, attempts.made + 1
        resumed = not k and start == Start.INHERITED
        warm = resumed or (x.feasible and (k > 0 or start == Start.GIVEN))
        found = self._attempt(run, x, Tactic(warm, resumed=resumed))
        if found is None:
            run.announce("Newton steps found no better feasible point.")
        if found is None and unrepaired:
            run.first = run.oracle.start(x.x)  # It may show that the convex constraints conflict.
            run.consider(run.first)
        # Nobody has chosen a drawn start, so another is better than convex steps from a poor end.
        free = start == Start.DRAWN and traits.penalised and traits.continuous
        spare = self.for_better * free
        for _ in range(self.restarts if free else 1):
            spare -= run.feasible
            if (run.feasible and spare < 0) or (found is not None and self._will_do(found)):
                break
            other = self._restart(run)
            if other is not None and self._improves(other, x if found is None else found.point):
                found = other
        attempts.due = max(attempts.due, len(run.history) + self.rest * 2 ** (attempts.made - 1))
        if found is None and (nearest := attempts.nearest) is not None:
            attempts.nearest = None
            return SubproblemSolution(run.oracle.start(nearest.x))
        if found is None:
            return SubproblemSolution(run.first) if unrepaired else None
        return self._accept(run, found)

    def escape(self, run: RunState, step: Step) -> Escape | None:
        y = step.y
        lower = y.objective - self.aim * y.magnitude
        for found in self._further(run, step.solution) if y.feasible else ():
            if found is not None and found.point.feasible and found.point.objective < lower:
                return step.model, self._accept(run, found)
        return None

    def _further(
        self, run: RunState, end: SubproblemSolution
    ) -> Iterator[SubproblemSolution | None]:
        warm = Tactic(warm=True)
        # In a narrow curved valley, convex steps vanish and the slope is slight, far from its end.
        if run.state(_Attempts).cut_short and run.oracle.traits.continuous:
            yield self._attempt(run, end.point, warm)
        if self.persistent and self._is_critical(end):
            for start in self.method.revived(end, self.revival):
                yield self.method.solve(start, warm, run.settings.tol)

    def resume(self, run: RunState, step: Step) -> Point | None:
        while not run.feasible and run.state(_Attempts).restarts < self.restarts:
            if (found := self._restart(run)) is not None:
                run.consider(found.point)
                return self._accept(run, found).point
        return None

    def _accept(self, run: RunState, found: SubproblemSolution) -> SubproblemSolution:
        attempts, final = run.state(_Attempts), self._is_final(run, found)
        if run.weight:
            needed = found.needed if final else FIRM_WEIGHT
            run.weight = max(run.weight, self.headroom * needed)
        run.announce(f"A point from {run.oracle.route}, accepted.")
        attempts.last, attempts.cut_short = found, attempts.cut_short or not final
        return found

    def _restart(self, run: RunState) -> SubproblemSolution | None:
        attempts = run.state(_Attempts)
        if attempts.restarts >= self.restarts:
            return None
        kind, tactic = _RESTARTS[attempts.restarts % len(_RESTARTS)]
        attempts.restarts += 1
        if len(run.history) + 1 >= run.settings.max_iter:
            return None
        run.announce(f"Restart of Newton steps from {kind.value}.")
        start = self.method.draw(run.prober.rng.spawn(1)[0], kind)
        found = None if start is None else self._attempt(run, start, tactic)
        dear = run.first.x.size >= self.dear and len(attempts.moves) < 2 * self.agreeing
        return self._loosen(run) if dear and not run.feasible else found

    def _loosen(self, run: RunState) -> SubproblemSolution | None:
        """Seek the least move of the constraints. If several starts agree on it, give up sooner."""
        attempts = run.state(_Attempts)
        end, attempts.end = attempts.end, None
        move, point = (end and self.method.loosened(end.x, run.settings.tol)) or (math.nan, None)
        attempts.moves.append(move)
        if point is not None and move <= self.aim:
            return self._attempt(run, point, Tactic(warm=True))
        if sum(abs(one - move) <= self.aim * move for one in attempts.moves) == self.agreeing:
            run.announce("From every start, the constraints would have to move by as much.")
            attempts.restarts, attempts.due = self.restarts, run.settings.max_iter
            attempts.nearest = end
            assert point is not None  # It may break a convex constraint, and yet has a value.
            shown = replace(point, objective=point.regardless, satisfied=False)
            attempts.conflict = len(run.history) + self.confirming, shown
            run.constraints.hold_firm(run)
        return None

    def _attempt(self, run: RunState, x: Point, tactic: Tactic) -> SubproblemSolution | None:
        """The best feasible point of a few rounds, if it is no worse than x."""
        best, start, cold, warm = None, x, False, tactic.warm
        for _ in range(self.rounds):
            found = self.method.solve(start, tactic, run.settings.tol, run.reporter(start))
            if found is None:
                break
            y, cold = found.point, cold or not warm
            run.state(_Attempts).end = y
            # A solve that has diverged can end feasible too, at a value beyond all reason.
            sane = y.objective < (math.inf if self._is_critical(found) else x.merit(self.dearest))
            if best is not None and not self._is_critical(found) and _settles(best, y):
                run.state(_Attempts).settled = best
                break
            if (sane or x.feasible) and self._improves(found, x if best is None else best.point):
                best = found
                run.consider(y, self._price(found))  # The time may be up before the next round.
                if self._is_critical(found):
                    break
            nearer = sane and not start.feasible and y.excess < start.excess / 2
            if found.at_rest and (best is found or not warm):
                break
            if (
                nearer
                or (best is found and not (warm and start.feasible))
                or not (warm or y.feasible)
            ):
                start, warm = y, True
            elif warm and (cold or not self.persistent):
                break
            else:
                warm = not warm
            tactic = Tactic(warm)
        return best

    def _is_critical(self, solution: SubproblemSolution) -> bool:
        return solution.residual is not None and solution.residual <= self.aim

    def _will_do(self, solution: SubproblemSolution) -> bool:
        return solution.residual is not None and solution.residual <= max(self.aim, ACCEPTABLE)

    def _is_final(self, run: RunState, solution: SubproblemSolution) -> bool:
        return (
            self._is_critical(solution)
            or solution.at_rest
            or solution is run.state(_Attempts).settled
        )

    def _price(self, found: SubproblemSolution) -> float:
        """A weight at which a rival gains nothing from the tolerance of the constraints."""
        return self.headroom * found.needed if self._is_critical(found) else 0.0

    def _improves(self, found: SubproblemSolution, x: Point) -> bool:
        y, weight = found.point, self._price(found)
        tie = self.tie * x.magnitude + (found.noise if self._is_critical(found) else 0.0)
        higher = x.feasible and y.merit(weight) > x.merit(weight) + tie
        return y.feasible and not higher


def _settles(best: SubproblemSolution, next_point: Point) -> bool:
    """Whether a point that will do has been left with no more gain than its residual allows."""
    residual, y = best.residual or 0.0, best.point
    gain = y.objective - next_point.objective if next_point.feasible else 0.0
    return residual <= ACCEPTABLE and gain <= ACCEPTABLE * residual * y.magnitude


@dataclass(frozen=True)
class LeaveSlowSplit(Strategy):
    """Hands a smooth model over to Newton steps, once its split has crawled for long enough.

    Attributes:
        patience: Iterations, where each calls a conic solver and so costs about a Newton step.
        cheap_patience: The same on any other route.
        early: The same as the first, if it has no kink, and the penalty outweighs the objective.
            Until it does, the steps are still choosing a basin.
    """

    split: ExactSplit
    patience: int = 60
    cheap_patience: int = 1_000
    early: int = 10

    def advance(self, run: RunState, step: Step, point: Point) -> Point:
        patience = self.patience if step.solution.conic else self.cheap_patience
        settled = not run.weight or step.solution.needed < ExactPenalty.outweighed * run.weight
        if step.solution.conic and settled and not self.split.has_kinks:
            patience = self.early
        typed = None if len(run.history) % patience else self.split.as_typed(point.x)
        return (typed and typed.newton and run.switch(point)) or point


@dataclass(frozen=True)
class RoundRelaxation(Strategy):
    """Begins a model with integer variables beside a solution that ignores their being whole."""

    newton: NewtonMethod | None  # for the other entries, if there are any

    def propose(self, run: RunState, model: ConvexModel) -> SubproblemSolution | None:
        if run.history:
            return None
        x, tol = model.centre, run.settings.tol
        rounded = run.oracle.pieces.from_relaxation(x.x, FIRM_WEIGHT, tol)
        if rounded is not None and self.newton is not None:
            found = self.newton.solve(rounded.x, Tactic(warm=False), tol)
            rounded = found.point if found and found.point.feasible else rounded
        if rounded is None or not rounded.merit(FIRM_WEIGHT) < x.merit(FIRM_WEIGHT):
            return None
        run.weight = run.weight and FIRM_WEIGHT
        return SubproblemSolution(rounded)
