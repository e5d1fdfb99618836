"""One descent, beside the plain loop, dccp, hand-written NumPy and skglm."""

import statistics
import time
from functools import partial

import cvxpy as cp
import numpy as np

import dcmodel as dc
from dcmodel.errors import import_optional
from dcmodel.teaching import paper_problem

import handwritten
import models
from datasets import read_box_qp, read_optima, read_points
from harness import (
    EXTRA,
    Timed,
    geometric_mean,
    heading,
    row,
    seconds,
    timed,
    versus,
    versus_heading,
)


def some_points(points, k, repeats):
    return [
        points[np.random.default_rng(seed).choice(len(points), k, replace=False)]
        for seed in range(repeats)
    ]


def ours(make, x0, method="auto"):
    _, g, h, constraints = make()
    return lambda: dc.Problem(g, h, constraints).solve(method, x0=x0).value


def typed(make, x0, method="auto"):
    model, _ = make()
    return lambda: model.solve(method="dc", algorithm=method, x0=x0)


def plain_loop(data, repeats):
    def per_iteration(run, starts):
        run(starts[0])  # compiles
        rounds = []
        for _ in range(repeats):
            began = time.perf_counter()
            values, counts = zip(*map(run, starts))
            rounds.append((time.perf_counter() - began) / sum(counts))
        return Timed(statistics.median(rounds), statistics.mean(values))

    def descend(example, x0):
        result = example.solve("dca", x0=x0)
        return result.value, result.iterations

    versus_heading("One DCA iteration, compiled once", "Plain loop")
    ratios = []
    for example in map(paper_problem, ("6.2", "6.3", "6.6")):
        problem, starts = example.problem, example.starts(10)
        loop = handwritten.PlainLoop(problem.variables()[0], problem.g, problem.h)
        times = per_iteration(partial(descend, example), starts), per_iteration(loop.run, starts)
        ratios.append(versus(f"Problem {example.name}", *times))
    geometric_mean(ratios)

    def by_hand(x0):
        x, g, h, _ = make()
        return lambda: handwritten.PlainLoop(x, g, h).run(x0)[0]

    points = read_points(data / "tsplib/pcb3038.tsp")[::10]
    make, starts = partial(models.clustering_split, points, 4), some_points(points, 4, repeats)
    versus_heading("A whole run, compiling included", "Plain loop")
    theirs = timed(by_hand, starts)
    for method in ("auto", "dca"):
        mine = timed(partial(ours, make, method=method), starts)
        versus(f"clustering 304 points, k = 4, `{method}`", mine, theirs)


def dccp(data, repeats):
    import_optional("dccp", "This benchmark", EXTRA)

    def lifted(make, x0):
        (x, g, h, constraints), t = make(), cp.Variable()
        x.value = x0
        t.value = np.squeeze(h.value)
        model = cp.Problem(cp.Minimize(g - t), [t <= h, *constraints])

        def run():
            model.solve(method="dccp", solver="CLARABEL", tau_ini=2)
            return np.nan if x.value is None else (g - h).value

        return run

    points, seeds = read_points(data / "tsplib/pcb3038.tsp"), range(repeats)
    box_qps = sorted(read_optima(data / "boxqp/optima.csv"))[::-1]

    def box_qp(seed, rng):
        q, c = read_box_qp(data / "boxqp" / f"{box_qps[seed % len(box_qps)]}.in")
        return partial(models.box_qp_split, q, c), rng.random(c.size)

    def sensing(seed, rng):
        return partial(models.sensing, *models.sensing_data(256, 1024, seed)), rng.normal(size=1024)

    def portfolio(seed, rng):
        return partial(models.portfolio, seed=seed), rng.dirichlet(np.ones(1000))

    def clustering(seed, rng):
        some = rng.permutation(points)[:304]
        return partial(models.clustering_split, some, 4), some[:4]

    versus_heading("Beside dccp, on Clarabel", "dccp")
    ratios = []
    for name, case in {
        "box QPs of 50 to 60 variables": box_qp,
        "sensing, 256 × 1,024": sensing,
        "portfolio, 1,000 assets": portfolio,
        "clustering 304 points, k = 4": clustering,
    }.items():
        drawn = [case(seed, np.random.default_rng(seed)) for seed in seeds]
        times = (timed(lambda pair, side=side: side(*pair), drawn) for side in (ours, lifted))
        ratios.append(versus(name, *times))
    geometric_mean(ratios)

    radii = np.linspace(1, 5, 10)

    def pack(x0, **options):
        model, centres = models.packing(radii)
        centres.value = x0
        return lambda: np.pi * radii @ radii / (2 * model.solve(**options)) ** 2

    starts = [np.random.default_rng(seed).normal(size=(10, 2)) for seed in range(5)]
    versus_heading("Packing ten circles: the objective is the share of the square covered", "dccp")
    mine = timed(partial(pack, method="dc"), starts)
    versus("five starts", mine, timed(partial(pack, method="dccp", solver="CLARABEL"), starts))


