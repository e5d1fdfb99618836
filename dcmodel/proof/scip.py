"""Branch and bound by SCIP, a slice of time at once."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec

import numpy as np

from dcmodel.compiled.model import Compiled
from dcmodel.proof.intervals import Box, tightened
from dcmodel.proof.prover import Finding, Incumbent
from dcmodel.proof.translation import Translation

_STORED_EACH_SECOND = 100_000  # numbers of the model, that can be handed to SCIP
_TOLERANCES = (1e-6, 1e-9)  # The second is for where SCIP's own slack keeps our gap open.
_CUTOFF = 1e-5  # of the best value: how far above it SCIP may prune, given that slack
_OF_GAP = 0.9  # the share that SCIP may leave. The rest is for its point's slack.
_TIGHTENING_DEPTH = 4  # levels of the tree between two rounds of tightening the bounds by LPs
_NO_BOUND = 1e15  # Beyond this, SCIP's number stands for infinity.
_STANDARD_STREAMS = (1, 2)


def is_installed() -> bool:
    return find_spec("pyscipopt") is not None


def can_take(compiled: Compiled, seconds: float) -> bool:
    stored = sum(batch.stored for batch in compiled.graph.batches) + compiled.graph.size
    return stored + compiled.conditions.g.matrix.nnz <= _STORED_EACH_SECOND * seconds


@contextmanager
def _silence() -> Iterator[None]:
    """SCIP's LP solver writes to the process's own streams, whatever SCIP is told."""
    for stream in (sys.stdout, sys.stderr):
        if stream is not None:
            stream.flush()
    copies = [os.dup(number) for number in _STANDARD_STREAMS]
    try:
        with open(os.devnull, "w") as nowhere:
            for number in _STANDARD_STREAMS:
                os.dup2(nowhere.fileno(), number)
            yield
    finally:
        for number, copy in zip(_STANDARD_STREAMS, copies):
            os.dup2(copy, number)
            os.close(copy)


class Scip:
    name = "SCIP"

    def __init__(self, compiled: Compiled, box: Box, gap: float, atol: float) -> None:
        self.compiled, self.box, self.gap, self.atol = compiled, box, gap, atol
        self.tolerances = list(_TOLERANCES)
        self.translation: Translation | None = None
        self.untranslated: set[str] = set()
        self.finished = self.doubted = False
        self.cutoff = self.offered = self.reported = math.inf

    def advance(self, seconds: float, incumbent: Incumbent) -> Finding:
        with _silence():
            try:
                return self._advance(seconds, incumbent)
            except Exception as error:  # SCIP's own errors have no class, but this prefix.
                if not str(error).startswith("SCIP"):
                    raise
                self.finished = True
                return Finding()

    def _begin(self, incumbent: Incumbent) -> Translation:
        translation = Translation(import_module("pyscipopt"), self.compiled, self.box)
        self.untranslated, model = translation.untranslated, translation.model
        model.setParam("numerics/feastol", self.tolerances.pop(0))
        model.setParam("limits/gap", _OF_GAP * self.gap)
        model.setParam("limits/absgap", _OF_GAP * self.atol)
        model.setParam("propagating/obbt/freq", _TIGHTENING_DEPTH)
        self.offered = self.reported = math.inf
        value = incumbent.value + self.compiled.constant
        self.cutoff = value + _CUTOFF * (1 + abs(value))
        if self.doubted:
            self.cutoff = math.inf
        if self.cutoff < math.inf:
            model.setObjlimit(self.cutoff)
            # Its costly heuristics would only repeat our own search.
            model.setHeuristics(translation.scip.SCIP_PARAMSETTING.FAST)
        return translation

    def _offer(self, translation: Translation, incumbent: Incumbent) -> None:
        if incumbent.x is None or not incumbent.value < self.offered:
            return
        model, z = translation.model, self.compiled.tape.forward(incumbent.x).z
        solution, self.offered = model.createOrigSol(), incumbent.value
        for variable, value in translation.values:
            model.setSolVal(solution, variable, float(value(z)))
        if model.getStageName() == "PROBLEM":
            model.addSol(solution)
        elif model.getStageName() == "SOLVING":
            model.trySol(solution, printreason=False)

    def _advance(self, seconds: float, incumbent: Incumbent) -> Finding:
        translation = self.translation = self.translation or self._begin(incumbent)
        model = translation.model
        self._offer(translation, incumbent)
        begun = model.getStageName() != "PROBLEM"
        model.setParam("limits/time", (model.getSolvingTime() if begun else 0.0) + seconds)
        model.optimize()
        status, x = model.getStatus(), None
        if status == "userinterrupt":
            raise KeyboardInterrupt  # SCIP takes the signal itself.
        if status == "infeasible" and incumbent.x is not None:
            # Our own point refutes that. Try once more, with nothing cut off.
            box = tightened(self.compiled, math.inf)
            self.finished, self.doubted = self.doubted or box is None, True
            self.translation, self.box, self.tolerances = None, box or self.box, [_TOLERANCES[0]]
            return Finding()
        if model.getNSols() and model.getSolObjVal(best := model.getBestSol()) < self.reported:
            self.reported = model.getSolObjVal(best)
            x = np.array([model.getSolVal(best, variable) for variable in translation.x])
        bound = self.cutoff if status == "infeasible" else min(model.getDualbound(), self.cutoff)
        if status != "timelimit":
            self.translation = None
            self.finished = not self.tolerances or status not in ("optimal", "gaplimit")
        if status != "infeasible" and (abs(bound) > _NO_BOUND or "unb" in status):
            bound = -math.inf
        return Finding(bound - self.compiled.constant, x)
