"""`Problem.prove`, from the user's side."""

import itertools
import pickle
import time

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.proof import driver, envelopes, scip, semidefinite
from dcmodel.proof.prover import Finding
from dcmodel.teaching import PAPER_PROBLEMS, paper_problem, plots

from support import box_qp


def prove(objective, constraints=(), **options):
    return dc.Problem.from_cvxpy(cp.Problem(objective, list(constraints))).prove(**options)


def assert_proved(result, optimum):
    assert (result.status, result.proved, result.feasible) == ("converged", True, True)
    assert result.value == pytest.approx(optimum, rel=1e-4, abs=1e-6)
    assert result.bound == pytest.approx(optimum, rel=2e-4, abs=2e-6)
    assert (result.bound - optimum) * (-1 if result.maximised else 1) <= 1e-6 * (1 + abs(optimum))


def stay(proof, x):
    proof._offer(proof._descent(x, max_iter=0).run())


@pytest.fixture
def without_search(monkeypatch):
    monkeypatch.setattr(driver.Proof, "_search", lambda proof, *_: stay(proof, proof.x0))


@pytest.fixture
def without_scip(monkeypatch):
    monkeypatch.setattr(scip, "is_installed", lambda: False)


@pytest.mark.parametrize("name", PAPER_PROBLEMS[1:])
def test_the_papers_problems_on_a_box(name):
    paper = paper_problem(name)
    (x,) = paper.problem.variables()
    result = dc.Problem(paper.problem.g, paper.problem.h, [x >= -10, x <= 10]).prove()
    assert_proved(result, paper.optimum)


@pytest.mark.parametrize("with_scip", [True, False])
def test_boolean_least_squares(with_scip, monkeypatch):
    monkeypatch.setattr(scip, "is_installed", lambda: with_scip)
    rng, x = np.random.default_rng(0), cp.Variable(10)
    A = rng.normal(size=(14, 10))
    b = A @ rng.choice([-1, 1], 10) + rng.normal(size=14)
    signs = np.array(list(itertools.product([-1, 1], repeat=10)))
    result = prove(cp.Minimize(cp.sum_squares(A @ x - b)), [x**2 == 1])
    assert_proved(result, ((signs @ A.T - b) ** 2).sum(axis=1).min())


def test_a_portfolio_of_few_assets():
    rng, w = np.random.default_rng(0), cp.Variable(8, nonneg=True)
    root = rng.normal(size=(12, 8))
    risks = []
    for held in map(list, itertools.combinations(range(8), 3)):
        v = cp.Variable(3, nonneg=True)
        risks.append(
            cp.Problem(cp.Minimize(cp.sum_squares(root[:, held] @ v)), [cp.sum(v) == 1]).solve()
        )
    constraints = [cp.sum(w) == 1, dc.at_most_nonzeros(w, 3)]
    assert_proved(prove(cp.Minimize(cp.quad_form(w, root.T @ root)), constraints), min(risks))
    assert np.count_nonzero(w.value) == 3


def test_a_complex_quadratic_on_the_unit_ball(without_scip):
    rng, z = np.random.default_rng(0), cp.Variable(6, complex=True)
    H = rng.normal(size=(6, 6)) + 1j * rng.normal(size=(6, 6))
    H += H.conj().T
    result = prove(cp.Maximize(cp.real(z.H @ H @ z)), [cp.norm(z) <= 1])
    assert_proved(result, np.linalg.eigvalsh(H)[-1])
    assert "semidefinite" in result.message


def test_a_box_qp_needs_no_scip(without_scip):
    result = dc.Problem.from_cvxpy(box_qp(25, 0)[0]).prove()
    assert result.proved and result.value <= result.bound and result.gap <= 1e-4


@pytest.mark.parametrize("integer", [False, True])
def test_a_convex_model_is_its_own_proof(integer, without_scip):
    x = cp.Variable(2, integer=integer)
    result = prove(cp.Minimize(cp.norm1(x - [0.25, 3])), [cp.sum(x) <= 2.5])
    assert_proved(result, 1.25 if integer else 0.75)


def test_a_convex_model_with_cones_is_its_own_proof(without_scip):
    X = cp.Variable((2, 2), PSD=True)
    assert_proved(prove(cp.Maximize(cp.log_det(X)), [cp.trace(X) <= 4]), np.log(4))


def test_a_nonlinear_integer_model():
    n, y = cp.Variable(2, integer=True, bounds=[1, 6]), cp.Variable(bounds=[0, 3])
    model = cp.Problem(cp.Minimize(cp.exp(y) + n[0] / n[1] + n[1]), [n[0] * n[1] * y >= 10])
    best = min(
        np.exp(10 / a / b) + a / b + b for a in range(1, 7) for b in range(1, 7) if a * b > 3
    )
    assert dc.Problem.from_cvxpy(model).solve().feasible
    assert dc.Problem.from_cvxpy(model).search(budget=20).value == pytest.approx(best)
    assert_proved(dc.Problem.from_cvxpy(model).prove(), best)


def waves(x):
    return cp.Minimize(cp.sum(cp.multiply(x, cp.nlp.sin(3 * x))) + cp.nlp.cos(cp.sum(x)))


def test_without_scip_the_relaxation_gives_the_bound(without_scip):
    result = prove(waves(cp.Variable(2, bounds=[0, 4])))
    assert -9.01 < result.bound < result.value and not result.proved
    assert result.gap == pytest.approx(result.bound / result.value - 1)
    assert "Install pyscipopt" in result.message


