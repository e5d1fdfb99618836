"""One descent of a search. Its outcome depends on the job alone, wherever it runs."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from dcmodel.algorithms.checks import aim_for
from dcmodel.algorithms.constraints import FIRST_WEIGHT
from dcmodel.algorithms.descent import Descent
from dcmodel.algorithms.factory import OracleFactory
from dcmodel.algorithms.presets import is_textbook
from dcmodel.algorithms.protocol import Halt
from dcmodel.algorithms.run import CRITICAL
from dcmodel.algorithms.settings import Settings, Start
from dcmodel.errors import is_users
from dcmodel.records import Array, Iteration, Status, Timings
from dcmodel.search.moves import MOVES, MoveContext, by_newton
from dcmodel.search.scouting import drawn_tactic, scout
from dcmodel.signals import unswallowed_signals

ROUGH_TOL = 1e-5  # Only the winner is polished to the user's tolerance.
_FAR_TURNS = 6  # One descent in so many may leave its start. That costs several of the others.
# Where Newton's method has failed on a small model, another start is quicker than convex steps.
_SMALL = 200
_NEWTON_PATIENCE = 2
_HOPELESS = "Given up as hopeless."


@dataclass(frozen=True)
class Job:
    """Start by `move` from `parent`, and give up if the value cannot come near `target`.

    Attributes:
        resolution: The difference below which two values are the same.
        size: That of φ's terms near the target.
    """

    index: int
    move: str
    seed: int
    parent: Array
    lengths: Array
    weight: float
    target: float
    resolution: float = 0.0
    size: float = 0.0

    @property
    def to_beat(self) -> float:
        """The value below which a point is clearly better than the target."""
        return self.target - self.resolution


@dataclass(frozen=True)
class JobResult:
    """The best point of a descent. `objective` is φ as minimised, less its constant."""

    job: Job
    status: Status
    message: str
    ended: float  # by `time.time`, which other processes share
    x: Array | None = None
    objective: float = math.inf
    magnitude: float = 0.0
    feasible: bool = False
    violation: float = math.inf
    weight: float = 0.0
    iterations: int = 0
    effort: int = 0
    timings: Timings | None = None

    @property
    def rank(self) -> tuple[bool, float]:
        """A feasible point beats an infeasible one."""
        return not self.feasible, self.objective if self.feasible else self.violation


class Hopeless:
    """Stops a descent whose pace would not reach the target in a hundred more iterations.

    Args:
        limit: The iteration at which to stop it in any case.
        thorough: Newton's method may go through its restarts, whose rows then do not count.
    """

    PATIENCE, WINDOW, HORIZON = 20, 8, 100

    def __init__(
        self, target: float, sense: float, constant: float, limit: float, thorough: bool
    ) -> None:
        self.target, self.sense, self.limit = target + constant, sense, limit
        self.thorough = thorough
        self.values: list[float] = []

    def __call__(self, row: Iteration) -> bool:
        self.values.append(self.sense * row.dca_value)
        self.limit += self.thorough and row.kind == "proposal"
        if row.k >= self.limit:
            return True
        if row.k < self.PATIENCE or row.weight:  # Under a penalty, the values say little.
            return False
        pace = abs(self.values[-self.WINDOW - 1] - self.values[-1]) / self.WINDOW
        return self.values[-1] - self.target > self.HORIZON * pace + ROUGH_TOL * abs(self.target)


@unswallowed_signals()
def run_job(factory: OracleFactory, settings: Settings, job: Job) -> JobResult:
    try:
        return _descend(factory, settings, job)
    except Halt as halt:
        return JobResult(job, halt.status, halt.message, time.time())
    except KeyboardInterrupt:
        return JobResult(job, Status.INTERRUPTED, "Interrupted by Ctrl-C.", time.time())
    except Exception as error:
        # If the user's own start fails, the model or an option is at fault.
        if is_users(error) or (job.index == 0 and isinstance(error, ValueError | TypeError)):
            raise
        return JobResult(job, Status.SOLVER_ERROR, f"{type(error).__name__}: {error}", time.time())


def _descend(factory: OracleFactory, settings: Settings, job: Job) -> JobResult:
    oracle, tol = factory.oracle(settings.deadline), max(settings.tol, ROUGH_TOL)
    rng = np.random.default_rng([job.seed, job.index])
    here = MoveContext(oracle, factory.sampler, rng, job.parent, job.lengths, job.weight)
    hurried = by_newton(oracle) and job.parent.size <= _SMALL and not is_textbook(settings.method)
    with np.errstate(all="ignore"):
        x0 = job.parent if job.move == "start" else MOVES[job.move](here)
        scouted = _scouted(job, here, x0, tol) if hurried and job.move != "start" else None
    if scouted is not None:
        promising = scouted.feasible and scouted.objective < job.to_beat
        if scouted.status == Status.CONVERGED or not promising:
            return scouted
        assert scouted.x is not None
        x0 = scouted.x
    # A low weight lets a run wander far, and a high one keeps it near its start. Try both.
    weight, start = settings.penalty, settings.start
    if job.move != "start":  # A Newton method may keep near a move's start, or leave it.
        far = job.move == "interior" or job.index % _FAR_TURNS == 0
        start = Start.DRAWN if far and not scouted else Start.INHERITED
    if job.move not in ("start", "fresh") and job.weight:
        weight = weight or FIRST_WEIGHT
        weight *= max(job.weight / weight, 1.0) ** rng.random()
    limit = _NEWTON_PATIENCE if hurried else math.inf
    thorough = job.move == "start"
    hopeless = Hopeless(job.target, oracle.frame.sense, oracle.frame.constant, limit, thorough)
    settings = replace(
        settings, tol=tol, seed=rng, callback=hopeless,
        penalty=weight, start=start,
        trace=False, verbose=False, thorough=thorough,
        check_below=job.target + oracle.frame.constant,
    )  # fmt: skip
    descent = Descent(oracle, x0, settings).run()
    best, count = descent.best, len(descent.history)
    message = _HOPELESS if descent.status == Status.STOPPED else descent.message
    if best is None:
        return JobResult(job, descent.status, message, time.time())
    violation = 0.0 if best.feasible else descent.oracle.diagnosis.violation(best)
    objective = best.objective + (descent.oracle.frame.constant - oracle.frame.constant)
    return JobResult(
        job, descent.status, message, time.time(), best.x, objective, best.magnitude,
        best.feasible, violation, descent.weight_used, count, count + here.effort, oracle.timings,
    )  # fmt: skip


def _scouted(job: Job, here: MoveContext, x0: Array, tol: float) -> JobResult | None:
    """The outcome of a Newton solve alone, or None if it leaves the job to convex steps."""
    oracle = here.oracle
    best = job.target if oracle.traits.constrained else math.inf
    tactic = drawn_tactic(here.rng, job.move == "interior", best, job.size)
    repaired = here.rng.random() < 0.5
    found, effort = scout(oracle, x0, repaired, tactic, tol), 1 + here.effort
    if found is None:
        return None
    point = found.point
    if point.objective == math.inf:
        # Now and then go on all the same, in case Newton's method fails from every start.
        if tactic.ceiling == math.inf and job.index % _FAR_TURNS == 0:
            return None
        return JobResult(job, Status.STOPPED, _HOPELESS, time.time(), effort=effort)
    critical = point.feasible and found.residual is not None and found.residual <= aim_for(tol)
    status, message = (Status.CONVERGED, CRITICAL) if critical else (Status.STOPPED, _HOPELESS)
    violation = 0.0 if point.feasible else oracle.diagnosis.violation(point)
    return JobResult(
        job, status, message, time.time(), point.x, point.objective, point.magnitude,
        point.feasible, violation, job.weight, 1, effort, oracle.timings,
    )  # fmt: skip