def by_hand(data, repeats):
    points = read_points(data / "tsplib/pcb3038.tsp")
    make, starts = partial(models.clustering, points, 25), some_points(points, 25, 3 * repeats)
    versus_heading("Beside the same algorithm in NumPy", "NumPy")
    auto = timed(partial(typed, make), starts)
    for expanded, how in ((False, "distances as typed"), (True, "distances by one matrix product")):
        run = partial(handwritten.clustering, points, expanded=expanded)
        versus(
            f"clustering 3,038 points, k = 25; {how}", auto, timed(partial(partial, run), starts)
        )
    for m, n in ((64, 256), (512, 2048)):
        a, b = models.sensing_data(m, n)
        zeros = [np.zeros(n)] * 3 * repeats
        mine = timed(partial(ours, partial(models.sensing, a, b)), zeros)
        theirs = timed(partial(partial, handwritten.sensing, a, b, 0.01), zeros)
        versus(f"sensing, {m} × {n:,}", mine, theirs)
    versus_heading('`"auto"` beside our own DCA', "DCA")
    plain = timed(partial(typed, make, method="dca"), starts)
    versus("clustering 3,038 points, k = 25", auto, plain)


def skglm(data, repeats):
    peer = import_optional("skglm", "This benchmark", EXTRA)

    def mine(share, seed):
        a, b, lam = models.regression_data(seed=seed)
        x = cp.Variable(a.shape[1])
        objective = cp.sum_squares(a @ x - b) / (2 * len(b)) + dc.mcp(x, share * lam, 3)
        return partial(cp.Problem(cp.Minimize(objective)).solve, method="dc")

    def theirs(share, seed):
        a, b, lam = models.regression_data(seed=seed)
        estimator = peer.MCPRegression(alpha=share * lam, gamma=3, fit_intercept=False, tol=1e-7)
        return lambda: models.mcp_objective(a, b, estimator.fit(a, b).coef_, share * lam)

    theirs(1, 0)()  # Numba compiles.
    versus_heading("Beside skglm, warmed up", "skglm")
    for name, share in (("MCP regression, 1,000 × 5,000", 1), ("the same at a fifth of λ", 0.2)):
        versus(name, *(timed(partial(side, share), range(repeats)) for side in (mine, theirs)))

    def counts(seed):
        rng = np.random.default_rng(seed)
        a = rng.normal(size=(1000, 5000))
        return a, rng.poisson(np.exp(a[:, :20] @ rng.normal(0, 0.25, 20))).astype(float)

    def poisson(a, y, x):
        return cp.sum(cp.exp(a @ x) - cp.multiply(y, a @ x)) / len(y) + dc.mcp(x, 0.1, 3)

    def my_counts(seed):
        objective = poisson(*counts(seed), cp.Variable(5000))
        return partial(cp.Problem(cp.Minimize(objective)).solve, method="dc")

    def their_counts(seed):
        a, y = counts(seed)
        solver = peer.solvers.ProxNewton(tol=1e-6, fit_intercept=False, ws_strategy="fixpoint")
        parts = peer.datafits.Poisson(), peer.penalties.MCPenalty(0.1, 3), solver
        estimator = peer.GeneralizedLinearEstimator(*parts)
        return lambda: poisson(a, y, cp.Constant(estimator.fit(a, y).coef_)).value

    their_counts(0)()
    versus("Poisson counts", *(timed(side, range(repeats)) for side in (my_counts, their_counts)))

    def survivals(seed):
        """The longest times come first, so that each risk set is a running sum."""
        rng = np.random.default_rng(seed)
        a = rng.normal(size=(1000, 2000))
        times = rng.exponential(np.exp(-a[:, :20] @ rng.normal(0, 0.5, 20)))
        order = np.argsort(-times)
        return a[order], times[order], (rng.random(1000) < 0.7).astype(float)

    def cox(a, seen, x):
        loss = seen @ (cp.log(cp.cumsum(cp.exp(a @ x))) - a @ x) / len(seen)
        return loss + dc.mcp(x, 0.08, 3)

    def my_survivals(seed):
        a, _, seen = survivals(seed)
        return partial(cp.Problem(cp.Minimize(cox(a, seen, cp.Variable(2000)))).solve, method="dc")

    def their_survivals(seed):
        a, times, seen = survivals(seed)
        solver = peer.solvers.ProxNewton(tol=1e-6, fit_intercept=False, ws_strategy="fixpoint")
        y, columns = np.column_stack([times, seen]), np.asfortranarray(a)

        def fit():
            loss = peer.datafits.Cox()
            loss.initialize(columns, y)
            return cox(
                a, seen, solver.solve(columns, y, loss, peer.penalties.MCPenalty(0.08, 3))[0]
            ).value

        return fit

    their_survivals(0)()
    sides = (timed(side, range(repeats)) for side in (my_survivals, their_survivals))
    versus("Cox's survival times, 1,000 × 2,000", *sides)


