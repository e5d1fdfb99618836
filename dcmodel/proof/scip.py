"""Branch and bound by SCIP, a slice of time at once, in a process of its own."""

import math
import time
from importlib.util import find_spec
from typing import NamedTuple

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.ranges import Box
from dcmodel.proof.formulation import WIDEST
from dcmodel.proof.intervals import tightened
from dcmodel.proof.process import LATE, Failed, Late, Process, take_process
from dcmodel.proof.prover import MEMORY, Finding, Incumbent, Prover
from dcmodel.proof.translation import Translation

_STORED_EACH_SECOND = 100_000  # numbers of the model, that can be handed to SCIP
_TOLERANCES = (1e-6, 1e-9)  # The second is for where SCIP's own slack keeps our gap open.
_SLACK = 1e-4  # of the objective's unit: the most that the first of those can explain
_CUTOFF = 1e-5  # of the objective's size: how far above the best value SCIP may prune
_MARGIN = 1e-8  # of the objective's unit, for what SCIP takes as equal
_OF_GAP = 0.9  # the share that SCIP may leave. The rest is for its point's slack.
_USUAL = {"propagating/obbt/freq": 4}  # Tighten the bounds by LPs at every fourth level.
_ROOM = 0.1  # of the tolerance, by which SCIP is to widen the ranges that it propagates
_WARY = {
    "presolving/maxrounds": 0,
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "numerics/dualfeastol": 1e-9,
}
# The error of a reduced cost, times the range of its variable, is an error of the bound.
_WIDE = 1e3  # a scaled range, from which that matters
_FOR_WIDE = {
    "numerics/dualfeastol": 1e-9,
    "propagating/redcost/freq": -1,
    "propagating/rootredcost/freq": -1,
}
_CHECKING = 0.3  # of a slice, for a second solve with those options while the first goes on
_BRIEF = 0.05  # seconds, by which that may outlast the first
_CLEARLY = 1e-6  # of a bound: how far below it that solve must find a point
_HUNG = 20.0  # seconds beyond its slice, after which SCIP is given up


def is_installed() -> bool:
    return find_spec("pyscipopt") is not None


def can_take(compiled: Compiled, seconds: float) -> bool:
    stored = sum(batch.stored for batch in compiled.graph.batches) + compiled.graph.size
    return stored + compiled.conditions.g.matrix.nnz <= _STORED_EACH_SECOND * seconds


class _Outcome(NamedTuple):
    status: str
    bound: float
    point: list[float] | None


