"""What a solver must heed while it runs, and what it shows of its progress."""

import math
from collections.abc import Callable
from typing import NamedTuple

from dcmodel.algorithms.protocol import Multipliers
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.scaled import SecondOrderProgram

_ACCURACY, _FINEST, _COARSEST = 1e-2, 1e-11, 1e-8  # The first is relative to the user's tolerance.
_SQUARED_RESIDUAL = 10.0  # tols
_REPORTED = 200_000  # unknowns and rows, summed over the iterations between two reports,
_REPORTS = 5, 50  # and the least and the most of those iterations


class Progress(NamedTuple):
    """The last has multipliers, if the method has converged."""

    forward: Pass
    gradient: Array
    residual: float = math.inf
    multipliers: Multipliers | None = None


class Control(NamedTuple):
    """The user's tolerance and deadline, and who is to receive a pass now and then."""

    tol: float
    deadline: float
    report: Callable[[Pass], None] = lambda forward: None

    @property
    def accuracy(self) -> float:
        return min(max(_ACCURACY * self.tol, _FINEST), _COARSEST)

    def accepts(self, residual: float) -> bool:
        """Whether a first-order method may end there. The default tol allows 10⁻³."""
        return residual**2 <= _SQUARED_RESIDUAL * self.tol

    def interval(self, program: SecondOrderProgram) -> int:
        """The iterations between two reports."""
        size = program.free.size + program.equality.size
        return min(max(_REPORTED // size, _REPORTS[0]), _REPORTS[1])

    def report_at(self, program: SecondOrderProgram, u: Array) -> None:
        self.report(program.program.outward(program.forward(u)))
