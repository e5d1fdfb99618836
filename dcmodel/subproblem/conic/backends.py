"""Clarabel, SCS and ECOS, called directly on cached matrices."""

import math
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple, Protocol

import clarabel
import ecos
import numpy as np
import scipy.sparse as sp
import scs

from dcmodel.evaluation.atoms.norms import factorise
from dcmodel.memory import memory_left
from dcmodel.records import Array, Status
from dcmodel.signals import heeding_ctrl_c
from dcmodel.subproblem.conic.certificates import Dual
from dcmodel.subproblem.conic.cones import ConeData, Tangents
from dcmodel.subproblem.conic.program import Scaled
from dcmodel.subproblem.convex import Unsolved

Verdict = Literal["solved", "inexact", "infeasible", "unbounded", "limited", "failed"]
TOLERANCE = 1e-10  # asked of the interior-point solvers
USABLE = 1e-5  # the largest error of a solution that is still of some use
_CRAWLING = 35  # interior-point iterations, about three times the usual number
_CAUTIOUS_STEP = 0.9  # of the way to the cone's boundary
_NEUTRAL_SLOPE = 0.7  # near 1, but unlikely to cancel an entry of the matrix
_BLOCK_BYTES = 55  # that Clarabel takes for each pair of a semidefinite cone's entries
_SURELY_FREE = 2**26  # bytes
_SCS_TOLERANCE = 1e-9
_SCS_ITERATIONS = 50_000
_SCS_SHORTEST = 4  # times its own limit: the time left, from which SCS is built anew


class SolverOutput(NamedTuple):
    """What a solver said, in the scaled program's terms.

    Attributes:
        u: The solution, or a ray for "unbounded".
        duals: For the program's linear rows.
        error: The larger of the residuals and the duality gap.
        atom_duals: For the rows of the program's atoms.
        limit: For "limited", the status that the limit stands for.
        beyond: After a claim of infeasibility that holds only nearby, how far out each unknown
            would have to be to matter to it.
    """

    verdict: Verdict
    message: str
    u: Array | None = None
    duals: Array | None = None
    error: float = math.inf
    atom_duals: Callable[[], Array] | None = None
    limit: Status | None = None
    beyond: Array | None = None


class Backend(Protocol):
    def load(self, scaled: Scaled) -> None:
        """Take the offsets of a program whose matrices are those that this was built from."""

    def solve(
        self, q: Array, tangents: Tangents | None, seconds: float, memory: dict
    ) -> SolverOutput:
        """Solve with the cost q, within `seconds`, keeping warm starts in `memory`."""


def _bad_option(solver: str, error: Exception) -> ValueError:
    return ValueError(f"{solver} does not take these solver_options: {error}")


def _outcome(
    data: ConeData,
    tangents: Tangents | None,
    verdict: Verdict,
    message: str,
    solution: tuple[Array, Array],
    error: float,
) -> SolverOutput:
    """A solver's word on its primal and dual solution, with a claim of infeasibility checked."""
    u, y = solution
    if verdict == "infeasible":
        failed = SolverOutput("failed", f"{message}, but its certificate does not hold")
        if not 0 < (size := -data.b.dot(y)) < math.inf and tangents is None:
            return failed
        dual = Dual(data, y / (abs(size) or 1.0))
        if not (data.proves_infeasible(y, tangents) and dual.holds_everywhere()):
            return failed._replace(beyond=dual.lengths())
    return SolverOutput(
        verdict, message, u, y[data.linear_rows], error, partial(data.atom_duals, y)
    )


def _pad(q: Array, size: int) -> Array:
    return q if q.size == size else np.concatenate([q, np.zeros(size - q.size)])


def solution_of(solver: Any) -> Any:
    """Run one of Clarabel's solver objects. Raises `Unsolved` if it crashes."""
    try:
        return solver.solve()
    except BaseException as panic:
        if type(panic).__name__ != "PanicException":  # Rust's, which cannot be imported
            raise
        raise Unsolved(f"it crashed with {panic}") from None


