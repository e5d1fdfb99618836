"""Uno, called in this process on a scaled program."""

import math
import signal
import threading
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from dcmodel.algorithms.protocol import Tactic, largest
from dcmodel.errors import is_users
from dcmodel.records import Array
from dcmodel.reductions.scaled import SecondOrderProgram
from dcmodel.signals import held_signals

_LOCK = threading.Lock()  # Uno's linear algebra keeps global state.
_ACTIVE_SET = 200  # unknowns, up to which the dense quadratic programs of SQP are quick
_FEW_ITERATIONS = 80  # where the other method can take over
_MANY_ITERATIONS = 1_000
# SQP that needs more iterations or a smaller trust region seldom ends anywhere good.
_HURRIED = {"max_iterations": 30, "TR_min_radius": 1e-3}
# A high first barrier smooths over shallow minima, and a low one keeps to the start's basin.
_COLD_BARRIER = 1.0
_WARM_BARRIER = 1e-6
_NEAR = 20  # iterations. A start that needs more is far from a solution, where a low one crawls.
_FAR_BARRIER = 0.1
_BARRIER = (
    "barrier_initial_parameter",
    "barrier_push_variable_to_interior_k1",
    "barrier_push_variable_to_interior_k2",
)
# Without room inside its constraints, an interior method stops moving long before it converges.
_AT_REST = 1e-6
_RESTING = 4  # iterations
_ACCURACY = 1e-2  # asked of Uno, relative to the user's tolerance
_FINEST = 1e-11
_FEASIBLE = 1e-9


@cache
def unopy() -> Any:
    """The module, or None if it cannot be imported."""
    try:
        import unopy
    except ImportError:
        return None
    return unopy


class _Watch:
    """Ends the solve on an exception, at the deadline, or once the iterates rest."""

    def __init__(self, deadline: float, may_rest: bool) -> None:
        self.deadline, self.may_rest = deadline, may_rest
        self.raised: list[BaseException] = []
        self.last: Array | float = math.inf
        self.resting = 0

    def __call__(self, u: Array, *_: Any) -> bool:
        if self.may_rest:
            self.resting = self.resting + 1 if largest(u - self.last) < _AT_REST else 0
            self.last = u.copy()
        late = time.perf_counter() >= self.deadline
        return late or bool(self.raised) or self.resting >= _RESTING

    def value(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Uno reads any exception as a point to step back from, so the others are carried out."""
        try:
            return function(*arguments)
        except BaseException as error:
            if is_users(error) or not isinstance(error, FloatingPointError):
                self.raised.append(error)
            raise

    def fill(self, function: Callable[..., Array], *arguments: Any) -> None:
        values = self.value(function, *arguments[:-1])
        if not math.isfinite(np.add.reduce(values)):
            raise FloatingPointError
        arguments[-1][:] = values


def _model(program: SecondOrderProgram, watch: _Watch) -> Any:
    uno = unopy()
    jacobian, hessian = program.jacobian_places, program.entries.hessian_places
    number = np.cumsum(program.program.free) - 1
    model = uno.Model(
        uno.PROBLEM_NONLINEAR,
        program.free.size,
        program.lower,
        program.upper,
        uno.ZERO_BASED_INDEXING,
    )
    objective = partial(watch.value, program.objective)
    model.set_objective(uno.MINIMIZE, objective, partial(watch.fill, program.gradient))
    if program.equality.size:
        model.set_constraints(
            program.equality.size,
            partial(watch.fill, program.constraints),
            np.where(program.equality, 0.0, -np.inf),
            np.zeros(program.equality.size),
            jacobian.rows.size,
            jacobian.rows,
            number[jacobian.columns],
            partial(watch.fill, program.jacobian),
        )
    model.set_lagrangian_hessian(
        hessian.rows.size,
        uno.LOWER_TRIANGLE,
        number[hessian.rows],
        number[hessian.columns],
        partial(watch.fill, program.hessian),
    )
    model.set_lagrangian_sign_convention(uno.MULTIPLIER_POSITIVE)
    model.set_initial_primal_iterate(program.first())
    return model


def solve_by_uno(
    program: SecondOrderProgram, tactic: Tactic, tol: float, deadline: float
) -> tuple[Array, Array]:
    """The last point and its multipliers: by SQP if warm and small, else by an interior method."""
    small, accuracy = program.free.size <= _ACTIVE_SET, max(_ACCURACY * tol, _FINEST)
    options = {
        "logger": "SILENT",
        "max_iterations": _FEW_ITERATIONS if small else _MANY_ITERATIONS,
        "primal_tolerance": min(accuracy, _FEASIBLE),
        "dual_tolerance": accuracy,
        "bound_relaxation_factor": 0.0,  # A bound may be the edge of a domain.
        "barrier_initial_parameter": _COLD_BARRIER,
        "TR_radius": tactic.radius,
    }
    if not tactic.warm:
        return _optimized(program, "ipopt", options, _Watch(deadline, may_rest=small))[:2]
    if tactic.hurried:
        options |= _HURRIED
    if tactic.ceiling < math.inf:  # Its tangent can stay out of reach for long.
        options["switch_to_optimality_requires_linearized_feasibility"] = False
    watch, near = _Watch(deadline, may_rest=False), options | dict.fromkeys(_BARRIER, _WARM_BARRIER)
    if small or tactic.hurried:
        return _optimized(program, "filtersqp" if small else "ipopt", near, watch)[:2]
    u, duals, cut = _optimized(program, "ipopt", near | {"max_iterations": _NEAR}, watch)
    if cut:
        far = options | dict.fromkeys(_BARRIER, _FAR_BARRIER)
        u, duals, _ = _optimized(program, "ipopt", far, watch)
    return u, duals


def _optimized(
    program: SecondOrderProgram, preset: str, options: dict[str, Any], watch: _Watch
) -> tuple[Array, Array, bool]:
    """Also whether it ran out of iterations."""
    uno = unopy()
    solver = uno.UnoSolver()
    solver.set_preset(preset)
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
    duals = np.array(result.constraint_dual_solution)[: program.row_units.size]
    cut = result.optimization_status == uno.OptimizationStatus.ITERATION_LIMIT
    return np.array(result.primal_solution)[: program.free.size], duals, cut
