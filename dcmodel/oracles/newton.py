"""Newton's method on a smooth program, by Uno, or by L-BFGS-B where there are only bounds."""

import math
import os
import threading
import time
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from dcmodel.algorithms.protocol import ROUNDING, Multipliers
from dcmodel.algorithms.settings import check_clock
from dcmodel.evaluation.passes.derivatives import Jacobians
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.oracles.lengths import scales_at
from dcmodel.oracles.smooth import Pattern, SmoothProgram
from dcmodel.records import Array

OPT = eval(os.environ.get("OPT", "{}"))
_UNO = threading.Lock()  # Its linear algebra keeps global state.
_ITERATIONS = 300
_ACTIVE_SET = 200  # unknowns, up to which the dense quadratic programs of SQP are quick
_WARM_BARRIER = 1e-6  # so small that the first steps do not leave the start's basin
_NUDGE = 1e-4  # of the lengths, so that no symmetry holds the run on a saddle
_DENSE_NEWTON = 200_000  # entries of a Hessian, above which gradients alone are the quicker
_ACCURACY = 1e-2  # asked of the solver, relative to the user's tolerance
_QUASI_NEWTON_STEPS = 20_000


class NewtonSolution(NamedTuple):
    forward: Pass
    multipliers: Multipliers
    residual: float
    noise: float
    route: str


@cache
def _unopy() -> Any:
    try:
        import unopy
    except ImportError:
        return None
    return unopy


class _Callbacks:
    """The program in the scaled step u = (x − start) / lengths, with its rows scaled too."""

    def __init__(self, program: SmoothProgram, start: Pass, sides: list[Array], warm: bool) -> None:
        compiled = program.compiled
        self.program, self.sides, self.free = program, sides, np.flatnonzero(program.free)
        self.poles = [batch.span for batch in compiled.graph.batches if batch.operation.pole]
        scales = scales_at(compiled, start)
        self.start, self.lengths = start.z[: compiled.layout.n], scales.lengths
        if OPT.get("unscaled"):
            self.lengths = np.ones(self.start.size)
        self.box = compiled.conditions.lower, compiled.conditions.upper
        self.lower, self.upper = (
            ((side - self.start) / self.lengths)[self.free] for side in self.box
        )
        slopes = np.abs(program.gradient(start, compiled.g) * self.lengths)[self.free]
        self.unit = max(float(slopes.max()), scales.objective / slopes.size) / OPT.get("obj", 1)
        if OPT.get("unscaled"):
            self.unit = max(1, float(slopes.max()) / 100)
        self.base = float(compiled.g.dot(start.z))
        self.row_units = np.ones(program.rows.size)
        self._key, self._forward = b"", start
        self._jacobians: Jacobians | None = None

    def first(self) -> Array:
        nudge = _NUDGE * np.random.default_rng(0).uniform(-1, 1, self.free.size)
        return np.where((self.lower < -_NUDGE) & (self.upper > _NUDGE), nudge, 0.0)

    def x(self, u: Array) -> Array:
        x = self.start.copy()
        x[self.free] += self.lengths[self.free] * u
        return x.clip(*self.box)

    def forward(self, u: Array) -> Pass:
        """Raises outside a domain or beyond a pole, which makes the solver step back."""
        key = u.tobytes()
        if key != self._key:
            forward = self.program.tape.forward(self.x(u))
            z = forward.z
            crossed = any(
                ((z[span] > 0) != side).any() for span, side in zip(self.poles, self.sides)
            )
            if crossed or not math.isfinite(z.sum()):
                raise FloatingPointError
            self._key, self._forward, self._jacobians = key, forward, None
        return self._forward

    def jacobians(self, u: Array) -> Jacobians:
        forward = self.forward(u)
        self._jacobians = self._jacobians or self.program.derivatives.jacobians(forward)
        return self._jacobians

    def objective(self, u: Array) -> float:
        return (float(self.program.compiled.g.dot(self.forward(u).z)) - self.base) / self.unit

    def gradient(self, u: Array) -> Array:
        gradient = self.program.gradient(self.forward(u), self.program.compiled.g)
        return (gradient * self.lengths)[self.free] / self.unit

    def constraints(self, u: Array) -> Array:
        return self.program.values(self.forward(u).z) / self.row_units

    def jacobian(self, u: Array, pattern: Pattern) -> Array:
        entries = pattern.entries(self.program.rows.matrix @ self.jacobians(u).z)
        return entries * self.lengths[pattern.columns] / self.row_units[pattern.rows]

    def hessian(self, u: Array, objective: float, multipliers: Array, pattern: Pattern) -> Array:
        weights = self.program.weights(objective / self.unit, multipliers / self.row_units)
        hessian = self.program.hessian(self.forward(u), self.jacobians(u), weights)
        return pattern.entries(hessian) * self.lengths[pattern.rows] * self.lengths[pattern.columns]

    def scale_rows(self, pattern: Pattern) -> None:
        """By the largest slope of each, so that no row's units matter."""
        steepest = np.zeros(self.row_units.size)
        np.maximum.at(steepest, pattern.rows, np.abs(self.jacobian(0 * self.lower, pattern)))
        if OPT.get("unscaled"):
            self.row_units = np.maximum(1, steepest / 100)
            return
        values = np.abs(self.constraints(0 * self.lower))
        steepest = np.maximum(steepest, OPT.get("val", 1e-2) * values)
        self.row_units = np.where((steepest > 0) & np.isfinite(steepest), steepest, 1.0) / OPT.get(
            "row", 1
        )


