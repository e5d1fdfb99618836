"""From a call's options to a descent that is ready to run."""

import gc
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dcmodel.algorithms.descent import Descent
from dcmodel.algorithms.methods import label
from dcmodel.algorithms.presets import is_textbook
from dcmodel.algorithms.settings import Settings, Start
from dcmodel.compiled.compiler import Compiler
from dcmodel.compiled.model import Compiled
from dcmodel.conflicts import Conflict
from dcmodel.errors import ModelError
from dcmodel.expressions.constants import same_values
from dcmodel.oracles.diagnosis import WORST
from dcmodel.oracles.factory import CompiledFactory
from dcmodel.oracles.graduated import after_convex_step, graduated_start
from dcmodel.oracles.local import LocalOracle
from dcmodel.oracles.write_back import write_back
from dcmodel.records import Array, Status
from dcmodel.reductions.definitions import definitions_of
from dcmodel.result import Result, result_of
from dcmodel.solvers.choice import Solver, first_solver, is_chained, is_large
from dcmodel.starts.drawn import starting_point
from dcmodel.starts.given import given_values
from dcmodel.starts.warm_start import WarmStart
from dcmodel.subproblem.choice import resolve_solver

_FOR_CONFLICT = 3.0  # seconds, or as long as the solve took
_SHARP_TOL, _SHARPENING = 1e-13, 200  # the second in iterations
_RESUMED = " It resumed from the variables' earlier values: give x0 to start afresh."


@contextmanager
def collector_paused() -> Iterator[None]:
    """Compiling frees nothing, and each sweep of the garbage collector visits the whole model."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


class Launch(NamedTuple):
    """A compiled model with its solver, a start, and the settings that know its kind."""

    factory: CompiledFactory
    start: Array
    settings: Settings
    given: Mapping[int, Array]
    compile_seconds: float
    values: Mapping[int, Any]
    resumed: bool


def _with_conflict(launch: Launch, result: Result) -> str:
    """The message, which now names the worst constraint only if that is part of the conflict."""
    model = launch.factory.typed()
    if model.conditions.conflict:
        return result.message
    x = model.layout.write(result._values, np.zeros(model.layout.n))
    with np.errstate(all="ignore"):
        conflict = Conflict(
            model, x, launch.settings, max(_FOR_CONFLICT, result.timings.subproblem)
        )
    if not conflict.together:
        return result.message
    head, mark, worst = result.message.partition(WORST)
    named = any(name in worst for name in conflict.alone or conflict.together)
    return f"{head.rstrip()} {conflict}" + f" {mark}{worst}" * named


def _may_define(compiled: Compiled) -> bool:
    rows = compiled.conditions
    equalities = rows.has_twins or rows.equality.any() or rows.dc_equality.any()
    return bool(equalities) and not compiled.convex and is_large(compiled)


def _with_definitions_met(typed: Compiled, x: Array) -> Array:
    """Not along a chain, where a control would take up the states' noise, divided by the step."""
    if is_chained(typed) and typed.derived(first_solver) is Solver.NEWTON:
        return x
    defined = typed.derived(definitions_of)
    return defined.met(x) if defined else x


def _may_graduate(compiled: Compiled) -> bool:
    """Convex steps on a small split do as much by their low first penalty."""
    return bool(compiled.dc_constraints.size) and (compiled.typed or is_large(compiled))


def _resumes_newton(warm: WarmStart | None, settings: Settings, solver: str | None) -> bool:
    """Whether Newton's method ended the last run, and is free to take this one from its start."""
    return warm is not None and warm.by_newton and not (is_textbook(settings.method) or solver)


