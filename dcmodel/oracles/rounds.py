"""The method of multipliers, as one run sees it."""

from collections.abc import Iterator
from functools import partial
from time import perf_counter

import numpy as np

from dcmodel.algorithms.protocol import Multipliers, Point, Round, SubproblemSolution
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.conditions import misses
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.oracles.feasibility import DC_TOLERANCE, dc_violations
from dcmodel.oracles.revival import revived
from dcmodel.oracles.roots import has_caps
from dcmodel.oracles.typed import TypedOracle
from dcmodel.records import Array
from dcmodel.reductions.substitution import substituted, substitutions
from dcmodel.solvers.choice import has_dear_cones, is_smooth_in_a_box
from dcmodel.solvers.control import Control, Progress
from dcmodel.solvers.lagrangian.detour import with_detour
from dcmodel.solvers.lagrangian.solver import MethodOfMultipliers
from dcmodel.solvers.sparse_fit import sparse_fit

_FEW = 200  # unknowns, up to which Newton's method takes over, however many rows there are


class Rounds:
    """Implements `algorithms.oracle.MultiplierMethod`.

    Args:
        first: The form that the run would begin on, whose h shows whether a loss is capped.
    """

    def __init__(self, oracle: TypedOracle, first: Compiled) -> None:
        self.oracle, self.first = oracle, first
        self.substitutions = substitutions(oracle.compiled)
        self.point_of = partial(oracle.point_of, tolerance=DC_TOLERANCE)

    @property
    def hands_over_to_newton(self) -> bool:
        """A conic solver takes a split's large cones far quicker than the method of centres."""
        by_cones = not self.first.typed and has_dear_cones(self.first)
        return self.first.graph.n <= _FEW and not by_cones and self.oracle.newton is not None

    def rounds(self, x0: Array, near: float, tol: float, guided: bool) -> Iterator[Round]:
        oracle, x = self.oracle, self.oracle.boxed(x0)
        start = self._round(Progress(oracle.compiled.tape.forward(x), 0 * x))
        yield start._replace(solution=SubproblemSolution(oracle.weighed_at(start.solution.point)))
        began = perf_counter()
        for found in self._progress(x, near, tol, guided):
            oracle.timings.subproblem += perf_counter() - began
            yield self._round(found)
            began = perf_counter()

    def _progress(self, x: Array, near: float, tol: float, guided: bool) -> Iterator[Progress]:
        """Proximal Newton steps go first, for as long as few entries are free."""
        oracle, control = self.oracle, Control(tol, self.oracle.deadline)
        if (fit := oracle.compiled.derived(sparse_fit)) is not None:
            oracle.route = fit.route
            for found in fit.rounds(x, bool(near), control):
                yield found
                if found.multipliers is not None:
                    return
                x, guided = found.forward.z[: x.size], True
        oracle.route = "augmented Lagrangian"
        uncapped = not guided and has_caps(self.first, self.first.tape.forward(x).z)
        plain = substituted(oracle.compiled)
        x = x.clip(plain.conditions.lower, plain.conditions.upper)
        method = MethodOfMultipliers(plain, x, near, uncapped)
        yield from map(self._in_whole, with_detour(plain, method, control, self._is_feasible))

    def _is_feasible(self, forward: Pass) -> bool:
        for one in reversed(self.substitutions):
            forward = one.in_whole(forward)
        return self.point_of(forward).feasible

    def _in_whole(self, found: Progress) -> Progress:
        for one in reversed(self.substitutions):
            duals = found.multipliers and one.multipliers(found.multipliers)
            found = found._replace(forward=one.in_whole(found.forward), multipliers=duals)
        return found

    def revived(self, solution: SubproblemSolution, share: float) -> list[Array]:
        """Kinks and rows hold entries idle in many a good answer, but no whole part of a fit."""
        compiled = self.oracle.compiled
        return revived(compiled, solution, share, parts_only=not is_smooth_in_a_box(compiled))

    def _round(self, found: Progress) -> Round:
        duals = found.multipliers
        point = self.point_of(found.forward)
        solution = SubproblemSolution(point, multipliers=duals and (lambda: duals))
        price = duals and partial(_price_of_misses, self.oracle.compiled, duals)
        return Round(solution, found.gradient, found.residual, price)


def _price_of_misses(compiled: Compiled, duals: Multipliers, point: Point) -> float:
    z = point.memo.forward.z
    missed = misses(compiled.convex_constraints.values(z), compiled.conditions.equality)
    price = np.abs(duals.convex_constraints).dot(missed)
    return float(price + np.abs(duals.dc_constraints).dot(dc_violations(compiled, z)))
