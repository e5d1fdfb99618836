"""Twenty values of a parameter, each solve going on from the last."""

import statistics
from functools import partial

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

import dcmodel as dc
from dcmodel.errors import import_optional

import handwritten
import models
from harness import EXTRA, timed, versus, versus_heading

STEPS = 20


def mcp_path(a, b, x, lam):
    fit = cp.sum_squares(a @ x - b) / (2 * len(b))
    return fit + lam * cp.norm1(x), cp.sum(cp.huber(x, 3 * lam)) / 6


def absolute_errors(a, b, x, lam):
    return cp.norm1(a @ x - b) + lam * cp.norm1(x), lam * cp.sum(cp.pos(cp.abs(x) - 0.5))


def moving_data(a, b, x, shift):
    return cp.sum_squares(a @ x - (b + shift * b[::-1])), cp.norm(x)


def from_a_loop(a, b, x, lam):
    g = [cp.square(x[i] - a[0, i]) + lam * cp.abs(x[i]) for i in range(x.size)]
    return AddExpression(g), AddExpression([lam * cp.huber(x[i]) / 2 for i in range(x.size)])


def with_a_parameter(make, n, values):
    x, parameter = cp.Variable(n, value=np.zeros(n)), cp.Parameter(nonneg=True)
    g, h = make(x, parameter)

    def run():
        problem, found = dc.Problem(g, h), []
        for parameter.value in values:
            found.append(problem.solve().value)
        return statistics.mean(found)

    return run


def with_numbers(make, n, values):
    x = cp.Variable(n, value=np.zeros(n))
    typed = [make(x, value) for value in values]
    return lambda: statistics.mean(dc.Problem(g, h).solve().value for g, h in typed)


def by_plain_loop(make, n, values):
    x, parameter = cp.Variable(n, value=np.zeros(n)), cp.Parameter(nonneg=True)
    g, h = make(x, parameter)

    def run():
        loop, found = handwritten.PlainLoop(x, g, h), []
        for parameter.value in values:
            found.append(loop.run(x.value)[0])
        return statistics.mean(found)

    return run


def by_skglm(a, b, values):
    peer = import_optional("skglm", "This benchmark", EXTRA)

    def run():
        estimator = peer.MCPRegression(gamma=3, fit_intercept=False, tol=1e-7, warm_start=True)
        fits = (estimator.set_params(alpha=lam).fit(a, b).coef_ for lam in values)
        return statistics.mean(models.mcp_objective(a, b, *one) for one in zip(fits, values))

    return run


def _case(make, m, n, first, last, seed):
    a, b, _ = models.regression_data(m, n, max(n // 100, 4), seed)
    return partial(make, a, b), n, np.geomspace(first, last, STEPS)


def _regression(seed):
    a, b, lam = models.regression_data(seed=seed)
    return a, b, lam * np.geomspace(15, 0.5, STEPS)


def _path(seed):
    a, b, values = _regression(seed)
    return partial(mcp_path, a, b), a.shape[1], values


def sweeps(data, repeats):
    def measure(how, case):
        return timed(lambda seed: how(*case(seed)), range(repeats))

    robust = partial(_case, absolute_errors, 30, 20, 10, 0.5)
    moving = partial(_case, moving_data, 2000, 1000, 0.1, 1)
    cases = {
        "MCP path, 1,000 × 5,000": _path,
        "absolute errors with capped ℓ₁, 30 × 20": robust,
        "least squares on moving data, 2,000 × 1,000": moving,
        "1,500 scalar terms from a loop": partial(_case, from_a_loop, 1, 500, 1, 0.05),
    }
    versus_heading(f"A sweep of {STEPS} values, beside a new model for each", "New models")
    ours = {name: measure(with_a_parameter, case) for name, case in cases.items()}
    for name, case in cases.items():
        versus(name, ours[name], measure(with_numbers, case))

    by_skglm(*_regression(0))()  # Numba compiles.
    versus_heading("The same sweeps beside peers", "Peer")
    (first, mcp), (second, errors), *_ = ours.items()
    versus(f"{first}; skglm", mcp, measure(by_skglm, _regression))
    versus(f"{second}; the plain loop", errors, measure(by_plain_loop, robust))
