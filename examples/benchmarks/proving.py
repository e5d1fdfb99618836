"""Proofs, beside SCIP alone with the same time and the same gap."""

import time
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import dcmodel as dc
from dcmodel.errors import import_optional

from datasets import read_box_qp, read_instances, read_optima
from formulas import in_cvxpy, in_scip, verdict
from harness import EXTRA, heading, row, seconds

GAP, ATOL = 1e-4, 1e-6


class Outcome(NamedTuple):
    """The value and the bound, both as minimised."""

    value: float
    bound: float
    seconds: float
    point: list

    @property
    def proved(self) -> bool:
        return self.value - self.bound <= max(GAP * abs(self.value), ATOL) < np.inf

    def cuts_off(self, best: float) -> bool:
        return self.bound > best + 1e-5 * max(1, abs(best))


def _by_dcmodel(model: cp.Problem, variables: list, limit: float) -> Outcome:
    began = time.perf_counter()
    result = dc.Problem.from_cvxpy(model).prove(GAP, atol=ATOL, time_limit=limit)
    sign, point = -1 if result.maximised else 1, [variable.value for variable in variables]
    value = sign * result.value if result.feasible else np.inf
    return Outcome(value, sign * result.bound, time.perf_counter() - began, point)


def _by_scip(model, variables: list, limit: float) -> Outcome:
    model.hideOutput()
    model.setParams({"limits/time": limit, "limits/gap": GAP, "limits/absgap": ATOL})
    began = time.perf_counter()
    model.optimize()
    elapsed = time.perf_counter() - began
    if not model.getNSols():
        return Outcome(np.inf, model.getDualbound(), elapsed, [np.nan] * len(variables))
    point = [model.getVal(variable) for variable in variables]
    return Outcome(model.getObjVal(), model.getDualbound(), elapsed, point)


def minlplib(data: Path, repeats: int) -> None:
    scip = import_optional("pyscipopt", "This benchmark", EXTRA)
    files = (data / "minlplib" / f"{kind}.jsonl" for kind in ("continuous", "integer"))
    instances = [instance for path in files for instance in read_instances(path)]
    columns = "Solver", "Proved", "At the best known value", "Wrong bounds", "Median time"
    heading(f"{len(instances)} instances, 3 s each", *columns)
    for name, solve in (
        ("`prove`", lambda one: _by_dcmodel(*in_cvxpy(one), 3)),
        ("SCIP", lambda one: _by_scip(*in_scip(one, scip), 3)),
    ):
        runs = [(one, solve(one)) for one in instances]
        best = sum(verdict(one, outcome.point)[1] for one, outcome in runs)
        wrong = sum(
            o.cuts_off(one["best"] * (-1 if one["sense"] == "max" else 1)) for one, o in runs
        )
        median = seconds(np.median([outcome.seconds for _, outcome in runs]))
        row(name, sum(outcome.proved for _, outcome in runs), best, wrong, median)


def _box_qp_by_dcmodel(q: np.ndarray, c: np.ndarray) -> Outcome:
    x = cp.Variable(c.size, bounds=[0, 1])
    return _by_dcmodel(cp.Problem(cp.Maximize(cp.quad_form(x, q) / 2 + c @ x)), [x], 10)


def _box_qp_by_scip(q: np.ndarray, c: np.ndarray) -> Outcome:
    scip = import_optional("pyscipopt", "This benchmark", EXTRA)
    model = scip.Model()
    x, level = [model.addVar(ub=1) for _ in c], model.addVar(lb=None)
    terms = [q[i, j] / 2 * x[i] * x[j] for i, j in zip(*q.nonzero())]
    model.addCons(-scip.quicksum([*terms, *(a * one for a, one in zip(c, x))]) <= level)
    model.setObjective(level)
    return _by_scip(model, x, 10)


def _random_box_qp(density: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Drawn as the published instances are, with 100 variables."""
    rng = np.random.default_rng(seed)
    q = np.triu(rng.integers(-50, 51, (100, 100)) * (rng.random((100, 100)) < density))
    return (q + np.triu(q, 1).T).astype(float), rng.integers(-100, 101, 100).astype(float)


def box_qps(data: Path, repeats: int) -> None:
    optima = read_optima(data / "boxqp" / "optima.csv")
    published = [read_box_qp(data / "boxqp" / f"{name}.in") for name in optima]
    drawn = [
        _random_box_qp(density, seed)
        for density in (0.25, 0.5, 0.75)
        for seed in range(min(repeats, 2))
    ]
    columns = "Instances", "Solver", "Proved", "Largest gap", "Wrong bounds", "Median time"
    heading("Box QPs, 10 s each", *columns)
    for title, models in (("published", published), ("of 100 variables", drawn)):
        for name, solve in (("`prove`", _box_qp_by_dcmodel), ("SCIP", _box_qp_by_scip)):
            outcomes = [solve(*model) for model in models]
            gap = max(abs(1 - one.bound / one.value) if one.value else np.inf for one in outcomes)
            known = optima.values() if models is published else [-one.value for one in outcomes]
            wrong = sum(outcome.cuts_off(-best) for outcome, best in zip(outcomes, known))
            proved = sum(outcome.proved for outcome in outcomes)
            median = seconds(np.median([outcome.seconds for outcome in outcomes]))
            row(f"{len(models)} {title}", name, proved, f"{gap:.2%}", wrong, median)
