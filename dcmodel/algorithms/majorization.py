"""The convex model at a point, and the step to its minimiser."""

import math
from dataclasses import dataclass, replace

from dcmodel.algorithms.choosing import chosen_subgradient
from dcmodel.algorithms.protocol import (
    ConvexModel,
    Halt,
    Point,
    SubproblemSolution,
    Tactic,
    noise_between,
)
from dcmodel.algorithms.strategy import RunState, Step
from dcmodel.records import Status


@dataclass(frozen=True)
class FixedSplit:
    """g less a tangent of h, which lies above φ everywhere.

    Attributes:
        prox: The weight of a proximal term.
        loose: Take any clear descent, and solve in full only where the step seems to vanish.
    """

    prox: float = 0.0
    loose: bool = False

    def convex_model(self, run: RunState, x: Point) -> ConvexModel:
        tangent = run.oracle.tangent(x)
        if run.settings.subgradient is not None and not run.oracle.local:
            tangent = tangent._replace(w=chosen_subgradient(run, x, tangent.w))
        return ConvexModel(x, tangent, self.prox, run.weight, loose=self.loose)

    def minimise(self, run: RunState, model: ConvexModel) -> Step:
        solve = run.constraints.solve
        step = run.measure(model, solve(run, model))
        if step.critical and not step.solution.tight:
            step = run.measure(model, solve(run, model._replace(loose=False)))
        return step


class _LastStep:
    step: Step | None = None


@dataclass(frozen=True)
class InertialSplit(FixedSplit):
    """Adds γ times the last step to the subgradient."""

    gamma: float = 0.0

    def convex_model(self, run: RunState, x: Point) -> ConvexModel:
        model, last = super().convex_model(run, x), run.state(_LastStep).step
        if last is None or last.y is not x or not self.gamma:
            return model
        inertia = self.gamma * (x.x - last.x.x)
        tangent = model.tangent._replace(w=model.tangent.w + inertia)
        return model._replace(tangent=tangent, inertia=inertia)

    def minimise(self, run: RunState, model: ConvexModel) -> Step:
        """Only a step without inertia can show that x is critical, or that φ is unbounded."""
        step = None
        if model.inertia is not None:
            try:
                step = super().minimise(run, model)
            except Halt as halt:
                if halt.status not in (Status.UNBOUNDED, Status.SOLVER_ERROR):
                    raise
        if step is None or step.critical:
            plain = model if model.inertia is None else super().convex_model(run, model.centre)
            step = super().minimise(run, plain)
        run.state(_LastStep).step = step
        return step


@dataclass
class TrustRegion:
    radius: float | None = None


@dataclass(frozen=True)
class LocalSplit(FixedSplit):
    """A convex model that holds only near x, within a region that shrinks until the step descends.

    Attributes:
        acceptable: The share of the promised gain that a step must keep.
        good: The share that makes the region grow.
        smallest: The radius at which the run has come to rest.
        newton: Correct a step by Newton's method, with its integer entries held.
        first: The first radius, in the model's own lengths at the point.
        first_with_integers: The same where it must let a binary entry change.
    """

    acceptable: float = 0.05
    good: float = 0.6
    growth: float = 3.0
    shrinking: float = 0.25
    smallest: float = 1e-12
    largest: float = 1e3
    newton: bool = False
    first: float = 0.5
    first_with_integers: float = 1.0

    def minimise(self, run: RunState, model: ConvexModel) -> Step:
        region, x = run.state(TrustRegion), model.centre
        if region.radius is None:
            region.radius = self.first if run.oracle.boostable else self.first_with_integers
        while True:
            model = model._replace(radius=region.radius)
            try:
                solution = run.constraints.solve(run, model)
            except Halt as halt:
                if halt.status != Status.SOLVER_ERROR or region.radius < math.sqrt(self.smallest):
                    raise
                region.radius *= self.shrinking**2
                continue
            if x.objective == math.inf:
                return run.measure(model, solution)
            promised, noise = solution.predicted, noise_between(x, solution, run.weight)
            if not promised > noise or region.radius < self.smallest:
                return self._at_rest(run, model, solution, noise)
            if self._gain(run, x, solution) < self.good * promised and (
                run.oracle.penalised or self.newton
            ):
                solution = self._corrected(run, model, solution)
            gain = self._gain(run, x, solution)
            if gain >= self.acceptable * promised:
                if gain >= self.good * promised:
                    region.radius = min(
                        max(region.radius, self.growth * solution.reach), self.largest
                    )
                return run.measure(model, solution)
            region.radius = self.shrinking * min(region.radius, solution.reach)

    def _gain(self, run: RunState, x: Point, solution: SubproblemSolution) -> float:
        return x.merit(run.weight) - solution.point.merit(run.weight)

    def _corrected(
        self, run: RunState, model: ConvexModel, solution: SubproblemSolution
    ) -> SubproblemSolution:
        """The second-order correction, which bends the step back onto curved constraints."""
        y = solution.point
        try:
            other = (
                run.oracle.newton(y.x, Tactic(warm=True), run.settings.tol)
                if self.newton and y.objective < math.inf
                else None
            )
            other = other or run.oracle.argmin(model._replace(weight=run.weight, correction=y))
        except Halt as halt:
            if halt.status != Status.SOLVER_ERROR:
                raise
            return solution
        better = other.point.merit(run.weight) < solution.point.merit(run.weight)
        if not (better and run.constraints.admits(run, other.point)):
            return solution
        return other._replace(reach=solution.reach, residual=None)

    def _at_rest(
        self, run: RunState, model: ConvexModel, solution: SubproblemSolution, noise: float
    ) -> Step:
        x, y = model.centre, solution.point
        if self._gain(run, x, solution) < -noise or (x.feasible and not y.feasible):
            solution = solution._replace(point=x)
        run.state(TrustRegion).radius = None
        return replace(run.measure(model, solution), critical=True)
