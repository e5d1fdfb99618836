"""General nonconvex models, beside Ipopt and CVXPY's own `nlp=True`."""

import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np

import dcmodel as dc
from dcmodel.errors import import_optional

from datasets import read_instances
from formulas import in_casadi, in_cvxpy, verdict
from harness import EXTRA, heading, in_new_process, row, seconds

LIMIT, MEDIUM_LIMIT = 2.0, 10.0  # seconds for each instance
QUIET = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
}


def _by_dcmodel(
    instance: dict, seed: int, how: str = "solve", limit: float = LIMIT
) -> tuple[list, float]:
    model, variables = in_cvxpy(instance)
    began = time.perf_counter()
    getattr(dc.Problem.from_cvxpy(model), how)(time_limit=limit, seed=seed)
    return [variable.value for variable in variables], time.perf_counter() - began


def _by_ipopt(instance: dict, seed: int, limit: float = LIMIT) -> tuple[list, float]:
    casadi = import_optional("casadi", "This benchmark", EXTRA)
    problem, bounds = in_casadi(instance, casadi)
    start = (
        np.random.default_rng(seed).random(len(bounds["lbx"])).clip(bounds["lbx"], bounds["ubx"])
    )
    began = time.perf_counter()
    solver = casadi.nlpsol("ipopt", "ipopt", problem, {**QUIET, "ipopt.max_wall_time": limit})
    point = np.ravel(solver(x0=start, **bounds)["x"])
    return list(point), time.perf_counter() - began


def _by_cvxpy(instance: dict, seed: int) -> tuple[list, float]:
    model, variables = in_cvxpy(instance)
    began = time.perf_counter()
    with suppress(Exception):  # It refuses some models, and fails on others in many ways.
        model.solve(nlp=True, solver="UNO", logger="SILENT", time_limit=LIMIT)
    return [variable.value for variable in variables], time.perf_counter() - began


def _table(title: str, instances: list[dict], solvers: dict, seeds: int) -> None:
    """Times are relative to the first solver's."""
    first = next(iter(solvers))
    heading(title, "Solver", "Feasible", "At the best known value", "Median time", "Speed-up")
    for solve in solvers.values():
        solve(instances[0], 0)  # Loading libraries is not timed.
    # The solvers take turns on each instance, so that a slow minute weighs on all alike.
    turns = [
        [{name: solve(instance, seed) for name, solve in solvers.items()} for instance in instances]
        for seed in range(seeds)
    ]
    times = {}
    for name in solvers:
        runs = [[turn[name] for turn in run] for run in turns]
        verdicts = [[verdict(one, x) for one, (x, _) in zip(instances, run)] for run in runs]
        counts = (", ".join(map(str, column)) for column in np.sum(verdicts, axis=1).T)
        times[name] = np.array([[elapsed for _, elapsed in run] for run in runs])
        ratio = np.exp(np.log(times[first] / times[name]).mean())
        row(name, *counts, seconds(np.median(times[name])), f"{ratio:.2f}×")


def minlplib(data: Path, repeats: int) -> None:
    instances = read_instances(data / "minlplib" / "continuous.jsonl")
    solvers = {"Ipopt": _by_ipopt, "`solve`": _by_dcmodel, "CVXPY's `nlp=True`": _by_cvxpy}
    _table(f"{len(instances)} continuous instances, for each seed", instances, solvers, repeats)


def minlplib_medium(data: Path, repeats: int) -> None:
    instances = read_instances(data / "minlplib" / "medium.jsonl")
    sys.setrecursionlimit(100_000)  # Python's parser nests a long sum.
    solvers = {"Ipopt": _by_ipopt, "`solve`": _by_dcmodel}
    solvers = {name: partial(solve, limit=MEDIUM_LIMIT) for name, solve in solvers.items()}
    _table(f"{len(instances)} medium instances, for each seed", instances, solvers, repeats)


