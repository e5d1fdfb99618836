"""Uno, called in this process on a scaled program."""

import math
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np

from dcmodel.algorithms.protocol import Tactic
from dcmodel.errors import is_users
from dcmodel.records import Array
from dcmodel.reductions.residual import NewtonSolution
from dcmodel.reductions.scaled import SecondOrderProgram
from dcmodel.reductions.smooth import SmoothProgram
from dcmodel.signals import held_signals
from dcmodel.solvers.control import Control
from dcmodel.sparse import total

_LOCK = threading.RLock()  # Uno's linear algebra keeps global state.
# Unknowns, up to which SQP is quick. Beyond that, it also prints when it runs out of space.
_ACTIVE_SET = 60
_SQP_ITERATIONS, _INTERIOR_ITERATIONS = 80, 300
# SQP that needs more iterations or a smaller trust region seldom ends anywhere good.
_HURRIED = {"max_iterations": 30, "TR_min_radius": 1e-3}
_FEASIBLE = 1e-9


@cache
def unopy() -> Any:
    """The module, or None if it cannot be imported."""
    try:
        import unopy
    except ImportError:
        return None
    return unopy


def suits_uno(program: SmoothProgram, tactic: Tactic) -> bool:
    """Its SQP needs no room inside the constraints, and keeps to the basin of a start."""
    by_sqp = tactic.warm and program.free.sum() <= _ACTIVE_SET
    by_sqp &= not program.has_apex
    scalar = program.scalar_rows == program.rows.size
    return bool(by_sqp or tactic.second_opinion) and scalar and unopy() is not None


class _Watch:
    """Makes the reports, and ends the solve on an exception or at the deadline."""

    def __init__(self, program: SecondOrderProgram, control: Control) -> None:
        self.program, self.control, self.count = program, control, 0
        self.raised: list[BaseException] = []

    def __call__(self, u: Array, *_: Any) -> bool:
        self.count += 1
        if self.count % self.control.interval(self.program) == 0:
            with suppress(BaseException):  # It is in `raised`, unless u is just outside a domain.
                self.value(self.control.report_at, self.program, u[: self.program.free.size])
        return time.perf_counter() >= self.control.deadline or bool(self.raised)

    def value(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Uno only ever sees an error to step back from. Any other is raised once it returns."""
        try:
            return function(*arguments)
        except BaseException as error:
            if is_users(error) or not isinstance(error, FloatingPointError):
                self.raised.append(error)
            raise FloatingPointError from None

    def fill(self, function: Callable[..., Array], inputs: int, *arguments: Any) -> None:
        """Uno passes the inputs, an array for the values, and from version 0.5 a context."""
        values = self.value(function, *arguments[:inputs])
        if not math.isfinite(total(values)):
            raise FloatingPointError
        arguments[inputs][:] = values


def _model(program: SecondOrderProgram, watch: _Watch) -> Any:
    uno = unopy()
    jacobian, hessian = program.jacobian_places, program.entries.hessian_places
    number = np.cumsum(program.program.free) - 1
    base = [uno.ZERO_BASED_INDEXING] if hasattr(uno, "ZERO_BASED_INDEXING") else []  # before 0.5
    model = uno.Model(uno.PROBLEM_NONLINEAR, program.free.size, program.lower, program.upper, *base)
    model.set_objective(
        uno.MINIMIZE,
        lambda u, *_: watch.value(program.objective, u),
        partial(watch.fill, program.gradient, 1),
    )
    if program.equality.size:
        model.set_constraints(
            program.equality.size,
            partial(watch.fill, program.constraints, 1),
            np.where(program.equality, 0.0, -np.inf),
            np.zeros(program.equality.size),
            jacobian.rows.size,
            jacobian.rows,
            number[jacobian.columns],
            partial(watch.fill, program.jacobian, 1),
        )
    model.set_lagrangian_hessian(
        hessian.rows.size,
        uno.LOWER_TRIANGLE,
        number[hessian.rows],
        number[hessian.columns],
        partial(watch.fill, program.hessian, 3),
    )
    model.set_lagrangian_sign_convention(uno.MULTIPLIER_POSITIVE)
    model.set_initial_primal_iterate(program.first())
    return model


def uno_solution(program: SecondOrderProgram, tactic: Tactic, control: Control) -> NewtonSolution:
    options = {
        "logger": "SILENT",
        "max_iterations": _SQP_ITERATIONS if tactic.warm else _INTERIOR_ITERATIONS,
        "primal_tolerance": min(control.accuracy, _FEASIBLE),
        "dual_tolerance": control.accuracy,
        "bound_relaxation_factor": 0.0,  # A bound may be the edge of a domain.
        "barrier_initial_parameter": 1.0,
        "TR_radius": tactic.radius,
    }
    if tactic.hurried:
        options |= _HURRIED
    if tactic.ceiling < math.inf:  # Its tangent can stay out of reach for long.
        options["switch_to_optimality_requires_linearized_feasibility"] = False
    uno, watch = unopy(), _Watch(program, control)
    solver = uno.UnoSolver()
    solver.set_preset("filtersqp" if tactic.warm else "ipopt")
    for name, value in options.items():
        solver.set_option(name, value)
    solver.set_termination_callback(watch)
    model = _model(program, watch)
    with _LOCK, held_signals() as watch.raised:
        try:
            result = solver.optimize(model)
        finally:
            if hasattr(signal, "siginterrupt"):  # Uno leaves Ctrl-C unable to end a blocking call.
                signal.siginterrupt(signal.SIGINT, True)
    if result.optimization_status == uno.OptimizationStatus.USER_INTERRUPTION:
        raise KeyboardInterrupt
    u, duals = np.array(result.primal_solution), np.array(result.constraint_dual_solution)
    return program.judged(u[: program.free.size], duals, control.tol, "Newton (Uno)")
