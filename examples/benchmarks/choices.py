"""What "auto" gains from each of its parts, and what a harmless edit costs it.

The parts are switched off from outside, so this file alone reaches into the package.
"""

import math
import statistics
import time
from contextlib import ExitStack
from unittest.mock import patch

import cvxpy as cp
import numpy as np

import dcmodel as dc
from dcmodel.algorithms.linesearch import LineSearch
from dcmodel.algorithms.strategy import Strategy
from dcmodel.solvers.choice import Solver

import models
from harness import heading, row, seconds

LIMIT = 10  # seconds


def _model(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def _of_split(split):
    return _model(split.g - split.h, split.constraints)


def clustering(rng):
    return models.clustering(rng.random((3_000, 2)), 25)[0]


def lopsided(rng):
    """A step moves each centre by its cluster's share of the points, so their paces differ."""
    sizes = 3 ** np.arange(8)
    middles = 100 * rng.normal(size=(8, 2))
    model, centres = models.clustering(
        middles.repeat(sizes, axis=0) + rng.random((sizes.sum(), 2)), 8
    )
    return cp.Problem(model.objective, [cp.abs(centres - middles) <= 10])


def box_qp(rng):
    q = rng.normal(size=(300, 300))
    return models.box_qp(q + q.T, rng.normal(size=300))[0]


def smoother(rng):
    x, signal = cp.Variable(300), np.sin(np.arange(300) / 20) + rng.standard_cauchy(300) / 10
    misfit = cp.sum(cp.minimum(cp.square(x - signal), 0.5))
    return _model(misfit + 100 * cp.sum_squares(cp.diff(x, 2)), [x[0] == 0])


def regression(rng):
    (a, b, lam), x = models.regression_data(seed=rng), cp.Variable(5_000)
    return _model(cp.sum_squares(a @ x - b) / (2 * len(b)) + dc.scad(x, lam))


def sensing(rng):
    return _of_split(models.sensing(*models.sensing_data(256, 1_024, rng)))


def labels(rng):
    a, x = rng.normal(size=(1_500, 300)), cp.Variable(300)
    signs = np.sign(a[:, :10].sum(axis=1) + rng.logistic(size=1_500))
    return _model(cp.mean(cp.logistic(-cp.multiply(signs, a @ x))) + dc.mcp(x, 0.03, 30))


def survivals(rng):
    a, x = rng.normal(size=(500, 1_000)), cp.Variable(1_000)
    a = a[np.argsort(-rng.exponential(np.exp(-a[:, :10].sum(axis=1) / 2)))]
    return _model(cp.mean(cp.log(cp.cumsum(cp.exp(a @ x))) - a @ x) + dc.mcp(x, 0.12, 3))


def portfolio(rng):
    return _of_split(models.portfolio(seed=rng))


def sectors(rng):
    loadings, x = rng.normal(0, 0.1, (1_000, 20)), cp.Variable(1_000, nonneg=True)
    risk = cp.quad_form(x, loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.09, 1_000)))
    shares = cp.sum(cp.reshape(x, (200, 5), order="F"), axis=0) == 0.2
    returns = rng.normal(0.05, 0.02, 1_000) @ x
    return _model(risk - returns + 0.02 * (1 - cp.sum_largest(x, 15)), [shares])


def factors(rng):
    data = rng.random((120, 5)) @ rng.random((5, 90)) + 0.05 * rng.random((120, 90))
    u, v = (cp.Variable(shape, nonneg=True) for shape in ((120, 5), (5, 90)))
    return _model(cp.sum_squares(u @ v - data))


def packing(rng):
    return models.packing(rng.uniform(0.5, 1, 10))[0]


QUICK = {
    "clustering 3,000 points, k = 25": clustering,
    "a box QP of 300 variables": box_qp,
    "a robust smoother of 300 points": smoother,
    "SCAD regression, 1,000 × 5,000": regression,
    "sensing, 256 × 1,024": sensing,
    "logistic regression with MCP, 1,500 × 300": labels,
    "a portfolio of 1,000 assets": portfolio,
    "the same in five sectors": sectors,
    "Cox's survival times, 500 × 1,000": survivals,
}

# Each is given the largest variable, a bound far above it, and the objective's size.
EDITS = {
    "Far bounds": lambda x, far, size: (0, [cp.abs(x) <= far]),
    "A slack row": lambda x, far, size: (0, [cp.mean(x) <= far]),
    "A slack ball": lambda x, far, size: (0, [cp.sum_squares(x) <= x.size * far**2]),
    "A slack cone": lambda x, far, size: (0, [cp.bmat([[far, x[1]], [x[1], far]]) >> 0]),
    "A slight kink": lambda x, far, size: (1e-6 * size / far * cp.abs(x[1] - x[2]), []),
}
WITHOUT = {
    "Without the boost": {"algorithms.presets.ScaleFreeSearch": LineSearch},
    "Without Anderson's": {"algorithms.presets.Anderson": Strategy},
}
GENERAL = {
    "oracles.split.SplitOracle.first_solver": lambda self: Solver.MULTIPLIERS,
    "oracles.split.SplitOracle.relaxed_route": None,
    "oracles.rounds.sparse_fit": lambda typed: None,
}


def _solved(model, replaced=None):
    """The quickest of three, as these solves are short."""
    return min((_once(model, replaced) for _ in range(3)), key=lambda run: run[0])


def _once(model, replaced):
    for variable in model.variables():
        variable.value = None
    with ExitStack() as stack:
        for name, stand_in in (replaced or {}).items():
            stack.enter_context(patch(f"dcmodel.{name}", stand_in))
        began = time.perf_counter()
        result = dc.Problem.from_cvxpy(model).solve(time_limit=LIMIT)
        return time.perf_counter() - began, result


def _edited(model, result, edit):
    variable = max(model.variables(), key=lambda one: one.size)
    far = 100 * np.abs(result[variable]).max()
    term, rows = edit(cp.vec(variable, order="F"), far, abs(result.value))
    goal = model.objective
    objective = type(goal)(goal.expr + (-term if result.maximised else term))
    return cp.Problem(objective, model.constraints + rows)


def _cell(usual, other):
    """The factor on the time, and how much worse the value is, if that shows."""
    factor = statistics.geometric_mean(new[0] / old[0] for old, new in zip(usual, other))
    worse = statistics.mean(
        (new.value - old.value) / math.copysign(old.value, -old.maximised)
        for (_, old), (_, new) in zip(usual, other)
    )
    return f"{factor:.1f}×" + (f", {worse:+.1%}" if abs(worse) >= 5e-4 else "")


def _table(title, cases, columns, vary, repeats):
    heading(title, "Model", "Route", "Time", *columns)
    for name, make in cases.items():
        made = [make(np.random.default_rng(seed)) for seed in range(repeats)]
        usual = [_solved(model) for model in made]
        cells = (
            _cell(usual, [vary(model, old, one) for model, (_, old) in zip(made, usual)])
            for one in columns.values()
        )
        row(name, usual[0][1].route, seconds(statistics.median(t for t, _ in usual)), *cells)


def parts(data, repeats):
    cases = QUICK | {"clusters of 1 to 2,187 points": lopsided, "packing ten circles": packing}
    columns = WITHOUT | {"By the augmented Lagrangian": GENERAL}
    _table("The parts", cases, columns, lambda model, _, off: _solved(model, off), repeats)


def edits(data, repeats):
    cases = QUICK | {"nonnegative factors, 120 × 90": factors}
    _table("Harmless edits", cases, EDITS, lambda *edit: _solved(_edited(*edit)), repeats)
