"""When a step counts as zero."""

import math
from collections import deque
from dataclasses import dataclass

from dcmodel.algorithms.protocol import ROUNDING, Halt, Point, noise_between, norm
from dcmodel.algorithms.strategy import RunState, Step, Strategy
from dcmodel.records import Status

WINDOW = 10  # steps that are judged together


class Progress:
    """The last few steps of a run."""

    def __init__(self) -> None:
        self.largest = 0.0  # of ‖x‖, over the whole run
        self.forget()

    def forget(self) -> None:
        """Drop what the last steps taught, after a jump or a change of the merit function."""
        self.last_length = math.inf
        self.gains: deque[float] = deque(maxlen=WINDOW)


@dataclass(frozen=True)
class Termination(Strategy):
    """The test that d = y − x has vanished.

    ‖d‖ ≤ tol can lie below a solver's noise. So a run also ends once the DCA step gains nothing
    and ‖d‖ has stopped shrinking, or once several steps together gain less than that noise.

    Attributes:
        shrinking: The ratio of two lengths of d, below which the steps still shrink.
    """

    tol: float
    shrinking: float = 0.9

    def is_patient(self, noise: float, rounding: float) -> bool:
        """Whether to go on for as long as d shrinks at all."""
        return False

    def is_short(self, step: Step, progress: Progress, noise: float) -> bool:
        raise NotImplementedError

    def is_critical(self, run: RunState, step: Step) -> bool:
        x, y = step.x, step.y
        noise = noise_between(x, step.solution, run.weight)
        if step.solution.residual is not None:  # A Newton step says nothing of the next one.
            return step.length == 0
        critical = run.solved_once or self._vanished(step, run.state(Progress), noise)
        if y.merit(run.weight) == -math.inf:  # Unbounded if y is feasible, or else a dead end.
            return not y.satisfied
        return critical

    def _vanished(self, step: Step, progress: Progress, noise: float) -> bool:
        if step.length == 0:
            return True
        progress.largest = max(progress.largest, norm(step.y.x), norm(step.x.x))
        rounding = ROUNDING * max(step.x.magnitude, step.y.magnitude)
        patient = self.is_patient(noise, rounding)
        if step.length >= (1.0 if patient else self.shrinking) * progress.last_length:
            if step.gain <= rounding:
                return True
            gains = progress.gains
            if not patient and len(gains) == WINDOW and step.gain + sum(gains) <= noise:
                return True
        return self.is_short(step, progress, noise)

    def resume(self, run: RunState, step: Step) -> Point | None:
        if step.y.objective == math.inf:
            raise Halt(Status.SOLVER_ERROR, "The objective is not finite at the point reached.")
        return None

    def advance(self, run: RunState, step: Step, point: Point) -> Point:
        progress = run.state(Progress)
        progress.last_length = step.length
        progress.gains.append(abs(step.x.merit(run.weight) - point.merit(run.weight)))
        return point


@dataclass(frozen=True)
class AbsoluteStep(Termination):
    """‖d‖ ≤ tol as in the paper, unless the whole run has been smaller than 1.

    Attributes:
        exact: The error, in multiples of rounding, up to which a subproblem is solved exactly.
    """

    exact: float = 100.0

    def is_patient(self, noise: float, rounding: float) -> bool:
        return noise <= self.exact * rounding

    def is_short(self, step: Step, progress: Progress, noise: float) -> bool:
        return step.length <= self.tol * min(1.0, progress.largest)


@dataclass(frozen=True)
class RelativeStep(Termination):
    """‖d‖ ≤ tol·‖y‖, with a small gain too: a short step can matter to an entry in small units.

    Attributes:
        gain_power: The power of tol for the gain, which shrinks faster than the step does.
    """

    gain_power: float = 1.5

    def is_short(self, step: Step, progress: Progress, noise: float) -> bool:
        size = norm(step.y.x)
        if max(size, step.length) <= self.tol**2 * progress.largest:
            return True  # The run is collapsing onto the origin, where no relative test can pass.
        recent = max(step.gain, progress.gains[-1] if progress.gains else 0.0)
        flat = step.gain <= noise or recent <= self.tol**self.gain_power * step.y.magnitude
        return step.length <= self.tol * size and flat