def newton_solution(
    program: SmoothProgram, start: Pass, sides: list[Array], warm: bool, tol: float, deadline: float
) -> NewtonSolution | None:
    """Where the method ends, with the residual there, or None if it cannot run."""
    check_clock(deadline)
    callbacks, patterns = _Callbacks(program, start, sides, warm), program.patterns
    has_hessian = patterns is not None and _unopy() is not None
    try:
        if not program.rows.size and not (
            has_hessian and patterns and patterns[1].keys.size <= _DENSE_NEWTON
        ):
            u, duals, route = _quasi_newton(callbacks, tol, deadline), np.zeros(0), "L-BFGS-B"
        elif has_hessian and patterns:
            (u, duals), route = _uno(callbacks, *patterns, warm, tol, deadline), "Newton (Uno)"
        else:
            return None
        forward = callbacks.forward(u)
    except (FloatingPointError, RuntimeError):
        return None
    return _judged(program, forward, duals * callbacks.unit / callbacks.row_units, tol, route)


def _quasi_newton(callbacks: _Callbacks, tol: float, deadline: float) -> Array:
    def value_and_gradient(u: Array) -> tuple[float, Array]:
        try:
            return callbacks.objective(u), callbacks.gradient(u)
        except FloatingPointError:
            return math.inf, np.zeros(u.size)

    def watch(_: Array) -> None:
        if time.perf_counter() >= deadline:
            raise StopIteration

    return optimize.minimize(
        value_and_gradient,
        callbacks.first(),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(callbacks.lower, callbacks.upper),
        callback=watch,
        options={"ftol": _ACCURACY**2 * tol, "gtol": tol, "maxiter": _QUASI_NEWTON_STEPS},
    ).x


