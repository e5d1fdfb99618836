"""The convex model at a point, and the step to its minimiser."""

import math
from dataclasses import dataclass, replace

from dcmodel.algorithms.choosing import chosen_subgradient
from dcmodel.algorithms.oracle import ExactSplit, NewtonMethod
from dcmodel.algorithms.protocol import (
    ConvexModel,
    Halt,
    Point,
    RejectedStep,
    SubproblemSolution,
    Tactic,
    Tangent,
    noise_between,
    norm,
)
from dcmodel.algorithms.strategy import RunState, Step
from dcmodel.records import Status


@dataclass(frozen=True)
class Majorization:
    """Step 2 of the loop.

    Attributes:
        prox: The weight of a proximal term.
    """

    prox: float
    kind = "dca"  # of its steps

    def convex_model(self, run: RunState, x: Point) -> ConvexModel:
        return ConvexModel(x, run.oracle.tangent(x), self.prox, run.weight)

    def minimise(self, run: RunState, model: ConvexModel) -> Step:
        raise NotImplementedError


@dataclass(frozen=True)
class FixedSplit(Majorization):
    """g less a tangent of h, which lies above φ everywhere.

    Attributes:
        loose: Take any clear descent, and solve in full only where the step seems to vanish.
        increase_tolerance: The rise in φ, relative to its terms, that a minimiser may show.
        noise_tolerance: The same in multiples of the solver's error.
        same_point: The step, relative to the model's size, that is no move at all.
    """

    split: ExactSplit
    loose: bool = False
    increase_tolerance: float = 1e-3
    noise_tolerance: float = 1e4
    same_point: float = 1e-6

    def convex_model(self, run: RunState, x: Point) -> ConvexModel:
        tangent = run.oracle.tangent(x)
        if run.settings.subgradient is not None:
            tangent = Tangent(
                chosen_subgradient(run, self.split.h, x, tangent.w), tangent.constraints
            )
        return ConvexModel(x, tangent, self.prox, run.weight, loose=self.loose)

    def minimise(self, run: RunState, model: ConvexModel) -> Step:
        step = self._descending(run, model)
        if step.critical and not step.solution.tight:
            step = self._descending(run, model._replace(loose=False))
        return step

    def _descending(self, run: RunState, model: ConvexModel) -> Step:
        step = run.measure(model, run.constraints.solve(run, model))
        if not step.gain < 0:
            return step
        x, noise = step.x, noise_between(step.x, step.solution, run.weight)
        allowed = self.increase_tolerance * max(x.magnitude, step.y.magnitude)
        rose = step.gain < -(allowed + self.noise_tolerance * noise)
        if rose and step.length > self.same_point * norm(run.oracle.sizes(x.x)):
            raise RejectedStep(
                Status.SOLVER_ERROR,
                f"The subproblem's solution is worse than its start by {-step.gain:.3g}, so it is "
                "no minimiser. Try another solver, or check argmin and the subgradient.",
            )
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
        tangent = Tangent(model.tangent.w + inertia, model.tangent.constraints)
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
class LocalSplit(Majorization):
    """A convex model that holds only near x, within a region that shrinks until the step descends.

    Attributes:
        acceptable: The share of the promised gain that a step must keep.
        good: The share that makes the region grow.
        smallest: The radius at which the run has come to rest.
        unseen: The share of the radius below which a step is only the solver's error. Such steps
            can each gain a hair for ever, by leaving the constraints a hair further.
        newton: Corrects a step, with its integer entries held.
        first: The first radius, in the model's own lengths at the point.
        first_with_integers: The same where it must let a binary entry change.
    """

    acceptable: float = 0.05
    good: float = 0.6
    growth: float = 3.0
    shrinking: float = 0.25
    smallest: float = 1e-12
    unseen: float = 1e-8
    largest: float = 1e3
    newton: NewtonMethod | None = None
    first: float = 0.5
    first_with_integers: float = 1.0
    kind = "local"

    def minimise(self, run: RunState, model: ConvexModel) -> Step:
        region, x = run.state(TrustRegion), model.centre
        if region.radius is None:
            region.radius = self.first if run.oracle.traits.continuous else self.first_with_integers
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
            promised, noise = solution.predicted or 0.0, noise_between(x, solution, run.weight)
            still = solution.reach < self.unseen * min(region.radius, 1.0)
            if not promised > noise or still or region.radius < self.smallest:
                return self._at_rest(run, model, solution, noise)
            if self._gain(run, x, solution) < self.good * promised and (
                run.oracle.traits.penalised or self.newton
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
                self.newton.solve(y.x, Tactic(warm=True), run.settings.tol)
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