def solvers(data, repeats):
    def semidefinite(n):
        target, X = np.random.default_rng(0).normal(size=(n, n)), cp.Variable((n, n), PSD=True)
        g = cp.sum_squares(X - target - target.T) + cp.trace(X)
        return dc.Problem(g, cp.lambda_sum_largest(X, 2), [cp.diag(X) == 1])

    def polyhedral(n, linear):
        rng, x = np.random.default_rng(0), cp.Variable(n)
        a, away = (
            rng.normal(size=(n // 2, n)) * (rng.random((n // 2, n)) < 10 / n),
            x - rng.normal(size=n),
        )
        g = cp.norm1(away) if linear else cp.sum_squares(away)
        return dc.Problem(g, cp.norm1(x) / 2, [a @ x <= 1, cp.abs(x) <= 2])

    def prepare(make, solver, _):
        problem = make()
        x0 = np.eye(*problem.variables()[0].shape) if problem.variables()[0].ndim == 2 else None
        return lambda: problem.solve(x0=x0, solver=solver).value

    names = (None, "CLARABEL", "SCS", "OSQP", "HIGHS")
    heading(
        "The choice of conic solver: time, and objective",
        "Model",
        "Chosen",
        "Left to dcmodel",
        *names[1:],
    )
    for name, make, able in [
        *((f"semidefinite, {n} × {n}", partial(semidefinite, n), names[:3]) for n in (10, 30)),
        *(
            (f"sparse QP, {n:,} variables", partial(polyhedral, n, False), names[:4])
            for n in (100, 1000)
        ),
        *(
            (f"sparse LP, {n:,} variables", partial(polyhedral, n, True), (*names[:3], "HIGHS"))
            for n in (100, 1000)
        ),
    ]:
        runs = {one: timed(partial(prepare, make, one), range(repeats)) for one in able}
        cells = (
            f"{seconds(runs[one].seconds)}, {runs[one].objective:.6g}" if one in runs else ""
            for one in names
        )
        row(name, make().solve(max_iter=1).route, *cells)
