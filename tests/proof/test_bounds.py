"""No bound may cut off a feasible point. Each source is tried alone, with no point to help it."""

import cvxpy as cp
import numpy as np

import dcmodel as dc
from dcmodel.proof import envelopes, intervals, scip, semidefinite
from dcmodel.proof.prover import Incumbent

from support import SCALE

Q = np.array([[1.0, 2], [2, -1]])
# Functions of the vector u, each as CVXPY and as NumPy have it. u has a column for each point.
FORMS = [
    (lambda u: u[0] * u[1], lambda u: u[0] * u[1]),
    (lambda u: cp.quad_form(u, Q), lambda u: (u * (Q @ u)).sum(0)),
    (lambda u: cp.sum_squares(u), lambda u: (u**2).sum(0)),
    (lambda u: cp.norm(u), lambda u: np.hypot(*u)),
    (lambda u: cp.abs(u[0] + 1j * u[1]), lambda u: np.hypot(*u)),
    (lambda u: cp.pnorm(u, 3), lambda u: (np.abs(u) ** 3).sum(0) ** (1 / 3)),
    (lambda u: cp.norm1(u), lambda u: np.abs(u).sum(0)),
    (lambda u: cp.max(u), lambda u: u.max(0)),
    (lambda u: cp.pos(u[0]), lambda u: u[0].clip(0)),
    (lambda u: cp.sum_largest(cp.hstack([u, u[0] * u[1]]), 2),
     lambda u: np.sort([*u, u.prod(0)], 0)[1:].sum(0)),
    (lambda u: cp.huber(u[0], 0.5),
     lambda u: np.minimum(u[0] ** 2, np.maximum(np.abs(u[0]) - 0.25, 0.25))),
    (lambda u: cp.exp(u[0]), lambda u: np.exp(u[0])),
    (lambda u: cp.log(u[0]), lambda u: np.log(u[0] + 0 * np.sqrt(u[0]))),
    (lambda u: cp.entr(u[0]), lambda u: -u[0] * np.log(u[0])),
    (lambda u: cp.logistic(u[0]), lambda u: np.logaddexp(0, u[0])),
    (lambda u: cp.log_sum_exp(u), lambda u: np.logaddexp(*u)),
    (lambda u: cp.sqrt(u[0]), lambda u: np.sqrt(u[0])),
    (lambda u: cp.inv_pos(u[0]), lambda u: np.sqrt(u[0]) ** -2),
    (lambda u: u[0] ** 1.5 + u[1] ** 4, lambda u: u[0] ** 1.5 + u[1] ** 4),
    (lambda u: dc.power(u[0], 3), lambda u: u[0] ** 3),
    (lambda u: cp.geo_mean(u), lambda u: np.sqrt(u).prod(0)),
    (lambda u: cp.quad_over_lin(u[0], u[1]), lambda u: (u[0] / np.sqrt(u[1])) ** 2),
    (lambda u: u[0] / (u[1] ** 2 + 0.5), lambda u: u[0] / (u[1] ** 2 + 0.5)),
    (lambda u: u[0] / (u[1] - 9), lambda u: u[0] / (u[1] - 9)),
    (lambda u: cp.nlp.tanh(1 / u[0]), lambda u: np.tanh(1 / u[0])),
    (lambda u: cp.nlp.sin(3 * u[0]) * cp.nlp.cos(u[1]), lambda u: np.sin(3 * u[0]) * np.cos(u[1])),
    (lambda u: cp.nlp.asinh(u[0]) + cp.nlp.sinh(u[1]), lambda u: np.arcsinh(u[0]) + np.sinh(u[1])),
    (lambda u: dc.capped_l1(u, 0.7), lambda u: np.abs(u).clip(0, 0.7).sum(0)),
    (lambda u: cp.lambda_max(cp.diag(u)), lambda u: u.max(0)),
]  # fmt: skip


def random_model(seed):
    """A model of two entries in a box, and its feasible points on a grid with their values."""
    rng = np.random.default_rng(seed)
    low, high = np.sort(rng.uniform(-2, 3, (2, 2)), axis=0)
    grid = np.stack(np.meshgrid(*np.linspace(low, high, 150).T)).reshape(2, -1)
    integer = seed % 5 == 0
    if integer:
        low[0], high[0] = np.floor(low[0]), np.ceil(high[0])
        grid[0] = grid[0].round()
    x = cp.Variable(2, bounds=[low, high], integer=([0],) if integer else False)

    def term():
        typed, plain = FORMS[rng.integers(3 if seed % 4 == 0 else len(FORMS))]
        a = rng.normal(size=(2, 2)) if rng.random() < 0.6 else np.eye(2)
        b, weight = rng.normal(size=2) + 0.5, rng.normal()
        return weight * typed(a @ x + b), weight * plain(a @ grid + b[:, None])

    objective, values = map(sum, zip(term(), term()))
    constraints, feasible = [], np.isfinite(values)
    for _ in range(rng.integers(3)):
        expression, levels = term()
        level = np.quantile(np.nan_to_num(levels), rng.uniform(0.1, 0.9))
        constraints.append(expression <= level)
        feasible &= levels <= level
    return cp.Problem(cp.Minimize(objective), constraints), values[feasible]


def bounds_of(model, cutoff):
    typed = dc.Problem.from_cvxpy(model)._compiler.current().typed
    box = intervals.tightened(typed, cutoff - typed.constant)
    if box is None:
        return {"intervals": np.inf}
    bounds = {
        "envelopes": envelopes.envelope_bound(typed, box, None, 10).bound,
        "SCIP": scip.Scip(typed, box, 1e-4, 1e-6).advance(0.5, Incumbent()).bound,
    }
    if semidefinite.suits(typed, 10):
        bounds["semidefinite"] = (
            semidefinite.Semidefinite(typed, box).advance(0.2, Incumbent()).bound
        )
    return {source: bound + typed.constant for source, bound in bounds.items()}


def check(seed):
    """The bounds that cut off the grid's best point, and those that come close to it."""
    with np.errstate(all="ignore"):
        model, values = random_model(seed)
        if not values.size:
            return [], []
        best, size = values.min(), 1 + abs(values.min())
        bounds = bounds_of(model, best + 1e-7 * size if seed % 2 else np.inf)
    wrong = [
        (seed, source, bound, best)
        for source, bound in bounds.items()
        if bound > best + 1e-5 * size
    ]
    return wrong, [source for source, bound in bounds.items() if bound > best - 0.05 * size]


def test_no_bound_is_beyond_the_optimum_of_brute_force():
    count = 160 * SCALE
    wrong, close = (sum(lists, []) for lists in zip(*map(check, range(count))))
    assert wrong == []
    for source, share in (("SCIP", 0.6), ("envelopes", 0.3), ("semidefinite", 0.12)):
        assert close.count(source) > share * count  # A bound of −∞ would be safe too.
