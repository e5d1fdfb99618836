"""Random convex models must get plain CVXPY's status and value."""

import warnings
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

import dcmodel  # noqa: F401

from support import SCALE

N = 3
CONTINUOUS = [None, None, "CLARABEL", "SCS", "ECOS", "OSQP", "HIGHS", "SCIPY", "SCIP"]
INTEGER = [None, "HIGHS", "SCIP", "SCIPY"]
TYPINGS = [int, float, np.int64, np.float32, np.float64, Fraction, np.array, cp.Constant]


class Draw:
    """One model's random parts."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.integer = rng.random() < 0.3
        self.solver = self.any_of(INTEGER if self.integer else CONTINUOUS)
        self.centre = self.any_of([0, 0, 0, 30, 3000])
        self.x = cp.Variable(N, **self.attributes())

    def any_of(self, options):
        return options[self.rng.integers(len(options))]

    def attributes(self):
        if self.integer:
            near = [{"boolean": True}, {"boolean": [(1,)]}] * (self.centre == 0)
            return self.any_of([{"integer": True}, {"integer": ([0, 2],)}, *near])
        bounds = {"bounds": [self.centre - 1, self.centre + 2]}
        return self.any_of([{}, {}, {"integer": []}, {"boolean": []}, {"nonneg": True}, bounds])

    def number(self, whole):
        return self.any_of(TYPINGS)(whole)

    def affine(self):
        matrix = self.rng.normal(size=(N, N)).round(2)
        matrix = np.eye(N) if self.rng.random() < 0.3 else matrix
        return matrix @ (self.x - self.centre) + self.rng.normal(size=N).round(2)

    def options(self):
        exact = [] if self.integer or self.solver == "SCIP" else [{"approx": False}]
        return self.any_of([{}, {}, {"max_denom": 4}, {"max_denom": 4096}, *exact])

    def convex(self):
        u, total = self.affine(), cp.sum
        linear = [
            lambda: cp.norm1(u),
            lambda: cp.norm_inf(u),
            lambda: cp.max(u),
            lambda: total(u),
            lambda: total(cp.pos(u)),
            lambda: cp.sum_largest(u, 2),
            lambda: -cp.min(u),
            lambda: cp.dotsort(u, [2, 1]),
        ]
        quadratic = [
            lambda: cp.sum_squares(u),
            lambda: total(u ** self.number(2)),
            lambda: total(cp.huber(u, 0.5)),
            lambda: cp.quad_form(u, np.eye(N) + 0.5),
        ]
        second_order = [
            lambda: cp.norm(u),
            lambda: cp.norm(u) ** self.number(2),
            lambda: total(cp.power(u, self.number(self.any_of([1, 2, 3, 4, 6])), **self.options())),
            lambda: total(cp.power(u, self.any_of([1.5, 2.1, 4 / 3, -1.0]), **self.options())),
            lambda: -total(cp.power(u + 2, self.any_of([0.5, 0.3]), **self.options())),
            lambda: cp.pnorm(u, self.any_of([1.5, 3, 3.0, 2.0]), **self.options()),
            lambda: -cp.geo_mean(u + 2, [1, 2, 1.5], **self.options()),
            lambda: -cp.harmonic_mean(u + 2),
            lambda: cp.quad_over_lin(u[:2], u[2] + 2),
        ]
        exponential = [
            lambda: total(cp.exp(u)),
            lambda: -total(cp.log(u + 2)),
            lambda: cp.log_sum_exp(u),
            lambda: -total(cp.entr(u + 1)),
            lambda: total(cp.logistic(u)),
            lambda: cp.kl_div(u[0] + 2, u[1] + 2),
        ]
        matrix = cp.bmat([[u[0] + 2, u[1]], [u[1], u[2] + 2]])
        semidefinite = [
            lambda: cp.lambda_max(matrix),
            lambda: -cp.log_det(matrix),
            lambda: cp.normNuc(matrix),
            lambda: cp.sigma_max(matrix),
        ]
        families = [linear, quadratic, second_order, exponential, semidefinite]
        reach = {"SCIPY": 1, "HIGHS": 1 if self.integer else 2, "OSQP": 2, "SCIP": 3, "ECOS": 4}
        return self.any_of(self.any_of(families[: reach.get(self.solver, 5 - 2 * self.integer)]))()

    def constraint(self):
        u = self.affine()
        options = [lambda: u <= 1, lambda: u[0] == 0.5, lambda: cp.norm1(u) <= 3]
        if self.solver not in ("SCIPY", "HIGHS", "OSQP"):
            options += [lambda: self.convex() <= 2, lambda: cp.SOC(u[0] + 2, u[1:])]
        if self.solver in (None, "CLARABEL", "SCS") and not self.integer:
            options += [
                lambda: cp.ExpCone(u[0], u[1] + 2, u[2] + 2),
                lambda: cp.PowCone3D(u[0] + 1, u[1] + 1, u[2], 0.3),
                lambda: cp.bmat([[u[0] + 1, u[1]], [u[1], u[2] + 1]]) >> 0,
            ]
        return self.any_of(options)()

    def model(self):
        objective = sum(self.convex() for _ in range(self.rng.integers(1, 3)))
        constraints = [self.constraint() for _ in range(self.rng.integers(4))]
        if self.integer or self.rng.random() < 0.7:
            constraints.append(cp.abs(self.x - self.centre) <= 5)
        sense = cp.Minimize(objective) if self.rng.random() < 0.7 else cp.Maximize(-objective)
        return cp.Problem(sense, constraints)


def reference(seed):
    """CVXPY's status and value, or None where it has no clear answer."""
    draw = Draw(seed)
    model = draw.model()
    if not model.is_dcp():
        return None
    # An accurate solver judges, since a first-order one is often wrong in the fourth digit.
    for solver in (draw.solver, draw.solver if draw.integer else "CLARABEL"):
        # By default HiGHS stops within 1e-4 of a value that includes the data's large offset.
        solver = "HIGHS" if solver is None and draw.integer and model.is_lp() else solver
        limit = (
            {
                "SCIP": {"limits/time": 5},
                "HIGHS": {"mip_rel_gap": 0.0},
                "SCIPY": {"scipy_options": {"method": "highs", "mip_rel_gap": 0.0}},
            }.get(solver, {})
            if draw.integer or solver == "SCIP"
            else {"OSQP": {"max_iter": 100_000}}.get(solver, {})
        )
        try:
            model.solve(solver=solver, **limit)
        except (cp.SolverError, ValueError, TypeError):
            return None
        if model.status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
            return None
    if model.status != cp.OPTIMAL:
        return model.status, model.value
    if draw.integer:
        # SCIP's tolerances are relative, so far from zero its point can be quite infeasible.
        with np.errstate(invalid="ignore"):
            misses = [np.max(constraint.violation()) for constraint in model.constraints]
        if not (max(misses) < 1e-5 and abs(model.value - model.solution.opt_val) < 1e-4):
            return None
    # Far out, the solver has only given up on an infimum that no point attains.
    attained = np.abs(draw.x.value - draw.centre).max() < 15
    return (model.status, model.solution.opt_val) if attained else None