def _uno(
    callbacks: _Callbacks,
    jacobian: Pattern,
    hessian: Pattern,
    warm: bool,
    tol: float,
    deadline: float,
) -> tuple[Array, Array]:
    unopy, program = _unopy(), callbacks.program
    interrupted: list[BaseException] = []

    def guarded(function: Callable[..., Any], fills: bool = True) -> Callable[..., Any]:
        """Uno reads any exception as a point to step back from, so Ctrl-C must be carried out."""

        def call(*arguments: Any) -> Any:
            try:
                if not fills:
                    return function(*arguments)
                values = function(*arguments[:-1])
                if not math.isfinite(values.sum()):
                    raise FloatingPointError
                arguments[-1][:] = values
            except FloatingPointError:
                raise
            except BaseException as error:
                interrupted.append(error)
                raise

        return call

    n, m, number = callbacks.free.size, program.rows.size, np.cumsum(program.free) - 1
    model = unopy.Model(
        unopy.PROBLEM_NONLINEAR, n, callbacks.lower, callbacks.upper, unopy.ZERO_BASED_INDEXING
    )
    model.set_objective(
        unopy.MINIMIZE, guarded(callbacks.objective, fills=False), guarded(callbacks.gradient)
    )
    if m:
        callbacks.scale_rows(jacobian)
        model.set_constraints(
            m,
            guarded(callbacks.constraints),
            np.where(program.equality, 0.0, -np.inf),
            np.zeros(m),
            jacobian.keys.size,
            jacobian.rows,
            number[jacobian.columns],
            guarded(lambda u: callbacks.jacobian(u, jacobian)),
        )
    model.set_lagrangian_hessian(
        hessian.keys.size,
        unopy.LOWER_TRIANGLE,
        number[hessian.rows],
        number[hessian.columns],
        guarded(lambda u, objective, duals: callbacks.hessian(u, objective, duals, hessian)),
    )
    model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
    model.set_initial_primal_iterate(callbacks.first())
    solver = unopy.UnoSolver()
    active_set = warm and n <= _ACTIVE_SET
    solver.set_preset("filtersqp" if active_set else "ipopt")
    accuracy = max(_ACCURACY * tol, 1e-11)
    options = {
        "logger": "SILENT",
        "max_iterations": OPT.get("iters", _ITERATIONS),
        "primal_tolerance": min(accuracy, 1e-9),
        "dual_tolerance": accuracy,
        "bound_relaxation_factor": 0.0,
        **OPT.get("uno", {}),
    }
    if warm and not active_set:
        options["barrier_initial_parameter"] = _WARM_BARRIER
        options["barrier_push_variable_to_interior_k1"] = _WARM_BARRIER
        options["barrier_push_variable_to_interior_k2"] = _WARM_BARRIER
    for name, value in options.items():
        solver.set_option(name, value)
    solver.set_termination_callback(lambda *_: bool(interrupted) or time.perf_counter() >= deadline)
    with _UNO:
        result = solver.optimize(model)
    if interrupted:
        raise interrupted[0]
    if result.optimization_status == unopy.OptimizationStatus.USER_INTERRUPTION:
        raise KeyboardInterrupt
    if OPT.get("v"):
        print(warm, result.optimization_status, result.solution_status, result.number_iterations)
    return np.array(result.primal_solution)[:n], np.array(result.constraint_dual_solution)[:m]


def _judged(
    program: SmoothProgram, forward: Pass, duals: Array, tol: float, route: str
) -> NewtonSolution:
    """The solver's word counts for nothing: the residual is that of the model, at its own scales."""
    compiled, conditions = program.compiled, program.compiled.conditions
    x, (lengths, size) = forward.z[: program.tape.n], scales_at(compiled, forward)
    duals = np.nan_to_num(np.where(program.equality, duals, duals.clip(0)))
    gradient = program.gradient(forward, program.weights(1.0, duals))
    # A bound takes the slope that points at it, at the price of the distance left.
    distance = np.where(gradient > 0, x - conditions.lower, conditions.upper - x)
    slopes = (np.abs(gradient) * np.minimum(lengths, distance))[program.free]
    slack = np.abs(duals * program.values(forward.z)).sum()
    residual = (np.linalg.norm(slopes) + slack) / size
    bounds = -gradient * (distance < lengths)
    convex, dc = np.split(duals, [conditions.equality.size])
    noise = (
        slack
        + (ROUNDING + tol**2) * size
        + float(np.abs(bounds).dot(np.minimum(distance, lengths)))
    )
    multipliers = Multipliers(convex, bounds, dc)
    return NewtonSolution(
        forward, multipliers, float(np.nan_to_num(residual, nan=np.inf)), noise, route
    )
