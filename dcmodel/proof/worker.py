"""The process in which SCIP runs. It is started as a script, and so imports nothing of dcmodel.

It reads pickled requests from its standard input, and answers each on its standard output.
"""

import math
import os
import pickle
import signal
import sys
from typing import Any

GREETING = b"\ndcmodel worker\n"  # Anything before it is the noise of Python's own start.
_ADDRESSES = 2**30  # bytes that the libraries map, beyond what SCIP counts as its memory


class Session:
    """One model, as `Formulation` lays it out."""

    def __init__(
        self, nodes: list, rows: list, choices: list, objective: dict, options: dict, cutoff: float
    ) -> None:
        import pyscipopt

        self.scip, self.model = pyscipopt, pyscipopt.Model()
        model, self.cutoff = self.model, cutoff
        model.hideOutput()
        self.nodes: list[Any] = []
        self.variables: list[Any] = []
        for node in nodes:
            self.nodes.append(self._node(*node))
        for terms, low, high in rows:
            model.addCons(pyscipopt.ExprCons(self._sum(terms), _finite(low), _finite(high)))
        for members, most in choices:
            variables = [self.nodes[node] for node in members]
            if most == 1:
                model.addConsSOS1(variables)
            else:
                model.addConsCardinality(variables, most)
        model.setObjective(self._sum(objective))
        if cutoff < math.inf:
            model.setObjlimit(cutoff)
            # Its costly heuristics repeat our own search, except for descents from its nodes.
            model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.FAST)
            model.resetParam("heuristics/subnlp/freq")
        model.setParams(options)

    def _node(self, kind: str, first: Any, second: float) -> Any:
        if kind in ("C", "I", "B"):
            self.variables.append(self.model.addVar("", kind, _finite(first), _finite(second)))
            return self.variables[-1]
        # Where SCIP puts another variable in their place, it undoes our scaling.
        for node in {node for monomial in first for node in monomial}:
            self.model.markDoNotAggrVar(self.nodes[node])
            self.model.markDoNotMultaggrVar(self.nodes[node])
        argument = self.scip.scip.buildGenExprObj(self._sum(first))
        if kind == "power":
            return argument**second
        return abs(argument) if kind == "abs" else getattr(self.scip, kind)(argument)

    def _sum(self, terms: dict) -> Any:
        plain, general = self.scip.Expr(), []
        for monomial, weight in terms.items():
            term = math.prod((self.nodes[node] for node in monomial), start=weight)
            if isinstance(term, self.scip.scip.GenExpr):
                general.append(term)
            else:
                plain += term
        return sum(general, plain)

    def solve(self, seconds: float, start: list | None) -> tuple[str, float, list | None]:
        """Go on for so long. Give the status, the bound, and the best point if there is one."""
        model, stage = self.model, self.model.getStageName()
        if start is not None:
            solution = model.createOrigSol()
            for variable, value in zip(self.variables, start):
                model.setSolVal(solution, variable, value)
            if stage == "PROBLEM":
                model.addSol(solution)
            elif stage == "SOLVING":
                model.trySol(solution, printreason=False)
        model.setParam("limits/time", (stage != "PROBLEM" and model.getSolvingTime()) + seconds)
        model.optimize()
        best = model.getBestSol() if model.getNSols() else None
        if best is not None and model.getSolObjVal(best) >= self.cutoff:
            best = None
        point = None if best is None else [model.getSolVal(best, one) for one in self.variables]
        return model.getStatus(), model.getDualbound(), point


def _finite(end: float) -> float | None:
    return end if math.isfinite(end) else None


def _cap_memory(size: int) -> None:
    """SCIP's own limit does not count its LP solver."""
    if sys.platform == "linux":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_AS)
        if not 0 <= soft <= size + _ADDRESSES:
            resource.setrlimit(resource.RLIMIT_AS, (size + _ADDRESSES, hard))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def serve() -> None:
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # The LP solver prints, whatever SCIP is told.
    answers.write(GREETING)
    answers.flush()
    sys.path[:], memory = pickle.load(requests)
    _cap_memory(memory)
    alarm = getattr(signal, "alarm", lambda seconds: None)
    sessions: dict[str, Session] = {}
    while requests.peek(1):  # type: ignore[union-attr]
        if not (request := pickle.load(requests)):
            sessions.clear()
            continue
        patience, key, model, arguments = request
        alarm(math.ceil(patience))  # This ends a SCIP that hangs after its caller has gone.
        try:
            if model is not None:
                sessions[key] = Session(*model)
            answer: Any = sessions[key].solve(*arguments)
        except Exception as error:  # SCIP's own errors have no class.
            answer = f"{error}".strip(" !") or type(error).__name__
        alarm(0)
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    serve()
