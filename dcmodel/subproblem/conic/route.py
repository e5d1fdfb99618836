"""Solves the cone program at the scale of the point in hand, and reads the solver's verdict."""

import math
import time
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dcmodel.algorithms.protocol import Halt, largest
from dcmodel.algorithms.settings import check_clock
from dcmodel.cache import Cache
from dcmodel.records import Array, Status
from dcmodel.subproblem.conic.backends import DIRECT, USABLE, Backend, Clarabel, SolverOutput
from dcmodel.subproblem.conic.cones import ConeData, Tangents, canonicalise, signature
from dcmodel.subproblem.conic.generic import Parametrised
from dcmodel.subproblem.conic.highs import MixedIntegerLinear
from dcmodel.subproblem.conic.program import Program, Scaled
from dcmodel.subproblem.conic.rays import RayWalker
from dcmodel.subproblem.convex import (
    ConvexSubproblem,
    Multipliers,
    Request,
    RouteSolution,
    Unsolved,
)
from dcmodel.subproblem.separable import unbounded_subproblem

_STEEP = 100.0  # a scaled slope, as of exp far from 0
_SANE = 1e-2, 1e6  # sizes of the variables
_ACCURATE = 3e-7  # the error up to which an inexact solution is as good as any
SMALL_PROGRAM = 5_000  # stored entries
_SCALINGS = 64  # that a small program keeps compiled
_RESCALINGS = 6
_OCTAVES = 5  # between a solution and its scale, beyond which it is solved again
_FLUNG = 1e5  # times the scale: a solution that may only be a point on a ray
_COST_RANGE = 1e5  # between the largest cost and the objective's own, which solvers can resolve
_DEAREST_SLACK = 1e6  # times the objective's own costs
_ON_BOUND = 1e-10  # of the scale
_LEAST_SECONDS = 1e-6  # Some solvers read a limit of zero as none.
# The objective's error is taken as this multiple of the solver's, which is never below the least.
_ERROR_FACTOR = 10
_LEAST_ERROR = 1e-11
_SCS_LEASH = 4_000  # iterations


def infeasible_subproblem() -> Halt:
    return Halt(
        Status.INFEASIBLE, "No point meets the convex constraints and the domains of the atoms."
    )


def limit_reached(solver: str, outcome: SolverOutput) -> Halt:
    assert outcome.limit is not None
    if outcome.limit == Status.INTERRUPTED:
        return Halt(outcome.limit, "Interrupted by Ctrl-C.")
    which = "the time limit" if outcome.limit == Status.TIME_LIMIT else "a limit of its own"
    return Halt(outcome.limit, f"{solver} reached {which}. Raise the limit to go further.")


class ConicWorkspace:
    """What the routes of all solvers share."""

    def __init__(self, subproblem: ConvexSubproblem, cache: Cache, branching: bool = False) -> None:
        self.subproblem, self.program, self.walker = (
            subproblem,
            Program(subproblem, branching),
            RayWalker(subproblem),
        )
        stored = self.program.linear.matrix.nnz + self.program.atoms.matrix.nnz
        self.capacity = _SCALINGS if stored + self.program.quadratic.nnz < SMALL_PROGRAM else 2
        self.scalings, self.cache = Cache(self.capacity), cache
        self.signature = signature(self.program)
        self.seen: Array | None = None  # the sizes of z in an earlier solve

    def exponents(self, lengths: Array) -> Array:
        """Lengths as powers of two, which scale without rounding and recur from run to run."""
        return np.frexp(lengths)[1]

    def scaled(self, exponents: Array | None) -> Scaled:
        """The program with the variables at these powers of two, or else in its own units."""
        if exponents is None:
            return self.scalings.get(None, self.program.unscaled)
        sizes = self.subproblem.units.spread
        return self.scalings.get(
            exponents.tobytes(),
            lambda: self.program.scaled(sizes(np.ldexp(1.0, exponents)), self.seen),
        )