def clarabel_memory(dims: Any) -> float:
    """The bytes of the dense blocks that it factorises, one for each semidefinite cone."""
    sizes = [] if dims is None else dims.psd
    return _BLOCK_BYTES * sum((rows * (rows + 1) / 2) ** 2 for rows in sizes)


class Clarabel:
    """One solver object, which receives only the numbers that change."""

    VERDICTS: Mapping[str, Verdict] = {
        "Solved": "solved",
        "AlmostSolved": "inexact",
        "InsufficientProgress": "inexact",
        "PrimalInfeasible": "infeasible",
        "AlmostPrimalInfeasible": "infeasible",
        "DualInfeasible": "unbounded",
        "AlmostDualInfeasible": "unbounded",
    }

    def __init__(self, data: ConeData, quadratic: Any, options: Mapping[str, Any]) -> None:
        if (needed := clarabel_memory(data.dims)) > _SURELY_FREE and needed > memory_left():
            raise Unsolved(f"its semidefinite cones would take {needed / 2**30:.1f} GiB of memory")
        self.data, self.P = data, data.padded(quadratic)
        self.settings = clarabel.DefaultSettings()
        defaults = {
            "verbose": False,
            **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), TOLERANCE),
        }
        # `update` is refused once either of these has changed the problem.
        defaults |= {"presolve_enable": False, "chordal_decomposition_enable": False}
        try:
            for name, value in {**defaults, **options}.items():
                setattr(self.settings, name, value)
        except (AttributeError, TypeError, OverflowError) as error:
            raise _bad_option("Clarabel", error) from error
        self.own_limit, self.own_fraction = (
            self.settings.time_limit,
            self.settings.max_step_fraction,
        )
        self.adaptive = "max_step_fraction" not in options
        self.cones = [clarabel.ZeroConeT(data.zero), clarabel.NonnegativeConeT(data.nonneg)]
        self.cones += data.curved_cones()
        # Clarabel equilibrates once, here. Neutral numbers keep that independent of w and b.
        entries = data.A.data
        if data.penalised_rows.size:
            entries = data.linearised(
                Tangents(np.full(data.slope_slots.size, _NEUTRAL_SLOPE), np.zeros(1))
            )[0]
        self.neutral = np.ones(data.size), entries, data.b
        self.solver, self.sent = self._new(*self.neutral), data.b

    def load(self, scaled: Scaled) -> None:
        self.data.load(scaled)

    def fill(self) -> int:
        """The entries of the factor, which Clarabel computes anew at each of its iterations."""
        return int(self.solver.get_info().linsolver.nnzL)

    def _new(self, q: Array, entries: Array, b: Array) -> Any:
        matrix = self.data.with_entries(entries)
        return clarabel.DefaultSolver(self.P, q, matrix, b, self.cones, self.settings)

    def solve(
        self, q: Array, tangents: Tangents | None, seconds: float, memory: dict
    ) -> SolverOutput:
        changes: dict[str, Any] = {"q": _pad(q, self.data.size)}
        if tangents is not None:
            changes["A"], changes["b"] = self.data.linearised(tangents)
        elif self.sent is not self.data.b:
            changes["b"] = self.data.b
        # Once a run has crawled, shorter steps keep its many cones off their boundaries.
        settings, cautious = self.settings, self.adaptive and Clarabel in memory
        wanted = min(seconds, self.own_limit), _CAUTIOUS_STEP if cautious else self.own_fraction
        if wanted != (settings.time_limit, settings.max_step_fraction):
            settings.time_limit, settings.max_step_fraction = wanted
            changes["settings"] = settings
        solver = self.solver
        if solver.is_data_update_allowed():
            solver.update(**changes)
            self.sent = self.data.b
        else:
            entries, b = changes.get("A", self.data.A.data), changes.get("b", self.data.b)
            solver = self._new(changes["q"], entries, b)
        try:
            solution = solution_of(solver)
        except Unsolved as crash:
            self.solver, self.sent = self._new(*self.neutral), self.neutral[-1]
            return SolverOutput("failed", str(crash))
        if solution.iterations > _CRAWLING:
            memory[Clarabel] = "crawled"
        status = str(solution.status)
        gap = abs(solution.obj_val - solution.obj_val_dual) / max(1.0, abs(solution.obj_val))
        error = max(gap, solution.r_prim, solution.r_dual)
        verdict, both = (
            self.VERDICTS.get(status, "failed"),
            (np.array(solution.x), np.array(solution.z)),
        )
        return _outcome(self.data, tangents, verdict, status, both, error)


