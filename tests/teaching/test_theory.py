import cvxpy as cp
import pytest

import dcmodel as dc
from dcmodel.teaching import PAPER_PROBLEMS, paper_problem, theory

RULES = [
    dc.nu.Harmonic(2.0),
    dc.nu.ZhangHager(),
    dc.nu.LastDecrease(),
    dc.nu.Summable(lambda k: 0.5**k),
]


@pytest.mark.parametrize("name", PAPER_PROBLEMS[1:])
def test_the_minimiser_has_the_optimum(name):
    example = paper_problem(name)
    assert example.problem.evaluate(example.minimiser).value == pytest.approx(example.optimum)


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: type(rule).__name__)
@pytest.mark.parametrize("name", ["6.2", "6.3", "6.7"])
def test_section_4(name, rule):
    example = paper_problem(name)
    result = example.solve(dc.NmBDCA(step=example.step, nu=rule), x0=example.starts(1)[0], sigma=1)
    assert theory.dca_descent(result, 1) and theory.boosted_descent(result, 1, rho=0.5)
    assert theory.complexity(result, 1, example.optimum)
    assert theory.complexity(result, 1, example.optimum, share=0.5)
    # The checks can fail: these runs are not that strongly convex.
    assert not theory.dca_descent(result, 1e4) and not theory.boosted_descent(result, 1e4, 0.5)
    assert "fails at k = 0" in repr(theory.complexity(result, 1e6, example.optimum))


@pytest.mark.parametrize(
    "method", [dc.BDCA(step=40), *(dc.NmBDCA(step=40, nu=one) for one in RULES)]
)
def test_section_5(method):
    x = cp.Variable(2)
    g, h = 2 * x[0] ** 2 + 5 * x[1] ** 2, cp.sum_squares(x) + cp.norm1(x)
    sigma, lipschitz, optimum = 2, 10, -1 / 4 - 1 / 16
    result = dc.Problem(g, h).solve(method, x0=[9, -7])
    assert theory.least_step(method, sigma, lipschitz) == pytest.approx(2 / 11)
    for check in (theory.steps, theory.evaluations):
        assert check(result, method, sigma, lipschitz).observed.size > 3
        assert check(result, method, sigma, lipschitz)
        assert not check(result, method, 1000, lipschitz)
    smooth = {"method": method, "lipschitz": lipschitz}
    sharper = theory.complexity(result, sigma, optimum, **smooth)
    assert sharper and (sharper.bound < theory.complexity(result, sigma, optimum).bound).all()
    assert theory.complexity(result, sigma, optimum, share=0.5, **smooth)

    gap = result.history[0].value - optimum + sum(row.nu for row in result.history)
    first = next(row.k for row in result.history if row.direction_norm <= 0.5)
    assert first < theory.iterations_needed(0.5, gap, sigma, **smooth)
    spent = sum(row.backtracks + 2 for row in result.history[: first + 1])
    assert spent <= theory.evaluations_needed(0.5, gap, sigma, method, lipschitz)


def test_closed_forms():
    assert theory.iterations_needed(0.5, gap=3, sigma=2, share=0.5) == 12
    assert theory.first_small_nu(dc.nu.Harmonic(2), sigma=1) == 3
    assert theory.first_small_nu(dc.nu.Logarithmic(1), sigma=1) == 6


def test_rates():
    x = cp.Variable()
    assert theory.convergence_rate(dc.Problem(x**2, cp.abs(x)).solve("dca", x0=3)).kind == "finite"
    linear = theory.convergence_rate(dc.Problem(10 * x**2, 9 * x**2).solve("dca", x0=3))
    assert (linear.kind, linear.factor) == ("linear", pytest.approx(0.9))
    flat = theory.convergence_rate(dc.Problem(x**2 + x**4, x**2).solve("dca", x0=3, max_iter=300))
    assert (flat.kind, flat.theta) == ("sublinear", pytest.approx(0.75, abs=0.02))