def test_the_variable_that_needs_bounds_is_named(without_scip):
    x, y = cp.Variable(name="x", bounds=[0, 1]), cp.Variable(name="free")
    result = prove(cp.Minimize(x * cp.nlp.sin(y) * y + cp.abs(y) * 2))
    assert (result.bound, result.gap, result.proved) == (-np.inf, np.inf, False)
    assert "bounds on free." in result.message


def test_the_atom_at_fault_is_named():
    X = cp.Variable((2, 2), bounds=[-1, 1])
    result = prove(cp.Maximize(cp.normNuc(X)), time_limit=5)
    assert result.bound == np.inf and "NuclearNorm" in result.message


@pytest.mark.parametrize("level", [5, 1.01])
def test_a_proof_that_no_point_is_feasible(level):
    x = cp.Variable(2)
    model = cp.Problem(cp.Minimize(x[0]), [x[0] * x[1] >= level, cp.sum_squares(x) <= 2])
    assert (model.solve(method="dc", gap=1e-4), model.status) == (np.inf, "infeasible")
    result = model.solver_stats.extra_stats
    assert (result.bound, result.proved, x.value) == (np.inf, False, None)


def test_through_cvxpy_optimal_means_proved(without_scip):
    x = cp.Variable(2, bounds=[0, 4])
    open_model, closed_model = cp.Problem(waves(x)), cp.Problem(cp.Maximize(cp.sum_squares(x)))
    open_model.solve(method="dc", gap=1e-4)
    assert (open_model.status, open_model.value) == (
        "user_limit",
        pytest.approx(open_model.objective.value),
    )
    assert (closed_model.solve(method="dc", gap=1e-4), closed_model.status) == (32, "optimal")


def test_the_time_limit_returns_the_best_so_far(capfd):
    mixed = np.random.default_rng(0).normal(size=(40, 20)) @ cp.Variable(20, bounds=[0, 10])
    result = prove(waves(mixed), gap=0, atol=0, time_limit=1.5)  # far too hard for any machine
    assert (result.status, result.proved, result.feasible) == ("time_limit", False, True)
    assert -np.inf < result.bound < result.value
    assert capfd.readouterr() == ("", "")


def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(scip.Scip, "_advance", interrupt)
    x = cp.Variable(2, bounds=[0, 4])
    result = prove(waves(x))
    assert (result.status, result.feasible) == ("interrupted", True)
    assert -np.inf < result.bound < result.value == pytest.approx(waves(x).value)


def test_a_relaxation_that_is_too_large_is_never_built(without_scip, monkeypatch):
    monkeypatch.setattr(semidefinite, "MEMORY", 1000)
    monkeypatch.setattr(envelopes, "MEMORY", 1000)
    monkeypatch.setattr(semidefinite, "lifted", None)
    monkeypatch.setattr(envelopes, "_relaxation", None)
    result = dc.Problem.from_cvxpy(box_qp(10, 0)[0]).prove()
    assert result.value < result.bound < np.inf


def test_a_proof_can_be_watched_plotted_and_stored(capsys):
    result = prove(waves(cp.Variable(2, bounds=[0, 4])), progress=True)
    assert "gap" in capsys.readouterr().err and "bound" in repr(result)
    _, values, bounds = np.transpose(result.milestones)
    assert (np.diff(values) <= 0).all() and (bounds[1:] >= bounds[:-1]).all()
    assert [line.get_label() for line in plots.gap(result).lines] == ["best value", "bound"]
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.bound, copy.proved, copy.milestones) == (result.bound, True, result.milestones)


def test_a_solve_has_no_bound():
    result = dc.Problem.from_cvxpy(box_qp(3, 0)[0]).solve()
    assert (result.bound, result.gap, result.proved) == (np.inf, np.inf, False)


@pytest.mark.parametrize("option", ["gap", "atol"])
def test_a_negative_gap_is_refused(option):
    with pytest.raises(ValueError, match=f"{option} must be"):
        dc.Problem.from_cvxpy(box_qp(3, 0)[0]).prove(**{option: -1})


def test_far_draws_are_repaired_to_full_accuracy():
    """The challenge starts as far away as 1e15, where a projection's own error is large."""
    x, sums = cp.Variable(2, bounds=[0, 10]), cp.Variable(4)
    A, b = np.array([[1, 2], [2, -1], [1, -2], [2, 1]]), np.array([-1.5, 4, 8.5, -1])
    model = cp.Problem(cp.Minimize(sums[0] * sums[1] + sums[2] * sums[3]), [sums == A @ x + b])
    problem = dc.Problem.from_cvxpy(model)
    for far in 10.0 ** np.arange(3, 10):
        result = problem.solve(x0={x: np.ones(2), sums: far * np.array([1, 1, -2, 0])}, max_iter=0)
        assert result.violation < 1e-10


def test_scip_finds_points_where_it_cannot_be_trusted_with_a_bound(without_search, monkeypatch):
    monkeypatch.setattr(driver, "refutation", lambda *_: None)
    monkeypatch.setattr(driver.Proof, "_descend", stay)
    n = cp.Variable(2, integer=True)
    pell = [n[0] ** 2 - 2 * n[1] ** 2 == 1, n >= 20]
    result = prove(cp.Minimize(n[0]), pell, x0=[20, 20], time_limit=20)
    assert result.feasible and list(n.value) == [99, 70]


def test_a_claim_at_the_last_moment_still_faces_its_challenge(without_search, monkeypatch):
    def late(self, *_):
        time.sleep(max(self.deadline - time.perf_counter(), 0.0))
        return Finding(np.inf)

    monkeypatch.setattr(scip.Scip, "_advance", late)
    x = cp.Variable(bounds=[0, 100])
    result = prove(cp.Minimize(x), [x * cp.nlp.sin(x) >= 50], x0=1, time_limit=2)
    assert result.feasible and "refuted the bound from SCIP" in result.message