def scs_solver(data: dict, cone: dict, **options: Any) -> Any:
    return heeding_ctrl_c(partial(scs.SCS, data, cone, **options))


def scs_solution(solver: Any, start: Mapping[str, Array]) -> dict:
    solution = heeding_ctrl_c(partial(solver.solve, warm_start=bool(start), **start))
    if solution["info"]["status_val"] == scs.SIGINT:
        raise KeyboardInterrupt
    return solution


class Scs:
    """One solver object for each run, since SCS adapts its scaling as it goes."""

    VERDICTS: Mapping[int, Verdict] = {
        1: "solved",
        2: "inexact",
        -1: "unbounded",
        -6: "unbounded",
        -2: "infeasible",
        -7: "infeasible",
    }

    def __init__(self, data: ConeData, quadratic: Any, options: Mapping[str, Any]) -> None:
        self.data, self.P = data, data.padded(quadratic)
        options = dict(options)
        accuracy = options.pop("eps", _SCS_TOLERANCE)  # CVXPY's name for both tolerances
        self.options = {"verbose": False, "eps_abs": accuracy, "eps_rel": accuracy}
        self.options |= {"eps_infeas": _SCS_TOLERANCE, "max_iters": _SCS_ITERATIONS, **options}
        self.cone: dict[str, Any] = {"z": data.zero, "l": data.nonneg}
        if data.dims is not None:
            dims = data.dims
            self.cone |= {"q": dims.soc, "s": dims.psd, "ep": dims.exp, "p": dims.p3d}

    def load(self, scaled: Scaled) -> None:
        self.data.load(scaled)

    def _new(self, q: Array, matrix: Any, b: Array, seconds: float) -> Any:
        cone, options = self.cone, self.options
        if b.size == 0:  # SCS needs a row.
            matrix, b, cone = sp.csc_matrix((1, q.size)), np.ones(1), {"l": 1}
        if math.isfinite(seconds):
            options = {"time_limit_secs": seconds, **options}
        if not np.isfinite(q.sum() + b.sum() + matrix.data.sum() + self.P.data.sum()):
            raise Unsolved("the data overflows")  # SCS would say so on the standard output.
        try:
            return scs_solver({"P": self.P, "A": matrix, "b": b, "c": q}, cone, **options)
        except TypeError as error:
            raise _bad_option("SCS", error) from error

    def solve(
        self, q: Array, tangents: Tangents | None, seconds: float, memory: dict
    ) -> SolverOutput:
        data, q = self.data, _pad(q, self.data.size)
        owner, solver, start, allowed = memory.pop(Scs, (None, None, {}, 0.0))
        start, deadline = start if owner is self else {}, time.perf_counter() + seconds
        matrix, b = data.A, data.b
        if tangents is not None:
            entries, b = data.linearised(tangents)
            matrix = data.with_entries(entries)
        # Its time limit is fixed for all calls, so one that is to be kept gets half of the time.
        if owner is self and tangents is None and seconds / _SCS_SHORTEST <= allowed <= seconds:
            solver.update(b=b if b.size else None, c=q)
        else:
            allowed = seconds / 2 if tangents is None else seconds
            solver = self._new(q, matrix, b, allowed)
        began, solution = time.perf_counter(), scs_solution(solver, start)
        now = time.perf_counter()
        if began + allowed <= now < deadline and solution["info"]["status_val"] != scs.SOLVED:
            start = {name: solution[name] for name in "xys" if np.isfinite(solution[name]).all()}
            solver, allowed = self._new(q, matrix, b, deadline - now), deadline - now
            solution = scs_solution(solver, start)
        info = solution["info"]
        verdict = self.VERDICTS.get(info["status_val"], "failed")
        if verdict == "solved":
            memory[Scs] = self, solver, {name: solution[name] for name in "xys"}, allowed
        error = max(info["gap"] / max(1.0, abs(info["pobj"])), info["res_pri"], info["res_dual"])
        both = solution["x"], solution["y"][: data.b.size]
        return _outcome(data, tangents, verdict, info["status"], both, error)