class Launcher:
    """What one call on a problem leaves for the next: its compiled forms and its warm start.

    Args:
        began: When the work on the model began. The first result owns that time.
    """

    def __init__(self, compiler: Compiler, began: float) -> None:
        self.compiler, self.model = compiler, compiler.model
        self.warm: WarmStart | None = None
        self.last: tuple[Status, dict[int, Array] | None, Mapping[int, Any]] | None = None
        if compiler.ready:
            compiler.current().form()
        self.unreported = time.perf_counter() - began

    def prepare(
        self,
        settings: Settings,
        x0: Any,
        solver: str | None = None,
        options: Mapping[str, Any] | None = None,
        single: bool = False,
    ) -> Launch:
        """A `single` descent runs in this process alone, and so may keep the last one's scales."""
        solver = resolve_solver(solver, options)
        given = given_values(self.model.variables, x0)
        began = time.perf_counter()
        textbook = is_textbook(settings.method)
        warm = self._warm_for(given) if x0 is None else None
        snapshot = self.compiler.current(single and _resumes_newton(warm, settings, solver))
        factory = CompiledFactory.of(snapshot, textbook, solver, options)
        if settings.subgradient is not None and (not textbook or factory.compiled.typed):
            raise ModelError(
                'subgradient= needs a textbook method such as "dca", and an exact split g − h.'
            )
        if textbook or not (
            factory.relaxed_route() or factory.oracle(settings.deadline).multipliers
        ):
            factory.compile_route()
        seconds = self.unreported + time.perf_counter() - began
        self.unreported = 0.0
        start = starting_point(factory.compiled, given, settings.seed, careful=not textbook)
        if not (given or textbook) and _may_define(factory.compiled):
            start = _with_definitions_met(factory.typed(), start)
        if not (given or textbook or solver) and _may_graduate(factory.compiled):
            drawn, start = start, graduated_start(factory.typed(), start, settings)
            if start is not drawn:
                settings = replace(settings, start=Start.GIVEN)
            elif factory.compiled is not snapshot.form():
                start = after_convex_step(snapshot.split, factory.typed(), start, settings)
        if given:
            # Values that the user has set are a start like any other.
            settings = replace(settings, start=Start.INHERITED if warm else Start.GIVEN)
        resumed = bool(given) and x0 is None
        return Launch(factory, start, settings, given, seconds, snapshot.values, resumed)

    def _warm_for(self, given: Mapping[int, Array]) -> WarmStart | None:
        """The last run's, if these values are where it ended."""
        layout, warm = self.compiler.layout, self.warm
        if warm is None or len(given) < len(layout.blocks):
            return None
        return warm if warm.leads_to(layout.write(given, np.zeros(layout.n))) else None

    def record(self, launch: Launch, result: Result, local: bool = True) -> None:
        """Add to the result what only the launch knows. The start matters if it is `local`."""
        result.timings.compile, result._variables = launch.compile_seconds, self.model.variables
        if result.status in (Status.INFEASIBLE, Status.LOCALLY_INFEASIBLE):
            with suppress(KeyboardInterrupt):
                result.message = _with_conflict(launch, result)
        if local and launch.resumed:
            result.resumed = True
            result.message += _RESUMED
        # A proof that runs out of time has still descended to its best point.
        solved = result.status == Status.CONVERGED or (not local and result.feasible)
        solved &= result.status != Status.UNBOUNDED
        point = {key: value.copy() for key, value in result._values.items()} if solved else None
        self.last = result.status, point, launch.values

    def solved_point(self) -> dict[int, Array]:
        """The last solution, if it is one for the parameters' present values."""
        if self.last is None:
            raise ModelError("There is no solution to differentiate. Solve the problem first.")
        (status, point, then), now = self.last, self.compiler.current().values
        if point is None:
            raise ModelError(
                f"There is no derivative, as the last solve did not converge: it ended {status}."
            )
        for one in self.model.parameters:
            if not same_values(then[id(one)], now[id(one)]):
                raise ModelError(
                    f"The parameter {one.name()} has changed since the last solve. Solve again."
                )
        return point

    def sharpened(self, point: Mapping[int, Array]) -> Mapping[int, Array]:
        """A solution to more digits, if a short descent gives that. It sets no variable."""
        settings = Settings.checked("auto", tol=_SHARP_TOL, max_iter=_SHARPENING)
        factory = CompiledFactory.of(self.compiler.current())
        start = starting_point(factory.compiled, point, 0)
        settings = replace(settings, start=Start.GIVEN, thorough=False)
        descent = Descent(factory.oracle(settings.deadline), start, settings).run()
        return result_of(descent, factory, "auto")._values if descent.best else point

    def descent(self, launch: Launch) -> tuple[Descent, Callable[[], Result]]:
        """The descent, and a function that sets the variables and gives its result so far."""
        factory, start, settings, given, *_ = launch
        warm, self.warm = self.warm if settings.start == Start.INHERITED else None, None
        if _resumes_newton(warm, settings, factory.solver):
            factory = replace(factory, compiled=factory.typed(), rewritten=False)
        oracle = factory.oracle(settings.deadline)
        if warm:
            oracle.memory = warm.memory
        if 0 < len(given) < len(self.model.variables) and not is_textbook(settings.method):
            layout = factory.compiled.layout
            oracle.held = np.repeat([block.id in given for block in layout.blocks], layout.lengths)
        descent = Descent(oracle, start, settings)

        def finish() -> Result:
            write_back(self.model, descent)
            if descent.best is not None:
                last = descent.oracle
                newton = last.memory if isinstance(last, LocalOracle) else {}
                x = oracle.frame.origin + descent.best.x
                self.warm = WarmStart(x, oracle.memory | newton, bool(newton))
            result = result_of(descent, factory, label(settings.method))
            self.record(launch, result)
            return result

        return descent, finish
