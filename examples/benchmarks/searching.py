"""`Problem.search`, with its default settings throughout."""

import statistics
import time

import cvxpy as cp
import numpy as np
from joblib.externals.loky import get_reusable_executor

import dcmodel as dc
from dcmodel.errors import import_optional
from dcmodel.teaching import PAPER_PROBLEMS, paper_problem

import models
from datasets import read_box_qp, read_optima, read_points
from harness import EXTRA, heading, row, seconds


def paper(data, repeats):
    heading("The paper's problems, 100 starts each", "Problem", "One nmBDCA descent", "`budget=30`")
    for example in map(paper_problem, PAPER_PROBLEMS[1:]):
        starts, goal = example.starts(100), example.optimum + 1e-4
        once = sum(example.solve(example.nmbdca, x0=x0).value <= goal for x0 in starts)
        searches = (example.problem.search(budget=30, x0=x0, seed=i) for i, x0 in enumerate(starts))
        row(example.name, f"{once}%", f"{sum(result.value <= goal for result in searches)}%")


def dccp_restarts(q, c, limit):
    """The best of the descents that dccp starts within the limit. The last may overrun it."""
    (x, g, h, constraints), t = models.box_qp_split(q, c), cp.Variable()
    model = cp.Problem(cp.Minimize(g - t), [t <= h, *constraints])
    rng, best, began = np.random.default_rng(0), -np.inf, time.perf_counter()
    while time.perf_counter() - began < limit:
        x.value = rng.random(len(c))
        t.value = h.value
        model.solve(method="dccp", solver="CLARABEL", tau_ini=2)
        best = best if x.value is None else max(best, (h - g).value)
    return best


def box_qps(data, repeats):
    import_optional("dccp", "This benchmark", EXTRA)
    gaps = []
    for name, optimum in read_optima(data / "boxqp/optima.csv").items():
        q, c = read_box_qp(data / f"boxqp/{name}.in")
        ours = dc.Problem.from_cvxpy(models.box_qp(q, c)[0]).search(time_limit=1).value
        gaps.append(1 - np.array([ours, dccp_restarts(q, c, 1)]) / optimum)
    heading(
        "Box QPs, one second each", "Solver", "Within 1e-5 of the published maximum", "Worst gap"
    )
    for name, gap in zip(("dcmodel", "dccp with restarts"), np.transpose(gaps)):
        row(name, f"{np.count_nonzero(gap <= 1e-5)} of {gap.size}", f"{gap.max():.1e}")


def clustering(data, repeats):
    cluster = import_optional("sklearn.cluster", "This benchmark", EXTRA)
    points = read_points(data / "tsplib/pcb3038.tsp")
    heading(
        "Clustering pcb3038 with no start",
        "k",
        "dcmodel, 30 s",
        "Descents",
        "`KMeans(n_init=10)`",
        "Its time",
    )
    for k in (10, 25):
        result = dc.Problem.from_cvxpy(models.clustering(points, k)[0]).search(time_limit=30)
        began = time.perf_counter()
        theirs = cluster.KMeans(k, n_init=10, random_state=0).fit(points).inertia_
        row(
            k,
            f"{result.value:.6g}",
            len(result.runs),
            f"{theirs:.6g}",
            seconds(time.perf_counter() - began),
        )


def parallel(data, repeats):
    points = read_points(data / "tsplib/pcb3038.tsp")
    cases = {"1": 1, "2, starting the workers": 2, "2, with the workers started": 2}
    times, values = {name: [] for name in cases}, {}
    for _ in range(repeats):
        for name, n_jobs in cases.items():
            model, began = models.clustering(points, 25)[0], time.perf_counter()
            values[name] = model.solve(method="dc", budget=1200, n_jobs=n_jobs)
            times[name].append(time.perf_counter() - began)
        get_reusable_executor().shutdown()
    heading(
        "Clustering pcb3038, k = 25, `budget=1200`", "`n_jobs`", "Time", "Objective", "Speed-up"
    )
    alone = statistics.median(times["1"])
    for name, taken in times.items():
        median = statistics.median(taken)
        row(name, seconds(median), f"{values[name]:.10g}", f"{alone / median:.2f}×")