class Ecos:
    """The cached matrices. ECOS has no quadratic cost, so that becomes one more cone."""

    VERDICTS: Mapping[int, Verdict] = {
        0: "solved",
        10: "inexact",
        -2: "inexact",  # numerical trouble, often only in the last digits
        1: "infeasible",
        11: "infeasible",
        2: "unbounded",
        12: "unbounded",
    }

    def __init__(self, data: ConeData, quadratic: Any, options: Mapping[str, Any]) -> None:
        self.data = data
        self.options = {"verbose": False, **options}
        soc, exp = ([], 0) if data.dims is None else (list(data.dims.soc), data.dims.exp)
        # With t the last unknown, ‖(t − 1, √2·Fu)‖ ≤ t + 1 says that ‖Fu‖² ≤ 2t.
        factor = sp.csr_array(factorise(quadratic))
        factor.resize((factor.shape[0], data.size + 1))
        t = sp.csr_array(([1.0], ([0], [data.size])), shape=(1, data.size + 1))
        self.cone_rows = -sp.vstack([t, t, math.sqrt(2) * factor])
        self.cone_b = np.concatenate([[1.0, -1.0], np.zeros(factor.shape[0])])
        self.cone = {"l": data.nonneg, "q": [self.cone_b.size, *soc], "e": exp}
        self.matrices: dict[str, Any] = {}

    def load(self, scaled: Scaled) -> None:
        if self.data.load(scaled):
            self.matrices = self._split(self.data.A.data, self.data.b)

    def _split(self, entries: Array, b: Array) -> dict[str, Any]:
        matrix = self.data.with_entries(entries).tocsr()
        matrix.resize((b.size, self.data.size + 1))
        zero, linear = self.data.zero, self.data.zero + self.data.nonneg
        rest = sp.vstack([matrix[zero:linear], self.cone_rows, matrix[linear:]])
        parts = {"G": sp.csc_matrix(rest), "h": np.r_[b[zero:linear], self.cone_b, b[linear:]]}
        return parts | ({"A": sp.csc_matrix(matrix[:zero]), "b": b[:zero]} if zero else {})

    def solve(
        self, q: Array, tangents: Tangents | None, seconds: float, memory: dict
    ) -> SolverOutput:
        tight = dict.fromkeys(("abstol", "reltol", "feastol"), TOLERANCE)
        outcome = self._solve(q, tangents, tight | self.options)
        if outcome.verdict == "failed" or (outcome.verdict == "inexact" and outcome.error > USABLE):
            # In reaching for the last digits it can lose them all, where its defaults would stop.
            return self._solve(q, tangents, self.options)
        return outcome

    def _solve(self, q: Array, tangents: Tangents | None, options: dict[str, Any]) -> SolverOutput:
        data = self.data
        parts = self.matrices if tangents is None else self._split(*data.linearised(tangents))
        # ECOS equilibrates its arguments in place, and undoes that only up to rounding.
        parts = {name: part.copy() for name, part in parts.items()}
        try:
            cost = np.append(_pad(q, data.size), 1.0)
            solution = ecos.solve(cost, dims=self.cone, **parts, **options)
        except TypeError as failure:
            raise _bad_option("ECOS", failure) from failure
        except RuntimeError as failure:
            return SolverOutput("failed", str(failure))
        info = solution["info"]
        if info["exitFlag"] == -4:
            raise KeyboardInterrupt  # ECOS takes the signal itself.
        error = max(info["gap"] / max(1.0, abs(info["pcost"])), info["pres"], info["dres"])
        own_cone = data.zero + data.nonneg + np.arange(self.cone_b.size)
        y = np.delete(np.concatenate([solution["y"], solution["z"]]), own_cone)
        verdict = self.VERDICTS.get(info["exitFlag"], "failed")
        return _outcome(data, tangents, verdict, info["infostring"], (solution["x"], y), error)


DIRECT: dict[str, Callable[..., Backend]] = {"CLARABEL": Clarabel, "SCS": Scs, "ECOS": Ecos}