class ConicRoute:
    """One solver's route."""

    def __init__(
        self, workspace: ConicWorkspace, solver: str, options: Mapping[str, Any], reason: str
    ) -> None:
        self.workspace, self.program, self.subproblem = (
            workspace,
            workspace.program,
            workspace.subproblem,
        )
        self.name, self.options, self.reason = solver, options, reason
        self.direct = solver in DIRECT
        self.backends = workspace.cache.part((solver, repr(options)), workspace.capacity)

    def fits(self) -> bool:
        try:
            if self.direct:
                canonicalise(self.workspace.signature, self.name)
                return not self.subproblem.integers.size
            self._unscaled_backend()
        except cp.SolverError:
            return False
        return True

    def fill(self) -> int:
        backend = self._unscaled_backend()
        return backend.fill() if isinstance(backend, Clarabel) else 0

    def _unscaled_backend(self) -> Backend:
        return self._backend(None if self.subproblem.integers.size else self._unit_scale, 0.0, 0)

    @property
    def _unit_scale(self) -> Array:
        return np.zeros(self.subproblem.units.natural.size, dtype=np.int32)

    def _first_scale(self, request: Request) -> Array:
        here = self.workspace.exponents(self.subproblem.units.near(request.near))
        last = request.memory.get((ConicRoute, self.name), here)
        # Rescaling costs a new solver object, so the scale follows the point only at a distance.
        return here if np.count_nonzero(np.abs(here - last) > 2) else last

    def solve(self, request: Request) -> RouteSolution:
        units, exponents = self.subproblem.units, self.workspace.exponents
        if (answer := self._as_stated(request)) is not None:
            return answer
        outcome, answer = self._at_scale(request, self._first_scale(request))
        if answer is not None and not answer.doubtful:
            return answer
        if answer is not None and request.loose:
            return answer._replace(tight=False, doubtful=False)
        outcomes, answers = [outcome], [answer]
        wide = exponents(np.maximum(units.near(request.near), units.by_constraints))
        # Solvers that fail at one scale often succeed at another.
        for other in (wide + 3, 0 * wide if np.abs(wide).max() > 2 else wide - 2):
            outcome, answer = self._at_scale(request, other)
            if answer is not None and not answer.doubtful:
                return answer
            outcomes.append(outcome)
            answers.append(answer)
        doubtful = [answer for answer in answers if answer is not None]
        if any(one.verdict == "infeasible" for one in outcomes) and not request.feasible:
            raise infeasible_subproblem()
        if doubtful:
            return min(doubtful, key=lambda answer: answer.noise)
        raise Unsolved(outcomes[0].message)

    def _as_stated(self, request: Request) -> RouteSolution | None:
        """A solver with absolute tolerances does best in the model's units, if those are sane."""
        if self.direct:
            return None
        sizes = self.subproblem.units.spread(self.subproblem.units.near(request.near))
        if not _SANE[0] <= sizes.min() <= sizes.max() <= _SANE[1]:
            return None
        outcome, scaled, unit = self.call(request, None)
        if outcome.verdict == "limited":
            raise limit_reached(self.name, outcome)
        if outcome.u is None or np.abs(outcome.u[: sizes.size] / sizes).max() > _FLUNG:
            return None  # A regularised solver stops far out on a ray, and calls that a solution.
        answer = self._answer(outcome, scaled, unit, outcome.u[: self.subproblem.n])
        return answer._replace(doubtful=False)

    def _at_scale(
        self, request: Request, scale: Array
    ) -> tuple[SolverOutput, RouteSolution | None]:
        """Solve, and again wherever the solution turns out to lie far from the scale."""
        units, answer = self.subproblem.units, None
        for attempt in range(_RESCALINGS):
            outcome, scaled, unit = self.call(request, scale)
            usable = outcome.verdict == "solved" or (
                outcome.verdict == "inexact" and outcome.error <= USABLE
            )
            if outcome.verdict == "limited":
                raise limit_reached(self.name, outcome)
            if outcome.u is None:
                outcome = self._refereed(outcome, request, scale)
                break
            sizes = scaled.columns[: self.subproblem.n]
            x, furthest = outcome.u[: sizes.size] * sizes, largest(outcome.u[: sizes.size])
            usable = usable and math.isfinite(furthest)
            if usable:
                answer = self._answer(outcome, scaled, unit, x)
                request.memory[ConicRoute, self.name] = scale
            if outcome.verdict == "infeasible":
                break
            if not usable or furthest > _FLUNG:
                ray = x if outcome.verdict == "unbounded" else x - request.near
                lowest = self.workspace.walker.lowest(request, ray, sizes)
                if lowest is None:
                    raise unbounded_subproblem()
                x = x if usable else lowest
            found = self.workspace.exponents(units.near(answer.x if usable and answer else x))
            octaves = found - scale
            shrunk = usable and attempt < 2 and np.count_nonzero(octaves < -_OCTAVES)
            if not (shrunk or np.count_nonzero(octaves > _OCTAVES)):
                break
            # An answer from the wrong scale is only a last resort.
            scale, answer = found, answer and answer._replace(doubtful=True)
        return outcome, answer

    def _refereed(self, outcome: SolverOutput, request: Request, scale: Array) -> SolverOutput:
        """Let a verdict that came with no certificate stand only if Clarabel finds one."""
        if outcome.verdict not in ("infeasible", "unbounded"):
            return outcome
        checked, _ = ConicRoute(self.workspace, "CLARABEL", {}, "")._at_scale(request, scale)
        if checked.verdict == "infeasible":
            return checked
        return SolverOutput("failed", f"it says {outcome.verdict}, but no certificate shows that")

    def call(self, request: Request, scale: Array | None) -> tuple[SolverOutput, Scaled, float]:
        check_clock(request.deadline)
        scaled = self.workspace.scaled(scale)
        q, power = self._cost(request, scaled)
        if not math.isfinite(np.add.reduce(q)):
            raise Unsolved("the data overflows")
        if scale is None:
            power = min(power, 0)  # A smaller cost would only coarsen absolute tolerances.
        tangents = self._tangents(request, scaled)
        try:
            backend = self._backend(scale, request.prox, power)
        except cp.SolverError as error:
            raise Unsolved(str(error)) from error
        unit = math.ldexp(1.0, power)
        seconds = max(request.deadline - time.perf_counter(), _LEAST_SECONDS)
        outcome = backend.solve(q / unit, tangents, seconds, request.memory)
        if tangents is not None and tangents.damping is not None and outcome.duals is not None:
            outcome.duals[self.program.first_penalised :] *= tangents.damping
        if outcome.verdict not in ("solved", "limited"):
            check_clock(request.deadline)
        return outcome, scaled, unit

    def _tangents(self, request: Request, scaled: Scaled) -> Tangents | None:
        if request.linearised is None or self.subproblem.dc_constraints is None:
            return None
        slopes = request.linearised.slopes * scaled.slope_factors
        offsets = request.linearised.offsets / scaled.rows[self.program.first_penalised :]
        if not self.direct or np.abs(slopes).max(initial=0.0) <= _STEEP:
            return Tangents(slopes, offsets)
        steepest = np.full(offsets.size, _STEEP)
        np.maximum.at(steepest, self.subproblem.dc_constraints.rows, np.abs(slopes))
        return Tangents(slopes, offsets, _STEEP / steepest)

    def _cost(self, request: Request, scaled: Scaled) -> tuple[Array, int]:
        """The cost of the scaled variables, and the power of two that brings it near 1."""
        subproblem, program, sizes = (
            self.subproblem,
            self.program,
            scaled.columns[: self.subproblem.n],
        )
        q, w = program.cost * scaled.columns, request.linear_term()
        q[: subproblem.n] -= w * sizes
        proximal = request.prox and request.prox * largest(sizes) ** 2
        unit = max(scaled.cost_size, proximal, largest(w * request.near))
        if request.constraint_weights is not None:
            q[program.slacks] = request.constraint_weights * scaled.columns[program.slacks]
            unit = unit or float(q[program.slacks].max())
            if request.satisfied:  # Cap the slack costs, so that the objective stays well scaled.
                q[program.slacks] = np.minimum(q[program.slacks], _DEAREST_SLACK * unit)
        dearest = largest(q)
        if unit and dearest > _COST_RANGE * unit:
            # On the edge of h's domain a slope is all but infinite. Less holds the entry as well.
            own = q[: subproblem.n]
            held = np.where(
                own > 0, request.near <= subproblem.lower, request.near >= subproblem.upper
            )
            own[held] = own[held].clip(-_COST_RANGE * unit, _COST_RANGE * unit)
            dearest = largest(q)
        return q, math.frexp(max(unit, dearest / _COST_RANGE) if unit else dearest)[1] // 4 * 4

    def _backend(self, scale: Array | None, prox: float, power: int) -> Backend:
        program, scaled = self.program, self.workspace.scaled(scale)

        def make() -> Backend:
            quadratic = scaled.quadratic
            if prox:
                on_x = np.arange(program.size) < program.n
                quadratic = quadratic + sp.diags_array(prox * scaled.columns**2 * on_x)
            quadratic = quadratic * math.ldexp(1.0, -power)
            linear = not quadratic.nnz and all(b.operation.polyhedral for b in program.blocks)
            if self.name == "HIGHS" and linear and self.subproblem.integers.size:
                cones = canonicalise(self.workspace.signature, "CLARABEL")
                return MixedIntegerLinear(ConeData(program, scaled, cones), self.options)
            if not self.direct:
                return Parametrised(program, scaled, quadratic, self.name, self.options)
            data = ConeData(program, scaled, canonicalise(self.workspace.signature, self.name))
            return DIRECT[self.name](data, quadratic, self.options)

        # Without a quadratic, the cost's scale is no part of the solver object.
        curved = bool(prox or self.program.quadratic.nnz)
        key = None if scale is None else scale.tobytes(), prox, power * curved
        backend = self.backends.get(
            key, make, self.workspace.signature, program.outline, scaled.matrices
        )
        backend.load(scaled)
        return backend

    def _answer(
        self, outcome: SolverOutput, scaled: Scaled, unit: float, x: Array
    ) -> RouteSolution:
        subproblem, program = self.subproblem, self.program
        # An interior-point solution stops just short of its bounds.
        if program.fixed.size or program.capped.size or program.floored.size:
            hair = _ON_BOUND * scaled.columns[: subproblem.n]
            inside = np.where(x > subproblem.upper - hair, subproblem.upper, x)
            x = np.where(x < subproblem.lower + hair, subproblem.lower, inside)

        def multipliers() -> Multipliers:
            assert outcome.duals is not None
            duals = outcome.atom_duals
            atoms = None if duals is None else duals() * unit / scaled.divisors
            return program.multipliers(outcome.duals * unit / scaled.rows, atoms)

        doubtful = outcome.verdict == "inexact" and outcome.error > _ACCURATE
        noise = _ERROR_FACTOR * unit * max(outcome.error, _LEAST_ERROR)
        known = outcome.duals is not None
        return RouteSolution(x, multipliers if known else None, noise, True, doubtful)


class Attempt(ConicRoute):
    """A solver that is usually quicker, on a short leash. Clarabel settles whatever it leaves."""

    def __init__(
        self, workspace: ConicWorkspace, solver: str, options: Mapping[str, Any], reason: str
    ) -> None:
        leash = {"max_iters": _SCS_LEASH} if solver == "SCS" else {}
        super().__init__(workspace, solver, {**leash, **options}, reason)

    def solve(self, request: Request) -> RouteSolution:
        if request.failures[self] >= 2:
            raise Unsolved("it fell short twice")
        if self.name == "HIGHS" and request.prox:  # Its method for quadratics can take hours.
            raise Unsolved("a proximal term makes it no linear program")
        outcome, answer = self._at_scale(request, self._first_scale(request))
        if answer is None or answer.doubtful:
            raise Unsolved(outcome.message)
        return answer