def minlplib_search(data: Path, repeats: int) -> None:
    instances = read_instances(data / "minlplib" / "continuous.jsonl")
    solvers = {"`search`": partial(_by_dcmodel, how="search")}
    _table(f"{len(instances)} continuous instances, searched", instances, solvers, repeats)


def _swing_up(angle, speed, torque, sin, steps: int) -> tuple[list, list]:
    """The residuals of the dynamics and of the ends, for a damped pendulum over ten seconds."""
    dt, push = 10 / steps, torque - sin(angle[:-1]) - 0.1 * speed[:-1]
    dynamics = [angle[1:] - angle[:-1] - dt * speed[1:], speed[1:] - speed[:-1] - dt * push]
    return dynamics, [angle[0], speed[0], angle[-1] - np.pi, speed[-1]]


def _pendulum_by_dcmodel(steps: int, seed: int) -> tuple[float, float]:
    cp.Problem(cp.Minimize(cp.nlp.sin(cp.Variable()))).solve(method="dc")  # loads the libraries
    angle, speed = cp.Variable(steps + 1), cp.Variable(steps + 1)
    torque = cp.Variable(steps, bounds=[-1, 1])
    dynamics, ends = _swing_up(angle, speed, torque, cp.nlp.sin, steps)
    effort = cp.Minimize(cp.sum_squares(torque) * 10 / steps)
    model = cp.Problem(effort, [residual == 0 for residual in dynamics + ends])
    start = dict(zip((angle, speed, torque), _pendulum_start(steps, seed)))
    began = time.perf_counter()
    return model.solve(method="dc", x0=start), time.perf_counter() - began


def _pendulum_by_ipopt(steps: int, seed: int) -> tuple[float, float]:
    casadi = import_optional("casadi", "This benchmark", EXTRA)
    casadi.nlpsol("load", "ipopt", {"x": casadi.MX.sym("x"), "f": 0}, QUIET)
    sizes = steps + 1, steps + 1, steps
    angle, speed, torque = (casadi.MX.sym("x", size) for size in sizes)
    dynamics, ends = _swing_up(angle, speed, torque, casadi.sin, steps)
    problem = {
        "x": casadi.vertcat(angle, speed, torque),
        "f": casadi.sumsqr(torque) * 10 / steps,
        "g": casadi.vertcat(*dynamics, *ends),
    }
    upper = np.repeat([np.inf, np.inf, 1.0], sizes)
    start = np.concatenate(_pendulum_start(steps, seed))
    began = time.perf_counter()
    solver = casadi.nlpsol("ipopt", "ipopt", problem, QUIET)
    value = float(solver(x0=start, lbx=-upper, ubx=upper, lbg=0, ubg=0)["f"])
    return value, time.perf_counter() - began


def _pendulum_start(steps: int, seed: int) -> list[np.ndarray]:
    """A steady turn, with a constant torque that depends on the seed."""
    torque = np.random.default_rng(seed).uniform(-0.2, 0.2)
    return [
        np.linspace(0, np.pi, steps + 1),
        np.full(steps + 1, np.pi / 10),
        np.full(steps, torque),
    ]


def pendulum(data: Path, repeats: int) -> None:
    columns = "Steps", "dcmodel", "Objective", "Memory", "Ipopt", "Objective", "Speed-up"
    heading("A pendulum's swing-up", *columns)
    for steps in (500, 5_000):
        ours, theirs = (
            [in_new_process(solve, steps, seed) for seed in range(repeats)]
            for solve in (_pendulum_by_dcmodel, _pendulum_by_ipopt)
        )
        (value, time_taken), (rival, rival_time) = (
            np.median([outcome for outcome, _ in runs], axis=0) for runs in (ours, theirs)
        )
        memory = f"{max(peak for _, peak in ours):.2f} GiB"
        cells = seconds(time_taken), f"{value:.6g}", memory, seconds(rival_time), f"{rival:.6g}"
        row(f"{steps:,}", *cells, f"{rival_time / time_taken:.2f}×")
