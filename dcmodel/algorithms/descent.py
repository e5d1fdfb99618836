"""One local descent: the state that the loop and its strategies share."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from dcmodel.algorithms.loop import algorithm_3
from dcmodel.algorithms.methods import label
from dcmodel.algorithms.oracle import Oracle
from dcmodel.algorithms.presets import Preset, is_textbook, opening_for, preset_for, relaxed_for
from dcmodel.algorithms.probing import Prober
from dcmodel.algorithms.protocol import Binding, ConvexModel, Halt, Point, SubproblemSolution, norm
from dcmodel.algorithms.refinement import LeaveOrigin
from dcmodel.algorithms.run import Boost
from dcmodel.algorithms.settings import Settings, Start
from dcmodel.algorithms.strategy import RunState, Step, Unconstrained
from dcmodel.algorithms.termination import Progress
from dcmodel.records import Array, Iteration, Status


class Descent(RunState):
    """Runs `algorithm_3` with a preset, by default that of the settings' method."""

    def __init__(
        self, oracle: Oracle, x0: Array, settings: Settings, preset: Preset | None = None
    ) -> None:
        super().__init__(oracle, x0, settings)
        if preset is not None:
            self.preset = preset
        self.own = not (oracle.split is None and is_textbook(settings.method))
        self._recovered: Point | None = None

    @cached_property
    def preset(self) -> Preset:
        """It is made only after the opening, which may leave the loop nothing to do."""
        return preset_for(self.settings, self.oracle)

    def iterations(self) -> Iterator[Iteration]:
        whole = self.oracle
        if (relaxed := relaxed_for(self.settings, whole, self.x0)) is not None:
            self.oracle = relaxed
            try:
                return (yield from self._steps())
            except Binding:
                self._begin_again(whole)
        opening = opening_for(self.settings, whole)
        if opening is None or not (yield from opening.iterations(self)):
            yield from self._steps()

    def _begin_again(self, whole: Oracle) -> None:
        """From the best point so far, as if the user had given it. Zero is no such guide."""
        self.announce("Going on with the whole model, as what was left out matters.")
        if self.history and self.best and norm(self.best.x) > LeaveOrigin.vanished * norm(self.x0):
            self.x0, self.settings = self.best.x, replace(self.settings, start=Start.GIVEN)
        self.go_on_with(whole)
        vars(self).pop("preset", None)
        self.best, self._recovered, self.weight, self._states = None, None, 0.0, {}

    def _steps(self) -> Iterator[Iteration]:
        while True:
            try:
                return (yield from algorithm_3(self))
            except Halt as halt:
                points = (strategy.recover(self, halt) for strategy in self.preset.strategies)
                self._recovered = next((point for point in points if point is not None), None)
                if self._recovered is None:
                    raise

    def begin_near(self) -> None:
        self.preset = preset_for(replace(self.settings, start=Start.GIVEN), self.oracle)

    def go_on_with(self, oracle: Oracle) -> None:
        self.oracle = oracle
        vars(self).pop("prober", None)

    def switch(self, x: Point) -> Point | None:
        typed = None if self.oracle.split is None else self.oracle.split.as_typed(x.x)
        point = None if typed is None else typed.adopt(x.x)
        if typed is None or point is None or point.objective == math.inf:
            return None
        typed.route = self.oracle.route
        self.go_on_with(typed)
        self.preset = preset_for(self.settings, typed)
        self._leave_method()
        self.announce("Going on with local splits of the model as typed.")
        best, self.best, self.first = self.best, None, typed.adopt(self.first.x)
        for known in (self.first, point) if best is None else (typed.adopt(best.x), point):
            self.consider(known)
        if not (self.weight and typed.traits.penalised):
            self.weight = 0.0
            self.preset.constraints.begin(self, point)
        self.state(Progress).forget()
        return point

    def _leave_method(self) -> None:
        if self.own and is_textbook(self.settings.method):
            self.own = False
            self.announce(f"The steps of {label(self.settings.method)} itself end here.")

    @property
    def constraints(self) -> Unconstrained:
        return self.preset.constraints

    @property
    def solved_once(self) -> bool:
        return self.oracle.traits.convex and self.preset.majorization.prox == 0

    @cached_property
    def prober(self) -> Prober:
        rng = np.random.default_rng(self.settings.seed)
        return Prober(self.oracle, rng, self.preset.majorization.prox)

    def start(self) -> Point:
        if self._recovered is not None:
            return self._recovered
        x = self.first = self.preset.start(self.x0)
        self.consider(x)
        for strategy in self.preset.strategies:
            strategy.begin(self, x)
        return x

    def minimise(self, model: ConvexModel) -> Step:
        """The DCA step. Before it counts as zero, the strategies may look for a better one."""
        step = self._proposed(model) or self.preset.majorization.minimise(self, model)
        if step.critical and not self.solved_once and step.solution.limit is None:
            self.consider(step.y, self.weight, solved=True)
            step = self._escaped(step) or step
        self.values.append(step.x.merit(self.weight) + self.oracle.frame.constant)
        self.consider(step.y, self.weight, solved=True)
        limit = step.solution.limit
        if limit is not None and (step.critical or limit.status == Status.INTERRUPTED):
            raise limit
        return step

    def _proposed(self, model: ConvexModel) -> Step | None:
        for strategy in self.preset.proposers:
            if (solution := strategy.propose(self, model)) is not None:
                step = self.measure(model, solution)
                step.kind = strategy.kind
                return step
        return None

    def _escaped(self, step: Step) -> Step | None:
        for strategy in self.preset.strategies:
            if (escape := strategy.escape(self, step)) is not None:
                model, solution = escape
                escaped = self.measure(model._replace(centre=step.x), solution)
                return replace(escaped, critical=False, kind="probe")
        return None

    def measure(self, model: ConvexModel, solution: SubproblemSolution) -> Step:
        x, y = model.centre, solution.point
        before = x.merit(self.weight)
        gain = math.inf if before == math.inf else before - y.merit(self.weight)
        if model.inertia is not None:  # The step lowers φ as that has tilted it.
            gain += model.inertia.dot(y.x - x.x)
        step = Step(model, solution, norm(y.x - x.x), gain)
        step.critical = self.preset.termination.is_critical(self, step)
        return step

    def record_step(self, step: Step, boost: Boost) -> Iteration:
        w = self._traced_slope(step) if self.settings.trace else None
        if not step.critical:
            self.consider(boost.point, self.weight)
        kind = step.kind or self.preset.majorization.kind
        kind = kind if step.solution.residual is None else "proposal"
        return self.record(
            step.x, w, step.y, step.length, boost, self.weight, kind, step.model.inertia
        )

    def _traced_slope(self, step: Step) -> Array:
        """The textbook's w, which has the slope of σ/2‖x‖² in it, and no inertia."""
        w, inertia = step.model.tangent.w, step.model.inertia
        if self.settings.sigma:
            w = w + self.settings.sigma * (self.oracle.frame.origin + step.x.x)
        return w if inertia is None else w - inertia

    def resume(self, step: Step) -> Point | None:
        """Where to go on from, if the critical point cannot be the answer."""
        for strategy in self.preset.strategies:
            if (point := strategy.resume(self, step)) is not None:
                self.state(Progress).forget()
                if strategy is not self.preset.constraints:  # The penalty is part of the method.
                    self._leave_method()
                return point
        self.solution = step.solution
        return None

    def advance(self, step: Step, point: Point) -> Point:
        for strategy in self.preset.advancers:
            point = strategy.advance(self, step, point)
        return point