class Scip(Prover):
    name = "SCIP"

    def __init__(
        self, compiled: Compiled, box: Box, gap: float, atol: float, deadline: float = math.inf
    ) -> None:
        self.compiled, self.box, self.gap, self.atol = compiled, box, gap, atol
        self.deadline, self.tolerances = deadline, list(_TOLERANCES)
        self.translation: Translation | None = None
        self.process: Process | None = None
        self.options: dict = _USUAL
        self.doubted = False
        self.cutoff = self.offered = self.ceiling = math.inf
        self.claimed = -math.inf  # the best bound so far
        self.spent = 0.0  # seconds, in all the main solves
        self.point: list[float] | None = None  # the last that SCIP reported

    def advance(self, seconds: float, incumbent: Incumbent) -> Finding:
        try:
            return self._advance(seconds, incumbent)
        except Failed as failure:
            self.finished, broken = True, not isinstance(failure, Late)
            if time.perf_counter() < self.deadline:
                further = "" if broken else "further "
                self.remarks += (f"SCIP {failure}, so it gives no {further}bound.",)
            return Finding(retracts=broken)

    def works_meanwhile(self, seconds: float) -> bool:
        if self.process is None or self.translation is None:
            return False
        self.process.ask(self._patience(seconds), "main", None, seconds, None)
        return True

    def _patience(self, seconds: float) -> float:
        return min(seconds + _HUNG, max(self.deadline - time.perf_counter(), 0.0) + LATE)

    def close(self) -> None:
        if self.process is not None:
            self.process.release()
        self.process = self.translation = None

    def _model(self, translation: Translation, options: dict, cutoff: float) -> tuple:
        form, room = translation.form, max(_ROOM * self.tolerances[0], _TOLERANCES[-1])
        limits = {
            "limits/gap": _OF_GAP * self.gap,
            "limits/absgap": min(_OF_GAP * self.atol / translation.unit, WIDEST),
            "limits/memory": MEMORY / 2**20,
            "numerics/feastol": self.tolerances[0],
            "constraints/nonlinear/varboundrelax": "b",
            "constraints/nonlinear/varboundrelaxamount": room,
            "constraints/nonlinear/conssiderelaxamount": room,
        }
        if any(_WIDE < form.reaches[one.node] < math.inf for one in form.unknowns):
            limits |= _FOR_WIDE
        return translation.session(limits | options, cutoff)

    def _solve(self, key: str, model: tuple | None, seconds: float, start: list | None) -> _Outcome:
        self.process = self.process or take_process()
        if self.process.due is None:
            status, bound, point = self.process.solve(
                self._patience(seconds), key, model, seconds, start
            )
        else:
            status, bound, point = self.process.answer()
        if status == "infeasible":
            bound = math.inf
        elif "unb" in status or not abs(bound) < WIDEST**2:
            bound = -math.inf
        return _Outcome(status, bound, point)

    def _advance(self, seconds: float, incumbent: Incumbent) -> Finding:
        model = start = None
        if self.translation is None:
            self.translation = Translation(self.compiled, self.box, incumbent.x)
            self.remarks, self.offered = self.translation.remarks, math.inf
            self.wary = bool(self.translation.too_wide)
            value = (incumbent.value + self.compiled.constant) / self.translation.unit
            self.cutoff = math.inf if self.doubted else value + _CUTOFF * (1 + abs(value))
            model = self._model(self.translation, self.options, self.cutoff)
        translation = self.translation
        if translation.lost == math.inf:
            self.finished = True
            return Finding()
        at_work = self.process is not None and self.process.due is not None
        if incumbent.x is not None and incumbent.value < self.offered and not at_work:
            start, self.offered = translation.inward(incumbent.x), incumbent.value
        began = time.perf_counter()
        status, bound, point = self._solve("main", model, seconds, start)
        if status == "infeasible" and incumbent.x is not None and not self.doubted:
            # Our own point refutes that. Try once more, with nothing cut off.
            self.box, self.doubted = tightened(self.compiled, math.inf) or self.box, True
            self.translation = None
            return Finding()
        ended, now = status != "timelimit", time.perf_counter()
        self.spent += seconds if at_work else now - began
        # A check that is cut short lets the claim stand, so a final claim gets a longer one.
        checking = _BRIEF + min(self.spent, seconds) if ended else _CHECKING * seconds
        checking = min(checking, self.deadline - now)
        if bound == self.cutoff == math.inf and self.options is _USUAL:
            self.translation, self.options = None, _WARY  # That claim must be made twice.
            return Finding()
        lower = self._below(min(bound, self.cutoff), checking) if ended or model else None
        if lower:
            self.translation, self.options = None, _WARY
            (_, bound, point), ended = lower, ended and lower.status != "timelimit"
        claim = translation.unit * min(bound, self.cutoff)
        if claim > self.ceiling:  # At the finer tolerance SCIP errs more often.
            self.finished = True
            return Finding()
        at_most = translation.unit * (bound + self.gap * abs(bound) + _SLACK)
        retracts = (ended or bool(lower)) and at_most < self.claimed
        self.claimed = claim if retracts else max(self.claimed, claim)
        if ended:
            self.ceiling = at_most
            self.translation, self.tolerances = None, self.tolerances[1:]
            self.finished = not self.tolerances or status not in ("optimal", "gaplimit")
        x = None if point is None or point == self.point else translation.outward(point)
        self.point = point
        bound = min(bound, self.cutoff) - _MARGIN - translation.lost
        return Finding(translation.unit * bound - self.compiled.constant, x, retracts)

    def _below(self, bound: float, seconds: float) -> _Outcome | None:
        """A solve without the reductions that can go wrong, if it finds a point below the bound."""
        if self.translation is None or self.options is _WARY or bound == -math.inf or seconds <= 0:
            return None
        cutoff = bound - _CLEARLY * (1 + abs(bound)) if bound < math.inf else bound
        model = self._model(self.translation, _WARY, cutoff)
        try:
            found = self._solve("check", model, seconds, None)
        except Failed:
            self.close()  # The first solve is lost with its process, but not refuted.
            return None
        return None if found.point is None else found._replace(bound=min(found.bound, cutoff))