def refutes(model, x, status, value):
    """Whether the point is feasible and better than that answer, by CVXPY's own arithmetic."""
    if not model.status == status == cp.OPTIMAL:
        return False
    feasible = all(np.max(constraint.violation()) < 1e-9 for constraint in model.constraints)
    allowed = np.array_equal(x.project(x.value), x.value)
    gain = (value - model.objective.value) * (1 if model.objective.NAME == "minimize" else -1)
    return feasible and allowed and gain > 0


def disagreement(seed):
    """None where CVXPY has no answer or a wrong one, and otherwise what differs, if anything."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = reference(seed)
    if expected is None:
        return None
    draw = Draw(seed)
    model = draw.model()
    try:
        model.solve(method="dc", solver=draw.solver, time_limit=60)
    except cp.SolverError as error:
        return f"seed {seed}: {error}"
    # SCIP meets a cone only to the square root of its tolerance.
    within = 2e-3 if draw.integer or draw.solver == "SCIP" else 1e-4
    value = pytest.approx(expected[1], rel=within, abs=within)
    if (model.status, model.solution.opt_val) == (expected[0], value):
        return ""
    if refutes(model, draw.x, *expected):
        return None
    return f"seed {seed}: {model.status}, {model.value}, but CVXPY has {expected}"


@pytest.mark.parametrize("first", range(0, 120 * SCALE, 40))
def test_random_convex_models_agree_with_cvxpy(first):
    verdicts = [disagreement(seed) for seed in range(first, first + 40)]
    assert [verdict for verdict in verdicts if verdict] == []
    assert verdicts.count("") > 20


@pytest.mark.parametrize(
    "seed",
    [806, 3030, 3673, 4133, 4615, 5772, 5774, 6024, 8441, 8608, 9390, 9748, 9806, 11271, 11935],
)
def test_models_that_a_longer_run_found(seed):
    assert disagreement(seed) == ""


@pytest.mark.parametrize("seed, right", [(6667, 0.0), (10799, -0.6560758)])
def test_models_that_plain_cvxpy_gets_wrong(seed, right):
    draw = Draw(seed)
    assert draw.model().solve(method="dc", solver=draw.solver) == pytest.approx(right, abs=1e-6)
